import numpy as np
import pytest
import statsmodels.api as sm
from dense import index_of, inverse, parameters, standardized
from numpy.testing import assert_allclose
from scipy import special
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from sklearn_spatial import SpatialLogitGMM, SpatialLogitLGMM, SpatialProbitGMM, SpatialProbitLGMM
from sklearn_spatial._estimators.base import results_of
from sklearn_spatial.datasets import make_spatial_classification


@pytest.mark.parametrize(
    ("cls", "peer"),
    [
        (SpatialLogitLGMM, sm.Logit),
        (SpatialLogitGMM, sm.Logit),
        (SpatialProbitLGMM, sm.Probit),
        (SpatialProbitGMM, sm.Probit),
    ],
)
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_without_weights_it_is_the_plain_model(structural, cls, peer, fit_intercept):
    X, y = structural.data + 0.5, structural.target
    model = cls(fit_intercept=fit_intercept).fit(X, y)
    expected = peer(y, sm.add_constant(X) if fit_intercept else X).fit(disp=0)
    assert_allclose(model.coef_table()["coef"], expected.params, atol=1e-7)
    assert_allclose(
        model.coef_table()["std_err"], expected.bse, rtol=1e-5 if peer is sm.Logit else 0.05
    )
    assert_allclose(model.predict_proba(X)[:, 1], expected.predict(), atol=1e-7)
    assert_allclose(model.effects()["total"], expected.get_margeff().margeff, atol=1e-7)
    assert_allclose(model.effects()["total_se"], expected.get_margeff().margeff_se, rtol=0.05)


def dense_linear_solve(X, y, Z, graphs):
    beta = sm.Logit(y, X).fit(disp=0).params
    p = special.expit(X @ beta)
    G = (p * (1 - p))[:, None] * np.column_stack([X, *(W @ X @ beta for W in graphs)])
    fitted = Z @ np.linalg.lstsq(Z, G, rcond=None)[0]
    return np.linalg.lstsq(fitted, y - p + G[:, : len(beta)] @ beta, rcond=None)[0]


@pytest.mark.parametrize("order", [None, 3])
@pytest.mark.parametrize("swapped", [False, True])
def test_two_lags_follow_the_dense_two_part_procedure(order, swapped):
    sample = make_spatial_classification(
        800, rho=0.2, rho2=0.2, n_neighbors=2, n_neighbors2=8, random_state=0
    )
    few, many = standardized(sample.W), standardized(sample.M)
    W, M = (many, few) if swapped else (few, many)
    x, y = sample.data.to_numpy(), sample.target.to_numpy()
    X = sm.add_constant(x)
    Z = np.column_stack([X, W @ x, W @ W @ x, M @ x, M @ M @ x, W @ M @ x])
    first = dense_linear_solve(X, y, Z, [W, M])
    kept = first[3 + swapped]
    F = inverse(few, kept, order)
    second = dense_linear_solve(F @ X / np.linalg.norm(F, axis=1)[:, None], y, Z, [many])
    lags = (second[3], kept) if swapped else (kept, second[3])
    T = inverse(W, lags[0], order) @ inverse(M, lags[1], order)
    adjustment = np.linalg.norm(T, axis=1).sum() / np.trace(T)

    method = "exact" if order is None else "series"
    model = SpatialLogitLGMM(W, M, inverse=method, conditional=False).fit(x, y)
    assert_allclose(model.linearized_params_, first, atol=1e-6)
    assert_allclose([model.rho_, model.rho2_, model.adjustment_], [*lags, adjustment], atol=1e-6)
    assert_allclose(parameters(model), adjustment * second[:3], atol=1e-6)
    assert_allclose(model.decision_function(x), index_of(T, x, parameters(model)), atol=1e-8)


def test_adjusting_rescales_the_coefficients_and_their_errors_follow(structural):
    X, y, W = structural.data, structural.target, structural.W
    adjusted, raw = (SpatialProbitLGMM(W, adjust=flag).fit(X, y) for flag in (True, False))
    assert raw.adjustment_ == 1 and adjusted.rho_ == raw.rho_
    assert_allclose(parameters(adjusted), adjusted.adjustment_ * parameters(raw))

    def factor(rho):
        T = inverse(standardized(W), rho)
        return np.linalg.norm(T, axis=1).sum() / np.trace(T)

    for model in (adjusted, raw):
        model.set_params(cov_type="independent")
    jacobian = np.diag([factor(raw.rho_)] * 3 + [1])
    jacobian[:3, 3] = (
        raw._results.theta[:3] * (factor(raw.rho_ + 1e-5) - factor(raw.rho_ - 1e-5)) / 2e-5
    )
    expected = jacobian @ results_of(raw).covariance @ jacobian.T
    assert_allclose(results_of(adjusted).covariance, expected, atol=1e-8)


def test_an_unstable_estimate_is_replaced_and_the_summary_says_so(recwarn):
    sample = make_spatial_classification(600, rho=0.85, structural=True, random_state=0)
    X, y = sample.data, sample.target
    model = SpatialLogitLGMM(sample.W, conditional=False).fit(X, y)
    assert not recwarn and "outside the stable region" in model.summary().cautions[0]
    assert model.linearized_params_[-1] > 1 and abs(model.rho_ - 0.85) < 0.1
    plain = LogisticRegression(C=1e9).fit(X, y)
    assert log_loss(y, model.predict_proba(X)) < log_loss(y, plain.predict_proba(X))
    assert "likeliest" in model.summary() and "in place of linearised GMM" in model.summary()
    # The replacement is full GMM's default estimate, and has its intervals.
    full = SpatialLogitGMM(sample.W, conditional=False).fit(X, y)
    assert model.replaced_
    assert_allclose(model.coef_table().iloc[:, :2], full.coef_table().iloc[:, :2], atol=2e-3)


@pytest.mark.parametrize("rho", [-0.5, 0, 0.3])
def test_a_sound_estimate_is_not_replaced(rho):
    for seed in range(5):
        sample = make_spatial_classification(1000, rho=rho, structural=True, random_state=seed)
        model = SpatialLogitLGMM(sample.W, conditional=False).fit(sample.data, sample.target)
        assert not model.replaced_ and model.rho_ == model.linearized_params_[-1]


def test_summary_points_past_a_strong_lag_and_counts_islands():
    sample = make_spatial_classification(
        900, rho=0.55, neighbors="radius", n_neighbors=3, random_state=1
    )
    model = SpatialLogitLGMM(sample.W).fit(sample.data, sample.target)
    islands = np.sum(sample.W.sum(axis=1) == 0)
    assert model.rho_ > 0.5 and islands > 0
    assert "SpatialProbitML" in model.summary()
    assert f"{islands} units without neighbours" in model.summary()


def test_unstandardised_weights_rescale_the_lag(structural):
    X, y, W = structural.data, structural.target, structural.W
    usual = SpatialProbitLGMM(W).fit(X, y)
    binary = SpatialProbitLGMM(6 * W, standardize=False).fit(X, y)
    assert_allclose(6 * binary.rho_, usual.rho_)
    assert_allclose(binary.predict_proba(X), usual.predict_proba(X), atol=1e-6)


def test_two_lags_on_one_graph_are_refused(structural):
    with pytest.raises(ValueError, match="cannot be told apart"):
        SpatialLogitLGMM(structural.W, 2 * structural.W).fit(structural.data, structural.target)


@pytest.mark.parametrize("bad", [{"inverse": "fast"}, {"instrument_order": 0}, {"adjust": "no"}])
def test_a_bad_parameter_is_named(structural, bad):
    with pytest.raises(ValueError, match=f"'{next(iter(bad))}' parameter"):
        SpatialLogitLGMM(**bad).fit(structural.data, structural.target)
