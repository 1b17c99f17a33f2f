"""An order of the units for random choices, so that they do not follow the rows' order."""

import numpy as np

from sklearn_spatial._solvers.design import make_design
from sklearn_spatial._types import Array


def feature_ranks(features: Array) -> Array:
    """Rank the units by a fixed mixture of their features.

    The ranks do not change when rows are shuffled, a feature is shifted or stretched, an
    aliased one is added, or a label is changed. Units with the same features keep their order.
    """
    matrix = make_design(features, True).matrix
    n, p = matrix.shape
    key = np.einsum("ij,j->i", matrix, 1 / np.sqrt(np.pi - 1 + np.arange(p)))
    ranks = np.empty(n, np.intp)
    ranks[np.argsort(key, kind="stable")] = np.arange(n)
    return ranks
