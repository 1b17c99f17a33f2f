"""What the stack would gain from mixing in a logit with a field and smooth terms."""

import argparse
import time

import numpy as np
from accuracy_tasks import FOLDS, PLACE, load
from common import counting_warnings, if_data, print_table
from scipy.special import expit, logit
from sklearn.metrics import log_loss

from sklearn_spatial import SpatialLogitML, SpatialStackingClassifier
from sklearn_spatial.fields import MaternField
from sklearn_spatial.weights import KNNWeights

TASKS = ["cod", "Gambia", "Ecuador", "Katrina, 6 months", "Washington", "Lucas, attached"]


def trial(task: str, folds: str) -> dict[str, object]:
    X, y = load(task, 4_000)
    stack = SpatialStackingClassifier(W=KNNWeights(8, PLACE))
    field = SpatialLogitML(field=MaternField(PLACE), smooth=True, tol=1e-2)
    found, seconds, own = np.zeros((2, len(y))), np.zeros(2), X.columns.drop(PLACE)
    for train, test in FOLDS[folds].split(X):
        clipped = X.copy()  # The stack is robust to outliers, and the logit is not.
        clipped[own] = X[own].clip(*X.iloc[train][own].quantile([0.005, 0.995]).to_numpy(), axis=1)
        for k, (model, rows) in enumerate([(stack, X), (field, clipped)]):
            start = time.process_time()
            model.fit(rows.iloc[train], y[train])
            found[k, test] = model.predict_proba(rows.iloc[test])[:, 1]
            seconds[k] += time.process_time() - start
    odds = logit([found[0], found[1].clip(1e-3, 1 - 1e-3)])
    losses = {w: log_loss(y, expit([1 - w, w] @ odds)) for w in (0, 0.25, 0.5, 1)}
    changes = {f"weight {w}": f"{loss / losses[0] - 1:+.1%}" for w, loss in losses.items() if w}
    return {"task": task, "folds": folds, **changes, "added time": f"{seconds[1] / seconds[0]:.0%}"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    rows: list[dict[str, object]] = []
    with counting_warnings():
        for task in parser.parse_args().tasks:
            with if_data():
                rows += [trial(task, folds) for folds in FOLDS]
        print_table(rows)
