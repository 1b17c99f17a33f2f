import numpy as np
import pandas as pd
import pytest
from libpysal.weights import WSP
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression

from sklearn_spatial import SpatialLagRegressor
from sklearn_spatial.datasets import make_local_lag_regression
from sklearn_spatial.weights import RadiusWeights


@pytest.fixture(scope="module")
def sample():
    return make_local_lag_regression(150, rho_std=0, coef=(0.5, -0.3), random_state=0)


def dense_model(model, sample):
    A = np.eye(150) - model.rho_ * sample.W.toarray()
    return A, np.linalg.solve(A, sample.data @ model.coef_ + model.intercept_)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:The inplace keyword")
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["standardised", "islands", "raw"])
def test_matches_spreg(sample, order, kind):
    import spreg

    scale = {
        "standardised": np.ones(150),
        "islands": np.arange(150) > 4,
        "raw": np.arange(150) / 99,
    }
    W = sparse.csr_array(sample.W.toarray() * scale[kind][:, None])
    X, y = sample.data.to_numpy() + 5, sample.target.to_numpy()
    peer = spreg.GM_Lag(y[:, None], X, w=WSP(sparse.csr_matrix(W)).to_W(), w_lags=order)
    model = SpatialLagRegressor(W, instrument_order=order, standardize=kind != "raw").fit(X, y)
    assert_allclose(model.coef_table()["coef"], peer.betas[:, 0], rtol=1e-8)
    assert_allclose(model.coef_table()["std_err"], peer.std_err, rtol=1e-8)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_without_weights_it_is_least_squares(sample, fit_intercept):
    model = SpatialLagRegressor(fit_intercept=fit_intercept).fit(sample.data, sample.target)
    peer = LinearRegression(fit_intercept=fit_intercept).fit(sample.data, sample.target)
    assert_allclose(model.predict(sample.data), peer.predict(sample.data))
    assert_allclose(model.effects()["total"], peer.coef_)
    assert "rho" not in model.coef_table().index


def test_predictions_are_the_gaussian_expectations(sample):
    X, y = sample.data, sample.target
    model = SpatialLagRegressor(sample.W).fit(X[30:], y[30:])
    A, mean = dense_model(model, sample)
    covariance = np.linalg.inv(A.T @ A)
    kriged = covariance[:30, 30:] @ np.linalg.solve(covariance[30:, 30:], (y - mean)[30:])
    assert_allclose(model.predict(X[:30]), mean[:30] + kriged)
    assert_allclose(model.set_params(conditional=False).predict(X[:30]), mean[:30])


def test_a_training_row_is_predicted_from_the_others(sample):
    X, y = sample.data, sample.target.to_numpy()
    model = SpatialLagRegressor(sample.W).fit(X, y)
    A, mean = dense_model(model, sample)
    covariance = np.linalg.inv(A.T @ A)
    kriged = covariance[0, 1:] @ np.linalg.solve(covariance[1:, 1:], (y - mean)[1:])
    assert_allclose(model.predict(X)[0], mean[0] + kriged)


def test_own_target_does_not_return_through_new_rows(sample):
    X, y = sample.data, sample.target
    model = SpatialLagRegressor(sample.W).fit(X[50:], y[50:])
    before = model.predict(X)
    # The training row that the new rows lean on most, with the fitted parameters held.
    row = 50 + sample.W[:50, 50:].sum(axis=0).argmax()
    model._results.training.y[model._results.training.order == row - 50] += 100
    moved = model.predict(X) - before
    assert abs(moved[row]) < 1e-9 and np.abs(moved[:50]).max() > 0.1


def test_a_scenario_moves_the_mean_and_leaves_the_noise(sample):
    model = SpatialLagRegressor(sample.W).fit(sample.data, sample.target)
    change = model.predict(sample.data + 1) - model.predict(sample.data)
    assert_allclose(change, model.coef_.sum() / (1 - model.rho_))


def test_effects_and_their_errors(sample):
    model = SpatialLagRegressor(sample.W).fit(sample.data, sample.target)
    effects, beta, rho = model.effects(), model.coef_[0], model.rho_
    assert_allclose(
        effects["direct"],
        model.coef_ * np.trace(np.linalg.inv(dense_model(model, sample)[0])) / 150,
    )
    assert_allclose(effects["total"], model.coef_ / (1 - rho))

    X, W, y = sample.data.to_numpy(), sample.W, sample.target.to_numpy()
    Z, G = np.column_stack([np.ones(150), X, W @ X, W @ (W @ X)]), np.c_[np.ones(150), X, W @ y]
    fitted = Z @ np.linalg.lstsq(Z, G, rcond=None)[0]
    variance = np.mean((y - G @ model.coef_table()["coef"].to_numpy()) ** 2)
    gradient = np.array([0, 1 / (1 - rho), 0, beta / (1 - rho) ** 2])
    expected = np.sqrt(variance * gradient @ np.linalg.solve(fitted.T @ fitted, gradient))
    assert_allclose(effects["total_se"].iloc[0], expected, rtol=1e-3)


def test_an_unstable_estimate_is_reported_and_predictions_stay_useful(sample):
    x = sample.data["x0"]
    # The neighbours' features act directly, which the lag can only mimic by passing one.
    y = 0.1 * x + sample.W @ x + np.random.default_rng(0).normal(0, 0.3, 150)
    y += 2 * (sample.W @ (sample.W @ x))
    with pytest.warns(ConvergenceWarning, match="outside the stable region"):
        model = SpatialLagRegressor(sample.W).fit(sample.data, y)
    assert model.rho_ > 1
    assert model.score(sample.data, y) > 0.5
    assert np.isfinite(model.effects()).all(axis=None)


def test_a_new_island_is_predicted_at_the_level_of_the_target(sample):
    X = sample.data.join(sample.coords)
    model = SpatialLagRegressor(RadiusWeights(0.2, coords=["x", "y"])).fit(X, sample.target + 1000)
    far = pd.DataFrame({"x0": [0.0], "x1": 0.0, "x": 50.0, "y": 50.0}, index=[999])
    assert abs(model.predict(far)[0] - 1000 - sample.target.mean()) < 0.5


def test_islands_that_distort_the_lag_are_pointed_out():
    drawn = make_local_lag_regression(1000, rho_std=0, random_state=0)
    W = drawn.W.toarray() * (np.arange(1000) > 9)[:, None]
    with pytest.warns(UserWarning, match="10 units without neighbours distort the lag"):
        SpatialLagRegressor(W).fit(drawn.data + 50, drawn.target + 100)
    assert "distort" not in SpatialLagRegressor(W).fit(drawn.data + 50, drawn.target - 1).summary()


def test_one_row_of_a_target_far_from_zero_is_predicted_as_in_the_batch():
    X = np.random.default_rng(0).normal(size=(5_100, 1))
    W = sparse.eye_array(5_100, k=1) + sparse.eye_array(5_100, k=-5_099)
    X, y = pd.DataFrame(X), 10_000 + X[:, 0] + 0.4 * (W @ X[:, 0])
    model = SpatialLagRegressor(W, conditional=False).fit(X, y)
    assert_allclose(model.predict(X[99:100]), model.predict(X)[99], atol=0.005, rtol=0)


def test_features_without_signal_give_no_confident_lag(sample):
    noise = np.random.default_rng(1).normal(size=(150, 2))
    with pytest.warns(ConvergenceWarning, match="outside the stable region"):
        model = SpatialLagRegressor(sample.W).fit(noise, sample.target.to_numpy())
    row = model.coef_table().loc["rho"]
    assert row["ci_low"] <= -0.999 and row["ci_high"] >= 0.999
    assert "not identified" in model.summary()


def test_classes_as_a_target_are_refused(sample):
    with pytest.raises(ValueError, match="numeric target"):
        SpatialLagRegressor().fit(sample.data, np.where(sample.target > 1, "high", "low"))
