"""Recipes that link units whose polygons or Voronoi cells touch."""

import warnings
from numbers import Real
from typing import Any

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import ConvexHull, Delaunay, QhullError

from sklearn_spatial._graph.links import csr, from_links, from_pairs
from sklearn_spatial._graph.memory import memory_limit
from sklearn_spatial._graph.neighbours import EARTH_RADIUS, addresses, arc
from sklearn_spatial._graph.polygons import near_misses, touching_pairs
from sklearn_spatial._rows.fields import SHAPES
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._recipe import MAX_LINKS, Recipe
from sklearn_spatial.weights._source import UnitInputs

# The triangulation grows steeply with each dimension, and so does the number of neighbours.
MOST_AXES = 5
# By the number of axes, the simplices for each of many evenly spread points. Qhull makes about
# 100,000 a second, and each takes some 400 bytes.
_SIMPLICES = {4: 30, 5: 160}


def _flatten(points: Array) -> Array | None:
    """Project places on the sphere so that circles stay circles; None if they surround it."""
    centre = points.mean(axis=0)
    if (points @ centre).min() <= 0:
        return None
    axes = np.linalg.svd(centre[None] / np.linalg.norm(centre))[2]
    height = points @ centre / np.linalg.norm(centre)
    return points @ axes[1:].T / (1 + height / EARTH_RADIUS)[:, None]


def _triangulate(points: Array, spherical: bool) -> tuple[Array, Array, Array]:
    """Return the edges among distinct points, and the vertex that stands for each point."""
    vertex = np.arange(len(points))
    plane = _flatten(points) if spherical else points
    centred = points if plane is None else plane - plane.mean(axis=0)
    spreads, axes = np.linalg.svd(centred, full_matrices=False)[1:]
    rank = int((spreads > 1e-9 * spreads[0]).sum())
    if rank < 2:  # On a line, the neighbours are the points before and after.
        order = np.argsort(centred @ axes[0], kind="stable")
        return order[:-1], order[1:], vertex
    if rank < centred.shape[1]:
        centred = centred @ axes[:rank].T
    try:
        mesh = ConvexHull(centred) if plane is None else Delaunay(centred)
    except QhullError:  # Too few points, or too nearly flat; Qhull's perturbations are seeded.
        if len(points) <= rank + 1:
            return *np.triu_indices(len(points), 1), vertex
        mesh = Delaunay(centred, qhull_options="QJ")
    # Qhull leaves out a point that it cannot tell from a vertex.
    vertex[mesh.coplanar[:, 0]] = mesh.coplanar[:, 2]
    first, second = np.triu_indices(mesh.simplices.shape[1], 1)
    return mesh.simplices[:, first].ravel(), mesh.simplices[:, second].ravel(), vertex


def _check_cost(n: int, axes: int) -> None:
    """Warn of a triangulation that takes long, and refuse one that is beyond the memory."""
    if (simplices := n * _SIMPLICES.get(axes, 0)) < 2_000_000:
        return
    message = (
        f"Triangulating {n:,} points with {axes} coordinates makes about {simplices:,} simplices, "
        f"which take {400 * simplices / 1e9:,.1f} GB and roughly {simplices / 1e5:,.0f} seconds. "
        "Select the coordinates alone, or use KNNWeights."
    )
    if 400 * simplices > memory_limit():
        raise ValueError(message)
    warnings.warn(message, stacklevel=2)


@public("sklearn_spatial.weights")
class DelaunayWeights(Recipe):
    """Link points whose Voronoi cells touch, with equal weights.

    There is nothing to tune, no unit is left without neighbours, and a unit has about six.
    Units at one address are neighbours of each other, and of all units at the next addresses.

    Parameters
    ----------
    coords : names or table, optional
        The locations, as in `KNNWeights`.
    metric : {"euclidean", "haversine"}, default="euclidean"
        ``"haversine"`` takes longitude and latitude in degrees, and triangulates the sphere.
    exclude_same : names or table, optional
        A group for each unit. Links inside a group are dropped.
    max_links : int, default=200_000_000
        A larger graph is refused before it is built.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_spatial.weights import DelaunayWeights
    >>> places = np.array([[0, 0], [4, 1], [4, -1], [8, 0]])
    >>> DelaunayWeights(coords=places).build().cardinalities.tolist()
    [2, 3, 3, 2]
    """

    def __init__(
        self,
        coords: Any = None,
        *,
        metric: str = "euclidean",
        exclude_same: Any = None,
        max_links: int = MAX_LINKS,
    ) -> None:
        self.coords = coords
        self.metric = metric
        self.exclude_same = exclude_same
        self.max_links = max_links

    def _link(self, inputs: UnitInputs, spherical: bool) -> Csr:
        points = inputs["points"]
        if points.shape[1] > MOST_AXES and len(points) > 50:
            raise ValueError(
                f"DelaunayWeights takes at most {MOST_AXES} coordinates, but coords has "
                f"{points.shape[1]}. Select the coordinates alone, or use KNNWeights."
            )
        order, starts = addresses(points)
        _check_cost(len(starts) - 1, points.shape[1])
        first, second, vertex = _triangulate(points[order[starts[:-1]]], spherical)
        n, size = len(points), len(vertex)
        touching = from_links(first, second, None, size)
        touching = touching + touching.T + sparse.eye_array(size, format="csr")
        touching.data[:] = 1
        vertex_of = np.repeat(vertex, np.diff(starts))
        counts = np.bincount(vertex_of, minlength=size)
        self._check_links(
            int(counts @ (touching @ counts)) - n,
            f"Up to {counts.max():,} units share an address: use KNNWeights.",
        )
        incidence = sparse.csr_array((np.ones(n), (order, vertex_of)), shape=(n, size))
        graph = (incidence @ touching @ incidence.T).tocsr()
        return csr(graph.data, graph.indices, graph.indptr)


@public("sklearn_spatial.weights")
class ContiguityWeights(Recipe):
    """Link polygons that touch or overlap.

    Parameters
    ----------
    coords : name or GeoSeries, optional
        The polygons: a geometry column of ``X``, or those of all units. By default, the
        geometry column of ``X``.
    rook : bool, default=False
        Whether neighbours must share a stretch of border. By default a corner is enough,
        which is queen contiguity.
    tolerance : float, optional
        Gaps up to this wide are closed, and a border about this short is a corner, unless both
        polygons have it as a segment. It is in the unit of the coordinates, or in metres on the
        sphere. By default it is a ten-thousandth of the narrower polygon's radius (twice its area
        over its perimeter): 5 mm for a square of 100 m. With 0, polygons must touch exactly. If
        the default leaves many gaps up to a hundred times as wide, there is a warning.
    inverse_distance : bool, default=False
        Whether to weigh a link by one over the distance between the centroids. Where
        those coincide, the distance is the radius of a disc as large as the smaller polygon.
    metric : {"euclidean", "haversine"}, default="euclidean"
        How that distance is measured. In a geographic CRS it is always on the sphere.
    exclude_same : names or table, optional
        A group for each unit. Links inside a group are dropped.
    max_links : int, default=200_000_000
        A larger graph is refused.

    Examples
    --------
    >>> from geopandas import GeoSeries
    >>> from shapely import box
    >>> from sklearn_spatial.weights import ContiguityWeights
    >>> squares = GeoSeries([box(0, 0, 1, 1), box(1, 0, 2, 1), box(1, 1, 2, 2)])
    >>> ContiguityWeights(squares, rook=True).build().cardinalities.tolist()
    [1, 2, 1]
    """

    def __init__(
        self,
        coords: Any = None,
        *,
        rook: bool = False,
        tolerance: float | None = None,
        inverse_distance: bool = False,
        metric: str = "euclidean",
        exclude_same: Any = None,
        max_links: int = MAX_LINKS,
    ) -> None:
        self.coords = coords
        self.rook = rook
        self.tolerance = tolerance
        self.inverse_distance = inverse_distance
        self.metric = metric
        self.exclude_same = exclude_same
        self.max_links = max_links

    def _fields(self) -> dict[str, str]:
        return {**super()._fields(), "coords": SHAPES}

    def _check(self) -> None:
        super()._check()
        self._check_flag("rook")
        self._check_flag("inverse_distance")
        if self.tolerance is not None:
            self._check_number("tolerance", Real, 0)

    def _learn(self, inputs: UnitInputs, spherical: bool) -> UnitInputs:
        # A compact patch of a large map tells as much as all of it.
        spans = np.abs(inputs["points"] - np.median(inputs["points"], axis=0)).sum(axis=1)
        patch = inputs["shapes"][np.argsort(spans)[:5_000], 0]
        if self.tolerance is None and near_misses(shapely.from_wkb(patch), spherical) > 0.1:
            warnings.warn(
                "Many of the polygons miss each other by under a hundredth of their size, and are "
                "not linked. If those gaps are slivers from digitising or rounding, set tolerance= "
                "a little above their width. If they are real, set tolerance=0.",
                stacklevel=2,
            )
        return {}

    def _link(self, inputs: UnitInputs, spherical: bool) -> Csr:
        shapes = shapely.from_wkb(inputs["shapes"][:, 0])
        cure = "Are many of the polygons the same, or is the tolerance in another unit?"
        first, second = touching_pairs(
            shapes,
            rook=self.rook,
            tolerance=self.tolerance,
            spherical=spherical,
            check=lambda count: self._check_links(count, cure),
        )
        weights = None
        if self.inverse_distance:
            distances = np.linalg.norm(inputs["points"][first] - inputs["points"][second], axis=1)
            areas = shapely.area(shapes)
            if spherical:
                distances = arc(distances)
                areas *= np.radians(EARTH_RADIUS) ** 2 * np.cos(np.radians(inputs["coords"][:, 1]))
            radii = np.sqrt(np.minimum(areas[first], areas[second]) / np.pi)
            distances = np.where(distances > 1e-6 * radii, distances, radii)
            weights = 1 / np.where(distances > 0, distances, 1)
        return from_pairs(np.column_stack([first, second]), weights, len(shapes))
