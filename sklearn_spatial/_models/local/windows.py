"""Sums over Gaussian windows, ``Σⱼ exp(-(dᵢⱼ / hᵢ)²) vⱼ``, without an n x n kernel.

The units sit in a balanced tree of boxes. A box that is small beside the bandwidth
counts as one point at its centre of mass, so a window of any width has a few hundred
terms. Small data sets are summed unit by unit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sklearn_spatial._compile import kernel, over_rows
from sklearn_spatial._types import Array, Csr

EXACT_UNITS = 2_000
_LEAF_UNITS = 4
_CHUNK = 512
# In bandwidths: the longest diagonal of a box that counts as a point, and the distance
# beyond which weights are dropped (1e-4 with boxes, 1e-16 without).
_GRAIN, _REACH, _EXACT_REACH = 0.7, 3.0, 6.0
_SAMPLED_NEIGHBOURS = 24


class _Boxes(NamedTuple):
    """Box ``b`` has the children ``2b + 1`` and ``2b + 2``, and units ``start[b]:stop[b]``."""

    start: Array
    stop: Array
    low: Array
    high: Array
    centre: Array


def _split(points: Array) -> tuple[Array, _Boxes]:
    """Halve the points along their longest side, level by level; return their order too."""
    order, edges, levels = np.arange(len(points)), np.array([0, len(points)]), []
    while True:
        placed, sizes = points[order], np.diff(edges)
        low, high = (pick.reduceat(placed, edges[:-1]) for pick in (np.minimum, np.maximum))
        centre = np.clip(np.add.reduceat(placed, edges[:-1]) / sizes[:, None], low, high)
        levels.append((edges[:-1], edges[1:], low, high, centre))
        if sizes.max() <= _LEAF_UNITS:
            return order, _Boxes(*(np.concatenate(part) for part in zip(*levels, strict=True)))
        box = np.repeat(np.arange(len(sizes)), sizes)
        along = placed[np.arange(len(points)), (high - low).argmax(axis=1)[box]]
        order = order[np.lexsort((along, box))]
        edges = np.sort(np.concatenate([edges, edges[:-1] + sizes // 2]))


@kernel
def _window_terms(
    places: Array,
    widths: Array,
    omit_ptr: Array,
    omit: Array,
    points: Array,
    boxes: tuple[Array, Array, Array, Array, Array],
    grain: float,
    reach: float,
    terms: tuple[Array, Array, Array],
) -> bool:
    """Fill CSR ``terms`` whose columns are the units, then the boxes. False if out of room."""
    start, stop, low, high, centre = boxes
    weights, columns, indptr = terms
    n, dimensions = points.shape
    stack = np.empty(64, np.int64)
    used = 0
    for i in range(len(places)):
        if used + n + omit_ptr[i + 1] - omit_ptr[i] > len(weights):
            return False
        scale = 1.0 / widths[i] ** 2
        # Boxes are met in the order of their units, so one cursor follows the omitted ones.
        cursor, last = omit_ptr[i], omit_ptr[i + 1]
        stack[0], depth = 0, 1
        while depth:
            depth -= 1
            b = stack[depth]
            gap = diagonal = distance = 0.0
            for k in range(dimensions):
                gap += max(low[b, k] - places[i, k], places[i, k] - high[b, k], 0.0) ** 2
                diagonal += (high[b, k] - low[b, k]) ** 2
                distance += (centre[b, k] - places[i, k]) ** 2
            if gap * scale > reach**2:
                continue
            while cursor < last and omit[cursor] < start[b]:
                cursor += 1
            if diagonal * scale <= grain**2:
                weight = np.exp(-distance * scale)
                weights[used], columns[used] = weight, n + b
                used += 1
                while cursor < last and omit[cursor] < stop[b]:
                    weights[used], columns[used] = -weight, omit[cursor]
                    used += 1
                    cursor += 1
            elif grain > 0 and 2 * b + 1 < len(start):
                stack[depth], stack[depth + 1] = 2 * b + 2, 2 * b + 1
                depth += 2
            else:
                for j in range(start[b], stop[b]):
                    if cursor < last and omit[cursor] == j:
                        cursor += 1
                        continue
                    distance = 0.0
                    for k in range(dimensions):
                        distance += (points[j, k] - places[i, k]) ** 2
                    if distance * scale <= reach**2:
                        weights[used], columns[used] = np.exp(-distance * scale), j
                        used += 1
        indptr[i + 1] = used
    return True


class Windows:
    """The windows over a set of units. All arrays, in and out, are in the caller's order."""

    def __init__(self, points: Array) -> None:
        self.points = np.array(points, dtype=np.float64, order="C")
        n = len(points)
        self.exact = n <= EXACT_UNITS
        self._order, self._boxes = _split(self.points)
        self._placed = self.points[self._order]
        self.extent = float(np.linalg.norm(self._boxes.high[0] - self._boxes.low[0])) or 1.0
        indptr = np.concatenate(
            [np.arange(n), np.cumsum(np.r_[n, self._boxes.stop - self._boxes.start])]
        )
        members = np.tile(self._order, indptr[-1] // n)
        self._members = sparse.csr_array(
            (np.ones(len(members)), members, indptr), shape=(len(indptr) - 1, n)
        )

    def neighbour_widths(self, count: int) -> Array:
        """Return each unit's distance to its ``count``-th nearest other unit.

        A count above the number of units widens the window as if the map went on.
        """
        n = len(self.points)
        rank = min(count, n - 1)
        if self.exact:
            parts = over_rows(
                lambda a, b: np.partition(cdist(self.points[a:b], self.points), rank)[
                    :, rank
                ].copy(),
                n,
                _CHUNK,
            )
            widths = np.concatenate(parts)
        else:
            # Every step-th unit of the tree is an evenly spread sample.
            step = max(1, rank // _SAMPLED_NEIGHBOURS)
            sample = self._placed[step // 2 :: step]
            nearest = min(round((rank + 1) / step), len(sample))
            widths = np.empty(n)
            widths[self._order] = KDTree(sample).query(self._placed, k=[nearest])[0][:, 0]
        # With more units at one address than the count, the window is that address.
        return np.maximum(widths * np.sqrt(count / max(rank, 1)), 1e-9 * self.extent)

    def regions(self, level: int) -> tuple[Array, Array]:
        """Return the centres and mean square radii of ``2**level`` equally filled boxes."""
        chosen = slice(2**level - 1, 2 ** (level + 1) - 1)
        start, centres = self._boxes.start[chosen], self._boxes.centre[chosen]
        sizes = self._boxes.stop[chosen] - start
        squares = ((self._placed - np.repeat(centres, sizes, axis=0)) ** 2).sum(axis=1)
        return centres, np.add.reduceat(squares, start) / sizes

    def pool(self, values: Array) -> Array:
        """Return the values of the units and their sums by box, for ``sums_at``."""
        return self._members @ values

    def sums_at(self, places: Array, widths: Array, pooled: Array) -> Array:
        """Sum pooled values over a window around each of any places."""
        places = np.array(places, dtype=np.float64, order="C")
        return np.concatenate(self._chunks(places, widths, None, lambda K, _: K @ pooled))

    def sums(self, widths: Array, values: Array, omit: Csr | None = None, power: int = 1) -> Array:
        """Sum values over each unit's window, without the units in its row of ``omit``.

        ``power`` raises the kernel's weights; it does not go with ``omit``.
        """
        pooled = self.pool(values)
        if omit is not None:
            omit = omit[self._order][:, self._order].sorted_indices()

        def add_up(K: Csr, _: slice) -> Array:
            K.data **= power
            return K @ pooled

        result = np.empty(values.shape)
        parts = self._chunks(self._placed, widths[self._order], omit, add_up)
        result[self._order] = np.concatenate(parts)
        return result

    def transposed_sums(self, widths: Array, values: Array) -> Array:
        """Apply the transpose of ``sums``: each window's value is added to its units'."""
        values = values[self._order]

        def distribute(K: Csr, rows: slice) -> tuple[Array, Array]:
            touched = np.flatnonzero(np.bincount(K.indices, minlength=K.shape[1]))
            return touched, K[:, touched].T @ values[rows]

        pooled = np.zeros((self._members.shape[0], values.shape[1]))
        for touched, part in self._chunks(self._placed, widths[self._order], None, distribute):
            pooled[touched] += part
        return self._members.T @ pooled

    def _chunks(
        self, places: Array, widths: Array, omit: Csr | None, use: Callable[[Csr, slice], object]
    ) -> list:
        n = len(self.points)
        if omit is None:
            omit = sparse.csr_array((len(places), n))
        omit_ptr, omitted = omit.indptr.astype(np.int64), omit.indices.astype(np.int64)
        widths = np.clip(widths, 1e-9 * self.extent, 1e100)
        limits = (0.0, _EXACT_REACH) if self.exact else (_GRAIN, _REACH)
        tree = (self._placed, tuple(self._boxes), *limits)

        def work(a: int, b: int) -> object:
            windows = (places[a:b], widths[a:b], omit_ptr[a : b + 1], omitted)
            room = (b - a) * min(n, EXACT_UNITS) + 2 * n
            while True:
                terms = (np.empty(room), np.empty(room, np.int32), np.zeros(b - a + 1, np.int32))
                if _window_terms(*windows, *tree, terms):
                    break
                room *= 4
            weights, columns, indptr = terms
            K = sparse.csr_array(
                (weights[: indptr[-1]], columns[: indptr[-1]], indptr),
                shape=(b - a, self._members.shape[0]),
            )
            return use(K, slice(a, b))

        return over_rows(work, len(places), _CHUNK)
