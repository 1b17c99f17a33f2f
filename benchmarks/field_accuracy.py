"""Held-out log loss of the logit with a field, beside GPBoost's and the stack's, on real data.

Tasks, samples and folds are those of ``accuracy.py``, and the rivals' losses are from its results.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy_tasks import FOLDS, PLACE, TASKS, load
from common import counting_warnings, if_data, print_table
from sklearn.model_selection import cross_val_score

from sklearn_spatial import SpatialLogitML
from sklearn_spatial.fields import MaternField

RIVALS = pd.read_csv(Path(__file__).parents[1] / "docs/benchmarks/accuracy.csv")
LEFT_OUT = ["Lucas, walls", "Castilla, uses", "Lucas, garages", "Baltimore"]
# Each part's tasks, whether our model has smooth terms, and its rivals. The last is the target.
PARTS = {
    "gpboost": (["cod", "Gambia", "Ecuador", "Lucas, attached"], False, ["logit", "GPBoost"]),
    "stack": (
        [name for name in TASKS if name not in LEFT_OUT],
        True,
        ["SpatialLogitLGMM", "SpatialStackingClassifier"],
    ),
}


def held_out(task: str, smooth: bool) -> float:
    model = SpatialLogitML(field=MaternField(PLACE), smooth=smooth)
    scoring = {"cv": FOLDS["shuffled"], "scoring": "neg_log_loss"}
    return -cross_val_score(model, *load(task, 4_000), **scoring).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, help="run one table only")
    chosen = parser.parse_args().part
    losses = -RIVALS[RIVALS["folds"] == "shuffled"].set_index(["task", "model"])["score"]
    for part in [chosen] if chosen else PARTS:
        (tasks, smooth, rivals), rows, excesses = PARTS[part], [], []
        for task in tasks:
            with if_data():
                ours, theirs = held_out(task, smooth), losses[task][rivals]
                excesses.append(ours / theirs.iloc[-1] - 1)
                rows.append(
                    {"task": task, **theirs, "ours": ours, "excess": f"{excesses[-1]:+.1%}"}
                )
        print_table([*rows, {"task": "mean", "excess": f"{np.mean(excesses):+.1%}"}], 4)


if __name__ == "__main__":
    with counting_warnings():
        main()
