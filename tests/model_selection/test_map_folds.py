"""Folds on the sphere and among polygons, with rare classes, and matched to a map."""

import numpy as np
import pandas as pd
import pytest
import shapely
from geopandas import GeoDataFrame, GeoSeries
from numpy.testing import assert_array_equal
from scipy.spatial import KDTree
from scipy.stats import wasserstein_distance
from sklearn.model_selection import KFold
from weights_support import XY, make_map

from sklearn_spatial.model_selection import DistanceMatchedKFold, SpatialBlockKFold

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = make_map(1_000)
GRID = pd.DataFrame(np.column_stack(np.divmod(np.arange(2_500), 50)) / 50 + 0.01, columns=XY)


def folds(splitter, rows, y=None):
    tests = [test for _, test in splitter.split(rows, y)]
    assert_array_equal(np.sort(np.concatenate(tests)), np.arange(len(rows)))
    return np.repeat(range(len(tests)), list(map(len, tests)))[np.argsort(np.concatenate(tests))]


def located(places, crs):
    return GeoDataFrame(geometry=shapely.points(np.asarray(places)), crs=crs)


def gaps(splitter, rows):
    places = rows[XY].to_numpy()
    return np.concatenate([KDTree(places[a]).query(places[b])[0] for a, b in splitter.split(rows)])


def clustered(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        rng.random((25, 2))[np.arange(n) % 25] + rng.normal(0, 0.01, (n, 2)), columns=XY
    )


def test_blocks_on_the_sphere_are_in_metres_unless_they_can_only_be_degrees():
    on_equator = located(X[XY], 4326)
    expected = folds(SpatialBlockKFold(5, XY, block_size=0.25), X)
    assert_array_equal(folds(SpatialBlockKFold(block_size=0.25), on_equator), expected)
    in_metres = folds(SpatialBlockKFold(block_size=0.25 * 111_195), on_equator)
    assert np.mean(in_metres == expected) > 0.99
    across = located(np.column_stack([(X.x + 359.6) % 360 - 180, X.y]), 4326)
    assert_array_equal(folds(SpatialBlockKFold(block_size=0.25 * 111_195), across), in_metres)
    with pytest.warns(UserWarning, match="block of its own"):
        folds(SpatialBlockKFold(5, XY, block_size=20), X * 100_000)
    with pytest.warns(UserWarning, match="buffer is in metres"):
        folds(SpatialBlockKFold(buffer=0.1), on_equator)


@pytest.mark.parametrize("crs", [32617, 4326])
@pytest.mark.parametrize(("buffer", "segment"), [(500, 1e3), (1_200, 1e3), (1_200, 19)])
def test_a_buffer_runs_from_edge_to_edge(crs, buffer, segment):
    x, y = np.array(np.divmod(np.arange(144), 12)) * 1e3 + [[5e5], [46e5]]
    cells = shapely.box(x, y, x + 1e3, y + 1e3)
    apart = shapely.distance(cells[:, None].copy(), cells)
    frame = GeoDataFrame(geometry=shapely.segmentize(cells, segment), crs=32617).to_crs(crs)
    for train, test in SpatialBlockKFold(4, buffer=buffer).split(frame):
        assert_array_equal(train, np.flatnonzero(apart[:, test].min(axis=1) > buffer))


@pytest.mark.parametrize("block_size", [None, 0.05])
@pytest.mark.parametrize("seed", range(3))
def test_a_rare_class_in_one_corner_is_in_every_fold(block_size, seed):
    rows = make_map(1_000, seed)
    y = pd.Series(np.where(rows.x + rows.y < 0.2, "rare", np.where(rows.a > 0, "up", "down")))
    splitter = SpatialBlockKFold(5, XY, block_size=block_size, stratify=True)
    fold = folds(splitter, rows, y)
    table = pd.crosstab(fold, y)
    assert table.min(axis=None) > 0 and np.ptp(table.sum(axis=1)) < 100
    nearest = KDTree(rows[XY]).query(rows[XY], 2)[1][:, 1]
    assert np.mean(fold == fold[nearest]) > (0.6 if block_size else 0.85)
    turn = np.random.default_rng(0).permutation(len(rows))
    assert_array_equal(folds(splitter, rows.iloc[turn], y.iloc[turn]), fold[turn])


def test_what_cannot_be_stratified():
    splitter = SpatialBlockKFold(5, XY, block_size=0.3, stratify=True)
    with pytest.warns(UserWarning, match="lack the class True"):
        folds(splitter, X, X.x + X.y < 0.2)
    for y, words in ((None, r"split\(X, y\)"), (X.a, "continuous")):
        with pytest.raises(ValueError, match=words):
            folds(splitter, X, y)
    assert len(set(folds(splitter, X, (X.a > 0).astype(float).where(X.b > 0)))) == 5


@pytest.mark.parametrize("n", [500, 4_000])
def test_matched_folds_have_the_distances_of_the_map(n):
    rows = clustered(n)
    wanted = KDTree(rows).query(GRID)[0]
    splitters = [DistanceMatchedKFold(XY, target=GRID), KFold(shuffle=True, random_state=0)]
    ours, *others = (
        wasserstein_distance(gaps(each, rows), wanted)
        for each in [*splitters, SpatialBlockKFold(5, XY)]
    )
    assert ours < min(others) / 2


def test_matched_folds_ignore_the_order_and_form_of_the_input():
    rows = clustered(300)
    fold = folds(DistanceMatchedKFold(XY, target=GRID), rows)
    other = DistanceMatchedKFold(rows, target=GRID.assign(soil="clay")[::-1][["soil", "y", "x"]])
    assert_array_equal(folds(other, rows[::-1]), fold[::-1])
    target = located(GRID * 1e4, 3857).to_crs(4326)
    assert_array_equal(folds(DistanceMatchedKFold(target=target), located(rows * 1e4, 3857)), fold)
    for area in (shapely.box(0, 0, 1, 1), GeoSeries([shapely.box(0, 0, 1, 1)])):
        found = gaps(DistanceMatchedKFold(XY, target=area), rows)
        assert found.mean() == pytest.approx(KDTree(rows).query(GRID)[0].mean(), rel=0.25)


def test_a_multipoint_stands_for_its_points_and_a_line_for_its_length():
    rows, whole = clustered(300), shapely.multipoints(GRID.to_numpy())
    expected = folds(DistanceMatchedKFold(XY, target=GRID), rows)
    by_row = GeoSeries(shapely.multipoints(GRID.to_numpy().reshape(50, 50, 2)))
    for target in (whole, [whole], GeoSeries([whole]), by_row, by_row.to_frame("geometry")):
        assert_array_equal(folds(DistanceMatchedKFold(XY, target=target), rows), expected)
    along = (np.arange(5_000) + 0.5) / 5_000
    line, points = shapely.LineString([(0, 0), (1, 1)]), np.column_stack([along, along])
    assert_array_equal(*(folds(DistanceMatchedKFold(XY, target=t), rows) for t in (line, points)))


def test_an_even_sample_gets_shuffled_folds_and_a_distant_map_a_warning():
    assert np.ptp(np.bincount(folds(DistanceMatchedKFold(XY, target=GRID), X))) <= 10
    assert gaps(DistanceMatchedKFold(XY, target=GRID), X).mean() < 0.025
    with pytest.warns(UserWarning, match="will be optimistic"):
        folds(DistanceMatchedKFold(XY, target=GRID + 5), X[:200])
