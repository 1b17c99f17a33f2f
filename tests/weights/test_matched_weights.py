import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from weights_support import dense, links

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.training import read_training_data
from sklearn_spatial._predict.joint import join
from sklearn_spatial.weights import MatchedWeights

TOWNS = gpd.GeoSeries([shapely.box(i, 0, i + 1, 1) for i in range(9)], list("abcdefghi"))
POPULATIONS = np.array([5, 9, 9, 2, 3, 8, 1, 3, 6])
SETTINGS = {
    "region": "town",
    "block": "plan",
    "similar": ["area", "road"],
    "exact": "owner",
    "size": "people",
    "contiguity": TOWNS,
}


def parcels(n):
    rng = np.random.default_rng(0)
    town, area = rng.integers(0, 9, n), rng.normal(size=n)
    return pd.DataFrame(
        {
            "area": 1e4 * area,
            "road": area + 0.3 * rng.normal(size=n),
            "owner": rng.choice(["firm", "person"], n, p=[0.1, 0.9]),
            "town": TOWNS.index[town],
            "plan": town // 5,
            "people": POPULATIONS[town],
        }
    )


def by_listing_all_pairs(X, among, k):
    def gap(values):
        return np.subtract.outer(np.asarray(values), np.asarray(values))

    town = gap(TOWNS.index.get_indexer(X.town))
    allowed = (town != 0) & (gap(X.plan) == 0) & (gap((X.owner == "firm") * 1) == 0)
    allowed &= {
        "block": True,
        "contiguous": abs(town) == 1,
        "larger": gap(X.people) < 0,
        "leader": (X.people == X.groupby("plan").people.transform("max")).to_numpy(),
    }[among]
    values = X[["area", "road"]].to_numpy()
    distances = cdist(values, values, "mahalanobis", VI=np.linalg.inv(np.cov(values.T)))
    distances[~allowed] = np.inf
    return allowed & (distances <= np.sort(distances)[:, [k - 1]])


@pytest.mark.parametrize("n", [60, 1_200])
@pytest.mark.parametrize("among", ["block", "contiguous", "larger", "leader"])
def test_matches_a_listing_of_all_pairs(among, n):
    X = parcels(n)
    graph = MatchedWeights(4, among=among, **SETTINGS).build(X)
    assert_array_equal(dense(graph), by_listing_all_pairs(X, among, 4))


def test_tables_a_graph_of_regions_and_held_out_rows():
    X = parcels(200)
    touching = pd.DataFrame({"focal": list("abcdefgh"), "neighbor": list("bcdefghi")})
    touching = pd.concat([touching, touching.set_axis(["neighbor", "focal"], axis=1)])
    tables = {name: X[SETTINGS[name]] for name in ("region", "block", "similar", "exact")}
    recipe = MatchedWeights(4, among="contiguous", contiguity=touching, **tables)
    assert_array_equal(links(X[["area"]], recipe) > 0, by_listing_all_pairs(X, "contiguous", 4))

    training = read_training_data(X[:150], None, {"W": MatchedWeights(4, **SETTINGS)})
    assert training.feature_names == ["area", "road"]
    batch = join(Matcher(training), X[140:])
    assert_array_equal(batch.labelled[batch.rows], np.arange(60) < 10)
    assert len(batch.origin) == 200


def test_ties_and_repeated_columns():
    X = parcels(600).assign(area=lambda X: (X.area / 1e4).round(), road=lambda X: 2 * X.area)
    recipe, order = MatchedWeights(4, **SETTINGS), np.random.default_rng(0).permutation(600)
    expected = links(X, recipe)
    assert_array_equal(links(X.iloc[order], recipe), expected[np.ix_(order, order)])
    assert_array_equal(links(X, recipe.set_params(similar="area")), expected)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"region": None}, "needs region"),
        ({"among": "leader", "size": None}, "needs size"),
        ({"among": "larger", "size": "road"}, "same for all units of a region"),
        ({"among": "contiguous", "contiguity": TOWNS[1:]}, "lacks the regions 'a'"),
        ({"similar": "owner"}, "'owner' of MatchedWeights.similar is not numeric"),
    ],
)
def test_errors(changes, words):
    with pytest.raises(ValueError, match=words):
        MatchedWeights(**{**SETTINGS, **changes}).build(parcels(60))
