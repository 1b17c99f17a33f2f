"""The simulations of the five papers. Each part yields its designs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from designs import block_design, lag_and_error_design
from scipy.spatial.distance import pdist

from sklearn_spatial import (
    LocalLagRegressor,
    SpatialLagRegressor,
    SpatialLogitLGMM,
    SpatialMultinomialGMM,
    SpatialMultinomialLGMM,
    SpatialProbitGMM,
    SpatialProbitLGMM,
)
from sklearn_spatial._estimators.base import results_of
from sklearn_spatial._models.gmm.linearized import adjustment, linearize
from sklearn_spatial._models.gmm.marginal import fit_unlagged
from sklearn_spatial._models.gmm.user_scale import UserScale
from sklearn_spatial.datasets import (
    make_local_lag_regression,
    make_spatial_classification,
    make_spatial_panel,
)
from sklearn_spatial.weights import KernelWeights


@dataclass
class Fitted:
    """Estimates in the order of the design's ``truth``, and their standard errors."""

    values: Any
    errors: Any = None
    replaced: bool | None = None


@dataclass
class Design:
    """``trial`` draws the sample of a seed, and returns each estimator's fit."""

    name: str
    truth: dict[str, Any]
    trial: Callable[[int], dict[str, Fitted]]


def _unreplaced(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and lags that the linearised estimator gives if it is left alone.

    As in Geniaux and Diallo, the coefficients are adjusted at lags cut to 0.99.
    """
    problem = results_of(model).inference.problem
    theta = linearize(problem, fit_unlagged(problem)).theta
    lags = theta[problem.lag_positions]
    cut = zip(problem.periods, np.clip(lags, -0.99, 0.99), strict=True)
    factor = adjustment([period.filter.at(own).moments(approximate=True) for period, own in cut])[0]
    return factor * UserScale(
        problem, results_of(model).training.ranks
    ).coefficients @ theta, lags.ravel()


def two_lags() -> Iterator[Design]:
    """Geniaux and Diallo, table 3, at 5,000 units."""

    def trial(counts: tuple[int, int], lags: tuple[float, float], seed: int) -> dict[str, Fitted]:
        drawn = make_spatial_classification(
            5_000, rho=lags[0], rho2=lags[1], n_neighbors=counts[0], n_neighbors2=counts[1],
            layout="band", series_order=3, random_state=seed,
        )  # fmt: skip
        model = SpatialLogitLGMM(drawn.W, drawn.M, inverse="series", conditional=False)
        model.fit(drawn.data, drawn.target)
        raw = returned = [model.rho_, model.rho2_, model.coef_[0, 0]]
        if model.replaced_:
            coefficients, found = _unreplaced(model)
            raw = [*np.clip(found, -0.99, 0.99), coefficients[0, 1]]
        return {"linearised": Fitted(raw), "as returned": Fitted(returned, None, model.replaced_)}

    for counts, lags in product([(2, 4), (4, 10)], [(0, 0), (0, 0.4), (0.4, 0.4), (0, 0.8)]):
        name = "neighbours {} and {}; lags {} and {}".format(*counts, *lags)
        truth = {"rho": lags[0], "rho2": lags[1], "beta": 1}
        yield Design(name, truth, partial(trial, counts, lags))


def errors() -> Iterator[Design]:
    """The probit with a lag and correlated errors, table 1, at 800 units."""

    def trial(rho: float, lam: float, seed: int) -> dict[str, Fitted]:
        drawn = lag_and_error_design(seed, 800, rho, lam)
        model = SpatialProbitGMM(drawn.W, error_W=drawn.error_W, conditional=False)
        model.fit(drawn.data, drawn.target)
        return {"GMM": Fitted([model.rho_, model.lambda_, model.coef_[0, 0], model.intercept_[0]])}

    for rho, lam in [(0.2, 0.2), (0.6, 0.6)]:
        truth = {"rho": rho, "lambda": lam, "beta": 0.5, "intercept": -1.5}
        name = f"n = 800; lag {rho}; errors {lam}"
        yield Design(name, truth, partial(trial, rho, lam))


def blocks() -> Iterator[Design]:
    """Santos and Proença, tables 3 (symmetric inverse distance) and 6 (asymmetric binary)."""
    shared: dict[str, Any] = {"instrument_order": "limit", "conditional": False}

    def trial(binary: bool, count: int, size: int, seed: int) -> dict[str, Fitted]:
        drawn, found = block_design(count, size, seed, binary, not binary), {}
        for inverse in ("limit", "exact"):
            model = SpatialProbitGMM(drawn.W, second_step=None, inverse=inverse, **shared)
            model.fit(drawn.data, drawn.target)
            found[f"{inverse} inverse"] = Fitted([model.rho_, model.coef_[0, 0]])
        linear = SpatialProbitLGMM(drawn.W, inverse="limit", **shared).fit(drawn.data, drawn.target)
        return found | {
            "linearised": Fitted(linear.linearized_params_[:0:-1], None, linear.replaced_)
        }

    for binary, (count, size) in product([False, True], [(10, 10), (100, 10), (10, 50)]):
        name = f"{'binary' if binary else 'inverse distance'}; {count} blocks of {size}"
        yield Design(name, {"rho": 0.5, "beta": 1}, partial(trial, binary, count, size))


def classes() -> Iterator[Design]:
    """Diallo and Geniaux's panel. The coefficient is that of the second feature in class 1."""
    shared: dict[str, Any] = {"instrument_order": 3, "inverse": "series", "conditional": False}

    def returned(model: Any, drawn: Any) -> Fitted:
        table = model.fit(drawn.data, drawn.target).coef_table()
        rows = table.loc[[*(("rho", "", t) for t in range(3)), ("x1", 1, "")]]
        return Fitted(*rows[["coef", "std_err"]].to_numpy().T, getattr(model, "replaced_", None))

    def trial(lags: tuple[float, ...], seed: int) -> dict[str, Fitted]:
        drawn = make_spatial_panel(rho=lags, series_order=3, random_state=seed)
        model = SpatialMultinomialLGMM(drawn.W, period="period", **shared)
        raw = (ours := returned(model, drawn)).values
        if model.replaced_:
            coefficients, solved = _unreplaced(model)
            raw = [*solved, coefficients[1, 1]]
        found = {"linearised": Fitted(raw), "as returned": ours}
        if lags[0] > 0.5:
            full = SpatialMultinomialGMM(drawn.W, period="period", **shared)
            found["full GMM"] = returned(full, drawn)
        return found

    for lags in [(0.1, 0.2, 0.3), (0.7, 0.8, 0.9)]:
        truth = {f"rho {t}": lag for t, lag in enumerate(lags, 1)} | {"beta": 1}
        yield Design("lags {}; {}; {}".format(*lags), truth, partial(trial, lags))


def local(mean: float = 0, spread: float = 3) -> Iterator[Design]:
    """A design of Geniaux's slides. As there, the places and the feature are drawn once."""
    base = make_local_lag_regression(random_state=0)
    X, coords, n = mean + spread / 3 * base.data, base.coords, len(base.data)

    def trial(W: Any, inverse: np.ndarray, seed: int) -> dict[str, Fitted]:
        y = inverse @ (1 + 0.5 * X["x0"] + np.random.default_rng(seed).normal(size=n))
        found = {"constant lag": Fitted([np.full(n, SpatialLagRegressor(W).fit(X, y).rho_)])}
        model = LocalLagRegressor(W, coords, local_intercept=False)
        found["local lag"] = Fitted([model.fit(X, y).rho_], [model.rho_se_])
        # The search does not use the quadratic moment, and need not be repeated.
        model.set_params(quadratic=True, bandwidth=model.bandwidth_)
        return found | {"quadratic": Fitted([model.fit(X, y).rho_], [model.rho_se_])}

    for k, rho, pattern in [(10, 0.4, "gradient")]:
        reach = np.sort(pdist(coords))[n * k // 2]
        W = KernelWeights(reach, coords, kernel="power_exponential").build().transform("r").sparse
        lags = np.asarray(make_local_lag_regression(pattern=pattern, rho=rho, random_state=0).rho)
        inverse = np.linalg.inv(np.eye(n) - lags[:, None] * W.toarray())
        name = f"lag {rho}; {k} neighbours; {pattern}"
        yield Design(name, {"rho": lags}, partial(trial, W, inverse))


def local_implied() -> Iterator[Design]:
    """The same, with the feature that the slides' least-squares and flat rows imply."""
    return local(mean=2, spread=4.2)
