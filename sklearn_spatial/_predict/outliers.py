"""The range of each feature over which a classifier's coefficients are trusted.

An unpenalised fit can give a few outlying rows any index, through large coefficients that cancel.
Another outlier then gets a probability of exactly 0 or 1, and so do its neighbours.
"""

import numpy as np

from sklearn_spatial._types import Array

# The central range leaves out this share of the distinct values at each end. It is widened by
# this many times its width, which for a normal feature reaches eleven standard deviations.
_TAIL, _MARGIN = 0.01, 2.0


def trusted_range(features: Array) -> Array:
    """Return the least and the greatest value of each column that is taken as it is."""
    limits = np.empty((2, features.shape[1]))
    for j, column in enumerate(features.T):
        # Distinct values, so that a rare dummy, or the tail of a column of zeros, is no outlier.
        low, high = np.quantile(np.unique(column), [_TAIL, 1 - _TAIL])
        limits[:, j] = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    return limits
