"""One index of the training units by location, then by attributes or by index label.

A training unit that was taken for a new observation would lie on top of itself, and be conditioned
on its own label. In a panel, a location belongs to one period.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from sklearn_spatial._data.identity import equal_to_rounding, rounding, same_place, spreads
from sklearn_spatial._graph.links import ranges
from sklearn_spatial._graph.neighbours import addresses, tree_of
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._types import Array

# Differences in attributes, in standard deviations. A row within the first of a unit at its
# location is wholly that unit, so that slopes are right. One beyond the second is new.
SAME_UNIT_SD, OTHER_UNIT_SD = 0.025, 0.2
# If a smaller share of the units is co-located, no new observation is expected at a known location.
RARELY_COLOCATED = 0.1
# A row is compared with this many co-located units, and is matched to this many groups at most.
_COMPARED, _MATCHES = 12, 3
# A displaced row's distance to its unit, over that to the next location, is below these: with a
# label or attributes that no other unit has, and with common attributes alone.
_DISPLACED, _BARELY_DISPLACED = 0.5, 0.01
_LARGEST_SD, _UNBOUNDED = 1e3, 1e300


class LocatedRows(NamedTuple):
    """What is known of rows or units that have no ids."""

    places: Array
    period_codes: Array | None
    attributes: Array
    labels: pd.Index | None

    def take(self, rows: Array) -> "LocatedRows":
        return LocatedRows(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]

    def hashes(self) -> Array:
        """Return a number that is equal for places that agree in single precision and period."""
        codes = self.period_codes
        found = np.zeros(len(self.places), np.uint64) if codes is None else codes.astype(np.uint64)
        for bits in self.places.astype(np.float32).view(np.uint32).T:
            found = (found * np.uint64(0x9E3779B97F4A7C15) + bits) * np.uint64(0xBF58476D1CE4E5B9)
            found ^= found >> np.uint64(29)
        return found


class _RangeLookup:
    """Finds the units of a cell that have a value in a given range."""

    def __init__(self, cells: Array, values: Array) -> None:
        # Complex numbers sort by their real part, then by their imaginary part.
        self.order = lexical_order([cells, values], len(cells))
        self._sorted = (cells + 1j * values)[self.order]

    def spans(self, cells: Array, low: Array | float, high: Array | float) -> tuple[Array, Array]:
        """Return where in ``order`` each query's units start, and how many they are."""
        first = np.searchsorted(self._sorted, cells + 1j * low, side="left")
        return first, np.searchsorted(self._sorted, cells + 1j * high, side="right") - first

    def pairs(self, cells: Array, low: Array, high: Array) -> tuple[Array, Array]:
        first, counts = self.spans(cells, low, high)
        return np.repeat(np.arange(len(cells)), counts), self.order[ranges(first, counts)]


class UnitIndex:
    """Searches the training units. A cell holds the locations that agree in single precision."""

    def __init__(self, units: LocatedRows) -> None:
        self.units, self._spread = units, spreads(units.attributes)
        self._cells, hashes = pd.factorize(units.hashes())
        self._hashes = pd.Index(hashes)
        # Equal attributes have equal projections. Irrational weights keep dummies apart.
        scale = np.where(self._spread > 0, self._spread, np.inf)
        self._direction = np.sqrt(np.pi + np.arange(len(scale))) / scale

    # By location.

    def _cells_of(self, rows: LocatedRows) -> Array:
        return self._hashes.get_indexer(rows.hashes())

    @cached_property
    def _first_colocated(self) -> Array:
        """For each unit, the first unit at its location."""
        first = np.arange(len(self._cells))
        shared = np.flatnonzero(np.bincount(self._cells)[self._cells] > 1)
        order, starts = addresses(np.column_stack([self._cells[shared], self.units.places[shared]]))
        if len(shared):
            first[shared[order]] = np.repeat(shared[order[starts[:-1]]], np.diff(starts))
        return first

    @cached_property
    def _is_colocated(self) -> Array:
        return np.bincount(self._first_colocated)[self._first_colocated] > 1

    @cached_property
    def often_colocated(self) -> bool:
        return bool(self._is_colocated.mean() > RARELY_COLOCATED)

    def _within_cells(self, cells: Array, places: Array) -> Array:
        """Return points whose nearest neighbours are in their own cell."""
        return np.column_stack([cells * (1 + np.abs(self.units.places).max()), places])

    @cached_property
    def _locations(self) -> tuple[Array, KDTree, Array]:
        """The first unit of each cell that has one location, or -1; and a tree of the others."""
        first = np.flatnonzero(self._first_colocated == np.arange(len(self._cells)))
        cells, only = self._cells[first], np.full(len(self._hashes), -1)
        is_alone = np.bincount(cells)[cells] == 1
        only[cells[is_alone]], rest = first[is_alone], first[~is_alone]
        return only, tree_of(self._within_cells(self._cells[rest], self.units.places[rest])), rest

    def at_known_locations(self, rows: LocatedRows) -> tuple[Array, Array]:
        """Return the rows that are at the location of a unit, and the first unit there."""
        cells = self._cells_of(rows)
        found = np.flatnonzero(cells >= 0)
        if not len(found):
            return found, found
        only, tree, rest = self._locations
        units = only[cells[found]]
        if len(some := found[units < 0]):
            units[units < 0] = rest[
                tree.query(self._within_cells(cells[some], rows.places[some]))[1]
            ]
        return self._if_same_place(rows, found, units)

    def _if_same_place(self, rows: LocatedRows, found: Array, units: Array) -> tuple[Array, Array]:
        same = same_place(rows.places[found], self.units.places[units])
        return found[same], units[same]

    # By location and index label.

    @cached_property
    def _by_label(self) -> tuple[pd.Index, _RangeLookup]:
        assert self.units.labels is not None
        codes, labels = pd.factorize(self.units.labels.to_flat_index(), use_na_sentinel=False)
        return labels, _RangeLookup(self._cells, codes)

    def label_codes(self, rows: LocatedRows) -> Array:
        """Return a code for each row's label, or -1 if no unit has it."""
        if rows.labels is None or self.units.labels is None:
            return np.full(len(rows.places), -1)
        return self._by_label[0].get_indexer(rows.labels.to_flat_index())

    def with_same_label(self, rows: LocatedRows) -> tuple[Array, Array]:
        """Return the pairs of a row and a unit with the same location and label."""
        codes = self.label_codes(rows)
        if (codes < 0).all():
            return codes[:0], codes[:0]
        pairs = self._by_label[1].pairs(self._cells_of(rows), codes, codes)
        return self._if_same_place(rows, *pairs)

    # By location and attributes.

    @cached_property
    def _by_attributes(self) -> _RangeLookup:
        return _RangeLookup(self._cells, self.units.attributes @ self._direction)

    def _bounds(self, attributes: Array) -> tuple[Array, Array]:
        """Return the range in which the projection of equal attributes must lie."""
        centre = attributes @ self._direction
        margin = rounding(attributes, self._spread) @ self._direction
        return centre - margin, centre + margin

    def is_unchanged(self, attributes: Array, units: Array) -> Array:
        return np.all(equal_to_rounding(attributes, self.units.attributes[units], self._spread), 1)

    def with_same_attributes(self, rows: LocatedRows) -> tuple[Array, Array]:
        """Return the pairs of a row and a unit with the same location and attributes."""
        pairs = self._by_attributes.pairs(self._cells_of(rows), *self._bounds(rows.attributes))
        found, units = self._if_same_place(rows, *pairs)
        same = self.is_unchanged(rows.attributes[found], units)
        return found[same], units[same]

    def with_same_location(self, rows: LocatedRows) -> tuple[Array, Array, Array]:
        """Pair rows with the units at their locations, if too many are at one for chance.

        Such rows are a scenario that has lost its index. The third array holds the units among
        which a match is ambiguous, since they are co-located.
        """
        found, cells = self.at_known_locations(rows)[0], self._cells_of(rows)
        projections = rows.attributes[found] @ self._direction
        found = found[lexical_order([cells[found], projections], len(found))]
        starts = np.flatnonzero(np.diff(cells[found], prepend=-1))
        if len(starts) < 3 or special.bdtrc(len(starts) - 1, len(cells), self._chance) > 1e-6:
            return found[:0], found[:0], found[:0]
        order = self._by_attributes.order
        first, counts = self._by_attributes.spans(cells[found], -_UNBOUNDED, _UNBOUNDED)
        shared = starts[counts[starts] > 1]
        rank = np.arange(len(found)) - np.repeat(starts, np.diff(starts, append=len(found)))
        paired = rank < counts
        ambiguous = order[ranges(first[shared], counts[shared])]
        return found[paired], order[(first + rank)[paired]], ambiguous

    @cached_property
    def _chance(self) -> float:
        """The probability that a new observation is at a known location."""
        return (np.sum(np.bincount(self._cells)[self._cells] > 1) + 1) / (len(self._cells) + 2)

    # By similar attributes, among co-located units.

    def _standardised(self, first: Array, attributes: Array) -> Array:
        """Return points that are far apart unless the first unit at their location is the same."""
        scaled = (attributes - self.units.attributes[0]) / np.where(self._spread, self._spread, 1)
        return np.column_stack([4 * _LARGEST_SD * first, scaled.clip(-_LARGEST_SD, _LARGEST_SD)])

    @cached_property
    def _attribute_tree(self) -> tuple[KDTree, Array, Array]:
        """A tree of the distinct units, a unit for each of its points, and each unit's point.

        Where few units are co-located, it holds only those.
        """
        searched = np.flatnonzero(self._is_colocated | self.often_colocated)
        points = self._standardised(
            self._first_colocated[searched], self.units.attributes[searched]
        )
        _, units, which = np.unique(points, axis=0, return_index=True, return_inverse=True)
        return tree_of(points[units]), searched[units], which.ravel()

    @cached_property
    def groups(self) -> Array:
        """For each unit, the first of the co-located units that are too alike to tell from it."""
        if not self.often_colocated:
            return self._first_colocated
        tree, _, which = self._attribute_tree
        limit = OTHER_UNIT_SD + SAME_UNIT_SD
        near = tree.query(tree.data, _COMPARED, p=np.inf, distance_upper_bound=limit)[1]
        pairs = np.nonzero(near < tree.n)[0], near[near < tree.n]
        links = coo_array((np.ones(len(pairs[0])), pairs), (tree.n, tree.n))
        groups = csgraph.connected_components(links, directed=False)[1][which]
        return np.unique(groups, return_index=True)[1][groups]

    def most_similar(self, first: Array, attributes: Array) -> tuple[Array, Array]:
        """Return a few units at the location of each of ``first``, and the weight of each match.

        A weight falls continuously as the attributes depart from the unit's, so that predictions
        do not jump. A row's weights sum to one at most.
        """
        if not (len(first) and self.often_colocated):
            units, shared = first.copy(), self._is_colocated[first]
            if shared.any():
                tree, distinct, _ = self._attribute_tree
                points = self._standardised(first[shared], attributes[shared])
                units[shared] = distinct[tree.query(points, p=np.inf)[1]]
            return units[:, None], np.ones((len(units), 1))
        tree, distinct, _ = self._attribute_tree
        points = self._standardised(first, attributes)
        gaps, found = tree.query(points, _COMPARED, p=np.inf, distance_upper_bound=OTHER_UNIT_SD)
        units = distinct[found % tree.n]
        weights = np.clip((OTHER_UNIT_SD - gaps) / (OTHER_UNIT_SD - SAME_UNIT_SD), 0, 1)
        groups = self.groups[units]
        for k in range(1, _COMPARED):  # Only the nearest member of a group counts.
            weights[:, k] *= (groups[:, :k] != groups[:, k, None]).all(axis=1)
        exact = self.is_unchanged(attributes, units[:, 0]) & (weights[:, 0] > 0)
        weights[exact] = np.eye(_COMPARED)[0]
        best = np.argsort(-weights, axis=1, kind="stable")[:, :_MATCHES]
        units, weights = (np.take_along_axis(each, best, axis=1) for each in (units, weights))
        return units, weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)

    # Beside a known location.

    def _binned(self, attributes: Array) -> Array:
        """Return a number that rows with equal attributes share, and few others do.

        Rounding carries about one value in a million across the border of its bin.
        """
        bins, origin = np.zeros(len(attributes)), self.units.attributes[0]
        for k in np.flatnonzero(self._spread > 0):
            steps = np.rint((attributes[:, k] - origin[k]) * (7.389 / self._spread[k]))
            bins += steps * np.sqrt(np.pi + k)
        return bins

    @cached_property
    def _known_bins(self) -> pd.Index:
        return pd.Index(self._binned(self.units.attributes)).unique()

    @cached_property
    def _sorted_projections(self) -> Array:
        return np.sort(self.units.attributes @ self._direction)

    def _count_equal_projections(self, attributes: Array) -> Array:
        """Return the number of units, at any location, whose projection is that of each row."""
        (low, high), known = self._bounds(attributes), self._sorted_projections
        return np.searchsorted(known, high, "right") - np.searchsorted(known, low)

    @cached_property
    def _place_tree(self) -> tuple[KDTree, Array]:
        """A tree of the places of all periods, and a unit at each."""
        order, starts = addresses(self.units.places)
        first = order[starts[:-1]]
        return tree_of(self.units.places[first]), first

    def displaced(self, rows: LocatedRows) -> tuple[Array, Array]:
        """Return the rows that lie just beside their own unit, and a unit at that location.

        Rounding the coordinates, or converting them to another CRS and back, does that.
        """
        familiar = self._known_bins.get_indexer(self._binned(rows.attributes)) >= 0
        familiar[familiar] = self._count_equal_projections(rows.attributes[familiar]) > 0
        found = np.flatnonzero(familiar | (self.label_codes(rows) >= 0))
        found = np.delete(found, self.at_known_locations(rows.take(found))[0])
        if not len(found) or self._place_tree[0].n < 2:
            return found[:0], found[:0]
        tree, first = self._place_tree
        distances, nearest = tree.query(rows.places[found], 2)
        units, ratio = first[nearest[:, 0]], distances[:, 0] / distances[:, 1]
        moved = rows.take(found)._replace(places=self.units.places[units])
        matched = self.with_same_attributes(moved)[0]
        alike = self._count_equal_projections(moved.attributes[matched])
        allowed = np.zeros(len(found))
        allowed[matched] = np.where(alike == 1, _DISPLACED, _BARELY_DISPLACED)
        allowed[self.with_same_label(moved)[0]] = _DISPLACED
        return found[ratio < allowed], units[ratio < allowed]
