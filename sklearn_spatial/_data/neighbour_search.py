"""Searches for the training units that new rows would be linked to."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._graph.links import focal_units, groups_of, neighbours_of, positions_in
from sklearn_spatial._graph.neighbours import Finder, arc, link_lengths, padded, tree_of
from sklearn_spatial._graph.vicinity import Vicinity
from sklearn_spatial._graph.voronoi import CANDIDATES, voronoi_neighbours
from sklearn_spatial._rows.fields import codes_of
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._adjacent import DelaunayWeights
from sklearn_spatial.weights._distance import KNNWeights, WithinDistance
from sklearn_spatial.weights._source import UnitInputs

# In training spacings: a row this near a unit borrows fully, and the scale of the decay beyond.
_NEAR, _DECAY = 0.5, 1.0
# The least spacing, in median distances to the next location: in general, and where most units
# are co-located.
_LEAST_SPACING, _LEAST_IF_COLOCATED = 2.0, 0.1


class FoundLinks(NamedTuple):
    """Links before standardising, sorted by row."""

    rows: Array
    units: Array
    forward: Array
    reverse: Array
    # Each row's nearest unit and the distance to it, if the search gave them.
    nearest: tuple[Array, Array] | None = None

    def only(self, kept: Array) -> "FoundLinks":
        rows, units, forward, reverse = (part[kept] for part in self[:4])
        return FoundLinks(rows, units, forward, reverse, self.nearest)


class NeighbourSearch:
    """Searches one graph's training units in one period. Units are numbered within it."""

    def __init__(self, training: TrainingData, name: str, members: slice) -> None:
        self.source, self.start = training.sources[name], int(members.start)
        self._recipe, self.n = self.source.recipe, int(members.stop - members.start)
        self._facts = {key: values[members] for key, values in training.inputs[name].items()}
        self._all_periods, self._members = training.graphs[name], members

    @cached_property
    def _graph(self) -> Csr:
        graph = self._all_periods
        return graph if self.n == graph.shape[0] else graph[self._members, self._members]

    @cached_property
    def _points(self) -> Array:
        return self.source.points(self._facts)

    @cached_property
    def _finder(self) -> Finder:
        return Finder(self._points, self._recipe._rounding)

    @cached_property
    def _lengths(self) -> Array:
        return link_lengths(self._graph, self._points)

    @cached_property
    def _spacing(self) -> Array:
        """The distance over which each unit's links act, and no less than the usual one."""
        spacing, tree = self._lengths[0].copy(), self._finder.tree
        if tree.n < 2:
            return np.full(self.n, 1e-300)
        islands = np.diff(self._graph.indptr) == 0
        spacing[islands] = tree.query(self._points[islands], [2])[0][:, 0]
        apart = tree.query(tree.data[:: 1 + tree.n // 2_000], [2])[0]
        least = np.median(apart) * (_LEAST_SPACING if 2 * tree.n > self.n else _LEAST_IF_COLOCATED)
        spacing = np.maximum(spacing, max(np.median(spacing), least))
        # A remote unit's long links to a dense region must not make all the land between near.
        totals = self._graph @ np.ones(self.n)
        around = np.exp(self._graph @ np.log(spacing) / np.maximum(totals, 1e-300))
        return np.where(totals > 0, np.minimum(spacing, around), spacing)

    def nearness(self, inputs: UnitInputs, found: FoundLinks) -> Array | float:
        """Return 1 for rows among the training units, falling to 0 far from them."""
        if not self.source.has_points:
            return 1.0
        distances, units = found.nearest or (
            each[:, 0] for each in self._finder.query(self.source.points(inputs), 1)
        )
        with np.errstate(over="ignore"):
            beyond = np.clip((distances / self._spacing[units] - _NEAR) / _DECAY, 0, 10)
        return np.exp(-(beyond**2)) * (beyond < 6)

    def search(self, inputs: UnitInputs) -> FoundLinks:
        """Return the links that each row would have if it were the only new one."""
        if self._recipe is None:
            return self._in_graph(inputs["node"])
        if isinstance(self._recipe, KNNWeights):
            found = self._nearest(self.source.points(inputs))
        elif isinstance(self._recipe, DelaunayWeights):
            found = self._voronoi(self.source.points(inputs))
        elif getattr(self._recipe, "adaptive", False):
            found = self._adaptive(self.source.points(inputs))
        elif isinstance(self._recipe, WithinDistance):
            found = self._within(self.source.points(inputs))
        else:
            return self._by_linking(inputs)
        if "exclude_same" not in inputs:
            return found
        groups = inputs["exclude_same"][found.rows], self._facts["exclude_same"][found.units]
        return found.only(np.any(groups[0] != groups[1], axis=1))

    def _nearest(self, points: Array) -> FoundLinks:
        k = min(int(self._recipe.k), self.n)
        distances, units = self._finder.query(points, k)
        reverse = (distances < (1 - 1e-9) * self._lengths[1][units]) | (self.n <= self._recipe.k)
        rows = np.repeat(np.arange(len(points), dtype=np.int32), k)
        nearest = distances[:, 0], units[:, 0]
        return FoundLinks(rows, units.ravel(), np.ones(len(rows)), reverse.ravel() * 1.0, nearest)

    def _adaptive(self, points: Array) -> FoundLinks:
        """A neighbour whose own bandwidth covers the row is taken to give it the same weight."""
        links = self._recipe._link_across(points, self._points, self.source.spherical)
        rows, units = focal_units(links), links.indices
        inside = (
            np.linalg.norm(points[rows] - self._points[units], axis=1) < self._lengths[1][units]
        )
        return FoundLinks(rows, units, links.data, links.data * inside)

    def _within(self, points: Array) -> FoundLinks:
        spherical, finder = self.source.spherical, self._finder
        limit = float(padded(self._recipe._straight_limit(spherical), self._points))
        pairs = tree_of(points).sparse_distance_matrix(finder.tree, limit, output_type="ndarray")
        # NumPy sorts 16-bit integers by radix, several times faster than others.
        order = np.argsort(pairs["i"].astype(np.min_scalar_type(len(points))), kind="stable")
        rows, places, lengths = (pairs[key][order] for key in "ijv")
        weights = self._recipe._weigh(arc(lengths) if spherical else lengths)
        counts, units = finder.points_at(places)
        weights = np.repeat(weights, counts)
        nearest = finder.nearest_among_pairs(points, rows, places, lengths)
        return FoundLinks(np.repeat(rows, counts), units, weights, weights, nearest)

    def _voronoi(self, points: Array) -> FoundLinks:
        tree, order, starts = self._finder.tree, self._finder.order, self._finder.starts
        distances, places = tree.query(points, np.arange(min(CANDIDATES, tree.n)) + 1)
        nearest = distances[:, 0], order[starts[places[:, 0]]]
        rows, slots = np.nonzero(
            voronoi_neighbours(points, tree.data[places], self.source.spherical)
        )
        counts, units = self._finder.points_at(places[rows, slots])
        ones = np.ones(len(units))
        return FoundLinks(np.repeat(rows, counts), units, ones, ones, nearest)

    @cached_property
    def _unit_of_node(self) -> Array:
        return positions_in(self._facts["node"], self.source.graph.shape[0])  # type: ignore[union-attr]

    @cached_property
    def _vicinity(self) -> Vicinity:
        return Vicinity(self._points, partial(self._recipe._reach, spherical=self.source.spherical))

    def affected_by(self, inputs: UnitInputs) -> tuple[Array, Array] | None:
        """Return the units whose links new ones may change, and all that either may link to.

        None means that there is no bound on them.
        """
        source = self.source
        if source.graph is None:
            return self._vicinity.around(source.points(inputs)) if source.has_points else None
        inward = neighbours_of(source.reversed_graph, inputs["node"])
        inward = np.unique(inward[self._unit_of_node[inward] >= 0])
        needed = self._unit_of_node[neighbours_of(source.graph, np.append(inward, inputs["node"]))]
        relinked = np.sort(self._unit_of_node[inward])
        return relinked, np.union1d(relinked, needed[needed >= 0])

    def _in_graph(self, nodes: Array) -> FoundLinks:
        assert self.source.graph is not None
        return _between(self.source.graph, self.source.reversed_graph, nodes, self._unit_of_node)

    def _by_linking(self, inputs: UnitInputs) -> FoundLinks:
        """Link rows together with the units, in groups whose members do not affect each other.

        Polygons touch pair by pair, and matched units of one region never link to each other.
        """
        m, parts = len(next(iter(inputs.values()))), []
        matched = "region" in inputs
        for rows in groups_of(codes_of(inputs["region"])) if matched else [np.arange(m)]:
            both = {key: np.concatenate([self._facts[key], inputs[key][rows]]) for key in inputs}
            size = self.n + len(rows)
            graph, nodes = self.source.link(both, np.arange(size))
            unit_of_node = positions_in(nodes[: self.n], size)
            # A matched unit's k links would depend on the other rows, so it gets no new one.
            reverse = sparse.csr_array(graph.shape) if matched else graph.T.tocsr()
            found = _between(graph, reverse, nodes[self.n :], unit_of_node)
            parts.append(found._replace(rows=rows[found.rows]))
        rows, units, forward, back = map(np.concatenate, zip(*(p[:4] for p in parts), strict=True))
        return FoundLinks(rows, units, forward, back).only(np.argsort(rows, kind="stable"))


def _between(graph: Csr, transposed: Csr, nodes: Array, unit_of_node: Array) -> FoundLinks:
    """Return the links of ``nodes`` with those nodes that are training units."""
    links = graph[nodes].tocoo()
    kept = (unit_of_node[links.col] >= 0) & (links.data > 0)
    rows, others = links.row[kept], links.col[kept]
    reverse = transposed[nodes[rows], others] if len(rows) else np.zeros(0)
    return FoundLinks(rows, unit_of_node[others], links.data[kept], np.ravel(reverse))
