"""Which specification tests apply to which model."""

import warnings

import numpy as np

from sklearn_spatial._data.panel import places_of
from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._inference.specification import ChiSquare
from sklearn_spatial._linalg.cholesky.symbolic import FactorTooLarge
from sklearn_spatial._models.gmm import residual_tests
from sklearn_spatial._models.gmm.full import fit_gmm
from sklearn_spatial._models.gmm.inference import MomentInference
from sklearn_spatial._models.gmm.influence import marginal_influence
from sklearn_spatial._models.gmm.results import problem_of
from sklearn_spatial._models.likelihood.alternatives import Alternatives
from sklearn_spatial._models.likelihood.families.probit import Probit
from sklearn_spatial._models.likelihood.families.tobit import Tobit
from sklearn_spatial._models.likelihood.results import LikelihoodResults, likelihood_of
from sklearn_spatial._models.linear.residual_tests import (
    linear_lagged_features,
    linear_residual_dependence,
)
from sklearn_spatial._models.linear.results import LinearResults

RESIDUALS, FEATURES, TWO_LAGS = "residual dependence", "lagged features", "lag from features"
ROWS = RESIDUALS, FEATURES, TWO_LAGS


def run_tests(results: LagResults) -> dict[str, ChiSquare]:
    """Return the tests that apply to a fitted model with links and coefficients."""
    training, alternatives, tests = results.training, None, {}
    if isinstance(results, LinearResults):
        tests = _linear_tests(results)
    elif not isinstance(results, LikelihoodResults):
        tests = _choice_tests(results)
    # Elsewhere the likelihood of the same labels gives the missing tests, if its assumptions hold.
    is_plain = results.clusters is None and not training.is_weighted and "M" not in training.linked
    try:
        if isinstance(results, LikelihoodResults):
            inference = results.inference
            alternatives = Alternatives(inference.likelihood, inference.maximum)
        elif is_plain and len(training.ranks) <= 2:
            outcome = Probit() if results.is_classifier else Tobit.of(training.y[training.labelled])
            alternatives = Alternatives(likelihood_of(training, results.settings, outcome)[0], None)
        if alternatives is not None:
            tests[TWO_LAGS] = alternatives.lag_from_features()
            tests[FEATURES] = tests.get(FEATURES) or alternatives.lagged_features(training.features)
            tests[RESIDUALS] = tests.get(RESIDUALS) or alternatives.residual_dependence()
    except FactorTooLarge:
        warnings.warn(
            "Some tests are left out: this graph has too many links for them.", stacklevel=3
        )
    return {name: tests[name] for name in ROWS if name in tests and tests[name].degrees > 0}


def _linear_tests(results: LinearResults) -> dict[str, ChiSquare]:
    training, design = results.training, results.design
    if not training.labelled.all():  # The errors at gaps pass to the units around them.
        return {}
    found, W, codes = results.two_stage, training.graphs["W"], training.period_codes
    members = 1.0 if len(found.lags) == 1 else codes[:, None] == np.unique(codes)  # type: ignore[index, arg-type]
    regressors = np.hstack([design.matrix, members * found.lagged[:, None]])
    lagged = W @ training.features
    lagged -= design.has_intercept * lagged.mean(axis=0)
    return {
        RESIDUALS: linear_residual_dependence(found, regressors, W, places_of(training)),
        FEATURES: linear_lagged_features(found, regressors, lagged, results.clusters),
    }


def _choice_tests(results: LagResults) -> dict[str, ChiSquare]:
    """Test at the full GMM estimate without a penalty: the others are not consistent."""
    training = results.training
    if training.linked == ["error_W"]:
        return {}
    kept = {name: results.settings.get(name, True) for name in ("fit_intercept", "pool_lags")}
    problem = problem_of(training, kept | {"link": results.link.name})
    theta = fit_gmm(problem, second_step="instruments", max_iter=200, tol=1e-2).theta
    inference = MomentInference(
        problem,
        theta,
        lambda each: marginal_influence(problem, theta, each.indices),
        cov_type="spatial",
        seed=results.seed,
        clusters=results.clusters,
        is_weighted=training.is_weighted,
    )
    tests = {FEATURES: inference.overidentification}
    if "error_W" not in training.linked and not training.is_weighted:
        tests[RESIDUALS] = residual_tests.choice_residual_dependence(
            problem, theta, inference.indices, places_of(training), results.seed
        )
    return tests
