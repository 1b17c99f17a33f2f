"""The meta-learner: one set of weights for rows near the labels, and one for rows far away."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sklearn_spatial._models.stacking.combiner import fit_combiner
from sklearn_spatial._models.stacking.label_terms import WIDE_RESIDUALS
from sklearn_spatial._models.stacking.learners import GIVEN, LINEAR
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

_RIDGE, _LABEL_RIDGE = 5.0, 10.0
# Four held-out regions are a small sample of regions, however many rows they hold. Weights
# estimated from them mostly predict worse than the default learners' plain mean.
_FAR_RIDGE, _FAR_RIDGE_OF_DEFAULTS, _FAR_RIDGE_PER_ROW = 100.0, 700.0, 0.05
_FAR_WEIGHT_OF_GIVEN = 0.8  # With the user's estimator, the class shares get the remainder.
_LOGIT, _SECOND_STAGE, _WIDE = 0.2, 0.7, 0.3  # Prior means of the default learners' weights.


@dataclass(frozen=True)
class BlendTerms:
    """The blend's regressors, as rows x classes x terms, and two mixing weights for each row."""

    learners: Array
    labels: Array  # The label terms, then each second-stage learner less its first stage.
    remoteness: Array
    observed_share: Array  # The share of a row's weights that falls on observed labels.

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
class HeldOut:
    """The held-out rows: first those of the random folds, then those of the regions."""

    terms: BlendTerms
    y: Array
    weights: Array
    n_random: int
    shares: Array
    kinds: list[str]
    n_second: int  # The number of second-stage learners.


@record("stacking_blend", formerly={"evidence": "log_likelihood"})
@dataclass(frozen=True)
class Blend:
    """The weights of the class shares, the learners and any label terms: near, then far."""

    weights: Array
    intercepts: Array
    log_likelihood: float  # The penalised log-likelihood of the random folds.

    @classmethod
    def fit(cls, held: HeldOut, with_labels: bool) -> Self:
        """Estimate the weights under a ridge penalty towards values that suit most maps.

        A few regions may all be atypical, so they inform only the far weights.
        """
        n, n_classes = held.n_random, len(held.shares)
        n_second = held.n_second * with_labels
        n_labels = held.terms.labels.shape[2] * with_labels - n_second
        is_default = GIVEN not in held.kinds
        mean = np.array([_LOGIT if is_default and kind == LINEAR else 1.0 for kind in held.kinds])
        mean /= mean.sum()
        sizes = [1, len(mean), n_labels, n_second]
        near = np.concatenate([[0], mean, np.zeros(n_labels), _SECOND_STAGE * mean[1:][:n_second]])
        far_weight = 1.0 if is_default else _FAR_WEIGHT_OF_GIVEN
        far = np.concatenate([[1 - far_weight], far_weight * mean, np.zeros(n_labels + n_second)])
        lower = np.repeat([-np.inf, 0, 0, 0], sizes)
        if n_labels:
            # Dependence may be negative, so the logit's residuals on W may get a negative weight.
            lower[len(mean) + 2] = -np.inf
        if is_default and n_labels > WIDE_RESIDUALS + 1:
            far[1 + len(mean) + WIDE_RESIDUALS] = _WIDE
        far_ridge = (_FAR_RIDGE_OF_DEFAULTS if is_default else _FAR_RIDGE) + _FAR_RIDGE_PER_ROW * n
        ridges = [
            np.repeat([_RIDGE, _RIDGE, _LABEL_RIDGE, _RIDGE], sizes),
            np.repeat([far_ridge, far_ridge, far_ridge, np.inf], sizes),
            np.full(n_classes, _RIDGE),
        ]
        centre, ridge = np.concatenate([near, far, np.zeros(n_classes)]), np.concatenate(ridges)
        lower = np.concatenate([lower, lower, np.full(n_classes, -np.inf)])
        design, y, w = held.terms.design(held.shares, with_labels), held.y, held.weights
        theta, log_likelihood = fit_combiner(design[:n], y[:n], w[:n], centre, ridge, lower)
        if n < len(held.y):
            is_far = np.repeat([False, True, False], [len(near), len(far), n_classes])
            centre, ridge = np.where(is_far, centre, theta), np.where(is_far, ridge, np.inf)
            theta = fit_combiner(design, y, w, centre, ridge, lower)[0]
        return cls(theta[:-n_classes], theta[-n_classes:], log_likelihood)

    def index(self, terms: BlendTerms, shares: Array, with_labels: bool) -> Array:
        return terms.design(shares, with_labels) @ self.weights + self.intercepts
