"""A logit or probit whose lag varies over the map, by local scoring.

The index is ``A⁻¹Xβ / σ + a(place)``, with ``A = I - diag(ρ(place)) W``. Linearised about
the current fit it is a mixed local regression. Its columns depend on the features only,
so they are their own instruments. Lags are handled as shares of the stable region.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.varying import LOCAL_EDGE, SigmaTable, varying_filter
from sklearn_spatial._models.local.bandwidth import Smoothing, choose_bandwidth, rows_holding_target
from sklearn_spatial._models.local.mixed import (
    LagShrinkage,
    MixedProblem,
    Surface,
    fit_surface,
    omitted_part,
)
from sklearn_spatial._regression.links import Link, information
from sklearn_spatial._regression.plain import fit_plain
from sklearn_spatial._types import Array, Csr

# Keeps coefficients finite under separation; the features are standardised.
_RIDGE = 1e-2
# Prior standard deviation of the constant lag's arctanh. Smooth features say little about
# the lag, and one that chance took to the boundary would ruin predictions in a new region.
_CONSTANT_PRIOR = 0.5
_LONGEST_STEP = 0.3
# Neighbours in a window, for each time that correlation multiplies the variance of their mean.
_NEIGHBOURS_PER_INFLATION = 25
_MOST_OMITTED = 10_000_000


@dataclass(frozen=True)
class LocalBinaryFit:
    """``params`` is β and the mean lag, and ``to_params`` takes the surface's γ to that scale.

    ``own_part`` is what each unit's own outcome, by lying in its window, adds to its ``index``.
    ``constant_index`` is the index under the best constant lag.
    """

    params: Array
    to_params: Array
    surface: Surface
    bandwidth: float
    linearized_at: Array
    index: Array
    own_part: Array
    constant_index: Array
    n_iter: int
    converged: bool


def row_scales(link: Link, index: Array, weights: Array | None = None) -> Array:
    """Return the factors that give the linearised regression a noise of variance one."""
    counts = 1.0 if weights is None else np.maximum(weights, 1e-20)
    return np.sqrt(counts * np.maximum(information(link, index), 1e-10))


def lags_and_shifts(mean_lag: float, deviations: Array) -> tuple[Array, Array]:
    """Return the stable lags, and the local intercepts, that a surface's δ stands for."""
    lags = np.clip(mean_lag + deviations[:, -1], -LOCAL_EDGE, LOCAL_EDGE)
    return lags, deviations[:, :-1].sum(axis=1)


@dataclass(frozen=True)
class _ScoringStep:
    lags: Array
    shifts: Array
    beta: Array
    index: Array
    log_likelihood: float
    filtered: Array
    lag_slope: Array


class _LocalBinaryModel:
    def __init__(
        self, X: Array, y: Array, graph: LagGraph, link: Link, weights: Array | None
    ) -> None:
        self.X, self.y, self.graph, self.link, self.weights = X, y, graph, link, weights
        self.sigmas = SigmaTable(graph)

    def at(self, lags: Array, shifts: Array) -> _ScoringStep:
        """Fit β at given lags, so that it never belongs to a lag that was clipped."""
        operator = varying_filter(self.graph, lags / self.graph.radius)
        sigma, log_slope = self.sigmas.at(lags)
        means = operator.mean(self.X)
        filtered = means / sigma[:, None]
        fit = fit_plain(
            filtered, self.y, self.link, offset=shifts, weights=self.weights, ridge=_RIDGE
        )
        mean = means @ fit.beta
        # A smooth surface moves a unit's lag and its neighbours' together.
        lagged = operator.mean(self.graph.rows.times(mean)) / self.graph.radius
        slope = (lagged - mean * log_slope) / sigma
        return _ScoringStep(lags, shifts, fit.beta, fit.index, fit.log_likelihood, filtered, slope)

    def constant(self, lag: float) -> _ScoringStep:
        return self.at(np.full(self.graph.n, lag), np.zeros(self.graph.n))

    def linearize(self, state: _ScoringStep, mean_lag: float, local: int) -> MixedProblem:
        """Return the regression that gives the next surface."""
        score = self.link.residuals(state.index, self.y)[0]
        target = score / row_scales(self.link, state.index) ** 2
        target += state.lag_slope * (state.lags - mean_lag) + state.shifts
        level = state.filtered[:, 0] if local == 1 else np.ones(len(score))
        slope = state.lag_slope
        columns = np.column_stack([state.filtered[:, 1:], level, slope, slope, target])
        root = row_scales(self.link, state.index, self.weights)
        return MixedProblem(columns * root[:, None], local, weights=self.weights)


def _surroundings(holding: Csr) -> Csr:
    """Widen the omitted units to two links either way: their outcomes share the unit's noise."""
    near = sparse.csr_array(holding + holding.T)
    counts = np.diff(near.indptr).astype(float)
    n = len(counts)
    # A step to each neighbour's neighbours reaches about four times as many units.
    if counts @ counts > 10 * _MOST_OMITTED or 4 * counts.sum() > min(_MOST_OMITTED, n * n / 4):
        return near
    return near @ near


def fit_local_binary(
    X: Array,
    y: Array,
    graph: LagGraph,
    link: Link,
    smoothing: Smoothing,
    max_iter: int,
    tol: float,
    weights: Array | None = None,
) -> LocalBinaryFit:
    """Fit the model. The first column of ``X`` is the constant."""
    model, windows = _LocalBinaryModel(X, y, graph, link, weights), smoothing.windows
    local = 1 + smoothing.local_intercept

    # 1. The constant lag at which the outcomes, taken one by one, are most probable.
    def loss(lag: float) -> float:
        smoothing.report(f"constant lag {lag:.3f}")
        return 0.5 * (np.arctanh(lag) / _CONSTANT_PRIOR) ** 2 - model.constant(lag).log_likelihood

    bounds = (-LOCAL_EDGE, LOCAL_EDGE)
    mean_lag = float(optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 0.01}).x)
    state = model.constant(mean_lag)

    # 2. The bandwidth with the best held-out log loss, one step away from that fit.
    problem = model.linearize(state, mean_lag, local)
    start, target = state.index, problem.columns[:, -1]
    root = row_scales(link, start, weights)

    def log_loss(residuals: Array) -> float:
        index = start + (target - residuals) / root
        return -float(np.average(link.log_cdf((2.0 * y - 1) * index), weights=weights))

    # The mean of correlated noise varies this many times more than that of independent noise.
    # A narrow window would fit that noise, and β would grow to match what is left of it.
    sigma = model.sigmas.at(state.lags)[0]
    inflation = 1 / ((1 - mean_lag) ** 2 * np.mean(sigma**2))
    omit, fewest = (
        _surroundings(rows_holding_target(graph.matrix)),
        _NEIGHBOURS_PER_INFLATION * (inflation - 1),
    )
    choice = choose_bandwidth(problem, smoothing, omit, log_loss, int(fewest))

    # 3. Scoring steps, shortened whenever one reverses the last.
    constant_lag, prior_weight = mean_lag, problem.prior_weight(windows, choice.widths)
    step_size, last = 1.0, np.zeros(len(y))
    for n_iter in range(1, max_iter + 1):  # noqa: B007
        shrinkage = LagShrinkage(prior_weight, constant_lag - mean_lag)
        surface = fit_surface(problem, windows, choice.widths, choice.prior_sd, shrinkage)
        new_mean = float(np.clip(mean_lag + surface.coef[-1], *bounds))
        lags, shifts = lags_and_shifts(new_mean, surface.deviations)
        step = lags - state.lags
        change = np.sqrt(np.mean(step**2) + 0.1 * np.mean((shifts - state.shifts) ** 2))
        smoothing.report(f"local lags, change {change:.2g}")
        if change < tol or n_iter == max_iter:
            break
        step_size = (
            step_size / 2 if step @ last < -0.3 * (last @ last) else min(1.0, 1.3 * step_size)
        )
        share = min(step_size, _LONGEST_STEP / max(np.abs(step).mean(), 1e-12))
        mean_lag += share * (new_mean - mean_lag)
        state = model.at(state.lags + share * step, state.shifts + share * (shifts - state.shifts))
        problem, last = model.linearize(state, mean_lag, local), step
    final = model.at(lags, shifts)

    # 4. What each unit's own outcome adds to its index.
    root = row_scales(link, state.index, weights)
    own = omitted_part(surface, windows, sparse.eye_array(len(y), format="csr"), shrinkage)
    own_part = np.einsum("il,il->i", surface.problem.local_regressors, own) / root

    p = X.shape[1]
    to_params = linalg.block_diag(np.roll(np.eye(p), 1, axis=0), 1 / graph.radius)
    if local == 2:
        # The local intercept is outside the filter, and β's constant is inside.
        to_params[0] /= np.average(state.filtered[:, 0], weights=root**2)
    return LocalBinaryFit(
        np.append(final.beta, new_mean / graph.radius),
        to_params,
        surface,
        choice.bandwidth,
        state.index,
        final.index,
        own_part,
        start,
        n_iter,
        bool(change < tol),
    )
