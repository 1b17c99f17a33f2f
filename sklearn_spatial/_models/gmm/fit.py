"""From training data to results, by linearised or by full GMM."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._models.gmm.full import fit_gmm
from sklearn_spatial._models.gmm.linearized import fit_linearized
from sklearn_spatial._models.gmm.problem import Estimate, Problem
from sklearn_spatial._models.gmm.results import GMMResults, base_and_others, problem_of
from sklearn_spatial._models.gmm.separation import separating_features
from sklearn_spatial._models.gmm.user_scale import UserScale
from sklearn_spatial._predict.conditioning import fit_conditioning
from sklearn_spatial._regression.plain import SEPARATION
from sklearn_spatial._rows.table import examples


def fit_by_linearized_gmm(fitting: Fitting) -> GMMResults:
    problem = _checked_problem(fitting)
    found = fit_linearized(problem, adjust=fitting.settings["adjust"], report=fitting.report)
    return _results(fitting, problem, found)


def fit_by_full_gmm(fitting: Fitting) -> GMMResults:
    problem = _checked_problem(fitting)
    options = {name: fitting.settings[name] for name in ("second_step", "max_iter", "tol")}
    return _results(fitting, problem, fit_gmm(problem, report=fitting.report, **options))


def separation_warning(training: TrainingData, settings: dict[str, Any]) -> str:
    """Say that the classes are separated, and by which features if a plain logit shows it."""
    intercept = settings.get("fit_intercept", True)
    marked = separating_features(training.features, training.y, training.period_codes, intercept)
    names = np.array(training.feature_names)[marked].tolist()
    return SEPARATION + (f" The features are {examples(names, 12)}." if names else "")


def _checked_problem(fitting: Fitting) -> Problem:
    """Return the problem, and warn of periods that cannot give all their parameters."""
    training, problem = fitting.training, problem_of(fitting.training, fitting.settings)
    if (periods := training.periods) is None or training.classes is None:
        return problem
    absent = np.array([period.counts[training.ranks] == 0 for period in problem.periods])
    absent &= ~absent.all(axis=1, keepdims=True)
    if absent.any() and problem.design.has_intercept:
        pairs = [f"{training.classes[c]} in {periods[t]}" for t, c in np.argwhere(absent)]
        fitting.warn(
            f"Some classes do not occur in some periods ({examples(pairs)}). Their "
            "probability there is all but zero, and intercepts that involve them have no "
            "finite value and no standard error. Merge rare classes, or periods.",
            ConvergenceWarning,
        )
    for name, known in zip(training.linked, problem.estimated[problem.lags_in_use].T, strict=True):
        if not known.all():
            fitting.warn(
                f"The lag on {name} is set to zero in periods that have no links among their "
                f"training rows, or only one class: {examples(periods[~known])}."
            )
    return problem


def _results(fitting: Fitting, problem: Problem, estimate: Estimate) -> GMMResults:
    """Put an estimate on the user's scale, and learn what the neighbours' labels add to it."""
    training, settings, theta = fitting.training, fitting.settings, estimate.theta
    base, others = base_and_others(training, settings)
    scale, first = UserScale(problem, training.ranks, base), estimate.first_theta
    intercepts, coef = scale.intercepts @ theta, (scale.coefficients @ theta).T
    if settings["outcome"] == "binary":
        intercepts, coef = intercepts[1:] - intercepts[:1], coef[1:] - coef[:1]
    for text in estimate.warnings:
        text = separation_warning(training, settings) if text == SEPARATION else text
        fitting.warn(text, ConvergenceWarning)
    fitting.report("neighbours' labels")
    graphs = problem.filter.graphs if settings["conditional"] else []
    link = problem.link
    return fitting.results(
        GMMResults,
        theta=theta,
        coef=np.ascontiguousarray(coef),
        intercept=intercepts[:, 0] if training.periods is None else intercepts,
        lags=theta[problem.lags_in_use],
        strength=float(1 - np.prod(1 - problem.strength(theta), axis=1).min()),
        n_iter=estimate.n_iter,
        conditioning=fit_conditioning(graphs, training, estimate.index, link, fitting.seed),
        anchor=estimate.preliminary,
        replaced=estimate.replaced,
        adjustment=estimate.adjustment,
        linearized_params=None if first is None else scale.table_rows(others) @ first,
    )
