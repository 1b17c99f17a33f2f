import sys

import numpy as np
import pandas as pd
import pytest
from catalogue import COORDS, NAMES, WITH_TABLES, XY, W, X, make, output, target
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_spatial.pipeline import make_pipeline as spatial_pipeline
from sklearn_spatial.plot import EffectsDisplay, GraphDisplay, MapDisplay, SearchDisplay
from sklearn_spatial.weights import KNNWeights, RadiusWeights

pyplot = pytest.importorskip("matplotlib.pyplot")
SHUFFLED = X.sample(frac=1, random_state=0)


@pytest.fixture(autouse=True)
def no_screen():
    pyplot.switch_backend("Agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", NAMES)
def test_each_value_is_drawn_at_its_own_place(name):
    y = target(name)
    pipe = make_pipeline(StandardScaler(), make(name, KNNWeights(5, COORDS)))
    pipe.set_output(transform="pandas").fit(X, y)
    expected, y = output(pipe, SHUFFLED), y[SHUFFLED.index]
    options = {}
    if expected.ndim == 2:
        expected, options = expected[:, 1], {"pos_label": 1}
    drawn = MapDisplay.from_estimator(pipe, SHUFFLED, **options).collection_
    assert_allclose(drawn.get_offsets(), COORDS.loc[SHUFFLED.index])
    assert_allclose(drawn.get_array(), expected)
    residuals = MapDisplay.from_estimator(pipe, SHUFFLED, y, kind="residual", **options)
    assert_allclose(residuals.values, (y == 1 if options else y) - expected)
    assert sum(residuals.collection_.get_clim()) == 0


@pytest.mark.parametrize("name", ["LocalLagRegressor", "LocalLagClassifier"])
def test_the_map_of_the_lag_shows_rho(name):
    model = make(name, W, bandwidth=0.3).fit(X, target(name))
    assert_allclose(MapDisplay.from_estimator(model, X, kind="lag").values, model.rho_)


def test_a_series_is_matched_by_its_index_and_a_crowd_is_binned():
    display = MapDisplay.from_predictions(COORDS, COORDS["x"][::-1])
    assert_allclose(display.points[:, 0], display.values)
    points = np.random.default_rng(0).uniform(size=(20_000, 2))
    cells = MapDisplay.from_predictions(points, points[:, 0]).collection_
    assert len(cells.get_array()) < 10_000
    assert_allclose(cells.get_array(), cells.get_offsets()[:, 0], atol=0.01)


def test_a_grid_in_any_order_and_with_holes_is_an_image():
    east, north = (axis.ravel() for axis in np.meshgrid(np.arange(30) * 0.1, np.arange(20) * 3.0))
    kept = np.random.default_rng(0).permutation(600)[:400]
    points, values = np.float32(np.c_[east, north])[kept], (east + north)[kept]
    image = MapDisplay.from_predictions(points, values).collection_
    assert_allclose(image.get_extent(), [-0.05, 2.95, -1.5, 58.5], rtol=1e-5)
    assert_allclose(image.get_array().ravel()[kept], values)
    assert image.get_array().count() == 400
    # A marker's style, or two rows in one cell, call for points.
    assert len(MapDisplay.from_predictions(points, values, s=3).collection_.get_offsets()) == 400
    twice = MapDisplay.from_predictions(np.tile(points, (2, 1)), np.tile(values, 2))
    assert not twice.ax_.images


@pytest.mark.parametrize(
    ("name", "label"),
    [("SpatialLogitML", 0), ("SpatialMultinomialLGMM", 2), ("SpatialLagRegressor", None)],
)
def test_a_prediction_is_drawn_beside_its_interval_and_only_near_the_data(name, label):
    model = spatial_pipeline(StandardScaler(), make(name, KNNWeights(5, XY)))
    model.fit(X.join(COORDS), target(name))
    east, north = np.meshgrid(np.linspace(0, 1.5, 16), np.linspace(0, 1, 11))
    grid = pd.DataFrame({"x0": 0.3, "x1": 0.0, "x": east.ravel(), "y": north.ravel()})
    options = {"uncertainty": True, "level": 0.8, "max_distance": 0.12, "pos_label": label}
    display = MapDisplay.from_estimator(model, grid, **options)
    ends = model.predict_interval(grid, 0.2, **{"kind": "mean"} if label is None else {})
    widths = np.ptp(ends[:, label] if ends.ndim == 3 else ends, axis=1)
    near = cdist(grid[XY], COORDS).min(axis=1) <= 0.12
    for image in (display.collection_, display.interval_collection_):
        assert (image.get_array().mask.ravel() != near).all()
    assert_allclose(display.interval_collection_.get_array().compressed(), widths[near])
    low, high = display.interval[near].T
    assert ((low <= display.values[near]) & (display.values[near] <= high)).all()
    with pytest.raises(ValueError, match="two axes"):
        MapDisplay.from_estimator(model, grid, ax=display.ax_, **options)
    with pytest.raises(ValueError, match="No row is within"):
        MapDisplay.from_estimator(model, grid, **options | {"max_distance": 1e-9})


def test_the_graph_marks_its_islands_and_draws_each_pair_once():
    recipe = RadiusWeights(0.06, XY)
    graph, display = recipe.build(COORDS), GraphDisplay.from_weights(recipe, COORDS)
    assert_allclose(display.islands_.get_xydata(), COORDS.loc[graph.isolates])
    assert len(display.links_.get_xydata()) == 3 * graph.nonzero / 2
    fixed = GraphDisplay.from_weights(graph, coords=COORDS)
    assert (fixed.links != display.links).nnz == 0


@pytest.mark.parametrize("name", WITH_TABLES)
def test_error_bars_are_the_intervals_of_the_effects(name):
    model = make(name, W).fit(X.set_axis(["$a$_", "b"], axis=1), target(name))
    display, table = EffectsDisplay.from_estimator(model), model.effects()
    ends = np.array(display.errorbars_["indirect"].lines[2][0].get_segments())[:, :, 0]
    assert_allclose(ends.mean(axis=1), table["indirect"], atol=1e-12)
    assert_allclose(np.ptp(ends, axis=1), 2 * 1.96 * table["indirect_se"], rtol=1e-4)
    display.figure_.canvas.draw()


def test_the_search_curve_takes_each_values_best_candidate():
    name, grid = "SpatialLagRegressor", {"W__radius": [0.3, 0.12], "instrument_order": [1, 2]}
    model = make(name, RadiusWeights(coords=COORDS))
    search = GridSearchCV(model, grid, scoring="neg_mean_squared_error").fit(X, target(name))
    display = SearchDisplay.from_search(search)
    best = pd.DataFrame(search.cv_results_).groupby("param_W__radius")["mean_test_score"].max()
    assert_allclose(display.line_.get_xydata(), np.column_stack([best.index.tolist(), -best]))
    assert display.best_.get_xdata() == [search.best_params_["W__radius"]]
    with pytest.raises(ValueError, match="W__radius"):
        SearchDisplay.from_search(search, "width")


def test_what_cannot_be_drawn_says_why(monkeypatch):
    name = "SpatialMultinomialLGMM"
    model = make(name, W).fit(X, target(name))
    for options, words in [
        ({}, "Pass coords"),
        ({"coords": COORDS}, "pos_label"),
        ({"coords": COORDS, "pos_label": 1, "max_distance": 1}, "knows where"),
        ({"coords": COORDS, "pos_label": 1, "uncertainty": True, "level": 95}, "between 0 and 1"),
        ({"coords": COORDS, "kind": "lag"}, "LocalLagClassifier"),
        ({"coords": COORDS, "kind": "residual", "pos_label": 1}, "needs the target"),
    ]:
        with pytest.raises(ValueError, match=words):
            MapDisplay.from_estimator(model, X, **options)
    with monkeypatch.context() as patch, pytest.raises(ImportError, match="pip install matplotlib"):
        patch.setitem(sys.modules, "matplotlib", None)
        EffectsDisplay.from_estimator(model)
