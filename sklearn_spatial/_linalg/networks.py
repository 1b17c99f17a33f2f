"""Rows of ``(I - lag W)⁻¹`` on a graph without geography, such as a social network.

There all units are a few links apart, so no colouring separates them and a factor fills up. Each
row is solved by local relaxation. A unit is relaxed only if its residual is large for its number
of links, as in Andersen, Chung and Lang, "Local graph partitioning using PageRank vectors". The
effect of the remaining residuals is estimated from a sample of exact rows.
"""

import numpy as np

from sklearn_spatial._compile import kernel, over_rows
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.probing import Probed, row_variances
from sklearn_spatial._types import Array

# The links followed for each row; and for all rows, if that is more.
_BUDGET, _LEAST_BUDGET = 2_500, 100_000_000
# The rows on which a threshold is tried, and the error allowed there: rare rows do worse.
_SAMPLE, _SAMPLE_ERROR = 192, 4e-4


@kernel
def _relax_rows(
    indptr: Array, indices: Array, data: Array, limits: Array, lag: float, rows: Array, out: Array
) -> int:
    """Return the number of links followed.

    ``out`` gets each row's squared norm, its diagonal entry, and two sums of its residuals.
    """
    n, followed = len(limits), 0
    residual, solution = np.zeros(n, np.float32), np.zeros(n, np.float32)
    reached, queue = np.empty(n + 1, np.uint32), np.empty(n + 1, np.uint32)
    state = np.zeros(n, np.uint8)  # 1 if reached, 2 if also in the queue.
    for at in range(len(rows)):
        row = np.uint32(rows[at])
        residual[row], state[row], reached[0], queue[0] = 1, 2, row, row
        head, tail, count = 0, 1, 1
        while head != tail:
            unit, head = queue[head], head + 1 if head < n else 0
            # The row's own neighbours are always relaxed: at a hub, their small parts add up.
            is_first, passed = unit == row and solution[row] == 0, np.float32(lag) * residual[unit]
            solution[unit] += residual[unit]
            residual[unit], state[unit] = 0, 1
            followed += indptr[unit + 1] - indptr[unit]
            for link in range(np.uint64(indptr[unit]), np.uint64(indptr[unit + 1])):
                other = np.uint32(indices[link])
                residual[other] += passed * data[link]
                reached[count] = other
                count += state[other] == 0
                state[other] = max(state[other], 1)
                if (is_first or abs(residual[other]) > limits[other]) and state[other] == 1:
                    queue[tail], state[other] = other, 2
                    tail = tail + 1 if tail < n else 0
        out[at, 1] = solution[row] + residual[row]
        for k in range(count):
            unit = reached[k]
            out[at, 0] += (solution[unit] + residual[unit]) ** 2
            out[at, 2] += residual[unit] ** 2
            out[at, 3] += residual[unit] * solution[unit]
            solution[unit], residual[unit], state[unit] = 0, 0, 0
    return followed


class NetworkSolver:
    """Finds σ² and the diagonal, as columns. ``is_accurate`` if the budget brings σ within 1e-3."""

    def __init__(self, graph: LagGraph, operator: Probed) -> None:
        self._graph, self._lag, self._threshold = graph, float(operator.lags[0]), 2e-3
        self._operator = operator
        sample = np.linspace(0, graph.n - 1, _SAMPLE).astype(np.int64)
        exact = row_variances(operator, sample, np.float32)
        allowed = _SAMPLE * max(_BUDGET, _LEAST_BUDGET / graph.n)
        followed, self.is_accurate = 0, False
        while not self.is_accurate and 2 * followed < allowed and self._threshold > 1e-9:
            self._threshold /= 2
            found, followed = self._solved(sample)
            self._gains = np.linalg.lstsq(found[:, 2:], exact - found[:, 0], rcond=None)[0]
            errors = np.sqrt((found[:, 0] + found[:, 2:] @ self._gains) / exact) - 1
            self.is_accurate = bool(np.abs(errors).max() < _SAMPLE_ERROR)

    def _solved(self, rows: Array) -> tuple[Array, int]:
        indptr, indices, data = self._graph.rows.arrays(np.dtype(np.float32))
        limits = (self._threshold * np.diff(indptr)).astype(np.float32)
        graph, out = (indptr, indices, data, limits, self._lag), np.zeros((len(rows), 4))
        followed = over_rows(
            lambda a, b: _relax_rows(*graph, rows[a:b], out[a:b]), len(rows), 4_096
        )
        return out, sum(followed)

    def moments(self) -> Array:
        found = self._solved(np.arange(self._graph.n))[0]
        found[:, 0] += found[:, 2:] @ self._gains
        # Relaxation is inaccurate for the largest hubs, which are few enough to solve exactly.
        hubs = self._graph.hubs
        hubs = hubs[np.argsort(-np.diff(self._graph.matrix.indptr)[hubs], kind="stable")[:_SAMPLE]]
        if len(hubs):
            found[hubs, 0] = row_variances(self._operator, hubs, np.float32)
        return found[:, :2]
