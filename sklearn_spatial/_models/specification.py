"""Which specification tests apply to which model."""

import warnings

from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._inference.specification import FEATURES, RESIDUALS, TWO_LAGS, ChiSquare
from sklearn_spatial._linalg.cholesky.symbolic import FactorTooLarge
from sklearn_spatial._models.gmm import residual_tests
from sklearn_spatial._models.likelihood.alternatives import Alternatives
from sklearn_spatial._models.likelihood.families.probit import Probit
from sklearn_spatial._models.likelihood.families.tobit import Tobit
from sklearn_spatial._models.likelihood.results import LikelihoodResults, likelihood_of
from sklearn_spatial._models.linear.results import LinearResults

ROWS = RESIDUALS, FEATURES, TWO_LAGS


def run_tests(results: LagResults) -> dict[str, ChiSquare]:
    """Return the tests that apply to a fitted model with links and coefficients."""
    training, alternatives, tests = results.training, None, {}
    if isinstance(results, LinearResults):
        tests = results.residual_tests()
    elif not isinstance(results, LikelihoodResults):
        tests = residual_tests.choice_tests(results)
    # Elsewhere the likelihood of the same labels gives the missing tests, if its assumptions hold.
    is_plain = results.clusters is None and not training.is_weighted and "M" not in training.linked
    is_plain &= not {"instruments", "alternatives", "available"} & set(training.columns)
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
    for name, test in tests.items():
        if test.omitted:
            warnings.warn(f"The test of {name} is left out: {test.omitted}.", stacklevel=3)
    return {name: tests[name] for name in ROWS if name in tests and tests[name].degrees > 0}
