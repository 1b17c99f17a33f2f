"""The points whose Voronoi cells a new point's would touch."""

import numpy as np

from sklearn_spatial._compile import kernel
from sklearn_spatial._graph.neighbours import EARTH_RADIUS
from sklearn_spatial._types import Array

# Neighbours are sought among this many addresses. On an even map one in a thousand lies beyond.
CANDIDATES = 24


@kernel
def _touching(offsets: Array) -> Array:
    """Tell which of each row's candidates, given as offsets from it, own part of its border.

    Beyond two dimensions only the border's point on the line to the candidate is tried.
    """
    m, width, dimensions = offsets.shape
    touches = np.zeros((m, width), dtype=np.bool_)
    for row in range(m):
        for j in range(width):
            own = offsets[row, j]
            # The bisector is own / 2 + t * (own turned by a right angle), for t in (low, high).
            low, high = -np.inf, np.inf
            for k in range(width):
                other = offsets[row, k]
                margin = size = 0.0
                for axis in range(dimensions):
                    margin += other[axis] * (other[axis] - own[axis]) / 2
                    size += other[axis] ** 2
                if k == j or size == 0:
                    continue
                slope = own[0] * other[1] - own[1] * other[0] if dimensions == 2 else 0.0
                if slope > 1e-12 * size:
                    high = min(high, margin / slope)
                elif slope < -1e-12 * size:
                    low = max(low, margin / slope)
                elif margin < 0:
                    high = -np.inf
                if not high - low > 1e-9:
                    break
            touches[row, j] = high - low > 1e-9
    return touches


def voronoi_neighbours(points: Array, candidates: Array, spherical: bool) -> Array:
    """Tell which ``candidates``, of shape (points, width, axes), are each point's neighbours."""
    offsets = candidates - points[:, None]
    if spherical:
        # A stereographic projection about each point keeps circles circles.
        up = points / EARTH_RADIUS
        east = np.cross(np.eye(3)[np.abs(up).argmin(axis=1)], up)
        east /= np.linalg.norm(east, axis=1, keepdims=True)
        local = offsets @ np.stack([east, np.cross(up, east), up], axis=2)
        offsets = local[:, :, :2] / np.maximum(2 + local[:, :, 2:] / EARTH_RADIUS, 1e-9)
    return _touching(np.ascontiguousarray(offsets))
