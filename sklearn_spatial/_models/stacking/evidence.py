"""What the labels around a unit say, as terms of its log-probabilities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklearn_spatial._data.sameness import spreads
from sklearn_spatial._models.stacking.scales import Queries, Reach
from sklearn_spatial._types import Array

# What the labels are compared with: the class shares, then two predictions for each unit.
BASELINES = ("labels", "logit's residuals", "learner's residuals")
# Among the label terms: the second scale's labels, and the fourth's labels and last residuals.
_CLOSE, _WIDE, WIDE_RESIDUALS = 3, 9, 11
_CUED_CLASSES = 12
# In standard deviations: a row that differs this much from a unit at its address is another;
# one that differs by no more than the second may well be that unit.
_ALIKE, _SAME = 0.175, 0.025


@dataclass(frozen=True)
class Twins:
    """Groups of training units at one address. A row that is one of them may be any."""

    groups: Array
    features: Array

    @cached_property
    def _scale(self) -> Array:
        """Where twins are common, their labels are too many to do without: features part them."""
        spread, are_common = (
            spreads(self.features),
            np.mean(np.bincount(self.groups)[self.groups] > 1) > 0.1,
        )
        return are_common / np.where(spread > 0, spread, np.inf)

    def volume(self, rows: Queries, row: Array, unit: Array) -> Array:
        """Return 1, or less as a unit becomes one that the row could be."""
        volume = np.ones(len(row))
        at = np.flatnonzero(self.groups[rows.origin[row]] == self.groups[unit])
        named = rows.named[row[at], None]
        own = np.where(named < 0, rows.features[row[at]], self.features[named[:, 0]])
        gaps = (np.abs(own - self.features[unit[at]]) * self._scale).max(axis=1, initial=0)
        volume[at] = np.clip((gaps - _SAME) / (_ALIKE - _SAME), 0, 1)
        return volume


def as_bytes(chances: Array) -> Array:
    """Keep probabilities in a byte each, the small ones most exactly."""
    return np.rint(255 * np.sqrt(chances)).astype(np.uint8)


def from_bytes(kept: Array) -> Array:
    return (kept / 255) ** 2 if kept.dtype == np.uint8 else kept


def tally(y: Array, expected: Array, weights: Array) -> Array:
    """Return each training unit's label beside its ``expected`` ones, times its weight.

    ``expected`` is units x 2 x classes, and the result units x 3 x classes.
    """
    labels = y[:, None, None] == np.arange(expected.shape[2])
    return np.concatenate([labels, expected], axis=1) * weights[:, None, None]


def label_terms(reach: Reach, tallied: Array, shares: Array) -> Array:
    """Return units x classes x terms: for each scale in turn, a term for each baseline.

    A term is the logarithm of labels heard over labels expected, shrunk so that it is zero
    where none is heard.
    """
    flat = tallied.reshape(len(tallied), -1)
    terms = []
    for weights in reach.counts:
        heard, *expected = np.moveaxis((weights @ flat).reshape(-1, *tallied.shape[1:]), 1, 0)
        terms.append(np.log1p(heard / shares))
        terms += [np.log((heard + 0.5) / (each + 0.5)) for each in expected]
    if reach.kriging is not None:
        heard, *expected = np.moveaxis((reach.kriging @ flat).reshape(-1, *tallied.shape[1:]), 1, 0)
        positive = np.maximum(heard, 0)
        unexplained = np.maximum(1 - positive.sum(axis=1, keepdims=True), 0)
        terms.append(np.log(positive / shares + unexplained + 0.1))
        terms += [2 * (heard - each) for each in expected]
    return np.stack(terms, axis=2)


def cues(terms: Array) -> Array:
    """Return a listener's columns: the labels at three scales, and the residuals at the last.

    Only the commonest classes have any.
    """
    chosen = terms[:, :, [_CLOSE, _WIDE if terms.shape[2] > WIDE_RESIDUALS + 1 else 0, -3, -2]]
    chosen = chosen - chosen.mean(axis=1, keepdims=True)
    return chosen[:, int(terms.shape[1] == 2) : _CUED_CLASSES].reshape(len(terms), -1).round(4)


def share_heard(reach: Reach, visible: Array) -> Array:
    """Return how much of each unit's weight on training units is on labels that count.

    It falls to zero where that weight is next to nothing.
    """
    near, wide = reach.counts[0], reach.counts[-1]
    heard, total = (near @ mask + wide @ mask for mask in (visible, np.ones(len(visible))))
    return heard / np.maximum(total, 1e-3)
