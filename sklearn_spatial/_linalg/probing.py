"""Entries of ``T T'`` and the diagonal of ``T``, for an operator known only by its products.

A probe is the sum, with random signs, of the unit vectors of one colour. Row i of T dies out
away from unit i, so when units of one colour are far apart, T's product with the probes holds
that row's entries side by side. With a colour for each unit the result is exact.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sklearn_spatial._compile import in_threads, kernel
from sklearn_spatial._linalg.sweeps import TINY
from sklearn_spatial._types import Array

Pairs = tuple[Array, Array]

# Added to single-precision probes, to keep their tails clear of slow subnormal numbers.
_FLOOR = 1e-18


class Probed(Protocol):
    """What is asked of an operator to find its moments."""

    n: int
    lags: Array
    factors: list[Any]

    def prepare(self, columns: int, dtype: np.dtype) -> None: ...

    def with_loose_tolerance(self) -> "Probed": ...

    def noise(self, values: Array, *, transposed: bool = False) -> Array: ...

    def noise_with_slopes(self, values: Array) -> tuple[Array, list[Array]]: ...


@dataclass
class Moments:
    """Second moments of ``T ε``. The ``d_`` arrays have a column for each lag, if asked for."""

    variance: Array
    diagonal: Array
    covariance: Array
    d_variance: Array
    d_diagonal: Array
    d_covariance: Array

    @property
    def sigma(self) -> Array:
        return np.sqrt(self.variance)


def _add_pair_products(left: Array, right: Array, first: Array, second: Array, out: Array) -> None:
    if len(left) <= TINY:
        out += np.einsum("ik,ik->i", left[first], right[second])
    else:
        _add_products(left, right, first, second, out)


@kernel
def _add_products(left: Array, right: Array, first: Array, second: Array, out: Array) -> None:
    for pair in range(len(first)):
        i, j = np.uint32(first[pair]), np.uint32(second[pair])
        total = left.dtype.type(0)
        for k in range(left.shape[1]):
            total += left[i, k] * right[j, k]
        out[pair] += total


def _block_width(n: int, dtype: type) -> int:
    """Columns solved at once: wide enough to vectorise, narrow enough for the memory."""
    return 32 if dtype is np.float64 or n > 300_000 else 64


def probe(
    operator: Probed,
    colours: Array,
    dtype: type,
    n_slopes: int = 0,
    pairs: Pairs | None = None,
    ranks: Array | None = None,
) -> Moments:
    """Estimate the operator's moments, and their slopes in its ``n_slopes`` lags."""
    n, n_colours = operator.n, int(colours.max()) + 1
    width = n_colours if n <= TINY else min(_block_width(n, dtype), max(16, n_colours // 2))
    signs = 1 - 2 * np.random.default_rng(n_colours).integers(0, 2, n, dtype=np.int8)
    signs = signs if ranks is None else signs[ranks]
    units = np.arange(n, dtype=np.int32)
    # A variance is the covariance of a unit with itself.
    first, second = (np.append(units, side).astype(np.int32) for side in pairs or (units[:0],) * 2)
    diagonals = np.zeros((1 + n_slopes, n))
    operator.prepare(n_colours * (1 + n_slopes), np.dtype(dtype))

    def run(starts: range) -> Array:
        products = np.zeros((1 + n_slopes, len(first)))
        for start in starts:
            members = np.flatnonzero((colours >= start) & (colours < start + width))
            own = members, colours[members] - start
            block: Array = np.full((n, width), _FLOOR, dtype)
            block[own] = signs[members]
            result, slopes = (
                operator.noise_with_slopes(block) if n_slopes else (operator.noise(block), [])
            )
            for k, other in enumerate([result, *slopes]):
                diagonals[k, members] = other[own] * signs[members]
                _add_pair_products(result, other, first, second, products[k])
                if k:
                    _add_pair_products(other, result, first, second, products[k])
        return products

    # A fixed split of the blocks keeps the sums the same on any number of threads.
    starts = range(0, n_colours, width)
    n_parts = min(len(starts), 8 if n > 500 else 1)
    products = np.sum(in_threads(run, [starts[k::n_parts] for k in range(n_parts)]), axis=0)
    return Moments(
        products[0, :n],
        diagonals[0],
        products[0, n:],
        products[1:, :n].T,
        diagonals[1:].T,
        products[1:, n:].T,
    )


def row_variances(operator: Probed, rows: Array, dtype: type) -> Array:
    """Return the squared norms of a few rows of the operator, from one solve for each."""
    width = _block_width(operator.n, dtype)
    operator.prepare(len(rows), np.dtype(dtype))

    def run(start: int) -> Array:
        chosen = rows[start : start + width]
        block: Array = np.full((operator.n, len(chosen)), _FLOOR, dtype)
        block[chosen, np.arange(len(chosen))] = 1
        result = operator.noise(block, transposed=True)
        return np.einsum("ik,ik->k", result, result, dtype=np.float64)

    return np.concatenate(in_threads(run, range(0, len(rows), width)))
