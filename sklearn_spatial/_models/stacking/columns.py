"""The learners' columns that do not depend on any label."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sklearn_spatial._models.stacking.encoding import ORDERED, Encoding
from sklearn_spatial._models.stacking.scales import Queries, standardised
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

# Between these distances beyond the map, in widths of it, the effect of position fades out.
_EDGE, _OUTSIDE = 0.5, 1.5
_LANDMARKS = 20
# A categorical's commonest levels get a column each.
MOST_DUMMIES = 12
_empty = partial(np.zeros, 0)


def _directions(points: Array) -> Array:
    """Return the map's axes and directions between them, since trees cut along columns only."""
    axes = np.eye(points.shape[1])
    if len(axes) > 2:  # A small part of a sphere is flat.
        variances, vectors = np.linalg.eigh(np.cov(points.T))
        axes = vectors.T[variances >= 0.05**2 * variances[-1]][-3:]
    angles = np.pi / 8 * np.array([2, 6, 1, 3, 5, 7][: 6 if len(axes) == 2 else 2])
    oblique = [np.cos(t) * a + np.sin(t) * b for t in angles for a, b in combinations(axes, 2)]
    return np.column_stack([*axes, *oblique])


@record("stacking_columns", formerly={"spread": "scale", "usual": "lag_regression"})
@dataclass(frozen=True)
class Columns:
    """Makes a table of the features, their spatial lags, and positions.

    Positions are scaled to the training units' range and clipped to it, so that no learner
    extrapolates a trend beyond the map.
    """

    names: list[str] | None  # Of the table's features, if the user's X had any.
    centre: Array = field(default_factory=_empty)
    scale: Array = field(default_factory=_empty)
    directions: Array = field(default_factory=_empty)
    low: Array = field(default_factory=_empty)
    span: Array = field(default_factory=_empty)
    landmarks: Array = field(default_factory=_empty)  # The positions of a sample of the units.
    dummies: dict[int, Array] = field(default_factory=dict)  # The codes that get a column.
    unordered: list[int] = field(default_factory=list)  # Features whose codes are nominal.
    # The intercepts and slopes that predict the spatial lags from a unit's own features.
    lag_regression: Array | None = None

    @classmethod
    def of(cls, training: Queries, encoding: Encoding, named: bool) -> Self:
        """Estimate the scaling from the labelled training units."""
        dummies, names, features = {}, list(encoding.names), training.features
        for j, levels in encoding.levels.items():
            codes, counts = np.unique(features[:, j].astype(int), return_counts=True)
            dummies[j] = codes[np.argsort(-counts, kind="stable")[:MOST_DUMMIES]]
            names += [f"{names[j]}_{[*levels, 'missing'][code]}" for code in dummies[j]]
        unordered = [j for j, kind in encoding.kinds.items() if kind != ORDERED]
        names = [name for j, name in enumerate(names) if j not in unordered]
        columns = cls(names if named else None, dummies=dummies, unordered=unordered)

        own, lags = columns._features_and_lags(training)
        centre, scale = np.median(own, axis=0), own.std(axis=0)
        # The scale is capped, so that outliers cannot compress the other values.
        cap = 3 * np.ptp(np.quantile(own, [0.05, 0.95], axis=0), axis=0)
        scale = np.where(cap > 0, np.minimum(scale, cap), scale)
        scale = np.where(scale > 1e-12 * np.abs(centre), scale, np.inf)
        columns = replace(columns, centre=centre, scale=scale)
        if training.points is None or lags is None:
            return columns
        scores = (own - own.mean(axis=0)) / scale
        slopes = (scores * lags / scale).mean(axis=0) / np.maximum(scores.var(axis=0), 1e-9)
        lag_regression = np.array([lags.mean(axis=0) - slopes * own.mean(axis=0), slopes])
        return replace(columns, lag_regression=lag_regression)._on_map(training.points)

    def _on_map(self, points: Array) -> Self:
        directions = _directions(points)
        along = points @ directions
        low, span = along.min(axis=0), np.ptp(along, axis=0)
        span = np.where(span > 1e-9 * span.max(), span, np.inf)
        ranks = (2 * np.arange(_LANDMARKS) + 1) * len(points) // (2 * _LANDMARKS)
        landmarks = (along[KDTree(points).indices[ranks]] - low) / span
        return replace(self, directions=directions, low=low, span=span, landmarks=landmarks)

    def _numbers(self, features: Array) -> Array:
        dummies = [features[:, [j]] == codes for j, codes in self.dummies.items()]
        return np.hstack([np.delete(features, self.unordered, axis=1), *dummies])

    def _features_and_lags(self, rows: Queries) -> tuple[Array, Array | None]:
        """Return the rows' features and their spatial lags. An island's lag is its own value."""
        own = self._numbers(rows.features)
        if rows.neighbours is None:
            return own, None
        links = standardised(rows.links)
        units, at = np.unique(links.indices, return_inverse=True)
        links = sparse.csr_array((links.data, at, links.indptr), (len(own), len(units)))
        lags = links @ self._numbers(rows.neighbours.features[units])
        return own, np.where(np.diff(links.indptr)[:, None], lags, own)

    def _positions(self, points: Array) -> Array:
        return (points @ self.directions - self.low) / self.span

    def outside_map(self, rows: Queries) -> Array:
        """Return 0 for rows on or beside the map, rising to 1 for those far outside it."""
        if rows.points is None or not len(self.span):
            return np.full(len(rows.features), float(len(self.span) > 0))
        beyond = np.abs(self._positions(rows.points) - 0.5).max(axis=1) - 0.5
        return np.clip((beyond - _EDGE) / (_OUTSIDE - _EDGE), 0, 1)

    def table(self, rows: Queries, remoteness: Array | None = None) -> Array:
        """Return the rows' columns. A remote row's lags are predicted from its own features."""
        own, lags = self._features_and_lags(rows)
        if lags is None:
            return own
        if remoteness is not None and self.lag_regression is not None:
            lags += remoteness[:, None] * (
                self.lag_regression[0] + self.lag_regression[1] * own - lags
            )
        positions = np.zeros((len(own), len(self.span)))
        if rows.points is not None and len(self.span):
            positions = np.clip(self._positions(rows.points), 0, 1).round(9)
        return np.hstack([own, lags, positions])

    def parts(self, table: Array) -> list[Array]:
        """Split a table into standardised features, standardised lags, and positions."""
        own, lags, positions = np.split(
            table, [len(self.centre), table.shape[1] - len(self.span)], axis=1
        )
        scores = [(e - self.centre) / self.scale if e.shape[1] else e for e in (own, lags)]
        return [*scores, positions]
