"""The stack's numerical parts, against dense formulas and other software."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import logsumexp
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.neighbors import kneighbors_graph

from sklearn_spatial._models.stacking.combiner import fit_combiner
from sklearn_spatial._models.stacking.scales import (
    Kernels,
    Queries,
    UnitGraph,
    Walks,
    kriging_weights,
)
from sklearn_spatial._models.stacking.trees import MAX_CODE, Trees, add_leaves, grow, quantise


def unit_graph(points):
    graph = sparse.csr_array(kneighbors_graph(points, 5)) / 5
    return UnitGraph(points, graph, points, np.arange(len(points)))


def test_the_combiner_finds_scipys_bounded_optimum():
    random = np.random.default_rng(0)
    terms = random.normal(size=(300, 3, 4))
    y = np.argmax(terms @ [1, -1, -1, 0.3] + [0, 1, 0] + random.gumbel(size=(300, 3)), axis=1)
    guess, ridge = np.array([0.5, 0, 0, 0, 0, 0, 0]), np.array([5, 5, 5, 100.0, 5, 5, 5])
    weights = random.uniform(0.5, 1.5, 300)

    def loss(theta):
        index = terms @ theta[:4] + theta[4:]
        penalty = ridge @ (theta - guess) ** 2
        return weights @ (logsumexp(index, axis=1) - index[np.arange(300), y]) + penalty / 2

    lower = np.array([0, 0, -np.inf, 0, *[-np.inf] * 3])
    bounds = [(each, None) for each in lower]
    best = minimize(loss, np.zeros(7), bounds=bounds, tol=1e-12)
    theta, reached = fit_combiner(terms, y, weights, guess, ridge, lower)
    np.testing.assert_allclose(theta, best.x, atol=1e-4)
    assert reached == pytest.approx(-best.fun)
    assert theta[1] == 0 > theta[2]
    ridge[0] = np.inf
    assert fit_combiner(terms, y, weights, guess, ridge, lower)[0][0] == 0.5


def test_kriging_is_a_gaussian_process():
    random = np.random.default_rng(0)
    points, values = random.normal(size=(20, 2)), random.normal(size=20)
    process = GaussianProcessRegressor(Matern(1.5, nu=0.5), alpha=0.5, optimizer=None)
    weights = kriging_weights(points[None], np.hypot(*points.T)[None], np.array([1.5]))
    np.testing.assert_allclose(weights @ values, process.fit(points, values).predict([[0, 0]]))


def test_walks_are_powers_without_their_diagonal():
    neighbours = unit_graph(np.random.default_rng(0).uniform(size=(30, 2)))
    both = neighbours.graph.toarray() + neighbours.graph.toarray().T
    power = np.linalg.matrix_power(0.8 * both / both.sum(axis=1)[:, None] + 0.2 * np.eye(30), 2)
    np.fill_diagonal(power, 0)
    power *= (power.sum(axis=1) / (power**2).sum(axis=1))[:, None]
    weights = Walks.of(neighbours.graph, np.ones(30, bool)).weights(
        Queries.among(neighbours, np.arange(30))
    )
    np.testing.assert_allclose(weights.counts[0].toarray(), 5 * neighbours.graph.toarray())
    np.testing.assert_allclose(weights.counts[1].toarray(), power)


def test_no_unit_has_weight_on_itself_among_colocated_units():
    points = np.random.default_rng(0).uniform(size=(300, 2))
    points[:200] = 0.5
    neighbours, present = unit_graph(points), np.ones(300, bool)
    for scales in (Kernels.of(points, present), Walks.of(neighbours.graph, present)):
        found = scales.weights(Queries.among(neighbours, np.arange(300)))
        for weights in [*found.counts, *[found.kriging] * (found.kriging is not None)]:
            assert np.isfinite(weights.data).all()
            assert weights.nnz and not weights.diagonal().any()


def test_remoteness_tells_a_hidden_region_from_hidden_rows():
    points = np.random.default_rng(0).uniform(size=(1000, 2))
    neighbours, deep = unit_graph(points), np.flatnonzero(points[:, 0] > 0.8)
    for present, expected in [(points[:, 0] < 0.5, 1), (np.arange(1000) % 5 > 0, 0)]:
        for scales in (Kernels.of(points, present), Walks.of(neighbours.graph, present)):
            assert scales.weights(
                Queries.among(neighbours, deep)
            ).remoteness.mean() == pytest.approx(expected, abs=0.05)


def test_a_row_alone_walks_as_it_would_inside_the_graph():
    ring = sparse.csr_array(np.roll(np.eye(40), 1, axis=1) + np.roll(np.eye(40), -1, axis=1)) / 2
    neighbours = UnitGraph(np.zeros((40, 0)), ring, None, np.arange(40))
    inside, walks = Queries.among(neighbours, np.array([7])), Walks.of(ring, np.arange(40) != 7)
    alone = replace(inside, at=np.array([-1]), reverse=inside.links)
    for ours, theirs in zip(walks.weights(alone).counts, walks.weights(inside).counts, strict=True):
        ours, theirs = (each.toarray() / each.sum() for each in (ours, theirs))
        np.testing.assert_allclose(ours, theirs, atol=0.02)


def test_leaves_hold_their_rows_means_and_survive_packing():
    random = np.random.default_rng(0)
    table = random.normal(size=(400, 3))
    target = np.float32([np.sin(2 * table[:, 0]), table[:, 1] > 0])
    columns, rows, trees = quantise(table.T), np.arange(400), []
    hard = np.zeros((400, 2), np.float32)
    for seed in range(3):
        trees.append(
            grow(columns, rows, target, target * 0 + 1, np.arange(3), (9, 5, 6), 0.0, seed)
        )
        own = np.zeros_like(hard)
        add_leaves(*trees[-1], columns, own)
        leaves = np.unique(own, axis=0, return_inverse=True)[1].ravel()
        assert np.bincount(leaves).min() >= 5
        assert leaves.max() < np.sum(trees[-1][0][:, 0] == MAX_CODE)
        means = np.bincount(leaves, target[0]) / np.bincount(leaves)
        np.testing.assert_allclose(own[:, 0], means[leaves], atol=1e-5)
        hard += own / 3
    packed = Trees.of(trees, 1 / 3)
    np.testing.assert_allclose(packed.sums(table, 0), hard, atol=1 / 127)
    assert np.mean((hard - target.T) ** 2) < 0.05

    line = np.linspace(-2, 2, 4001)[:, None] * [1, 1, 1]
    jumps = [np.abs(np.diff(packed.sums(line, n_smoothed), axis=0)).max() for n_smoothed in (0, 3)]
    assert jumps[1] < 0.01 < 0.1 < jumps[0]
