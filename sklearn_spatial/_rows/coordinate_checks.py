"""Locations that are valid, but look like a mistake."""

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
            f"it: move them to the index with X.set_index({field.names}, append=True), or scale "
            "only the features with ColumnTransformer(..., remainder='passthrough', "
            "verbose_feature_names_out=False).",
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
