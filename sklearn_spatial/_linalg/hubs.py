"""Sparse matrices with a few dense rows.

One unit that has every other as a neighbour would make ``A'A`` dense. Its row is kept apart
as a term of low rank, which sums and products preserve.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sklearn_spatial._types import Array, Csr

# Each hub costs a few dense columns, whatever its number of neighbours.
_MOST_HUBS = 32


@dataclass(frozen=True)
class SparsePlusLowRank:
    """The square matrix ``sparse_part + left @ right.T``. Without hubs the rank is zero."""

    sparse_part: Csr
    left: Array
    right: Array

    @classmethod
    def from_graph(cls, graph: Csr) -> "SparsePlusLowRank":
        n, degrees = graph.shape[0], np.diff(graph.indptr)
        hubs = np.flatnonzero(degrees > max(100, np.sqrt(n), 8 * np.median(degrees)))
        hubs = hubs[np.argsort(-degrees[hubs], kind="stable")[:_MOST_HUBS]]
        left = np.zeros((n, len(hubs)))
        if len(hubs) == 0:
            return cls(graph, left, left)
        left[hubs, np.arange(len(hubs))] = 1.0
        sparse_part = sparse.csr_array(sparse.diags_array(1.0 - left.sum(axis=1)) @ graph)
        return cls(sparse_part, left, graph[hubs].toarray().T)

    @cached_property
    def _with_diagonal(self) -> tuple[Csr, Array, Array]:
        """``I - sparse_part`` without its ones, where they belong, and each entry's row."""
        n = self.sparse_part.shape[0]
        matrix = sparse.csr_array(sparse.eye_array(n, format="csr") - self.sparse_part)
        rows = np.repeat(np.arange(n, dtype=np.int32), np.diff(matrix.indptr))
        diagonal = np.flatnonzero(rows == matrix.indices)
        matrix.data[diagonal] -= 1
        return matrix, diagonal, rows

    def filter(self, lag: float | Array) -> "SparsePlusLowRank":
        """Return ``I - lag * self``, with one lag or one for each row."""
        matrix, diagonal, rows = self._with_diagonal
        data = matrix.data * (np.asarray(lag)[rows] if np.ndim(lag) else lag)
        data[diagonal] += 1
        sparse_part = sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
        return SparsePlusLowRank(sparse_part, -np.reshape(lag, (-1, 1)) * self.left, self.right)

    def transposed(self) -> "SparsePlusLowRank":
        return SparsePlusLowRank(self.sparse_part.T.tocsr(), self.right, self.left)

    def apply(self, columns: Array) -> Array:
        product = self.sparse_part @ columns
        if self.left.size:
            product += self.left @ (self.right.T @ columns)
        return product


class Product:
    """A product of such matrices, kept as that of the sparse parts plus ``left @ right.T``."""

    def __init__(self, factors: Sequence[SparsePlusLowRank]) -> None:
        self.factors = list(factors)

    def apply(self, columns: Array) -> Array:
        for factor in reversed(self.factors):
            columns = factor.apply(columns)
        return columns

    def apply_sparse(self, columns: Array) -> Array:
        for factor in reversed(self.factors):
            columns = factor.sparse_part @ columns
        return columns

    @cached_property
    def low_rank(self) -> tuple[Array, Array]:
        """``left`` and ``right``."""
        left, right = self.factors[0].left, self.factors[0].right
        for k, factor in enumerate(self.factors[1:], 1):
            if left.size or factor.left.size:
                left = np.hstack([left, Product(self.factors[:k]).apply(factor.left)])
                right = np.hstack([factor.sparse_part.T @ right, factor.right])
        return left, right
