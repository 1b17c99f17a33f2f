"""Accuracy of the likelihood classes: the approximation, the estimates and the intervals."""

from functools import partial

import numpy as np
import pandas as pd
from common import accuracy_of, print_table, sample_count
from designs import lag_and_error_design, structural_design
from scipy import stats

from sklearn_spatial import SpatialLogitML, SpatialOrderedProbitML, SpatialProbitML, SpatialTobitML
from sklearn_spatial._linalg.precision import LagPrior, LagStructure
from sklearn_spatial._models.likelihood.families.probit import Probit
from sklearn_spatial._models.likelihood.independent import Observations
from sklearn_spatial._models.likelihood.propagation import Propagation, Sites
from sklearn_spatial.datasets import (
    make_spatial_censored,
    make_spatial_classification,
    make_spatial_nugget,
    make_spatial_ordered,
)


def orthant(samples: int) -> None:
    """The distance from the exact log-likelihood, on ten units."""
    rows: list[dict[str, object]] = []
    for rho in (0.3, 0.6, 0.85):
        errors = []
        for seed in range(min(samples, 50)):
            sample = make_spatial_classification(
                10, rho=rho, n_neighbors=3, link="probit", structural=True, random_state=seed
            )
            X, y, beta = sample.data.to_numpy(), sample.target.to_numpy(), np.array([1.0, -1.0])
            prior = LagPrior(LagStructure([sample.W]), np.array([rho]))
            start = Sites(np.zeros(10), np.zeros(10))
            sweep = Propagation(prior, Observations(X, y, Probit()), np.zeros(0)).run(
                start, tol=1e-8, max_sweeps=200, beta=beta
            )
            signed = (2 * y[:, None] - 1) * np.linalg.inv(np.eye(10) - rho * sample.W.toarray())
            normal = stats.multivariate_normal(
                cov=signed @ signed.T, seed=0, maxpts=100_000, abseps=1e-12
            )
            exact = np.log(normal.cdf(signed @ X @ beta))
            errors.append(abs(sweep.log_evidence + prior.log_det[0] - exact))
        rows.append({"ρ": str(rho), "mean error": np.mean(errors), "largest": max(errors)})
    print_table(rows, digits=4)


def lag(samples: int) -> None:
    rows: list[dict[str, object]] = []
    for rho in (0.3, 0.6, 0.85):
        drawn = (structural_design(rho, seed) for seed in range(samples))
        tables = [SpatialProbitML(s.W).fit(s.data, s.target).coef_table() for s in drawn]
        found = accuracy_of(tables, [0, 1, -0.5, rho])
        coverage = ", ".join(f"{share:.1%}" for share in found["coverage"])
        rows.append(
            {
                "ρ": str(rho),
                "bias of ρ": found["bias"]["rho"],
                "RMSE of ρ": found["rmse"]["rho"],
                "coverage: intercept, β₁, β₂, ρ": coverage,
            }
        )
    print_table(rows, digits=4)


def lag_and_errors(samples: int) -> None:
    truth = {"intercept": -1.5, "β": 0.5, "ρ": 0.6, "λ": 0.6}
    estimates = []
    for sample in map(lag_and_error_design, range(samples)):
        model = SpatialProbitML(sample.W, sample.error_W).fit(sample.data, sample.target)
        estimates.append([model.intercept_[0], model.coef_[0, 0], model.rho_, model.lambda_])
    errors = np.array(estimates) - list(truth.values())
    rows: list[dict[str, object]] = [
        {
            "parameter": name,
            "bias": error.mean(),
            "RMSE": np.sqrt(np.mean(error**2)),
        }
        for name, error in zip(truth, errors.T, strict=True)
    ]
    print_table(rows, digits=4)


NUGGET = partial(SpatialProbitML, nugget=True)
structural = partial(make_spatial_classification, structural=True)
# Own noise of 1.5 times the noise that spreads, whose standard deviation the coefficients have.
own_noise = {
    link: partial(make_spatial_nugget, link=link, scale=size / 1.5, coef=(size / 1.5, -size / 1.5))
    for link, size in {"probit": 1, "logit": np.pi / np.sqrt(3)}.items()
}
CASES = {
    ("probit with a nugget", "structural"): (NUGGET, partial(structural, link="probit")),
    ("probit with a nugget", "own noise"): (NUGGET, own_noise["probit"]),
    ("probit with a nugget", "independent draws"): (
        NUGGET,
        partial(make_spatial_classification, link="probit"),
    ),
    ("logit", "structural"): (SpatialLogitML, structural),
    ("logit", "own noise"): (SpatialLogitML, own_noise["logit"]),
    ("logit", "independent draws"): (SpatialLogitML, make_spatial_classification),
    ("ordered probit", "four classes"): (
        SpatialOrderedProbitML,
        partial(make_spatial_ordered, cutpoints=(0, 1, 2)),
    ),
    ("tobit", "half censored"): (SpatialTobitML, make_spatial_censored),
    ("probit", "70% unlabelled"): (SpatialProbitML, partial(structural, link="probit")),
}


def outcome_trial(case: tuple[str, str], rho: float, seed: int) -> dict[str, object]:
    model, generator = CASES[case]
    sample = generator(5_000, rho=rho, random_state=seed)
    y = sample.target.where(sample.target.index < (1_500 if "unlabelled" in case[1] else 5_000))
    row = model(sample.W, unlabelled="keep").fit(sample.data, y).coef_table().loc["rho"]
    found = {"error": row.coef - rho, "covers": row.ci_low <= rho <= row.ci_high}
    return {"model": case[0], "data": case[1], "rho": rho, **found}


def outcome_table(records: pd.DataFrame) -> None:
    rows: list[dict[str, object]] = []
    for (model, data), own in records.groupby(["model", "data"], sort=False):
        rows.append({"model": model, "data": data})
        for rho, at in own.groupby("rho"):
            rows[-1][f"ρ = {rho:g}: bias"] = f"{at.error.mean():+.3f}"
            rows[-1][f"RMSE at {rho:g}"] = np.sqrt(np.mean(at.error**2))
            rows[-1][f"coverage at {rho:g}"] = f"{at.covers.mean():.1%}"
    print_table(rows)


def outcomes(samples: int) -> None:
    """Each outcome's estimate of the lag, on 5,000 units."""
    trials = [(case, rho, seed) for case in CASES for rho in (0.3, 0.7) for seed in range(samples)]
    outcome_table(pd.DataFrame([outcome_trial(*each) for each in trials]))


PARTS = {part.__name__: part for part in (orthant, lag, lag_and_errors, outcomes)}

if __name__ == "__main__":
    parser = sample_count(__doc__, 500)
    parser.add_argument("--part", choices=PARTS, help="run one table only")
    arguments = parser.parse_args()
    for name in [arguments.part] if arguments.part else PARTS:
        PARTS[name](arguments.samples)
