"""Maximise the likelihood of the outcomes taken one at a time, without lags and with them.

With lags, the first-order conditions are the moment conditions with optimal instruments,
evaluated at the estimate itself. Starting from the plain model, it can only fit better than that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sklearn_spatial._linalg.newton import NewtonResult, Quadratic, Report, newton
from sklearn_spatial._models.gmm.problem import Estimate, Problem, stacked
from sklearn_spatial._regression.choices import Choice
from sklearn_spatial._regression.plain import fit_plain
from sklearn_spatial._regression.regressors import Regressors
from sklearn_spatial._types import Array

# A loss this small predicts every label. Steps beyond it would follow rounding errors.
_PERFECT = 1e-3
# Under separation, a prior of ten on standardised coefficients keeps them finite.
_SEPARATION_RIDGE = 1e-2


def local_likelihood(
    problem: Problem,
    theta: Array,
    choices: Sequence[Choice],
    jacobians: Sequence[Regressors],
    observed: bool = False,
) -> Quadratic:
    """Return minus the penalised log-likelihood, with the periods' choices as its ``extra``."""
    gradient, curvature = problem.penalty @ theta, problem.penalty.copy()
    value = float(theta @ gradient) / 2 - problem.log_likelihood(choices)
    for period, choice, jacobian in zip(problem.periods, choices, jacobians, strict=True):
        at = period.positions[: jacobian.size]
        gradient[at] -= jacobian.project(period.residuals(choice))
        curvature[np.ix_(at, at)] += jacobian.information(period.working_weights(choice, observed))
    return Quadratic(value, gradient, curvature, choices)


@dataclass(frozen=True)
class UnlaggedFit:
    """A fit with zero lags.

    ``divergence`` is None, unless some parameter has no finite best value, other than the intercept
    of a class in a period that lacks it: then it is the direction in which theta diverges.
    """

    theta: Array
    choices: list[Choice]
    log_likelihood: float
    n_iter: int
    divergence: Array | None

    @property
    def is_perfect(self) -> bool:
        return self.log_likelihood > -_PERFECT

    def estimate(self, **fields: Any) -> Estimate:
        return Estimate(self.theta, stacked(self.choices), self.n_iter, self.divergence, **fields)


def fit_unlagged(problem: Problem, regressors: Sequence[Regressors] | None = None) -> UnlaggedFit:
    """Fit the plain model on each period's regressors, or on others in their place."""
    periods, k = problem.periods, problem.n_beta
    designs = [period.regressors for period in periods] if regressors is None else regressors
    only = periods[0]
    if len(periods) == 1 and only.n_indices == 1 and only.available is None:
        # One pass over the rows for each step: far quicker on a million than the general case.
        ridge, none = problem.penalty[:k, :k], np.zeros(problem.size - k)
        fit = fit_plain(designs[0].flat, only.y, only.link, weights=only.weights, ridge=ridge)
        divergence = np.append(fit.last_step, none) if fit.separated else None
        choices = [only.choose(fit.index[:, None])]
        return UnlaggedFit(
            np.append(fit.beta, none), choices, fit.log_likelihood, fit.n_iter, divergence
        )

    start = np.zeros(problem.size)
    if problem.design.has_intercept and regressors is None:
        for period in periods:
            log_counts = np.log(np.maximum(period.counts, 1e-3))
            odds = (log_counts[1:] - log_counts[0]) / (1 if problem.link.name == "logit" else 3)
            start[period.positions[: period.n_indices]] = odds

    def choices_at(theta: Array) -> list[Choice]:
        return [
            p.choose(d.times(p.coefficients(theta))) for p, d in zip(periods, designs, strict=True)
        ]

    def evaluate(theta: Array) -> Quadratic:
        return local_likelihood(problem, theta, choices_at(theta), designs, observed=True)

    def index_change(theta: Array, step: Array) -> float:
        longest = 0.0
        for period, design in zip(periods, designs, strict=True):
            shift = np.pad(design.times(period.coefficients(step)), [(0, 0), (1, 0)]).T
            if period.available is not None:
                shift = np.where(
                    period.available.T, shift, shift[period.y, np.arange(len(period.y))]
                )
            # The intercept of a class that a period lacks diverges too, but harmlessly.
            shift = shift[period.counts > 0] if problem.design.has_intercept else shift
            shift = shift if period.weights is None else shift * (period.weights > 0)
            longest = max(longest, np.ptp(shift, axis=0).max()) if len(shift) else longest
        return longest

    found = newton(evaluate, start, index_change=index_change, enough=_PERFECT)
    theta, divergence = found.theta, found.step if found.separated else None
    return UnlaggedFit(theta, choices_at(theta), -found.last.value, found.n_iter, divergence)


def fit_marginal(
    problem: Problem, start: Array, limits: Array, *, approximate: bool, **options: Any
) -> NewtonResult:
    """Maximise by Fisher scoring, with `newton`'s ``options``. ``extra`` lists the choices."""

    def evaluate(theta: Array) -> Quadratic:
        indices = problem.indices_at(theta, approximate=approximate)
        choices, jacobians = [i.choice for i in indices], [i.jacobian for i in indices]
        return local_likelihood(problem, theta, choices, jacobians)

    is_large = not problem.is_small
    return newton(evaluate, start, limits=limits, skip_last_evaluation=is_large, **options)


def maximise_from_plain(
    problem: Problem,
    plain: UnlaggedFit,
    bounds: Array,
    *,
    max_iter: int,
    tol: float,
    report: Report,
) -> NewtonResult:
    """Maximise with an approximate σ. On a large map, a fit to a subsample gives the start."""
    fit = partial(fit_marginal, approximate=True, report=report)
    if (sample := problem.subsample) is not problem:
        start = fit(sample, plain.theta, np.minimum(bounds, sample.bounds()), max_iter=8, tol=2)
        found = fit(problem, start.theta, bounds, max_iter=min(max_iter, 10), tol=tol)
        # A subsample can mislead, as when it separates the classes.
        if found.converged and found.last.value < 2 - plain.log_likelihood:
            return found
    return fit(problem, plain.theta, bounds, max_iter=max_iter, tol=tol)


def penalise_if_separated(problem: Problem, plain: UnlaggedFit) -> tuple[Problem, UnlaggedFit]:
    """Return a problem and its plain fit, with a small ridge if the classes are separated."""
    if plain.divergence is None:
        return problem, plain
    ridge = np.diag(_SEPARATION_RIDGE * (np.arange(problem.size) < problem.n_beta))
    problem = replace(problem, penalty=problem.penalty + ridge)
    return problem, replace(fit_unlagged(problem), divergence=plain.divergence)
