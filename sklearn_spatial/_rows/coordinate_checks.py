"""Locations that are valid, but look like a mistake."""

import re
import warnings

import numpy as np
from pyproj import Proj
from pyproj.exceptions import ProjError

from sklearn_spatial._rows.fields import POINTS, Field
from sklearn_spatial._types import Array

# What geocoders and survey files write for an unknown place.
_PLACEHOLDERS = (0, -999, -9_999, -99_999)
# In diagonals of the map: a neighbouring region is nearer, and another CRS farther.
_FAR = 3.0


def warn_of_unlikely_coordinates(field: Field, coords: Array) -> None:
    """Warn about the training rows' locations."""
    if field.names is not None and len(set(field.names)) < len(field.names):
        warnings.warn(
            f"{field.name} names one column twice: {field.names}. Name each axis once.",
            stacklevel=2,
        )
    _warn_if_scaled(field, coords)
    _warn_of_placeholders(field, coords)


def _warn_if_scaled(field: Field, points: Array) -> None:
    if field.kind != POINTS or field.names is None or len(points) < 3:
        return
    if all(abs(axis.mean()) < 1e-5 and abs(axis.std() - 1) < 1e-5 for axis in points.T):
        warnings.warn(
            f"The coordinates {field.names} have mean 0 and variance 1, as if they went through "
            "StandardScaler, which distorts distances and changes their unit. Keep them out of "
            "it: use sklearn_spatial.pipeline.Pipeline, or move them to the index with "
            f"X.set_index({field.names}, append=True).",
            stacklevel=2,
        )


def _warn_of_placeholders(field: Field, coords: Array) -> None:
    if coords.shape[1] != 2:
        return
    x, y = coords.T
    for value in np.intersect1d(x[x == y], _PLACEHOLDERS):
        others = coords[(x != value) | (y != value)]
        if len(others) < 30:
            continue
        low, high = others.min(axis=0), others.max(axis=0)
        if np.maximum(low - value, value - high).max() > (high - low).max():
            warnings.warn(
                f"Some locations in {field.name} are exactly ({value:g}, {value:g}), far from all "
                "the others. If that stands for an unknown place, drop those rows or geocode them: "
                "they get the wrong neighbours.",
                stacklevel=3,
            )


def warn_if_degrees_on_plane(field: Field, coords: Array) -> None:
    """Warn if columns named as longitude and latitude are measured as if a degree were square."""
    titles = [str(each).lower() for each in field.names or field.titles or []]
    latitude = [k for k, title in enumerate(titles) if "lat" in title]
    if field.geographic or len(titles) != 2 or not latitude:
        return
    at = latitude[-1] if re.search("lon|lng", titles[1 - latitude[-1]]) else latitude[0]
    in_range = np.abs(coords[:, at]).max() <= 90 and np.abs(coords[:, 1 - at]).max() <= 360
    if not (in_range and re.search("lon|lng", titles[1 - at])):
        return
    stretch = 1 / np.cos(np.radians(np.median(np.abs(coords[:, at]))))
    if stretch > 1.1:
        warnings.warn(
            f"{field.name} looks like longitude and latitude, but is measured on a plane, where "
            f"distances from east to west count {stretch:.2f} times their length. Set "
            "metric='haversine', and give any radius or bandwidth in metres. If the coordinates "
            "are not degrees, rename the columns.",
            stacklevel=2,
        )


def warn_if_colocated(name: str, coords: Array, period_codes: Array | None, k: int) -> None:
    """Warn if nearly all of the ``k`` nearest neighbours are at a unit's own location."""
    mixed = coords @ np.pi ** np.arange(coords.shape[1])
    counts = np.unique(
        mixed if period_codes is None else mixed + 1j * period_codes, return_counts=True
    )[1]
    share = counts @ np.minimum(counts - 1, k) / (k * len(coords))
    if share >= 0.75 and counts.max() > k + 1:
        warnings.warn(
            f"{share:.0%} of the links of {name} stay at one address: up to {counts.max():,} units "
            f"share a location, and the same {k} of them are the others' neighbours. The lag then "
            "rests on an arbitrary choice, and says nothing of nearby places. Use RadiusWeights "
            "with a radius that reaches the next addresses; or, for what an address has in common, "
            "a likelihood such as SpatialLogitML with field=MaternField(...) or random_effects=.",
            stacklevel=2,
        )


def warn_if_stretched(field: Field, coords: Array, parameter: str) -> None:
    """Warn if a distance is given in a projection that stretches the map, as Web Mercator does."""
    if field.crs is None or field.geographic:
        return
    try:
        projection = Proj(field.crs)
        x, y = np.median(coords[:: 1 + len(coords) // 1_000], axis=0)
        factors = projection.get_factors(*projection(x, y, inverse=True))
    except ProjError:  # A site's own grid has no place on the Earth.
        return
    scales = np.array([factors.meridional_scale, factors.parallel_scale])
    if np.isfinite(scales).all() and np.abs(scales - 1).max() > 0.1:
        warnings.warn(
            f"The CRS of {field.name} stretches distances here by over a tenth, so {parameter} is "
            "not a distance on the ground. Set metric='haversine' for true metres, or project "
            "with to_crs(frame.estimate_utm_crs()).",
            stacklevel=2,
        )


def warn_if_off_the_map(points: Array, extent: Array) -> None:
    """Warn if every point lies far outside the box whose corners are ``extent``."""
    low, high = extent
    limit = _FAR * np.linalg.norm(high - low)
    for some in (points[:1], points):
        if not limit or np.linalg.norm(some - np.clip(some, low, high), axis=1).min() <= limit:
            return
    warnings.warn(
        "All the rows of X are far off the map that was fitted, by several times its width. Are "
        "their coordinates in the same CRS, unit and order as in fit? If not, convert them. If "
        "they are another region, give a model their graph or recipe, as in predict(X, W=...).",
        stacklevel=2,
    )
