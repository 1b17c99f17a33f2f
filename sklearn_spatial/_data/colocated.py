"""Which resident of its address a row is.

The answer must not jump when a feature moves a little, or the probability would. So residents that
are much alike count as one, and a row is that resident to a degree, which falls as its features
depart from theirs. A row whose index label is known to be a resident's stays that resident.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from sklearn_spatial._data.by_place import digest
from sklearn_spatial._data.sameness import equal_to_rounding, same_place, spreads
from sklearn_spatial._graph.neighbours import tree_of
from sklearn_spatial._types import Array

# In standard deviations: a row that differs this much from every resident, in some feature, is new.
# One that differs by no more than the second is wholly that resident, so that slopes are right.
_ALIKE, _SAME = 0.2, 0.025
# If fewer units than this share an address, newcomers to a known address are not expected.
_RARELY_SHARED = 0.1
# A row is compared with this many residents, and lies between this many groups at most.
_COMPARED, _BETWEEN = 12, 3
_FARTHEST = 1e3


class Residents:
    """The training units, by address. In a panel, an address belongs to one period."""

    def __init__(self, places: Array, slices: Array | None, features: Array) -> None:
        self._places, self._features, self._spread = places, features, spreads(features)
        # Rows find their cell in single precision. A cell may hold several addresses.
        self._cell, keys = pd.factorize(digest(places, slices))
        self._keys = pd.Index(keys)
        table = pd.DataFrame(places).assign(cell=self._cell)
        shared = np.flatnonzero(np.bincount(self._cell)[self._cell] > 1)
        self._first = np.arange(len(places))  # The first unit at each unit's address.
        groups = table.iloc[shared].assign(unit=shared).groupby(list(table.columns), sort=False)
        self._first[shared] = groups["unit"].transform("min")
        self._is_shared = np.bincount(self._first)[self._first] > 1
        self._is_crowded = self._is_shared.mean() > _RARELY_SHARED
        self._heads = np.flatnonzero(self._first == np.arange(len(places)))

    def _position(self, heads: Array, features: Array) -> Array:
        scaled = (features - self._features[0]) / np.where(self._spread > 0, self._spread, 1)
        return np.column_stack([4 * _FARTHEST * heads, np.clip(scaled, -_FARTHEST, _FARTHEST)])

    @cached_property
    def _distinct(self) -> tuple[KDTree, Array, Array]:
        """A tree of the distinct residents, a unit for each, and which of them each unit is."""
        position = self._position(self._first, self._features)
        _, units, which = np.unique(position, axis=0, return_index=True, return_inverse=True)
        return tree_of(position[units]), units, which.ravel()

    @cached_property
    def twins(self) -> Array:
        """For each unit, the first of those that count as one with it."""
        if not self._is_crowded:
            return self._first
        tree, _, which = self._distinct
        near = tree.query(tree.data, _COMPARED, p=np.inf, distance_upper_bound=_ALIKE + _SAME)[1]
        pairs = np.nonzero(near < tree.n)[0], near[near < tree.n]
        links = coo_array((np.ones(len(pairs[0])), pairs), (tree.n, tree.n))
        groups = csgraph.connected_components(links, directed=False)[1][which]
        return np.unique(groups, return_index=True)[1][groups]

    @cached_property
    def _addresses(self) -> KDTree:
        heads = self._heads
        return tree_of(self._site(self._cell[heads], self._places[heads]))

    def _site(self, cells: Array, places: Array) -> Array:
        return np.column_stack([cells * (1 + np.abs(self._places).max()), places])

    def find(
        self, places: Array, slices: Array | None, features: Array, named: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        """Return a few residents for each row, the degree to which it is each, and if by name.

        A row's degrees sum to one at most. The rest is the degree to which it is new. ``named``
        gives, for the rows at known addresses, the unit that the index says each is, or -1.
        """
        shape = len(places), _BETWEEN if self._is_crowded else 1
        units, degree = np.full(shape, -1, dtype=np.int32), np.zeros(shape)
        cells, by_name = self._keys.get_indexer(digest(places, slices)), np.zeros(shape[0], bool)
        rows = np.flatnonzero(cells >= 0)
        if not len(rows):
            return units, degree, by_name
        heads = self._heads[self._addresses.query(self._site(cells[rows], places[rows]))[1]]
        at_home = same_place(places[rows], self._places[heads])
        rows, heads = rows[at_home], heads[at_home]
        if self._is_crowded:
            units[rows], degree[rows] = self._among_crowd(heads, features[rows])
            # Rows that are all residents as they stand need no index, which may be a new one.
            if not self._is_as_trained(features[rows], units[rows, 0]).all():
                own = named(rows)
                by_name[rows] = own >= 0
                units[by_name, 0], degree[by_name] = own[own >= 0], np.eye(_BETWEEN)[0]
        else:
            units[rows, 0], degree[rows, 0] = heads, 1
            if (shared := self._is_shared[heads]).any():
                tree, distinct, _ = self._distinct
                position = self._position(heads[shared], features[rows[shared]])
                units[rows[shared], 0] = distinct[tree.query(position, p=np.inf)[1]]
        return units, degree, by_name

    def _is_as_trained(self, features: Array, units: Array) -> Array:
        return np.all(equal_to_rounding(features, self._features[units], self._spread), 1)

    def _among_crowd(self, heads: Array, features: Array) -> tuple[Array, Array]:
        tree, distinct, _ = self._distinct
        gaps, found = tree.query(
            self._position(heads, features), _COMPARED, p=np.inf, distance_upper_bound=_ALIKE
        )
        units, degree = distinct[found % tree.n], np.clip((_ALIKE - gaps) / (_ALIKE - _SAME), 0, 1)
        groups = self.twins[units]
        for k in range(1, _COMPARED):  # A group speaks through its nearest member.
            degree[:, k] *= (groups[:, :k] != groups[:, k, None]).all(axis=1)
        same = self._is_as_trained(features, units[:, 0])
        degree[same & (degree[:, 0] > 0)] = np.eye(_COMPARED)[0]
        best = np.argsort(-degree, axis=1, kind="stable")[:, :_BETWEEN]
        units, degree = (np.take_along_axis(each, best, axis=1) for each in (units, degree))
        return units, degree / np.maximum(degree.sum(axis=1, keepdims=True), 1)
