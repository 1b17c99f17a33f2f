"""Searches among polygons. On the sphere they are in degrees, and distances in metres."""

from collections.abc import Callable, Iterator

import numpy as np
import shapely

from sklearn_spatial._graph.neighbours import EARTH_RADIUS, arc, on_sphere
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._types import Array

_DEGREE = np.radians(EARTH_RADIUS)
# The default tolerance, as a share of a polygon's radius.
_TOLERANCE = 1e-4
_BATCH = 20_000
# With more vertices, a polygon is worth an index.
_DETAILED = 200


def _scaled(shapes: Array, factors: Array) -> Array:
    """Stretch each shape by its own factors, along x and y."""
    owners = np.repeat(np.arange(len(shapes)), shapely.get_num_coordinates(shapes))
    return shapely.transform(shapes, lambda xy: xy * factors[owners])


def _metres_per_degree(latitudes: Array) -> Array:
    narrowing = np.maximum(np.cos(np.radians(np.minimum(np.abs(latitudes), 90))), 1e-3)
    return _DEGREE * np.column_stack([narrowing, np.ones(len(latitudes))])


def _latitudes(shapes: Array) -> Array:
    return shapely.bounds(shapes)[:, 1::2].mean(axis=1)


def _shortest_lines(first: Array, second: Array) -> Array:
    """Join each pair of shapes that are apart.

    GEOS compares all pairs of segments, unless the first is a line and has been given an index.
    """
    sizes = [shapely.get_num_coordinates(each) for each in (first, second)]
    detailed = (np.minimum(*sizes) > _DETAILED) & np.isin(shapely.get_type_id(first), (3, 6))
    first, outlines = first.copy(), shapely.boundary(first[detailed])
    shapely.prepare(outlines)
    first[detailed] = outlines
    return shapely.shortest_line(first, second)


def _gaps(first: Array, second: Array, spherical: bool) -> Array:
    """Return the distance between the edges of each pair."""
    gaps, apart = np.zeros(len(first)), np.flatnonzero(~shapely.intersects(first, second))
    first, second = first[apart], second[apart]
    lines = _shortest_lines(first, second)
    if spherical and len(apart):
        # The nearest points are found on a plane that is true where the two shapes are near.
        factors = _metres_per_degree(_latitudes(lines))
        lines = _shortest_lines(_scaled(first, factors), _scaled(second, factors))
        ends = shapely.get_coordinates(lines).reshape(-1, 2, 2) / factors[:, None]
        gaps[apart] = arc(np.linalg.norm(on_sphere(ends[:, 0]) - on_sphere(ends[:, 1]), axis=1))
    else:
        gaps[apart] = shapely.length(lines)
    return gaps


class _Search:
    """Finds the shapes that lie near others, on either side of the date line."""

    def __init__(self, shapes: Array, focal: Array, reach: Array, spherical: bool) -> None:
        self.focal, self._reach, self._spherical = focal, reach, spherical
        bounds, margins = shapely.bounds(focal), np.column_stack([reach, reach])
        if spherical:
            margins /= _metres_per_degree(np.abs(bounds[:, 1::2]).max(axis=1) + reach / _DEGREE)
        self._boxes = bounds + np.hstack([-margins, margins])
        self.owners, self.shapes = np.arange(len(shapes)), shapes
        west, _, east, _ = shapely.bounds(shapes).T
        for turn in (-360, 360) if spherical else ():
            met = (west + turn <= self._boxes[:, 2].max()) & (
                east + turn >= self._boxes[:, 0].min()
            )
            moved = shapely.transform(shapes[met], np.array([turn, 0.0]).__add__)
            self.owners = np.append(self.owners, np.flatnonzero(met))
            self.shapes = np.append(self.shapes, moved)
        self._tree = shapely.STRtree(self.shapes)

    def candidates(self, focal: Array) -> tuple[Array, Array]:
        """Return the pairs of a focal shape and a position in ``shapes`` whose boxes are near."""
        which, found = self._tree.query(shapely.box(*self._boxes[focal].T))
        return focal[which], found

    def batches(self) -> Iterator[tuple[Array, Array]]:
        """Yield all candidates, never so many at once that they fill the memory."""
        start, size = 0, 16
        while start < len(self.focal):
            pairs = self.candidates(np.arange(start, min(start + size, len(self.focal))))
            yield pairs
            start += size
            size = int(np.clip(size * 10 * _BATCH // (len(pairs[0]) + 1), 1, 4 * size))

    def near(self, focal: Array, found: Array) -> Array:
        """Tell which candidates are within their focal shape's reach."""
        first, second, reach = self.focal[focal], self.shapes[found], self._reach[focal]
        if not reach.any():
            return shapely.intersects(first, second)
        return _gaps(first, second, self._spherical) <= reach


def within(shapes: Array, others: Array, distance: float, spherical: bool) -> Array:
    """Tell which of ``shapes`` have an edge within ``distance`` of one of ``others``."""
    close = np.zeros(len(shapes), dtype=bool)
    plain = shapely.get_num_coordinates(shapes) <= _DETAILED
    # The nearest in degrees lie within this many metres, which leaves few shapes in doubt.
    sure = distance / _DEGREE if spherical else distance
    found = shapely.STRtree(others).query_nearest(shapes[plain], sure, all_matches=False)[0]
    close[np.flatnonzero(plain)[found]] = True
    rest = np.flatnonzero(~close & (spherical | ~plain))
    if len(rest):
        search = _Search(others, shapes[rest], np.full(len(rest), distance), spherical)
        for focal, found in search.batches():
            close[rest[focal[search.near(focal, found)]]] = True
    return close


def default_tolerances(shapes: Array, spherical: bool) -> Array:
    """Return for each polygon a distance that is tiny against its width; 0 for a line."""
    if spherical:
        shapes = _scaled(shapes, _metres_per_degree(_latitudes(shapes)))
    return _TOLERANCE * 2 * shapely.area(shapes) / np.maximum(shapely.length(shapes), 1e-300)


def near_misses(shapes: Array, spherical: bool) -> float:
    """Return the share of all but touching pairs that the default tolerance leaves apart."""
    focal = np.random.default_rng(0).permutation(len(shapes))[:100]
    reach = default_tolerances(shapes[focal], spherical)
    search = _Search(shapes, shapes[focal], 100 * reach, spherical)
    which, found = search.candidates(np.arange(len(focal)))
    some = np.flatnonzero(focal[which] != search.owners[found])[:2_000]
    which, others = which[some], search.shapes[found[some]]
    gaps = _gaps(shapes[focal[which]], others, spherical)
    reach = np.minimum(reach[which], default_tolerances(others, spherical))
    near = gaps <= 100 * reach
    return float(np.mean(gaps[near] > reach[near])) if near.any() else 0.0


def touching_pairs(
    shapes: Array,
    *,
    rook: bool = False,
    tolerance: float | None = None,
    spherical: bool = False,
    check: Callable[[int], None] = lambda count: None,
) -> tuple[Array, Array]:
    """Return each pair of shapes that meet, or with ``rook`` share more than corners.

    ``check`` is told the number of links: first as a sample suggests it, then as it grows.
    """
    n = len(shapes)
    # Not from the whole map: whether two polygons touch must not depend on the others.
    reach = (
        default_tolerances(shapes, spherical)
        if tolerance is None
        else np.full(n, tolerance * 1.000001)
    )
    search = _Search(shapes, shapes, reach, spherical)
    if n > 2_000:
        focal, found = search.candidates(np.arange(0, n, n // 20))
        some = slice(None, None, 1 + len(focal) // _BATCH)
        links = search.near(focal[some], found[some]).mean() * len(focal) / 21 - 1
        check(int(n * links / 2))  # Half, since a sample can be unlucky.
    ranks = np.argsort(np.argsort(reach, kind="stable"))
    # Most neighbours of a clean map have a segment in common, and need no geometry.
    sure = _sharing_segments(shapes, ranks) if rook else np.empty(0, dtype=np.intp)
    pairs, count, known = [sure], 2 * len(sure), np.append(sure, n * n)
    for focal, found in search.batches():
        codes = focal * n + search.owners[found]
        open_ = ranks[focal] < ranks[search.owners[found]]
        open_ &= known[np.searchsorted(known, codes)] != codes
        focal, found = focal[open_], found[open_]
        if rook:
            ends = shapes[focal], search.shapes[found]
            kept = np.flatnonzero(_boxes_allow_border(*ends, reach[focal], spherical))
            focal, found = focal[kept], found[kept]
        kept = search.near(focal, found)
        if rook:
            ends = shapes[focal[kept]], search.shapes[found[kept]]
            kept[kept] = _share_border(*ends, reach[focal[kept]], spherical)
        pairs.append(focal[kept] * n + search.owners[found[kept]])
        count += 2 * len(pairs[-1])
        check(count)
    return np.divmod(np.unique(np.concatenate(pairs)), n)


def _sharing_segments(shapes: Array, ranks: Array) -> Array:
    """Return, sorted, ``first * n + second`` for polygons with a segment in common, by rank."""
    parts, owners = shapely.get_parts(shapes, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    points = points[:, 0] + 1j * points[:, 1]  # Complex numbers are ordered by x, then by y.
    at = np.flatnonzero((ring[1:] == ring[:-1]) & (points[1:] != points[:-1]))
    low, high = np.minimum(points[at], points[at + 1]), np.maximum(points[at], points[at + 1])
    order = lexical_order([low.real, low.imag, high.real, high.imag], len(at))
    low, high, owner = low[order], high[order], owners[part[ring[at[order]]]]
    same = (low[1:] == low[:-1]) & (high[1:] == high[:-1]) & (owner[1:] != owner[:-1])
    ends = np.array([owner[:-1][same], owner[1:][same]])
    first, second = np.where(ranks[ends[0]] < ranks[ends[1]], ends, ends[::-1])
    return np.unique(first * len(shapes) + second)


def _boxes_allow_border(first: Array, second: Array, reach: Array, spherical: bool) -> Array:
    """Tell the pairs whose boxes have more than a corner in common, which is quick."""
    ours, theirs = shapely.bounds(first), shapely.bounds(second)
    common = np.minimum(ours[:, 2:], theirs[:, 2:]) - np.maximum(ours[:, :2], theirs[:, :2])
    return (reach == 0) | (common.max(axis=1) * (_DEGREE if spherical else 1) > reach)


def _share_border(first: Array, second: Array, reach: Array, spherical: bool) -> Array:
    """Tell which pairs, all of which meet, do so along a stretch.

    Widen one of them, and measure the outline of what it then covers of the other. At a corner,
    however sharp, that doubles with the widening. Along a border it hardly grows.
    """
    shared = np.zeros(len(first), dtype=bool)
    exact = reach == 0
    # The first letter is about the interiors, and the fifth about the boundaries.
    relations = shapely.relate(first[exact], second[exact])
    shared[exact] = [text[0] != "F" or text[4] == "1" for text in relations]
    first, second, reach = first[~exact], second[~exact], 1.05 * reach[~exact]
    if spherical:
        factors = _metres_per_degree(_latitudes(first))
        first, second = (shapely.make_valid(_scaled(each, factors)) for each in (first, second))

    def outline(pairs: Array, widening: Array) -> Array:
        widened = shapely.buffer(first[pairs], widening[pairs], join_style="mitre")
        return shapely.length(shapely.intersection(widened, second[pairs]))

    narrow = outline(np.arange(len(first)), reach)
    long = narrow > 1_000 * reach
    doubtful = np.flatnonzero(~long)
    long[doubtful] = outline(doubtful, 2 * reach) < 1.4 * narrow[doubtful]
    shared[~exact] = long
    return shared
