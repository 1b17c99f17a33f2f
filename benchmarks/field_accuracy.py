"""Held-out log loss of the logit with a field, beside GPBoost's and the stack's, on real data.

Tasks, samples and folds are those of ``accuracy.py``, and the stack's losses are from its results.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from accuracy_tasks import FOLDS, PLACE, TASKS, load
from common import counting_warnings, if_data, print_table
from sklearn.base import clone
from sklearn.metrics import log_loss

from sklearn_spatial import SpatialLogitML
from sklearn_spatial.fields import MaternField
from sklearn_spatial.weights import KNNWeights

FIELD = MaternField(PLACE)
SMOOTH, STACK = "field and smooth terms", "stack"
MODELS = {
    "plain logit": SpatialLogitML(),
    "lag, 8 neighbours": SpatialLogitML(KNNWeights(8, PLACE)),
    "errors, 8 neighbours": SpatialLogitML(error_W=KNNWeights(8, PLACE)),
    "field": SpatialLogitML(field=FIELD),
    SMOOTH: SpatialLogitML(field=FIELD, smooth=True),
    "GPBoost": None,
}
MANY_CLASSES = ["Lucas, walls", "Castilla, uses", "Lucas, garages"]
# Each part's tasks, its models, and the model to which the last of the others is compared.
PARTS = {
    "gpboost": (
        ["cod", "Gambia", "Ecuador", "Lucas, attached"],
        ["plain logit", "errors, 8 neighbours", "field", "GPBoost"],
    ),
    "stack": (
        [name for name in TASKS if name not in [*MANY_CLASSES, "Baltimore"]],
        ["lag, 8 neighbours", SMOOTH, STACK],
    ),
}


def by_gpboost(train: pd.DataFrame, y: Any, test: pd.DataFrame, neighbours: int = 10) -> np.ndarray:
    """Fit a logit with an exponential covariance; with Vecchia's approximation above 100 places."""
    import gpboost

    own = train.drop(columns=PLACE)

    def design(rows: pd.DataFrame) -> np.ndarray:
        return ((rows[own.columns] - own.mean()) / own.std()).assign(one=1.0).to_numpy()

    many = len(train[PLACE].drop_duplicates()) > 100
    process = gpboost.GPModel(
        gp_coords=train[PLACE].to_numpy(),
        cov_function="exponential",
        likelihood="bernoulli_logit",
        matrix_inversion_method="cholesky",
        num_parallel_threads=1,
        **({"gp_approx": "vecchia", "num_neighbors": neighbours} if many else {}),
    ).fit(y=np.asarray(y, float), X=design(train))
    wanted = {"X_pred": design(test), "gp_coords_pred": test[PLACE].to_numpy()}
    return process.predict(predict_response=True, **wanted)["mu"]


def held_out(name: str, task: str, folds: str) -> float:
    if name == STACK:
        kept = pd.read_csv(Path(__file__).parents[1] / "docs/benchmarks/accuracy.csv")
        scores = kept.set_index(["task", "folds", "model"])["score"]
        return -scores[task, folds, "SpatialStackingClassifier"]
    X, y = load(task, 4_000)
    chances, splits = np.zeros(len(y)), list(FOLDS[folds].split(X))
    X = X.drop(columns=PLACE) if name == "plain logit" else X
    for train, test in splits:
        if (model := MODELS[name]) is None:
            chances[test] = by_gpboost(X.iloc[train], y[train], X.iloc[test])
        else:
            fitted = clone(model).fit(X.iloc[train], y[train])
            chances[test] = fitted.predict_proba(X.iloc[test])[:, 1]
    return log_loss(y, chances)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, help="run one table only")
    parser.add_argument("--folds", choices=FOLDS, default="shuffled")
    options = parser.parse_args()
    for part in [options.part] if options.part else PARTS:
        (tasks, names), rows, excesses = PARTS[part], [], []
        for task in tasks:
            with if_data():
                losses = {name: held_out(name, task, options.folds) for name in names}
                excesses.append(losses[names[-2]] / losses[names[-1]] - 1)
                rows.append({"task": task, **losses, "excess": f"{excesses[-1]:+.1%}"})
                print(rows[-1], file=sys.stderr, flush=True)
        print_table([*rows, {"task": "mean", "excess": f"{np.mean(excesses):+.1%}"}], 4)


if __name__ == "__main__":
    with counting_warnings():
        main()
