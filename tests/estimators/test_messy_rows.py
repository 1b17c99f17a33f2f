"""Messy ids, locations and weights, for every estimator and recipe."""

import copy

import libpysal
import numpy as np
import pandas as pd
import pytest
from catalogue import COORDS, NAMES, RECIPES, XY, N, W, X, fitted_output, make, output, target
from geopandas import GeoDataFrame, points_from_xy
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.model_selection import KFold, cross_val_predict, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_spatial.weights import KernelWeights, KNNWeights, RadiusWeights

every_estimator = pytest.mark.parametrize("name", NAMES)
# Each estimator with one recipe, and each recipe with one estimator: they meet in one routine.
every_pair = pytest.mark.parametrize(
    ("name", "recipe"),
    [(name, "KNNWeights") for name in NAMES] + [(NAMES[0], recipe) for recipe in list(RECIPES)[1:]],
)
IDS = pd.Index([f"{k:05d}" for k in range(N)])
SHUFFLE = np.random.default_rng(0).permutation(N)
FOLDS = KFold(3, shuffle=True, random_state=0)


def graph(ids=range(N)):
    return libpysal.graph.Graph.from_sparse(W, ids=list(ids))


@every_pair
def test_rows_in_another_order_with_string_ids(name, recipe):
    expected = fitted_output(name, RECIPES[recipe](COORDS))
    rows, y = X.set_axis(IDS).iloc[SHUFFLE], target(name).set_axis(IDS).iloc[SHUFFLE]
    found = fitted_output(
        name, RECIPES[recipe](COORDS.set_axis(IDS)), rows, y, coords=COORDS.set_axis(IDS)
    )
    assert_allclose(found, expected[SHUFFLE], atol=1e-6)


@every_pair
@pytest.mark.parametrize(
    ("ids", "example"),
    [(IDS, "00000"), ([7, *range(1, N)], "7"), ([999, *range(1, N)], "999")],
    ids=["strings for integers", "twice", "unknown"],
)
def test_wrong_ids_are_shown(name, recipe, ids, example):
    with pytest.raises(ValueError, match=example):
        make(name, RECIPES[recipe](COORDS)).fit(X.set_axis(ids), target(name).set_axis(ids))


@every_estimator
def test_a_filtered_frame_fits_on_its_rows_and_its_values_are_refused(name):
    kept = np.flatnonzero(X["x1"] < 1)
    rows, y = X.loc[kept], target(name)[kept]
    own = {"coords": COORDS.loc[kept].to_numpy()}
    expected = fitted_output(name, W[kept][:, kept], rows.to_numpy(), y.to_numpy(), **own)
    assert_allclose(fitted_output(name, graph(), rows, y), expected, atol=1e-6)
    with pytest.raises(ValueError, match="Pass a DataFrame"):
        make(name, graph()).fit(rows.to_numpy(), y.to_numpy())
    with pytest.raises(ValueError, match="index of y"):
        make(name, graph()).fit(rows.reset_index(drop=True), y)


@every_estimator
def test_pipelines_that_lose_or_invent_the_index(name):
    pipeline = make_pipeline(StandardScaler(), make(name, graph()))
    with pytest.raises(ValueError, match="set_output"):
        cross_val_predict(pipeline, X, target(name), cv=FOLDS)
    pipeline.set_output(transform="pandas")
    with pytest.raises(ValueError, match="DataFrame"):
        cross_val_predict(pipeline, X.to_numpy(), target(name).to_numpy(), cv=FOLDS)


@every_estimator
def test_a_fit_argument_under_cross_validation(name):
    model = make(name, W).set_params(W=None)
    with pytest.raises(ValueError, match="pass it to the constructor"):
        cross_validate(model, X, target(name), params={"W": W}, cv=FOLDS, error_score="raise")
    found = cross_val_predict(model, X, target(name), params={"W": graph()}, cv=FOLDS)
    assert_allclose(found, cross_val_predict(make(name, W), X, target(name), cv=FOLDS), atol=1e-8)


@every_estimator
def test_islands(name):
    some = make(name, RadiusWeights(0.06, COORDS)).fit(X, target(name))
    count = np.sum(np.diff(some._results.training.graphs["W"].indptr) == 0)
    assert np.isfinite(output(some, X)).all() and f"{count} units without" in some.summary()
    with pytest.warns(UserWarning, match="no links") as caught:
        found = fitted_output(name, 0 * W)
    assert sum("no links" in str(each.message) for each in caught) == 1
    assert_allclose(found, fitted_output(name, None), atol=1e-6)


@every_pair
def test_many_points_at_one_address(name, recipe):
    coords = COORDS.copy()
    coords.iloc[:20] = coords.iloc[0]
    weights = RECIPES[recipe](coords)
    model = make(name, weights, coords=coords).fit(X, target(name))
    assert not model._results.training.graphs["W"].diagonal().any()
    found = fitted_output(name, weights, X.iloc[SHUFFLE], target(name).iloc[SHUFFLE], coords=coords)
    assert np.isfinite(found).all()
    assert_allclose(found, output(model, X)[SHUFFLE], atol=1e-6)


@every_estimator
def test_degrees_with_a_radius_in_metres(name):
    degrees = COORDS / 10 + [2, 48]
    places = GeoDataFrame(X, geometry=points_from_xy(degrees["x"], degrees["y"]), crs=4326)
    expected = fitted_output(name, RadiusWeights(1_200, degrees, metric="haversine"))
    assert_allclose(
        fitted_output(name, RadiusWeights(1_200, "geometry"), places), expected, atol=1e-6
    )
    with pytest.raises(ValueError, match=r"22,350.*max_links=10,000"):
        make(name, RadiusWeights(1_200, degrees, max_links=10_000)).fit(X, target(name))


@every_estimator
def test_scaled_coordinates_warn(name):
    pipeline = make_pipeline(StandardScaler(), make(name, KNNWeights(5, XY)))
    with pytest.warns(UserWarning, match="Keep them out"):
        pipeline.set_output(transform="pandas").fit(X.join(COORDS), target(name))


@every_estimator
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_missing_values_are_counted(name, bad):
    def spoilt(values):
        values = values.astype(float)
        values.iloc[:3] = bad
        return values

    y, weights = target(name), W.copy()
    weights.data[[0, 6, 12]] = bad
    for model, rows, labels, words in [
        (make(name, W), X.assign(x1=spoilt(X["x1"])), y, "x1.*3 rows|3 rows.*x1"),
        (make(name, W), X, spoilt(y), "y.*3 rows"),
        (make(name, weights), X, y, "W.*3 rows"),
        (make(name, KNNWeights(5, COORDS.assign(y=spoilt(COORDS["y"])))), X, y, "3 rows"),
    ]["Stacking" in name and bool(np.isnan(bad)) :]:  # The stack takes missing features.
        with pytest.raises(ValueError, match=words):
            model.fit(rows, labels)


@every_estimator
def test_every_form_of_a_graph_gives_one_fit_and_is_left_alone(name):
    binary = (W > 0).astype(float)
    links = binary.tocoo()
    old_style = libpysal.graph.Graph.from_sparse(binary).to_W()
    forms = [
        graph(),
        old_style,
        sparse.csr_matrix(binary),
        (3 * binary + sparse.eye_array(N)).tocoo(),
        binary.toarray(),
        pd.DataFrame({"focal": links.row, "neighbor": links.col}),
    ]
    before, expected = copy.deepcopy(forms), fitted_output(name)
    for form in forms:
        assert_allclose(fitted_output(name, form), expected, atol=1e-7)
    assert old_style.transform == "O" and old_style.weights == before[1].weights
    assert all((forms[k] != before[k]).sum() == 0 for k in (2, 3, 4))
    with pytest.raises(ValueError, match="negative"):
        make(name, -W).fit(X, target(name))


@every_estimator
def test_a_bandwidth_of_zero_gives_no_nan(name):
    coords = COORDS.round(1)
    assert np.isfinite(fitted_output(name, KernelWeights(0, coords))).all()


@every_estimator
def test_a_target_in_another_order_and_resampled_rows(name):
    with pytest.raises(ValueError, match="index of y"):
        make(name).fit(X, target(name)[::-1])
    rows = X.join(COORDS).sample(frac=1, replace=True, random_state=0)
    with pytest.warns(UserWarning, match="bootstrap"):
        make(name, KNNWeights(5, XY)).fit(rows, target(name)[rows.index])


@every_estimator
def test_no_features_but_the_locations(name):
    model = make(name, KNNWeights(5, XY)).fit(COORDS, target(name))
    assert np.isfinite(output(model, COORDS)).all() and "Units" in model.summary()
