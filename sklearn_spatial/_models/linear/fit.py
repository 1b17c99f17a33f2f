"""From training data to results, by two-stage least squares."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial._inference.specification import has_signal
from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._linalg.filter import EDGE
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._models.linear.endogenous import FirstStage
from sklearn_spatial._models.linear.prediction import best_stable_lag, island_level
from sklearn_spatial._models.linear.results import LinearResults, two_stage_fit
from sklearn_spatial._models.linear.two_stage import LinearLagFit
from sklearn_spatial._models.linear.unit_lag_results import design_of, on_user_scale
from sklearn_spatial._predict.filters import lag_graphs
from sklearn_spatial._regression.design import Design
from sklearn_spatial._types import Array

Linear = TypeVar("Linear", bound=LinearResults)


def fit_by_two_stage_least_squares(fitting: Fitting) -> LinearResults:
    if (first_stage := FirstStage.of(fitting.training, fitting.settings)) is not None:
        first_stage.check()
    design = design_of(fitting.training, fitting.settings)
    found = fit_constant_lag(fitting, design)
    return linear_results(fitting, LinearResults, design, found, found.params, found.target)


def fit_constant_lag(fitting: Fitting, design: Design) -> LinearLagFit:
    """Estimate one lag for the map, or for each period, and warn if it is not to be trusted."""
    training, settings = fitting.training, fitting.settings
    found, graph = two_stage_fit(training, settings, design), lag_graphs(training).get("W")
    if graph is not None and (islands := graph.totals == 0).any():
        features = np.column_stack([training.features, islands])
        other = two_stage_fit(training, settings, design_of(training, settings, features))
        errors = np.sqrt(np.diag(other.covariance)[len(other.beta) :])
        excess = np.abs(other.lags - found.lags) - np.maximum(2 * errors, 0.05 / graph.radius)
        if other.strength and excess.max() > 0:
            fitting.warn(
                f"The {islands.sum():,} units without neighbours distort the lag: it is "
                f"{found.lags[excess.argmax()]:.3g}, and {other.lags[excess.argmax()]:.3g} if they "
                "get their own intercept. Their neighbours' mean target counts as zero. Link every "
                "unit, add a feature that marks the islands, or subtract the target's mean."
            )
    if not found.converged:
        fitting.warn(
            "The estimate had not settled, or had reached the boundary of the stable region: "
            "the labelled units say too little of the lag. Do not rely on it.",
            ConvergenceWarning,
        )
    return found


def linear_results(
    fitting: Fitting,
    kind: type[Linear],
    design: Design,
    constant: LinearLagFit,
    theta: Array,
    y: Array,
    **own: object,
) -> Linear:
    """Return the results at ``theta``, with a stable lag to predict from.

    ``y`` is the target with its missing values filled in.
    """
    training, X, p = fitting.training, design.matrix, design.matrix.shape[1]
    graph, stable, Z = lag_graphs(training).get("W"), theta.copy(), constant.projected
    weights = 1.0 * training.labelled if training.weights is None else training.weights
    if graph is not None and (unstable := np.abs(theta[p:]) * graph.radius > EDGE).any():
        stable[p:][unstable] = best_stable_lag(X, Z, y, graph, weights)
        fitting.warn(
            f"The estimated lag, {theta[p:][unstable][0]:.3g}, is outside the stable "
            "region. Predictions and effects use the stable lag that predicts best, "
            f"{stable[p:][unstable][0]:.3g}, with coefficients fitted again.",
            ConvergenceWarning,
        )
    intercept, coef = on_user_scale(training, design, theta)
    n_periods = 1 if training.periods is None else len(training.periods)
    results = fitting.results(
        kind,
        theta=theta,
        coef=coef,
        intercept=intercept,
        lags=stable[p:, None] * np.ones((n_periods, 1)),
        strength=0.0,
        constant_covariance=constant.covariance,
        is_identified=constant.strength > 0
        and has_signal(constant.plain_gain, design.features.shape[1]),
        first_stage=constant.strength,
        stable_theta=stable,
        stable_intercept=intercept,
        stable_coef=coef,
        island_level=0.0,
        **own,
    )
    if graph is None:
        return results
    # Where a lag had to be changed, the coefficients are fitted again.
    lags, levels = results.lags_and_levels(training, np.arange(graph.n))
    lagged = graph.rows.times(y)
    residuals = y - lags * lagged - levels - X @ theta[:p]
    if np.any(lags != results.estimated_lags):
        correction = inverse((weights * Z.T) @ Z) @ (Z.T @ (weights * residuals))
        stable[:p] += correction
        residuals -= X @ correction
    intercept, coef = on_user_scale(training, design, stable)
    return replace(
        results,
        strength=float(np.abs(lags).max() * graph.radius),
        stable_intercept=intercept,
        stable_coef=coef,
        island_level=island_level(graph, lagged, residuals, stable[p:].mean()),
    )
