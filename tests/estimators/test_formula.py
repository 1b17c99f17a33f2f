import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from catalogue import make, output
from houses import COORDS, FORMULA, LATENT, RECIPE, N, W, X, target
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score
from statsmodels.formula.api import ols

from sklearn_spatial import SpatialLagRegressor, SpatialLogitLGMM
from sklearn_spatial.diagnostics import dependence_tests

ROWS = X.join(COORDS)


@pytest.mark.parametrize(
    "name", ["SpatialLagRegressor", "SpatialProbitGMM", "SpatialMultinomialLGMM", "SpatialTobitML"]
)
def test_a_formula_and_durbin_terms_equal_columns_made_by_hand(name):
    brick, wood = X["wall"] == "brick", X["wall"] == "wood"
    columns = np.column_stack([X["age"], X["age"] ** 2, brick, wood, W @ brick, W @ wood])
    expected = make(name, W, conditional=False).fit(columns, target(name))
    model = make(name, RECIPE, formula="age + I(age**2) + wall", durbin=["wall"], conditional=False)
    model.fit(ROWS, target(name))
    assert_allclose(model.coef_, expected.coef_, rtol=2e-3)
    assert_allclose(output(model, ROWS), output(expected, columns), atol=1e-4)


@pytest.mark.parametrize("formula", [FORMULA, "0 + wall + np.log(size)", "C(garage):age"])
def test_terms_have_statsmodels_coefficients(formula):
    expected = (
        ols(f"y ~ {formula}", X.assign(y=LATENT)).fit().params.rename({"Intercept": "intercept"})
    )
    found = SpatialLagRegressor(formula=formula).fit(X, LATENT).coef_table()["coef"]
    assert_allclose(found[expected.index], expected)


def test_durbin_names_features_terms_or_variables():
    def lags(durbin, formula="age + I(age**2) + np.log(size) + wall"):
        model = SpatialLagRegressor(W, formula=formula, durbin=durbin).fit(X, LATENT)
        return [name for name in model.coef_table().index if name.startswith("lag(")]

    assert lags(["age", "I(age**2)"]) == ["lag(age)", "lag(I(age ** 2))"]
    assert lags("size") == ["lag(np.log(size))"]
    assert lags(True, "wall") == ["lag(wall[T.brick])", "lag(wall[T.wood])"]
    with pytest.raises(ValueError, match="durbin names 'garage'"):
        lags(["garage"])
    with pytest.raises(ValueError, match="no weights"):
        SpatialLagRegressor(durbin=True).fit(COORDS, LATENT)


def test_levels_and_knots_survive_folds_and_storage():
    formula = "bs(age, df=4) + scale(size) + wall"
    model = SpatialLogitLGMM(RECIPE, formula=formula, durbin=["size"])
    scores = cross_val_score(model, ROWS, LATENT > 0, cv=3, error_score="raise")
    assert scores.min() > (LATENT > 0).value_counts(normalize=True).max()
    stored = pickle.dumps(model.fit(ROWS[:200], LATENT[:200] > 0))
    assert b"formulaic" not in stored and b"west" not in stored
    wooden = (ROWS["wall"] == "wood")[200:].to_numpy()
    expected = model.predict_proba(ROWS[200:])[wooden]
    assert_allclose(pickle.loads(stored).predict_proba(ROWS[200:][wooden]), expected)

    changed = pickle.loads(stored)
    changed._results.training.encoder.checked[:, 0] += 0.1
    with pytest.raises(ValueError, match="installed formulaic gives the term bs"):
        changed.predict(ROWS)


def test_every_form_of_a_column_gives_one_fit():
    formula = "wall + garage + I(`plot size`**3) + C(floors)"
    clean = X.assign(**{"plot size": 1e5 * X["size"].round(), "floors": np.arange(N) % 3})
    expected = SpatialLagRegressor(formula=formula).fit(clean, LATENT).predict(clean)
    kinds = {"wall": object, "garage": "boolean", "plot size": "int32", "floors": "Int8"}
    unused = clean.assign(wall=pd.Categorical(X["wall"], ["straw", "wood", "brick", "adobe"]))
    for rows in (
        clean.astype(kinds),
        unused.assign(district=None),
        pl.DataFrame(clean.to_dict("list")),
    ):
        model = SpatialLagRegressor(formula=formula).fit(rows, LATENT.to_numpy())
        assert_allclose(model.predict(rows), expected)
    assert list(model.fit(unused, LATENT).effects().index[:2]) == ["wall[brick]", "wall[adobe]"]


def test_a_dot_stands_for_all_but_the_coordinates():
    model = SpatialLagRegressor(RECIPE, formula=". - district - wall").fit(ROWS, LATENT)
    assert list(model.effects().index) == ["age", "size", "garage[True]"]
    array = X[["age", "size"]].to_numpy()
    assert len(SpatialLagRegressor(W, formula="x0 * x1").fit(array, LATENT).coef_) == 3


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("agee + wall", "'agee'.*Did you mean 'age'"),
        ("root(age)", "'root'"),
        ("age +", r"'age \+' fails"),
        ("(age + size", "fails"),
        ("price ~ age", "right-hand side only"),
        ("age | wall", "several parts"),
        ("age + age^2", r"I\(x\*\*2\)"),
        ("age + lag(age)", "durbin"),
        ("I(age - age.mean())", "depends on the other rows"),
        ("np.log(age - 30)", r"NaN in column 'np.log\(age - 30\)'"),
        (["age"], "must be text"),
    ],
)
def test_a_slip_in_the_formula_is_named(formula, words):
    with pytest.raises(ValueError, match=words):
        SpatialLagRegressor(formula=formula).fit(X, LATENT)


def test_dependence_tests_take_a_formula_with_text():
    columns = pd.get_dummies(X[["age", "wall"]], drop_first=True)
    for model, y in (SpatialLogitLGMM(), LATENT > 0), (SpatialLagRegressor(), LATENT):
        expected = dependence_tests(model, columns, y, W)
        assert_allclose(
            dependence_tests(model.set_params(formula="age + wall"), ROWS, y, RECIPE),
            expected,
            1e-5,
        )


def test_faults_in_later_rows_are_named():
    rows = X.assign(floors=np.arange(N) % 3)
    model = SpatialLagRegressor(formula="age + wall + C(floors)").fit(rows, LATENT)
    for faulty, words in [
        (rows.assign(wall="straw"), "'wall'.*level 'straw'"),
        (rows.assign(floors=7), "'floors'.*level 7"),
        (rows.assign(wall=rows["wall"].mask(rows.index < 2)), "'wall'.*missing.*2 rows"),
        (rows.assign(age="old"), "'age'.*not numeric"),
        (rows.drop(columns="age"), "age"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.predict(faulty)
