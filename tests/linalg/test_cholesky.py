"""The sparse Cholesky factor and selected inverse, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

from sklearn_spatial import _compile
from sklearn_spatial._linalg.cholesky import symbolic
from sklearn_spatial._linalg.cholesky.numeric import factorise, squares_times
from sklearn_spatial._linalg.cholesky.ordering import has_long_links


def gram(links):
    root = sparse.eye_array(links.shape[0]) - 0.9 * sparse.csr_array(links) / max(
        links.sum(1).max(), 1
    )
    return sparse.csr_array(root.T @ root)


def factor_of(matrix, shift):
    structure, lower = symbolic.analyse(matrix), sparse.tril(matrix).tocoo()
    values = np.zeros(structure.panels.start[-1])
    values[structure.slots(lower.row, lower.col)] = lower.data
    values[structure.diagonal] += shift
    return structure, factorise(structure, values)


def on_a_map(n, k):
    return kneighbors_graph(np.random.default_rng(0).random((n, 2)), k)


def star(n):
    links = np.zeros((n, n))
    links[1:, 0] = 1
    return links


GRAPHS = {
    "one unit": lambda: np.zeros((1, 1)),
    "islands": lambda: np.zeros((30, 30)),
    "many components": lambda: on_a_map(300, 1),
    "map": lambda: on_a_map(700, 6),
    "wider than a panel": lambda: on_a_map(600, 70),
    "no geometry": lambda: np.random.default_rng(0).random((300, 300)) < 0.01,
    "dense row": lambda: star(400),
}


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("dense_rows", [0, symbolic.DENSE_ROWS])
def test_agrees_with_dense_algebra(name, dense_rows, monkeypatch):
    monkeypatch.setattr(symbolic, "DENSE_ROWS", dense_rows)
    matrix = gram(GRAPHS[name]())
    rng = np.random.default_rng(1)
    shift, right = rng.random(matrix.shape[0]), rng.normal(size=(matrix.shape[0], 6))
    dense = matrix.toarray() + np.diag(shift)
    inverse = np.linalg.inv(dense)

    structure, factor = factor_of(matrix, shift)
    assert_allclose(factor.log_det, np.linalg.slogdet(dense)[1], atol=1e-9)
    for columns in (right, right[:, :2], right[:, :1], right[:, 0], right[:, :0]):
        assert_allclose(factor.solve(columns), inverse @ columns, atol=1e-11)
    entries = matrix.nonzero()
    assert_allclose(factor.invert()[structure.slots(*entries)], inverse[entries], atol=1e-11)
    has_slot = structure.slots(*np.indices(dense.shape).reshape(2, -1)).reshape(dense.shape) >= 0
    squares = inverse**2 * (has_slot & ~np.eye(len(dense), dtype=bool))
    assert_allclose(squares_times(structure, factor.invert(), shift), squares @ shift, atol=1e-9)


def test_threads_change_nothing(monkeypatch):
    matrix = gram(on_a_map(1500, 6))
    serial = factor_of(matrix, 1.0)[1].invert()
    monkeypatch.setattr(symbolic, "_FEW_ENTRIES", 0)
    monkeypatch.setattr(_compile, "thread_count", lambda: 3)
    structure, factor = factor_of(matrix, 1.0)
    assert len(structure.stages[0]) > 3 and len(structure.stages) > 1
    assert_array_equal(factor.invert(), serial)


def test_the_order_keeps_the_factor_sparse():
    structure = symbolic.analyse(gram(on_a_map(3000, 6)))
    assert structure.panels.start[-1] < 60 * 3000


@pytest.mark.parametrize("n", [50, 400])
def test_an_indefinite_matrix_is_refused(n):
    matrix = gram(on_a_map(n, 3))
    with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
        factor_of(matrix, -1.0)


def test_a_map_with_some_long_links_and_a_tree_are_not_tangled():
    n, rng = 20_000, np.random.default_rng(0)
    far = sparse.csr_array((np.ones(2_000), rng.integers(0, n, (2, 2_000))), (n, n))
    tree = sparse.csr_array((np.ones(n), (np.arange(n), np.arange(n) // 5)), (n, n))
    assert not has_long_links(far + sparse.csr_array(on_a_map(n, 6))) and not has_long_links(tree)
