"""An order of the units for random choices, so that they do not follow the rows' order."""

import numpy as np

from sklearn_spatial._regression.design import make_design
from sklearn_spatial._types import Array


def feature_ranks(features: Array) -> Array:
    """Rank the units by a fixed mixture of their features.

    The ranks do not change when rows or columns are shuffled, a feature is shifted or stretched, an
    aliased one is added, or a label is changed. Units with the same features keep their order.
    """
    matrix, n = make_design(features, True).matrix, len(features)
    key = np.einsum("ij->i", matrix) + np.einsum("ij,ij->i", matrix, matrix) / np.pi
    ranks = np.empty(n, np.intp)
    ranks[np.argsort(key, kind="stable")] = np.arange(n)
    return ranks
