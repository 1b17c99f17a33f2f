"""Which training unit, if any, a row is when no ids say so.

A training unit that passed for a new one would lie on top of its old self, and hear its own label.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import KDTree

from sklearn_spatial._data.sameness import equal_to_rounding, rounding, same_place, spreads
from sklearn_spatial._graph.links import ranges
from sklearn_spatial._graph.neighbours import addresses, tree_of
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._types import Array

# A row has strayed from an address if it is this much nearer to it than to any other: with a label
# or with features that no other unit has, and with common features alone.
_STRAYED, _BARELY_STRAYED = 0.5, 0.01
_ANY = 1e300


def digest(places: Array, slices: Array | None) -> Array:
    """Return a float that is equal for equal places in one period."""
    digest = np.zeros(len(places), np.uint64) if slices is None else slices.astype(np.uint64)
    for bits in places.astype(np.float32).view(np.uint32).T:
        digest = (digest * np.uint64(0x9E3779B97F4A7C15) + bits) * np.uint64(0xBF58476D1CE4E5B9)
        digest ^= digest >> np.uint64(29)
    return (digest >> np.uint64(11)).astype(np.float64)


class _Lookup:
    """Finds the units that have a given key and a value in a given range."""

    def __init__(self, keys: Array, values: Array) -> None:
        # Complex numbers sort by their real part, then by their imaginary part.
        self.order = lexical_order([keys, values], len(keys))
        self._sorted = (keys + 1j * values)[self.order]

    def spans(self, keys: Array, low: Array | float, high: Array | float) -> tuple[Array, Array]:
        """Return where in ``order`` each query's units start, and how many they are."""
        first = np.searchsorted(self._sorted, keys + 1j * low, side="left")
        return first, np.searchsorted(self._sorted, keys + 1j * high, side="right") - first

    def pairs(self, keys: Array, low: Array, high: Array) -> tuple[Array, Array]:
        first, counts = self.spans(keys, low, high)
        return np.repeat(np.arange(len(keys)), counts), self.order[ranges(first, counts)]


class Recogniser:
    """Recognises training units by their location, and their features or their label."""

    def __init__(
        self, places: Array, slices: Array | None, features: Array, labels: pd.Index | None
    ) -> None:
        self._places, self._features = places, features
        self._spread = spreads(features)
        # Equal features have equal projections; irrational weights keep dummies apart.
        scale = np.where(self._spread > 0, self._spread, np.inf)
        self._direction = np.sqrt(np.pi + np.arange(len(scale))) / scale
        self._keys = keys = digest(places, slices)
        self._by_features = _Lookup(keys, features @ self._direction)
        self._labels = None
        if labels is not None:
            codes, self._labels = pd.factorize(labels.to_flat_index(), use_na_sentinel=False)
            self._by_label = _Lookup(keys, codes)

    def namesakes(
        self, places: Array, slices: Array | None, labels: pd.Index | None
    ) -> tuple[Array, Array]:
        """Return the pairs of a row and a unit with the same place and label."""
        if labels is None or self._labels is None:
            return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)
        codes = self._labels.get_indexer(labels.to_flat_index())
        rows, units = self._by_label.pairs(digest(places, slices), codes, codes)
        near = same_place(places[rows], self._places[units])
        return rows[near], units[near]

    def knows(self, labels: pd.Index | None) -> Array:
        """Tell which labels some unit has."""
        if labels is None or self._labels is None:
            return np.zeros(1, dtype=bool)
        return self._labels.get_indexer(labels.to_flat_index()) >= 0

    def _bounds(self, features: Array) -> tuple[Array, Array]:
        """Return the range in which the projection of equal features must lie."""
        centre = features @ self._direction
        margin = rounding(features, self._spread) @ self._direction
        return centre - margin, centre + margin

    def lookalikes(
        self, places: Array, slices: Array | None, features: Array
    ) -> tuple[Array, Array]:
        """Return the pairs of a row and a unit with the same place and features."""
        rows, units = self._by_features.pairs(digest(places, slices), *self._bounds(features))
        alike = same_place(places[rows], self._places[units])
        alike &= equal_to_rounding(features[rows], self._features[units], self._spread).all(axis=1)
        return rows[alike], units[alike]

    @cached_property
    def _projections(self) -> Array:
        return np.sort(self._features @ self._direction)

    def _cells(self, features: Array) -> Array:
        """Return a number that rows with equal features share, and few others do.

        Rounding carries about one value in a million across the border of its cell.
        """
        cells = np.zeros(len(features))
        for k in np.flatnonzero(self._spread > 0):
            steps = np.rint((features[:, k] - self._features[0, k]) * (7.389 / self._spread[k]))
            cells += steps * np.sqrt(np.pi + k)
        return cells

    @cached_property
    def _known_cells(self) -> pd.Index:
        return pd.Index(self._cells(self._features)).unique()

    @cached_property
    def _addresses(self) -> tuple[KDTree, Array]:
        """A tree of the distinct places, and a unit at each."""
        residents, starts = addresses(self._places)
        return tree_of(self._places[residents[starts[:-1]]]), residents[starts[:-1]]

    def _at_known_places(self, places: Array, keys: Array) -> tuple[Array, Array, Array]:
        """Return the rows at a unit's place, and for every row the span of the units there."""
        first, counts = self._by_features.spans(keys, -_ANY, _ANY)
        rows = np.flatnonzero(counts)
        residents = self._by_features.order[first[rows]]
        return rows[same_place(places[rows], self._places[residents])], first, counts

    def strays(
        self, places: Array, slices: Array | None, features: Array, labels: pd.Index | None
    ) -> tuple[Array, Array]:
        """Return the rows that lie just beside their own unit, and a unit at that unit's place.

        Rounding the coordinates, or a trip through another CRS, does that.
        """
        suspect = self._known_cells.get_indexer(self._cells(features)) >= 0
        rows = np.flatnonzero(suspect | self.knows(labels))
        keys = digest(places[rows], None if slices is None else slices[rows])
        rows = np.delete(rows, self._at_known_places(places[rows], keys)[0])
        if not len(rows) or self._addresses[0].n < 2:
            return rows[:0], rows[:0]

        tree, residents = self._addresses
        distances, found = tree.query(places[rows], 2)
        hosts, ratio = residents[found[:, 0]], distances[:, 0] / distances[:, 1]
        there = self._places[hosts], None if slices is None else slices[rows]
        allowed = np.zeros(len(rows))
        matched = self.lookalikes(*there, features[rows])[0]
        low, high = self._bounds(features[rows[matched]])
        alike = np.searchsorted(self._projections, high, side="right")
        alike -= np.searchsorted(self._projections, low)
        allowed[matched] = np.where(alike == 1, _STRAYED, _BARELY_STRAYED)
        allowed[self.namesakes(*there, None if labels is None else labels[rows])[0]] = _STRAYED
        return rows[ratio < allowed], hosts[ratio < allowed]

    @cached_property
    def _sharing(self) -> float:
        """The chance that a new unit comes to a known place, from how many units share one."""
        shared = pd.Index(self._keys).duplicated(keep=False)
        return (shared.sum() + 1) / (len(shared) + 2)

    def successors(
        self, places: Array, slices: Array | None, features: Array
    ) -> tuple[Array, Array, Array]:
        """Pair unknown rows with the units at their places, if too many are there for chance.

        Such rows are a scenario that has lost its index. Also return the units that share
        one of those places.
        """
        keys = digest(places, slices)
        rows, first, counts = self._at_known_places(places, keys)
        rows = rows[lexical_order([keys[rows], features[rows] @ self._direction], len(rows))]
        leaders = np.flatnonzero(np.diff(first[rows], prepend=-1))
        if len(leaders) < 3 or special.bdtrc(len(leaders) - 1, len(keys), self._sharing) > 1e-6:
            return rows[:0], rows[:0], rows[:0]
        order = self._by_features.order
        crowded = rows[leaders][counts[rows[leaders]] > 1]
        residents = order[ranges(first[crowded], counts[crowded])]
        turn = np.arange(len(rows)) - np.repeat(leaders, np.diff(leaders, append=len(rows)))
        housed = turn < counts[rows]
        return rows[housed], order[(first[rows] + turn)[housed]], residents
