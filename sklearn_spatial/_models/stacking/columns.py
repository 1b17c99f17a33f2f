"""The columns that the learners see. Nothing here depends on a label."""

from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sklearn_spatial._models.stacking.encoding import ORDERED, Encoding
from sklearn_spatial._models.stacking.scales import Queries, standardised
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

# Between these distances beyond the map, in widths of it, a position stops meaning anything.
_EDGE, _ELSEWHERE = 0.5, 1.5
_LANDMARKS = 20
# A categorical's commonest levels get a column each.
MOST_DUMMIES = 12


def _directions(points: Array) -> Array:
    """Return the map's axes and directions between them, since trees cut along columns only."""
    axes = np.eye(points.shape[1])
    if len(axes) > 2:  # A small part of a sphere is flat.
        variances, vectors = np.linalg.eigh(np.cov(points.T))
        axes = vectors.T[variances >= 0.05**2 * variances[-1]][-3:]
    angles = np.pi / 8 * np.array([2, 6, 1, 3, 5, 7][: 6 if len(axes) == 2 else 2])
    turned = [np.cos(t) * a + np.sin(t) * b for t in angles for a, b in combinations(axes, 2)]
    return np.column_stack([*axes, *turned])


@record("stacking_columns")
@dataclass(frozen=True)
class Columns:
    """Makes a table of the features, their means among the neighbours, and positions.

    Positions run from 0 to 1 over the training units, and stop there, so that no learner
    extends a trend beyond the map.
    """

    names: list[str] | None  # Of the table's features, if the user's X had any.
    centre: Array
    spread: Array
    directions: Array
    low: Array
    span: Array
    landmarks: Array  # Positions spread over the training units.
    dummies: dict[int, Array] = field(default_factory=dict)  # The codes that get a column.
    unordered: list[int] = field(default_factory=list)  # Features whose codes are no numbers.
    # The intercepts and slopes that predict the neighbours' means from a unit's own features.
    usual: Array | None = None

    @classmethod
    def of(cls, training: Queries, encoding: Encoding, named: bool) -> Self:
        """Learn the scales from the training units whose labels count."""
        dummies, names, features = {}, list(encoding.names), training.features
        for j, levels in encoding.levels.items():
            codes, counts = np.unique(features[:, j].astype(int), return_counts=True)
            dummies[j] = codes[np.argsort(-counts, kind="stable")[:MOST_DUMMIES]]
            names += [f"{names[j]}_{[*levels, 'missing'][code]}" for code in dummies[j]]
        unordered = [j for j, kind in encoding.kinds.items() if kind != ORDERED]
        names = [name for j, name in enumerate(names) if j not in unordered]
        none = np.zeros(0)
        plan = cls(names if named else None, none, none, none, none, none, none, dummies, unordered)

        own, means = plan._measured(training)
        centre, spread = np.median(own, axis=0), own.std(axis=0)
        # A few wild values must not squeeze all the others into a point.
        bulk = 3 * np.ptp(np.quantile(own, [0.05, 0.95], axis=0), axis=0)
        spread = np.where(bulk > 0, np.minimum(spread, bulk), spread)
        spread = np.where(spread > 1e-12 * np.abs(centre), spread, np.inf)
        plan = replace(plan, centre=centre, spread=spread)
        if training.points is None or means is None:
            return plan
        scores = (own - own.mean(axis=0)) / spread
        slopes = (scores * means / spread).mean(axis=0) / np.maximum(scores.var(axis=0), 1e-9)
        usual = np.array([means.mean(axis=0) - slopes * own.mean(axis=0), slopes])
        return replace(plan, usual=usual)._on_map(training.points)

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

    def _measured(self, rows: Queries) -> tuple[Array, Array | None]:
        """Return the rows' features and their neighbours' means. An island's are its own."""
        own = self._numbers(rows.features)
        if rows.around is None:
            return own, None
        links = standardised(rows.links)
        units, at = np.unique(links.indices, return_inverse=True)
        links = sparse.csr_array((links.data, at, links.indptr), (len(own), len(units)))
        means = links @ self._numbers(rows.around.features[units])
        return own, np.where(np.diff(links.indptr)[:, None], means, own)

    def _positions(self, points: Array) -> Array:
        return (points @ self.directions - self.low) / self.span

    def elsewhere(self, rows: Queries) -> Array:
        """Return 0 for rows on or beside the map, rising to 1 for those nowhere near it."""
        if rows.points is None or not len(self.span):
            return np.full(len(rows.features), float(len(self.span) > 0))
        beyond = np.abs(self._positions(rows.points) - 0.5).max(axis=1) - 0.5
        return np.clip((beyond - _EDGE) / (_ELSEWHERE - _EDGE), 0, 1)

    def moved(self, table: Array, landmark: Array) -> Array:
        """Return the table with every row at one position."""
        return np.hstack([table[:, : -len(landmark)], np.tile(landmark, (len(table), 1))])

    def table(self, rows: Queries, remoteness: Array | None = None) -> Array:
        """Return the rows' columns. Remote rows get the neighbours that are usual for them."""
        own, means = self._measured(rows)
        if means is None:
            return own
        if remoteness is not None and self.usual is not None:
            means += remoteness[:, None] * (self.usual[0] + self.usual[1] * own - means)
        positions = np.zeros((len(own), len(self.span)))
        if rows.points is not None and len(self.span):
            positions = np.clip(self._positions(rows.points), 0, 1).round(9)
        return np.hstack([own, means, positions])

    def parts(self, table: Array) -> list[Array]:
        """Split a table into standard scores of the features and of the means, and positions."""
        own, means, positions = np.split(
            table, [len(self.centre), table.shape[1] - len(self.span)], axis=1
        )
        scores = [(e - self.centre) / self.spread if e.shape[1] else e for e in (own, means)]
        return [*scores, positions]
