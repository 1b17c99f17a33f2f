"""Time and memory at scale, in units of L: a plain logit's fit on the same rows.

Uniform points in random order, 10 features, 10 nearest neighbours, ρ = 0.4. Each time is the
best of a few runs, after one that compiles. Run it on an otherwise idle machine.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from copy import copy
from functools import cache, partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from common import counting_warnings, if_data, print_table, read_data
from scipy import sparse
from scipy.spatial import KDTree
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.utils import Bunch

from sklearn_spatial import SpatialLogitGMM, SpatialLogitLGMM, SpatialProbitML
from sklearn_spatial.datasets import load_lucas_county
from sklearn_spatial.weights import KNNWeights, RadiusWeights

COEF = np.tile([0.5, -0.5], 5)


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = perf_counter()
        work()
        times.append(perf_counter() - start)
    return min(times)


def nearest(points: np.ndarray, k: int) -> sparse.csr_array:
    tree, n = KDTree(points), len(points)
    indices = np.empty((n, k), np.int32)
    for rows in np.array_split(tree.indices, max(1, n // 100_000)):
        indices[rows] = tree.query(points[rows], k + 1, workers=-1)[1][:, 1:]
    links = np.full(n * k, 1 / k), indices.ravel(), k * np.arange(n + 1, dtype=np.int32)
    return sparse.csr_array(links, (n, n))


@cache
def sample(n: int, k: int = 10, rho: float = 0.4, hub: bool = False, second: bool = False) -> Bunch:
    """Draw structural outcomes, with little memory beyond the sample's own."""
    generator = np.random.default_rng(0)
    points, X = generator.uniform(size=(n, 2)), generator.normal(size=(n, 10))
    W, M = nearest(points, k), nearest(points, 4) if second else None
    if hub:
        others = np.arange(1, n)
        ends = np.append(others, 0 * others), np.append(0 * others, others)
        W = W + sparse.csr_array((np.full(2 * n - 2, 1 / k), ends), (n, n))
        W = sparse.csr_array(sparse.diags_array(1 / W.sum(axis=1)) @ W)
    latent = X @ COEF + generator.logistic(size=n)
    for graph, lag in [(M, 0.2), (W, rho)][M is None :]:
        shock = latent
        for _ in range(int(np.log(1e-3) / np.log(lag)) + 1):
            latent = shock + lag * (graph @ latent)
    return Bunch(X=X, y=(latent > 0).astype(int), W=W, M=M, points=points)


def network(n: int) -> Bunch:
    """Draw outcomes on a graph in which each unit links to three earlier ones, by their degree."""
    generator, ends = np.random.default_rng(0), [0, 1, 1, 2, 2, 0]
    for new in range(3, n):
        for pick in generator.integers(len(ends), size=3):
            ends += [new, ends[pick]]
    links = sparse.csr_array((np.ones(len(ends) // 2), (ends[::2], ends[1::2])), (n, n))
    links = (links + links.T).sign()
    W = sparse.csr_array(sparse.diags_array(1 / links.sum(axis=1)) @ links)
    X = generator.normal(size=(n, 10))
    latent = shock = X @ COEF + generator.logistic(size=n)
    for _ in range(10):
        latent = shock + 0.4 * (W @ latent)
    return Bunch(X=X, y=(latent > 0).astype(int), W=W)


def plain_logit() -> LogisticRegression:
    return LogisticRegression(C=np.inf, solver="newton-cholesky")


def unit(data: Bunch) -> float:
    return seconds(lambda: plain_logit().fit(data.X, data.y), 5 if len(data.y) < 10**6 else 3)


def fit_time(model: Any, data: Bunch, repeats: int = 2) -> float:
    return seconds(lambda: model.fit(data.X, data.y, W=data.W), repeats)


def against(work: str, n: int, time: float, base: float, name: str = "L") -> dict[str, object]:
    ratio = f"{time / base:.3g} {name}"
    return {"work": work, "rows": f"{n:,}", "seconds": f"{time:.3g}", "ratio": ratio}


def fits() -> None:
    linearized, full = SpatialLogitLGMM(conditional=False), SpatialLogitGMM(conditional=False)
    rows = []
    for work, n, model, options in [
        ("`SpatialLogitLGMM.fit`", 10**6, linearized, {}),
        ("its `coef_table()`", 10**6, linearized, {}),
        ("the fit with `conditional=True`", 10**6, SpatialLogitLGMM(), {}),
        ("the fit with two lags", 10**6, SpatialLogitLGMM(conditional=False), {"second": True}),
        ("the fit at ρ = 0.9", 10**5, linearized, {"rho": 0.9}),
        ("`SpatialLogitGMM.fit`", 10**5, full, {}),
        ("the same at ρ = 0.9", 10**5, full, {"rho": 0.9}),
        (
            "`SpatialProbitML.fit`, 6 neighbours",
            10**5,
            SpatialProbitML(conditional=False),
            {"k": 6},
        ),
    ]:
        times = []
        for size in (n // 10, n):
            data = sample(size, **options)
            if data.M is not None:
                model.set_params(M=data.M)
            times.append(fit_time(model, data, 3 if model is linearized else 2))
            if "coef_table" in work:  # A copy has none of the model's caches.
                times[-1] = min(seconds(copy(model).coef_table, 1) for _ in range(2))
        row = against(work, n, times[1], unit(data))
        rows.append(row | {"over a tenth of the rows": f"{times[1] / times[0]:.1f} ×"})
    print_table(rows)


def predictions() -> None:
    n, data = 100_000, sample(110_000)
    columns = [f"x{k}" for k in range(10)]
    frame = pd.DataFrame(np.hstack([data.X, data.points]), columns=[*columns, "east", "north"])
    training = Bunch(X=frame[:n], y=data.y[:n])
    model = SpatialLogitLGMM(KNNWeights(10, ["east", "north"])).fit(training.X, training.y)
    plain = plain_logit().fit(frame[columns][:n], training.y)
    singles = [frame[row : row + 1] for row in range(n, n + 50)]
    features = [single[columns] for single in singles]
    many = seconds(lambda: model.predict_proba(frame[n:]))
    one = seconds(lambda: [model.predict_proba(single) for single in singles]) / 50
    call = seconds(lambda: [plain.predict_proba(single) for single in features]) / 50
    base = unit(Bunch(X=data.X[:n], y=training.y))
    linked, model = network(40_000), SpatialLogitLGMM(conditional=False)
    fit = fit_time(model, linked)
    first = min(
        seconds(partial(model.fit(linked.X, linked.y, W=linked.W).predict_proba, linked.X), 1)
        for _ in range(2)
    )
    print_table(
        [
            against("`predict_proba` of 10,000 new places", n, many, base),
            against("`predict_proba` of one new place", n, one, call, "one-row calls"),
            against(
                "`predict_proba` on a preferential-attachment graph", 40_000, first, fit, "fits"
            ),
        ]
    )


def search(
    copies: int = 1, radii: tuple[int, ...] = (50, 100, 150, 200, 300)
) -> tuple[float, float]:
    """Time a search over the radius, and a plain logit's over C, on copies of Lucas County."""
    houses, folds = load_lucas_county(), KFold(5, shuffle=True, random_state=0)
    features = (houses.data - houses.data.mean()) / houses.data.std()
    rows, width = features.join(houses.coords), 2 * np.ptp(houses.coords["x"])
    X = pd.concat([rows.assign(x=rows["x"] + k * width) for k in range(copies)], ignore_index=True)
    y, options = np.tile(houses.target, copies), {"scoring": "neg_log_loss", "cv": folds}
    ours = GridSearchCV(
        SpatialLogitLGMM(RadiusWeights(100, ["x", "y"])), {"W__radius": radii}, **options
    )
    penalties = {"C": np.logspace(-2, 2, len(radii))}
    plain = GridSearchCV(LogisticRegression(solver="newton-cholesky"), penalties, **options)
    repeats, columns = 3 if copies == 1 else 1, X[features.columns]
    return seconds(lambda: ours.fit(X, y), repeats), seconds(lambda: plain.fit(columns, y))


def factor(n: int = 4_000) -> tuple[float, float]:
    """Time the fit and the summary with a factor of 400 levels, and with one of 40."""
    data, generator = sample(n), np.random.default_rng(1)

    def work(levels: int) -> float:
        zones = pd.Categorical(generator.permutation(n) % levels)
        X = pd.DataFrame({"a": data.X[:, 0], "b": data.X[:, 1], "zone": zones})
        model = SpatialLogitLGMM(data.W, formula="a + b + zone")
        return seconds(lambda: model.fit(X, data.y).summary(), 2 if n < 10_000 else 1)

    return work(400), work(40)


def likelihood_prediction(n: int = 30_000) -> tuple[float, float]:
    """Time a likelihood's first prediction of its training rows, and its fit."""
    data, model = sample(n, k=6), SpatialProbitML()
    times = [
        (fit_time(model, data, 1), seconds(partial(model.predict_proba, data.X), 1))
        for _ in range(3 if n < 100_000 else 1)
    ]
    fit, prediction = np.min(times, axis=0)
    return prediction, fit


def targets() -> None:
    """The ratios that have a target."""

    def fitting(model: Any, n: int, **options: Any) -> tuple[float, float]:
        return fit_time(model, sample(n, **options), 3), unit(sample(n, **options))

    linearized, full = SpatialLogitLGMM(conditional=False), SpatialLogitGMM(conditional=False)
    probit = SpatialProbitML(conditional=False)
    print_table(
        [
            against(work, n, *times, name) | {"target": target}
            for work, n, times, name, target in [
                (
                    "five radii by five folds on Lucas County",
                    25_357,
                    search(),
                    "plain searches",
                    10,
                ),
                (
                    "`SpatialLogitLGMM`, `conditional=False`",
                    10**6,
                    fitting(linearized, 10**6),
                    "L",
                    3,
                ),
                ("the same with its defaults", 10**6, fitting(SpatialLogitLGMM(), 10**6), "L", 5),
                ("`SpatialLogitGMM` at ρ = 0.9", 10**5, fitting(full, 10**5, rho=0.9), "L", 80),
                ("`SpatialProbitML`, 6 neighbours", 10**5, fitting(probit, 10**5, k=6), "L", 50),
                (
                    "its `predict_proba` of its own rows",
                    30_000,
                    likelihood_prediction(),
                    "fits",
                    0.5,
                ),
                ("fit and `summary()`, 400 levels", 4_000, factor(), "times 40 levels", 12),
            ]
        ]
    )


def growth() -> None:
    """The same work on ten times the rows."""
    pairs = {
        "one radius by five folds, on Lucas County and ten copies": [
            search(k, (150,)) for k in (1, 10)
        ],
        "a factor of 400 levels, 4,000 and 40,000 rows": [factor(n) for n in (4_000, 40_000)],
        "a likelihood's `predict_proba`, 30,000 and 300,000 rows": [
            likelihood_prediction(n) for n in (30_000, 300_000)
        ],
    }
    print_table(
        [
            {
                "work": work,
                "seconds": small,
                "at ten times the rows": large,
                "growth": large / small,
            }
            for work, ((small, _), (large, _)) in pairs.items()
        ],
        digits=2,
    )


def real_data() -> None:
    """Fit with the defaults, on eight neighbours."""
    rows: list[dict[str, object]] = []

    def add(name: str, model: Any, X: pd.DataFrame, y: pd.Series) -> None:
        model.fit(X, y)
        time = seconds(lambda: model.fit(X, y), 5)
        rows.append({"fit": f"`{type(model).__name__}` on {name}", "rows": len(y), "seconds": time})

    with if_data():
        cod = read_data("pacific_cod.csv")
        X = cod[["x", "y"]].assign(depth=np.log(cod["depth"]), squared=np.log(cod["depth"]) ** 2)
        add("cod", SpatialLogitGMM(KNNWeights(8, ["x", "y"])), X, cod["present"])
    with if_data():
        plots = read_data("washington_forest.csv")
        model = SpatialProbitML(KNNWeights(8, ["lon", "lat"], metric="haversine"))
        add("Washington", model, plots.drop(columns=["forested", "county"]), plots["forested"])
    print_table(rows, digits=2)


def hard_cases() -> None:
    rows: list[dict[str, object]] = []
    cases: dict[str, dict[str, Any]] = {
        "as above": {},
        "ρ = 0.9": {"rho": 0.9},
        "75 neighbours": {"k": 75},
        "a hub linked to every unit": {"hub": True},
    }
    for name, options in cases.items():
        data = sample(100_000, **options)
        linearized, full = SpatialLogitLGMM(), SpatialLogitGMM(conditional=False)
        rows.append(
            {
                "100,000 rows": name,
                "LGMM fit": fit_time(linearized, data, 1),
                "its `predict_proba`": seconds(
                    lambda m=linearized, d=data: m.predict_proba(d.X), 1
                ),
                "GMM fit": fit_time(full, data, 1),
                "its `effects()`": seconds(full.effects, 1),
                "GMM's ρ": full.rho_,
            }
        )
    print_table(rows, digits=2)


FIRST_RUN = """
from sklearn_spatial import SpatialLogitLGMM, SpatialProbitML
from sklearn_spatial.datasets import load_baltimore
from sklearn_spatial.weights import KNNWeights

houses = load_baltimore()
for kind in (SpatialLogitLGMM, SpatialProbitML):
    kind(KNNWeights(6, houses.coords)).fit(houses.data, houses.target).summary()
"""


def processes() -> None:
    """Time whole processes, with an empty compile cache and then with a full one."""
    example = Path(__file__).parents[1] / "examples" / "tune_radius.py"
    commands = {
        "fit and summarise LGMM and the likelihood on Baltimore": ["-c", FIRST_RUN],
        "`examples/tune_radius.py`": [str(example)],
    }
    rows: list[dict[str, object]] = []
    for name, command in commands.items():
        with tempfile.TemporaryDirectory() as folder:
            run = partial(
                subprocess.check_output,
                [sys.executable, *command],
                env=os.environ | {"NUMBA_CACHE_DIR": folder},
                cwd=folder,
            )
            rows.append({"process": name, "first run": seconds(run, 1), "later": seconds(run, 2)})
    print_table(rows, digits=1)


def memory(sizes: tuple[int, ...] = (10**5, 10**6, 10**7)) -> None:
    """Fit each size in a process of its own."""
    lines = [
        subprocess.check_output([sys.executable, __file__, "--peak", str(n)], text=True).split()
        for n in sizes
    ]
    print_table(
        [
            {"rows": f"{n:,}", "seconds": time, "peak of the process, with the data, GB": peak}
            for n, (time, peak) in zip(sizes, lines, strict=True)
        ]
    )


PARTS = {
    "memory": memory,  # First, since a child inherits its parent's peak.
    "targets": targets,
    "growth": growth,
    "fits": fits,
    "predictions": predictions,
    "hard": hard_cases,
    "real": real_data,
    "processes": processes,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--peak", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    fit_time(SpatialLogitLGMM(), sample(6_000), 1)
    if arguments.peak:
        time = fit_time(SpatialLogitLGMM(), sample(arguments.peak), 1)
        print(f"{time:.2f} {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f}")
    else:
        for part in arguments.parts:
            with counting_warnings():
                PARTS[part]()
