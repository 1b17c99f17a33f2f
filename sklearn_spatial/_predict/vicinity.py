"""The few training units that a few new ones can affect.

Each search returns two sorted arrays: the units whose links may change, and a set that
holds those and every training unit that they or the new units may link to.
"""

from itertools import chain
from typing import Any

import numpy as np

from sklearn_spatial._compile import over_rows
from sklearn_spatial._graph.links import neighbours_of
from sklearn_spatial._graph.neighbours import padded, tree_of
from sklearn_spatial._types import Array
from sklearn_spatial.weights._source import Source


def around_nodes(source: Source, unit_of_node: Array, nodes: Array) -> tuple[Array, Array]:
    """Search a fixed graph, whose new units are at ``nodes``."""
    pointing = neighbours_of(source.reversed_graph, nodes)
    pointing = np.unique(pointing[unit_of_node[pointing] >= 0])
    needed = unit_of_node[neighbours_of(source.graph, np.append(pointing, nodes))]
    redone = np.sort(unit_of_node[pointing])
    return redone, np.union1d(redone, needed[needed >= 0])


def _in_balls(tree: Any, centres: Array, radii: Any) -> tuple[Array, Array]:
    """Return the pairs of a centre and a point of the tree within its radius."""
    found = tree.query_ball_point(centres, radii, return_sorted=False)
    points = np.fromiter(chain.from_iterable(found), dtype=np.intp)
    return np.repeat(np.arange(len(centres)), [len(each) for each in found]), points


class Vicinity:
    """Searches the points of a recipe whose links have a limited reach."""

    def __init__(self, source: Source, points: Array) -> None:
        self._source, self._points = source, points
        self._tree = tree_of(points)
        self._reach = None
        if self._reach_of(points[:1]) is None:
            return
        order = self._tree.indices
        self._reach = np.empty(len(points))
        self._reach[order] = np.concatenate(
            over_rows(lambda start, stop: self._reach_of(points[order[start:stop]]), len(points))
        )
        # One tree for each scale, or a remote farm would widen every search in town.
        scales = np.ceil(np.log2(np.maximum(self._reach / (np.median(self._reach) or 1), 1)) / 2)
        self._scales = [
            (units, tree_of(points[units]), self._reach[units].max())
            for units in (np.flatnonzero(scales == scale) for scale in np.unique(scales))
        ]

    def _reach_of(self, points: Array) -> Any:
        recipe, spherical = self._source.recipe, self._source.spherical
        reach = None if recipe is None else recipe._reach(self._tree, points, spherical)
        if reach is None or not np.isfinite(reach).all():
            return None
        extremes = np.array([self._tree.mins, self._tree.maxes])
        return padded(padded(reach, points), extremes)

    def around(self, new: Array) -> tuple[Array, Array] | None:
        """Search around new points; None if the recipe's reach has no limit."""
        if self._reach is None:
            return None
        reached = []
        for units, tree, widest in self._scales:
            centres, found = _in_balls(tree, new, widest)
            found = units[found]
            distances = np.linalg.norm(self._points[found] - new[centres], axis=1)
            reached.append(found[distances <= self._reach[found]])
        redone = np.unique(np.concatenate(reached))
        centres = np.concatenate([self._points[redone], new])
        radii = np.append(self._reach[redone], self._reach_of(new))
        if len(centres) > 200:  # A crowded address is searched once.
            centres, first = np.unique(centres, axis=0, return_index=True)
            radii = radii[first]
        return redone, np.union1d(redone, _in_balls(self._tree, centres, radii)[1])
