"""Which specification tests apply to which model."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_spatial._data.panel import places_of
from sklearn_spatial._estimators.lag_regressor import LinearLagModel
from sklearn_spatial._estimators.likelihood import LikelihoodModel, pose
from sklearn_spatial._estimators.record import Fit
from sklearn_spatial._inference.specification import ChiSquare
from sklearn_spatial._linalg.cholesky.symbolic import FactorTooLarge
from sklearn_spatial._models.gmm import residual_tests
from sklearn_spatial._models.gmm.full import fit_gmm
from sklearn_spatial._models.gmm.inference import MomentInference
from sklearn_spatial._models.gmm.influence import marginal_influence
from sklearn_spatial._models.gmm.problem import make_problem
from sklearn_spatial._models.likelihood.alternatives import Alternatives
from sklearn_spatial._models.likelihood.families.probit import Probit
from sklearn_spatial._models.likelihood.families.tobit import Tobit
from sklearn_spatial._models.linear.residual_tests import (
    linear_lagged_features,
    linear_residual_dependence,
)

ROWS = RESIDUALS, FEATURES, TWO_LAGS = (
    "residual dependence",
    "lagged features",
    "lag from features",
)


def run_tests(model: Any) -> dict[str, ChiSquare]:
    """Return the tests that apply to a fitted model with links and coefficients."""
    fit, alternatives, tests = model._fit, None, {}
    is_linear, is_likelihood = isinstance(model, LinearLagModel), isinstance(model, LikelihoodModel)
    if not is_likelihood:
        tests = _linear_tests(model) if is_linear else _choice_tests(fit, model._link)
    # Elsewhere the likelihood of the same labels fills in, if they have one that holds.
    is_plain = fit.clusters is None and not fit.is_weighted and "M" not in fit.linked
    try:
        if is_likelihood:
            inference = model._inference()
            alternatives = Alternatives(inference.likelihood, inference.maximum)
        elif is_plain and len(fit.ranks) <= 2:
            outcome = Tobit.of(fit.y[fit.labelled]) if is_linear else Probit()
            alternatives = Alternatives(pose(fit, outcome)[0], None)
        if alternatives is not None:
            tests[TWO_LAGS] = alternatives.lag_from_features()
            tests[FEATURES] = tests.get(FEATURES) or alternatives.lagged_features(
                fit.training.features
            )
            tests[RESIDUALS] = tests.get(RESIDUALS) or alternatives.residual_dependence()
    except FactorTooLarge:
        warnings.warn(
            "Some tests are left out: this graph has too many links for them.", stacklevel=3
        )
    return {name: tests[name] for name in ROWS if name in tests and tests[name].degrees > 0}


def _linear_tests(model: LinearLagModel) -> dict[str, ChiSquare]:
    fit, design = model._fit, model._design()
    if not fit.labelled.all():  # The errors at gaps pass to the units around them.
        return {}
    found, W, codes = model._solve(design), fit.training.graphs["W"], fit.training.period_codes
    members = 1.0 if len(found.lags) == 1 else codes[:, None] == np.unique(codes)  # type: ignore[index, arg-type]
    regressors = np.hstack([design.matrix, members * found.lagged[:, None]])
    lagged = W @ fit.training.features
    lagged -= design.has_intercept * lagged.mean(axis=0)
    return {
        RESIDUALS: linear_residual_dependence(found, regressors, W, places_of(fit.training)),
        FEATURES: linear_lagged_features(found, regressors, lagged, fit.clusters),
    }


def _choice_tests(fit: Fit, link: Any) -> dict[str, ChiSquare]:
    """Test at the full GMM estimate without a penalty: the others are not consistent."""
    if fit.linked == ["error_W"]:
        return {}
    exact = replace(fit, settings=fit.settings | {"inverse": "exact"})
    options = {
        name: fit.settings[name] for name in ("fit_intercept", "pool_lags") if name in fit.settings
    }
    problem = make_problem(
        fit.training.features,
        fit.y,
        link,
        exact.filter(),
        codes=fit.training.period_codes,
        weights=fit.weights,
        n_classes=len(fit.ranks),
        **options,
    )
    theta = fit_gmm(problem, second_step="instruments", max_iter=200, tol=1e-2).estimate.theta
    inference = MomentInference(
        problem,
        theta,
        lambda each: marginal_influence(problem, theta, each.indices),
        cov_type="spatial",
        seed=fit.seed,
        clusters=fit.clusters,
        is_weighted=fit.is_weighted,
    )
    tests = {FEATURES: inference.overidentification}
    if "error_W" not in fit.linked and not fit.is_weighted:
        tests[RESIDUALS] = residual_tests.choice_residual_dependence(
            problem, theta, inference.indices, places_of(fit.training), fit.seed
        )
    return tests
