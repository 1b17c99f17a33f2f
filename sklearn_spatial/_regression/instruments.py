"""Instruments for a spatial lag: the features and their lags."""

from collections.abc import Sequence

import numpy as np

from sklearn_spatial._linalg.algebra import (
    cross_products,
    independent_columns,
    inverse,
    inverse_root,
)
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.limit import LongRun
from sklearn_spatial._types import Array

# Up to this many columns that are mostly constant, each has its own lags.
_MOST_DUMMIES = 100


class Instruments:
    """An orthonormal basis Z of the span of some blocks of columns, never formed whole."""

    def __init__(self, blocks: Sequence[Array]) -> None:
        self.blocks = [block for block in blocks if block.shape[1]] or list(blocks[:1])
        gram = cross_products(self.blocks)
        keep = independent_columns(gram)
        root = inverse_root(gram[np.ix_(keep, keep)])
        self.basis = np.zeros((len(gram), root.shape[1]))
        self.basis[keep] = root
        self.count: int = root.shape[1]

    def project(self, *columns: Array, weight: Array | None = None) -> Array:
        """Return ``Z' diag(weight) [columns]``."""
        return self.basis.T @ cross_products(self.blocks, columns, weight)

    def combine(self, coefficients: Array) -> Array:
        """Return ``Z coefficients``."""
        ends = np.cumsum([block.shape[1] for block in self.blocks])
        parts = np.split(self.basis @ coefficients, ends[:-1])
        return np.sum([block @ part for block, part in zip(self.blocks, parts, strict=True)], 0)


def _lags(features: Array, graph: LagGraph, order: int | str) -> list[Array]:
    lags = [graph.rows.times(features)]
    if isinstance(order, str):
        return [*lags, LongRun(graph, "instrument_order").times(features)]
    while len(lags) < order:
        lags.append(graph.rows.times(lags[-1]))
    return lags


def of_large_factor(features: Array) -> Array:
    """Mark the columns that are mostly constant, if they are too many to be lagged one by one.

    The lags of hundreds of dummies cost cubic time, and bring the bias of many instruments.
    """
    if features.shape[1] > _MOST_DUMMIES:
        middle = np.partition(features, len(features) // 2, axis=0)[len(features) // 2]
        is_dummy = np.mean(features == middle, axis=0) >= 0.5
        return is_dummy & (is_dummy.sum() > _MOST_DUMMIES)
    return np.zeros(features.shape[1], bool)


def with_factor_effect(features: Array, is_dummy: Array, outcomes: Array) -> Array:
    """Replace the marked columns by their least-squares effect on the centred ``outcomes``."""
    coefficients = inverse(cross_products([features])) @ (features.T @ outcomes)
    return np.column_stack([features[:, ~is_dummy], features @ (coefficients.T * is_dummy).T])


def feature_lags(features: Array, graphs: Sequence[LagGraph], order: int | str) -> list[Array]:
    """Return ``[WX, W²X, ..., MX, M²X, ..., WMX]``.

    The order ``"limit"`` gives Santos and Proença's ``[WX, W∞X]``.
    """
    lags = [_lags(features, graph, order) for graph in graphs if features.shape[1]]
    if len(lags) == 2 and order != 1:
        lags.append([graphs[0].rows.times(lags[1][0])])
    return [block for each in lags for block in each]
