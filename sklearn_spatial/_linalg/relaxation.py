"""Rows of ``(I - lag W)⁻¹``, by local relaxation (the Gauss-Southwell method).

Each step adds a unit's residual to the solution, and ``lag`` times it to its neighbours'
residuals. Under a weak lag the residuals fall below a threshold within a few links, so a row's
cost does not depend on the size of the graph. That fails on a graph with hubs, where many
residuals under the threshold add up.

Consecutive units lie close together, so a batch of their rows is solved at once.
"""

import numpy as np

from sklearn_spatial._compile import kernel, over_rows
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._types import Array

_LANES = 32
# In a longer row, every residual would fall under the threshold.
_LONGEST_ROW = 500
# Batches on which a threshold is tried, and the error allowed there: rare rows do worse.
_SAMPLE = 20
_SAMPLE_ERROR = 3e-4
# Following each of the graph's links this often costs as much as the other methods do.
_BUDGET, _APPROXIMATE_BUDGET = 200, 20
# Approximate values may miss σ by this much, in root mean square.
_APPROXIMATE_ERROR = 0.03


@kernel
def _relax_rows(
    indptr: Array,
    indices: Array,
    data: Array,
    lag: float,
    threshold: float,
    rows: Array,
    lanes: int,
    out: Array,
) -> int:
    """Write each row's squared norm and diagonal entry; return the number of links followed.

    If ``out`` has four columns, half the lanes carry derivatives in the lag, for the last two.
    """
    n, has_slopes = len(indptr) - 1, out.shape[1] == 4
    batch = lanes // 2 if has_slopes else lanes
    # A reached unit gets the next slot. Few slots are ever used, and the rest cost nothing.
    slot_of, unit_of = np.zeros(n, np.uint32), np.empty(n + 1, np.uint32)
    residual, solution = np.empty((n + 1, lanes), np.float32), np.empty((n + 1, lanes), np.float32)
    bound, is_queued = np.empty(n + 1, np.float32), np.zeros(n + 1, np.bool_)
    queue, passed = np.empty(n + 1, np.uint32), np.empty(lanes, np.float32)
    squares, slopes = np.empty(batch, np.float32), np.empty(batch, np.float32)
    factor, limit, followed = np.float32(lag), np.float32(threshold), 0
    for start in range(0, len(rows), batch):
        count = used = tail = min(batch, len(rows) - start)
        for k in range(count):
            slot_of[rows[start + k]], unit_of[k + 1], queue[k] = k + 1, rows[start + k], k + 1
            residual[k + 1], solution[k + 1] = 0, 0
            residual[k + 1, k], is_queued[k + 1] = 1, True
        head = 0
        while head != tail:
            slot = queue[head]
            head = head + 1 if head < n else 0
            is_queued[slot] = False
            largest = np.float32(0)
            for k in range(batch):
                largest = max(largest, abs(residual[slot, k]))
            bound[slot] = largest
            if largest <= limit:
                continue
            for k in range(lanes):
                passed[k] = factor * residual[slot, k]
                solution[slot, k] += residual[slot, k]
            for k in range(lanes - batch):
                passed[batch + k] += residual[slot, k]
            for k in range(lanes):
                residual[slot, k] = 0
            bound[slot], unit = 0, unit_of[slot]
            followed += indptr[unit + 1] - indptr[unit]
            for link in range(np.uint64(indptr[unit]), np.uint64(indptr[unit + 1])):
                neighbour, weight = np.uint32(indices[link]), data[link]
                to = slot_of[neighbour]
                if to == 0:
                    used += 1
                    to = np.uint32(used)
                    slot_of[neighbour], unit_of[to], bound[to] = to, neighbour, 0
                    for k in range(lanes):
                        residual[to, k] = solution[to, k] = 0
                for k in range(lanes):
                    residual[to, k] += weight * passed[k]
                bound[to] += abs(weight * factor) * largest
                if bound[to] > limit and not is_queued[to]:
                    queue[tail], is_queued[to] = to, True
                    tail = tail + 1 if tail < n else 0

        squares[:], slopes[:] = 0, 0
        for at in range(1, used + 1):
            slot_of[unit_of[at]] = 0
            for k in range(lanes):
                solution[at, k] += residual[at, k]
            for k in range(batch):
                squares[k] += solution[at, k] * solution[at, k]
            for k in range(lanes - batch):
                slopes[k] += solution[at, k] * solution[at, batch + k]
        for k in range(count):
            out[start + k, 0], out[start + k, 1] = squares[k], solution[k + 1, k]
            if has_slopes:
                out[start + k, 2], out[start + k, 3] = 2 * slopes[k], solution[k + 1, batch + k]
    return followed


@kernel
def _row_squares(indptr: Array, data: Array) -> Array:
    squares = np.zeros(len(indptr) - 1)
    for row in range(len(squares)):
        for link in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            squares[row] += data[link] ** 2
    return squares


def _batches(rows: Array, count: int) -> Array:
    """Return ``count`` whole batches, spread evenly over ``rows``."""
    if len(rows) <= count * _LANES:
        return rows
    starts = _LANES * np.linspace(0, len(rows) // _LANES - 1, count).astype(np.int64)
    return rows[(starts[:, None] + np.arange(_LANES)).ravel()]


class LocalSolver:
    """Finds σ² and the diagonal, and maybe their slopes, as columns, for one graph and lag."""

    def __init__(self, graph: LagGraph, lag: float) -> None:
        self._graph, self._lag = graph, lag

    def _at(self, threshold: float, rows: Array, slopes: bool) -> tuple[Array, int]:
        out, rows = np.empty((len(rows), 2 + 2 * slopes)), rows.astype(np.int64)
        graph = (*self._graph.rows.arrays(np.dtype(np.float32)), self._lag)

        def work(a: int, b: int) -> int:
            return _relax_rows(*graph, threshold, rows[a:b], _LANES, out[a:b])

        chunk = _LANES * max(_SAMPLE // 2, -(-len(rows) // (8 * _LANES)))
        return out, sum(over_rows(work, len(rows), chunk))

    def accurate(self, rows: Array, slopes: bool = False, budget: float = _BUDGET) -> Array | None:
        """Solve distinct ``rows`` until σ is within 1e-3; None if that is too much work."""
        lengths = np.diff(self._graph.matrix.indptr)
        if lengths.max() > _LONGEST_ROW:
            return None
        sample = _batches(rows, _SAMPLE)
        if sample is not rows:
            # Residuals are smallest where neighbours are most, however few such rows there are.
            densest = rows[lengths[rows].argmax() // _LANES * _LANES :][:_LANES]
            sample = np.append(sample, densest)
        allowed = budget * self._graph.matrix.nnz * len(sample) / len(rows)
        # Two thresholds that both stop at the first link would agree, and both be wrong.
        threshold = float(np.clip(abs(self._lag) / (2 * lengths.max(initial=1)), 1e-4, 2e-3))
        while True:
            coarse, followed = self._at(threshold, sample, slopes)
            if followed > allowed:
                return None
            fine = self._at(threshold / 4, sample, slopes)[0]
            # The error is about proportional to the threshold.
            error = np.abs(np.sqrt(coarse[:, 0] / fine[:, 0]) - 1).max() * 4 / 3
            if error <= 2 * _SAMPLE_ERROR and sample is rows:
                return fine
            if error <= 2 * _SAMPLE_ERROR:
                return self._at(
                    threshold * _SAMPLE_ERROR / max(error, _SAMPLE_ERROR), rows, slopes
                )[0]
            threshold *= max(_SAMPLE_ERROR / error, 0.1)

    def approximate(self) -> Array | None:
        """Guess from each unit's own weights, scaled to a sample; None if they say too little."""
        sample = _batches(np.arange(self._graph.n), 500)
        exact = self.accurate(sample, budget=_APPROXIMATE_BUDGET)
        if exact is None or len(sample) == self._graph.n:
            return exact
        indptr, _, data = self._graph.rows.arrays(np.dtype(np.float64))
        guess, sigma = _row_squares(indptr, data), np.sqrt(exact[:, 0])
        guess /= max(guess[sample].sum(), 1e-300)
        found = 1 + guess * np.sum(sigma - 1)
        if np.std(found[sample] / sigma) > _APPROXIMATE_ERROR:
            return None
        # The diagonal and σ both grow with the paths that return to a unit, so one guess serves.
        return np.column_stack([found**2, 1 + guess * np.sum(exact[:, 1] - 1)])
