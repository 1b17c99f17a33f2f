import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from weights_support import AB, XY, by_row, links, make_map, standardised

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.places import Locations
from sklearn_spatial._data.training import read_training_data
from sklearn_spatial._predict import joint
from sklearn_spatial.weights import DelaunayWeights, KernelWeights, KNNWeights, RadiusWeights

X = make_map()
KNN = KNNWeights(4, XY)
FIXED = KNN.build(X)
CASES = {
    "knn": lambda X: (X, KNN),
    "knn, table": lambda X: (X[AB], KNNWeights(4, X[XY])),
    "knn, array": lambda X: (X.to_numpy(), KNNWeights(4, [2, 3])),
    "knn, groups": lambda X: (X.assign(g=X.a > 0), KNNWeights(4, XY, exclude_same="g")),
    "knn, sphere": lambda X: (
        X.assign(x=X.x % 7, y=X.y % 7),
        KNNWeights(4, XY, metric="haversine"),
    ),
    "radius": lambda X: (X, RadiusWeights(0.08, XY)),
    "kernel": lambda X: (X, KernelWeights(0.08, XY)),
    "delaunay": lambda X: (X, DelaunayWeights(XY)),
    "graph": lambda X: (X[AB], by_row(read_training_data(X, None, {"W": KernelWeights(0.08, XY)}))),
}


def join(training, X, **options):
    return joint.join(Matcher(training), X, **options)


def rows_of_units(training, batch, held_out):
    """Number a batch's units as rows of the data, whose first rows were held out."""
    rows = training.order[batch.origin] + held_out
    rows[batch.rows] = np.arange(len(batch.rows))
    return rows


def fitted(X, W, **options):
    return read_training_data(X, None, {"W": W}, **options)


def training_rows(training, batch):
    origin = batch.origin[batch.rows]
    return np.where(origin >= 0, training.order[origin], -1)


@pytest.mark.parametrize("kind", ["uniform", "grid", "crowded"])
@pytest.mark.parametrize("case", CASES)
def test_a_scene_has_the_graph_of_a_fit_on_all_rows(case, kind):
    rows, W = CASES[case](make_map(625, kind=kind))
    for held_out, standardize in ((5, True), (5, False), (200, True)):
        whole = fitted(rows, W, standardize=standardize)
        training = fitted(rows[held_out:], W, standardize=standardize)
        batch = join(training, rows[: held_out + 3])
        which = rows_of_units(training, batch, held_out)
        assert abs(batch.graphs["W"] - by_row(whole)[which][:, which]).max() < 1e-12
        units = np.argsort(whole.order)[which]
        assert_allclose(batch.row_sums["W"], whole.row_sums["W"][units])
        assert_array_equal(batch.features, whole.features[units])
        assert_array_equal(batch.labelled, which >= held_out)


@pytest.mark.parametrize("case", ["knn", "knn, groups", "kernel", "graph"])
def test_hops_keep_every_unit_within_reach_and_little_else(case):
    rows, W = CASES[case](make_map(900))
    whole, training = by_row(fitted(rows, W)), fitted(rows[2:], W)
    steps = dijkstra(whole, directed=False, unweighted=True, indices=[0, 1, 2], min_only=True)
    batch = join(training, rows[:3], hops=3)
    which = rows_of_units(training, batch, 2)
    assert set(np.flatnonzero(steps <= 3)) <= set(which)
    assert len(which) < 1.3 * (steps <= 3).sum()
    assert_allclose(batch.graphs["W"].toarray(), standardised(whole[which][:, which].toarray()))


@pytest.mark.parametrize("held_out", [500, 2_500])
def test_a_large_scene_is_compact_and_ignores_the_order_of_the_batch(held_out):
    rows = make_map(4_000)
    training = fitted(rows[held_out:], KNNWeights(8, XY))
    batch, again = (
        join(training, rows[:held_out]),
        join(training, rows[:held_out][::-1]),
    )
    assert_array_equal(again.rows[::-1], batch.rows)
    assert (batch.graphs["W"] != again.graphs["W"]).nnz == 0
    assert np.median(batch.coordinates("W").reshape(-1, 40, 2).std(axis=1)) < 0.08


@pytest.mark.parametrize(
    "disguise",
    [
        lambda X: X,
        lambda X: X.reset_index(drop=True),
        lambda X: X.astype("float32").set_axis(list("pqrst")),
        lambda X: X.to_numpy(),
    ],
)
def test_training_rows_are_recognised_by_place_and_features(disguise):
    rows = make_map(kind="crowded") * [1, 1e6, 1e6, 1e6]
    training, chosen = fitted(rows, KNNWeights(4, [2, 3])), [9, 3, 50, 3, 7]
    batch = join(training, disguise(rows.iloc[chosen]))
    assert_array_equal(training_rows(training, batch), chosen)
    assert len(batch.origin) == len(rows)
    assert batch.labelled.all()


@pytest.mark.parametrize("case", ["knn", "knn, table", "knn, array", "graph"])
def test_a_scenario_replaces_features_but_keeps_labels_and_links(case):
    rows = make_map(kind="crowded")
    given, W = CASES[case](rows)
    training = fitted(given, W)
    changed = rows.assign(a=rows.a.mask(rows.index < 10, 9.0))
    batch = join(training, CASES[case](changed)[0])
    assert_array_equal(training_rows(training, batch), np.arange(len(rows)))
    assert batch.labelled.all()
    assert_array_equal(batch.observed[batch.rows], rows[AB])
    assert_array_equal(batch.features[batch.rows], changed[AB])
    assert (batch.graphs["W"] != training.graphs["W"]).nnz == 0


def test_another_flat_at_a_known_address_is_a_new_unit():
    training = fitted(X, KNN)
    batch = join(training, X[:1].assign(a=9.0).set_axis([999]))
    assert batch.origin[batch.rows] == -1
    assert batch.labelled.sum() == len(X)


@pytest.mark.parametrize("disguise", [lambda X: X, lambda X: X.to_numpy()])
def test_rows_with_rounded_coordinates_are_still_their_units(disguise):
    training = fitted(disguise(X), KNNWeights(4, [2, 3]))
    batch = join(training, disguise(X.round({"x": 3, "y": 3})[::-1]))
    assert_array_equal(training_rows(training, batch), np.arange(len(X))[::-1])
    assert batch.labelled.all() and (batch.graphs["W"] != training.graphs["W"]).nnz == 0
    assert (training_rows(training, join(training, disguise(X.assign(x=X.x + 5)))) == -1).all()


def test_a_millimetre_in_large_coordinates_makes_no_new_unit():
    rows = X * [1, 1, 1e3, 1e3] + [0, 0, 4e5, 3e5]
    training = fitted(rows, KNN)
    batch = join(training, rows + [0, 0, 1e-3, 0])
    assert_array_equal(training_rows(training, batch), np.arange(len(X)))


def test_new_places_with_common_features_are_not_taken_for_their_neighbours():
    rows = make_map(600).assign(a=0.0, b=1.0)
    training = fitted(rows[:300], KNN)
    assert (training_rows(training, join(training, rows[300:])) == -1).all()


def test_a_scenario_that_lost_its_index_is_known_by_its_places():
    training, chosen = fitted(X, KNN), np.arange(110, 60, -1)
    batch = join(training, X.iloc[chosen].assign(a=9.0).reset_index(drop=True))
    assert_array_equal(training_rows(training, batch), chosen)
    assert batch.labelled.all()
    # Where addresses are often shared, a held-out row at a known one is just a neighbour.
    crowded = make_map(400, kind="crowded").round({"x": 1, "y": 1})
    assert join(fitted(crowded[:300], KNN), crowded[300:]).labelled.sum() == 300


def test_alike_units_in_an_array_are_not_copies():
    rows = (X > 0.5).astype(float)
    training = read_training_data(rows.to_numpy(), X.index % 2, {"W": KNNWeights(4, [2, 3])})
    assert training.copies is None


def test_a_label_cannot_reach_its_row_through_a_copy():
    resampled = X.iloc[[0, 0, 0, *range(1, len(X))]]
    for rows in (resampled, pd.concat([resampled, X[60:]]).to_numpy()):
        training = fitted(rows, KNNWeights(4, [2, 3]))
        assert not by_row(training).toarray()[:3, :3].any()
        batch = join(training, rows[:3])
        assert len(set(batch.rows)) == 1
        assert set(np.flatnonzero(batch.labelled & (training.order < 3))) == set(batch.rows)

    # Under labels of their own they are twins, and a row with neither label could be either.
    training = fitted(resampled.reset_index(drop=True), KNN)
    assert_array_equal(training_rows(training, join(training, X[:1].set_axis([2]))), [2])
    batch = join(training, X[:1].set_axis([999]))
    assert set(np.flatnonzero(batch.labelled & (training.order < 3))) == set(batch.rows)

    # The same unit twice in one batch, once with other features.
    batch = join(fitted(X, KNN), pd.concat([X[:1], X[:1].assign(a=9.0)]))
    assert not batch.labelled[batch.rows].any()
    assert_array_equal(batch.features[batch.rows, 0], [X.a[0], 9])


def test_a_unit_known_by_id_may_move():
    weights = {"W": KNN, "M": FIXED}
    moved = X.assign(x=X.x.mask(X.index == 5, 2.0))
    training = read_training_data(X, None, weights)
    batch = join(training, moved)
    assert_allclose(batch.graphs["W"][batch.rows][:, batch.rows].toarray(), links(moved, KNN))
    assert_array_equal(batch.labelled[batch.rows], X.index != 5)


def test_a_layout_is_deaf_to_later_edits():
    rows, table = X[AB].to_numpy().copy(), X[XY].to_numpy().copy()
    recipe = KNNWeights(4, table)
    training = fitted(pd.DataFrame(rows[:100], copy=False), recipe)
    rows[:], table[:] = 0, 0
    recipe.set_params(k=1)
    batch = join(training, X[AB])
    assert_allclose(batch.graphs["W"][batch.rows][:, batch.rows].toarray(), links(X, KNN))
    assert batch.labelled.sum() == 100


def test_locations_have_coordinates_and_no_links():
    training = read_training_data(X[:100], None, {"W": FIXED, "M": None, "coords": Locations(XY)})
    batch = join(training, X[90:])
    assert list(batch.graphs) == ["W"]
    assert batch.coordinates("W") is None
    assert_array_equal(batch.coordinates("coords")[batch.rows], X[XY][90:])


def test_columns_of_every_type():
    counts = np.arange(len(X)) % 3
    clean = X.assign(c=counts * 1.0, d=(counts > 0) * 1.0, e=counts * 1.0)
    messy = X.astype({"x": "Float64"}).assign(
        c=pd.array(counts, "Int64"), d=pd.array(counts > 0, "boolean"), e=pd.Categorical(counts)
    )
    expected = fitted(clean, KNN)
    assert_array_equal(fitted(messy, KNN).features, expected.features)
    from_sparse = fitted(sparse.csr_matrix(clean.to_numpy()), KNNWeights(4, [2, 3]))
    assert_array_equal(from_sparse.features, expected.features)
    assert from_sparse.feature_names == ["x0", "x1", "x4", "x5", "x6"]


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (X.a.mask(X.index < 2), r"NaN in column 'c' \(2 rows\)"),
        (X.a.mask(X.index < 1, np.inf), r"infinity in column 'c' \(1 row\)"),
        (pd.array([None] * 3 + [1] * 117, "Int64"), r"NaN in column 'c' \(3 rows\)"),
        ("brick", "'c' of X is not numeric.*OneHotEncoder"),
        (pd.Timestamp("2020-01-01"), "'c' of X is not numeric"),
        (1j, "Complex data not supported"),
    ],
)
def test_bad_features(column, words):
    with pytest.raises(ValueError, match=words):
        fitted(X.assign(c=column), KNN)


def fresh(rows):
    return rows[AB].reset_index(drop=True)


@pytest.mark.parametrize("size", [60, 90, 119])
@pytest.mark.parametrize("discrete", [False, True])
def test_the_fresh_index_trap(size, discrete):
    rows = (X > 0) * 1.0 if discrete and size < 119 else X
    with pytest.raises(ValueError, match="index looks fresh.*pd.DataFrame"):
        join(fitted(fresh(rows[:size]), FIXED), fresh(rows[size:]))


def test_a_reset_index_at_prediction_only():
    with pytest.raises(ValueError, match="index looks fresh"):
        join(fitted(X[AB], FIXED), fresh(X[50:70]))
    with pytest.warns(UserWarning, match="index looks fresh"):
        join(fitted(X[AB][::2], FIXED), fresh(X[1::2][:40]))


@pytest.mark.filterwarnings("error")
def test_scenarios_are_not_taken_for_the_trap():
    first = X[AB][:60]
    training = fitted(first, FIXED)
    for scenario in (first + 1, first.assign(a=0.0), first[:20].assign(a=0.0), X[AB].assign(a=0.0)):
        batch = join(training, scenario)
        assert_array_equal(batch.features[batch.rows], scenario)
    assert join(fitted(X[AB], FIXED), X[AB][:1] + 0.05).labelled.all()


def test_the_training_rows_in_another_order_without_ids():
    for disguise in (fresh, lambda rows: rows[AB].to_numpy()):
        with pytest.raises(ValueError, match="another order"):
            join(fitted(disguise(X), FIXED), disguise(X.sort_values("a")))


def test_slips_in_tables_are_pointed_out():
    edges = FIXED.adjacency.reset_index()
    with pytest.warns(UserWarning, match="no column 'weight'"):
        fitted(X[AB], edges.rename(columns={"weight": "weights"}))
    with pytest.warns(UserWarning, match="count as axes"):
        fitted(X[AB], KNNWeights(4, X[["x", "y", "a"]]))
    named = edges.astype({"focal": str, "neighbor": str})
    assert_allclose(links(X[AB].to_numpy(), named), links(X[AB], FIXED))
    with pytest.raises(ValueError, match="one after another"):
        fitted(X[AB].to_numpy(), named.sample(frac=1, random_state=0))


def test_text_periods_are_forecast_only_where_the_alphabet_orders_them():
    def panel(*periods):
        return pd.concat([X.assign(t=period) for period in periods])

    assert join(fitted(panel("y1", "y2"), KNN, period="t"), panel("y3")).period_codes.max() == 1
    with pytest.raises(ValueError, match="ordered Categorical"):
        join(fitted(panel("6m", "12m"), KNN, period="t"), panel("9m"))


def test_an_array_for_a_model_fitted_on_a_frame():
    shuffled = X[AB].sample(frac=1, random_state=0)
    training = fitted(shuffled, FIXED)
    assert join(training, X[AB].to_numpy()).labelled.all()
    with pytest.raises(ValueError, match="fitted on a DataFrame in another order"):
        join(training, shuffled.to_numpy())
    with pytest.raises(ValueError, match="array of 10 rows"):
        join(training, shuffled.to_numpy()[:10])
