"""Small dense algebra that never fails on a singular matrix."""

from collections.abc import Sequence

import numpy as np

from sklearn_spatial._compile import over_rows
from sklearn_spatial._types import Array

# A column is dependent when the others explain all but this share of its sum of squares.
_DEPENDENT = 1e-11
# Rows taken at once, so that temporary arrays stay in the cache.
CHUNK = 8_192


def chunk_of(width: int, n: int) -> int:
    """Return the rows to take at once. A few thousand wide rows are still worth several threads."""
    return CHUNK if width <= 64 else min(CHUNK, max(512, -(-n // 8)))


def cross_products(
    left: Sequence[Array], right: Sequence[Array] | None = None, weight: Array | None = None
) -> Array:
    """Return ``L' diag(weight) R``, in double precision, for tall matrices in blocks of columns.

    Without ``right``, R is L, and no weight may be negative.
    """

    def joined(blocks: Sequence[Array], start: int, stop: int) -> Array:
        parts = [block[start:stop].reshape(stop - start, -1) for block in blocks]
        return np.hstack(parts, dtype=float) if len(parts) > 1 else np.asarray(parts[0], float)

    def part(start: int, stop: int) -> Array:
        rows = joined(left, start, stop)
        if right is None:  # A matrix times its own transpose takes half of the work.
            rows = rows if weight is None else np.sqrt(weight[start:stop, None]) * rows
            return rows.T @ rows
        others = joined(right, start, stop)
        return rows.T @ (others if weight is None else weight[start:stop, None] * others)

    n = len(left[0])
    width = sum(block.size for block in left) // max(n, 1)
    return np.sum(over_rows(part, n, chunk_of(width, n)), axis=0)


def independent_columns(gram: Array) -> Array:
    """Mark the columns that the earlier ones do not explain, given their cross-products."""
    # Cholesky's method, column by column, which skips those that have nothing left.
    factor, keep = np.zeros(gram.shape), np.zeros(len(gram), bool)
    for k in range(len(gram)):
        rest = gram[k:, k] - factor[k:, :k] @ factor[k, :k]
        if rest[0] > _DEPENDENT * gram[k, k] > 0:
            keep[k], factor[k:, k] = True, rest / np.sqrt(rest[0])
    return keep


def inverse_root(matrix: Array, cutoff: float = 1e-13) -> Array:
    """Return R with ``R R'`` the inverse of a positive semi-definite matrix.

    Directions in which the matrix vanishes are left out, whatever the scale of its columns.
    """
    scale = np.sqrt(np.maximum(np.diag(matrix), 0))
    scale = 1 / np.where(scale > 1e-150, scale, np.inf)
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    keep = values > cutoff * values.max(initial=0)
    return scale[:, None] * vectors[:, keep] / np.sqrt(values[keep])


def inverse(matrix: Array) -> Array:
    """Return the inverse of a positive semi-definite matrix, where it has one."""
    root = inverse_root(matrix)
    return root @ root.T
