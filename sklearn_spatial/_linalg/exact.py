"""The inverse of ``I - lag * W``, by sweeps or from a sparse factor."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sklearn_spatial._compile import in_threads
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.sweeps import TINY, SparseRows, as_block
from sklearn_spatial._types import Array

# Relative error of a solve: single precision serves probes and simulations only.
_TOLERANCE = {np.dtype(np.float64): 1e-11, np.dtype(np.float32): 1e-4}
# The same for probes that have a few percent of noise anyway.
_LOOSE_TOLERANCE = 1e-2
# More columns than this are solved in blocks, which fit the cache and can go to several threads.
_WIDEST = 64


class _Triangles:
    """``P' L D U P`` with unit triangles, which solves a block in two sweeps."""

    def __init__(self, graph: LagGraph, lag: float) -> None:
        matrix = sparse.eye_array(graph.n, format="csc") - lag * graph.matrix.tocsc()
        # A stable lag makes the matrix diagonally dominant up to scaling: no pivoting.
        factor = splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        self._position = factor.perm_c
        self._order = np.argsort(factor.perm_c)
        lower, upper = factor.L, factor.U
        self._reciprocal = 1 / upper.diagonal()[:, None]
        upper.data *= self._reciprocal[upper.indices, 0]
        for triangle in (lower, upper):
            triangle.setdiag(0)
        self._plain = SparseRows(lower.tocsr()), SparseRows(upper.tocsr())
        self._transposed = SparseRows(upper.T), SparseRows(lower.T)

    def solve(self, block: Array, transposed: bool) -> Array:
        first, second = self._transposed if transposed else self._plain
        work = block[self._order]
        first.relax(-1.0, work, work)
        work *= self._reciprocal.astype(work.dtype)
        second.relax(-1.0, work, work, backward=True)
        return work[self._position]


class ExactInverse:
    """``(I - lag * W)⁻¹`` as an operator on blocks of columns."""

    def __init__(self, graph: LagGraph, lag: float, is_loose: bool = False) -> None:
        self.graph, self.lag, self._is_loose = graph, lag, is_loose
        self._contraction = abs(lag) * graph.radius
        self._triangles: _Triangles | None = None

    @cached_property
    def _whole(self) -> Array:
        return np.linalg.inv(np.eye(self.graph.n) - self.lag * self.graph.matrix.toarray())

    def _tolerance(self, dtype: np.dtype) -> float:
        return _LOOSE_TOLERANCE if self._is_loose else _TOLERANCE[dtype]

    def _sweeps(self, dtype: np.dtype) -> float:
        """Estimate the Gauss-Seidel sweeps needed: it contracts twice as fast as the series."""
        return np.log(self._tolerance(dtype)) / (2 * np.log(max(self._contraction, 1e-3)))

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        """Factor the matrix if that is cheaper than sweeps for this many columns."""
        # In sweeps of one column: a factor costs thousands, and a solve with it about twelve.
        cost = 1_500 if self.graph.n <= 5_000 else 15_000
        per_column = 4 if self.graph.n <= 5_000 else 12
        sweeps = self._sweeps(dtype) * (1 - max(self.lag, 0) ** 2 * self.graph.radius**2) ** 0.4
        is_cheaper = columns * (sweeps - per_column) > cost
        if (
            is_cheaper
            and self.graph.n > TINY
            and self._triangles is None
            and self.graph.factors_cheaply
        ):
            self._triangles = _Triangles(self.graph, self.lag)

    def apply(self, values: Array, *, transposed: bool = False) -> Array:
        base = as_block(values)
        if self.lag == 0:
            return base.reshape(values.shape).copy()
        if self.graph.n <= TINY:
            whole = self._whole.astype(base.dtype, copy=False)
            return ((whole.T if transposed else whole) @ base).reshape(values.shape)
        if base.shape[1] > _WIDEST:
            starts = range(0, base.shape[1], _WIDEST)
            blocks = (base[:, start : start + _WIDEST] for start in starts)
            solved = in_threads(partial(self.apply, transposed=transposed), blocks)
            return np.hstack(solved).reshape(values.shape)
        if self._triangles is not None:
            return self._triangles.solve(base, transposed).reshape(values.shape)
        rows = self.graph.columns if transposed else self.graph.rows
        block = base.copy()
        change = first = rows.relax(self.lag, base, block)
        # Later sweeps would add a geometric series of changes, down to the rounding error.
        rate = self._contraction**2
        enough = first * max(
            self._tolerance(base.dtype) * (1 - rate) / rate, 4 * np.finfo(base.dtype).eps
        )
        # Young's over-relaxation is best on symmetric links, and can diverge on one-way rings.
        excess = 2 / (1 + np.sqrt(1 - rate)) - 1 if self.lag > 0 else 0.0
        earlier = np.inf
        for sweep in range(int(4 * self._sweeps(base.dtype)) + 20):
            if change <= enough:
                break
            change = rows.relax(self.lag, base, block, 1 + excess)
            if sweep % 8 == 0:
                excess *= 0.6 if change > earlier * rate**8 else 1
                earlier = change
        return block.reshape(values.shape)

    def derivative(self, values: Array, applied: Array) -> Array:
        """Differentiate ``applied = apply(values)`` with respect to the lag."""
        return self.apply(self.graph.rows.times(applied))
