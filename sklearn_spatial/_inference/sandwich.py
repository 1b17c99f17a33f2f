"""Covariances from the units' observed scores: White's, clustered, and Kelejian and Prucha's."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from sklearn_spatial._types import Array, Csr

FEW_CLUSTERS = 20
# The kernel's windows grow to this many units on average, and in all to this many entries.
_WINDOW, _MOST_ENTRIES = 64, 2e8


def sums_by(codes: Array, values: Array, count: int = 0, weights: Array | None = None) -> Array:
    """Return the weighted sum of the rows of ``values`` for each code, ``count`` at least."""
    n, count = len(codes), max(count, codes.max() + 1)
    weights = np.ones(n, values.dtype) if weights is None else weights
    return sparse.csc_array((weights, codes, np.arange(n + 1)), (count, n)) @ values


def n_clusters(clusters: Array, counted: Array) -> int:
    """Return the number of clusters that hold a unit marked ``counted``."""
    return len(np.unique(clusters[counted]))


def sum_of_products(blocks: Iterable[Array], clusters: Array | None = None) -> Array:
    """Sum the products of the scores of units in one cluster; by default each is its own.

    ``blocks`` are the scores of consecutive units. Clusters bring the small-sample factor of
    Stata and statsmodels. A unit whose scores are zero does not count in it.
    """
    if clusters is None:
        return sum((block.T @ block for block in blocks), np.zeros(()))
    sums, counted, start = np.zeros(()), np.zeros(len(clusters), bool), 0
    for block in blocks:
        rows = slice(start, start := start + len(block))
        sums = sums if sums.ndim else np.zeros((clusters.max() + 1, block.shape[1]))
        present, codes = np.unique(clusters[rows], return_inverse=True)
        sums[present] += sums_by(codes, block)
        counted[rows] = block.any(axis=1)
    count, n, k = n_clusters(clusters, counted), counted.sum(), sums.any(axis=0).sum()
    return sums.T @ sums * count / max(count - 1, 1) * (n - 1) / max(n - k, 1)


def cluster_cautions(n_clusters: int) -> list[str]:
    text = (
        f"There are only {n_clusters} clusters. With fewer than {FEW_CLUSTERS}, clustered errors "
        "are noisy and tend to be too small. Use smaller clusters if they are independent."
    )
    return [text] * (n_clusters < FEW_CLUSTERS)


def nearest_covariance(matrix: Array) -> Array:
    """Return a difference of covariances with its negative eigenvalues made positive."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    if values.min(initial=0) >= 0:
        return matrix
    return (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)


def windows(graph: Csr) -> Csr:
    """Return B, whose row i is even over the units within some links of i, and has length one.

    ``BB'`` is Bartlett's kernel on the graph: the overlap of two units' windows. They grow, link
    by link in either direction, until they hold ``3 n^⅓`` units on average.
    """
    n = graph.shape[0]
    reach = step = sparse.csr_array((graph + graph.T + sparse.eye_array(n)) != 0)
    while reach.nnz < n * min(3 * n ** (1 / 3), _WINDOW):
        # Next to a hub, one more link would take in the whole map.
        sample = reach[:: 1 + n // 500] @ step
        if sample.nnz / sample.shape[0] > min(n / 4, _MOST_ENTRIES / n):
            break
        wider = reach @ step
        if wider.nnz == reach.nnz:
            break
        reach = wider
    sizes = np.diff(reach.indptr)
    return sparse.csr_array((np.repeat(sizes**-0.5, sizes), reach.indices, reach.indptr), (n, n))


def observed_covariance(
    scores: Array, clusters: Array | None = None, graph: Csr | None = None
) -> Array:
    """Sum the products of the scores of units in one cluster, and of those near on ``graph``."""
    total = sum_of_products([scores], clusters)
    if graph is None:
        return total
    B = windows(graph)
    near = B.T @ scores
    if clusters is None:
        return near.T @ near
    # Pairs inside a cluster count in full already.
    cells = np.repeat(clusters.astype(np.int64), np.diff(B.indptr)) * B.shape[1] + B.indices
    inside = (
        sparse.csr_array((B.data, np.unique(cells, return_inverse=True)[1], B.indptr)).T @ scores
    )
    return nearest_covariance(total + near.T @ near - inside.T @ inside)
