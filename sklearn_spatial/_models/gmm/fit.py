"""From training data to results, by linearised or by full GMM."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._linalg.algebra import independent_columns
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._models.gmm.choice_sets import ChoiceSets
from sklearn_spatial._models.gmm.control_function import ControlFunction
from sklearn_spatial._models.gmm.formulation import information_at_zero, problem_of
from sklearn_spatial._models.gmm.full import fit_gmm
from sklearn_spatial._models.gmm.linearized import fit_linearized
from sklearn_spatial._models.gmm.problem import Estimate, Problem
from sklearn_spatial._models.gmm.results import GMMResults
from sklearn_spatial._models.gmm.separation import diverging_terms, separating_features
from sklearn_spatial._models.gmm.table_rows import base_and_others
from sklearn_spatial._models.gmm.user_scale import UserScale
from sklearn_spatial._models.linear.endogenous import FirstStage
from sklearn_spatial._predict.conditioning import fit_conditioning
from sklearn_spatial._regression.choices import restrict
from sklearn_spatial._regression.plain import SEPARATION
from sklearn_spatial._rows.table import examples
from sklearn_spatial._types import Array


def fit_by_linearized_gmm(fitting: Fitting) -> GMMResults:
    return _fit(fitting, partial(fit_linearized, adjust=fitting.settings["adjust"]))


def fit_by_full_gmm(fitting: Fitting) -> GMMResults:
    options = {name: fitting.settings[name] for name in ("second_step", "max_iter", "tol")}
    return _fit(fitting, partial(fit_gmm, **options))


def separation_warning(training: TrainingData, settings: dict[str, Any]) -> str:
    """Say that the classes are separated, and by which features if a plain logit shows it."""
    intercept = settings.get("fit_intercept", True)
    marked = separating_features(training.features, training.y, training.period_codes, intercept)
    return _separated_by(training.feature_names, marked)


def _separated_by(terms: list[Any], marked: Array) -> str:
    names = list(dict.fromkeys(name for name, is_so in zip(terms, marked, strict=True) if is_so))
    return SEPARATION + (f" The features are {examples(names, 12)}." if names else "")


def _check_alternatives(problem: Problem, sets: ChoiceSets) -> None:
    """Refuse a feature of the alternatives whose coefficient no choice depends on."""
    count, k = len(sets.features), problem.n_beta
    information = information_at_zero(problem.periods, problem.size)[:k, :k]
    # Rounding leaves a trace of a feature that is the same in all of a unit's available classes.
    varies = np.diag(information) > 1e-12 * problem.total_weight
    known = independent_columns(information * np.outer(varies, varies))[k - count :]
    if names := [name for name, is_known in zip(sets.features, known, strict=True) if not is_known]:
        raise ValueError(
            f"The feature {examples(names)} of alternatives has no coefficient: it is equal across "
            "all the classes that each unit can choose, or its differences are a combination of "
            "the intercepts and the other features. A column that is the same for all classes "
            "belongs among the ordinary features of X."
        )


def _check_periods(fitting: Fitting, problem: Problem) -> None:
    """Warn of periods that cannot give all their parameters."""
    training = fitting.training
    if (periods := training.periods) is None or training.classes is None:
        return
    absent = np.array([period.counts[training.ranks] == 0 for period in problem.periods])
    absent &= ~absent.all(axis=1, keepdims=True)
    for own, period in zip(absent, problem.periods, strict=True):
        if period.available is not None:  # A class that no unit could choose is not missed.
            own &= period.weigh(period.available).sum(axis=0)[training.ranks] > 0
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


def _fit(fitting: Fitting, solve: Callable[..., Estimate]) -> GMMResults:
    training, settings = fitting.training, fitting.settings
    base, others = base_and_others(training, settings)

    # 1. Pose the problem, with the residuals of any first stage among the features.
    sets, first_stage = ChoiceSets.learn(training, settings), FirstStage.of(training, settings)
    if first_stage is not None:
        first_stage.check()
    problem = problem_of(training, settings, first_stage)
    if sets is not None and sets.features:
        _check_alternatives(problem, sets)
    _check_periods(fitting, problem)

    # 2. Solve it, and put the estimate on the user's scale.
    estimate = solve(problem, report=fitting.report)
    theta, first = estimate.theta, estimate.first_theta
    scale = UserScale(problem, training.ranks, base)
    intercepts = scale.intercepts @ theta
    coef = (scale.coefficients @ theta)[: len(training.feature_names)].T
    if settings["outcome"] == "binary":
        intercepts, coef = intercepts[1:] - intercepts[:1], coef[1:] - coef[:1]
    if estimate.divergence is not None:
        names = training.feature_names + (first_stage.names if first_stage else [])
        marked = diverging_terms(problem, estimate.divergence)
        text = _separated_by([*names, *(sets.features if sets else [])], marked)
        fitting.warn(text, ConvergenceWarning)
    for text in estimate.warnings:
        fitting.warn(text, ConvergenceWarning)
    # A replaced fit is a good one, so only the summary mentions it.
    fitting.warnings += [estimate.replacement] if estimate.replacement else []

    # 3. Learn what the neighbours' labels add to the index from which rows are predicted.
    fitting.report("neighbours' labels")
    index, control, link = estimate.index, None, problem.link
    if first_stage is not None:
        control, added = ControlFunction.of(first_stage, problem, theta)
        index = control.averaged(link, index - added[:, None], theta)
    if sets is not None and (available := sets.available(training)) is not None:
        index = restrict(index, available)
        training = replace(training, y=np.where(available.sum(axis=1) > 1, training.y, -1))
    graphs = problem.filter.graphs if settings["conditional"] else []
    return fitting.results(
        GMMResults,
        theta=theta,
        coef=np.ascontiguousarray(coef),
        intercept=intercepts[:, 0] if training.periods is None else intercepts,
        lags=theta[problem.lags_in_use],
        strength=float(1 - np.prod(1 - problem.strength(theta), axis=1).min()),
        n_iter=estimate.n_iter,
        conditioning=fit_conditioning(graphs, training, index, link, fitting.seed),
        anchor=estimate.preliminary,
        replaced=bool(estimate.replacement),
        known_moments=estimate.moments and [(m.diagonal, m.variance) for m in estimate.moments],
        adjustment=estimate.adjustment,
        linearized_params=None if first is None else scale.table_rows(others) @ first,
        choice_sets=sets,
        alternative_coef=None if sets is None else scale.alternatives @ theta,
        control=control,
    )
