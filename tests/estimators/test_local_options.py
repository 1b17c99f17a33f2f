"""Local features, the quadratic moment and weights in the models whose lag varies."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.utils import Bunch

from sklearn_spatial import LocalLagClassifier, LocalLagRegressor, SpatialLagRegressor
from sklearn_spatial.datasets import make_local_lag_classification, make_local_lag_regression
from sklearn_spatial.weights import KernelWeights, KNNWeights

PLACE = ["x", "y"]
N = 400


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.fixture(scope="module")
def sloped():
    """A constant lag, and a coefficient of x1 that rises from west to east."""
    drawn = make_local_lag_regression(N, coef=(1, 1), random_state=0)
    X = drawn.coords.join(drawn.data + [0, 2])
    slope = 2 * X["x"] - 0.5
    own = 1 + X["x0"] + slope * X["x1"] + np.random.default_rng(0).normal(size=N)
    y = np.linalg.solve(np.eye(N) - 0.4 * drawn.W.toarray(), own)
    return Bunch(X=X, y=y, own=own, slope=slope, W=drawn.W, weights=1 + np.arange(N) % 3 * 2.0)


@pytest.mark.parametrize("local_intercept", [True, False])
def test_a_local_coefficient_is_found_and_predicts(sloped, local_intercept):
    X, y = sloped.X, sloped.y
    model = LocalLagRegressor(KNNWeights(6, PLACE), None, 0.2, local_intercept=local_intercept)
    without = rms(model.fit(X[:320], y[:320]).predict(X[320:]) - y[320:])
    model.set_params(local_features=["x1"]).fit(X[:320], y[:320])
    assert rms(model.predict(X[320:]) - y[320:]) < 0.7 * without
    errors = model.fit(X, y).local_coef_[:, 0] - sloped.slope
    assert rms(errors) < 0.15 and np.mean(np.abs(errors) < 1.96 * model.local_coef_se_[:, 0]) > 0.8
    assert_allclose(model.local_coef_.mean(), model.coef_[1], atol=1e-6)
    assert "Local x1" in model.summary()
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X), rtol=0)


def test_predictions_and_effects_follow_the_local_coefficients(sloped):
    model = LocalLagRegressor(sloped.W, PLACE, 0.3, False, False, local_features=[3, "x0"])
    model.set_params(conditional=False).fit(sloped.X, sloped.y)
    inverse = np.linalg.inv(np.eye(N) - model.rho_[:, None] * sloped.W.toarray())
    own = model.intercept_ + np.sum(model.local_coef_ * sloped.X[["x1", "x0"]], axis=1)
    assert_allclose(model.predict(sloped.X), inverse @ own, atol=1e-8)
    effects = model.effects().loc[["x1", "x0"]]
    assert_allclose(effects["total"], (inverse @ model.local_coef_).mean(axis=0), rtol=1e-6)
    assert_allclose(effects["direct"], np.diag(inverse) @ model.local_coef_ / N, rtol=1e-4)


def test_without_weights_local_features_are_a_geographically_weighted_regression(sloped):
    X, y = sloped.X, sloped.own
    model = LocalLagRegressor(None, PLACE, 0.3, local_features=True).fit(X[1:], y[1:])
    fits = []
    for _, row in X[:20].iterrows():
        kernel = np.exp(-np.sum((X[PLACE][1:] - row[PLACE]) ** 2, axis=1) / 0.3**2)
        fits.append(sm.WLS(y[1:], sm.add_constant(X[["x0", "x1"]][1:]), kernel).fit().params)
    # They differ by the shrinkage, which is worth one unit in a window of about a hundred.
    assert_allclose(model.local_coef_[:19], np.array(fits)[1:, 1:], atol=0.025)
    assert_allclose(model.predict(X[:1]), fits[0] @ [1, *X.loc[0, ["x0", "x1"]]], atol=0.05)
    assert "rho" not in model.coef_table().index and "constant lag" not in model.summary()


def test_units_and_aliased_columns_change_no_local_coefficient(sloped):
    model = LocalLagRegressor(sloped.W, PLACE, 0.3, local_features="x1")
    expected = model.fit(sloped.X, sloped.y).local_coef_[:, 0]
    messy = sloped.X.assign(one=1.0, x1=1e3 * sloped.X["x1"] + 1e5)[["one", "x1", "x0", *PLACE]]
    model.set_params(local_features=["one", "x1"]).fit(messy, sloped.y)
    assert_allclose(1e3 * model.local_coef_[:, 1], expected, atol=1e-6)
    assert not model.local_coef_[:, 0].any() and np.isnan(model.local_coef_se_[:, 0]).all()


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["x9"], "x9"),
        (["x"], "not a feature"),
        (["x1", 3], "twice"),
        ([True, False], "names or positions"),
        (0.5, "names or positions"),
    ],
)
def test_bad_local_features(sloped, names, words):
    with pytest.raises(ValueError, match=words):
        LocalLagRegressor(sloped.W, PLACE, local_features=names).fit(sloped.X, sloped.y)


def test_too_many_local_features_are_refused(sloped, monkeypatch):
    monkeypatch.setattr("sklearn_spatial._models.local.fit._MOST_SUMS", 1000)
    with pytest.raises(ValueError, match="Let fewer vary"):
        LocalLagRegressor(sloped.W, PLACE, local_features=True).fit(sloped.X, sloped.y)


@pytest.mark.parametrize("linked", [True, False])
def test_intervals_of_new_rows_follow_the_local_coefficients(sloped, linked):
    X, y = sloped.X, sloped.y if linked else sloped.own.to_numpy()
    model = LocalLagRegressor(KNNWeights(6, PLACE) if linked else None, PLACE, 0.2)
    low, high = (
        model.set_params(local_features=["x1"]).fit(X[:300], y[:300]).predict_interval(X[300:]).T
    )
    assert_allclose((low + high) / 2, model.predict(X[300:]))
    assert 0.88 <= np.mean((low < y[300:]) & (y[300:] < high)) < 1


@pytest.mark.parametrize("local_intercept", [True, False])
def test_the_quadratic_moment_finds_a_lag_that_weak_features_cannot(local_intercept):
    errors = {False: [], True: []}
    for seed in range(5):
        drawn = make_local_lag_regression(N, rho_std=0, coef=(0.1,), random_state=seed)
        for quadratic, found in errors.items():
            model = LocalLagRegressor(drawn.W, drawn.coords, 1.0, False, local_intercept)
            model.set_params(quadratic=quadratic).fit(drawn.data, drawn.target)
            found.append(model.rho_.mean() - 0.4)
    assert rms(errors[True]) < 0.6 * rms(errors[False])
    assert 0.4 < rms(errors[True]) / model.coef_table().loc["rho", "std_err"] < 2
    assert "quadratic moment" in model.summary()


def test_the_quadratic_moment_settles_where_local_lags_near_one():
    drawn = make_local_lag_regression(N, pattern="radial", rho=0.75, random_state=0)
    model = LocalLagRegressor(drawn.W, drawn.coords, 0.12, quadratic=True)
    assert "quadratic moment" in model.fit(drawn.data, drawn.target)._results.method
    assert abs(model.rho_.mean() - 0.75) < 0.06


def test_intervals_allow_for_smoothing_over_a_step():
    covered = []
    for seed in range(4):
        drawn = make_local_lag_regression(600, pattern="step", rho_std=0.15, random_state=seed)
        model = LocalLagRegressor(drawn.W, drawn.coords, 0.25, local_intercept=False)
        model.fit(drawn.data, drawn.target)
        covered.append(np.abs(model.rho_ - drawn.rho) < 1.96 * model.rho_se_)
    assert np.mean(covered) > 0.88


def test_a_kernels_faint_tail_does_not_blind_the_search():
    drawn = make_local_lag_regression(N, rho_std=0, coef=(1,), random_state=0)
    W = KernelWeights(0.08, drawn.coords, kernel="power_exponential", cutoff=1e-12)
    dense = W.build().transform("r").sparse.toarray()
    level = 2 * np.sin(8 * drawn.coords["x"]) + np.random.default_rng(0).normal(size=N)
    y = np.linalg.solve(np.eye(N) - 0.3 * dense, drawn.data["x0"] + level)
    assert LocalLagRegressor(W).fit(drawn.data, y).bandwidth_ < 0.25


def test_a_wide_weighted_window_gives_the_weighted_constant_lag(sloped):
    X, y, weights = sloped.X[["x0", "x1"]], sloped.y, sloped.weights * (np.arange(N) > 30)
    constant = SpatialLagRegressor(sloped.W).fit(X, y, sample_weight=weights)
    wide = LocalLagRegressor(sloped.W, sloped.X[PLACE], 1e9, local_features=True)
    table = wide.fit(X, y, sample_weight=weights).coef_table()
    assert_allclose(table.iloc[:, :2], constant.coef_table().iloc[:, :2], rtol=1e-5)


@pytest.mark.parametrize("quadratic", [True, False])
def test_weights_count_by_their_ratios_and_silence_an_outcome(sloped, quadratic):
    model = LocalLagRegressor(sloped.W, PLACE, 0.3, local_features=["x1"], quadratic=quadratic)
    fits = [
        (model.fit(sloped.X, sloped.y, sample_weight=weights).local_coef_, model.rho_se_)
        for weights in (sloped.weights, 1e-6 * sloped.weights, None, np.full(N, 7))
    ]
    for first, second in (fits[:2], fits[2:]):
        assert_allclose(np.column_stack(first), np.column_stack(second), atol=1e-6)
    # A third of the units follow another slope, and are given no weight.
    odd = np.arange(N) % 3 == 0
    y = np.linalg.solve(np.eye(N) - 0.4 * sloped.W.toarray(), sloped.own + odd * sloped.X["x1"])
    for weights, shift in ((None, 1 / 3), (~odd, 0)):
        found = model.fit(sloped.X, y, sample_weight=weights).local_coef_[:, 0]
        assert np.mean(found - sloped.slope) == pytest.approx(shift, abs=0.08)


def test_the_classifier_takes_sample_and_class_weights():
    drawn = make_local_lag_classification(N, intercept=-0.7, random_state=0)
    X, y, weights = drawn.data, drawn.target, np.arange(N) % 4 * 1.0
    peer = LogisticRegression(C=np.inf, tol=1e-10).fit(X, y, sample_weight=weights * (1 + y))
    plain = LocalLagClassifier(class_weight={1: 2}).fit(X, y, sample_weight=weights)
    assert_allclose(plain.predict_proba(X), peer.predict_proba(X), atol=1e-5)

    model = LocalLagClassifier(drawn.W, drawn.coords, 0.5)
    even, errors = model.fit(X, y).predict_proba(X)[:, 1], model.coef_table()["std_err"]
    chances = model.fit(X, y, sample_weight=weights).predict_proba(X)
    assert (model.coef_table()["std_err"] > errors)[1:3].all()
    model.fit(X, y.where(weights > 0, 1 - y), sample_weight=100 * weights)
    assert_allclose(model.predict_proba(X), chances, atol=1e-5)
    model.set_params(class_weight="balanced", conditional=False)
    balanced = pd.Series(model.fit(X, y).predict_proba(X)[:, 1])
    assert_allclose([even.mean(), balanced.groupby(y).mean().mean()], [y.mean(), 0.5], atol=0.02)
