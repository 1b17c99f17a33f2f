"""Full GMM on the generalised residuals of all classes and periods.

The first step is the nonlinear two-stage least squares of Santos and Proença, "The inversion
of the spatial lag operator in nonlinear models", section 2.2. The optimal instruments are the
residuals' expected gradient over their variance, which is the Jacobian of the index.
"""

from functools import partial
from typing import Any

from sklearn_spatial._linalg.newton import NewtonResult, Quadratic, Report, newton, silent
from sklearn_spatial._models.gmm.bias import without_bias
from sklearn_spatial._models.gmm.conditions import Conditions, conditions_at
from sklearn_spatial._models.gmm.marginal import (
    fit_marginal,
    fit_unlagged,
    maximise_from_plain,
    penalise_if_separated,
)
from sklearn_spatial._models.gmm.problem import Estimate, Problem, stacked
from sklearn_spatial._regression.convergence import not_converged, on_boundary
from sklearn_spatial._types import Array


def _minimize(
    conditions: Conditions, start: Array, *, approximate: bool, **options: Any
) -> NewtonResult:
    problem = conditions.problem

    def evaluate(theta: Array) -> Quadratic:
        moments, slopes, indices = conditions.at(theta, approximate)
        shrinkage, curvature = problem.penalty @ theta, slopes.T @ slopes + problem.penalty
        value = float(moments @ moments + theta @ shrinkage) / 2
        return Quadratic(
            value, shrinkage - moments @ slopes, curvature, [i.choice for i in indices]
        )

    limits, is_large = problem.bounds(), not problem.is_small
    return newton(evaluate, start, limits=limits, skip_last_evaluation=is_large, **options)


def fit_gmm(
    problem: Problem, *, second_step: str | None, max_iter: int, tol: float, report: Report = silent
) -> Estimate:
    """Estimate the coefficients and the lags."""
    plain = fit_unlagged(problem)
    if not problem.has_links.any() or plain.is_perfect:
        return plain.estimate(preliminary=plain.theta)
    problem, plain = penalise_if_separated(problem, plain)
    theta = preliminary = plain.theta

    # 1. The marginal fit without errors is a consistent start that does not diverge.
    bounds, has_errors = problem.bounds(), problem.filter.errors is not None
    bounds[problem.lag_positions[:, len(problem.filter.lagged) :]] = 0
    n_iter = 0
    if problem.filter.lagged:
        found = maximise_from_plain(
            problem, plain, bounds, max_iter=max_iter, tol=0.1, report=report
        )
        theta, n_iter = found.theta, found.n_iter

    # 2. Each later step sets its conditions at the estimate of the one before.
    steps: list[str | None] = [None, "weights"] if second_step == "weights" else [None]
    if second_step == "instruments":
        steps = ["instruments", "instruments"] if has_errors else []
    solve = partial(fit_marginal, problem, limits=bounds)
    for step in steps:
        preliminary, conditions = theta, conditions_at(problem, step, theta)
        solve = partial(_minimize, conditions)
        found = solve(theta, max_iter=max_iter, tol=0.1, approximate=True, report=report)
        theta, n_iter = found.theta, n_iter + found.n_iter

    # 3. From the estimate under an approximate σ, the exact σ needs only a step or two.
    tol = tol if problem.is_small else max(tol, 0.01)
    found = solve(theta, max_iter=max_iter, tol=tol, approximate=False, report=report)
    theta, n_iter = found.theta, n_iter + found.n_iter

    # 4. The moments on products of residuals bias the lags downwards in a small sample.
    choices = found.last.extra
    if has_errors and found.converged and (better := without_bias(conditions, theta)) is not theta:
        theta, choices = (
            better,
            [index.choice for index in problem.indices_at(better, approximate=True)],
        )

    warnings = [] if found.converged else [not_converged(max_iter)]
    warnings += on_boundary(theta[problem.n_beta :], problem.limits)
    slack = 2 + 0.01 * problem.total_weight
    if problem.log_likelihood(found.last.extra) < plain.log_likelihood - slack:
        warnings.append(
            f"The estimate fits worse than the plain {problem.name}, as happens when the "
            'moments are weak. Use second_step="instruments".'
        )
    return Estimate(
        theta, stacked(choices), n_iter, plain.divergence, preliminary, warnings=warnings
    )
