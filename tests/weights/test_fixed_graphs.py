import copy
from contextlib import closing

import libpysal
import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from weights_support import AB, XY, by_row, links, make_map, standardised

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.training import read_training_data
from sklearn_spatial._predict.joint import join
from sklearn_spatial.weights import KNNWeights

N = 30
X = make_map(N)[AB]
IDS = pd.Index([f"{i:05d}" for i in np.random.default_rng(1).permutation(N)])
RAW = sparse.random(N, N, density=0.2, random_state=0).toarray() * (1 - np.eye(N))
RAW[4] = 0
GRAPH = Graph.from_sparse(sparse.csr_array(RAW), ids=IDS)
NAMED = X.set_axis(IDS)


def scrambled_csr():
    """Unsorted columns, each link stored as two halves, a diagonal and 64-bit indices."""
    rows = [np.tile(np.flatnonzero(row)[::-1], 2) for row in RAW + np.eye(N)]
    data = np.concatenate([(RAW + np.eye(N))[i, row] / 2 for i, row in enumerate(rows)])
    indptr = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((data, np.concatenate(rows), indptr))


def read_only():
    matrix = sparse.csr_array(RAW)
    for part in (matrix.data, matrix.indices, matrix.indptr):
        part.flags.writeable = False
    return matrix


FORMS = {
    "Graph": lambda: (NAMED, GRAPH),
    "Graph, array": lambda: (X.to_numpy(), GRAPH),
    "W": lambda: (NAMED, GRAPH.to_W()),
    "adjacency": lambda: (NAMED, GRAPH.adjacency),
    "edges": lambda: (NAMED, GRAPH.adjacency.reset_index().sample(frac=1, random_state=0)),
    "labelled matrix": lambda: (NAMED, pd.DataFrame(RAW, IDS, IDS).iloc[:, ::-1]),
    "csr_matrix": lambda: (X, sparse.csr_matrix(RAW)),
    "coo": lambda: (X.to_numpy(), sparse.coo_array(RAW)),
    "dense, by position": lambda: (NAMED, RAW),
    "scrambled": lambda: (X, scrambled_csr()),
    "read-only": lambda: (X, read_only()),
}


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_clean_graph_and_order(form):
    rows, W = FORMS[form]()
    training = read_training_data(rows, None, {"W": W})
    graph = training.graphs["W"]
    assert_allclose(by_row(training).toarray(), standardised(RAW))
    assert_allclose(training.row_sums["W"], RAW.sum(axis=1)[training.order])
    assert_array_equal(training.order, np.argsort(X.a))
    assert_array_equal(training.features, X.to_numpy()[training.order])
    assert graph.indices.dtype == graph.indptr.dtype == np.int32
    assert graph.nnz == np.count_nonzero(RAW)
    assert graph.has_canonical_format


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
def test_gal_file(tmp_path):
    path = str(tmp_path / "links.gal")
    GRAPH.to_gal(path)
    with closing(libpysal.io.open(path)) as file:
        weights = file.read()
    assert_allclose(links(NAMED, weights), standardised(RAW > 0))
    assert weights.transform == "O"


def test_the_callers_matrix_is_neither_changed_nor_kept():
    matrix = scrambled_csr()
    before = copy.deepcopy(matrix)
    training = read_training_data(X[:20], None, {"W": matrix})
    assert_array_equal(matrix.indices, before.indices)
    assert_array_equal(matrix.data, before.data)
    expected = join(Matcher(training), X[20:]).graphs["W"].toarray()
    matrix.data[:] = 1
    assert_array_equal(join(Matcher(training), X[20:]).graphs["W"].toarray(), expected)


@pytest.mark.parametrize("standardize", [True, False])
def test_a_subset_in_any_order_gets_its_own_graph(standardize):
    rows = np.random.default_rng(0).permutation(N)[:20]
    expected = RAW[np.ix_(rows, rows)]
    expected = standardised(expected) if standardize else expected
    assert_allclose(links(NAMED.iloc[rows], GRAPH, standardize=standardize), expected)
    assert_allclose(links(X.iloc[rows], RAW, standardize=standardize), expected)


def test_an_edge_list_of_integers_is_read_in_numeric_order():
    edges = pd.DataFrame({"focal": [2, 1, 0], "neighbor": [0, 2, 1]})
    assert_array_equal(links(X.to_numpy()[:3], edges), np.roll(np.eye(3), 1, axis=1))


def with_weight(value):
    matrix = RAW.copy()
    matrix[[0, 1], 2] = value
    return matrix


@pytest.mark.parametrize(
    ("rows", "W", "words"),
    [
        (X.set_axis(IDS.astype(int))[::-1], GRAPH, r"lost their leading zeros.*zfill\(5\)"),
        (NAMED.rename({IDS[0]: "nowhere"}), GRAPH, "1 of the 30 ids.*'nowhere'"),
        (NAMED.iloc[[0, 1, 1]], GRAPH, f"duplicate ids: '{IDS[1]}'"),
        (X.iloc[[0] * N], RAW, "duplicate ids"),
        (X, GRAPH, "default index"),
        (X.to_numpy()[:20], GRAPH, r"array of 20 rows.*set_output\(transform=\"pandas\"\)"),
        (X[::-1], RAW, "sort_index.*reset_index"),
        (NAMED[:20], RAW, "no ids of its own"),
        (X[:20], sparse.csr_array(RAW[:20]), "constructor.*Graph"),
        (X, with_weight(np.nan), "NaN or infinity in 2 rows"),
        (X, with_weight(np.inf), "NaN or infinity in 2 rows"),
        (X, with_weight(-1), "negative weights in 2 rows"),
        (X, X, "'focal' and 'neighbor'"),
        (X[:2], pd.DataFrame({"focal": [0, 0], "neighbor": [1, 1]}), r"twice: \(0, 1\)"),
        (X[:2], pd.DataFrame({"focal": [0, 1], "neighbor": [1, None]}), "NaN in 1 row"),
    ],
)
def test_errors_name_cause_and_cure(rows, W, words):
    with pytest.raises(ValueError, match=words):
        read_training_data(rows, None, {"W": W})


def test_something_else_altogether():
    with pytest.raises(TypeError, match="M must be a libpysal Graph"):
        read_training_data(X, None, {"M": "queen"})


def test_the_index_of_y_must_agree():
    y = pd.Series(np.arange(N), IDS)
    with pytest.raises(ValueError, match=r"index of y.*y.loc\[X.index\]"):
        read_training_data(NAMED, y[::-1], {"W": GRAPH})
    with pytest.raises(ValueError, match="index of y shows"):
        read_training_data(X.to_numpy()[::-1], y[::-1], {"W": GRAPH})


def test_labels_that_a_bare_matrix_was_fitted_with_become_its_ids():
    rows = X.set_axis(np.arange(N) + 1)
    training = read_training_data(rows, None, {"W": RAW})
    batch = join(Matcher(training), rows.iloc[[7, 2]])
    assert_array_equal(training.order[batch.origin[batch.rows]], [7, 2])


def test_large_maps_are_ordered_in_compact_runs_whatever_the_rows_order():
    rows = make_map(6_000)
    recipe = KNNWeights(8, XY)
    training = read_training_data(rows, None, {"W": recipe})
    for length in (8, 50, 300):
        runs = training.coordinates("W").reshape(-1, length, 2)
        disc = np.sqrt(length / len(rows) / 2 / np.pi)
        assert np.median(np.sqrt(runs.var(axis=1).sum(axis=1))) < 2 * disc
    shuffled = rows.sample(frac=1, random_state=0)
    again = read_training_data(shuffled[AB], None, {"W": recipe.build(rows)})
    assert_array_equal(shuffled.index[again.order], training.order)


def test_a_hub_linked_to_every_unit():
    rows = make_map(4_000)
    matrix = by_row(
        read_training_data(rows, None, {"W": KNNWeights(6, XY)}, standardize=False)
    ).tolil()
    matrix[0, 1:] = matrix[1:, 0] = 1
    training = read_training_data(rows, None, {"W": matrix}, standardize=False)
    assert (by_row(training) != matrix.tocsr()).nnz == 0
    runs = training.features[:, 2:].reshape(-1, 40, 2)
    assert np.median(runs.std(axis=1)) < 0.08
