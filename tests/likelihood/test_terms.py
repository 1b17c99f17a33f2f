"""Fields, random intercepts and smooth terms, as a user meets them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler
from terms_support import PLACE, matern, sample

from sklearn_spatial import (
    SpatialLagRegressor,
    SpatialLogitML,
    SpatialOrderedProbitML,
    SpatialProbitML,
    SpatialTobitML,
)
from sklearn_spatial.diagnostics import specification_tests
from sklearn_spatial.fields import MaternField
from sklearn_spatial.inspection import scenario, terms
from sklearn_spatial.pipeline import make_pipeline
from sklearn_spatial.plot import TermDisplay
from sklearn_spatial.weights import KNNWeights, RadiusWeights

X, Z, TRUE_FIELD, TRUE_GROUPS = sample()
Y = Z > 0
NEW = sample(seed=1)[0].set_axis(range(1000, 1300))
FIELD, NEAR = MaternField(PLACE, resolution=0.07), KNNWeights(5, PLACE)
ALL = {"field": FIELD, "random_effects": "g", "smooth": ["b"]}


@pytest.fixture(scope="module")
def logit():
    return SpatialLogitML(**ALL).fit(X, Y)


@pytest.fixture(scope="module")
def lagged():
    return SpatialProbitML(NEAR, **ALL).fit(X, Y)


@pytest.fixture(params=["logit", "lagged"])
def model(request):
    return request.getfixturevalue(request.param)


def test_a_field_agrees_with_an_exact_gaussian_process():
    z, rows = Z - np.sin(2 * X["b"].to_numpy()) - TRUE_GROUPS, X[[*PLACE, "a"]]
    design = np.column_stack([np.ones(len(z)), X["a"]])

    def profile(logs):
        range_, scale, noise = np.exp(logs)
        covariance = scale**2 * matern(X[PLACE], X[PLACE], range_) + noise**2 * np.eye(len(z))
        precision = np.linalg.inv(covariance)
        beta = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ z)
        weights = precision @ (z - design @ beta)
        value = np.linalg.slogdet(2 * np.pi * covariance)[1] + (z - design @ beta) @ weights
        return value / 2, beta, scale**2 * weights

    best = optimize.minimize(lambda logs: profile(logs)[0], np.log([0.4, 1, 0.7]), tol=1e-2)
    (value, beta, weights), exact = profile(best.x), np.exp(best.x)
    tobit = SpatialTobitML(field=MaternField(PLACE), lower=None).fit(rows, z)
    assert_allclose([tobit.field_range_, tobit.field_scale_, tobit.scale_], exact, rtol=0.05)
    assert_allclose([tobit.intercept_, *tobit.coef_], beta, atol=0.01)
    assert tobit.log_likelihood_ == pytest.approx(-value, abs=1)
    kriged = beta[0] + beta[1] * NEW["a"] + matern(NEW[PLACE], X[PLACE], exact[0]) @ weights
    assert np.std(tobit.predict(NEW[rows.columns]) - kriged) < 0.04


def test_crossed_intercepts_agree_with_statsmodels():
    formulas = pytest.importorskip("statsmodels.formula.api")
    rows = X[["a", "g"]].assign(h=(X["x"] * 8).astype(int))
    tobit = SpatialTobitML(random_effects=["g", "h"], lower=None).fit(rows, Z)
    parts = {"g": "0 + C(g)", "h": "0 + C(h)"}
    exact = formulas.mixedlm("z ~ a", rows.assign(z=Z), groups=np.ones(len(Z)), vc_formula=parts)
    exact, table = exact.fit(reml=False), tobit.coef_table()
    assert tobit.log_likelihood_ == pytest.approx(exact.llf, abs=1e-3)
    assert_allclose(table["coef"], [*exact.fe_params, *np.sqrt([*exact.vcomp, exact.scale])], 0.01)
    assert_allclose(table["std_err"][:2], exact.bse_fe, rtol=0.01)

    # The last pair of levels is new to the fit, and the second level of g was never seen.
    new = pd.DataFrame({"a": 0.0, "g": [3, 99], "h": [2, 2]})
    found = terms(tobit, new)
    assert found["g"][1] == 0
    assert found["g_se"][1] == pytest.approx(table["coef"]["scale(g)"])
    assert_allclose(tobit.predict(new), tobit.intercept_ + found["g"] + found["h"])


def test_the_table_and_the_terms_recover_the_truth(logit):
    assert list(logit.coef_table().index[3:]) == ["field range", "field scale", "scale(g)"]
    assert logit.coef_table()["coef"]["field range"] == pytest.approx(logit.field_range_)
    # Wald tests of a range or a variance mislead, so the table gives none.
    assert logit.coef_table()["p_value"].isna().tolist() == [False] * 3 + [True] * 3
    assert logit.aic_ == pytest.approx(2 * 7 - 2 * logit.log_likelihood_)
    assert "Effective degrees of freedom of s(b)" in logit.summary()
    found = terms(logit, X)
    assert list(found) == ["field", "field_se", "g", "g_se", "s(b)", "s(b)_se"]
    curve = found["s(b)"] + logit.coef_[0, 1] * X["b"]
    pairs = (found["field"], TRUE_FIELD), (found["g"], TRUE_GROUPS), (curve, np.sin(2 * X["b"]))
    assert all(np.corrcoef(*pair)[0, 1] > 0.7 for pair in pairs)


def test_predictions_are_continuous_and_ignore_their_batch(logit):
    line = pd.DataFrame({"x": np.linspace(-3, 4, 7001), "y": 0.4, "a": 0.0, "b": 0.0, "g": 3})
    chances = logit.predict_proba(line)[:, 1]
    assert np.abs(np.diff(chances)).max() < 0.01
    assert_allclose(logit.predict_proba(line[3500:3503])[:, 1], chances[3500:3503])


def test_far_from_the_data_a_prediction_is_the_prior(logit):
    rows = pd.concat([X[:1], X[:3].assign(x=[6.0, 40.0, 1e4], g=-1)])
    prior = clone(logit).set_params(conditional=False).fit(X, Y).predict_proba(rows)
    assert_allclose(logit.predict_proba(rows)[1:], prior[1:], atol=0.003)
    assert_allclose(terms(logit, rows)["field_se"][1:], logit.field_scale_, rtol=0.01)


def test_a_spline_adds_nothing_beyond_its_range(logit):
    beyond = X[:3].assign(b=[X["b"].max(), 10, 1e6])
    assert np.ptp(terms(logit, beyond)["s(b)"]) < 1e-12


def test_a_training_row_does_not_see_its_own_label():
    rows, fixed = X[[*PLACE, "a"]], SpatialLogitML(field=MaternField(PLACE, range=0.4))
    seen = clone(fixed).fit(rows, Y).predict_proba(rows[:1])
    hidden = clone(fixed).set_params(unlabelled="keep").fit(rows, np.append(np.nan, Y[1:]))
    assert_allclose(seen, hidden.predict_proba(rows[:1]), atol=0.01)


def test_effects_and_scenarios_are_changes_in_the_unconditional_prediction(model):
    model = pickle.loads(pickle.dumps(model)).set_params(conditional=False, new_rows="together")

    def mean_at(step):
        return model.predict_proba(X.assign(b=X["b"] + step))[:, 1].mean()

    slope = (mean_at(1e-4) - mean_at(-1e-4)) / 2e-4
    # The two rows at the ends of the range sit on a kink of the curve.
    assert model.effects()["total"]["b"] == pytest.approx(slope, rel=0.01)
    change = scenario(model, X, X.assign(b=X["b"] + 0.5))["change"]["all"]
    assert change == pytest.approx(mean_at(0.5) - mean_at(0), rel=1e-3)


def test_an_effects_error_includes_that_of_the_spline(logit):
    step = scenario(logit, X, X.assign(b=X["b"] + 1e-4))["std_err"]["all"]
    assert logit.effects()["total_se"]["b"] == pytest.approx(step / 1e-4, rel=0.01)
    linear = clone(logit).set_params(smooth=False).fit(X, Y)
    near_the_bend = X.assign(b=X["b"] + 0.1 * (X["b"].abs() < 0.3))
    errors = [scenario(m, X, near_the_bend)["std_err"]["changed"] for m in (logit, linear)]
    assert errors[0] > 2 * errors[1]


def test_a_stored_model_predicts_the_same_and_names_no_private_path(model):
    stored = pickle.dumps(model)
    assert b"sklearn_spatial._" not in stored
    assert b"fields._" not in stored
    assert_allclose(pickle.loads(stored).predict_proba(NEW), model.predict_proba(NEW))


def test_rows_alone_and_together_nearly_agree_beside_a_lag(lagged):
    together = pickle.loads(pickle.dumps(lagged)).set_params(new_rows="together")
    rows = NEW[:15].assign(g=[*range(14), 99])
    assert_allclose(lagged.predict_proba(rows), together.predict_proba(rows), atol=0.03)


def test_a_field_removes_a_false_lag(lagged):
    alone = SpatialProbitML(NEAR, random_effects="g", smooth=["b"]).fit(X, Y)
    assert alone.coef_table()["ci_low"]["rho"] > 0.2
    assert "field=MaternField" in alone.summary()
    assert lagged.coef_table()["ci_low"]["rho"] < 0
    assert specification_tests(lagged)["p_value"].min() > 0.01


def test_a_pipeline_and_a_search_reach_the_terms(logit):
    pipe = make_pipeline(StandardScaler(), SpatialLogitML(**ALL))
    assert_allclose(pipe.fit(X, Y).predict_proba(NEW), logit.predict_proba(NEW), atol=1e-4)
    assert_allclose(terms(pipe, NEW), terms(logit, NEW), atol=1e-3)
    grid = {"field__range": [0.4, 50]}
    search = GridSearchCV(SpatialLogitML(field=FIELD), grid, scoring="neg_log_loss", cv=2)
    assert search.fit(X, Y).best_estimator_.field_range_ == 0.4
    assert "field range" not in search.best_estimator_.coef_table().index


def test_the_plots_show_the_terms(logit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert_allclose(TermDisplay.from_estimator(logit, X).values, terms(logit, X)["field"])
    curve = TermDisplay.from_estimator(logit, X, "b")
    expected = terms(logit, X)["s(b)"] + logit.coef_[0, 1] * (X["b"] - X["b"].mean())
    assert_allclose(curve.line_.get_ydata(), expected.to_numpy()[np.argsort(X["b"].to_numpy())])
    assert (curve.errors > 0).all()
    with pytest.raises(ValueError, match=r"one of \['field', 's\(b\)'\]"):
        TermDisplay.from_estimator(logit, X, "a")
    pyplot.close("all")


def test_a_variance_of_zero_is_a_normal_result():
    # Every group, and every place, has the same labels.
    rows = pd.DataFrame({"a": np.tile(X["a"][:10], 9), "g": np.repeat(range(9), 10)})
    rows, y = rows.assign(x=rows["g"] // 3, y=rows["g"] % 3), np.tile(Y[:10] ^ (Z[:10] > 2), 9)
    model = SpatialLogitML(field=MaternField(PLACE, resolution=0.5), random_effects="g").fit(
        rows, y
    )
    table = model.coef_table().loc[["field scale", "scale(g)"]]
    assert model.field_scale_ == 0
    assert (table[["coef", "ci_low"]] == 0).all(axis=None)
    assert table["ci_high"].between(0.05, 3).all()
    assert model.summary().count("variance is estimated at zero") == 2
    assert_allclose(model.coef_, SpatialLogitML().fit(rows[["a"]], y).coef_, rtol=1e-3)


def test_a_range_that_the_mesh_cannot_resolve_warns():
    with pytest.warns(UserWarning, match="cannot resolve a shorter one"):
        SpatialTobitML(field=MaternField(PLACE, resolution=0.4)).fit(X, Z.clip(0))


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"field": FIELD}, {"x": 1, "y": 2}, "only one location"),
        ({"field": MaternField([*PLACE, "a"])}, {}, "needs two coordinates"),
        ({"field": MaternField(PLACE, range=1e-5)}, {}, "range=1e-05 cannot be resolved"),
        ({"field": MaternField(PLACE, range=-1)}, {}, "positive distance"),
        ({"field": MaternField(PLACE, resolution=1e-9)}, {}, "too fine"),
        ({"field": NEAR}, {}, "must be a MaternField"),
        ({"random_effects": "g"}, {"g": "one"}, "only one level"),
        ({"random_effects": "g"}, {"g": range(300)}, "different level in every row"),
        ({"random_effects": "g"}, {"g": X["g"].where(X.index > 0)}, "missing"),
        ({"smooth": ["c"]}, {}, "not one of the numeric features"),
        ({"smooth": ["g"]}, {"g": X["g"] % 2}, "only 2 distinct values"),
        ({"smooth": True}, {f"c{k}": X["a"] + k * X["b"] for k in range(96)}, "limit is 100"),
    ],
)
def test_bad_input_is_refused(options, change, message):
    with pytest.raises(ValueError, match=message):
        SpatialLogitML(**options).fit(X.assign(**change), Y)


def test_many_zone_dummies_are_cautioned():
    zones = (5 * X["x"]).astype(int) * 5 + (5 * X["y"]).astype(int)
    for groups, is_cautioned in ((zones, True), (X["g"], False)):
        rows = X.assign(g=groups)
        summary = SpatialLagRegressor(NEAR, formula="a + C(g)").fit(rows, Z).summary()
        assert ("random_effects='zone'" in " ".join(summary.split())) == is_cautioned


@pytest.mark.parametrize("standardize", [True, False])
def test_an_ordered_probit_with_islands_is_the_same_from_either_end(standardize):
    rows, y = X[[*PLACE, "a"]], np.digitize(Z, [-1, 0, 1.5])
    model = SpatialOrderedProbitML(RadiusWeights(0.05, PLACE), standardize=standardize)
    up, down = (clone(model).fit(rows, target) for target in (y, 3 - y))
    assert_allclose(up.predict_proba(rows), down.predict_proba(rows)[:, ::-1], atol=1e-4)
    assert_allclose(up.cutpoints_, -down.cutpoints_[::-1], atol=1e-4)


def test_separation_is_found_beside_a_lag():
    rows = X[[*PLACE, "a"]].assign(rare=1.0 * (Y & (X.index < 30)))
    with pytest.warns(ConvergenceWarning, match="separat.*rare"):
        SpatialProbitML(NEAR).fit(rows, Y)


def test_training_rows_keep_their_probabilities_when_a_feature_is_recoded():
    rows = X[PLACE].assign(v=1.0 * (X["a"] > 0), level=X.index % 3)
    recoded = rows.assign(v=1 - rows["v"], level=(rows["level"] + 1) % 3)
    model = SpatialProbitML(NEAR, formula="v + C(level)")
    one, other = (clone(model).fit(each, Y).predict_proba(each) for each in (rows, recoded))
    assert_allclose(one, other, atol=1e-4)
    assert special.logit(one[:, 1]).std() > 0.5


def test_a_new_row_at_a_shared_address_keeps_the_labels_there():
    villages = X[PLACE][:20].loc[np.repeat(range(20), 15)].reset_index(drop=True)
    shares = np.repeat(np.tile([0.1, 0.9], 10), 15)
    y = np.random.default_rng(0).random(300) < shares
    model = SpatialLogitML(field=MaternField(PLACE, range=0.1)).fit(villages, y)
    assert np.corrcoef(model.predict_proba(villages)[:, 1], shares)[0, 1] > 0.8


def test_an_outlying_feature_does_not_make_a_prediction_certain(logit):
    chances = logit.predict_proba(NEW[:2].assign(a=[-1e3, -1e6], b=0.0, x=0.5, y=0.5, g=0))[:, 1]
    assert chances[0] == chances[1] > 0


def test_a_field_in_the_place_of_the_weights_is_refused():
    rows = pd.DataFrame(np.random.default_rng(0).uniform(size=(30, 3)), columns=["a", "x", "y"])
    with pytest.raises(ValueError, match=r"W is a MaternField.*field=MaternField"):
        SpatialLogitML(MaternField(["x", "y"])).fit(rows, np.arange(30) % 2)
