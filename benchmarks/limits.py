"""Try each limit of size, in a process with 5 GB of address space and a minute of processor time.

Beyond a limit, every case must end in an error that names the cure. With ``--below``, the cases are
just within the limits, and must finish or say what they need. It needs a system that can fork.
"""

import argparse
import multiprocessing
import re
import resource
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely
from common import print_table
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder

from sklearn_spatial import (
    LocalLagRegressor,
    SpatialLagRegressor,
    SpatialLogitLGMM,
    SpatialMultinomialGMM,
    SpatialMultinomialLGMM,
    SpatialOrderedProbitML,
    SpatialProbitML,
)
from sklearn_spatial.fields import MaternField
from sklearn_spatial.inspection import effects
from sklearn_spatial.model_selection import SpatialBlockKFold
from sklearn_spatial.weights import (
    ContiguityWeights,
    DelaunayWeights,
    KernelWeights,
    KNNWeights,
    RadiusWeights,
)

MEMORY, SECONDS = 5 * 10**9, 60
random = np.random.default_rng(0)
Work = Callable[[], Any]


def fit(model: Any, n: int, classes: int = 2, X: Any = None) -> Work:
    X = random.normal(size=(n, 2)) if X is None else X
    return partial(model.fit, X, random.permutation(n) % classes)


def linking(recipe: Callable[..., Any], places: np.ndarray) -> Work:
    return fit(SpatialLogitLGMM(recipe(coords=places)), len(places))


def points(n: int, axes: int = 2) -> np.ndarray:
    return random.random((n, axes))


def one_hot(n: int, width: int) -> Work:
    X = sparse.csr_array((np.ones(n), np.arange(n) % width, np.arange(n + 1)))
    return fit(SpatialLogitLGMM(KNNWeights(8, points(n))), n, X=X)


def districts(n: int, levels: int) -> pd.DataFrame:
    return pd.DataFrame({"district": pd.Categorical(np.arange(n) % levels)})


def field(resolution: float) -> Work:
    return fit(SpatialProbitML(field=MaternField(points(5_000), resolution=resolution)), 5_000)


def smooth(n: int, terms: int) -> Work:
    return fit(SpatialProbitML(smooth=True), n, X=points(n, terms))


def many_effects(levels: int) -> Work:
    X = districts(5_000, levels)
    model = make_pipeline(OrdinalEncoder(), SpatialLagRegressor()).fit(X, points(len(X))[:, 0])
    return partial(effects, model, X)


def network(n: int) -> sparse.csr_array:
    """Link each newcomer to three earlier units, chosen in proportion to their links."""
    ends = [0, 1]
    for unit in range(2, n):
        for at in random.integers(len(ends), size=3):
            ends += [unit, ends[at]]
    links = sparse.csr_array((np.ones(len(ends) // 2), (ends[::2], ends[1::2])), shape=(n, n))
    return links + links.T


BEYOND: dict[str, Callable[[], Work]] = {
    "1,000,000 points, a radius wider than the map": lambda: linking(
        partial(RadiusWeights, 500), points(10**6)
    ),
    "1,000,000 points, 1,000 nearest": lambda: linking(partial(KNNWeights, 1_000), points(10**6)),
    "100,000 points, an adaptive kernel with a long tail": lambda: linking(
        partial(KernelWeights, 20, kernel="power_exponential", power=0.5, adaptive=True),
        points(10**5),
    ),
    "100,000 points at 10 addresses, triangulated": lambda: linking(
        DelaunayWeights, np.tile(points(10), (10**4, 1))
    ),
    "50,000 polygons that all overlap": lambda: linking(
        ContiguityWeights, shapely.box(*points(50_000).T, 2, 2)
    ),
    "100,000 points with 10 axes, triangulated": lambda: linking(
        DelaunayWeights, points(10**5, 10)
    ),
    "one-hot, 200,000 by 3,000": lambda: one_hot(200_000, 3_000),
    "one-hot, 20,000 by 10,000": lambda: one_hot(20_000, 10_000),
    "a formula with 3,000 levels in 200,000 rows": lambda: fit(
        SpatialLogitLGMM(formula="district"), 200_000, X=districts(200_000, 3_000)
    ),
    "effects of 1,001 levels": lambda: many_effects(1_001),
    "900 classes in 1,500 rows": lambda: fit(
        SpatialMultinomialLGMM(KNNWeights(8, points(1_500))), 1_500, 900
    ),
    "900 ordered classes": lambda: fit(
        SpatialOrderedProbitML(KNNWeights(8, points(1_500))), 1_500, 900
    ),
    "the likelihood on a network of 100,000": lambda: fit(SpatialProbitML(network(10**5)), 10**5),
    "100 local features in 20,000 rows": lambda: partial(
        LocalLagRegressor(KNNWeights(8, points(20_000)), local_features=True).fit,
        points(20_000, 100),
        points(20_000)[:, 0],
    ),
    "a mesh of millions of nodes": lambda: field(0.0002),
    "101 smooth terms": lambda: smooth(5_000, 101),
    "900 strata": lambda: partial(
        list, SpatialBlockKFold(5, [0, 1], stratify=True).split(points(900), np.arange(900))
    ),
}

BELOW: dict[str, Callable[[], Work]] = {
    "a radius that makes 199 million links": lambda: linking(
        partial(RadiusWeights, 0.00798), points(10**6)
    ),
    "1,000,000 points, 199 nearest": lambda: linking(partial(KNNWeights, 199), points(10**6)),
    "100,000 points with 5 axes, triangulated": lambda: linking(DelaunayWeights, points(10**5, 5)),
    "one-hot, 1,000,000 by 249": lambda: one_hot(10**6, 249),
    "one-hot, 50,000 by 4,999": lambda: one_hot(50_000, 4_999),
    "effects of 1,000 levels": lambda: many_effects(1_000),
    "200 classes in 5,000 rows": lambda: fit(
        SpatialMultinomialLGMM(KNNWeights(8, points(5_000))), 5_000, 200
    ),
    "200 classes in 5,000 rows, by full GMM": lambda: fit(
        SpatialMultinomialGMM(KNNWeights(8, points(5_000))), 5_000, 200
    ),
    "50 ordered classes": lambda: fit(
        SpatialOrderedProbitML(KNNWeights(8, points(1_500))), 1_500, 50
    ),
    "the likelihood on a network of 15,000": lambda: fit(SpatialProbitML(network(15_000)), 15_000),
    "68 local features among 70, in 20,000 rows": lambda: partial(
        LocalLagRegressor(KNNWeights(8, points(20_000)), local_features=list(range(68))).fit,
        points(20_000, 70),
        points(20_000)[:, 0],
    ),
    "a mesh of nearly 500,000 nodes": lambda: field(0.00085),
    "100 smooth terms in 5,000 rows": lambda: smooth(5_000, 100),
    "100 strata": lambda: partial(
        list,
        SpatialBlockKFold(5, [0, 1], stratify=True).split(points(9_000), np.arange(9_000) % 100),
    ),
}


def attempt(case: Callable[[], Work], seconds: int, answers: Any) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    work, start = case(), time.process_time()
    # A warning of the cost comes before the work, and so also from a case that runs out of time.
    warnings.showwarning = lambda text, *_: answers.put({"warning": str(text)})
    try:
        work()
        outcome, message = "finished", ""
    except (ValueError, MemoryError) as error:
        is_explained = isinstance(error, ValueError) or "too little memory" in str(error)
        outcome, message = "refused" if is_explained else "no memory", str(error)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    taken = time.process_time() - start
    answers.put({"outcome": outcome, "seconds": taken, "peak GB": peak, "error": message})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--below", action="store_true")
    parser.add_argument("--seconds", type=int, default=SECONDS)
    parser.add_argument("only", nargs="?", default="", help="a pattern for the cases' names")
    options, context, rows = parser.parse_args(), multiprocessing.get_context("fork"), []
    for name, case in (BELOW if options.below else BEYOND).items():
        if not re.search(options.only, name):
            continue
        answers = context.SimpleQueue()
        process = context.Process(target=attempt, args=(case, options.seconds, answers))
        process.start()
        process.join()
        rows.append({"input": name, "outcome": "no time"})
        while not answers.empty():
            rows[-1] |= answers.get()
    print_table(rows, digits=1)
    allowed = {"refused", "finished"} if options.below else {"refused"}
    unexplained = [row for row in rows if "seconds" in row or "GB" not in row.get("warning", "")]
    if failed := [row["input"] for row in unexplained if row["outcome"] not in allowed]:
        raise SystemExit(f"These cases ended without an explanation: {failed}")


if __name__ == "__main__":
    main()
