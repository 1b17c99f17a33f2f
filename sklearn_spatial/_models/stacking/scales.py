"""Weights from a row to the training units, at several spatial scales.

No weight depends on a label, and a unit has no weight on itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from sklearn_spatial._graph.links import focal_units
from sklearn_spatial._graph.neighbours import Finder, addresses, nearest
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array, Csr

_CLOSE = 8  # The neighbours whose mean distance is the local unit of length.
_N_NEAREST = 64
_WIDTHS = (0.3, 1.0)  # In local units.
_RANKS = (8, 32)
_FADE = 10.0  # At this many local units from the nearest label, the weights by rank have faded.
_KRIGED, _RANGE, _NUGGET = 20, 2.0, 0.5
# Remoteness is 0 and 1 at these logarithms of a row's distance to labels over their spacing.
_NEAR, _FAR = 0.3, 1.3

# Weights below these are dropped, which bounds the work of a walk that meets a hub.
_MIN_STEP, _MIN_VISIT = 4e-3, 5e-4
_STAY = 0.2
# In a graph, a unit is near if this share of its weights falls on training units.
_NEAR_SHARE = 0.4


@dataclass(frozen=True)
class MultiscaleWeights:
    """One matrix for each scale, of rows x training units. The last count is the widest.

    Weights count as numbers of labels, except those of kriging, which estimate a mean.
    """

    counts: list[Csr]
    kriging: Csr | None
    remoteness: Array  # 0 among the training units, 1 far from them all.

    def discounted(self, factor: Callable[[Array, Array], Array]) -> Self:
        """Multiply each weight by the ``factor`` of its row and its training unit."""

        def scaled(matrix: Csr) -> Csr:
            parts = matrix.data * factor(focal_units(matrix), matrix.indices), matrix.indices
            return sparse.csr_array((*parts, matrix.indptr), shape=matrix.shape)

        kriging = None if self.kriging is None else scaled(self.kriging)
        return replace(self, counts=[*map(scaled, self.counts)], kriging=kriging)


def _quotient(top: Array | float, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(len(bottom)), where=bottom > 0)


def _scale_rows(matrix: Csr, factors: Array) -> Csr:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def standardised(matrix: Csr) -> Csr:
    """Scale each row that has weights to sum to one."""
    return _scale_rows(matrix, _quotient(1.0, matrix.sum(axis=1)))


def _pruned(matrix: Csr, threshold: float) -> Csr:
    # The margin keeps a weight equal to the threshold, such as 1/250, despite rounding.
    matrix.data[matrix.data < threshold * (1 - 1e-9)] = 0
    matrix.eliminate_zeros()
    return matrix


def _on_training(weights: Csr, rows: Array, source: Array, n: int) -> tuple[Csr, Array]:
    """Turn the weights of units ``rows`` into counts of other training units.

    Also return the share of each row that falls on those, or 1 if it is empty. A row that
    falls wholly on them sums to its effective number of neighbours.
    """
    links = weights.tocoo()
    others = links.col != rows[links.row]
    row, column, data = links.row[others], source[links.col[others]], links.data[others]
    total, squares = (np.bincount(row, values, len(rows)) for values in (data, data**2))
    kept = column >= 0
    counts = (data * _quotient(total, squares)[row])[kept]
    missed = _quotient(np.bincount(row, data * ~kept, len(rows)), total)
    return sparse.csr_array((counts, (row[kept], column[kept])), shape=(len(rows), n)), 1 - missed


@dataclass(frozen=True)
class UnitGraph:
    """Units with their graph, and their points if they have any."""

    features: Array
    graph: Csr
    points: Array | None
    origin: Array  # Each unit's position among the training units, or -1.

    @cached_property
    def step(self) -> Csr:
        """One step of a random walk. It may stay put, or it would be periodic on a grid."""
        forward = standardised(self.graph)
        moves = _pruned(standardised(sparse.csr_array(forward + forward.T)), _MIN_STEP)
        return sparse.csr_array((1 - _STAY) * moves + _STAY * sparse.eye_array(len(self.origin)))


@dataclass(frozen=True)
class Queries:
    """Rows to score. Without weights they have only ``features`` and ``origin``."""

    features: Array
    origin: Array  # Each row's position among the training units, or -1.
    neighbours: UnitGraph | None = None
    points: Array | None = None
    at: Any = None  # Each row's position among the units of the graph, or -1.
    links: Any = None  # Rows x those units.
    reverse: Any = None  # For rows outside the graph, the weights from its units to them.
    named: Any = None  # The training unit that each row is known to be, or -1.

    @classmethod
    def among(cls, neighbours: UnitGraph, rows: Array) -> Self:
        points = None if neighbours.points is None else neighbours.points[rows]
        own = neighbours.features[rows], neighbours.origin[rows]
        return cls(*own, neighbours, points, rows, neighbours.graph[rows])

    def __getitem__(self, rows: Array) -> Self:
        parts = {key: part for key, part in vars(self).items() if key != "neighbours"}
        return replace(self, **{key: part[rows] for key, part in parts.items() if part is not None})


@record("stacking_walks")
@dataclass(frozen=True)
class Walks:
    """Scales from the powers of a graph, for units without coordinates."""

    present: Array  # The training units whose labels may be used.
    lengths: tuple[int, ...]

    @classmethod
    def of(cls, graph: Csr, present: Array) -> Self:
        """Choose walks that end among a few hundred units."""
        degree = graph.nnz / graph.shape[0]
        return cls(present, (2, 4, 8) if degree <= 16 else (2, 4) if degree <= 50 else (2,))

    @property
    def names(self) -> list[str]:
        return ["W", *(f"{length} steps" for length in self.lengths)]

    def weights(self, rows: Queries) -> MultiscaleWeights:
        assert rows.neighbours is not None
        step, source, n = (
            rows.neighbours.step,
            _sources(rows.neighbours, self.present),
            len(self.present),
        )
        found = [_on_training(rows.links, rows.at, source, n)]
        if rows.reverse is None:
            visits = step[rows.at]
        else:
            leaving = standardised(sparse.csr_array(standardised(rows.links) + rows.reverse))
            visits = leaving = (1 - _STAY) * leaving
        for length in range(2, self.lengths[-1] + 1):
            visits = visits @ step
            if rows.reverse is not None:
                visits = visits + _STAY ** (length - 1) * leaving
            visits = _pruned(visits, _MIN_VISIT)
            if length in self.lengths:
                found.append(_on_training(visits, rows.at, source, n))
        share = (found[0][1] + found[-1][1]) / 2
        return MultiscaleWeights(
            [counts for counts, _ in found], None, np.maximum(1 - share / _NEAR_SHARE, 0)
        )


def _sources(neighbours: UnitGraph, present: Array) -> Array:
    return np.where(present[neighbours.origin], neighbours.origin, -1)


def kriging_weights(points: Array, distances: Array, ranges: Array) -> Array:
    """Return simple kriging's weights, under an exponential covariance with a nugget.

    Each row has its own neighbours' ``points``, its ``distances`` to them, and its range.
    """
    squares = sum((axis[:, :, None] - axis[:, None]) ** 2 for axis in np.moveaxis(points, 2, 0))
    among = np.exp(-np.sqrt(squares) / ranges[:, None, None]) + _NUGGET * np.eye(points.shape[1])
    return np.linalg.solve(among, np.exp(-distances / ranges[:, None])[:, :, None])[:, :, 0]


@record("stacking_kernels", formerly={"n_heard": "n_nearest"})
@dataclass(frozen=True)
class Kernels:
    """Scales from distances, in a unit of length that follows the density of the points."""

    present: Array
    points: Array
    spacing: Array  # Each training unit's mean distance to its closest others.
    lengths: Array  # The same among distinct addresses, so never zero.
    n_nearest: int = 128

    @classmethod
    def of(cls, points: Array, present: Array) -> Self:
        """Measure the local spacing of the ``present`` training units."""
        labelled, measures = points[present], np.ones((2, len(points)))
        spacing = nearest(labelled, _CLOSE)[0].mean(axis=1)
        members, starts = addresses(labelled)
        lengths = spacing if len(starts) > len(labelled) else np.ones(len(labelled))
        if 2 < len(starts) <= len(labelled):
            apart = nearest(labelled[members[starts[:-1]]], _CLOSE)[0].mean(axis=1)
            lengths[members] = np.repeat(apart, np.diff(starts))
        measures[:, present] = spacing, lengths
        return cls(present, points, measures[0], measures[1], _N_NEAREST)

    @property
    def names(self) -> list[str]:
        widths = [f"{width:g} spacings" for width in _WIDTHS]
        return ["W", *widths, *(f"{rank} nearest" for rank in _RANKS), "kriging"]

    @cached_property
    def _search(self) -> tuple[Finder, Array]:
        return Finder(self.points[self.present]), np.flatnonzero(self.present)

    def _nearest_others(self, points: Array, origin: Array) -> tuple[Array, Array]:
        finder, units = self._search
        distances, found = finder.query(points, min(self.n_nearest + 1, len(units)))
        found = units[found]
        # Each row drops itself, or else the farthest, so that all are as long.
        dropped = found == origin[:, None]
        dropped[:, -1] |= ~dropped.any(axis=1)
        shape = len(points), -1
        return distances[~dropped].reshape(shape), found[~dropped].reshape(shape)

    def weights(self, rows: Queries) -> MultiscaleWeights:
        assert rows.neighbours is not None and rows.points is not None
        m, n = len(rows.points), len(self.present)
        distances, near = self._nearest_others(rows.points, rows.origin)

        def matrix(weights: Array) -> Csr:
            width = weights.shape[1]
            parts = weights.ravel(), near[:, :width].ravel(), width * np.arange(m + 1)
            return sparse.csr_array(parts, shape=(m, n))

        length = self.lengths[near[:, :_CLOSE]].mean(axis=1)
        relative = distances / length[:, None]
        fade, ranks = np.exp(-relative[:, :1] / _FADE), np.arange(near.shape[1])
        links = _on_training(rows.links, rows.at, _sources(rows.neighbours, self.present), n)[0]
        counts = [_scale_rows(links, fade[:, 0])]
        counts += [matrix(np.exp(-relative / width)) for width in _WIDTHS]
        counts += [matrix(fade * np.exp(-ranks / rank)) for rank in _RANKS]
        kriged = self.points[near[:, :_KRIGED]], distances[:, :_KRIGED], _RANGE * length

        typical = self.spacing[near[:, :_CLOSE]].mean(axis=1) / length
        gap = np.log((relative[:, :_CLOSE].mean(axis=1) + 0.05) / (typical + 0.05))
        remoteness = np.clip((gap - _NEAR) / (_FAR - _NEAR), 0, 1)
        return MultiscaleWeights(counts, matrix(kriging_weights(*kriged)), remoteness)
