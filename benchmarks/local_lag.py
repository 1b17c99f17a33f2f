"""Accuracy of the models with a local lag, in simulations."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import counting_warnings, print_table, sample_count
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sklearn_spatial import LocalLagClassifier, LocalLagRegressor
from sklearn_spatial._models.local.errors import constant_lag_test
from sklearn_spatial.datasets import make_local_lag_classification, make_local_lag_regression

Rows = Iterator[dict[str, object]]


def summed_up(found: list[Any]) -> str:
    """Return the RMSE and the coverage, from each sample's misses and standard errors."""
    misses, errors = np.swapaxes(found, 0, 1)
    return f"{np.sqrt(np.mean(misses**2)):.3f}, {np.mean(np.abs(misses) < 1.96 * errors):.0%}"


def intervals(samples: int) -> Rows:
    """RMSE of the local lag and coverage of its 95% intervals, with nearest neighbours."""
    for pattern in ("gradient", "radial", "step"):
        found: dict[str, list[Any]] = {}
        for seed in range(samples):
            drawn = make_local_lag_regression(pattern=pattern, n_neighbors=4, random_state=seed)
            for name, local_intercept in (("lag only", False), ("local intercept", True)):
                model = LocalLagRegressor(drawn.W, drawn.coords, local_intercept=local_intercept)
                for suffix in ("", ", quadratic"):
                    misses = model.fit(drawn.data, drawn.target).rho_ - drawn.rho
                    found.setdefault(name + suffix, []).append((misses, model.rho_se_))
                    model.set_params(quadratic=True, bandwidth=model.bandwidth_)
        yield {"pattern": pattern} | {name: summed_up(each) for name, each in found.items()}


def coefficients(samples: int) -> Rows:
    """The same of a local coefficient whose standard deviation is 0.2, beside a constant lag."""
    for pattern in ("gradient", "step"):
        found, lags = [], []
        for seed in range(samples):
            drawn = make_local_lag_regression(pattern=pattern, rho_std=0.2, random_state=seed)
            slope, noise = drawn.rho, np.random.default_rng(seed).normal(size=1_000)
            A = sparse.eye_array(1_000, format="csr") - 0.4 * drawn.W
            y = spsolve(A, (1 + slope * drawn.data["x0"] + noise).to_numpy())
            model = LocalLagRegressor(drawn.W, drawn.coords, local_features=True).fit(drawn.data, y)
            found.append((model.local_coef_[:, 0] - slope, model.local_coef_se_[:, 0]))
            lags.append(model.rho_.mean())
        yield {"pattern": pattern, "coefficient": summed_up(found), "mean lag": np.mean(lags)}


def rejects(model: Any, drawn: Any) -> bool:
    model.set_params(W=drawn.W, coords=drawn.coords).fit(drawn.data, drawn.target)
    # The line of summary(), without the cost of its tables.
    return (
        constant_lag_test(
            model._results.local.surface, getattr(model._results, "noise", None)
        ).p_value
        < 0.05
    )


def tests(samples: int) -> Rows:
    """How often the test of a constant lag rejects at 5%, at n = 1,000."""
    regression, classification = make_local_lag_regression, make_local_lag_classification
    # Without a local intercept the test does not depend on the bandwidth.
    lag_only = LocalLagRegressor(bandwidth=0.3, local_intercept=False)
    cases = [
        ("regressor, lag only", lag_only, regression, 4),
        ("regressor, lag only", lag_only, regression, 10),
        ("regressor", LocalLagRegressor(), regression, 10),
        ("classifier", LocalLagClassifier(conditional=False), classification, 6),
    ]
    for name, model, draw, k in cases:
        row: dict[str, object] = {"model": name, "neighbours": k}
        for title, spread, count in (
            ("constant lag", 0.0, samples),
            ("gradient", 0.1, max(samples // 10, 1)),
        ):
            drawn = (draw(rho_std=spread, n_neighbors=k, random_state=s) for s in range(count))
            row[title] = f"{np.mean([rejects(model, each) for each in drawn]):.1%}"
        yield row


def classifier(samples: int) -> Rows:
    """Correlation of the classifier's lag with the true one, at n = 20,000."""
    for link in ("logit", "probit"):
        for pattern in ("radial", "gradient"):
            row: dict[str, object] = {"link": link, "pattern": pattern}
            for spread in (0.1, 0.2):
                found = []
                for seed in range(samples):
                    drawn = make_local_lag_classification(
                        20_000, pattern=pattern, rho_std=spread, link=link, random_state=seed
                    )
                    model = LocalLagClassifier(drawn.W, drawn.coords, link=link, conditional=False)
                    found.append(np.corrcoef(model.fit(drawn.data, drawn.target).rho_, drawn.rho))
                values = np.array(found)[:, 0, 1]
                title = f"sd {spread}: mean, lowest"
                row[title] = f"{values.mean():.2f}, {values.min():.2f}"
            yield row


PARTS = {
    "intervals": (intervals, 10),
    "coefficients": (coefficients, 10),
    "tests": (tests, 500),
    "classifier": (classifier, 3),
}


def main() -> None:
    parser = sample_count(__doc__, 0)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    options = parser.parse_args()
    for name in options.parts or PARTS:
        part, samples = PARTS[name]
        samples = options.samples or samples
        print(f"{part.__doc__} Samples: {samples}.\n")
        with counting_warnings():
            print_table(list(part(samples)))


if __name__ == "__main__":
    main()
