"""Accuracy of SpatialProbitML: its approximation and its estimates."""

import numpy as np
from common import accuracy_of, print_table, sample_count
from designs import lag_and_error_design, structural_design
from scipy import stats

from sklearn_spatial import SpatialProbitML
from sklearn_spatial._filters.precision import Field, Prior
from sklearn_spatial._solvers.propagation import Propagation, Sites
from sklearn_spatial.datasets import make_spatial_classification


def orthant(samples: int) -> None:
    """Target: within 0.05 of the exact log-likelihood on ten units, at lags up to 0.6."""
    rows: list[dict[str, object]] = []
    for rho in (0.3, 0.6, 0.85):
        errors = []
        for seed in range(min(samples, 50)):
            sample = make_spatial_classification(
                10, rho=rho, n_neighbors=3, link="probit", structural=True, random_state=seed
            )
            X, y, beta = sample.data.to_numpy(), sample.target.to_numpy(), np.array([1.0, -1.0])
            prior = Prior(Field([sample.W]), np.array([rho]))
            start = Sites(np.zeros(10), np.zeros(10))
            sweep = Propagation(prior, X, y).run(start, tol=1e-8, max_sweeps=200, beta=beta)
            signed = (2 * y[:, None] - 1) * np.linalg.inv(np.eye(10) - rho * sample.W.toarray())
            normal = stats.multivariate_normal(
                cov=signed @ signed.T, seed=0, maxpts=100_000, abseps=1e-12
            )
            exact = np.log(normal.cdf(signed @ X @ beta))
            errors.append(abs(sweep.log_evidence + prior.log_det[0] - exact))
        target = "0.05" if rho <= 0.6 else ""
        rows.append(
            {"ρ": str(rho), "mean error": np.mean(errors), "largest": max(errors), "target": target}
        )
    print_table(rows, digits=4)


def lag(samples: int) -> None:
    """Target: besides the RMSE, 95% intervals that cover 91% to 99% of the time."""
    rows: list[dict[str, object]] = []
    for rho, target in {0.3: 0.06, 0.6: 0.042, 0.85: 0.021}.items():
        drawn = (structural_design(rho, seed) for seed in range(samples))
        tables = [SpatialProbitML(s.W).fit(s.data, s.target).coef_table() for s in drawn]
        found = accuracy_of(tables, [0, 1, -0.5, rho])
        coverage = ", ".join(f"{share:.1%}" for share in found["coverage"])
        rows.append(
            {
                "ρ": str(rho),
                "bias of ρ": found["bias"]["rho"],
                "RMSE of ρ": found["rmse"]["rho"],
                "target": str(target),
                "coverage: intercept, β₁, β₂, ρ": coverage,
            }
        )
    print_table(rows, digits=4)


def lag_and_errors(samples: int) -> None:
    truth = {"intercept": -1.5, "β": 0.5, "ρ": 0.6, "λ": 0.6}
    targets = {"ρ": "0.10", "λ": "0.08"}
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
            "target": targets.get(name, ""),
        }
        for name, error in zip(truth, errors.T, strict=True)
    ]
    print_table(rows, digits=4)


PARTS = {part.__name__: part for part in (orthant, lag, lag_and_errors)}

if __name__ == "__main__":
    parser = sample_count(__doc__, 500)
    parser.add_argument("--part", choices=PARTS, help="run one table only")
    arguments = parser.parse_args()
    for name in [arguments.part] if arguments.part else PARTS:
        PARTS[name](arguments.samples)
