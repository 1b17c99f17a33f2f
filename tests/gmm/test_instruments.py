"""Endogenous features: two-stage least squares, and the control function."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from libpysal.weights import full2W
from numpy.testing import assert_allclose
from scipy import special
from sklearn.neighbors import kneighbors_graph
from statsmodels.sandbox.regression.gmm import IV2SLS
from statsmodels.tools.numdiff import approx_fprime

import sklearn_spatial as spatial
from sklearn_spatial._estimators.base import results_of
from sklearn_spatial.datasets import make_spatial_classification
from sklearn_spatial.weights import KNNWeights

N = 500
SAMPLE = make_spatial_classification(N, random_state=0)
W, DENSE = SAMPLE.W, SAMPLE.W.toarray()
rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(N, 3)), columns=["size", "cost", "tax"])
shock = rng.normal(size=N)
X.insert(1, "price", 3 + X["cost"] + 0.5 * X["tax"] + 0.3 * X["size"] + shock)
OWN = (3.2 + X["size"] - X["price"] + 0.7 * shock + 0.7 * rng.normal(size=N)).to_numpy()
IV = {"endogenous": ["price"], "instruments": ["cost", "tax"]}
FEATURES, Z = sm.add_constant(X[["size", "price"]]), sm.add_constant(X.drop(columns="price"))
FIRST = sm.OLS(X["price"], Z).fit()


def latent(rho):
    return np.linalg.solve(np.eye(N) - rho * DENSE, OWN)


def text(model):
    return " ".join(model.summary().split())


def columns(model):
    return model.coef_table()[["coef", "std_err"]].to_numpy().T


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("cov_type", "robust"), [("independent", None), ("robust", "white")])
def test_the_linear_model_is_spregs(order, cov_type, robust):
    spreg, y = pytest.importorskip("spreg"), latent(0.4)
    model = spatial.SpatialLagRegressor(W, instrument_order=order, cov_type=cov_type, **IV)
    arrays = (X[names].to_numpy() for names in (["size"], ["price"], ["cost", "tax"]))
    peer = spreg.GM_Lag(y[:, None], *arrays, w=full2W(DENSE), w_lags=order, robust=robust)
    assert_allclose(columns(model.fit(X, y)), [peer.betas[:, 0], peer.std_err], rtol=1e-8)


def test_without_a_lag_it_is_two_stage_least_squares_with_the_usual_tests():
    model = spatial.SpatialLagRegressor(**IV).fit(X, OWN)
    peer = IV2SLS(OWN, FEATURES, Z).fit()
    assert_allclose(columns(model), [peer.params, peer.bse * np.sqrt(1 - 3 / N)])
    augmented = sm.OLS(OWN, FEATURES.assign(v=FIRST.resid)).fit()
    scores = (Z.T * peer.resid).T.to_numpy()
    root = np.linalg.inv(np.linalg.cholesky(scores.T @ scores)) @ Z.to_numpy().T
    summary = text(model)
    assert f"(first-stage F) {FIRST.f_test('cost = 0, tax = 0').fvalue:.1f}" in summary
    assert f"(Wald) {augmented.tvalues['v'] ** 2 * N / (N - 4):.3f} on 1 df" in summary
    assert f"(Hansen J) {sm.OLS(root @ OWN, root @ FEATURES.to_numpy()).fit().ssr:.3f}" in summary


def test_with_a_lag_the_linear_model_tests_the_spare_instruments_alone():
    model = spatial.SpatialLagRegressor(W, **IV).fit(X, latent(0.4))
    assert model.summary().statistics.loc["Over-identification (Hansen J)", "df"] == 1


def test_lags_by_period_and_weights_solve_the_dense_equations():
    weights, periods = rng.uniform(0.5, 2, N), np.arange(N) % 2
    table = X.assign(period=periods, east=SAMPLE.coords.iloc[:, 0], north=SAMPLE.coords.iloc[:, 1])
    recipe = KNNWeights(4, ["east", "north"])
    model = spatial.SpatialLagRegressor(recipe, period="period", pool_lags=False, **IV)
    model.fit(table, OWN, sample_weight=weights)
    training = model._results.training
    back, dummies = np.argsort(training.order), np.eye(2)[periods]
    graph, exogenous = training.graphs["W"].toarray()[np.ix_(back, back)], Z.to_numpy()
    lags = np.hstack([exogenous, graph @ exogenous[:, 1:], graph @ graph @ exogenous[:, 1:]])
    H = np.hstack([lags * dummies[:, [t]] for t in range(2)])
    R = np.hstack([dummies, X[["size", "price"]], dummies * (graph @ OWN)[:, None]])
    root = np.sqrt(weights)[:, None]
    assert_allclose(columns(model)[0], IV2SLS(OWN * root[:, 0], R * root, H * root).fit().params)


@pytest.mark.parametrize("cluster", [None, np.arange(N) % 100])
def test_the_control_function_has_the_errors_of_the_stacked_moments(cluster):
    y = 1.0 * (OWN + shock > 0)
    model = spatial.SpatialProbitGMM(cov_type="independent", cluster=cluster, **IV).fit(X, y)
    second = sm.Probit(y, FEATURES.assign(v=FIRST.resid)).fit(disp=False)

    def moments(both):
        residuals = (X["price"] - Z @ both[:4]).to_numpy()
        scores = sm.Probit(y, FEATURES.assign(v=residuals)).score_obs(both[4:])
        return np.hstack([Z.to_numpy() * residuals[:, None], scores])

    both = np.append(FIRST.params, second.params)
    bread = np.linalg.inv(approx_fprime(both, lambda each: moments(each).sum(axis=0)))
    sums = pd.DataFrame(moments(both)).groupby(np.arange(N) if cluster is None else cluster).sum()
    meat = sums.cov().to_numpy() * np.kron(
        np.eye(2), np.ones((4, 4))
    )  # The stages are uncorrelated.
    errors = np.sqrt(np.diag(bread @ meat @ bread.T) * len(sums))[4:]
    assert list(model.coef_table().index) == ["intercept", "size", "price", "residual(price)"]
    assert_allclose(columns(model)[0], second.params, rtol=1e-6)
    assert_allclose(columns(model)[1], errors, rtol=0.04)  # The Jacobian is expected, not observed.
    assert errors[1] > 1.1 * second.bse["size"]


@pytest.mark.parametrize(
    ("kind", "cdf"),
    [(spatial.SpatialLogitLGMM, special.expit), (spatial.SpatialProbitGMM, special.ndtr)],
)
def test_predictions_and_effects_average_over_the_residual(kind, cdf):
    model = kind(W, conditional=False, **IV).fit(X, latent(0.3) > 0)
    theta, inverse = model.coef_table()["coef"], np.linalg.inv(np.eye(N) - model.rho_ * DENSE)
    inverse /= np.linalg.norm(inverse, axis=1, keepdims=True)
    added = inverse @ FIRST.resid.to_numpy() * theta["residual(price)"]

    def average(shift):
        index = inverse @ (FEATURES.to_numpy() @ theta.iloc[:3].to_numpy() + shift)
        return cdf(index[:, None] + added).mean(axis=1)

    blind = X.assign(cost=np.nan, tax=0.0)
    assert_allclose(model.predict_proba(blind)[:, 1], average(0), atol=2e-4)
    total = (average(1e-4) - average(-1e-4)).mean() / 2e-4 * theta["price"]
    assert model.effects().loc["price", "total"] == pytest.approx(total, rel=1e-3)
    assert list(model.effects().index) == ["size", "price"]
    low, high = model.predict_interval(X).T
    assert ((low < average(0) + 2e-4) & (average(0) < high + 2e-4)).all()
    again = pickle.loads(pickle.dumps(model))
    assert_allclose(again.predict_proba(X), model.predict_proba(X))
    assert_allclose(again.coef_table(), model.coef_table())


def test_a_replaced_linearised_fit_keeps_the_control_function():
    y = latent(0.85) > np.median(latent(0.85))
    model = spatial.SpatialProbitLGMM(W, conditional=False, **IV).fit(X, y)
    full = spatial.SpatialProbitGMM(W, conditional=False, **IV).fit(X, y)
    assert model.replaced_
    assert_allclose(columns(model), columns(full), rtol=0.02)
    assert model.coef_table().loc["residual(price)", "z"] > 3


@pytest.mark.parametrize("kind", [spatial.SpatialLagRegressor, spatial.SpatialLogitGMM])
def test_far_from_the_map_the_instruments_still_count(kind):
    table = X.assign(east=SAMPLE.coords.iloc[:, 0], north=SAMPLE.coords.iloc[:, 1])
    y = latent(0.3) if kind is spatial.SpatialLagRegressor else latent(0.3) > 0
    model, plain = kind(KNNWeights(5, ["east", "north"]), **IV).fit(table, y), kind(**IV).fit(X, y)
    method = "predict_proba" if hasattr(model, "classes_") else "predict"
    rows = table[:21].assign(east=[1e3] * 20 + [0.5]).set_axis(range(N, N + 21))
    far = getattr(model, method)(rows)[:20]
    assert_allclose(far, getattr(plain, method)(X[:20]), atol=0.02)


def test_a_variable_stands_for_its_terms_and_their_lags():
    options = {"formula": "size + price + price:size", "durbin": ["price"], "endogenous": "price"}
    table = X.assign(tax=X["cost"] * X["size"])
    model = spatial.SpatialLagRegressor(W, instruments=["cost", "tax"], **options)
    assert "(Wald)" in text(model.fit(table, latent(0.3)))
    assert model._results._first_stage.is_exogenous.tolist() == [True, False, False, False]
    with pytest.raises(ValueError, match="too few instruments: 1 .* 2 endogenous"):
        model.set_params(instruments="cost").fit(table, OWN)


KINDS = [spatial.SpatialLagRegressor, spatial.SpatialLogitLGMM]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": None}, "go together"),
        ({"endogenous": None}, "go together"),
        ({"endogenous": ["prize"]}, "'prize', which is none of the model's features"),
        ({"instruments": ["costs"]}, "instruments names 'costs'"),
        ({"instruments": ["price"]}, "both endogenous and an instrument"),
        ({"endogenous": ["price", "size"], "instruments": "cost"}, "too few instruments"),
        ({"instruments": ["twice"]}, "only 0 are neither constant nor linear"),
        ({"instruments": ["copy"]}, "explained exactly"),
        ({"endogenous": X["price"]}, "must be a list of names"),
    ],
)
def test_bad_instruments_are_refused(kind, options, message):
    table = X.assign(twice=2 * X["size"])
    table = table.assign(copy=X["price"]) if "exactly" in message else table
    with pytest.raises(ValueError, match=message):
        kind(**IV | options).fit(table, 1 * (OWN > 0))


@pytest.mark.parametrize("kind", KINDS)
def test_weak_and_invalid_instruments_get_cautions(kind):
    y, noise = 1 * (OWN > 0), np.random.default_rng(1).normal(size=N)
    assert "Caution" not in text(kind(**IV).fit(X, y))
    weak = kind(endogenous="price", instruments="cost").fit(X.assign(cost=noise), y)
    assert "outside instruments are weak" in text(weak)
    assert "by another way" in text(kind(**IV).fit(X, 1 * (OWN + 2 * X["tax"] > 0)))


def test_the_dummies_of_a_large_factor_are_not_lagged_one_by_one():
    table = X[["size", "cost"]].assign(level=pd.Categorical(np.arange(N) % 110))
    own = X["size"] - X["cost"] + rng.normal(size=110)[table["level"]] + shock
    y = np.linalg.solve(np.eye(N) - 0.3 * DENSE, own)
    model = spatial.SpatialLagRegressor(W, formula="size + cost + level").fit(table, y)
    R, lagged = (
        pd.get_dummies(table, dtype=float).to_numpy(),
        DENSE @ table[["size", "cost"]].values,
    )
    peer = IV2SLS(y, np.column_stack([R, DENSE @ y]), np.hstack([R, lagged, DENSE @ lagged])).fit()
    assert model.rho_ == pytest.approx(peer.params[-1])
    model = spatial.SpatialLogitLGMM(W, formula="size + cost + level", C=1, conditional=False)
    assert "on 5 df" in text(model.fit(table, y > 0))  # Two lags of three columns, less ρ.


@pytest.mark.parametrize("coefficient, is_weak", [(0.4, True), (2.0, False)])
def test_the_fitted_effect_of_a_large_factor_does_not_hide_weak_instruments(coefficient, is_weak):
    n, random = 1_500, np.random.default_rng(0)
    W = kneighbors_graph(random.random((n, 2)), 8) / 8
    X = pd.DataFrame(random.normal(size=(n, 2)), columns=["a", "b"])
    X["zone"] = pd.Categorical(random.permutation(n) % 105)
    latent = own = coefficient * (X["a"] - X["b"]).to_numpy() + random.logistic(size=n)
    for _ in range(15):
        latent = own + 0.4 * W @ latent
    model = spatial.SpatialLogitLGMM(W, formula="a + b + zone", conditional=False).fit(
        X, latent > 0
    )
    cautions = " ".join(results_of(model).cautions())
    assert ("instruments are weak" in cautions) == ("random intercepts" in cautions) == is_weak
