import libpysal
import numpy as np
import pytest
import spreg
from dense import standardized
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.api import OLS, add_constant

from sklearn_spatial import SpatialLogitLGMM, SpatialProbitGMM, SpatialProbitLGMM
from sklearn_spatial._estimators.base import results_of
from sklearn_spatial.datasets import make_spatial_classification
from sklearn_spatial.diagnostics import dependence_tests
from sklearn_spatial.weights import KNNWeights


@pytest.mark.parametrize(("is_structural", "low", "high"), [(True, 1.5, 4), (False, 0.75, 1.3)])
def test_spatial_errors_grow_only_with_correlated_outcomes(is_structural, low, high):
    sample = make_spatial_classification(
        800, rho=0.8, link="probit", structural=is_structural, random_state=0
    )
    model = SpatialProbitGMM(sample.W, conditional=False).fit(sample.data, sample.target)
    spatial = model.coef_table().loc["intercept", "std_err"]
    naive = model.set_params(cov_type="independent").coef_table().loc["intercept", "std_err"]
    assert low < spatial / naive < high


@pytest.mark.parametrize("options", [{}, {"rho2": 0.2, "n_neighbors": 2}])
def test_linearised_errors_match_the_spread_of_estimates(options):
    tables = []
    for seed in range(25):
        sample = make_spatial_classification(
            500, rho=0.15, structural=True, random_state=seed, **options
        )
        model = SpatialLogitLGMM(sample.W, sample.M, conditional=False)
        tables.append(model.fit(sample.data, sample.target).coef_table())
    spread = np.std([table["coef"] for table in tables], axis=0)
    assert_allclose(np.median([table["std_err"] for table in tables], axis=0), spread, rtol=0.35)


def test_the_linearised_intercepts_error_follows_the_lag():
    """A zero intercept is the plain one times 1 - ρ, and so is its error."""
    sample = make_spatial_classification(2_000, rho=0.3, random_state=0)
    model = SpatialLogitLGMM(sample.W, adjust=False).fit(sample.data, sample.target)
    plain = SpatialLogitLGMM().fit(sample.data, sample.target)
    errors = [fit.coef_table().loc["intercept", "std_err"] for fit in (model, plain)]
    assert_allclose(errors[0] / errors[1], 1 - model.rho_, rtol=0.1)


def test_instrument_strength_is_the_first_stage_f(structural):
    X, y, W = structural.data.to_numpy(), structural.target, standardized(structural.W)
    full = OLS(W @ y, add_constant(np.column_stack([X, W @ X, W @ W @ X]))).fit()
    expected = full.compare_f_test(OLS(W @ y, add_constant(X)).fit())[0]
    model = SpatialProbitGMM(W).fit(X, y)
    assert_allclose(results_of(model).inference.instrument_strength, expected)
    assert f"{expected:.1f}" in model.summary() and "Pseudo R²" in model.summary()


def test_overidentification_detects_an_omitted_lagged_feature(structural):
    assert (
        "test rejects"
        not in SpatialProbitGMM(structural.W).fit(structural.data, structural.target).summary()
    )
    noise = np.random.default_rng(0).normal(size=400)
    X = structural.data
    y = X["x0"] + X["x1"] + 2 * structural.W @ (X["x0"] - X["x1"]) + noise > 0
    assert "test rejects" in SpatialProbitGMM(structural.W).fit(X, y).summary()


def test_dependence_tests_match_spreg(structural):
    X, y, W = structural.data, structural.target, structural.W
    weights = libpysal.weights.W.from_WSP(libpysal.weights.WSP(sparse.csr_matrix(W)))
    peer = spreg.Probit(y.to_numpy()[:, None], X.to_numpy(), w=weights, spat_diag=True)
    found = dependence_tests(SpatialProbitLGMM().fit(X, y), X, y, W)
    assert list(found.columns) == ["statistic", "p_value"]
    assert_allclose(found, [peer.PS_error, peer.KP_error, peer.Pinkse_error], rtol=1e-4)


def test_dependence_tests_take_any_logit_and_any_weights(structural):
    X, y = structural.data, structural.target
    expected = dependence_tests(SpatialLogitLGMM(), X, y, structural.W)
    pipeline = make_pipeline(StandardScaler(), LogisticRegression(C=1e9, tol=1e-9))
    rows = X.join(structural.coords).sample(frac=1, random_state=0)
    labels = y[rows.index].map({0: "no", 1: "yes"})
    found = dependence_tests(pipeline, rows, labels, KNNWeights(6, ["x", "y"]))
    assert_allclose(found, expected, rtol=1e-4)


def test_dependence_tests_refuse_what_they_cannot_test(structural):
    X, y, W = structural.data, structural.target, structural.W
    with pytest.raises(ValueError, match="no links"):
        dependence_tests(LogisticRegression(), X, y, 0 * W)
    with pytest.raises(ValueError, match="two classes"):
        dependence_tests(LogisticRegression(), X, np.arange(400) % 3, W)
    with pytest.warns(UserWarning, match="fitted with weights"):
        dependence_tests(SpatialLogitLGMM(W), X, y, W)
