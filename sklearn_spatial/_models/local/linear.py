"""The linear model whose lag varies over the map (Geniaux's S2LM).

It is fitted as a correction to the constant-lag model, whose instrument it keeps. With a
window as wide as the map the correction is zero.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.varying import LOCAL_EDGE
from sklearn_spatial._models.linear.two_stage import LinearLagFit
from sklearn_spatial._models.local.bandwidth import (
    Smoothing,
    choose_bandwidth,
    rows_holding_target,
    strong_links,
)
from sklearn_spatial._models.local.mixed import (
    LagShrinkage,
    MixedProblem,
    Surface,
    fit_mixed,
    fit_surface,
    omitted_part,
)
from sklearn_spatial._regression.design import Design
from sklearn_spatial._types import Array

_MOST_STEPS, _TOLERANCE = 60, 1e-4
_PROBES = 64


@dataclass(frozen=True)
class LocalLinearFit:
    """``params`` is ``(beta, rho)`` with the local parts at their means.

    ``to_params`` takes the surface's γ to that scale. ``own_part`` is what the equations that
    hold a unit's target, by lying in its window, add to its fitted value. ``converged`` is false if
    the quadratic moment was asked for, and had to be dropped.
    """

    params: Array
    to_params: Array
    surface: Surface
    bandwidth: float
    own_part: Array
    converged: bool


class _ResidualRegression:
    """The constant-lag fit's residuals, regressed on ``[X, Wy] @ to_params``, in units of noise."""

    def __init__(
        self,
        design: Design,
        constant: LinearLagFit,
        graph: LagGraph,
        varying: Sequence[int],
        local_intercept: bool,
        weights: Array | None,
    ) -> None:
        X, lagged = design.matrix, constant.lagged
        p = X.shape[1]
        self.constant, self.graph, self.weights = constant, graph, weights
        self.n_features, self.local = len(varying), len(varying) + local_intercept + 1
        self.counts = np.ones(len(X)) if weights is None else weights
        deviation = np.sqrt(np.average(constant.residuals**2, weights=weights))
        self.noise = max(float(deviation), 1e-6 * float(np.std(lagged))) or 1.0

        transform = np.diag([self.noise] * p + [1 / graph.radius])
        if local_intercept:
            # The lag multiplies the centred Wy, so that shifting the target changes no lag.
            transform[0, p] = -np.average(lagged, weights=weights) / graph.radius
        else:
            # A slope on the centred feature would move the intercept with it.
            transform[0, list(varying)] = -self.noise * design.to_user[0, list(varying)]
        fixed = [k for k in range(1, p) if k not in varying]
        order = [*fixed, *varying, 0, p] if local_intercept else [*fixed, 0, *varying, p]
        self.to_params = transform[:, order]
        self.regressors = np.column_stack([X, lagged]) @ (self.to_params / self.noise)
        self.target = constant.residuals / self.noise
        first_stage_error = (lagged - constant.instrument) / (self.noise * graph.radius)
        self.instrument = self.regressors[:, -1] - first_stage_error

    def problem(self) -> MixedProblem:
        columns = np.column_stack([self.regressors, self.instrument, self.target])
        columns *= np.sqrt(self.counts)[:, None]
        return MixedProblem(columns, self.local, self.n_features, self.weights)

    def local_part(self, deviations: Array) -> Array:
        """Return what the local terms add to each fitted value."""
        return np.einsum("il,il->i", self.regressors[:, -self.local :], deviations)


def _both_ways(graph: LagGraph, contrast: bool) -> Callable[[Array], Array]:
    """Return the product with ``P + P'``. P is W, or with ``contrast`` W less its second step.

    The contrast has no diagonal and its rows sum to zero, so ``ε'Pε`` is insensitive to what a
    region shares, such as the misfit of a local intercept. It keeps half of the information.
    """
    W, totals = graph.matrix / graph.radius, graph.totals / graph.radius
    if not contrast:
        return lambda v: W @ v + W.T @ v
    returning = W.multiply(W.T).sum(axis=1)
    reach = W @ totals - returning
    share = np.divide(totals, reach, out=np.zeros(graph.n), where=reach > 1e-9)
    scaling, back = sparse.diags_array(share), sparse.diags_array(2 * share * returning)
    return lambda v: W @ v - scaling @ (W @ (W @ v)) + W.T @ (v - W.T @ (scaling @ v)) + back @ v


def _with_quadratic_moment(
    equations: _ResidualRegression, surface: Surface, smoothing: Smoothing
) -> Surface | None:
    """Add Lee's moment ``Σ εᵢ(Pε)ᵢ = 0`` to every window; return None if the fit does not converge.

    Linearised about the last fit, each unit's term is one more equation for the lag.
    """
    problem, windows, widths = surface.problem, smoothing.windows, surface.widths
    graph, counts, regressors = equations.graph, equations.counts, equations.regressors
    both, weigh = _both_ways(graph, contrast=problem.local > 1), sparse.diags_array(counts)
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(counts), _PROBES))
    variances = counts * np.mean(both(weigh.sqrt() @ probes) ** 2, axis=1) / 2
    coef, deviations = surface.coef, surface.deviations

    def terms(left: Array, right: Array) -> Array:
        return left * (weigh @ both(weigh @ right)) / 2

    def residuals() -> Array:
        return equations.target - regressors @ coef - equations.local_part(deviations)

    # 1. How steeply the moment falls as the lag rises, for each unit of its variance.
    errors, first_stage_error = residuals(), regressors[:, -1] - equations.instrument
    noise = float(np.average(errors**2, weights=counts))
    slope = 2 * float(terms(errors, first_stage_error).sum())
    steepness = max(slope / max(noise * float(variances.sum()), 1e-12), 0.5)
    information = noise * steepness**2 * variances
    sums = problem.window_sums(windows, widths)
    sums[:, -1, -3:-1] += windows.sums(widths, information[:, None])
    linear = sums[:, -1, -1].copy()

    # 2. The windows absorb some of the noise that neighbours share, and so lower the moment.
    columns = np.column_stack([regressors[:, -problem.local : -1], equations.instrument])
    loadings = np.einsum("il,ilk->ki", columns, fit_mixed(problem, sums, surface.spread).gains)
    left = probes.copy()
    for loading, column in zip(loadings, counts * columns.T, strict=True):
        left -= loading[:, None] * windows.sums(widths, column[:, None] * probes)
    expected = noise * np.mean(terms(left, left) - terms(probes, probes), axis=1)

    # 3. Solve, and linearise again; but only in the stable region, where the moment is monotone.
    level, count = windows.sums(widths, np.column_stack([first_stage_error, np.ones(graph.n)])).T
    start = equations.constant.rho * graph.radius
    for _ in range(_MOST_STEPS):
        errors, lags = residuals(), coef[-1] + deviations[:, -1]
        held = np.clip(lags, -LOCAL_EDGE - start, LOCAL_EDGE - start)
        errors += (lags - held) * (first_stage_error - level / count)
        weighted_lags = information * held + steepness * (terms(errors, errors) - expected)
        sums[:, -1, -1] = linear + windows.sums(widths, weighted_lags[:, None])[:, 0]
        problem = replace(problem, evidence=np.column_stack([information, weighted_lags]))
        fit = fit_mixed(problem, sums, surface.spread)
        coef, deviations = fit.coef, fit.deviations
        change = np.sqrt(np.mean((coef[-1] + deviations[:, -1] - lags) ** 2))
        smoothing.report(f"quadratic moment, change {change:.2g}")
        if change < _TOLERANCE:
            return replace(surface, problem=problem, coef=coef, deviations=deviations)
        if not change < 10:
            break
    return None


def fit_local_linear(
    design: Design,
    constant: LinearLagFit,
    graph: LagGraph | None,
    smoothing: Smoothing,
    *,
    varying: Sequence[int] = (),
    quadratic: bool = False,
    weights: Array | None = None,
) -> LocalLinearFit:
    """Fit the model. The design has a constant, and its columns ``varying`` have local slopes."""
    if graph is None:
        graph, quadratic = LagGraph(sparse.csr_array((len(design.matrix),) * 2)), False
    equations = _ResidualRegression(
        design, constant, graph, varying, smoothing.local_intercept, weights
    )
    windows, omit = smoothing.windows, rows_holding_target(strong_links(graph.matrix))

    problem = equations.problem()
    choice = choose_bandwidth(problem, smoothing, omit, lambda errors: float(np.mean(errors**2)))
    smoothing.report("local lags")
    shrinkage = LagShrinkage(problem.prior_weight(windows, choice.widths), 0.0)
    surface = fit_surface(problem, windows, choice.widths, choice.prior_sd, shrinkage)
    if quadratic and (sharper := _with_quadratic_moment(equations, surface, smoothing)):
        surface, shrinkage = sharper, LagShrinkage(0.0, 0.0)
    converged = quadratic == (surface.problem.evidence is not None)

    params = np.append(constant.beta, constant.rho) + equations.to_params @ surface.coef
    own = omitted_part(surface, windows, rows_holding_target(graph.matrix), shrinkage)
    own_part = equations.noise * equations.local_part(own)
    return LocalLinearFit(
        params, equations.to_params, surface, choice.bandwidth, own_part, converged
    )
