"""A weights matrix, with what every value of its lag has in common."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sklearn_spatial._linalg.sweeps import SparseRows
from sklearn_spatial._types import Array, Csr

_HUB_WEIGHT = 10


class LagGraph:
    """A weights matrix, and its row sums before it was standardised."""

    def __init__(self, matrix: Csr, row_sums: Array | None = None) -> None:
        self.matrix = matrix
        self.row_sums = row_sums
        self.n: int = matrix.shape[0]
        self.rows = SparseRows(matrix)

    def among(self, units: Array) -> "LagGraph":
        """Return the graph of some units, each with the total weight that it has here."""
        matrix = self.matrix[units][:, units]
        kept = matrix.sum(axis=1)
        factors = self.totals[units] / np.where(kept == 0, np.inf, kept)
        matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
        return LagGraph(matrix, None if self.row_sums is None else self.row_sums[units])

    @cached_property
    def columns(self) -> SparseRows:
        """The transposed matrix."""
        return SparseRows(self.matrix.T.tocsr())

    @cached_property
    def links_both_ways(self) -> tuple[tuple[Array, Array], ...]:
        """The ``indptr`` and ``indices`` of the matrix and of its transpose, without weights."""
        indptr, indices, _ = self.rows.arrays(np.dtype(np.float64))
        pattern = sparse.csc_array((np.ones(len(indices), bool), indices, indptr), (self.n, self.n))
        reverse = pattern.tocsr()
        return (indptr, indices), (
            reverse.indptr.astype(np.int32, copy=False),
            reverse.indices.astype(np.int32, copy=False),
        )

    @cached_property
    def totals(self) -> Array:
        """The matrix's own row sums."""
        return self.rows.times(np.ones(self.n))

    @cached_property
    def is_standardized(self) -> bool:
        """Whether the weights of every unit with neighbours sum to one."""
        return bool(np.all((self.totals == 0) | (np.abs(self.totals - 1) < 1e-6)))

    @property
    def _magnitudes(self) -> Csr:
        """A lag that varies over the map puts its sign into the weights."""
        return abs(self.matrix) if self.matrix.data.min(initial=0) < 0 else self.matrix

    @cached_property
    def radius(self) -> float:
        """An upper bound on the spectral radius; lags below its inverse are stable."""
        if self.is_standardized:
            return 1.0
        # max(Wx / x) bounds the radius for any positive x, and power iteration tightens it.
        # The shift keeps x positive and stops a bipartite graph from oscillating.
        largest = bound = float(np.abs(self.totals).max())
        magnitudes = self._magnitudes
        x = np.ones(self.n)
        for _ in range(200):
            product = magnitudes @ x
            bound = min(bound, float((product / x).max()))
            x = product + 0.3 * bound * x
            x /= x.max()
        return max(bound, 1e-3 * largest)

    @cached_property
    def hubs(self) -> Array:
        """The units that have many times the usual weight in the others' lags."""
        influence = self._magnitudes.T @ np.ones(self.n)
        linked = max(np.count_nonzero(self.totals), 1)
        return np.flatnonzero(influence > _HUB_WEIGHT * influence.sum() / linked)

    @cached_property
    def factors_cheaply(self) -> bool:
        """Whether a sparse LU factor stays small, as it does on a map.

        Links between distant places, and hubs, show as a wide band after reordering.
        """
        if self.n <= 1_500:
            return True
        if self.matrix.nnz > 5_000_000:
            return False
        return _is_narrow(self.matrix)

    @cached_property
    def is_map(self) -> bool:
        """Whether links are local, but for those of hubs. A huge graph without hubs passes."""
        if not len(self.hubs):
            return self.matrix.nnz > 5_000_000 or self.factors_cheaply
        others = np.delete(np.arange(self.n), self.hubs)
        return _is_narrow(self.matrix[others][:, others])


def _is_narrow(matrix: Csr) -> bool:
    both_ways = sparse.csr_matrix(matrix + matrix.T)
    position = np.argsort(csgraph.reverse_cuthill_mckee(both_ways, symmetric_mode=True))
    links = both_ways.tocoo()
    width = np.abs(position[links.row] - position[links.col]).max(initial=0)
    return bool(width <= 6 * np.sqrt(matrix.nnz))
