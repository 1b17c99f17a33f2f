"""The linear lag model ``y = ρWy + Xβ + ε``, by two-stage least squares."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from sklearn_spatial._inference.sandwich import observed_covariance
from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._linalg.filter import EDGE
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.varying import varying_filter
from sklearn_spatial._regression.design import Design, stand_ins
from sklearn_spatial._regression.instruments import Instruments, lagged_instruments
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


def _lagged_features(design: Design, graph: LagGraph, order: Any) -> list[Array]:
    features = design.features
    # Unless all rows of W have one sum, centring a feature changes the span of its lags.
    if design.has_intercept and np.ptp(graph.totals) > 1e-9:
        features = features - design.to_user[0, design.n_intercepts :]
    return lagged_instruments(features, [graph], order, False).blocks[1:]


def _first_stage(
    X: Array, lagged_features: list[Array], lagged: Array, weights: Array | None
) -> tuple[Array, float]:
    """Return what the lagged features explain of Wy beyond ``X``, and their F statistic."""
    regress, root = _Regression(X, weights), 1.0 if weights is None else np.sqrt(weights)
    blocks, rest = [X, *lagged_features], regress(lagged)[1] * root
    Z = Instruments(blocks if weights is None else [(root * b.T).T for b in blocks])
    coefficients = Z.project(rest)[:, 0]
    Z.blocks = [block for block in blocks if block.shape[1]]
    explained = regress(Z.combine(coefficients))[1]
    signal, extra = (
        float(coefficients @ coefficients),
        Z.count - Instruments([(root * X.T).T]).count,
    )
    if extra <= 0 or signal <= 1e-24 * np.sum((root * lagged) ** 2):
        return np.zeros(len(X)), 0.0
    n = len(X) if weights is None else np.count_nonzero(weights)
    unexplained = max(float(rest @ rest) - signal, 1e-12 * signal)
    return explained, signal / extra / (unexplained / max(n - Z.count, 1))


def fit_linear_lag(
    design: Design,
    y: Array,
    graph: LagGraph | None,
    order: Any,
    weights: Array | None = None,
    *,
    groups: Array | None = None,
    C: float = np.inf,
) -> LinearLagFit:
    """Estimate the model with the instruments ``[X, WX, ..., W^order X]``.

    Each of the ``groups``, which no link joins, has a lag of its own. ``y`` is NaN where it is
    missing. The ridge is ``|β|² / C``, beside the weighted sum of squares.
    """
    X, n = design.matrix, len(y)
    members = np.ones((n, 1), bool) if groups is None else groups[:, None] == np.unique(groups)
    blocks = [] if graph is None or not X.size else _lagged_features(design, graph, order)
    ridge = linalg.block_diag(np.zeros((design.n_intercepts,) * 2), design.squared_coefficients / C)
    gaps = np.isnan(y)
    if gaps.any():
        weights = ~gaps * (1.0 if weights is None else weights)
    plain = _Regression(X, weights)
    regress, counts = _Regression(X, weights, ridge), np.ones(n) if weights is None else weights
    taken = stand_ins(counts @ members)

    def solve(y: Array) -> LinearLagFit:
        lagged = np.zeros(n) if graph is None else graph.rows.times(y)
        # 1. For each lag, what the lagged features explain of Wy.
        explained, strengths = np.zeros(members.shape), np.zeros(members.shape[1])
        instruments = members * (lagged - plain(lagged)[1])[:, None]
        for g, own in enumerate(members.T if blocks else []):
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
        residuals = y - X @ beta - (members @ lags) * lagged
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
        )

    if not gaps.any():
        return solve(y)
    beta = regress(np.where(gaps, 0, y))[0]
    if graph is None:
        return solve(np.where(gaps, X @ beta, y))

    # Wang and Lee's estimator: Wy takes the model's mean in the gaps. Newton's method finds the
    # fixed point.
    params, p = np.append(beta, np.zeros(members.shape[1])), X.shape[1]
    for _ in range(_MAX_STEPS):
        lags = members @ params[p:]
        operator = varying_filter(graph, lags)
        mean = operator.mean(X @ params[:p])
        found = solve(np.where(gaps, mean, y))
        slopes = operator.mean(np.hstack([X, members * graph.rows.times(mean)[:, None]]))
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
