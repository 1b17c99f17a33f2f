import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.metrics.pairwise import haversine_distances
from sklearn.neighbors import kneighbors_graph
from weights_support import AB, XY, dense, links, make_map, standardised

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.training import read_training_data
from sklearn_spatial._graph.neighbours import nearest, on_sphere
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._predict.joint import join
from sklearn_spatial.weights import (
    ContiguityWeights,
    DelaunayWeights,
    KernelWeights,
    KNNWeights,
    RadiusWeights,
)

X = make_map()
OTHERS = 1 - np.eye(len(X))
DEGREES = X[XY] * [4, 2] + [178, 60]
DEGREES["x"] = (DEGREES.x + 180) % 360 - 180
METRES = haversine_distances(np.radians(DEGREES[["y", "x"]])) * 6_371_008.8
RECIPES = [
    lambda coords, **rest: KNNWeights(5, coords, **rest),
    lambda coords, **rest: RadiusWeights(2 / 11, coords, **rest),
    lambda coords, **rest: KernelWeights(2 / 11, coords, **rest),
    lambda coords, **rest: DelaunayWeights(coords, **rest),
]


def test_knn_matches_scikit_learn():
    assert_array_equal(dense(KNNWeights(5, XY).build(X)), kneighbors_graph(X[XY], 5).toarray())
    assert_array_equal(dense(KNNWeights(500, XY).build(X)), OTHERS)


@pytest.mark.parametrize("k", [1, 3, 6, 30])
def test_nearest_breaks_ties_on_an_inexact_grid_by_coordinates_then_position(k):
    cells = np.random.default_rng(0).integers(0, 9, (150, 2))
    squares = cdist(cells, cells, "sqeuclidean") + np.diag(np.full(150, np.inf))
    expected = np.array([np.lexsort((cells[:, 1], cells[:, 0], row))[:k] for row in squares])
    distances, indices = nearest(cells * 0.1 + 4e6, k)
    assert_array_equal(indices, expected)
    assert_allclose(distances, 0.1 * np.take_along_axis(squares, expected, 1) ** 0.5, atol=1e-8)


def test_a_crowd_at_one_address():
    distances, indices = nearest(np.zeros((50_000, 2)), 3)
    assert not distances.any()
    assert_array_equal(indices[[0, 2, -1]], [[1, 2, 3], [0, 1, 3], [0, 1, 2]])


@pytest.mark.parametrize("n", [50, 5_000])
def test_lexical_order_matches_lexsort(n):
    rng = np.random.default_rng(0)
    few = rng.integers(-1, 2, (3, n))
    keys = [np.ones(n), few[0] * 0.0, few[0], 1 + 1e-15 * few[1], rng.normal(size=n).round(1)]
    assert_array_equal(lexical_order(keys, n), np.lexsort(keys[::-1]))


def test_radius_includes_its_rim_despite_rounding():
    grid = make_map(121, kind="grid")
    cells = ((grid[XY] - 1234.1) * 11).round()
    assert_array_equal(dense(RadiusWeights(1 / 11, XY).build(grid)), cdist(cells, cells) == 1)
    assert not links(grid, KernelWeights(1 / 11, XY)).any()


@pytest.mark.parametrize("kernel", ["triangular", "parabolic", "bisquare", "gaussian"])
def test_kernels_match_libpysal(kernel):
    if kernel == "gaussian":  # libpysal 4.12 has another width.
        pytest.importorskip("libpysal", minversion="4.14")
    theirs = dense(Graph.build_kernel(X[XY].to_numpy(), kernel=kernel, bandwidth=0.2))
    expected = standardised(theirs * OTHERS * (cdist(X[XY], X[XY]) <= 0.2))
    assert_allclose(links(X, KernelWeights(0.2, XY, kernel=kernel)), expected, atol=1e-12)


def test_a_bandwidth_of_zero_links_one_address():
    crowded = make_map(kind="crowded")
    expected = (cdist(crowded[XY], crowded[XY]) == 0) * OTHERS
    assert_array_equal(dense(KernelWeights(0, XY).build(crowded)), expected)


def test_haversine_across_the_date_line():
    def build(recipe, size):
        return dense(recipe(size, DEGREES, metric="haversine").build())

    assert_array_equal(build(RadiusWeights, 3e4), (METRES <= 3e4) * OTHERS)
    assert_allclose(build(KernelWeights, 3e4), np.maximum(1 - METRES / 3e4, 0) * OTHERS, atol=1e-9)
    assert_array_equal(
        build(KNNWeights, 4), kneighbors_graph(METRES, 4, metric="precomputed").toarray()
    )


def test_a_geographic_crs_is_measured_on_the_sphere_and_another_crs_is_converted():
    frame = gpd.GeoDataFrame(X[AB], geometry=gpd.points_from_xy(DEGREES.x, DEGREES.y), crs=4326)
    expected = standardised((METRES <= 3e4) * OTHERS)
    for coords in (None, "geometry", frame.geometry, frame):
        assert_allclose(links(frame, RadiusWeights(3e4, coords)), expected)
    training = read_training_data(frame, None, {"W": RadiusWeights(3e4)})
    assert training.feature_names == AB
    batch = join(Matcher(training), frame.to_crs(3857))
    assert len(batch.origin) == len(frame)
    assert batch.labelled.all()


@pytest.mark.parametrize("make", RECIPES)
def test_every_form_of_coords(make):
    expected = links(X, make(XY))
    assert_array_equal(links(X.set_index(XY), make(XY)), expected)
    assert_array_equal(links(X.to_numpy(), make([2, -1])), expected)
    assert_array_equal(links(X[AB], make(X[XY][::-1])), expected)
    assert_array_equal(links(X[AB].to_numpy(), make(X[XY].to_numpy())), expected)
    assert_array_equal(links(X[AB], make(XY).build(X)), expected)


@pytest.mark.parametrize("kind", ["grid", "crowded"])
@pytest.mark.parametrize("make", RECIPES)
def test_ties_do_not_depend_on_the_order_of_rows(make, kind):
    rows = make_map(kind=kind)
    order = np.random.default_rng(0).permutation(len(rows))
    for given in (
        lambda rows: (rows.reset_index(drop=True), make(XY)),
        lambda rows: (rows[XY], make(XY)),
        lambda rows: (rows[AB], make(rows[XY])),
        lambda rows: (rows[AB].to_numpy(), make(rows[XY].to_numpy())),
    ):
        expected = links(*given(rows))
        assert not expected.diagonal().any()
        assert_allclose(links(*given(rows.iloc[order])), expected[np.ix_(order, order)])


@pytest.mark.parametrize("make", RECIPES)
def test_exclude_same(make):
    plan = pd.Series(np.where(X.a > 0, "north", "south"))
    expected = standardised(
        dense(make(XY).build(X)) * (plan.to_numpy()[:, None] != plan.to_numpy())
    )
    assert_allclose(links(X.assign(plan=plan), make(XY, exclude_same="plan")), expected)
    assert_allclose(links(X, make(XY, exclude_same=plan)), expected)


def test_delaunay_matches_libpysal():
    expected = dense(Graph.build_triangulation(X[XY].to_numpy(), kernel="boxcar")) > 0
    assert_array_equal(dense(DelaunayWeights(X[XY] + 4e6).build()), expected)


@pytest.mark.parametrize("span", [(40, 30), (360, 170)])
def test_delaunay_on_the_sphere_follows_the_convex_hull(span):
    degrees = (X[XY].to_numpy() - 0.5) * span
    points = on_sphere(degrees)
    hull = ConvexHull(points)
    expected = np.zeros_like(OTHERS)
    for face in hull.simplices[hull.equations[:, 3] < 0]:
        expected[np.ix_(face, face)] = 1
    ours = dense(DelaunayWeights(degrees, metric="haversine").build())
    assert (ours >= expected * OTHERS).all()
    assert ours.sum() <= (expected * OTHERS).sum() + 20


@pytest.mark.parametrize(
    ("places", "counts"),
    [
        ([[0, 0]], [0]),
        ([[0, 0], [0, 0]], [1, 1]),
        ([[0, 0], [2, 2], [1, 1], [3, 3]], [1, 2, 2, 1]),
        ([[0, 0], [0, 0], [4, 1], [4, -1], [8, 0]], [3, 3, 4, 4, 2]),
    ],
)
def test_delaunay_on_degenerate_maps(places, counts):
    assert DelaunayWeights(np.array(places)).build().cardinalities.tolist() == counts


@pytest.mark.parametrize("rook", [False, True])
def test_contiguity_matches_libpysal(rook):
    squares = gpd.GeoSeries([shapely.box(i, j, i + 1, j + 1) for i in range(6) for j in range(5)])
    expected = dense(Graph.build_contiguity(squares, rook=rook))
    assert_array_equal(dense(ContiguityWeights(squares, rook=rook).build()), expected)
    frame = gpd.GeoDataFrame(X[AB][:30], geometry=squares)
    centres = squares.centroid.get_coordinates()
    inverse = standardised(expected / (cdist(centres, centres) + np.eye(30)))
    assert_allclose(links(frame, ContiguityWeights(rook=rook, inverse_distance=True)), inverse)


def test_a_ring_around_a_town_has_a_finite_weight():
    town = shapely.box(-1, -1, 1, 1)
    shapes = gpd.GeoSeries([town, shapely.box(-2, -2, 2, 2) - town])
    weights = dense(ContiguityWeights(shapes, inverse_distance=True).build())
    assert_allclose(weights[0, 1], np.sqrt(np.pi / 4))


def test_too_many_links_are_refused_before_they_are_made():
    degrees = np.random.default_rng(0).random((100_000, 2)).round(3)
    with pytest.raises(ValueError, match="9,999,900,000 links.*200,000,000.*extent is 1 by 1"):
        RadiusWeights(200, degrees).build()
    count = int((cdist(X[XY], X[XY]) <= 0.2).sum()) - len(X)
    assert RadiusWeights(0.2, XY, max_links=count).build(X).nonzero == count
    with pytest.raises(ValueError, match=f"{count:,} links"):
        RadiusWeights(0.2, XY, max_links=count - 1).build(X)
    with pytest.warns(UserWarning, match="every unit to every other.*haversine"):
        RadiusWeights(200, XY).build(X)


def test_scaled_coordinates_warn():
    with pytest.warns(UserWarning, match="StandardScaler.*set_index"):
        links((X - X.mean()) / X.std(ddof=0), KNNWeights(3, XY))


POINTS = gpd.GeoSeries([shapely.Point(0, 0), shapely.Point(), None, shapely.Point(1, 1)])


@pytest.mark.parametrize(
    ("rows", "recipe", "words"),
    [
        (X, KNNWeights(0, XY), "k of KNNWeights must be an integer of at least 1"),
        (X, KNNWeights(2.5, XY), "must be an integer"),
        (X, RadiusWeights(coords=XY), "radius of RadiusWeights must be a number"),
        (X, RadiusWeights(np.nan, XY), "must be a number"),
        (X, KernelWeights(1, XY, kernel="box"), "'triangular'"),
        (X, KNNWeights(3, XY, metric="manhattan"), "'euclidean', 'haversine'"),
        (X, KNNWeights(3), "no geometry column"),
        (X, KNNWeights(3, ["x", "z"]), "'z', which is neither a column nor an index level"),
        (X.add_prefix("remainder__"), KNNWeights(3, XY), "verbose_feature_names_out=False"),
        (X.to_numpy(), KNNWeights(3, XY), "X is an array.*set_output"),
        (X.to_numpy()[:, :1], KNNWeights(3, [0, 1]), r"1 feature\(s\)"),
        (X * 500, KNNWeights(3, XY, metric="haversine"), "longitude then latitude"),
        (X.assign(y=X.y.mask(X.index < 3)), KNNWeights(3, XY), r"NaN in column 'y' \(3 rows\)"),
        (X[:4], KNNWeights(1, POINTS), r"'geometry' \(2 rows\).*missing or empty"),
        (X[:4], ContiguityWeights(POINTS), "DelaunayWeights"),
        (X[:2], KNNWeights(1, X[XY].iloc[[0, 1, 1]]), "ids twice: 1"),
        (X.assign(g=None), KNNWeights(3, XY, exclude_same="g"), r"'g' \(120 rows\)"),
    ],
)
def test_errors_name_cause_and_cure(rows, recipe, words):
    with pytest.raises(ValueError, match=words):
        links(rows, recipe)


def test_a_table_may_lack_the_places_of_rows_that_are_not_given():
    assert_array_equal(links(X.iloc[[0, 3]], KNNWeights(1, POINTS)), [[0, 1], [1, 0]])


def test_built_graphs_keep_ids_and_islands_and_work_in_libpysal():
    rows = X.set_axis([f"u{i}" for i in range(len(X))])
    graph = RadiusWeights(0.06, XY).build(rows)
    theirs = Graph.build_distance_band(
        gpd.GeoSeries.from_xy(rows.x, rows.y, index=rows.index), 0.06
    )
    assert graph.unique_ids.tolist() == rows.index.tolist()
    assert set(graph.isolates) == set(theirs.isolates) != set()
    assert_array_equal(graph.sparse.toarray(), dense(theirs))
    assert_allclose(graph.transform("r").lag(rows.a), standardised(dense(theirs)) @ rows.a)


def test_recipes_are_light_scikit_learn_objects():
    table = X[XY]
    recipe = RadiusWeights(0.2, table)
    twin = clone(recipe).set_params(radius=0.3)
    assert twin.coords is table
    assert recipe.radius == 0.2
    assert repr(twin) == "RadiusWeights(coords=<DataFrame of 120 rows>, radius=0.3)"
    assert_array_equal(links(X, pickle.loads(pickle.dumps(twin))), links(X, twin))
    assert set(vars(twin)) == set(twin.get_params())
