"""The regression that weighs the learners and the labels, near the labels and far from them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sklearn_spatial._models.stacking.combiner import fit_combiner
from sklearn_spatial._models.stacking.evidence import WIDE_RESIDUALS
from sklearn_spatial._models.stacking.learners import GIVEN, LINEAR
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

_RIDGE, _LABEL_RIDGE = 5.0, 10.0
# Four regions are few examples of a new region, however many rows they hold. The default
# learners' mean is so good there that weights learnt from the regions mostly do worse.
_FAR_RIDGE, _FAR_RIDGE_OF_DEFAULTS, _FAR_RIDGE_PER_ROW = 100.0, 700.0, 0.05
_FAR_TRUST = 0.8  # In the user's estimator.
_LOGIT, _LISTENERS, _WIDE = 0.2, 0.7, 0.3  # The weights that the defaults start from.


@dataclass(frozen=True)
class BlendTerms:
    """For some units: units x classes x terms, and the two numbers that choose their weights."""

    learners: Array
    labels: Array  # The label terms, then what each listener adds to its deaf counterpart.
    remoteness: Array
    heard: Array

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def design(self, shares: Array, with_labels: bool) -> Array:
        """Return the near copy of every term, then the far one."""
        prior = np.broadcast_to(np.log(shares)[:, None], (*self.learners.shape[:2], 1))
        terms = np.concatenate([prior, self.learners, *[self.labels] * with_labels], axis=2)
        far = self.remoteness[:, None, None]
        return np.concatenate([terms * (1 - far), terms * far], axis=2)


@dataclass(frozen=True)
class Hidden:
    """The terms of labels hidden at random, the first ``n_scattered``, and then by region."""

    terms: BlendTerms
    y: Array
    weights: Array
    n_scattered: int
    shares: Array
    kinds: list[str]
    n_listeners: int


@record("stacking_blend")
@dataclass(frozen=True)
class Blend:
    """Weights, near then far, of the class shares, the learners and any label terms."""

    weights: Array
    intercepts: Array
    evidence: float  # The penalised log-likelihood of the labels hidden at random.

    @classmethod
    def fit(cls, hidden: Hidden, with_labels: bool) -> Self:
        """Start from weights that serve on most maps, and move as far as the data ask.

        A few regions may all be odd, so they have a say in the far weights alone.
        """
        n, n_classes = hidden.n_scattered, len(hidden.shares)
        n_listeners = hidden.n_listeners * with_labels
        n_labels = hidden.terms.labels.shape[2] * with_labels - n_listeners
        is_ours = GIVEN not in hidden.kinds
        mean = np.array([_LOGIT if is_ours and kind == LINEAR else 1.0 for kind in hidden.kinds])
        mean /= mean.sum()
        sizes = [1, len(mean), n_labels, n_listeners]
        near = np.concatenate([[0], mean, np.zeros(n_labels), _LISTENERS * mean[1:][:n_listeners]])
        trust = 1.0 if is_ours else _FAR_TRUST
        far = np.concatenate([[1 - trust], trust * mean, np.zeros(n_labels + n_listeners)])
        lower = np.repeat([-np.inf, 0, 0, 0], sizes)
        if n_labels:
            # Neighbours may repel each other: the logit's residuals on W can count against a class.
            lower[len(mean) + 2] = -np.inf
        if is_ours and n_labels > WIDE_RESIDUALS + 1:
            far[1 + len(mean) + WIDE_RESIDUALS] = _WIDE
        stiff = (_FAR_RIDGE_OF_DEFAULTS if is_ours else _FAR_RIDGE) + _FAR_RIDGE_PER_ROW * n
        ridges = [
            np.repeat([_RIDGE, _RIDGE, _LABEL_RIDGE, _RIDGE], sizes),
            np.repeat([stiff, stiff, stiff, np.inf], sizes),
            np.full(n_classes, _RIDGE),
        ]
        guess, ridge = np.concatenate([near, far, np.zeros(n_classes)]), np.concatenate(ridges)
        lower = np.concatenate([lower, lower, np.full(n_classes, -np.inf)])
        design, y, w = hidden.terms.design(hidden.shares, with_labels), hidden.y, hidden.weights
        theta, evidence = fit_combiner(design[:n], y[:n], w[:n], guess, ridge, lower)
        if n < len(hidden.y):
            is_far = np.repeat([False, True, False], [len(near), len(far), n_classes])
            guess, ridge = np.where(is_far, guess, theta), np.where(is_far, ridge, np.inf)
            theta = fit_combiner(design, y, w, guess, ridge, lower)[0]
        return cls(theta[:-n_classes], theta[-n_classes:], evidence)

    def index(self, terms: BlendTerms, shares: Array, with_labels: bool) -> Array:
        return terms.design(shares, with_labels) @ self.weights + self.intercepts
