"""What each estimator makes of the lag when its model is wrong, and whether the tests notice."""

import re
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import counting_warnings, print_table, sample_count
from scipy import sparse
from scipy.sparse.linalg import splu
from sklearn.neighbors import kneighbors_graph
from sklearn.utils import Bunch

import sklearn_spatial
from sklearn_spatial.diagnostics import specification_tests

Record = dict[str, Any]

# Each truth, and its lag.
TRUTHS = {
    "as fitted": 0.5,
    "field left out": 0.0,
    "correlated errors": 0.0,
    "own noise": 0.5,
    "independent draws": 0.5,
    "30% sampled": 0.5,
    "rare events": 0.5,
    "uneven variance": 0.5,
}
NUGGET, BOTH = "SpatialProbitML(nugget=True)", "SpatialProbitML(W, error_W)"
LEFT_OUT = re.compile("^[a-z_]|Stacking|Binomial|Poisson")
MODELS = [name for name in sklearn_spatial.__all__ if not LEFT_OUT.search(name)]
MODELS[5:5] = [NUGGET, BOTH]


def nearest(points: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(kneighbors_graph(points, 6) / 6)


@lru_cache(len(TRUTHS))
def draw(truth: str, n: int, seed: int) -> Bunch:
    """Draw a latent outcome with normal noise, and three utilities with Gumbel noise."""
    rng, size = np.random.default_rng(seed), int(n / 0.3) if truth == "30% sampled" else n
    points, X = rng.random((size, 2)), rng.normal(size=(size, 2))
    W, identity = nearest(points), sparse.eye_array(size)
    spread = splu((identity - TRUTHS[truth] * W).tocsc()).solve
    noise = np.column_stack([rng.normal(size=size), rng.gumbel(-np.euler_gamma, size=(size, 3))])
    mean = X @ [[1, 0, 1, -0.5], [-0.5, 0, -0.5, 1]]
    if truth == "field left out":  # A Gaussian field of variance one and length 0.1.
        waves = np.cos(points @ rng.normal(0, 10, (2, 200)) + rng.uniform(0, 2 * np.pi, 200))
        noise += waves @ rng.normal(size=(200, 4)) / 10
    if truth == "correlated errors":
        noise = splu((identity - 0.6 * W).tocsc()).solve(noise)
    if truth == "uneven variance":
        noise *= np.exp(0.4 * X[:, 1:])
    z = spread(mean + noise)
    if truth == "own noise":
        z += 1.5 * rng.normal(size=z.shape)
    if truth == "independent draws":
        z = spread(mean) / np.linalg.norm(spread(np.eye(size)), axis=1)[:, None] + noise
    if truth == "rare events":  # 3% of the labels are positive.
        z[:, 0] -= np.quantile(z[:, 0], 0.97)
        z[:, 1] += np.quantile(z[:, 2:].max(axis=1) - z[:, 1], 0.94)
    return Bunch(X=X[:n], z=z[:n, 0], utilities=z[:n, 1:], points=points[:n], W=nearest(points[:n]))


def fitted(name: str, sample: Bunch) -> Any:
    options = {NUGGET: {"nugget": True}, BOTH: {"error_W": sample.W}}.get(name, {})
    if name.startswith("Local"):
        options = {"coords": sample.points}
    y = sample.z > 0
    if "Ordered" in name:
        y = np.digitize(sample.z, [0, 1])
    if "Multinomial" in name:
        y = sample.utilities.argmax(axis=1)
    if "Tobit" in name or "Regressor" in name:
        y = np.maximum(sample.z, 0 if "Tobit" in name else -np.inf)
    cls = getattr(sklearn_spatial, name.partition("(")[0])
    return cls(W=sample.W, conditional=False, **options).fit(sample.X, y)


def lag_trial(name: str, truth: str, seed: int) -> Record:
    model = fitted(name, draw(truth, 1_000, seed))
    row = model.coef_table().loc[["rho"]].iloc[0]
    record = {
        "error": row.coef - TRUTHS[truth],
        "covers": row.ci_low <= TRUTHS[truth] <= row.ci_high,
    }
    if name == "SpatialProbitML":
        record["cautioned"] = "Do not read the lag" in model.summary()
    return record


def lag_tables(records: pd.DataFrame) -> None:
    """Print the lag's bias and the coverage of its 95% interval."""
    means = records.groupby(["model", "truth"], sort=False).mean(numeric_only=True)
    rows = [
        {"model": f"`{name}`"}
        | {truth: f"{r.error:+.2f}, {r.covers:.0%}" for truth, r in means.loc[name].iterrows()}
        for name in records["model"].unique()
    ]
    cautioned = means.loc["SpatialProbitML", "cautioned"].map("{:.0%}".format)
    print_table([*rows, {"model": "`SpatialProbitML.summary()` cautions", **cautioned}])


def tests_trial(name: str, truth: str, seed: int) -> Record:
    return dict(specification_tests(fitted(name, draw(truth, 1_500, seed)))["p_value"] < 0.05)


def tests_tables(records: pd.DataFrame) -> None:
    """Print the share of samples in which each test rejects at 5%, under each truth in turn."""
    shares = records.groupby(["model", "truth"], sort=False).mean()
    rows = [
        {"model": f"`{name}`"}
        | {test: ", ".join(map("{:.1%}".format, each.dropna())) for test, each in own.items()}
        for name, own in shares.groupby("model", sort=False)
    ]
    print_table(rows)


TESTED = [
    *("SpatialProbitML", "SpatialLogitML", "SpatialOrderedProbitML", "SpatialTobitML"),
    *("SpatialProbitGMM", "SpatialLogitGMM", "SpatialMultinomialGMM", "SpatialLagRegressor"),
]
# Each part's trial, its tables, and the models and truths that it crosses.
PARTS = {
    "lag": (lag_trial, lag_tables, MODELS, list(TRUTHS)),
    "tests": (tests_trial, tests_tables, TESTED, list(TRUTHS)[:3]),
}


if __name__ == "__main__":
    parser = sample_count(__doc__, 500)
    parser.add_argument("--part", choices=PARTS, help="run one table only")
    arguments = parser.parse_args()
    for part in [arguments.part] if arguments.part else PARTS:
        trial, tables, models, truths = PARTS[part]
        cases = product(range(arguments.samples), models, truths)
        with counting_warnings():
            tables(pd.DataFrame({"model": m, "truth": t, **trial(m, t, s)} for s, m, t in cases))
