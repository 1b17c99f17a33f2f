"""How often the intervals of predictions, and of districts' means, cover the truth.

    python benchmarks/uncertainty.py [samples] [pattern]   # coverage; the pattern picks designs
    python benchmarks/uncertainty.py speed                 # a million places with intervals

Half of the points lie in five towns, and half are spread over the unit square. A fifth of them are
held out, and are the rows to predict. Under a lag they are units of the true graph, so they stay in
the fit without their outcomes. Under a field they are new places. The districts are the cells
of a 3 x 3 grid.
"""

import re
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, spatial, special
from sklearn.linear_model import LogisticRegression

import sklearn_spatial as models
from sklearn_spatial.fields import MaternField
from sklearn_spatial.inspection import average_prediction
from sklearn_spatial.weights import KNNWeights

N, XY = 1_500, ["x", "y"]
HELD_OUT = np.arange(N) % 5 == 0
NEAR = KNNWeights(6, XY)
CUTS = np.array([-np.inf, 0, 1.2, np.inf])
# A truth is the mean of each latent outcome given all else, the deviation of its own noise, and
# the latent outcome itself.
Truth = tuple[np.ndarray, np.ndarray, np.ndarray]


def places(random: np.random.Generator, n: int = N) -> pd.DataFrame:
    towns = random.uniform(0.15, 0.85, (5, 2))[random.integers(5, size=n // 2)]
    points = np.vstack([random.normal(towns, 0.03), random.uniform(size=(n - n // 2, 2))])
    return pd.DataFrame(np.hstack([random.normal(size=(n, 2)), points]), columns=["a", "b", *XY])


def lag(rho: float) -> Callable[[pd.DataFrame, np.random.Generator], Truth]:
    def draw(X: pd.DataFrame, random: np.random.Generator) -> Truth:
        W = NEAR.build(X).sparse.toarray()
        A, noise = np.eye(N) - rho * W / W.sum(axis=1, keepdims=True), random.normal(size=N)
        latent, precision = np.linalg.solve(A, X["a"] - 0.5 * X["b"] + noise), np.sum(A**2, axis=0)
        return latent - A.T @ noise / precision, precision**-0.5, latent

    return draw


def field(own: float) -> Callable[[pd.DataFrame, np.random.Generator], Truth]:
    """A Matérn field of smoothness 1, range 0.3 and variance 1, and noise that does not spread."""

    def draw(X: pd.DataFrame, random: np.random.Generator) -> Truth:
        scaled = np.sqrt(8) / 0.3 * spatial.distance.cdist(X[XY], X[XY]) + 1e-12
        root = linalg.cholesky(scaled * special.k1(scaled) + 1e-8 * np.eye(N), lower=True)
        mean = (X["a"] - 0.5 * X["b"]).to_numpy() + root @ random.normal(size=N)
        return mean, np.full(N, own), mean + own * random.normal(size=N)

    return draw


def observe(outcome: str, truth: Truth, random: np.random.Generator) -> tuple[Any, np.ndarray]:
    """Return the outcomes, and their true probabilities or expected values."""
    mean, deviation, latent = truth
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    spread, weights = mean[:, None] + deviation[:, None] * nodes, weights / weights.sum()
    if outcome == "probit":
        return latent > 0, special.ndtr(mean / deviation)
    if outcome == "logit":
        return latent + random.logistic(size=N) > 0, special.expit(spread) @ weights
    if outcome == "ordered":
        below = special.ndtr((CUTS - mean[:, None]) / deviation[:, None])
        return np.digitize(latent, CUTS[1:-1]), np.diff(below)
    if outcome == "count":
        return random.poisson(np.exp(latent / 2)), np.exp(spread / 2) @ weights
    if outcome == "tobit":
        index = mean / deviation
        expected = mean * special.ndtr(index) + deviation * np.exp(-(index**2) / 2) / 2.506628
        return np.maximum(latent, 0), expected
    return latent, mean


def designs() -> dict[str, tuple[Any, str, Any]]:
    """Return each design's truth, outcome and model."""
    found: dict[str, tuple[Any, str, Any]] = {}
    with_lag = {
        "SpatialProbitGMM": "probit",
        "SpatialProbitML": "probit",
        "SpatialLogitML": "logit",
        "SpatialOrderedProbitML": "ordered",
        "SpatialTobitML": "tobit",
        "SpatialPoissonML": "count",
        "SpatialLagRegressor": "linear",
    }
    with_lag = {name: outcome for name, outcome in with_lag.items() if hasattr(models, name)}
    for name, outcome in with_lag.items():
        found[f"lag 0.6 | {name}"] = lag(0.6), outcome, getattr(models, name)(NEAR)
    for rho in (0.3, 0.8):
        for name in ("SpatialProbitGMM", "SpatialProbitML"):
            found[f"lag {rho} | {name}"] = lag(rho), "probit", getattr(models, name)(NEAR)
    found["lag 0.3 | SpatialProbitLGMM"] = lag(0.3), "probit", models.SpatialProbitLGMM(NEAR)
    for name, outcome in with_lag.items():
        own = float(outcome not in ("logit", "count"))
        if "field" in getattr(models, name)().get_params():
            model = getattr(models, name)(field=MaternField(XY))
            found[f"field | {name}(field)"] = field(own), outcome, model
    for name, outcome in {"SpatialLogitLGMM": "logit", "SpatialLogitGMM": "logit"}.items():
        found[f"field | {name}(W)"] = field(0.0), outcome, getattr(models, name)(NEAR)
    found["field | SpatialLogitML(W)"] = field(0.0), "logit", models.SpatialLogitML(NEAR)
    found["field | SpatialLogitML(error_W)"] = (
        field(0.0),
        "logit",
        models.SpatialLogitML(None, NEAR),
    )
    found["field | SpatialLagRegressor(W)"] = field(1.0), "linear", models.SpatialLagRegressor(NEAR)
    return found


def one_sample(seed: int, truth: Any, outcome: str, model: Any) -> dict[str, float]:
    random = np.random.default_rng(seed)
    X = places(random)
    y, true = observe(outcome, truth(X, random), random)
    if model.unlabelled == "keep":
        model.fit(X, np.where(HELD_OUT, np.nan, y))
    else:
        model.fit(X[~HELD_OUT], y[~HELD_OUT])
    new, true, is_dense = X[HELD_OUT], true[HELD_OUT], (np.arange(N) < N // 2)[HELD_OUT]
    options = {} if hasattr(model, "predict_proba") else {"kind": "mean"}
    ends = model.predict_interval(new, **options)
    inside = (ends[..., 0] <= true) & (true <= ends[..., 1])
    district = (3 * new["x"].clip(0, 0.99)).astype(int) * 3 + (3 * new["y"].clip(0, 0.99)).astype(
        int
    )
    table = average_prediction(model, new, by=district)
    means = pd.DataFrame(true).groupby(district.to_numpy()).mean().to_numpy().T.ravel()
    found = {
        "towns": inside[is_dense].mean(),
        "countryside": inside[~is_dense].mean(),
        "districts": np.mean((table["ci_low"] <= means) & (means <= table["ci_high"])),
        "width": np.diff(ends).mean(),
    }
    if options:
        low, high = model.predict_interval(new).T
        found["new outcome"] = np.mean((low <= y[HELD_OUT]) & (y[HELD_OUT] <= high))
    return found


def speed() -> None:
    random = np.random.default_rng(0)
    X, new = places(random, 20_000), places(random, 1_000_000)

    def labels(rows: pd.DataFrame) -> pd.Series:
        surface = np.sin(9 * rows["x"]) * np.cos(7 * rows["y"])
        return rows["a"] - 0.5 * rows["b"] + 1.5 * surface + random.logistic(size=len(rows)) > 0

    model = models.SpatialLogitML(field=MaternField(XY)).fit(X, labels(X))
    model.predict_interval(new[:50_000])
    plain, y = LogisticRegression(solver="newton-cholesky"), labels(new)
    calls = {
        "plain logit fit": lambda: plain.fit(new, y),
        "predict_proba": lambda: model.predict_proba(new),
        "predict_interval": lambda: model.predict_interval(new),
    }
    for name, call in calls.items():
        times = []
        for _ in range(3):
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
        print(f"{name}: {min(times):.2f} s")


def main(samples: str = "100", pattern: str = "") -> None:
    warnings.simplefilter("ignore")
    if samples == "speed":
        return speed()
    for name, design in designs().items():
        if re.search(pattern, name):
            design[2].set_params(unlabelled="keep" if name.startswith("lag") else "error")
            table = pd.DataFrame([one_sample(seed, *design) for seed in range(int(samples))])
            cells = [f"{what} {value:.3f}" for what, value in table.mean().items()]
            print(name, *cells, sep=" | ", flush=True)
    return None


if __name__ == "__main__":
    main(*sys.argv[1:])
