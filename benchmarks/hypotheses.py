"""How often the Wald and likelihood-ratio tests reject true hypotheses at 5%.

The map and the features are fixed, and the outcomes are drawn again by dense algebra.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import print_table, sample_count
from scipy import sparse
from scipy.spatial import KDTree

import sklearn_spatial
from sklearn_spatial.diagnostics import likelihood_ratio_test, wald_test
from sklearn_spatial.fields import MaternField

N, RHO = 800, 0.4
MODELS = [
    *("SpatialLagRegressor", "SpatialProbitGMM", "SpatialProbitLGMM", "SpatialMultinomialGMM"),
    *("SpatialProbitML", "SpatialLogitML", "SpatialOrderedProbitML", "SpatialTobitML"),
]
HYPOTHESES = {"factor": "wall", "a = b": "a = b", "both and lag": f"a = b, wall, rho = {RHO}"}

rng = np.random.default_rng(0)
points = rng.random((N, 2))
near = KDTree(points).query(points, 7)[1][:, 1:]
W = sparse.csr_array((np.full(near.size, 1 / 6), near.ravel(), 6 * np.arange(N + 1)))
INVERSE = np.linalg.inv(np.eye(N) - RHO * W.toarray())
X = pd.DataFrame(rng.normal(size=(N, 2)), columns=["a", "b"])
WALLS = pd.get_dummies(rng.choice(list("pqrs"), N), "wall", drop_first=True)
ZONES = pd.Series((7 * points).astype(int) @ [1, 7], name="zone")
MEAN = 0.7 * (X["a"] + X["b"]).to_numpy()


def draw(name: str, rng: np.random.Generator) -> np.ndarray:
    """Draw an outcome of the model that the class fits."""
    if "Multinomial" in name:
        index = INVERSE @ np.outer(MEAN, [0, 1, -0.7]) / np.linalg.norm(INVERSE, axis=1)[:, None]
        return np.argmax(index + rng.gumbel(size=(N, 3)), axis=1)
    latent = INVERSE @ (MEAN + rng.normal(size=N))
    if "Ordered" in name:
        return np.digitize(latent, [0, 1])
    if "Regressor" in name or "Tobit" in name:
        return latent if "Regressor" in name else np.maximum(latent, 0)
    return latent + ("Logit" in name) * rng.logistic(size=N) > 0


def coefficient_tests(name: str, y: np.ndarray) -> Iterator[tuple[str, pd.Series]]:
    kind = getattr(sklearn_spatial, name)
    large = kind(W, conditional=False).fit(X.join(WALLS), y)
    for label, text in HYPOTHESES.items():
        yield f"Wald: {label}", wald_test(large, text)
    if name.endswith("ML"):
        yield "LR: factor", likelihood_ratio_test(kind(W).fit(X, y), large)


def variance_tests(name: str, y: np.ndarray) -> Iterator[tuple[str, pd.Series]]:
    kind = getattr(sklearn_spatial, name)
    small = kind(W).fit(X, y)
    added: dict[str, dict[str, Any]] = {
        "random intercepts": {"random_effects": "zone"},
        "smooth term": {"smooth": ["a"]},
        "field": {"field": MaternField(points)},
    }
    for label, options in added.items():
        large = kind(W, **options).fit(X.join(ZONES) if "random_effects" in options else X, y)
        try:
            yield f"LR: {label}", likelihood_ratio_test(small, large)
        except ValueError as error:  # The larger fit stopped below the smaller one's maximum.
            print(f"Refused, and counted as no rejection: {label}. {error}", flush=True)
            yield f"LR: {label}", pd.Series({"p_value": 1.0})


def rejections(name: str, tests: Any, samples: int) -> dict[str, object]:
    rng, found = np.random.default_rng(1), defaultdict(list)
    for _ in range(samples):
        for label, test in tests(name, draw(name, rng)):
            found[label].append(test["p_value"] < 0.05)
    return {"Model": f"`{name}`"} | {label: 100 * np.mean(each) for label, each in found.items()}


def main() -> None:
    parser = sample_count(__doc__, 500)
    parser.add_argument("--variances", action="store_true", help="test variances at zero")
    parser.add_argument("models", nargs="*", help="by default, all")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    tests = variance_tests if options.variances else coefficient_tests
    names = options.models or (["SpatialProbitML"] if options.variances else MODELS)
    print_table([rejections(name, tests, options.samples) for name in names], 1)


if __name__ == "__main__":
    main()
