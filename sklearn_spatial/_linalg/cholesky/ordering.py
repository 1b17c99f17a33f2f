"""An elimination order that keeps a Cholesky factor sparse."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from sklearn_spatial._graph.links import focal_units
from sklearn_spatial._types import Array, Csr

# Up to this many units even a dense factor is affordable.
_FEW_UNITS = 15_000
# A map in this many patches has a few thousand pairs that touch. A network with the larger number
# has a dense block of about 12,000 rows in its factor.
_PATCHES, _MOST_PAIRS = 1_000, 30_000


def has_long_links(graph: Csr) -> bool:
    """Whether so many links join distant places that every order leaves a nearly dense factor.

    Ordering such a graph takes minutes itself. Merging neighbours can only shrink a factor's
    densest block, so merge them into patches, and count the pairs of patches that touch.
    """
    if (n := graph.shape[0]) <= _FEW_UNITS:
        return False
    # Units are numbered for locality, so on a map nearly all links join close numbers.
    rows, columns = graph[::16].nonzero()
    if np.sum(np.abs(16 * rows - columns) > n / 20) <= 0.1 * len(rows):
        return False
    count = min(_PATCHES, n * n // max(graph.nnz, 1))
    seeds = np.random.default_rng(0).choice(n, count, replace=False)
    pattern = graph.data, graph.indices.astype(np.intc), graph.indptr.astype(np.intc)
    graph = sparse.csr_array(pattern, graph.shape)
    nearest = csgraph.dijkstra(graph, False, seeds, True, unweighted=True, min_only=True)[2]
    patches = np.unique(nearest, return_inverse=True)[1]
    members = sparse.csr_array((np.ones(n), patches, np.arange(n + 1)))
    touching = members.T.tocsr() @ graph @ members
    touching = sparse.csr_array(touching + touching.T)
    # A few hubs go last in the order, and cost a row each.
    usual = np.diff(touching.indptr) < count / 2
    pairs = (touching[usual][:, usual] if usual.mean() > 0.75 else touching).nnz / 2
    return pairs > _MOST_PAIRS


def fill_reducing_order(pattern: Csr) -> Array:
    """Order the rows of a symmetric pattern by minimum degree."""
    degrees = np.diff(pattern.indptr)
    # A row linked to much of the map makes the search quadratic, and belongs last anyway.
    dense = degrees > 10 * max(np.sqrt(len(degrees)), np.median(degrees))
    if not dense.any():
        return _minimum_degree(pattern)
    others = np.flatnonzero(~dense)
    order = others[_minimum_degree(pattern[others][:, others])]
    return np.concatenate([order, np.flatnonzero(dense)])


def _minimum_degree(pattern: Csr) -> Array:
    # SciPy offers SuperLU's ordering only with a factorisation. An incomplete one of a nearly
    # diagonal triangle drops every entry, and so costs next to nothing.
    n, indices = pattern.shape[0], pattern.indices
    below = np.flatnonzero(indices > focal_units(pattern))
    ends = np.searchsorted(below, pattern.indptr)
    triangle = sparse.csc_array((np.full(ends[-1], 1e-9), indices[below], ends), (n, n))
    triangle.sort_indices()
    matrix = sparse.csc_array(triangle + sparse.eye_array(n, format="csc"))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    factors = spilu(
        matrix,
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return np.argsort(factors.perm_c)
