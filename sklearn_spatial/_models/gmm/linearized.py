"""Linearised GMM with one lag or two, and its adjustment.

Geniaux and Diallo, "Spatial logit for large samples with local spatial lag and regional
spatial random effects using linearized GMM: an application to land use models", section 2.1.
For many classes and periods, Diallo and Geniaux, "Spatial panel multinomial logit models for
large samples", with the derivatives across classes that it leaves out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_spatial._linalg.algebra import independent_columns, inverse
from sklearn_spatial._linalg.filter import EDGE, Operator
from sklearn_spatial._linalg.newton import Report, silent
from sklearn_spatial._linalg.probing import Moments
from sklearn_spatial._models.gmm.conditions import Conditions, PeriodConditions
from sklearn_spatial._models.gmm.marginal import (
    UnlaggedFit,
    fit_marginal,
    fit_unlagged,
    maximise_from_plain,
    penalise_if_separated,
)
from sklearn_spatial._models.gmm.problem import Estimate, Period, Problem, stacked
from sklearn_spatial._regression.instruments import Instruments
from sklearn_spatial._regression.regressors import Regressors
from sklearn_spatial._types import Array

# Above this total lag, linearising at zero overstates it markedly.
STRONG_LAG = 0.5
# The replacement fit stays this far inside the stable region.
FALLBACK_EDGE = 0.95
# A weak lag's fit may fall short of the plain model's by this much log-likelihood a row, by chance.
SLACK = 0.002


@dataclass(frozen=True)
class LinearSolve:
    """Two-stage least squares on a plain fit's residuals, linearised in β and some lags.

    ``theta`` moves by the weighted moments times ``response``.
    """

    plain: UnlaggedFit
    conditions: Conditions
    jacobians: list[Regressors]
    response: Array
    theta: Array


def jacobians_at_zero(
    problem: Problem,
    plain: UnlaggedFit,
    regressors: Sequence[Regressors] | None = None,
    held: int | None = None,
) -> list[Regressors]:
    """Return the Jacobian of each period's index at zero lags. Graph ``held`` has no effect."""
    jacobians = []
    for t, period in enumerate(problem.periods):
        design, index = (
            period.regressors if regressors is None else regressors[t],
            plain.choices[t].index,
        )
        if period.available is not None:  # The neighbours get the utilities before restriction.
            index = design.times(period.coefficients(plain.theta))
        directions = np.zeros((*index.shape, len(period.filter.graphs)))
        for g, graph in enumerate(period.filter.lagged):
            if g != held:
                directions[:, :, g] = graph.rows.times(index)
        jacobians.append(design.extended(directions))
    return jacobians


def filtered_regressors(period: Period, operator: Operator) -> Regressors:
    """Return ``A⁻¹X / σ``."""
    return period.regressors.transformed(lambda X: operator.mean(X) / operator.sigma()[:, None])


def _linear_solve(
    problem: Problem,
    plain: UnlaggedFit,
    jacobians: list[Regressors],
    instruments: list[Instruments],
) -> LinearSolve:
    """Project the residuals' gradient on the instruments, and regress the residuals on that."""
    triples = zip(problem.periods, instruments, plain.choices, strict=True)
    conditions = Conditions(problem, [PeriodConditions.two_stage(*each, True) for each in triples])
    moments, projected = conditions.linear(plain.choices, jacobians)
    precision = projected.T @ projected + problem.penalty
    # A lag whose gradient the features explain is not identified, and stays at zero.
    known = independent_columns(precision)
    bread = inverse(precision * np.outer(known, known))
    theta = plain.theta + bread @ (moments @ projected - problem.penalty @ plain.theta)
    return LinearSolve(plain, conditions, jacobians, projected @ bread, theta)


@dataclass(frozen=True)
class Linearization:
    """The estimate before adjustment. ``second`` keeps the lags of graph ``kept`` of ``first``."""

    theta: Array
    instruments: list[Instruments]
    first: LinearSolve
    second: LinearSolve | None = None
    kept: int = 0


def linearize(problem: Problem, plain: UnlaggedFit, report: Report = silent) -> Linearization:
    # 1. Solve for all lags at once.
    report("linear solve")
    periods, instruments = problem.periods, problem.instruments()
    jacobians = jacobians_at_zero(problem, plain)
    first = _linear_solve(problem, plain, jacobians, instruments)
    kept = int(np.argmin([graph.matrix.nnz for graph in problem.filter.lagged]))
    if len(problem.filter.lagged) < 2 or problem.strength(first.theta)[:, kept].max() >= EDGE:
        return Linearization(first.theta, instruments, first)

    # 2. Keep the lags of the graph with fewer neighbours, filter by them, and solve again.
    report("second lag")
    at, filtered = problem.lag_positions[:, kept], []
    for period, lag in zip(periods, first.theta[at], strict=True):
        operator = period.filter.with_graphs([period.filter.lagged[kept]]).at([lag])
        filtered.append(filtered_regressors(period, operator))
    plain = fit_unlagged(problem, filtered)
    jacobians = jacobians_at_zero(problem, plain, filtered, kept)
    second = _linear_solve(problem, plain, jacobians, instruments)
    theta = second.theta.copy()
    theta[at] = first.theta[at]
    return Linearization(theta, instruments, first, second, kept)


def adjustment(moments: Sequence[Moments]) -> tuple[float, Array]:
    """Return ``Σσᵢ / tr(A⁻¹)`` over all periods, and its derivative in each one's lags if known."""
    trace = sum(part.diagonal.sum() for part in moments)
    factor = float(sum(part.sigma.sum() for part in moments) / trace)
    slopes = [(0.5 / m.sigma) @ m.d_variance - factor * m.d_diagonal.sum(axis=0) for m in moments]
    return factor, np.concatenate(slopes) / trace


def better_classes(problem: Problem) -> str:
    """Name the classes that estimate a strong lag well."""
    if problem.periods[0].n_indices > 1:
        return "SpatialMultinomialGMM"
    return "SpatialLogitGMM, SpatialProbitGMM or SpatialProbitML"


def fit_linearized(problem: Problem, *, adjust: bool, report: Report = silent) -> Estimate:
    """Return the paper's estimate, or a valid fit where that is not one."""
    report("plain model")
    plain, periods, k = fit_unlagged(problem), problem.periods, problem.n_beta
    if not problem.has_links.any() or plain.is_perfect:
        return plain.estimate(first_theta=plain.theta)
    solved = linearize(problem, plain, report)
    theta, first_theta = solved.theta, solved.first.theta
    del solved  # The instruments are the largest arrays of a fit.

    strength, reason = problem.strength(theta), "is outside the stable region"
    if plain.divergence is not None:
        reason = "rests on coefficients that have no finite value"
    elif strength.max() < EDGE:
        # 3. Undo the shrinkage of β that linearising causes.
        report("adjustment")
        operators = [period.filter.at(period.lags(theta)) for period in periods]
        moments = [operator.moments(approximate=True) for operator in operators]
        factor, _ = adjustment(moments)
        # With an approximate σ, single precision is enough, and takes a third of the sweeps.
        precision = np.float64 if problem.is_small else np.float32
        indices = [
            operator.mean(p.linear_predictor(theta).astype(precision)) / part.sigma[:, None]
            for p, operator, part in zip(periods, operators, moments, strict=True)
        ]
        # The adjusted fit is judged either way, so that ``adjust`` only rescales β.
        choices = [p.choose(factor * index) for p, index in zip(periods, indices, strict=True)]
        slack = 0 if strength.sum(axis=1).max() > STRONG_LAG else 2 + SLACK * problem.total_weight
        if problem.log_likelihood(choices) >= plain.log_likelihood - slack:
            factor = factor if adjust else 1.0
            theta, index = np.append(factor * theta[:k], theta[k:]), factor * np.vstack(indices)
            own = first_theta, factor
            return Estimate(
                theta, index, plain.n_iter, plain.divergence, None, *own, moments=moments
            )
        reason = f"fits worse than the plain {problem.name}"

    bounds = problem.bounds(FALLBACK_EDGE)
    options: dict[str, Any] = {"max_iter": 30, "tol": 0.01, "report": report}
    problem, plain = penalise_if_separated(problem, plain)
    found = maximise_from_plain(problem, plain, bounds, **options)
    if problem.is_small:
        found = fit_marginal(problem, found.theta, bounds, approximate=False, **options)
    before, after = (", ".join(f"{lag:.3g}" for lag in each[k:]) for each in (theta, found.theta))
    notice = (
        f"The linearised estimate of the lag ({before}) {reason}. The model uses the likeliest "
        f"stable lag instead ({after}), with coefficients fitted to it; linearized_params_ keeps "
        f"the linear solve. For a strong lag, use {better_classes(problem)}."
    )
    if not found.converged:
        notice += " The search for that lag stopped before it converged."
    index = stacked(found.last.extra)
    return Estimate(
        found.theta, index, found.n_iter, plain.divergence, None, first_theta, 1.0, notice
    )
