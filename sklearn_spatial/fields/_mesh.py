"""A triangular mesh that is fine near the data, and coarsens away from them.

Its nodes are those of nested equilateral lattices, each kept within a few of its own steps of a
data point. So clusters get fine triangles and gaps get few, a wide margin costs little, and the
mesh does not depend on the order of the points.

A sphere is meshed in its stereographic projection. That preserves angles, and so the stiffness
matrix; only the areas need a correction.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, spatial

from sklearn_spatial._graph.neighbours import EARTH_RADIUS
from sklearn_spatial._linalg.prior_terms import FiniteElements
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array, Csr

# The two steps of a lattice of spacing one.
_STEPS = np.array([[1.0, 0.0], [0.5, np.sqrt(0.75)]])
# How many of its steps from the data the finest lattices reach, and all the others.
_REACHES, _OUTER_REACH = (2.0, 4.0, 4.0, 4.0), 2.7
_BOUNDARY_NODES = 16
# The triangulation loses precision if the spacing is a smaller share of the mesh's radius.
FINEST = 2e-6


@record("plane")
@dataclass(frozen=True, eq=False)
class Plane:
    """Maps locations to a plane whose origin is amid the data.

    For a sphere ``axes`` has two directions in the plane, and the one to its origin.
    """

    centre: Array
    axes: Array | None = None

    @classmethod
    def around(cls, points: Array, spherical: bool) -> "Plane":
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        if not spherical:
            return cls(centre)
        # The point opposite the origin goes to infinity, so it must be far from all data.
        k = np.arange(2_000) + 0.5
        height, angle = 1 - k / 1_000, np.pi * (1 + np.sqrt(5)) * k
        ring = np.sqrt(1 - height**2)
        poles = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])
        if centre.any():
            poles = np.vstack([-centre / np.linalg.norm(centre), poles])
        cells = np.unique(np.round(points / (0.01 * EARTH_RADIUS)), axis=0) * 0.01
        clearance = spatial.cKDTree(cells).query(poles)[0]
        origin = -poles[np.argmax(clearance >= clearance.max() - 0.02)]
        east = np.cross([0.0, 0.0, 1.0] if abs(origin[2]) < 0.99 else [1.0, 0.0, 0.0], origin)
        east /= np.linalg.norm(east)
        return cls(0 * centre, np.array([east, np.cross(origin, east), origin]))

    def project(self, points: Array) -> Array:
        if self.axes is None:
            return np.pad(points - self.centre, [(0, 0), (0, 2 - points.shape[1])])
        turned = points @ self.axes.T
        return 2 * turned[:, :2] / np.maximum(1 + turned[:, 2:] / EARTH_RADIUS, 1e-12)

    def magnification(self, projected: Array) -> Array:
        """Return the length in the plane of a true length of one."""
        if self.axes is None:
            return np.ones(len(projected))
        return 1 + (projected**2).sum(axis=1) / (2 * EARTH_RADIUS) ** 2


def _distinct(cells: Array) -> Array:
    """Return the distinct rows of pairs of integers, in sorted order."""
    keys = np.unique(((cells[:, 0] + 2**30) << 32) + (cells[:, 1] + 2**30))
    return np.column_stack([keys >> 32, keys & (2**32 - 1)]) - 2**30


def _disc(reach: float) -> Array:
    steps = np.arange(-5, 6)
    cells = np.column_stack([np.repeat(steps, 11), np.tile(steps, 11)])
    return cells[np.linalg.norm(cells @ _STEPS, axis=1) <= reach + 1e-9]


def lattice_nodes(
    plane: Plane, projected: Array, spacing: float, radius: float, most: float = np.inf
) -> Array | None:
    """Return the nodes of a mesh within ``radius`` of the origin, or None if over ``most``."""
    finest = np.floor(np.log2(plane.magnification(projected)))
    steps, found = projected @ np.linalg.inv(spacing * _STEPS), []
    for first in np.unique(finest).astype(int):
        # Quarter steps keep the coarser lattices' cells accurate, and the points few.
        near = _distinct(np.round(steps[finest == first] * 2.0 ** (2 - first)).astype(np.int64))
        for k in range(max(int(np.log2(radius / spacing)) - first, 1)):
            cells = _distinct(np.round(near / 2.0 ** (k + 2) + 1e-9).astype(np.int64))
            if len(cells) > most:
                return None
            disc = _disc(_REACHES[k] if k < len(_REACHES) else _OUTER_REACH)
            found.append(_distinct((cells[:, None] + disc).reshape(-1, 2)) << (first + k))
    cells = _distinct(np.vstack(found))
    # A small fixed displacement leaves no four nodes on a circle, so the triangulation is unique.
    jitter = np.sin(cells @ [[12.9898, 39.3468], [78.233, 11.1353]] + cells[:, ::-1] ** 2 % 97)
    nodes = spacing * (cells @ _STEPS + 0.01 * jitter)
    angles = 2 * np.pi * np.arange(_BOUNDARY_NODES) / _BOUNDARY_NODES
    boundary = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    nodes = np.vstack([nodes[np.linalg.norm(nodes, axis=1) < 0.85 * radius], boundary])
    return None if len(nodes) > most else nodes


@record("mesh")
@dataclass(frozen=True, eq=False)
class Mesh:
    """Nodes in a plane, of which the last form the boundary. ``spacing`` holds near the data."""

    plane: Plane
    nodes: Array
    spacing: float

    @cached_property
    def _triangulation(self) -> spatial.Delaunay:
        return spatial.Delaunay(self.nodes)

    @cached_property
    def elements(self) -> FiniteElements:
        corners, m = self._triangulation.simplices, len(self.nodes)
        # Each corner's opposite edge.
        edges = self.nodes[corners[:, [2, 0, 1]]] - self.nodes[corners[:, [1, 2, 0]]]
        areas = np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
        products = np.einsum("tai,tbi->tab", edges, edges) / (4 * areas[:, None, None])
        at = np.repeat(corners, 3, axis=1).ravel(), np.tile(corners, 3).ravel()
        stiffness = sparse.coo_array((products.ravel(), at), (m, m)).tocsr()
        true_areas = areas / self.plane.magnification(self.nodes[corners].mean(axis=1)) ** 2
        return FiniteElements(np.bincount(corners.ravel(), np.repeat(true_areas / 3, 3)), stiffness)

    def loadings(self, points: Array) -> Csr:
        """Return each point's weights on the corners of its triangle.

        The boundary's nodes get no weight, so the field falls to zero there, as it is beyond.
        """
        projected, triangulation = self.plane.project(points), self._triangulation
        # The search walks from the last point's triangle, so take the points along narrow strips.
        strips = np.floor(projected[:, 1] / (4 * self.spacing))
        order = np.lexsort([projected[:, 0] * (1 - 2 * (strips % 2)), strips])
        triangles = np.empty(len(points), np.intp)
        triangles[order] = triangulation.find_simplex(projected[order])
        corners, maps = triangulation.simplices[triangles], triangulation.transform[triangles]
        weights = np.einsum("nij,nj->ni", maps[:, :2], projected - maps[:, 2])
        weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
        weights[(triangles[:, None] < 0) | (corners >= len(self.nodes) - _BOUNDARY_NODES)] = 0
        ends = np.arange(0, weights.size + 1, 3, dtype=corners.dtype)
        shape = len(points), len(self.nodes)
        return sparse.csr_array((weights.ravel(), corners.ravel(), ends), shape)
