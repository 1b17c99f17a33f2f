"""An order of the units for random choices, so that they do not follow the rows' order."""

import numpy as np

from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._linalg.algebra import inverse_root
from sklearn_spatial._regression.design import make_design
from sklearn_spatial._types import Array


def feature_ranks(features: Array) -> Array:
    """Rank the units by a fixed mixture of their features.

    The ranks do not change when rows or columns are shuffled, a feature is shifted or stretched, an
    aliased one is added, or a label is changed. Units with the same features keep their order.
    """
    matrix = make_design(features, True).matrix
    key = np.einsum("ij->i", matrix) + np.einsum("ij,ij->i", matrix, matrix) / np.pi
    return _ranks(key)


def invariant_ranks(features: Array) -> Array:
    """Rank the units in a way that no linear recoding of the features changes.

    The key is a unit's Mahalanobis distance, and its position along the direction of skewness,
    which tells it from its mirror image. Units with the same key keep their order.
    """
    matrix = make_design(features, True).features
    whitened = matrix @ inverse_root(matrix.T @ matrix / len(matrix))
    distance = np.einsum("ij,ij->i", whitened, whitened)
    key = distance + whitened @ (distance @ whitened / len(matrix)) / np.pi
    order = np.argsort(key)
    # Keys that differ only by rounding, such as those of equally common levels, are tied.
    tied = np.empty(len(key), np.intp)
    tied[order] = np.cumsum(np.diff(key[order], prepend=0) > 1e-10)
    return _ranks(tied)


def _ranks(key: Array) -> Array:
    ranks = np.empty(len(key), np.intp)
    ranks[lexical_order([key], len(key))] = np.arange(len(key))
    return ranks
