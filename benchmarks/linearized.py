"""The linearised estimators: the paper's two-lag table, and held-out log loss."""

import warnings
from typing import Any

import numpy as np
from common import print_table, read_data, sample_count
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, cross_validate

from sklearn_spatial import SpatialLogitLGMM, SpatialProbitLGMM
from sklearn_spatial.datasets import load_baltimore, load_lucas_county, make_spatial_classification
from sklearn_spatial.weights import KNNWeights

# Neighbours in W and M, true lags, and the means of (ρ, ρ₂, β₁) in Geniaux and Diallo's table 3.
TWO_LAGS = [
    ((2, 4), (0.4, 0.4), (0.333, 0.502, 0.928)),
    ((4, 10), (0.4, 0.4), (0.430, 0.422, 0.958)),
    ((2, 4), (0.0, 0.4), (0.021, 0.439, 0.989)),
]


def two_lag_table(samples: int) -> None:
    rows: list[dict[str, object]] = []
    for (k, k2), (rho, rho2), paper in TWO_LAGS:
        fits = []
        for seed in range(samples):
            sample = make_spatial_classification(
                5_000, rho=rho, rho2=rho2, n_neighbors=k, n_neighbors2=k2, layout="band",
                series_order=3, random_state=seed,
            )  # fmt: skip
            model = SpatialLogitLGMM(sample.W, sample.M, inverse="series", conditional=False)
            model.fit(sample.data, sample.target)
            fits.append([model.rho_, model.rho2_, model.coef_[0, 0]])
        means, truth = np.mean(fits, axis=0), np.array([rho, rho2, 1])
        met = np.abs(means - truth) <= np.abs(paper - truth)
        met[:2] |= np.abs(means - paper)[:2] <= 0.03
        rows.append(
            {
                "neighbours": f"{k} and {k2}",
                "true ρ, ρ₂": f"{rho}, {rho2}",
                "paper: ρ, ρ₂, β₁": ", ".join(f"{value:.3f}" for value in paper),
                "here": ", ".join(f"{value:.3f}" for value in means),
                "met": "yes" if met.all() else "no",
            }
        )
    print_table(rows)


def data_sets() -> dict[str, tuple[Any, Any, KNNWeights]]:
    sets = {
        "Baltimore": load_baltimore(),
        "Lucas": load_lucas_county(),
        "independent": make_spatial_classification(5_000, n_neighbors=8, random_state=0),
        "structural": make_spatial_classification(
            5_000, rho=0.6, n_neighbors=8, structural=True, random_state=0
        ),
    }
    found = {name: (s.data, s.target, KNNWeights(8, s.coords)) for name, s in sets.items()}
    shops = read_data("katrina.csv")
    near = KNNWeights(8, shops[["long", "lat"]], metric="haversine")
    return found | {"Katrina": (shops.iloc[:, 2:10], shops["y2"], near)}


def held_out_table() -> None:
    rows: list[dict[str, object]] = []
    for name, (X, y, W) in data_sets().items():
        folds = list(KFold(5, shuffle=True, random_state=0).split(X))
        options: dict[str, Any] = {"cv": folds, "scoring": "neg_log_loss"}
        plain = LogisticRegression(C=np.inf, solver="newton-cholesky")
        baseline = cross_validate(plain, X, y, return_train_score=True, **options)
        for model in (SpatialLogitLGMM(W), SpatialProbitLGMM(W)):
            scores = cross_validate(
                model, X, y, return_train_score=True, return_estimator=True, **options
            )
            unconditional = [
                log_loss(
                    y.iloc[test], fit.set_params(conditional=False).predict_proba(X.iloc[test])
                )
                for fit, (_, test) in zip(scores["estimator"], folds, strict=True)
            ]
            rows.append(
                {
                    "data": name,
                    "model": type(model).__name__,
                    "plain logit": -baseline["test_score"].mean(),
                    "features only": float(np.mean(unconditional)),
                    "given labels": -scores["test_score"].mean(),
                    "given labels, training rows": -scores["train_score"].mean(),
                    "plain logit, training rows": -baseline["train_score"].mean(),
                }
            )
    print_table(rows, digits=4)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    two_lag_table(sample_count(__doc__, 200).parse_args().samples)
    held_out_table()
