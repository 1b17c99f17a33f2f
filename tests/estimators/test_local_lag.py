import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, cross_val_score, cross_validate

from sklearn_spatial import (
    LocalLagClassifier,
    LocalLagRegressor,
    SpatialLagRegressor,
    SpatialLogitGMM,
)
from sklearn_spatial.datasets import (
    make_local_lag_classification,
    make_local_lag_regression,
    make_spatial_classification,
)
from sklearn_spatial.weights import DelaunayWeights, KNNWeights, RadiusWeights

PLACE = ["x", "y"]


@pytest.fixture(scope="module")
def sample():
    return make_local_lag_regression(300, rho_std=0.2, coef=(1, -0.5), random_state=0)


@pytest.fixture(scope="module")
def binary():
    return make_local_lag_classification(300, rho_std=0.2, link="probit", random_state=0)


@pytest.fixture(params=[LocalLagRegressor, LocalLagClassifier])
def case(request, sample, binary):
    """An estimator class, and features with coordinates and a target that suit it."""
    drawn = binary if request.param is LocalLagClassifier else sample
    return request.param, drawn.data.join(drawn.coords), drawn.target


def scores(model, X):
    return model.decision_function(X) if is_classifier(model) else model.predict(X)


def p_value(model):
    return float(re.findall(r"Test of a constant lag.*p = (\S+)", model.summary())[0])


@pytest.mark.parametrize("local_intercept", [True, False])
@pytest.mark.parametrize("adaptive", [True, False])
def test_a_very_wide_window_gives_the_constant_lag(sample, adaptive, local_intercept):
    train = sample.data[50:], sample.target[50:]
    constant = SpatialLagRegressor(sample.W).fit(*train)
    wide = LocalLagRegressor(sample.W, sample.coords, 10**12, adaptive, local_intercept).fit(*train)
    assert_allclose(wide.rho_, constant.rho_, rtol=1e-6)
    assert_allclose(wide.rho_se_, constant.coef_table().loc["rho", "std_err"], rtol=1e-6)
    assert_allclose(wide.coef_table().iloc[:, :2], constant.coef_table().iloc[:, :2], rtol=1e-6)
    assert_allclose(wide.effects(), constant.effects(), rtol=1e-5)
    assert_allclose(wide.predict(sample.data), constant.predict(sample.data), atol=1e-6)


@pytest.mark.parametrize("n", [600, 2500])
@pytest.mark.parametrize("adaptive", [True, False])
def test_the_regressor_finds_the_surface(n, adaptive):
    drawn = make_local_lag_regression(n, rho_std=0.2, coef=(1,), random_state=1)
    model = LocalLagRegressor(drawn.W, drawn.coords, adaptive=adaptive, local_intercept=False)
    model.fit(drawn.data, drawn.target)
    assert np.std(model.rho_ - drawn.rho) < 0.06
    assert_allclose([model.intercept_, *model.coef_], 1, atol=0.15)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_classifier_finds_the_surface(link):
    drawn = make_local_lag_classification(3000, rho_std=0.2, link=link, random_state=1)
    model = LocalLagClassifier(drawn.W, drawn.coords, link=link, conditional=False)
    model.fit(drawn.data, drawn.target)
    assert np.corrcoef(model.rho_, drawn.rho)[0, 1] > 0.8
    assert_allclose([model.rho_.mean(), *model.coef_[0]], [0.4, 1, -1], atol=0.15)


def test_the_test_tells_a_varying_lag_from_a_varying_intercept():
    varying, constant = (
        make_local_lag_regression(500, rho_std=spread, coef=(1,), random_state=2)
        for spread in (0.2, 0)
    )
    A = np.eye(500) - 0.4 * constant.W.toarray()
    tilted = constant.target + np.linalg.solve(A, 3 * constant.coords["x"])
    model = LocalLagRegressor(varying.W, varying.coords)
    assert p_value(model.fit(varying.data, varying.target)) < 0.001
    assert p_value(model.fit(constant.data, tilted)) > 0.05
    assert p_value(model.set_params(local_intercept=False).fit(constant.data, tilted)) < 0.001


def test_regressor_predictions_follow_the_reported_lags(sample):
    model = LocalLagRegressor(sample.W, sample.coords, 0.4, False, False, conditional=False)
    model.fit(sample.data, sample.target)
    inverse = np.linalg.inv(np.eye(300) - model.rho_[:, None] * sample.W.toarray())
    assert_allclose(
        model.predict(sample.data), inverse @ (sample.data @ model.coef_ + model.intercept_)
    )
    assert_allclose(model.effects()["total"], model.coef_ * inverse.sum() / 300)


def test_classifier_probabilities_and_effects_follow_the_reported_lags(binary):
    model = LocalLagClassifier(binary.W, binary.coords, 0.4, False, False, link="probit")
    model.fit(binary.data, binary.target).set_params(conditional=False)
    inverse = np.linalg.inv(np.eye(300) - model.rho_[:, None] * binary.W.toarray())
    mean = inverse @ (binary.data @ model.coef_[0] + model.intercept_)
    expected = special.ndtr(mean / np.linalg.norm(inverse, axis=1))
    assert_allclose(model.predict_proba(binary.data)[:, 1], expected, atol=1e-8)
    up, down = (model.predict_proba(binary.data + [step, 0])[:, 1] for step in (1e-3, -1e-3))
    assert_allclose(model.effects()["total"].iloc[0], np.mean(up - down) / 2e-3, rtol=1e-4)


def test_without_weights_the_models_are_plain(sample, binary):
    X = sample.data.join(sample.coords)
    plain = LinearRegression().fit(sample.data, sample.target).predict(sample.data)
    assert_allclose(LocalLagRegressor(coords=PLACE).fit(X, sample.target).predict(X), plain)
    for link, peer in (("logit", sm.Logit), ("probit", sm.Probit)):
        model = LocalLagClassifier(link=link).fit(binary.data, binary.target)
        fitted = peer(binary.target, sm.add_constant(binary.data)).fit(disp=0)
        assert_allclose(model.coef_table()["coef"], fitted.params, atol=1e-6)
        assert_allclose(model.coef_table()["std_err"], fitted.bse, rtol=1e-3)
        assert not model.rho_.any() and "plain" in model.summary()


def test_results_follow_the_rows(case):
    cls, X, y = case
    order = np.random.default_rng(0).permutation(300)
    first = cls(KNNWeights(6, coords=PLACE)).fit(X, y)
    second = cls(KNNWeights(6, coords=PLACE)).fit(X.iloc[order], y.iloc[order])
    assert np.ptp(first.rho_) > 1e-3
    assert_allclose(second.rho_, first.rho_[order])
    assert_allclose(second.rho_se_, first.rho_se_[order])
    assert_allclose(scores(second, X), scores(first, X))


def test_scales_and_aliased_columns_change_no_lag(case):
    cls, X, y = case
    messy = X.assign(x0=1e9 * X["x0"], x1=1e-6 * X["x1"], twice=2 * X["x0"], one=1.0)
    messy[PLACE] = 1e4 * X[PLACE] + 5e6
    clean, model = (cls(KNNWeights(6, coords=PLACE)).fit(each, y) for each in (X, messy))
    assert_allclose(model.rho_, clean.rho_, atol=1e-5)
    assert_allclose(scores(model, messy), scores(clean, X), atol=1e-4)
    assert model.coef_table()["std_err"].isna().sum() == 2


def test_a_lag_without_instruments_stays_at_zero(sample):
    model = LocalLagRegressor(KNNWeights(6, coords=PLACE)).fit(sample.coords, sample.target)
    assert np.abs(model.rho_).max() < 0.01 < 0.5 < model.rho_se_.min()


def test_errors_survive_a_target_far_from_zero(sample):
    model = LocalLagRegressor(sample.W, sample.coords, 1e9, local_intercept=False)
    errors = model.fit(sample.data, sample.target).rho_se_
    assert_allclose(model.fit(sample.data, sample.target + 1e4).rho_se_, errors, rtol=1e-3)


def test_the_zero_and_unit_of_the_target_change_no_lag(sample):
    model = LocalLagRegressor(sample.W, sample.coords)
    lags = model.fit(sample.data, sample.target).rho_
    assert_allclose(model.fit(sample.data, 1e6 * sample.target + 1e9).rho_, lags, atol=1e-6)


@pytest.mark.parametrize("adaptive", [True, False])
def test_region_dummies_islands_and_crowded_addresses(case, adaptive):
    cls, X, y = case
    X = X.assign(east=1.0 * (X["x"] > 0.5))
    X["x"] += 100 * X["east"]
    X.loc[:29, PLACE] = X.loc[0, PLACE].to_numpy()
    X.loc[297:, "y"] = [10.0, 20.0, 30.0]
    model = cls(RadiusWeights(0.12, coords=PLACE), None, 20 if adaptive else 0.2, adaptive).fit(
        X, y
    )
    assert np.isfinite([model.rho_, model.rho_se_, scores(model, X)]).all()
    assert abs(np.ravel(model.coef_)[-1]) < 1.5  # The dummy has no effect.
    assert np.isfinite(model.coef_table()).all(axis=None) and 0 <= p_value(model) <= 1


def test_all_units_at_one_address(case, sample):
    cls, X, y = case
    model = cls(sample.W, PLACE).fit(X.assign(x=3.0, y=4.0), y)
    assert np.ptp(model.rho_) < 1e-9
    assert "not available" in model.summary()


@pytest.mark.parametrize("adaptive", [True, False])
def test_new_places_get_their_own_lag_and_far_ones_the_mean(case, adaptive):
    cls, X, y = case
    model = cls(KNNWeights(6, coords=PLACE), None, 60 if adaptive else 0.25, adaptive).fit(X, y)
    order = model._results.training.order
    near = model._results.local.surface.at(X[PLACE].to_numpy()[order] + 1e-9)
    assert_allclose(near, model._results.local.surface.deviations, atol=1e-6)

    far = X.assign(x=X["x"] + 1000).set_axis(X.index + 1000)
    W = KNNWeights(6, coords=PLACE).build(far).transform("r").sparse.toarray()
    inverse = np.linalg.inv(np.eye(300) - model.coef_table().loc["rho", "coef"] * W)
    expected = inverse @ (far[["x0", "x1"]] @ np.ravel(model.coef_) + model.intercept_)
    if is_classifier(model):
        expected /= np.linalg.norm(inverse, axis=1)
    with pytest.warns(UserWarning, match="far off the map"):
        assert_allclose(scores(model.set_params(new_rows="together"), far), expected, atol=1e-6)


@pytest.mark.parametrize("conditional", [True, False])
def test_prediction_is_stable_where_the_lag_passes_one(conditional):
    drawn = make_local_lag_regression(600, rho_std=0, coef=(1,), random_state=3)
    x, east = drawn.data["x0"], drawn.coords["x"] > 0.6
    lagged = drawn.W @ x
    y = 50 + drawn.target + east * (3 * lagged + 6 * (drawn.W @ lagged))
    model = LocalLagRegressor(drawn.W, drawn.coords, 0.15, conditional=conditional)
    model.fit(drawn.data[100:], y[100:])
    assert model.rho_.max() > 1 and "cut it there" in " ".join(model.summary().split())
    plain = LinearRegression().fit(drawn.data[100:], y[100:])
    assert model.score(drawn.data[:100], y[:100]) > plain.score(drawn.data[:100], y[:100])


def test_neighbours_labels_help_the_classifier(baltimore):
    model = LocalLagClassifier(KNNWeights(8, coords=baltimore.coords))
    folds = KFold(3, shuffle=True, random_state=0)
    given, alone = (
        cross_val_score(each, baltimore.data, baltimore.target, cv=folds, scoring="neg_log_loss")
        for each in (model, LocalLagClassifier())
    )
    assert given.mean() > 0.7 * alone.mean()
    model.fit(baltimore.data, baltimore.target)
    losses = [
        log_loss(baltimore.target, model.set_params(conditional=flag).predict_proba(baltimore.data))
        for flag in (True, False)
    ]
    assert losses[0] < losses[1]


def test_narrow_windows_do_not_flatter_training_rows(case):
    cls, X, y = case
    model = cls(KNNWeights(6, PLACE), bandwidth=0.08)
    scoring = "neg_log_loss" if cls is LocalLagClassifier else "neg_mean_squared_error"
    folds = KFold(10, shuffle=True, random_state=0)
    found = cross_validate(model, X, y, cv=folds, scoring=scoring, return_train_score=True)
    assert found["train_score"].mean() / found["test_score"].mean() > 0.9


def test_correlated_noise_does_not_inflate_the_classifiers_coefficients():
    drawn = make_spatial_classification(2_000, rho=0.8, structural=True, random_state=0)
    models = [LocalLagClassifier(drawn.W, drawn.coords, h, conditional=False) for h in ("cv", 0.05)]
    models.append(SpatialLogitGMM(drawn.W, conditional=False))
    chosen, narrow, constant = (np.abs(m.fit(drawn.data, drawn.target).coef_).sum() for m in models)
    assert abs(chosen - constant) < (narrow - constant) / 2


def test_boston_errors_fall_as_in_the_slides(shared):
    tracts = pd.read_csv(shared / "data" / "boston_tracts.csv")
    X = tracts[["CRIM", "ZN", "INDUS", "CHAS", "AGE", "TAX", "PTRATIO", "B"]].join(
        [tracts[["NOX", "RM"]] ** 2, np.log(tracts[["DIS", "RAD", "LSTAT"]])]
    )
    W = DelaunayWeights(coords=tracts[PLACE])
    models = SpatialLagRegressor(), SpatialLagRegressor(W), LocalLagRegressor(W, bandwidth=4.34)
    plain, constant, local = (
        float(
            re.findall(r"squared residuals +(\S+)", m.fit(X, np.log(tracts["MEDV"])).summary())[0]
        )
        for m in models
    )
    assert plain == pytest.approx(16.378, abs=1e-3)
    assert local < 0.9 * constant < 0.75 * plain


def test_bandwidths_on_the_sphere_are_metres(sample):
    degrees = sample.coords * 0.01
    model = LocalLagRegressor(KNNWeights(6, coords=degrees, metric="haversine"), degrees, 333.585)
    flat = LocalLagRegressor(KNNWeights(6, coords=degrees), bandwidth=0.003)
    for each in (model, flat):
        each.fit(sample.data, sample.target)
    assert_allclose(model.rho_, flat.rho_, atol=1e-4)


def test_a_stored_model_keeps_its_surface_and_errors(case):
    cls, X, y = case
    model = cls(KNNWeights(6, coords=PLACE), bandwidth=0.3).fit(X[20:], y[20:])
    errors, predicted = model.rho_se_, scores(model, X)
    copy = pickle.loads(pickle.dumps(model))
    assert_allclose(scores(copy, X), predicted, rtol=0)
    assert_allclose(copy.rho_se_, errors, rtol=0)


def test_progress_and_cautions(binary, capsys):
    model = LocalLagClassifier(binary.W, binary.coords, 0.2, max_iter=1, verbose=1)
    with pytest.warns(ConvergenceWarning, match="not settled"):
        model.fit(binary.data, binary.target)
    assert "LocalLagClassifier" in capsys.readouterr().err
    starved = LocalLagRegressor(binary.W, binary.coords, 1e-5).fit(binary.data, binary.target)
    assert "no unit but their own" in starved.summary()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"coords": None}, "coords is not set"),
        ({"bandwidth": 0}, "positive number"),
        ({"bandwidth": "aic"}, "positive number"),
        ({"bandwidth": 0.3, "adaptive": True}, "counts neighbours"),
    ],
)
def test_bad_parameters(sample, options, words):
    model = LocalLagRegressor(sample.W, sample.coords).set_params(**options)
    with pytest.raises(ValueError, match=words):
        model.fit(sample.data, sample.target)


@pytest.mark.parametrize("pattern", ["radial", "gradient", "plateau", "step"])
def test_generators_follow_their_equation(pattern):
    drawn = make_local_lag_regression(2000, pattern=pattern, rho=0.3, random_state=0)
    noise = drawn.target - drawn.rho * (drawn.W @ drawn.target) - 1 - 0.5 * drawn.data["x0"]
    assert_allclose([noise.mean(), noise.std()], [0, 1], atol=0.06)
    assert_allclose([drawn.rho.mean(), drawn.rho.std(ddof=0)], [0.3, 0.1])
    with pytest.raises(ValueError, match="between -1 and 1"):
        make_local_lag_classification(100, pattern=pattern, rho=0.95)
