"""Rows of ``(I - lag W)⁻¹`` one at a time, by pushing mass outward from their unit.

Each push settles a unit's mass and passes ``lag`` times it on to its neighbours. A weak lag
leaves little mass a few links away, so a row's cost does not depend on the size of the graph.
That fails on a graph with hubs, where mass too thin to push would gather again.
"""

import numpy as np

from sklearn_spatial._compile import kernel, over_rows
from sklearn_spatial._filters.graph import LagGraph
from sklearn_spatial._types import Array

# Rows on which a threshold is tried, and the error allowed there: rare rows do worse.
_SAMPLE = 400
_SAMPLE_ERROR = 3e-4
# Following each of the graph's links this often costs as much as the other methods do.
_BUDGET, _ROUGH_BUDGET = 500, 50


@kernel
def _push(
    indptr: Array,
    indices: Array,
    data: Array,
    lag: float,
    threshold: float,
    rows: Array,
    out: Array,
) -> int:
    """Write each row's squared norm, its diagonal entry, and their derivatives in the lag.

    Return the number of links followed.
    """
    n = len(indptr) - 1
    # For each unit: the mass that has reached it, the part not yet passed on, and their slopes.
    mass = np.zeros((n, 4), np.float32)
    is_reached, is_queued = np.zeros(n, np.uint8), np.zeros(n, np.uint8)
    reached, queue = np.empty(n + 1, np.uint32), np.empty(2 * n + 2, np.uint32)
    limit, followed = np.float32(threshold), 0
    for position in range(len(rows)):
        unit = rows[position]
        mass[unit, 0] = mass[unit, 1] = 1
        reached[0] = queue[0] = unit
        is_reached[unit] = 1
        n_reached, head, tail = 1, 0, 1
        while head < tail:
            if head > n:
                for k in range(tail - head):
                    queue[k] = queue[head + k]
                head, tail = 0, tail - head
            j = queue[head]
            head += 1
            is_queued[j] = 0
            if abs(mass[j, 1]) <= limit:
                continue
            passed = np.float32(lag * mass[j, 1])
            passed_slope = np.float32(mass[j, 1] + lag * mass[j, 3])
            mass[j, 1] = mass[j, 3] = 0
            followed += indptr[j + 1] - indptr[j]
            # Both lists grow without a branch, which would be mispredicted half the time.
            for link in range(np.uint64(indptr[j]), np.uint64(indptr[j + 1])):
                other, weight = np.uint32(indices[link]), data[link]
                waiting = mass[other, 1] + passed * weight
                mass[other, 0] += passed * weight
                mass[other, 1] = waiting
                mass[other, 2] += passed_slope * weight
                mass[other, 3] += passed_slope * weight
                reached[np.uint64(n_reached)] = other
                n_reached += 1 - int(is_reached[other])
                is_reached[other] = 1
                is_due = int(abs(waiting) > limit) & (1 - int(is_queued[other]))
                queue[np.uint64(tail)] = other
                tail += is_due
                is_queued[other] |= is_due
        out[position, 1], out[position, 3] = mass[unit, 0], mass[unit, 2]
        squares = slope = 0.0
        for k in range(n_reached):
            j = reached[k]
            squares += mass[j, 0] * mass[j, 0]
            slope += 2 * mass[j, 0] * mass[j, 2]
            mass[j, 0] = mass[j, 1] = mass[j, 2] = mass[j, 3] = 0
            is_reached[j] = 0
        out[position, 0], out[position, 2] = squares, slope
    return followed


class Pusher:
    """Finds σ², the diagonal and their two slopes, as columns, for one graph and lag."""

    def __init__(self, graph: LagGraph, lag: float) -> None:
        self._graph, self._lag = graph, lag

    def _at(self, threshold: float, rows: Array) -> tuple[Array, int]:
        out, rows = np.empty((len(rows), 4)), rows.astype(np.int64)
        graph = (*self._graph.rows.arrays(np.dtype(np.float32)), self._lag)

        def work(a: int, b: int) -> int:
            return _push(*graph, threshold, rows[a:b], out[a:b])

        followed = over_rows(work, len(rows), max(_SAMPLE // 2, -(-len(rows) // 16)))
        return out, sum(followed)

    def accurate(self, rows: Array, budget: float = _BUDGET) -> Array | None:
        """Push until σ is within 1e-3, or return None if another method would be quicker."""
        sample = _spread(rows, _SAMPLE)
        allowed = budget * self._graph.matrix.nnz * len(sample) / len(rows)
        threshold = 1e-3
        while True:
            coarse, followed = self._at(threshold, sample)
            if followed > allowed:
                return None
            fine = self._at(threshold / 4, sample)[0]
            # The error is about proportional to the threshold.
            error = np.abs(np.sqrt(coarse[:, 0] / fine[:, 0]) - 1).max() * 4 / 3
            if error <= _SAMPLE_ERROR:
                return fine if len(sample) == len(rows) else self._at(threshold, rows)[0]
            threshold *= max(0.8 * _SAMPLE_ERROR / error, 0.1)

    def rough(self) -> Array | None:
        """Push once or twice from every unit, and correct the averages on a sample."""
        units = np.arange(self._graph.n)
        sample = _spread(units, 8_000)
        exact = self.accurate(sample, _ROUGH_BUDGET)
        if exact is None:
            return None
        found = self._at(0.05, units)[0]
        excess = np.sqrt(found[:, 0]) - 1
        excess /= max(excess[sample].sum(), 1e-12)
        found[:, 0] = (1 + excess * np.sum(np.sqrt(exact[:, 0]) - 1)) ** 2
        # Feedback to a unit is what its σ owes to paths that return, so the two go together.
        found[:, 1] = 1 + excess * np.sum(exact[:, 1] - 1)
        return found


def _spread(rows: Array, count: int) -> Array:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), count)).astype(np.int64)]
