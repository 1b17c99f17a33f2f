"""The inverse of ``I - lag * W`` as a truncated power series."""

from itertools import accumulate
from operator import matmul
from typing import Any

import numpy as np
from scipy import sparse

from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.probing import Moments
from sklearn_spatial._types import Array, Csr

# Up to this share of filled cells, sparse products cost less than a probe for each unit.
_SPARSE = 0.02


class SeriesInverse:
    """``I + lag W + ... + (lag W)^order`` as an operator on blocks of columns."""

    def __init__(self, graph: LagGraph, lag: float, order: int) -> None:
        self.graph, self.lag, self.order = graph, lag, order

    def _polynomial(self, coefficients: list[float], values: Array, transposed: bool) -> Array:
        rows = self.graph.columns if transposed else self.graph.rows
        total = coefficients[-1] * values
        for coefficient in coefficients[-2::-1]:
            total = rows.times(total)
            total += coefficient * values
        return total

    def apply(self, values: Array, *, transposed: bool = False) -> Array:
        return self._polynomial([self.lag**k for k in range(self.order + 1)], values, transposed)

    def derivative(self, values: Array, applied: Array) -> Array:
        """Differentiate ``applied = apply(values)`` with respect to the lag."""
        slopes = [k * self.lag ** (k - 1) for k in range(1, self.order + 1)]
        return self._polynomial([0.0, *slopes], values, False)


def sparse_moments(factors: list[Any], slopes: bool) -> Moments | None:
    """Return the moments of a product of series, from its sparse matrix; None if that is dense."""
    if not all(isinstance(factor, SeriesInverse) for factor in factors):
        return None
    identity = sparse.eye_array(n := factors[0].graph.n, format="csr")
    if _product(factors, identity[:: 1 + n // 16], False)[0].nnz > 16 * n * _SPARSE:
        return None
    T, *changes = _product(factors, identity, slopes)
    d_variance = np.reshape([2 * T.multiply(each).sum(axis=1) for each in changes], (-1, n)).T
    d_diagonal = np.reshape([each.diagonal() for each in changes], (-1, n)).T
    variance = T.power(2).sum(axis=1)
    return Moments(variance, T.diagonal(), np.zeros(0), d_variance, d_diagonal, d_variance[:0])


def _product(factors: list[SeriesInverse], rows: Csr, slopes: bool) -> list[Csr]:
    """Return ``rows`` times the factors, and then the derivative of that in each lag."""
    found = [rows]
    for factor in factors:
        lag, W, orders = factor.lag, factor.graph.matrix, range(factor.order + 1)
        powers = [list(accumulate([W] * factor.order, matmul, initial=each)) for each in found]
        found = [sum(lag**k * each[k] for k in orders) for each in powers]
        if slopes:
            found.append(sum(k * lag ** (k - 1) * powers[0][k] for k in orders[1:]))
    return found
