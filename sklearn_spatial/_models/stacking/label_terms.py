"""The neighbours' labels, summarised as terms of a row's log-probabilities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklearn_spatial._data.identity import spreads
from sklearn_spatial._data.unit_index import OTHER_UNIT_SD, RARELY_COLOCATED, SAME_UNIT_SD
from sklearn_spatial._models.stacking.scales import MultiscaleWeights, Queries
from sklearn_spatial._types import Array, Csr

# What the labels are compared with: the class shares, then two predictions for each unit.
BASELINES = ("labels", "logit's residuals", "learner's residuals")
# Among the label terms: the second scale's labels, and the fourth's labels and last residuals.
_CLOSE, _WIDE, WIDE_RESIDUALS = 3, 9, 11
_MAX_CLASSES = 12
# A row may be a mixture of units this near, so their labels are discounted.
_DISTINCT_SD = OTHER_UNIT_SD - SAME_UNIT_SD


@dataclass(frozen=True)
class ColocatedGroups:
    """Groups of co-located training units, among which a row's match is ambiguous."""

    groups: Array
    features: Array

    @cached_property
    def _scale(self) -> Array:
        """The features' inverse scales, or zero if co-location is rare enough to ignore them."""
        deviations = spreads(self.features)
        is_common = np.mean(np.bincount(self.groups)[self.groups] > 1) > RARELY_COLOCATED
        return is_common / np.where(deviations > 0, deviations, np.inf)

    def discount(self, rows: Queries, row: Array, unit: Array) -> Array:
        """Return a factor for each link: 1, falling to 0 where the row may be that very unit."""
        discount = np.ones(len(row))
        at = np.flatnonzero(self.groups[rows.origin[row]] == self.groups[unit])
        named = rows.named[row[at], None]
        own = np.where(named < 0, rows.features[row[at]], self.features[named[:, 0]])
        gaps = (np.abs(own - self.features[unit[at]]) * self._scale).max(axis=1, initial=0)
        discount[at] = np.clip((gaps - SAME_UNIT_SD) / (_DISTINCT_SD - SAME_UNIT_SD), 0, 1)
        return discount


def as_bytes(probabilities: Array) -> Array:
    """Quantise probabilities to a byte each, with the finest steps near zero."""
    return np.rint(255 * np.sqrt(probabilities)).astype(np.uint8)


def from_bytes(kept: Array) -> Array:
    return (kept / 255) ** 2 if kept.dtype == np.uint8 else kept


def unit_counts(y: Array, expected: Array, weights: Array) -> Array:
    """Return each training unit's label beside its ``expected`` ones, times its weight.

    ``expected`` is units x 2 x classes, and the result units x 3 x classes.
    """
    labels = y[:, None, None] == np.arange(expected.shape[2])
    return np.concatenate([labels, expected], axis=1) * weights[:, None, None]


def at_scales(weights: MultiscaleWeights, counts: Array, shares: Array) -> Array:
    """Return units x classes x terms: for each scale in turn, a term for each baseline.

    A term is the logarithm of observed over expected counts, shrunk so that it is zero
    where no label is observed.
    """

    def sums(matrix: Csr) -> Array:
        flat = matrix @ counts.reshape(len(counts), -1)
        return np.moveaxis(flat.reshape(-1, *counts.shape[1:]), 1, 0)

    terms = []
    for matrix in weights.counts:
        observed, *expected = sums(matrix)
        terms.append(np.log1p(observed / shares))
        terms += [np.log((observed + 0.5) / (each + 0.5)) for each in expected]
    if weights.kriging is not None:
        observed, *expected = sums(weights.kriging)
        positive = np.maximum(observed, 0)
        unexplained = np.maximum(1 - positive.sum(axis=1, keepdims=True), 0)
        terms.append(np.log(positive / shares + unexplained + 0.1))
        terms += [2 * (observed - each) for each in expected]
    return np.stack(terms, axis=2)


def as_features(terms: Array) -> Array:
    """Return the second stage's columns: the labels at three scales, and residuals at the last.

    Only the commonest classes have any.
    """
    chosen = terms[:, :, [_CLOSE, _WIDE if terms.shape[2] > WIDE_RESIDUALS + 1 else 0, -3, -2]]
    chosen = chosen - chosen.mean(axis=1, keepdims=True)
    return chosen[:, int(terms.shape[1] == 2) : _MAX_CLASSES].reshape(len(terms), -1).round(4)


def observed_share(weights: MultiscaleWeights, visible: Array) -> Array:
    """Return the share of each row's weight on training units that falls on visible labels.

    It falls to zero where that weight is negligible.
    """
    near, wide = weights.counts[0], weights.counts[-1]
    observed, total = (near @ mask + wide @ mask for mask in (visible, np.ones(len(visible))))
    return observed / np.maximum(total, 1e-3)
