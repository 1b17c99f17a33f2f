"""The spatial multiplier ``A⁻¹``, at the estimate and with each lag moved by a small step.

Every result is a list by *state*: the estimate, and then each lag one step up and one step down.
The periods of a panel have no links between them, so one state moves the lag of them all.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from sklearn_spatial._compile import in_threads
from sklearn_spatial._inference.curves import NUDGE
from sklearn_spatial._linalg.colouring import distant_colours
from sklearn_spatial._linalg.filter import EXACT_UNITS, Operator
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.probing import Moments
from sklearn_spatial._linalg.varying import varying_filter
from sklearn_spatial._types import Array

_WIDTH = 32
# The more units there are to average over, the fewer probes are needed.
_PROBED_CELLS = 5_000_000
# Probes of single precision need a long step.
_LONG_STEP = 0.02


def inverse_entries(
    operator: Operator, rows: Array, columns: Array, precise: bool, slopes: bool = False
) -> Array:
    """Return entries of ``A⁻¹`` in the first row, and perhaps their slopes in the lags below.

    On a large map, distant columns are solved together with random signs. What they add to an
    entry averages out over the map, and is small in each entry if it is to be ``precise``.
    """
    n, graphs = operator.n, operator.filter.lagged
    found = np.zeros((1 + len(graphs) * slopes, len(rows)))
    if not graphs:
        return found + (rows == columns)
    dtype: type = np.float64 if n <= EXACT_UNITS else np.float32
    if n <= EXACT_UNITS:
        colours = np.arange(n)
    else:
        count = _WIDTH * int(np.clip(_PROBED_CELLS // (_WIDTH * n), 1, 16))
        colours = distant_colours(graphs, 16 * _WIDTH) if precise else np.arange(n) % count
    signs = np.random.default_rng(n).choice([-1.0, 1.0], n)
    operator.prepare(len(found) * (colours.max() + 1), np.dtype(dtype))
    wanted = colours[columns]
    order = np.argsort((wanted // _WIDTH).astype(np.uint16), kind="stable")
    ends = np.searchsorted(wanted[order] // _WIDTH, np.arange(colours.max() // _WIDTH + 2))

    def solve(k: int) -> None:
        members, own = np.flatnonzero(colours // _WIDTH == k), order[ends[k] : ends[k + 1]]
        # The floor keeps the tails clear of slow subnormal numbers.
        block: Array = np.full((n, min(_WIDTH, colours.max() + 1 - k * _WIDTH)), 1e-18, dtype)
        block[members, colours[members] % _WIDTH] = signs[members]
        result, more = operator.mean_with_slopes(block) if slopes else (operator.mean(block), [])
        at = rows[own], wanted[own] % _WIDTH
        found[:, own] = [each[at] for each in (result, *more)] * signs[columns[own]]

    in_threads(solve, range(len(ends) - 1))
    return found


class Multiplier:
    """The operator of some units. ``positions`` says where in theta each unit's lags are."""

    positions: Array  # By unit and graph.
    steps: Array  # By graph.
    has_lag: bool  # Whether A is more than the identity.

    def mean(self, values: Array) -> Array:
        """Return ``A⁻¹ values`` at the estimate."""
        raise NotImplementedError

    def means(self, values: Array) -> list[Array]:
        """Return ``A⁻¹ values`` in each state."""
        raise NotImplementedError

    def levels(self, linear: Array) -> list[Array]:
        """Return the latent mean of units whose own part is ``linear``."""
        return self.means(linear)

    def read_only(self, weights: Array) -> None:
        """Allow later means to be right only in their sum with these weights."""

    def entries(self, rows: Array, columns: Array) -> list[Array]:
        """Return entries of ``A⁻¹``, each of which lies within a period."""
        raise NotImplementedError

    @cached_property
    def variances(self) -> list[Array]:
        raise NotImplementedError

    @cached_property
    def diagonals(self) -> list[Array]:
        raise NotImplementedError

    @cached_property
    def totals(self) -> list[Array]:
        """The row sums of ``A⁻¹``."""
        return self.means(np.ones(len(self.positions)))


class ConstantMultiplier(Multiplier):
    """One operator for each period. The states follow from analytic slopes."""

    def __init__(
        self, periods: Sequence[tuple[slice, Operator]], positions: Array, precise: bool
    ) -> None:
        self._periods, self.positions, self._precise = periods, positions, precise
        rooms = [operator.filter.limits - np.abs(operator.lags) for _, operator in periods]
        self.has_lag = bool(periods[0][1].filter.lagged)
        self.steps = NUDGE * np.min(rooms, axis=0)

    def _states(self, find: Callable[[slice, Operator], Sequence[Array]]) -> list[Array]:
        """Join each period's values and slopes. Slopes that are left out are zero."""
        parts = [find(units, operator) for units, operator in self._periods]
        values, *slopes = (np.concatenate(each) for each in zip(*parts, strict=True))
        states = [values]
        for step, slope in zip(self.steps, slopes, strict=False):
            states += [values + step * slope, values - step * slope]
        return states + [values] * (1 + 2 * len(self.steps) - len(states))

    def mean(self, values: Array) -> Array:
        return self._states(lambda units, operator: [operator.mean(values[units])])[0]

    def means(self, values: Array) -> list[Array]:
        def find(units: slice, operator: Operator) -> list[Array]:
            found, slopes = operator.mean_with_slopes(values[units])
            return [found, *slopes]

        return self._states(find)

    def entries(self, rows: Array, columns: Array) -> list[Array]:
        taken = []

        def find(units: slice, operator: Operator) -> list[Array]:
            taken.append(own := np.flatnonzero((rows >= units.start) & (rows < units.stop)))
            inside = columns[own] - units.start
            # Links between periods, which a Pipeline step may have, carry nothing back.
            within = (inside >= 0) & (inside < operator.n)
            at = rows[own] - units.start, np.where(within, inside, 0)
            return list(inverse_entries(operator, *at, self._precise, slopes=True) * within)

        states = self._states(find)
        back = np.argsort(np.concatenate(taken), kind="stable")
        return [state[back] for state in states]

    @cached_property
    def _moments(self) -> dict[int, Moments]:
        return {at.start: operator.moments(slopes=True) for at, operator in self._periods}

    @cached_property
    def variances(self) -> list[Array]:
        moments = self._moments
        return self._states(
            lambda at, _: [moments[at.start].variance, *moments[at.start].d_variance.T]
        )

    @cached_property
    def diagonals(self) -> list[Array]:
        def find(units: slice, operator: Operator) -> list[Array]:
            lag_filter = operator.filter
            if lag_filter.errors is None:
                moments = self._moments[units.start]
            else:
                moments = (
                    lag_filter.with_graphs(lag_filter.lagged)
                    .at(operator.lags[:-1])
                    .moments(slopes=True)
                )
            return [moments.diagonal, *moments.d_diagonal.T]

        return self._states(find)


class VaryingMultiplier(Multiplier):
    """A lag for each unit, all of which move together. ``shifts`` add to ``mean / σ``."""

    def __init__(
        self,
        graph: LagGraph | None,
        lags: Array,
        positions: Array,
        precise: bool,
        shifts: Array | None = None,
    ) -> None:
        room = [] if graph is None else [1 / graph.radius - np.abs(lags).max()]
        self.steps, self._precise, self._shifts = _LONG_STEP * np.array(room), precise, shifts
        self.positions = positions[:, None][:, : len(room)]
        self.has_lag = graph is not None
        moves = [0.0, *self.steps, *-self.steps]
        self._operators = [varying_filter(graph, lags + move) for move in moves]
        self._solves: list[Callable[[Array], Array]] = [each.mean for each in self._operators]

    def read_only(self, weights: Array) -> None:
        def summed(operator: Operator) -> Callable[[Array], Array]:
            reach = operator.noise(weights, transposed=True)
            return lambda values: np.broadcast_to(reach @ values, values.shape)

        # One transposed solve then serves every variable. A lag for each period needs their sums.
        if self.has_lag and not np.ptp(self.positions):
            self._solves = [summed(operator) for operator in self._operators]

    def mean(self, values: Array) -> Array:
        return self._solves[0](values)

    def means(self, values: Array) -> list[Array]:
        return [solve(values) for solve in self._solves]

    def levels(self, linear: Array) -> list[Array]:
        if self._shifts is None:
            return self.means(linear)
        pairs = zip(self.means(linear), self.variances, strict=True)
        return [mean + (np.sqrt(variance) * self._shifts)[:, None] for mean, variance in pairs]

    def entries(self, rows: Array, columns: Array) -> list[Array]:
        return [inverse_entries(each, rows, columns, self._precise)[0] for each in self._operators]

    @cached_property
    def _moments(self) -> list[Moments]:
        return [operator.moments(approximate=not self._precise) for operator in self._operators]

    @cached_property
    def variances(self) -> list[Array]:
        return [moments.variance for moments in self._moments]

    @cached_property
    def diagonals(self) -> list[Array]:
        return [moments.diagonal for moments in self._moments]
