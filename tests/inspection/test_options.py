"""Chosen variables, elasticities, base levels, and scenarios by group."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from houses import COORDS, FORMULA, LATENT, RECIPE, N, W, X, target
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    PolynomialFeatures,
    StandardScaler,
)
from statsmodels.formula import api as smf

from sklearn_spatial import (
    SpatialLagRegressor,
    SpatialLogitGMM,
    SpatialLogitML,
    SpatialMultinomialGMM,
    SpatialPoissonML,
    SpatialProbitGMM,
    SpatialProbitML,
)
from sklearn_spatial._inference.variables import Variables
from sklearn_spatial.diagnostics import likelihood_ratio_test
from sklearn_spatial.inspection import effects, scenario
from sklearn_spatial.pipeline import make_pipeline
from sklearn_spatial.preprocessing import SpatialLag

NUMBERS, SOLD, GRADE = X[["age", "size"]], LATENT > 0, target("Ordered").cat.codes
DATA = X.assign(sold=1 * SOLD, grade=GRADE)


@pytest.mark.parametrize("method", ["dydx", "eyex", "dyex", "eydx"])
@pytest.mark.parametrize(
    ("model", "theirs", "name"),
    [
        (SpatialLogitML(), smf.logit, "sold"),
        (SpatialProbitML(), smf.probit, "sold"),
        (SpatialMultinomialGMM(), smf.mnlogit, "grade"),
    ],
)
def test_without_a_lag_elasticities_are_statsmodels(model, theirs, name, method):
    if name == "grade" and method.endswith("ex"):
        pytest.skip("statsmodels fails on these for many classes.")
    table = model.fit(NUMBERS, DATA[name]).effects(method=method)
    wanted = theirs(f"{name} ~ age + size", DATA).fit(disp=0).get_margeff(method=method)
    np.testing.assert_allclose(table["total"], wanted.margeff.ravel(), 1e-4)
    np.testing.assert_allclose(table["total_se"], wanted.margeff_se.ravel(), 1e-3)


@pytest.mark.parametrize("kind", [SpatialProbitGMM, SpatialLagRegressor])
def test_with_a_lag_an_elasticity_is_that_of_the_models_predictions(kind):
    is_linear = kind is SpatialLagRegressor
    model = kind(W, formula=FORMULA, durbin=["size"], conditional=False)
    model.fit(X, LATENT + 20 if is_linear else SOLD)

    def logs(factors):
        rows = X.assign(size=X["size"] * factors)
        return np.log(model.predict(rows) if is_linear else model.predict_proba(rows)[:, 1])

    table = effects(model, X, variables="size", method="eyex", per_unit=True)
    np.testing.assert_allclose(table["total"], (logs(1 + 1e-5) - logs(1 - 1e-5)) / 2e-5, 1e-4)
    one = 1e-5 * (np.arange(N) == 7)
    assert table["direct"].iloc[7] == pytest.approx((logs(1 + one) - logs(1 - one))[7] / 2e-5, 1e-4)
    mean = model.effects(variables=["size"], method="eyex")
    assert mean.loc["size", "total"] == pytest.approx(table["total"].mean(), 1e-5)


def test_what_has_no_elasticity():
    model = SpatialLagRegressor(W, formula=FORMULA).fit(X, LATENT)
    with pytest.raises(ValueError, match="zero or negative.*'dyex'"):
        model.effects(method="eyex")
    with pytest.raises(ValueError, match="method must be one of"):
        model.effects(method="elasticity")
    levels = [model.effects(variables="wall", method=each) for each in ("dydx", "dyex")]
    pd.testing.assert_frame_equal(*levels)


def test_chosen_variables_are_the_only_ones_computed(monkeypatch):
    model = SpatialLogitGMM(W, formula=FORMULA).fit(X, SOLD)
    whole, between, changed = model.effects(), Variables.between, set()
    monkeypatch.setattr(Variables, "between", lambda *a: changed.add(a[1]) or between(*a))
    table = model.effects(variables=["size", "age"])
    pd.testing.assert_frame_equal(table, whole.loc[["size", "age"]])
    assert 1 not in changed  # The position of wall.
    with pytest.raises(ValueError, match="variables names 'garage', which is none"):
        model.effects(variables=["garage"])
    stepped = SpatialLagRegressor(W, formula="size + I(age > 30)").fit(X, LATENT)
    assert list(stepped.effects(variables="size").index) == ["size"]


def test_our_pipeline_has_the_effects_and_scenarios_of_the_same_formula():
    steps = make_column_transformer(
        (PolynomialFeatures(include_bias=False), ["age"]),
        (OneHotEncoder(drop="first"), ["wall"]),
        (StandardScaler(), ["size"]),
        verbose_feature_names_out=False,
    )
    given, last = X.join(COORDS), SpatialProbitML(RECIPE)
    pipe = make_pipeline(steps, SpatialLag(RECIPE, ["size"]), StandardScaler(), last)
    same = SpatialProbitML(RECIPE, formula="age + I(age**2) + wall + size", durbin=["size"])
    pipe.fit(given, SOLD), same.fit(given, SOLD)
    for method in "dydx", "eyex":
        pd.testing.assert_frame_equal(
            pipe.effects(method=method), same.effects(method=method), atol=1e-4, rtol=1e-3
        )
    after = given.assign(size=given["size"] + 10 * given["garage"])
    pd.testing.assert_frame_equal(
        *(scenario(m, given, after) for m in (pipe, same)), atol=1e-5, rtol=1e-3
    )
    with pytest.raises(ValueError, match="'east', which enters none"):
        pipe.effects(variables=["east"])
    loaded = pickle.loads(pickle.dumps(pipe))
    pd.testing.assert_frame_equal(loaded.effects(given), pipe.effects())
    with pytest.raises(ValueError, match="needs X"):
        loaded.effects()


def test_a_scenario_by_group_is_the_weighted_mean_of_its_units():
    weights = 1.0 + X["garage"]
    model = SpatialLogitGMM(W, formula=FORMULA).fit(X, SOLD, sample_weight=weights)
    after = X.assign(size=X["size"] + 10 * (X["district"] == "west"))
    units = scenario(model, X, after, per_unit=True)["change"]
    table = scenario(model, X, after[::-1], by=["district", "wall"])
    keys = [X["district"], X["wall"]]
    wanted = (units * weights).groupby(keys).sum() / weights.groupby(keys).sum()
    pd.testing.assert_series_equal(table["change"], wanted, check_names=False)
    by_label = scenario(model, X, after, by=X["district"][::-1])
    np.testing.assert_allclose(by_label.loc["west"], scenario(model, X, after).loc["changed"])


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("C(wall, contr.treatment('brick'))", ["adobe", "wood"]),
        ("C(wall, levels=['wood', 'brick', 'adobe'])", ["brick", "adobe"]),
        ("C(wall, contr.treatment('wood')) * size", ["adobe", "brick"]),
        ("C(wall, contr.sum)", ["brick", "wood"]),
    ],
)
def test_effects_are_against_the_formulas_base_level(term, levels):
    model = SpatialLagRegressor(formula=f"{term} + age").fit(X, LATENT)
    for table in model.effects(variables="wall"), effects(model, X, variables="wall"):
        assert list(table.index) == [f"wall[{level}]" for level in levels]
        if "*" not in term and "sum" not in term:
            np.testing.assert_allclose(table["total"], model.coef_table()["coef"].iloc[1:3])


def test_plain_dummies_get_advice_only_where_it_is_due():
    dummies = NUMBERS.join(pd.get_dummies(X["wall"], dtype=float))
    for given in dummies, dummies.drop(columns="adobe"):
        model = SpatialLogitGMM(W).fit(given, SOLD)
        assert "look derived" not in " ".join(model.summary().cautions)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            model.effects()
    with pytest.warns(UserWarning, match="wood is a level of one factor with brick"):
        model.effects(discrete=["wood"])
    without_base = SpatialLogitGMM(W, fit_intercept=False).fit(dummies, SOLD)
    assert "a level of one factor" in " ".join(without_base.summary().cautions)


RENTS = {name: f"rent_{name}" for name in ("low", "mid", "high")}


@pytest.mark.parametrize("method", ["dydx", "eyex"])
def test_own_and_cross_effects_of_alternatives_follow_the_predictions(method):
    rng, y = np.random.default_rng(0), target("Multinomial")
    given = NUMBERS.assign(**{c: rng.uniform(1, 2, N) + 0.3 * (y == k) for k, c in RENTS.items()})
    given["can"] = (y == "high") | (rng.random(N) < 0.7)
    given["rent_high"] = given["rent_high"].where(given["can"])
    model = SpatialMultinomialGMM(W, alternatives={"rent": RENTS}, available={"high": "can"})
    pipe = make_pipeline(StandardScaler(), model.set_params(conditional=False)).fit(given, y)
    table = pipe.effects(method=method)
    assert list(table.loc["low"].index) == ["age", "size", *RENTS.values()]
    for name in "rent_mid", "rent_high", "size":
        step = 1e-5 * (given[name] if method == "eyex" else 1)
        up, down = (
            pipe.predict_proba(given.assign(**{name: given[name] + s})) for s in (step, -step)
        )
        change = pd.DataFrame(up - down, columns=pipe.classes_) / 2e-5
        wanted = (change / np.where(up > 0, up, np.nan) if method == "eyex" else change).mean()
        found = table.xs(name, level="feature")["total"]
        np.testing.assert_allclose(found, wanted[found.index], 1e-3)
    own = model.effects(variables=["rent_mid"], method=method).loc["rent_mid"]
    np.testing.assert_allclose(own, table.xs("rent_mid", level="feature"), 1e-6)


@pytest.mark.filterwarnings("ignore:Do not read the lag")
def test_elasticities_follow_a_smooth_term():
    model = SpatialProbitML(W, smooth=["age"], conditional=False)
    pipe = make_pipeline(StandardScaler(), model).fit(NUMBERS, SOLD)
    # The spline has a kink at each end of the range, so the steps there go inwards.
    age = X["age"]
    above = 1e-5 * (1.0 - (age == age.max()) + (age == age.min()))
    up, down = (
        pipe.predict_proba(NUMBERS.assign(age=age * (1 + s)))[:, 1] for s in (above, above - 2e-5)
    )
    found = pipe.effects(variables="age", method="eyex").loc["age", "total"]
    assert found == pytest.approx(np.log(up / down).mean() / 2e-5, 1e-3)


def test_a_model_with_alternatives_alone_has_effects_and_a_likelihood_ratio():
    rng, y = np.random.default_rng(0), target("Multinomial")
    rents = pd.DataFrame({c: rng.uniform(1, 2, N) + 0.3 * (y == k) for k, c in RENTS.items()})
    small = SpatialMultinomialGMM(alternatives={"rent": RENTS}).fit(rents, y)
    assert "rent_mid" in small.summary() and len(effects(small, rents)) == 9
    large = clone(small).fit(rents.join(NUMBERS), y)
    assert likelihood_ratio_test(small, large)["df"] == 4
    with pytest.raises(ValueError, match="differ in the values of 'rent'"):
        likelihood_ratio_test(clone(small).fit(rents**2, y), large)
    after = rents.join(NUMBERS).assign(rent_mid=rents["rent_mid"] + X["garage"])
    after.loc[:9, "age"] += 1
    table = scenario(large, rents.join(NUMBERS), after)
    assert table.loc[("mid", "others"), "change"] == 0 < table.loc[("mid", "changed"), "change"]


def test_an_effect_that_the_clusters_cannot_measure_has_no_error():
    model = SpatialLagRegressor(W, formula="age + district", cluster="district")
    errors = model.fit(X, LATENT).effects()["total_se"]
    assert errors.isna().to_dict() == {"age": False, "district[west]": True}


def test_a_factor_costs_the_same_few_runs_of_the_steps_whatever_its_levels():
    runs = []
    count = FunctionTransformer(lambda a: runs.append(len(a)) or a)
    steps = make_column_transformer(
        (OneHotEncoder(drop="first", sparse_output=False, max_categories=12), ["zone"]),
        ("passthrough", ["size"]),
    )
    given = NUMBERS.assign(
        zone=pd.Series(np.arange(N) % 15).map("z{:02}".format).mask(X["age"] < 9)
    )
    model = SpatialProbitML(W, durbin=True, conditional=False)
    pipe = make_pipeline(steps, StandardScaler(), count, model).fit(given, SOLD)
    runs.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        table = pipe.effects(variables="zone")
    assert len(table) == 14 and runs.count(N) == 2
    shares = [pipe.predict_proba(given.assign(zone=f"z{k:02}"))[:, 1].mean() for k in range(15)]
    np.testing.assert_allclose(table["total"], np.array(shares[1:]) - shares[0], atol=1e-7)


def test_a_scenario_without_a_graph_follows_the_exposure():
    given = NUMBERS.assign(people=X["age"])
    model = SpatialPoissonML(exposure="people").fit(given, (3 * LATENT.clip(0)).round())
    change = scenario(model, given, given.assign(people=1.1 * given["people"])).loc["all", "change"]
    assert change == pytest.approx(0.1 * model.predict(given).mean())
