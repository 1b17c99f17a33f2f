"""The linear lag model ``y = ρWy + Xβ + ε``, by two-stage least squares."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from sklearn_spatial._inference.sandwich import observed_covariance
from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._linalg.filter import EDGE
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.varying import varying_filter
from sklearn_spatial._regression.design import Design, source_periods
from sklearn_spatial._regression.instruments import (
    Instruments,
    feature_lags,
    of_large_factor,
    with_factor_effect,
)
from sklearn_spatial._types import Array

_MAX_STEPS = 50


@dataclass(frozen=True)
class LinearLagFit:
    """The error of ``(beta, lags)`` is ``loadings' ε``. ``instrument`` is Wy, as fitted.

    ``strength`` is the first stage's F statistic. Where the lagged features explain
    nothing of Wy it is zero, and the fit is the plain regression. ``plain_gain`` is
    the log-likelihood that the features gain in that regression.
    """

    beta: Array
    lags: Array
    loadings: Array
    residuals: Array
    weights: Array | None
    target: Array  # With what the model expects in its gaps.
    lagged: Array
    instrument: Array
    strength: float
    plain_gain: float
    projected: Array  # The design, with the first stage's fit in place of endogenous features.
    converged: bool = True

    @property
    def rho(self) -> float:
        return float(self.lags[-1])

    @property
    def params(self) -> Array:
        return np.append(self.beta, self.lags)

    @property
    def scores(self) -> Array:
        return self.loadings * self.residuals[:, None]

    @property
    def covariance(self) -> Array:
        """For independent errors: of one variance, or White's if the units have unlike weights."""
        counted = np.ones(len(self.target)) if self.weights is None else self.weights
        if np.ptp(counted[counted > 0]):
            return observed_covariance(self.scores)
        return self.loadings.T @ self.loadings * np.mean(self.residuals[counted > 0] ** 2)


class Outside(NamedTuple):
    """The outside instruments, and whether each of a design's features is exogenous."""

    instruments: Array
    is_exogenous: Array


class _Regression:
    """Weighted least squares on one matrix, under a ridge."""

    def __init__(self, X: Array, weights: Array | None, ridge: Array | None = None) -> None:
        self.X, self.weighted = X, X if weights is None else weights[:, None] * X
        self.ridge = np.zeros((X.shape[1],) * 2) if ridge is None else ridge
        self.bread = inverse(self.weighted.T @ X + self.ridge)

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """Return the coefficients and the residuals."""
        coef = self.bread @ (self.weighted.T @ values)
        # The second round recovers the digits that the normal equations lose.
        coef += self.bread @ (self.weighted.T @ (values - self.X @ coef) - self.ridge @ coef)
        return coef, values - self.X @ coef


def _excluded_instruments(
    design: Design, y: Array, graph: LagGraph | None, order: Any, outside: Outside | None
) -> list[Array]:
    """Return any outside instruments, and the lags of those and of the exogenous features."""
    columns, blocks = design.features, []
    # Unless all rows of W have one sum, centring a feature changes the span of its lags.
    is_centred = design.has_intercept and (graph is None or np.ptp(graph.totals) <= 1e-9)
    if design.has_intercept and not is_centred:
        columns = columns - design.to_user[0, design.n_intercepts :]
    if outside is not None:
        blocks = [outside.instruments - is_centred * outside.instruments.mean(axis=0)]
        columns = np.hstack([columns[:, outside.is_exogenous], *blocks])
    if graph is None or not design.matrix.size:
        return blocks
    # A factor's fitted effect holds some of the errors, so it serves only if nothing else can.
    if (is_dummy := of_large_factor(columns)).any():
        centred = np.nan_to_num(y - np.nanmean(y))
        columns = (
            with_factor_effect(columns, is_dummy, centred)
            if is_dummy.all()
            else columns[:, ~is_dummy]
        )
    return blocks + feature_lags(np.ascontiguousarray(columns), [graph], order)


def _fitted(blocks: list[Array], values: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the fit of ``values`` on some blocks, and its coefficients on an orthonormal basis."""
    root = np.ones(1) if weights is None else np.sqrt(weights)
    Z = Instruments(blocks if weights is None else [root[:, None] * block for block in blocks])
    coefficients = Z.project((root * values.T).T)
    Z.blocks = [block for block in blocks if block.shape[1]]
    return Z.combine(coefficients), coefficients


def _projected(
    design: Design, blocks: list[Array], is_exogenous: Array, members: Array, weights: Array | None
) -> Array:
    """Return the design with each endogenous feature's fit on all instruments, group by group."""
    X, known = design.matrix.copy(), np.append(np.ones(design.n_intercepts, bool), is_exogenous)
    for rows in members.T:
        own = [design.matrix[rows][:, known], *(block[rows] for block in blocks)]
        given = None if weights is None else weights[rows]
        X[np.ix_(rows, ~known)] = _fitted(own, X[rows][:, ~known], given)[0]
    return X


def _first_stage(
    X: Array, lagged_features: list[Array], lagged: Array, weights: Array | None
) -> tuple[Array, float]:
    """Return what the lagged features explain of Wy beyond ``X``, and their F statistic."""
    regress, root = _Regression(X, weights), 1.0 if weights is None else np.sqrt(weights)
    rest = regress(lagged)[1]
    fitted, coefficients = _fitted([X, *lagged_features], rest, weights)
    count, signal = len(coefficients), float(np.sum(coefficients**2))
    extra = count - Instruments([(root * X.T).T]).count
    if extra <= 0 or signal <= 1e-24 * np.sum((root * lagged) ** 2):
        return np.zeros(len(X)), 0.0
    n = len(X) if weights is None else np.count_nonzero(weights)
    unexplained = max(float(np.sum((root * rest) ** 2)) - signal, 1e-12 * signal)
    return regress(fitted[:, 0])[1], signal / extra / (unexplained / max(n - count, 1))


def fit_linear_lag(
    design: Design,
    y: Array,
    graph: LagGraph | None,
    order: Any,
    weights: Array | None = None,
    *,
    groups: Array | None = None,
    C: float = np.inf,
    outside: Outside | None = None,
) -> LinearLagFit:
    """Estimate the model with the instruments ``[X, WX, ..., W^order X]``.

    Each of the ``groups``, which no link joins, has a lag of its own. ``y`` is NaN where it is
    missing. The ridge is ``|β|² / C``, beside the weighted sum of squares. With ``outside``
    instruments, those and their lags take the place of the endogenous features among the X above.
    """
    X, n = design.matrix, len(y)
    members = np.ones((n, 1), bool) if groups is None else groups[:, None] == np.unique(groups)
    blocks = _excluded_instruments(design, y, graph, order, outside)
    ridge = linalg.block_diag(np.zeros((design.n_intercepts,) * 2), design.squared_coefficients / C)
    gaps = np.isnan(y)
    if gaps.any():
        weights = ~gaps * (1.0 if weights is None else weights)
    if outside is not None:
        # Both stages then run on the fitted features. Only the residuals need the observed ones.
        X = _projected(design, blocks, outside.is_exogenous, members, weights)
    plain = _Regression(X, weights)
    regress, counts = _Regression(X, weights, ridge), np.ones(n) if weights is None else weights
    taken = source_periods(counts @ members)

    def solve(y: Array) -> LinearLagFit:
        lagged = np.zeros(n) if graph is None else graph.rows.times(y)
        # 1. For each lag, what the lagged features explain of Wy.
        explained, strengths = np.zeros(members.shape), np.zeros(members.shape[1])
        instruments = members * (lagged - plain(lagged)[1])[:, None]
        for g, own in enumerate(members.T if blocks and graph is not None else []):
            rows = slice(None) if groups is None else own
            given = None if weights is None else weights[rows]
            parts = [block[rows] for block in blocks]
            explained[rows, g], strengths[g] = _first_stage(X[rows], parts, lagged[rows], given)
            within = plain if groups is None else _Regression(X[rows], given)
            instruments[rows, g] = lagged[rows] - within(lagged[rows])[1] + explained[rows, g]

        # 2. Take the features out of the target, its lags and their instruments.
        (beta, y_rest), (lag_coef, lag_rest) = regress(y), regress(members * lagged[:, None])
        penalised = groups is not None or ridge.any()
        alone = regress(instruments)[1] if penalised else explained
        alone = counts[:, None] * alone * (strengths > 0)
        if ridge.any():  # A ridge leaves some of the features in what it takes them out of.
            y_rest, lag_rest = y, members * lagged[:, None]

        # 3. Second stage.
        lag_loadings = alone @ inverse(alone.T @ lag_rest)[:, taken]
        lags = lag_loadings.T @ y_rest
        beta = beta - lag_coef @ lags
        loadings = regress.weighted @ regress.bread - lag_loadings @ lag_coef.T
        residuals = y - design.matrix @ beta - (members @ lags) * lagged
        level = _Regression(X[:, : design.n_intercepts], weights)
        total, left = (counts @ regression(y)[1] ** 2 for regression in (level, plain))
        effective_n = counts.sum() ** 2 / (counts @ counts)
        return LinearLagFit(
            beta,
            lags,
            np.hstack([loadings, lag_loadings]),
            residuals * ~gaps,
            weights,
            y,
            lagged,
            instruments.sum(axis=1),
            float(strengths[taken].min()),
            effective_n / 2 * np.log(total / max(left, 1e-30 * total)) if total else 0.0,
            X,
        )

    if not gaps.any():
        return solve(y)
    beta = regress(np.where(gaps, 0, y))[0]
    if graph is None:
        return solve(np.where(gaps, design.matrix @ beta, y))

    # Wang and Lee's estimator: Wy takes the model's mean in the gaps. Newton's method finds the
    # fixed point.
    params, p = np.append(beta, np.zeros(members.shape[1])), X.shape[1]
    for _ in range(_MAX_STEPS):
        lags = members @ params[p:]
        operator = varying_filter(graph, lags)
        mean = operator.mean(design.matrix @ params[:p])
        found = solve(np.where(gaps, mean, y))
        slopes = operator.mean(
            np.hstack([design.matrix, members * graph.rows.times(mean)[:, None]])
        )
        passed = lags[:, None] * graph.rows.times(gaps[:, None] * slopes)
        onward = np.linalg.pinv(np.eye(len(params)) + found.loadings.T @ passed)
        step = onward @ (found.params - params)
        converged = bool(np.all(np.abs(step) <= 1e-6 * np.sqrt(np.diag(found.covariance)) + 1e-12))
        if converged:
            break
        # A lag goes at most half of the way to the boundary.
        room = EDGE / graph.radius - np.sign(step[p:]) * params[p:]
        params = params + step / max(1, np.max(2 * np.abs(step[p:]) / np.maximum(room, 1e-12)))
    return replace(found, loadings=found.loadings @ onward.T, converged=converged)
