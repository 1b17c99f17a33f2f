"""The inverse of ``I - lag * W`` with every power above the first replaced by its limit.

Santos and Proença, "The inversion of the spatial lag operator in nonlinear models: fast
computation and a closed formula approximation", equations 33, 41 and 45.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._types import Array


class LongRun:
    """The limit of the powers of W: of rank one in each connected component, never stored."""

    def __init__(self, graph: LagGraph, parameter: str = "inverse") -> None:
        if not graph.is_standardized:
            raise ValueError(
                f'{parameter}="limit" holds only for weights whose rows sum to one. '
                f"Set standardize=True, or leave {parameter} at its default."
            )
        row_sums = np.ones(graph.n) if graph.row_sums is None else graph.row_sums
        raw = (
            sparse.diags_array(row_sums / np.where(graph.totals > 0, graph.totals, 1))
            @ graph.matrix
        )
        degree = raw.maximum(raw.T).sum(axis=1)
        count, self._component = csgraph.connected_components(raw, directed=False)
        totals = np.bincount(self._component, degree) * np.bincount(
            self._component, raw.sum(axis=1)
        )
        self._shares = degree / np.sqrt(np.where(totals > 0, totals, 1))[self._component]
        # A unit without neighbours has no lag, in the long run either.
        self._has_lag = (graph.totals > 0).astype(float)
        units = np.arange(graph.n)
        self._mean = sparse.csr_array((self._shares, (self._component, units)), (count, graph.n))
        self._members = sparse.csr_array(
            (self._has_lag, (units, self._component)), (graph.n, count)
        )
        self._graph = graph

    def times(self, values: Array, transposed: bool = False) -> Array:
        if transposed:
            return (self._mean.T @ (self._members.T @ values)).astype(values.dtype)
        return (self._members @ (self._mean @ values)).astype(values.dtype)

    def row_products(self) -> tuple[Array, Array, Array, Array]:
        """Return the diagonals of W∞, W W', W W∞' and W∞ W∞'."""
        matrix = self._graph.matrix
        squares = np.bincount(self._component, self._shares**2)[self._component]
        return (
            self._has_lag * self._shares,
            matrix.multiply(matrix).sum(axis=1),
            matrix @ self._shares,
            self._has_lag * squares,
        )


class LimitInverse:
    """``I + lag W + lag² / (1 - lag) W∞`` as an operator on blocks of columns."""

    def __init__(self, graph: LagGraph, lag: float, long_run: LongRun) -> None:
        self.graph, self.lag, self._long_run = graph, lag, long_run
        self._tail = lag**2 / (1 - lag)
        self._tail_slope = lag * (2 - lag) / (1 - lag) ** 2

    def apply(self, values: Array, *, transposed: bool = False) -> Array:
        rows = self.graph.columns if transposed else self.graph.rows
        distant = self._long_run.times(values, transposed)
        return values + self.lag * rows.times(values) + self._tail * distant

    def derivative(self, values: Array, applied: Array) -> Array:
        """Differentiate ``applied = apply(values)`` with respect to the lag."""
        return self.graph.rows.times(values) + self._tail_slope * self._long_run.times(values)

    def closed_form(self) -> tuple[Array, Array, Array, Array]:
        """Return σ², the diagonal of the inverse, and the derivative of each."""
        own, near, mixed, distant = self._long_run.row_products()
        lag, tail, slope = self.lag, self._tail, self._tail_slope
        variance = 1 + 2 * tail * own + lag**2 * near + 2 * lag * tail * mixed + tail**2 * distant
        d_variance = 2 * (
            slope * own + lag * near + (tail + lag * slope) * mixed + tail * slope * distant
        )
        return variance, 1 + tail * own, d_variance, slope * own
