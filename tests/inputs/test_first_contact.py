"""What a new user types first. Each cure that a message suggests is run."""

import re

import numpy as np
import pandas as pd
import pytest
from catalogue import COORDS, XY, N, W, X, target
from numpy.testing import assert_allclose
from sklearn import pipeline as theirs
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import StandardScaler

from sklearn_spatial import SpatialLagRegressor, SpatialLogitML
from sklearn_spatial import pipeline as ours
from sklearn_spatial.fields import MaternField
from sklearn_spatial.weights import (
    DelaunayWeights,
    KernelWeights,
    KNNWeights,
    RadiusWeights,
    _recipe,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS, y = X.join(COORDS), target("SpatialLagRegressor")


def scores(model, rows):
    return cross_val_score(model, rows, y, cv=2, error_score="raise")


@pytest.mark.parametrize("weights", [W, KNNWeights(5, XY)], ids=["graph", "recipe"])
def test_a_dropped_index_gives_both_cures_in_two_sentences(weights):
    rows, model = X if weights is W else ROWS, SpatialLagRegressor(weights)
    with pytest.raises(ValueError, match="X is an array") as caught:
        scores(theirs.make_pipeline(StandardScaler(), model), rows)
    first, _ = str(caught.value).split(". ")
    assert re.search(r"sklearn_spatial.pipeline.Pipeline.*set_output\(transform=", first)
    expected = scores(ours.make_pipeline(StandardScaler(), model), rows)
    rows = X if weights is W else ROWS.set_index(XY, append=True)
    pipe = theirs.make_pipeline(StandardScaler(), model).set_output(transform="pandas")
    assert_allclose(scores(pipe, rows), expected)


@pytest.mark.parametrize("remainder", ["passthrough", "drop"])
def test_coordinates_that_a_step_renames_or_drops_name_our_pipeline(remainder):
    steps = make_column_transformer((StandardScaler(), ["x0", "x1"]), remainder=remainder)
    model = SpatialLagRegressor(KNNWeights(5, XY))
    assert_allclose(scores(ours.make_pipeline(steps, model), ROWS), scores(model, ROWS))
    with pytest.raises(ValueError, match=r"use sklearn_spatial\.pipeline\.Pipeline"):
        theirs.make_pipeline(steps, model).set_output(transform="pandas").fit(ROWS, y)


def test_scaled_coordinates_are_cured_by_the_index_with_series_for_y_and_weights():
    model, weights = SpatialLagRegressor(RadiusWeights(0.15, XY)), pd.Series(1 + np.arange(N) % 2)
    expected = model.fit(ROWS, y, sample_weight=weights).rho_
    pipe = theirs.Pipeline([("scale", StandardScaler()), ("model", model)])
    with pytest.warns(UserWarning, match=r"Pipeline.*set_index\(\['x', 'y'\], append=True\)"):
        pipe.set_output(transform="pandas").fit(ROWS, y)
    pipe.fit(ROWS.set_index(XY, append=True), y, model__sample_weight=weights)
    assert model.rho_ == pytest.approx(expected)


@pytest.mark.parametrize("append", [True, False])
def test_the_cure_for_a_target_in_another_order_runs(append):
    model = SpatialLagRegressor(KNNWeights(5, XY))
    rows, given = ROWS.set_index(XY, append=append), y[::-1] if append else y
    with pytest.raises(ValueError, match="index of y") as caught:
        model.fit(rows, given)
    cure = re.search(r"y\.loc\[.*?\)\]|y\.to_numpy\(\)", str(caught.value))[0]
    cured = model.fit(rows, eval(cure, {"X": rows, "y": given})).rho_
    assert cured == pytest.approx(model.fit(ROWS, y).rho_)


def test_nearest_neighbours_that_stay_at_one_address_give_a_warning():
    villages = np.repeat(np.arange(10), np.arange(10, 20))
    rows = X[: len(villages)].assign(**COORDS.iloc[villages].reset_index(drop=True))
    for recipe in (KNNWeights(8, XY), KernelWeights(8, XY, adaptive=True)):
        with pytest.warns(UserWarning, match="100% of the links .* one address.*Radius.*field="):
            recipe.build(rows)
    graph = RadiusWeights(0.5, XY).build(rows).sparse.tocoo()
    assert np.mean(villages[graph.row] != villages[graph.col]) > 0.5
    assert len(np.unique(graph.col)) == len(rows)
    outcome = rows["x0"] + 10 * (rows["x"] - rows["x"].median()) > y[: len(rows)] / 2
    for cure in ({"field": MaternField(XY)}, {"random_effects": "x"}):
        model = SpatialLogitML(**cure).fit(rows, outcome)
        assert model.score(rows, outcome) > 0.8


@pytest.mark.parametrize(
    "names", [["lon", "lat"], ["Latitude", "Longitude"], ["plate_lng", "plate_lat"]]
)
def test_degrees_on_a_plane_give_a_warning_where_it_matters(names):
    def rows(latitude, scale=1):
        shift = [latitude, 10] if names[0] == "Latitude" else [10, latitude]
        return (scale * (COORDS + shift)).set_axis(names, axis=1)

    for recipe in (KNNWeights(5, names), KNNWeights(5, rows(59.5))):
        with pytest.warns(UserWarning, match=r"count (1\.9|2\.0)\d times.*metric='haversine'"):
            recipe.build(rows(59.5))
        recipe.set_params(metric="haversine").build(rows(59.5))
    KNNWeights(5, names).build(rows(20))
    KNNWeights(5, names).build(rows(59.5, scale=1_000))
    KNNWeights(5, XY).build(COORDS + 50)


@pytest.mark.parametrize("background", [X[:10], X[-10:] + 0.01, X[:1] * 0, X[:100]], ids=len)
@pytest.mark.parametrize("skipped", [[], [2]])
def test_rows_masked_as_by_shap_are_refused_on_a_fixed_graph(background, skipped):
    """That SHAP's values add up with the cure, a recipe, is tested with the maps."""
    masks = [[], ["x0"], ["x0", "x1"], ["x1"], []]
    rows = pd.concat([background.assign(**X.loc[30, mask]) for mask in masks], ignore_index=True)
    with pytest.raises(ValueError, match="for SHAP, fit with a recipe"):
        SpatialLagRegressor(W).fit(X, y).predict(rows.drop(skipped))


def test_scenarios_on_a_fixed_graph_are_not_taken_for_shap():
    model = SpatialLagRegressor(W).fit(X, y)
    for rows in (X.clip(upper=0), X.round(), X * 0, (X > 0) * 1.0, X.assign(x0=np.arange(N) % 2)):
        assert np.isfinite(model.predict(rows)).all()


def test_links_beyond_the_memory_are_refused_with_their_size(monkeypatch):
    monkeypatch.setattr(_recipe, "memory_limit", lambda: 1e9)
    places = np.random.default_rng(0).random((20_000, 2))
    for recipe in (RadiusWeights(0.3, places), KNNWeights(5_000, places)):
        with pytest.raises(ValueError, match=r"links, which need over 2\.\d GB.*1\.0 GB.*fewer"):
            recipe.build()


def test_a_triangulation_in_five_dimensions_says_what_it_needs():
    with pytest.raises((UserWarning, ValueError), match=r"simplices, which take 1\.3 GB.*KNN"):
        DelaunayWeights(np.random.default_rng(0).random((20_000, 5))).build()


def test_running_out_of_memory_gives_the_size_and_the_cure(monkeypatch):
    monkeypatch.setattr(KNNWeights, "_link", lambda *_: np.empty(2**55))
    with pytest.raises(MemoryError, match=r"link 150 units.*fewer neighbours"):
        SpatialLagRegressor(KNNWeights(5, XY)).fit(ROWS, y)
