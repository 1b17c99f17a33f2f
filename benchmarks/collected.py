"""Coverage on panels, clusters, sampled cases and missing outcomes.

Outcomes are structural: noise passes through the lag, ρ = 0.5 on the 6 nearest of uniform points.
Every fifth sample is also fitted as if nothing were special about the data.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from common import accuracy_of, counting_warnings, print_table, sample_count
from scipy import sparse, special
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from sklearn.base import clone
from sklearn.utils import Bunch

from sklearn_spatial import (
    SpatialLagRegressor,
    SpatialLogitGMM,
    SpatialMultinomialGMM,
    SpatialProbitGMM,
)

RHO = 0.5
Generator = np.random.Generator
# The model with the remedy, a call that fits it without, and the truth of their tables' last rows.
Result = tuple[Any, Callable[[], Any], list[float]]


@cache
def site(n: int, rho: float = RHO) -> Bunch:
    points = np.random.default_rng(n).uniform(size=(n, 2))
    nearest = KDTree(points).query(points, 7)[1][:, 1:]
    W = sparse.csr_array((np.full(6 * n, 1 / 6), nearest.ravel(), 6 * np.arange(n + 1)), (n, n))
    solve = splu(sparse.csc_array(sparse.eye_array(n) - rho * W)).solve
    sigma = np.linalg.norm(solve(np.eye(n)), axis=1)
    return Bunch(points=points, W=W, solve=solve, sigma=sigma)


def filtered(place: Bunch, values: np.ndarray) -> np.ndarray:
    """Return ``A⁻¹ values / σ``."""
    return (place.solve(values).T / place.sigma).T


def logistic(normal: np.ndarray) -> np.ndarray:
    return special.log_ndtr(normal) - special.log_ndtr(-normal)


def panel(rng: Generator, n_classes: int) -> Result:
    """300 places in five periods. One feature never changes, and 70% of the noise lasts."""
    place, n = site(300), 300
    coef = np.array([[0, 1.0, -0.5], [0, -1.0, -0.5]])[:, :n_classes]
    fixed, lasting = rng.normal(size=n), rng.normal(size=(n, n_classes))
    frames, outcomes = [], []
    for _ in range(5):
        X = np.column_stack([fixed, rng.normal(size=n)])
        noise = filtered(place, 0.7**0.5 * lasting + 0.3**0.5 * rng.normal(size=(n, n_classes)))
        errors = logistic(noise) * [0, 1] if n_classes == 2 else -np.log(-special.log_ndtr(noise))
        outcomes.append((filtered(place, X @ coef) + errors).argmax(axis=1))
        frames.append(pd.DataFrame(X, columns=["x0", "x1"]))
    X, y = pd.concat(frames, keys=range(5), names=["year", "place"]), np.concatenate(outcomes)
    kind = SpatialLogitGMM if n_classes == 2 else SpatialMultinomialGMM
    model = kind(place.W, period="year", pool_lags=True, conditional=False)
    # A cluster for each row takes every row as new.
    naive = clone(model).set_params(cluster=np.arange(len(y)))
    return model.fit(X, y), partial(naive.fit, X, y), [*coef[:, 1:].ravel(), RHO]


def clusters(rng: Generator, compact: bool, linear: bool = False) -> Result:
    """2,000 units in 40 clusters, which share 30% of the noise and half of one feature."""
    place, n = site(2_000), 2_000
    codes = (place.points * [8, 5]).astype(int) @ [5, 1] if compact else np.arange(n) % 40
    X = rng.normal(size=(n, 2))
    X[:, 0] = (X[:, 0] + rng.normal(size=40)[codes]) / 2**0.5
    noise = 0.7**0.5 * rng.normal(size=n) + 0.3**0.5 * rng.normal(size=40)[codes]
    if linear:
        y = place.solve(X @ [1.0, -1.0] + noise)
        model: Any = SpatialLagRegressor(place.W, conditional=False)
    else:
        # The margins are the model's, so that its coefficients are the truth.
        shared = np.sum(place.solve(np.eye(40)[codes]) ** 2, axis=1)
        noise = place.solve(noise) / np.sqrt(0.7 * place.sigma**2 + 0.3 * shared)
        y = filtered(place, X @ [1.0, -1.0]) + noise > 0
        model = SpatialProbitGMM(place.W, conditional=False)
    naive = partial(clone(model).fit, X, y)
    return model.set_params(cluster=codes).fit(X, y), naive, [0, 1, -1, RHO]


def two_ways(rng: Generator, linear: bool = False) -> Result:
    """2,000 units in 40 districts and 30 industries, which each share a quarter of the noise."""
    place, n = site(2_000), 2_000
    codes = np.column_stack([(place.points * [8, 5]).astype(int) @ [5, 1], np.arange(n) % 30])
    members = np.hstack([np.eye(40)[codes[:, 0]], np.eye(30)[codes[:, 1]]]) / 2
    x0, noise = (0.5**0.5 * rng.normal(size=n) + members @ rng.normal(size=70) for _ in range(2))
    X = np.column_stack([x0, rng.normal(size=n)])
    if linear:
        y = place.solve(X @ [1.0, -1.0] + noise)
        model: Any = SpatialLagRegressor(place.W, conditional=False)
    else:
        variance = 0.5 * place.sigma**2 + np.sum(place.solve(members) ** 2, axis=1)
        y = filtered(place, X @ [1.0, -1.0]) + place.solve(noise) / np.sqrt(variance) > 0
        model = SpatialProbitGMM(place.W, conditional=False)
    intersection = clone(model).set_params(cluster=codes @ [30, 1])
    return (
        model.set_params(cluster=codes).fit(X, y),
        partial(intersection.fit, X, y),
        [0, 1, -1, RHO],
    )


def partly_labelled(rng: Generator, rates: tuple[float, float], intercept: float) -> Result:
    """4,000 units, whose outcome is seen at one rate for controls and another for cases."""
    place, n = site(4_000), 4_000
    X, truth = rng.normal(size=(n, 2)), [intercept, 1, -1, RHO]
    y = (
        filtered(place, intercept + X @ [1.0, -1.0]) + logistic(filtered(place, rng.normal(size=n)))
        > 0
    )
    rate = np.where(y, rates[1], rates[0])
    seen = rng.uniform(size=n) < rate
    model = SpatialLogitGMM(place.W, unlabelled="keep", conditional=False)
    naive = partial(clone(model).fit, pd.DataFrame(X)[seen], y[seen])
    return model.fit(X, np.where(seen, y, np.nan), sample_weight=1 / rate), naive, truth


def linear_gaps(rng: Generator) -> Result:
    """2,000 units of a linear model, 30% of them with a target."""
    place, n = site(2_000), 2_000
    X, seen = rng.normal(size=(n, 2)), rng.uniform(size=n) < 0.3
    y = place.solve(X @ [1.0, -1.0] + rng.normal(size=n))
    model = SpatialLagRegressor(place.W, unlabelled="keep", conditional=False)
    naive = partial(clone(model).fit, pd.DataFrame(X)[seen], y[seen])
    return model.fit(X, np.where(seen, y, np.nan)), naive, [0, 1, -1, RHO]


DESIGNS: dict[str, Callable[[Generator], Result]] = {
    "panel, logit": partial(panel, n_classes=2),
    "panel, three classes": partial(panel, n_classes=3),
    "40 districts, probit": partial(clusters, compact=True),
    "40 scattered clusters, probit": partial(clusters, compact=False),
    "40 districts, linear": partial(clusters, compact=True, linear=True),
    "40 districts by 30 industries, probit": two_ways,
    "40 districts by 30 industries, linear": partial(two_ways, linear=True),
    "cases at five times the rate, logit": partial(partly_labelled, rates=(0.2, 1), intercept=-1.2),
    "70% unlabelled, logit": partial(partly_labelled, rates=(0.3, 0.3), intercept=0),
    "70% unlabelled, linear": linear_gaps,
}


def row(name: str, samples: int) -> dict[str, object]:
    tables: tuple[list[pd.DataFrame], ...] = ([], [])
    for seed in range(samples):
        model, fit_naively, truth = DESIGNS[name](np.random.default_rng([1, seed]))
        tables[0].append(model.coef_table()[-len(truth) :])
        if seed % 5 == 0:
            tables[1].append(fit_naively().coef_table()[-len(truth) :])
    ours, naive = (accuracy_of(each, truth) for each in tables)
    coefficients = ours["coverage"].iloc[:-1]
    return {
        "data": name,
        "ρ: bias": ours["bias"].iloc[-1],
        "ρ: coverage": f"{ours['coverage'].iloc[-1]:.1%}",
        "coefficients: coverage": f"{coefficients.min():.1%} to {coefficients.max():.1%}",
        "ignored, ρ: bias": naive["bias"].iloc[-1],
        "ignored: worst coverage": f"{naive['coverage'].min():.1%}",
    }


if __name__ == "__main__":
    parser = sample_count(__doc__, 500)
    parser.add_argument("--rows", type=int, nargs="+", default=range(len(DESIGNS)))
    arguments = parser.parse_args()
    with counting_warnings():
        print_table([row(list(DESIGNS)[k], arguments.samples) for k in arguments.rows])
