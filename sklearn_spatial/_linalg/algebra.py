"""Small dense algebra that never fails on a singular matrix."""

from collections.abc import Sequence

import numpy as np

from sklearn_spatial._compile import over_rows
from sklearn_spatial._types import Array

# A column is dependent when the others explain all but this share of its sum of squares.
_DEPENDENT = 1e-11
# Rows taken at once, so that temporary arrays stay in the cache.
CHUNK = 8_192


def _columns(block: Array) -> Array:
    return block[:, None] if block.ndim == 1 else block


def cross_products(
    left: Sequence[Array], right: Sequence[Array] | None = None, weight: Array | None = None
) -> Array:
    """Return ``L' diag(weight) R`` for tall matrices given as blocks of columns."""

    def part(start: int, stop: int) -> Array:
        rows = [_columns(block[start:stop]) for block in left]
        others = rows if right is None else [_columns(b[start:stop]) for b in right]
        if weight is not None:
            others = [weight[start:stop, None] * block for block in others]
        return np.block([[a.T @ b for b in others] for a in rows])

    return np.sum(over_rows(part, len(left[0]), CHUNK), axis=0)


def independent_columns(gram: Array) -> Array:
    """Mark the columns that the earlier ones do not explain, given their cross-products."""
    rest = np.array(gram, float)
    keep = np.zeros(len(gram), bool)
    for k in range(len(gram)):
        if rest[k, k] > _DEPENDENT * gram[k, k] > 0:
            keep[k] = True
            rest[k:, k:] -= np.outer(rest[k:, k], rest[k, k:] / rest[k, k])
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
