"""Signs that rows to predict are not where the user thinks."""

import warnings

import numpy as np
import pandas as pd

from sklearn_spatial._data.sameness import equal_to_rounding, spreads
from sklearn_spatial._rows.ids import Roster, counts_from_zero
from sklearn_spatial._types import Array

# In diagonals of the map: a neighbouring region is nearer, and another CRS farther.
_FAR = 3.0
# From this many rows on, a fresh index shows in their correlation with the units' features.
_FEW = 8


def extent_of(points: Array) -> Array:
    """Return the lowest and the highest corner of the points' box."""
    return np.array([[axis.min(), axis.max()] for axis in points.T]).T


def warn_if_off_the_map(points: Array, extent: Array) -> None:
    """Warn if every point lies far outside ``extent``."""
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


def warn_if_typed_anew(
    roster: Roster, index: pd.Index | None, given: Array, units: Array, training: Array
) -> None:
    """Warn of a few rows, numbered from 0, that have nothing in common with those ``units``."""
    if index is None or len(index) >= min(_FEW, len(training)) or not counts_from_zero(index):
        return
    sample, spread = training[:: 1 + len(training) // 2_000], spreads(training)
    for row, known in zip(given, training[units], strict=True):
        # A scenario nudges the features, or leaves alone a value that few units have.
        rare = equal_to_rounding(known, sample, spread).sum(axis=0) <= 1 + 0.05 * len(sample)
        near = np.abs(row - known) <= 0.1 * spread
        if near.all() or (rare & equal_to_rounding(row, known, spread)).any():
            return
    warnings.warn(
        f"The rows of X are numbered from 0, so they are scored as the units with those ids in "
        f"{roster.name}, but their features are not those units'. To score new places, keep the "
        'locations in columns of X and fit with a recipe that names them: coords=["x", "y"].',
        stacklevel=2,
    )
