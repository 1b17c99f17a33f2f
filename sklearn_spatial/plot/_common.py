"""What the displays share: axes, locations, colours and passages of their docstrings."""

from typing import Any

import numpy as np

from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._rows.geometry import unbroken
from sklearn_spatial._types import Array
from sklearn_spatial.weights._source import Source, UnitInputs

# Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#D55E00", "#444444"

NO_LOCATIONS = (
    "The weights hold no locations to draw. Pass coords: a table of the units' locations, or "
    "the names of the columns of X that hold them."
)

_PASSAGES = {
    "ax": """\
ax : matplotlib Axes, optional
    Where to draw; by default a new figure.""",
    "metric": """\
metric : {"euclidean", "haversine"}, default="euclidean"
    ``"haversine"`` if ``coords`` holds longitude and latitude.""",
    "scenario": """\
estimator : estimator
    A fitted model with coefficients, or a pipeline or search that holds one.
before, after : DataFrame or array of shape (n_samples, n_features)
    The same units, as they are and as they would be.""",
    "where": """\
coords : names or table, optional
    The locations, in any form that a recipe takes; by default the model's own.
{metric}
pos_label : object, optional
    The class to map; by default the second of two.""",
    "alpha": """\
alpha : float, default=0.05
    The share of intervals that may miss.""",
    "ax_style": """\
{ax}
**style : dict
    Passed to `plot`.""",
}
with_passages = documented(**_PASSAGES)


def axes(ax: Any, size: tuple[float, float] | None = None, count: int = 1) -> Any:
    """Return ``ax``, or the axes of a new figure with ``count`` of them side by side."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Drawing needs matplotlib, which sklearn-spatial does not install by default. "
            "Run: pip install matplotlib"
        ) from error
    return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]


def locations(sources: dict[str, Source], inputs: dict[str, UnitInputs]) -> tuple[Array, bool]:
    """Return the units' coordinates as they were given, and whether those are degrees."""
    for name in sorted(sources, key=lambda name: name != "coords"):
        if sources[name].has_points:
            return inputs[name]["coords"], sources[name].spherical
    raise ValueError(NO_LOCATIONS)


def plane(points: Any, geographic: bool = False) -> Array:
    """Return points as an array with two columns, or say why they cannot be drawn."""
    points = np.asarray(points, dtype=float)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"A map needs two coordinates for each unit. Got shape {points.shape}.")
    return unbroken(points) if geographic else points


def literal(text: Any) -> str:
    """Return a name that matplotlib shows as it is, and does not read as mathematics."""
    return str(text).replace("$", r"\$")


def frame_map(ax: Any, points: Array, geographic: bool) -> None:
    """Give the axes true proportions."""
    stretch = 1.0
    if geographic:
        stretch = 1 / max(float(np.cos(np.radians(np.median(points[:, 1])))), 0.1)
        ax.set(xlabel="Longitude", ylabel="Latitude")
    ax.set_aspect(stretch)
    ax.margins(0.02)
    ax.locator_params(nbins=4)
    ax.ticklabel_format(useOffset=False, style="plain")
    if geographic and points[:, 0].min() < 180 < points[:, 0].max():
        ax.xaxis.set_major_formatter(lambda east, _: f"{east - 360 * (east > 180):g}")
    ax.tick_params(labelsize="small")


def marker_area(n: int) -> float:
    """Return a marker size at which ``n`` points fill a map without hiding each other."""
    return float(np.clip(30_000 / n, 0.3, 36))
