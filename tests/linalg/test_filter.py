import numpy as np
import pytest
from dense import filter_on, inverse, slopes, standardized
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from sklearn_spatial._compile import thread_count
from sklearn_spatial._data.training import read_training_data
from sklearn_spatial._linalg.filter import EXACT_UNITS, SpatialFilter
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.probing import probe
from sklearn_spatial._linalg.relaxation import LocalSolver
from sklearn_spatial._linalg.series import sparse_moments
from sklearn_spatial._linalg.varying import varying_filter
from sklearn_spatial._models.gmm.linearized import adjustment
from sklearn_spatial.datasets import make_spatial_classification


@pytest.fixture(scope="module")
def graphs():
    sample = make_spatial_classification(120, rho2=0.1, n_neighbors=3, random_state=0)
    ring = np.roll(np.eye(120), 1, axis=1)
    return standardized(sample.W), standardized(sample.M), standardized(ring + ring.T)


@pytest.mark.parametrize("order", [None, 3])
@pytest.mark.parametrize("lags", [(0.5, 0.3, 0.6), (-0.6, 0.97, -0.2), (0.0, 0.01, 0.0)])
def test_operator_equals_the_dense_product(graphs, lags, order):
    W, M, E = graphs
    options = {} if order is None else {"inverse": "series", "series_order": order}
    operator = filter_on(W, M, errors=E, **options).at(lags)
    mean = inverse(W, lags[0], order) @ inverse(M, lags[1], order)
    T = mean @ inverse(E, lags[2], order)
    block = np.random.default_rng(0).normal(size=(120, 3))
    assert_allclose(operator.mean(block), mean @ block, atol=1e-8)
    assert_allclose(operator.noise(block, transposed=True), T.T @ block, atol=1e-8)
    assert_allclose(operator.sigma(), np.linalg.norm(T, axis=1), rtol=1e-9)
    assert_allclose(operator.sigma(np.array([7, 2])), np.linalg.norm(T[[7, 2]], axis=1), rtol=1e-9)
    pairs = np.array([0, 5]), np.array([1, 9])
    moments = operator.moments(pairs=pairs)
    assert_allclose(moments.diagonal, np.diag(T), atol=1e-9)
    assert_allclose(moments.covariance, (T @ T.T)[pairs], atol=1e-8)


@pytest.mark.parametrize("method", ["exact", "series", "limit"])
@pytest.mark.parametrize("n_graphs", [1, 3])
def test_slopes_match_finite_differences_on_asymmetric_weights(graphs, method, n_graphs):
    def spatial_filter():
        errors = graphs[2] if n_graphs == 3 else None
        return filter_on(*graphs[: min(n_graphs, 2)], errors=errors, inverse=method)

    lags = np.array([0.5, 0.3, -0.4])[:n_graphs]
    moments = spatial_filter().at(lags).moments(slopes=True)
    for name in ("variance", "diagonal"):
        expected = slopes(
            lambda at, name=name: getattr(spatial_filter().at(at).moments(), name), lags, 1e-5
        )
        assert_allclose(getattr(moments, f"d_{name}"), expected, atol=1e-5)
    expected = slopes(lambda at: adjustment([spatial_filter().at(at).moments()])[0], lags, 1e-5)
    assert_allclose(adjustment([moments])[1], expected, atol=1e-5)


# The two examples of Santos and Proença's section 4.1, at a lag of 0.5.
WORKED = [
    (
        [[0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 0, 1], [0, 1, 0, 0]],
        [
            [1.10, 0.70, 0.10, 0.20],
            [0.10, 1.20, 0.10, 0.70],
            [0.10, 0.20, 1.10, 0.70],
            [0.10, 0.70, 0.10, 1.20],
        ],
    ),
    (
        [[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 0], [1, 0, 0, 0]],
        [
            [1.17, 0.42, 0.08, 0.33],
            [0.42, 1.17, 0.33, 0.08],
            [0.17, 0.67, 1.08, 0.08],
            [0.67, 0.17, 0.08, 1.08],
        ],
    ),
]


@pytest.mark.parametrize(("raw", "printed"), WORKED)
def test_limit_inverse_reproduces_the_worked_matrices(raw, printed):
    operator = filter_on(np.array(raw), inverse="limit").at([0.5])
    matrix = operator.mean(np.eye(4))
    assert_allclose(matrix, printed, atol=0.005)
    assert_allclose(operator.sigma(), np.linalg.norm(matrix, axis=1))
    assert_allclose(operator.noise(np.eye(4), transposed=True), matrix.T)


def test_limit_is_taken_in_each_component():
    raw = sparse.block_diag([WORKED[0][0], [[0]], WORKED[1][0]]).toarray()
    expected = sparse.block_diag([WORKED[0][1], [[1]], WORKED[1][1]]).toarray()
    assert_allclose(filter_on(raw, inverse="limit").at([0.5]).mean(np.eye(9)), expected, atol=0.005)


def test_limit_refuses_weights_that_are_not_standardised(graphs):
    spatial_filter = SpatialFilter(
        120, [LagGraph(sparse.csr_array(2 * graphs[0]))], inverse="limit"
    )
    with pytest.raises(ValueError, match="standardize=True"):
        spatial_filter.at([0.1])


def test_stable_region_follows_the_spectral_radius(graphs):
    raw = ((graphs[0] + graphs[0].T) > 0).astype(float)
    spatial_filter = SpatialFilter(120, [LagGraph(sparse.csr_array(raw))])
    limit = 1 / np.linalg.eigvalsh(raw).max()
    assert 0.98 * limit < spatial_filter.limits[0] <= limit
    expected = np.linalg.norm(inverse(raw, 0.9 * limit), axis=1)
    assert_allclose(spatial_filter.at([0.9 * limit]).sigma(), expected, rtol=1e-9)
    with pytest.raises(ValueError, match="not stable"):
        spatial_filter.at([1.01 * limit])


def large_family(kind, n):
    sample = make_spatial_classification(n, rho=0, rho2=0, random_state=1)
    weights = {"W": sample.W, "M": sample.M if kind == "two lags" else None}
    if kind == "hub":
        hub = sparse.lil_array((n, n))
        hub[0, 1:], hub[1:, 0] = 1 / 6, 1 / 6
        weights["W"] = sample.W + hub
    if kind == "village":
        weights["W"] = sparse.block_diag([sample.W[:-400, :-400], np.ones((400, 400))])
    if kind == "no geography":
        links = np.repeat(np.arange(n), 4), np.random.default_rng(0).integers(n, size=4 * n)
        weights["W"] = sparse.csr_array((np.ones(4 * n), links), (n, n))
    if kind == "network":
        ends, rng = [0, 1, 1, 2], np.random.default_rng(0)
        for unit in range(3, n):  # Each newcomer links to three units, chosen by their degree.
            for k in rng.integers(len(ends), size=3):
                ends += [unit, ends[k]]
        links = sparse.csr_array((np.ones(len(ends) // 2), (ends[::2], ends[1::2])), (n, n))
        weights["W"] = links + links.T
    graphs = read_training_data(sample.data, None, weights).graphs.values()
    if kind == "both signs":
        return varying_filter(LagGraph(*graphs), np.where(np.arange(n) < n / 4, -0.3, 0.5)).filter
    return SpatialFilter(n, [LagGraph(graph) for graph in graphs])


@pytest.mark.parametrize(
    ("kind", "n", "lags"),
    [
        ("map", 1_200, [0.9]),
        ("map", 6_000, [0.4]),
        ("map", 6_000, [0.95]),
        ("two lags", 6_000, [0.4, 0.3]),
        ("map", 6_000, [-0.6]),
        ("both signs", 6_000, [0.7]),
        ("village", 6_000, [0.7]),
        ("hub", 6_000, [0.6]),
        ("no geography", 5_100, [0.3]),
        ("network", 6_000, [0.5]),
    ],
)
def test_sigma_keeps_its_tolerance_on_large_graphs(kind, n, lags):
    spatial_filter = large_family(kind, n)
    rows = np.arange(0, n, 17)
    block = (np.arange(n)[:, None] == rows).astype(float)
    for graph, lag in zip(spatial_filter.graphs, lags, strict=True):
        if kind in ("no geography", "network"):
            start = block
            for _ in range(15):
                block = start + lag * graph.matrix.T @ block
        else:
            block = splu((sparse.eye_array(n) - lag * graph.matrix).T.tocsc()).solve(block)
    expected, tolerance = np.linalg.norm(block, axis=0), 1e-8 if n <= EXACT_UNITS else 1e-3
    operator = spatial_filter.at(lags)
    assert_allclose(operator.sigma()[rows], expected, rtol=tolerance)
    assert_allclose(operator.sigma(rows), expected, rtol=tolerance)
    assert_allclose(
        operator.moments(approximate=True).sigma.mean(), operator.sigma().mean(), rtol=2e-3
    )


@pytest.mark.parametrize("lag", [0.4, -0.6])
def test_relaxed_moments_and_slopes_match_exact_ones(graphs, lag):
    exact = filter_on(graphs[0]).at([lag]).moments(slopes=True)
    solver = LocalSolver(LagGraph(sparse.csr_array(graphs[0])), lag)
    expected = np.column_stack([exact.variance, exact.diagonal, exact.d_variance, exact.d_diagonal])
    assert_allclose(solver.accurate(np.arange(120), True), expected, rtol=2e-3, atol=5e-3)
    assert_allclose(solver.accurate(np.array([9, 3])), expected[[9, 3], :2], rtol=1e-3)
    assert solver.accurate(np.arange(120), budget=0.5) is None


def test_approximate_moments_of_a_large_map_give_its_adjustment():
    operator = large_family("map", 40_000).at([0.4])
    approximate, exact = (
        adjustment([operator.moments(approximate=flag)])[0] for flag in (True, False)
    )
    assert_allclose(approximate, exact, 1e-3)


def test_thread_limits_are_respected_and_change_nothing():
    with threadpool_limits(1):
        assert thread_count() == 1
        alone = large_family("map", 6_000).at([0.4]).sigma()
    with threadpool_limits(2):
        assert np.array_equal(large_family("map", 6_000).at([0.4]).sigma(), alone)


def test_sparse_series_give_the_moments_that_probes_do():
    generator, n = np.random.default_rng(0), 1200
    W, M = (
        sparse.diags_array(generator.uniform(size=(2, n)), offsets=offsets, shape=(n, n))
        for offsets in ([-1, 1], [-1, 2])
    )
    operator = filter_on(W, M, inverse="series").at([0.6, -0.3])
    found = sparse_moments(operator.factors, True)
    expected = probe(operator, np.arange(n), np.float64, 2)
    for name in ("variance", "diagonal", "d_variance", "d_diagonal"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-10)
