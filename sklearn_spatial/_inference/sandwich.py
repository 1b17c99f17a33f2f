"""Covariances from the units' observed scores: White's, clustered, and Kelejian and Prucha's.

``clusters`` holds a code for each unit, or a column of codes for each way of clustering. Several
ways follow Cameron, Gelbach and Miller, "Robust inference with multiway clustering".
"""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse, special

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._linalg.algebra import independent_columns
from sklearn_spatial._rows.table import examples
from sklearn_spatial._types import Array, Csr

FEW_CLUSTERS = 20
# The kernel's windows grow to this many units on average, and in all to this many entries.
_WINDOW, _MOST_ENTRIES = 64, 2e8


def sums_by(codes: Array, values: Array, count: int = 0, weights: Array | None = None) -> Array:
    """Return the weighted sum of the rows of ``values`` for each code, ``count`` at least."""
    n, count = len(codes), max(count, codes.max() + 1)
    weights = np.ones(n, values.dtype) if weights is None else weights
    return sparse.csc_array((weights, codes, np.arange(n + 1)), (count, n)) @ values


def ways_of(clusters: Array | None) -> list[Array]:
    """Return the codes of each way of clustering."""
    return [] if clusters is None else list(np.atleast_2d(clusters.T))


def signed_groupings(clusters: Array) -> list[tuple[int, Array]]:
    """Return groupings whose pairs, added with these signs, count once each pair in any cluster."""
    ways, found = ways_of(clusters), []
    for size in range(1, len(ways) + 1):
        for codes, *others in combinations(ways, size):
            for other in others:
                codes = pd.factorize(codes.astype(np.int64) * (other.max() + 1) + other)[0]
            found.append((1 if size % 2 else -1, codes))
    return found


def counted_units(training: TrainingData) -> Array:
    """Mark the units whose targets count in the fit."""
    return training.labelled if training.weights is None else training.weights > 0


def cluster_counts(clusters: Array | None, counted: Array) -> list[int]:
    """Return the number of clusters that hold a unit marked ``counted``, in each way."""
    return [int(np.count_nonzero(np.bincount(codes[counted]))) for codes in ways_of(clusters)]


def n_clusters(clusters: Array, counted: Array) -> int:
    """Return the least of the `cluster_counts`, on which the accuracy of the errors depends."""
    return min(cluster_counts(clusters, counted))


def sum_of_products(blocks: Iterable[Array], clusters: Array | None = None) -> Array:
    """Sum the products of the scores of units that share a cluster; by default each is its own.

    ``blocks`` are the scores of consecutive units. Each grouping has the small-sample factor of
    Stata and statsmodels. A unit whose scores are zero does not count in it.
    """
    if clusters is None:
        return sum((block.T @ block for block in blocks), np.zeros(()))
    groupings, counted, start = signed_groupings(clusters), np.zeros(len(clusters), bool), 0
    sums: list[Array] = []
    for block in blocks:
        rows = slice(start, start := start + len(block))
        sums = sums or [np.zeros((codes.max() + 1, block.shape[1])) for _, codes in groupings]
        for own, (_, codes) in zip(sums, groupings, strict=True):
            present, positions = np.unique(codes[rows], return_inverse=True)
            own[present] += sums_by(positions, block)
        counted[rows] = block.any(axis=1)
    n, k, total = counted.sum(), sums[-1].any(axis=0).sum(), np.zeros(())
    for own, (sign, codes) in zip(sums, groupings, strict=True):
        count = n_clusters(codes, counted)
        total = total + sign * own.T @ own * count / max(count - 1, 1) * (n - 1) / max(n - k, 1)
    return total if len(sums) == 1 else nearest_covariance(total)


def too_few_clusters(n_clusters: int, degrees: float, is_score: bool = False) -> str:
    """Say why these clusters cannot support a χ² test; nothing if they can, or if there are none.

    G clusters give a covariance of rank G - 1. A score test, such as Hansen's J, takes it from the
    very sums that it tests, and cannot exceed G. That must leave room to reject at 0.1%.
    """
    needed = int(special.chdtri(degrees, 1e-3) if is_score and degrees > 0 else degrees) + 1
    if not 0 < n_clusters < needed:
        return ""
    return f"too few clusters ({n_clusters}, where {degrees:g} df need {needed})"


def saturating_terms(training: TrainingData, has_intercept: bool) -> Array:
    """Mark the terms that, being constant within clusters, fit each cluster's mean exactly.

    That leaves no variation between clusters from which to estimate their errors. The first mark
    is for the intercepts, and the others are for the features.
    """
    counted, periods = counted_units(training), training.period_codes
    p = training.features.shape[1]
    n_intercepts = has_intercept * (1 if periods is None else int(periods[-1]) + 1)
    marked, counts = np.zeros(1 + p, bool), cluster_counts(training.clusters, counted)
    for codes, count in zip(ways_of(training.clusters), counts, strict=True):
        if count > p + n_intercepts:
            continue
        _, first, members = np.unique(codes[counted], return_index=True, return_inverse=True)
        values = training.features[counted]
        if has_intercept and periods is not None:
            values = np.hstack([values, periods[counted, None] == np.arange(n_intercepts)])
        is_constant = np.all(np.isclose(values, values[first][members], 1e-12, 0), axis=0)
        levels = (values[first] - has_intercept * values[0]) * is_constant
        if independent_columns(levels.T @ levels).sum() + has_intercept >= count:
            marked |= np.append(has_intercept, levels[:, :p].any(axis=0))
    return marked


def cluster_cautions(
    training: TrainingData, clusters: Array | None, has_intercept: bool
) -> list[str]:
    """Return the cautions on too few clusters, and on the `saturating_terms`."""
    count = min(cluster_counts(clusters, counted_units(training)), default=0)
    names = np.array(["intercept", *training.feature_names])
    saturating = names[saturating_terms(training, has_intercept)].tolist()
    applies = {
        f"There are only {count} clusters. With fewer than {FEW_CLUSTERS}, clustered errors are "
        "noisy and tend to be too small. Use smaller clusters if they are independent.": (
            0 < count < FEW_CLUSTERS
        ),
        "Some terms are constant within clusters and fit each cluster's mean exactly, so they have "
        f"no clustered error: {examples(saturating, 6)}. That would need more clusters than such "
        "terms.": saturating,
    }
    return [text for text, is_due in applies.items() if is_due]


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
    for sign, codes in signed_groupings(clusters):
        cells = np.repeat(codes.astype(np.int64), np.diff(B.indptr)) * B.shape[1] + B.indices
        columns = np.unique(cells, return_inverse=True)[1]
        inside = sparse.csr_array((B.data, columns, B.indptr)).T @ scores
        total = total - sign * inside.T @ inside
    return nearest_covariance(total + near.T @ near)
