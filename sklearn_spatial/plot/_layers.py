"""Drawing values on a map, as an image, hexagons or points, and choosing their colours."""

from typing import Any

import numpy as np

from sklearn_spatial._types import Array
from sklearn_spatial.plot._common import marker_area

SIGNED = ("residual", "change")
COLOURS = dict.fromkeys(SIGNED, "RdBu_r") | {"width": "magma_r"}
# Beyond this many, points hide each other, and what shows depends on their order.
MAX_POINTS = 10_000
# A grid has at least this many points, which fill this share of its bounding box.
_MIN_CELLS, _MIN_FILL = 16, 0.1
# Any other style, such as a marker's size, asks for points.
_IMAGE_STYLES = {"cmap", "norm", "vmin", "vmax", "alpha", "interpolation", "zorder", "rasterized"}


def _grid(points: Array) -> tuple[Array, Array] | None:
    """Return each point's column and row, and the two steps; or None if they form no grid."""
    gaps = [np.diff(np.unique(axis)) for axis in points.T]
    gaps = [each[each > 1e-6 * each.sum()] for each in gaps]
    if len(points) < _MIN_CELLS or not all(map(len, gaps)):
        return None
    # Counting steps gap by gap keeps rounded coordinates from adding up their errors.
    counts = np.array([np.rint(each / each.min()).sum() for each in gaps])
    if len(points) < _MIN_FILL * np.prod(counts + 1):
        return None
    steps = np.ptp(points, axis=0) / counts
    positions = (points - points.min(axis=0)) / steps
    cells = np.rint(positions).astype(np.intp)
    is_single = np.bincount(cells @ [1, int(counts[0]) + 1]).max() == 1
    return (cells, steps) if is_single and np.abs(positions - cells).max() < 0.1 else None


def image(ax: Any, points: Array, values: Array, style: dict[str, Any]) -> Any:
    """Draw a regular grid, whose cells may be missing or in any order. Else return None."""
    if not set(style) <= _IMAGE_STYLES or (grid := _grid(points)) is None:
        return None
    cells, steps = grid
    pixels = np.full(cells.max(axis=0)[::-1] + 1, np.nan)
    pixels[cells[:, 1], cells[:, 0]] = values
    extent = np.column_stack([points.min(axis=0) - steps / 2, points.max(axis=0) + steps / 2])
    return ax.imshow(pixels, origin="lower", extent=extent.ravel(), aspect=ax.get_aspect(), **style)


def hexagons(ax: Any, points: Array, values: Array, across: int, style: dict[str, Any]) -> Any:
    # Regular hexagons need a grid with the map's proportions.
    stretch = ax.get_aspect()
    sides = np.ptp(points, axis=0) * [1, stretch]
    width = sides.max() / across or 1.0
    grid = np.ceil(np.maximum(sides / [width, np.sqrt(3) * width], 1)).astype(int)
    low, span = points.min(axis=0), grid * [width, np.sqrt(3) * width / stretch]
    extent = np.column_stack([low, low + span]).ravel()
    options = {"gridsize": tuple(grid), "extent": extent, "mincnt": 1, "linewidths": 0.2}
    return ax.hexbin(*points.T, C=values, **(options | style))


def markers(ax: Any, points: Array, values: Array, style: dict[str, Any]) -> Any:
    options = {"s": marker_area(len(points)), "linewidths": 0}
    return ax.scatter(*points.T, c=values, **(options | style))


def colour_range(shown: Array, kind: str) -> tuple[float, float]:
    """Return limits that a few extreme values cannot stretch."""
    if kind == "probability":
        return 0.0, 1.0
    if kind in SIGNED:
        sizes = np.abs(shown)
        if kind == "change":  # Most of the map may be unaffected by a scenario.
            sizes = sizes[sizes >= 0.01 * sizes.max()]
        limit = float(np.quantile(sizes, 0.99)) or 1.0
        return -limit, limit
    low, high = np.quantile(shown, [0.005, 0.995])
    # A nearly constant map gets a wider range, so that it looks constant.
    smallest = 0.1 if kind == "lag" else 1e-4 * abs(high)
    pad = max(smallest - (high - low), 0) / 2
    return low - pad, high + pad
