"""Searches among points, with ties broken the same way every time."""

import numpy as np
from scipy.spatial import KDTree

from sklearn_spatial._compile import kernel, over_rows
from sklearn_spatial._graph.links import ranges
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._types import Array, Csr

EARTH_RADIUS = 6_371_008.8

# Distances on a regular grid are equal only up to the rounding of the coordinates.
_RELATIVE_SLACK = 1e-9
_COORDINATE_SLACK = 4e-15


def on_sphere(degrees: Array) -> Array:
    """Turn longitude and latitude into points in space, in metres."""
    longitude, latitude = np.radians(degrees).T
    ring = np.cos(latitude)
    return EARTH_RADIUS * np.column_stack(
        [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
    )


def chord(arc: float) -> float:
    """Return the straight distance between places that are ``arc`` metres apart."""
    return 2 * EARTH_RADIUS * np.sin(min(arc / (2 * EARTH_RADIUS), np.pi / 2))


def arc(chords: Array) -> Array:
    """Return the distances along the surface for straight ones."""
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS), 1))


def tree_of(points: Array) -> KDTree:
    """Return a tree that is quick to build."""
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def spans_of(points: Array) -> Array:
    """Return the extent along each axis. NumPy is slow to reduce a few columns at once."""
    return np.array([np.ptp(axis) for axis in points.T])


def padded(distance: Array | float, points: Array) -> Array:
    """Widen a distance by what rounding may have added to an equal one."""
    scale = np.abs(points).max(initial=0)
    return np.asarray(distance) * (1 + _RELATIVE_SLACK) + _COORDINATE_SLACK * scale


def addresses(points: Array) -> tuple[Array, Array]:
    """Return the points' order by coordinates, and where in it each address starts."""
    order = lexical_order(points.T, len(points))
    moved = np.zeros(max(len(points) - 1, 0), dtype=bool)
    for axis in points.take(order, axis=0).T:
        moved |= axis[1:] != axis[:-1]
    return order, np.flatnonzero(np.concatenate([[True], moved, [True]]))


def distinct_points(points: Array) -> tuple[Array, Array]:
    """Return each point's position among the distinct ones, and those in sorted order."""
    order, starts = addresses(points)
    positions = np.empty(len(points), dtype=np.intp)
    positions[order] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return positions, points[order[starts[:-1]]]


def _settle_ties(lengths: Array, places: Array, slack: float) -> Array:
    """Give equally distant places one length, and put them in order, in place.

    Return the column at which each row's last run of equal lengths begins.
    """
    width = lengths.shape[1]
    limits = np.where(lengths > 0, lengths * (1 + _RELATIVE_SLACK) + slack, 0.0)
    last_run = np.full(len(lengths), width - 1)
    rows = np.unique(np.flatnonzero(lengths[:, 1:] <= limits[:, :-1]) // max(width - 1, 1))
    if len(rows):
        # A tie is measured from the first of its run, so that near ties do not form a chain.
        runs = np.zeros((width, len(rows)), dtype=np.intp)
        for at in range(1, width):
            runs[at] = np.where(lengths[rows, at] <= limits[rows, runs[at - 1]], runs[at - 1], at)
        lengths[rows], last_run[rows] = lengths[rows, runs].T, runs[-1]
        places[rows] = np.sort(runs.T << 32 | places[rows]) & 0xFFFFFFFF
    return last_run


class Finder:
    """Finds the nearest of some points. Ties go by coordinates, then by position.

    The tree holds each address once, however many points share it. Distances that differ by
    less than ``rounding`` are ties.
    """

    def __init__(self, points: Array, rounding: float = 0.0) -> None:
        self.order, self.starts = addresses(points)
        self.tree = tree_of(points.take(self.order[self.starts[:-1]], axis=0))
        self._slack = float(padded(rounding, points))

    def points_at(self, places: Array) -> tuple[Array, Array]:
        """Return the number of points at each of some of the tree's places, and all of them."""
        first = self.starts.take(places)
        counts = self.starts[1:].take(places) - first
        return counts, self.order.take(ranges(first, counts))

    def query(self, points: Array, k: int) -> tuple[Array, Array]:
        """Return the distances and positions of the ``k`` nearest to each of ``points``."""
        distances = np.empty((len(points), k))
        indices = np.empty((len(points), k), dtype=np.int32)

        def work(start: int, stop: int) -> None:
            distances[start:stop], indices[start:stop] = self.search(points[start:stop], k, k + 1)

        over_rows(work, len(points), chunk=8_192)
        return distances, indices

    def nearest_among_pairs(
        self, points: Array, rows: Array, places: Array, lengths: Array
    ) -> tuple[Array, Array]:
        """Return what a `query` for one neighbour does, given all pairs within some distance.

        The pairs are sorted by ``rows``. Only points that are in none need a search.
        """
        first = np.flatnonzero(np.diff(rows, prepend=-1))
        distances, found = np.full(len(points), np.inf), np.empty(len(points), np.intp)
        distances[rows[first]] = np.minimum.reduceat(lengths, first)
        limits = np.where(distances > 0, distances * (1 + _RELATIVE_SLACK) + self._slack, 0.0)
        tied = np.where(lengths <= limits[rows], places, self.tree.n)
        found[rows[first]] = self.order[self.starts[np.minimum.reduceat(tied, first)]]
        rest = np.isinf(distances)
        distances[rest], found[rest] = (each[:, 0] for each in self.query(points[rest], 1))
        return distances, found

    def search(self, points: Array, k: int, width: int) -> tuple[Array, Array]:
        """Query for a few points, among ``width`` addresses, and more where those end in a tie."""
        width = min(width, self.tree.n)
        lengths, places = self.tree.query(points, width)
        lengths, places = lengths.reshape(-1, width), places.reshape(-1, width)
        last_run = _settle_ties(lengths, places, self._slack)
        if self.tree.n == len(self.order):
            out, used = (lengths[:, :k], self.order.take(places[:, :k])), k
        else:
            counts = self.starts[places + 1] - self.starts[places]
            taken = np.clip(k - counts.cumsum(axis=1) + counts, 0, counts)
            found = self.order[ranges(self.starts[places].ravel(), taken.ravel())]
            out = np.repeat(lengths, taken.ravel()).reshape(-1, k), found.reshape(-1, k)
            used = np.count_nonzero(taken, axis=1)
        unsure = last_run < used
        if width < self.tree.n and unsure.any():
            out[0][unsure], out[1][unsure] = self.search(points[unsure], k, 2 * width)
        return out


def nearest(
    points: Array, k: int, rounding: float = 0.0, measure: bool = True
) -> tuple[Array, Array]:
    """Return the distances, if it is to ``measure``, and positions of each point's nearest others.

    With fewer than ``k`` others, all of them are returned. Ties go by coordinates, then
    by position.
    """
    finder, n = Finder(np.asarray(points, dtype=np.float64), rounding), len(points)
    k = min(k, n - 1)
    out = np.empty((n * measure, k)), np.empty((n, k), dtype=np.int32)

    def work(start: int, stop: int) -> None:
        # In the tree's own order, successive searches visit the same leaves.
        places = finder.tree.indices[start:stop]
        found = finder.search(finder.tree.data.take(places, axis=0), k + 1, k + 2)
        counts, own = finder.points_at(places)
        if len(own) == len(places) and (found[1][:, 0] == own).all():
            lengths, others = (each[:, 1:] for each in found)
        else:  # Each point gets its address's list, less itself or else less the last.
            lengths, others = (np.repeat(each, counts, axis=0) for each in found)
            kept = others != own[:, None]
            kept[kept.all(axis=1), -1] = False
            lengths, others = (each[kept].reshape(len(own), k) for each in (lengths, others))
        out[1][own] = others
        if measure:
            out[0][own] = lengths

    over_rows(work, finder.tree.n, chunk=8_192)
    return out


def count_within(tree: KDTree, other: KDTree, radius: float, limit: float) -> int:
    """Count the pairs within ``radius``; a count far from ``limit`` may be an estimate."""
    step = min(100, max(1, other.n // 300))
    estimate = step * int(tree.count_neighbors(tree_of(other.data[other.indices[::step]]), radius))
    if step == 1 or not limit / 2 < estimate < 1.5 * limit:
        return estimate
    return int(tree.count_neighbors(other, radius))


def link_lengths(graph: Csr, points: Array) -> Array:
    """Return a row with the mean length of each unit's links, and one with the greatest."""
    lengths = np.zeros((2, len(points)))
    _fill_link_lengths(graph.indptr, graph.indices, np.array(points, float, order="C"), lengths)
    return lengths


@kernel
def _fill_link_lengths(indptr: Array, indices: Array, points: Array, lengths: Array) -> None:
    for unit in range(len(points)):
        total = longest = 0.0
        for link in range(np.uint64(indptr[unit]), np.uint64(indptr[unit + 1])):
            other, square = np.uint32(indices[link]), 0.0
            for axis in range(points.shape[1]):
                square += (points[unit, axis] - points[other, axis]) ** 2
            total, longest = total + np.sqrt(square), max(longest, square)
        lengths[0, unit] = total / max(indptr[unit + 1] - indptr[unit], 1)
        lengths[1, unit] = np.sqrt(longest)
