"""Penalised splines of features, and how a change in a feature moves their bases."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from sklearn_spatial._inference.effects import Change, FeatureChange
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

_INTERVALS, N_COLUMNS = 13, 10


@record("spline")
@dataclass(frozen=True, eq=False)
class Spline:
    """A cubic spline basis whose coefficients are independent and of one variance, a priori.

    On the training rows it is orthogonal to the constant and to the feature, so the feature's own
    coefficient stays that of the best straight line. Beyond their range it is constant.
    """

    feature: int
    knots: Array
    weights: Array  # Of the B-splines in each column of the basis.

    @classmethod
    def learn(cls, feature: int, values: Array, unit: float) -> "Spline":
        """Make a basis whose squares sum to ``unit²``, on average over the ``values``."""
        # Knots lie where the data are, but a long tail still gets some.
        distinct = np.unique(values)
        ranks = np.searchsorted(np.sort(values), distinct) / len(values)
        low, high = np.quantile(distinct, [0.005, 0.995])
        mixed = 2 * ranks / ranks[-1] + (np.clip(distinct, low, high) - low) / (high - low)
        count = min(_INTERVALS, len(distinct) - 1)
        inner = np.interp(np.linspace(0, 3, count + 1), mixed, distinct)
        knots = np.concatenate([inner[[0, 0, 0]], inner, inner[[-1, -1, -1]]])

        # A penalty on second differences of the B-splines' coefficients, with reflecting ends, has
        # cosines for eigenvectors. The prior leaves the roughest of them next to no variance.
        size = count + 3
        frequencies = np.pi * np.arange(1, min(N_COLUMNS, size - 1) + 1) / size
        weights = np.cos(np.outer(np.arange(size) + 0.5, frequencies)) / (1 - np.cos(frequencies))

        # A straight line is a spline too, whose coefficients are its values at the knots' means.
        sample = np.sort(values)[:: 1 + len(values) // 50_000]
        means = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        line = np.column_stack([np.ones(size), (means - sample.mean()) / np.ptp(means)])
        splines = BSpline.design_matrix(sample, knots, 3)
        weights -= line @ np.linalg.lstsq(splines @ line, splines @ weights, rcond=None)[0]
        deviation = np.sqrt(np.sum((splines @ weights) ** 2) / len(sample))
        return cls(feature, knots, weights * unit / deviation)

    @property
    def size(self) -> int:
        return self.weights.shape[1]

    def basis(self, values: Array) -> Array:
        return BSpline(self.knots, self.weights, 3)(np.clip(values, self.knots[0], self.knots[-1]))

    def slopes(self, values: Array) -> Array:
        """Return the derivative of `basis`."""
        inside = np.clip(values, self.knots[0], self.knots[-1])
        return BSpline(self.knots, self.weights, 3)(inside, 1) * (inside == values)[:, None]


@dataclass(frozen=True)
class Splines:
    """Several splines, whose bases follow the features as further columns."""

    members: list[Spline]

    def split(self, coefficients: Array) -> list[Array]:
        """Return the rows that belong to each spline."""
        return np.split(coefficients, np.cumsum([each.size for each in self.members]))[:-1]

    def total(self, features: Array, coefficients: Array) -> Array:
        curves = [
            replace(each, weights=each.weights @ own).basis(features[:, each.feature])
            for each, own in zip(self.members, self.split(coefficients), strict=True)
        ]
        return np.sum(curves, axis=0)

    def columns(self, features: Array) -> Array:
        return np.hstack([features, *(s.basis(features[:, s.feature]) for s in self.members)])

    def change(self, change: Change, features: Array) -> Change:
        """Add the bases' changes to those of the rows' ``features``."""
        is_derivative = change.joint is None
        parts = [self._of_part(part, features, is_derivative) for part in change.parts]
        joint = change.joint
        if joint is not None and (more := self._of_part(joint, features, False)) is not None:
            at, values = np.append(joint.features, more.features), [joint.values, more.values]
            joint = replace(joint, features=at, values=np.hstack(values))
        return Change(change.parts + [part for part in parts if part is not None], joint)

    def _of_part(
        self, part: FeatureChange, features: Array, is_derivative: bool
    ) -> FeatureChange | None:
        if not np.isin([each.feature for each in self.members], part.features).any():
            return None
        rows, values = np.arange(len(features)), part.values
        if part.links is not None:
            # A spline bends differently at each row that an item reaches, so each link is an item.
            links = part.links.tocoo()
            rows, values = links.row, links.data[:, None] * values[links.col]
            items = np.ones(links.nnz), (rows, np.arange(links.nnz))
            sources = links.col if part.sources is None else part.sources[links.col]
            part = replace(
                part, links=sparse.csr_array(items, (len(features), links.nnz)), sources=sources
            )
        columns, changes = [], []
        positions = features.shape[1] + np.arange(sum(each.size for each in self.members))
        for spline, own in zip(self.members, self.split(positions), strict=True):
            for k in np.flatnonzero(part.features == spline.feature):
                before, step = features[rows, spline.feature], values[:, k]
                columns.append(own)
                if is_derivative:
                    changes.append(spline.slopes(before) * step[:, None])
                else:
                    changes.append(spline.basis(before + step) - spline.basis(before))
        return replace(part, features=np.concatenate(columns), values=np.hstack(changes))
