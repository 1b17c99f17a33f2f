"""The few training points whose links a few new ones can change."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np

from sklearn_spatial._compile import over_rows
from sklearn_spatial._graph.neighbours import padded, tree_of
from sklearn_spatial._types import Array


def _in_balls(tree: Any, centres: Array, radii: Any) -> tuple[Array, Array]:
    """Return the pairs of a centre and a point of the tree within its radius."""
    found = tree.query_ball_point(centres, radii, return_sorted=False)
    points = np.fromiter(chain.from_iterable(found), dtype=np.intp)
    return np.repeat(np.arange(len(centres)), [len(each) for each in found]), points


class Vicinity:
    """Searches the points of a recipe whose links have a limited reach."""

    def __init__(self, points: Array, reach: Callable[[Any, Array], Array | None]) -> None:
        self._points, self._recipe_reach = points, reach
        self._tree = tree_of(points)
        self._reach = None
        if self._reach_of(points[:1]) is None:
            return
        order = self._tree.indices
        self._reach = np.empty(len(points))
        self._reach[order] = np.concatenate(
            over_rows(lambda start, stop: self._reach_of(points[order[start:stop]]), len(points))
        )
        # One tree for each scale, or one remote point would widen every search.
        scales = np.ceil(np.log2(np.maximum(self._reach / (np.median(self._reach) or 1), 1)) / 2)
        self._scales = [
            (units, tree_of(points[units]), self._reach[units].max())
            for units in (np.flatnonzero(scales == scale) for scale in np.unique(scales))
        ]

    def _reach_of(self, points: Array) -> Any:
        reach = self._recipe_reach(self._tree, points)
        if reach is None or not np.isfinite(reach).all():
            return None
        extremes = np.array([self._tree.mins, self._tree.maxes])
        return padded(padded(reach, points), extremes)

    def around(self, new: Array) -> tuple[Array, Array] | None:
        """Return the points that may link to new ones, and all that either may link to."""
        if self._reach is None:
            return None
        reached = []
        for units, tree, widest in self._scales:
            centres, found = _in_balls(tree, new, widest)
            found = units[found]
            distances = np.linalg.norm(self._points[found] - new[centres], axis=1)
            reached.append(found[distances <= self._reach[found]])
        relinked = np.unique(np.concatenate(reached))
        centres = np.concatenate([self._points[relinked], new])
        radii = np.append(self._reach[relinked], self._reach_of(new))
        if len(centres) > 200:  # Co-located points are searched once.
            centres, first = np.unique(centres, axis=0, return_index=True)
            radii = radii[first]
        return relinked, np.union1d(relinked, _in_balls(self._tree, centres, radii)[1])
