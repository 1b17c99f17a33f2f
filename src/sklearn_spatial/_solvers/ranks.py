"""An order of the units for random choices, so that they do not follow the rows' order."""

import numpy as np

from sklearn_spatial._types import Array


def feature_ranks(features: Array) -> Array:
    """Rank the units by a fixed mixture of their features.

    The ranks do not change when rows are shuffled, a feature is shifted or stretched, or a
    label is changed. Units with the same features keep their order.
    """
    n, p = features.shape
    spread = np.sqrt(np.maximum(features.var(axis=0), 1e-300)) if n else np.ones(p)
    varies = spread > 1e-12 * np.abs(features[0])
    mixture = np.where(varies, 1 / (spread * np.sqrt(np.pi + np.arange(p))), 0)
    key = np.einsum("ij,j->i", features, mixture)
    ranks = np.empty(n, np.intp)
    ranks[np.argsort(key, kind="stable")] = np.arange(n)
    return ranks
