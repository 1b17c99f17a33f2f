import numpy as np
import pandas as pd
import pytest
from catalogue import WITH_TABLES, make
from houses import COORDS, FORMULA, LATENT, RECIPE, N, W, X, predicted, target
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import is_classifier
from sklearn.pipeline import make_pipeline
from statsmodels.api import GLM, OLS, add_constant, families

from sklearn_spatial import SpatialLagRegressor, SpatialProbitGMM, SpatialProbitML
from sklearn_spatial.inspection import effects, scenario
from sklearn_spatial.preprocessing import SpatialLag

NUMBERS = X[["age", "size"]]
WEST = (X["district"] == "west").to_numpy()
LARGER = NUMBERS.assign(size=X["size"] + 15 * WEST)


# The classes that differ only in their solver answer in the same way.
@pytest.mark.parametrize(
    "name", [n for n in WITH_TABLES if "LGMM" not in n and "Probit" not in n or "Ordered" in n]
)
def test_scenarios_and_intervals_follow_the_unconditional_predictions(name):
    options = {"bandwidth": 0.4} if name.startswith("Local") else {"durbin": ["size"]}
    model = make(name, W, COORDS, **options).fit(NUMBERS, target(name))
    table = scenario(model, NUMBERS, LARGER)
    ends = model.set_params(conditional=False).predict_interval(NUMBERS)
    if is_classifier(model):
        shares = model.predict_proba(NUMBERS)
        centre = shares[:, 1] if len(model.classes_) == 2 else shares
    else:
        centre = model.predict(NUMBERS)
    assert ends.shape == (*centre.shape, 2)
    assert np.all((ends[..., 0] <= centre) & (centre <= ends[..., 1]))
    kind = {} if is_classifier(model) else {"kind": "mean"}
    narrow = model.predict_interval(NUMBERS, alpha=1 - 1e-9, **kind)
    assert_allclose(narrow[..., 0], centre, atol=1e-6)

    model.set_params(conditional=False)
    change = predicted(model, LARGER) - predicted(model, NUMBERS)
    expected = np.array([change[rows].mean(axis=0) for rows in (WEST, ~WEST, WEST | True)])
    assert_allclose(table["change"], expected.T.ravel(), atol=1e-8)
    assert list(table) == ["change", "std_err", "ci_low", "ci_high"]
    assert list(table.index.get_level_values(-1)[:3]) == ["changed", "others", "all"]


def test_changing_every_level_is_the_total_effect():
    model = SpatialProbitGMM(W, formula=FORMULA, durbin=["wall"]).fit(X, LATENT > 0)
    table = scenario(model, X.assign(wall="adobe"), X.assign(wall="wood"), alpha=0.1)
    total = effects(model, alpha=0.1).loc["wall[wood]"].filter(like="total")
    assert_allclose(table.loc["all"], total.drop("total_p_value"), rtol=1e-6)
    assert table.loc["others"].isna().all()


def test_a_scenario_passes_through_steps_and_may_move_units():
    before = NUMBERS.join(COORDS).set_axis([f"house {k}" for k in range(N)])
    after = before.assign(size=LARGER["size"].to_numpy())
    after.loc["house 3", "east"] += 0.2
    pipeline = make_pipeline(SpatialLag(RECIPE), SpatialLagRegressor(RECIPE, conditional=False))
    pipeline.set_output(transform="pandas").fit(before, LATENT.to_numpy())
    each = scenario(pipeline, before, after, per_unit=True)
    assert list(each.index) == list(before.index)
    assert_allclose(each["change"], pipeline.predict(after) - pipeline.predict(before), atol=1e-8)
    assert_frame_equal(scenario(pipeline, before, after.iloc[::-1, ::-1], per_unit=True), each)


def test_other_units_are_refused():
    model = SpatialLagRegressor(W).fit(NUMBERS, LATENT)
    for after, words in [
        (LARGER[:100], "240 rows, and after has 100"),
        (LARGER.set_axis(pd.RangeIndex(1, N + 1)), "lacks 0"),
        (LARGER.rename(columns={"size": "area"}), "'area', 'size'"),
        (LARGER.to_numpy(), "Only one"),
    ]:
        with pytest.raises(ValueError, match=words):
            scenario(model, NUMBERS, after)


def test_without_weights_the_intervals_are_statsmodels():
    design = add_constant(NUMBERS)
    linear = OLS(LATENT, design).fit().get_prediction(design).conf_int(obs=True, alpha=0.1)
    assert_allclose(
        SpatialLagRegressor().fit(NUMBERS, LATENT).predict_interval(NUMBERS, 0.1), linear
    )
    family = families.Binomial(families.links.Probit())
    probit = GLM(1 * (LATENT > 0), design, family).fit(method="newton").get_prediction(design)
    found = SpatialProbitML().fit(NUMBERS, LATENT > 0).predict_interval(NUMBERS)
    assert_allclose(found, probit.conf_int(), atol=1e-5)


@pytest.mark.parametrize("new_rows", ["alone", "together"])
def test_held_out_targets_lie_in_their_intervals(new_rows):
    rows = NUMBERS.join(COORDS)
    model = SpatialLagRegressor(RECIPE, new_rows=new_rows).fit(rows[:160], LATENT[:160])
    low, high = model.predict_interval(rows[160:], alpha=0.2).T
    assert 0.7 <= np.mean((low < LATENT[160:]) & (LATENT[160:] < high)) <= 0.9
    if new_rows == "alone":
        assert_allclose(model.predict_interval(rows[170:171], alpha=0.2)[0], [low[10], high[10]])
    wide = np.diff(model.set_params(conditional=False).predict_interval(rows[160:], alpha=0.2))
    assert np.mean(high - low) < wide.mean()


def test_the_least_change_counts_and_a_column_that_is_not_used_does_not():
    model = SpatialLagRegressor(W, formula="age + size").fit(X, LATENT)
    after = X.assign(size=X["size"] + WEST)
    table = scenario(model, X, after)
    assert_frame_equal(scenario(model, X, after.assign(garage=~X["garage"])), table)
    tiny = scenario(model, X, X.assign(size=X["size"] + 1e-6 * WEST))
    assert_allclose(tiny["change"], 1e-6 * table["change"], rtol=1e-4)
