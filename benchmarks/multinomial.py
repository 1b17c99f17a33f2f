"""The multinomial models: the design of Diallo and Geniaux, and real data.

Parts: "independent" and "structural" (bias and coverage on outcomes of that kind), "held-out"
(log loss) and "time" (a fit on Castilla).
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import print_table, read_data, sample_count
from scipy.spatial import KDTree
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold

from sklearn_spatial import SpatialMultinomialGMM, SpatialMultinomialLGMM
from sklearn_spatial.datasets import make_spatial_panel
from sklearn_spatial.weights import KNNWeights

MODELS = {"linearised": SpatialMultinomialLGMM, "full": SpatialMultinomialGMM}
DESIGNS = [
    ("linearised", (0.1, 0.2, 0.3), "bias < 0.03, RMSE ≤ 0.125"),
    ("full", (0.7, 0.8, 0.9), "bias < 0.04"),
]
NEIGHBOURS = 8


def design(structural: bool, samples: int, intervals: int) -> None:
    """Print each lag's accuracy, and the coefficients' and intercepts' taken together."""
    # The paper draws and fits with the third-order series; structural draws are exact.
    order, inverse = (None, "exact") if structural else (3, "series")
    for name, lags, target in DESIGNS:
        errors, covered = [], []
        for seed in range(samples):
            sample = make_spatial_panel(
                rho=lags, structural=structural, series_order=order, random_state=seed
            )
            model = MODELS[name](
                sample.W, period="period", instrument_order=3, inverse=inverse, conditional=False
            ).fit(sample.data, sample.target)
            truth = np.r_[sample.intercept[1:].ravel(), sample.coef[1:].T.ravel(), lags]
            estimate = np.r_[model.intercept_[1:].ravel(), model.coef_[1:].T.ravel(), model.rho_]
            errors.append(estimate - truth)
            if seed < intervals:
                table = model.coef_table()
                covered.append((table["ci_low"] <= truth) & (truth <= table["ci_high"]))
        found = pd.concat(covered, axis=1).mean(axis=1).to_frame("coverage")
        found["bias"], found["rmse"] = np.mean(errors, 0), np.sqrt(np.mean(np.square(errors), 0))

        parts = {f"lag {lag}": found.loc["rho"].iloc[[t]] for t, lag in enumerate(lags)}
        parts |= {"coefficients": found.loc[["x0", "x1"]], "intercepts": found.loc["intercept"]}
        print(f"{name}, {samples} samples, intervals on {len(covered)}\n")
        print_table(
            [
                {
                    "parameter": label,
                    "largest bias": float(max(part["bias"], key=abs)),
                    "largest RMSE": float(part["rmse"].max()),
                    "coverage (0.91 to 0.99)": float(part["coverage"].mean()),
                    "lowest": float(part["coverage"].min()),
                    "highest": float(part["coverage"].max()),
                    "target": target if label.startswith("lag") and not structural else "",
                }
                for label, part in parts.items()
            ]
        )


def standardised(features: pd.DataFrame) -> pd.DataFrame:
    return (features - features.mean()) / features.std()


def castilla() -> tuple[pd.DataFrame, pd.Series, pd.DataFrame]:
    cells = read_data("castilla_land_use.csv")
    features = standardised(cells[["elevation", "orientation", "slope"]])
    return features, cells["landuse"], cells[["x", "y"]]


def plain_model() -> LogisticRegression:
    return LogisticRegression(C=np.inf, max_iter=1000)


def with_shares(X: pd.DataFrame, y: pd.Series, coords: pd.DataFrame, train: Any) -> pd.DataFrame:
    """Add the share of each class among each row's nearest training units, itself left out."""
    nearest = train[KDTree(coords.iloc[train]).query(coords, NEIGHBOURS + 1)[1]]
    is_self = nearest == np.arange(len(X))[:, None]
    others = np.take_along_axis(nearest, np.argsort(is_self, axis=1, kind="stable"), 1)[:, :-1]
    dummies = pd.get_dummies(y)
    return X.assign(**dict(zip(dummies, dummies.to_numpy()[others].mean(axis=1).T, strict=True)))


def held_out_loss(model: Any, X: pd.DataFrame, y: pd.Series, train: Any, test: Any) -> float:
    model.fit(X.iloc[train], y.iloc[train])
    own = y.to_numpy()[test, None] == model.classes_
    probability = (model.predict_proba(X.iloc[test]) * own).sum(axis=1)
    return float(-np.log(np.maximum(probability, 1e-15)).mean())


def held_out() -> None:
    """Print the mean log loss over random folds of Castilla. Target: at most that with shares."""
    X, y, coords = castilla()
    losses = []
    for train, test in StratifiedKFold(5, shuffle=True, random_state=0).split(X, y):
        models = {
            "plain": (plain_model(), X),
            "plain with shares": (plain_model(), with_shares(X, y, coords, train)),
        }
        for label, estimator in MODELS.items():
            models[label] = estimator(KNNWeights(NEIGHBOURS, coords=coords)), X
        losses.append({k: held_out_loss(*v, y, train, test) for k, v in models.items()})
    print_table([pd.DataFrame(losses).mean().to_dict()])


def best_time(work: Callable[[], object]) -> float:
    """Return the least of three timings, which leaves compilation out."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def timing() -> None:
    """Print the time of a default fit on all of Castilla, neighbour search included."""
    X, y, coords = castilla()
    models = {"LogisticRegression": plain_model()}
    models |= {name: model(KNNWeights(NEIGHBOURS, coords=coords)) for name, model in MODELS.items()}
    seconds = {name: best_time(lambda m=m: m.fit(X, y)) for name, m in models.items()}
    unit = seconds["LogisticRegression"]
    print_table(
        [{"model": k, "seconds": v, "ratio (at most 10)": v / unit} for k, v in seconds.items()], 2
    )


if __name__ == "__main__":
    parser = sample_count(__doc__, 200)
    parser.add_argument(
        "--part", choices=["independent", "structural", "held-out", "time"], default="independent"
    )
    parser.add_argument("--intervals", type=int, default=200, help="samples that get intervals")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    if arguments.part in ("independent", "structural"):
        design(arguments.part == "structural", arguments.samples, arguments.intervals)
    elif arguments.part == "held-out":
        held_out()
    else:
        timing()
