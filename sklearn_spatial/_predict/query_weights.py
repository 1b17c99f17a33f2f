"""The links that a new row would have with the training units, in a call of its own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._graph.links import focal_units, groups_of, positions_in, ranges
from sklearn_spatial._graph.neighbours import Finder, arc, padded, tree_of
from sklearn_spatial._predict.voronoi import CANDIDATES, natural_neighbours
from sklearn_spatial._rows.fields import codes_of
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._adjacent import DelaunayWeights
from sklearn_spatial.weights._distance import KNNWeights, WithinDistance
from sklearn_spatial.weights._source import Facts

# In training spacings: a row this near a unit is among the units, and the scale of the fading.
_NEAR, _FADE = 0.5, 1.0
# However short the links, the spacing is this many times the way to the next address; or this
# many, where most units share their address.
_OF_ADDRESSES, _OF_VILLAGES = 2.0, 0.1


@dataclass(frozen=True)
class Links:
    """Both directions of the links of some rows. The matrices share one pattern, rows x units.

    A unit that would link to a row, and is not among the row's own neighbours, is left out.
    """

    forward: Csr  # The row's weights, standardised if the layout's are.
    reverse: Csr  # The weight that each neighbour would give the row.
    nearness: Array  # 1 among the training units, and 0 far from them.

    @cached_property
    def totals(self) -> Array:
        return np.asarray(self.forward.sum(axis=1))

    @cached_property
    def squares(self) -> tuple[Csr, ...]:
        """The squares of the forward and of the reverse weights."""
        pattern, shape = (self.forward.indices, self.forward.indptr), self.forward.shape
        return tuple(
            sparse.csr_array((each.data**2, *pattern), shape)
            for each in (self.forward, self.reverse)
        )


class _Found(NamedTuple):
    """Links before standardising, sorted by row."""

    rows: Array
    units: Array
    forward: Array
    reverse: Array
    # Each row's nearest unit and the distance to it, if the search gave them.
    nearest: tuple[Array, Array] | None = None

    def only(self, kept: Array) -> "_Found":
        rows, units, forward, reverse = (part[kept] for part in self[:4])
        return _Found(rows, units, forward, reverse, self.nearest)


class _Period:
    """Searches the training units of one period. Units are numbered within it."""

    def __init__(self, training: TrainingData, name: str, members: slice) -> None:
        self.source, self.start = training.sources[name], members.start
        self._recipe, self.n = self.source.recipe, members.stop - members.start
        self._facts = {key: values[members] for key, values in training.facts[name].items()}
        graph = training.graphs[name]
        self._graph = graph if self.n == graph.shape[0] else graph[members, members]

    @cached_property
    def _points(self) -> Array:
        return self.source.points(self._facts)

    @cached_property
    def _finder(self) -> Finder:
        return Finder(self._points, self._recipe._rounding)

    @cached_property
    def _tree(self) -> Any:
        return tree_of(self._points)

    @cached_property
    def _lengths(self) -> tuple[Array, Array]:
        """The mean and the greatest length of each unit's links; zero without any."""
        graph, focal = self._graph, focal_units(self._graph)
        lengths = np.sqrt(sum((axis[focal] - axis[graph.indices]) ** 2 for axis in self._points.T))
        counts, longest = np.diff(graph.indptr), np.zeros(self.n)
        longest[counts > 0] = np.maximum.reduceat(lengths, graph.indptr[:-1][counts > 0])
        return np.bincount(focal, lengths, self.n) / np.maximum(counts, 1), longest

    @cached_property
    def _spacing(self) -> Array:
        """The distance over which each unit's links act, and no less than the usual one."""
        spacing, tree = self._lengths[0].copy(), self._finder.tree
        if tree.n < 2:
            return np.full(self.n, 1e-300)
        islands = np.diff(self._graph.indptr) == 0
        spacing[islands] = tree.query(self._points[islands], [2])[0][:, 0]
        apart = tree.query(tree.data[:: 1 + tree.n // 2_000], [2])[0]
        least = np.median(apart) * (_OF_ADDRESSES if 2 * tree.n > self.n else _OF_VILLAGES)
        spacing = np.maximum(spacing, max(np.median(spacing), least))
        # A stray unit's long links to a dense region must not make all the land between near.
        totals = self._graph.sum(axis=1)
        around = np.exp(self._graph @ np.log(spacing) / np.maximum(totals, 1e-300))
        return np.where(totals > 0, np.minimum(spacing, around), spacing)

    def nearness(self, facts: Facts, found: _Found) -> Array | float:
        if not self.source.has_points:
            return 1.0
        distances, units = found.nearest or (
            each[:, 0] for each in self._finder.query(self.source.points(facts), 1)
        )
        with np.errstate(over="ignore"):
            beyond = np.clip((distances / self._spacing[units] - _NEAR) / _FADE, 0, 10)
        return np.exp(-(beyond**2)) * (beyond < 6)

    def search(self, facts: Facts) -> _Found:
        if self._recipe is None:
            return self._in_graph(facts["node"])
        if isinstance(self._recipe, KNNWeights):
            found = self._nearest(self.source.points(facts))
        elif isinstance(self._recipe, DelaunayWeights):
            found = self._natural(self.source.points(facts))
        elif getattr(self._recipe, "adaptive", False):
            found = self._adaptive(self.source.points(facts))
        elif isinstance(self._recipe, WithinDistance):
            found = self._within(self.source.points(facts))
        else:
            return self._by_linking(facts)
        if "exclude_same" not in facts:
            return found
        groups = facts["exclude_same"][found.rows], self._facts["exclude_same"][found.units]
        return found.only(np.any(groups[0] != groups[1], axis=1))

    def _nearest(self, points: Array) -> _Found:
        k = min(int(self._recipe.k), self.n)
        distances, units = self._finder.query(points, k)
        reverse = (distances < (1 - 1e-9) * self._lengths[1][units]) | (self.n <= self._recipe.k)
        rows = np.repeat(np.arange(len(points), dtype=np.int32), k)
        nearest = distances[:, 0], units[:, 0]
        return _Found(rows, units.ravel(), np.ones(len(rows)), reverse.ravel() * 1.0, nearest)

    def _adaptive(self, points: Array) -> _Found:
        """A neighbour whose own window holds the row is taken to return its weight."""
        links = self._recipe._link_across(points, self._points, self.source.spherical)
        rows, units = focal_units(links), links.indices
        inside = (
            np.linalg.norm(points[rows] - self._points[units], axis=1) < self._lengths[1][units]
        )
        return _Found(rows, units, links.data, links.data * inside)

    def _within(self, points: Array) -> _Found:
        spherical = self.source.spherical
        limit = float(padded(self._recipe._straight_limit(spherical), self._points))
        pairs = tree_of(points).sparse_distance_matrix(self._tree, limit, output_type="ndarray")
        pairs = pairs[np.argsort(pairs["i"], kind="stable")]
        weights = self._recipe._weigh(arc(pairs["v"]) if spherical else pairs["v"])
        return _Found(pairs["i"], pairs["j"], weights, weights)

    def _natural(self, points: Array) -> _Found:
        tree, residents, starts = self._finder.tree, self._finder.residents, self._finder.starts
        distances, places = tree.query(points, np.arange(min(CANDIDATES, tree.n)) + 1)
        nearest = distances[:, 0], residents[starts[places[:, 0]]]
        rows, slots = np.nonzero(
            natural_neighbours(points, tree.data[places], self.source.spherical)
        )
        places = places[rows, slots]
        counts = starts[places + 1] - starts[places]
        units = residents[ranges(starts[places], counts)]
        ones = np.ones(len(units))
        return _Found(np.repeat(rows, counts), units, ones, ones, nearest)

    @cached_property
    def _unit_of_node(self) -> Array:
        return positions_in(self._facts["node"], self.source.graph.shape[0])  # type: ignore[union-attr]

    def _in_graph(self, nodes: Array) -> _Found:
        assert self.source.graph is not None
        return _between(self.source.graph, self.source.reversed_graph, nodes, self._unit_of_node)

    def _by_linking(self, facts: Facts) -> _Found:
        """Link rows together with the units, in groups whose members take no link from another.

        Polygons touch pair by pair, and matched units of one region are no rivals.
        """
        m, parts = len(next(iter(facts.values()))), []
        matched = "region" in facts
        for rows in groups_of(codes_of(facts["region"])) if matched else [np.arange(m)]:
            both = {key: np.concatenate([self._facts[key], facts[key][rows]]) for key in facts}
            size = self.n + len(rows)
            graph, nodes = self.source.link(both, np.arange(size))
            unit_of_node = positions_in(nodes[: self.n], size)
            # The rows would compete for a matched unit's places, so it gives them none.
            reverse = sparse.csr_array(graph.shape) if matched else graph.T.tocsr()
            found = _between(graph, reverse, nodes[self.n :], unit_of_node)
            parts.append(found._replace(rows=rows[found.rows]))
        rows, units, forward, back = map(np.concatenate, zip(*(p[:4] for p in parts), strict=True))
        return _Found(rows, units, forward, back).only(np.argsort(rows, kind="stable"))


def _between(graph: Csr, transposed: Csr, nodes: Array, unit_of_node: Array) -> _Found:
    """Return the links of ``nodes`` with those nodes that are training units."""
    links = graph[nodes].tocoo()
    kept = (unit_of_node[links.col] >= 0) & (links.data > 0)
    rows, others = links.row[kept], links.col[kept]
    reverse = transposed[nodes[rows], others] if len(rows) else np.zeros(0)
    return _Found(rows, unit_of_node[others], links.data[kept], np.ravel(reverse))


def _period(training: TrainingData, name: str, code: int) -> _Period | None:
    start, stop = 0, len(training.order)
    if training.period_codes is not None:
        start, stop = np.searchsorted(training.period_codes, [code, code + 1]).tolist()
    return _Period(training, name, slice(start, stop)) if stop > start else None


def links_across(training: TrainingData, name: str, facts: Facts, code: int = 0) -> Links:
    """Link new rows of the period ``code``, given the facts about them, in the graph ``name``."""
    shape = m, _ = len(next(iter(facts.values()))), len(training.order)
    period = training.cached(("across", name, code), lambda: _period(training, name, code))
    if period is None:
        return Links(sparse.csr_array(shape), sparse.csr_array(shape), np.zeros(m))
    found = period.search(facts)
    rows, units, forward, reverse, _ = (
        found if found.forward.all() else found.only(found.forward > 0)
    )
    units = units + period.start
    if training.standardize:
        recipe, others = training.sources[name].recipe, training.row_sums[name][units]
        if isinstance(recipe, KNNWeights):  # A unit that has all its k drops one for the row.
            others -= reverse * (others >= recipe.k)
        forward = forward / np.bincount(rows, forward, m)[rows]
        reverse = reverse / np.maximum(others + reverse, 1e-300)
    indptr = np.append(0, np.cumsum(np.bincount(rows, minlength=m))).astype(units.dtype)
    return Links(
        sparse.csr_array((forward, units, indptr), shape),
        sparse.csr_array((reverse, units, indptr), shape),
        np.ones(m) * period.nearness(facts, found),
    )
