"""Class probabilities and their derivatives, for two classes or many.

An *index* has a column for each class but class 0, whose own is zero. A unit's generalised
residuals are the derivatives of its log-likelihood in the index.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sklearn_spatial._regression.links import Link, information, normal_scores, residual_scale
from sklearn_spatial._types import Array


class WorkingWeights(NamedTuple):
    """A matrix for each unit, ``diag(own) - shared shared'``, such as its residuals' covariance."""

    own: Array
    shared: Array | None = None

    def weighted(self, weights: Array | None) -> "WorkingWeights":
        if weights is None:
            return self
        shared = None if self.shared is None else np.sqrt(weights)[:, None] * self.shared
        return WorkingWeights(weights[:, None] * self.own, shared)

    def times(self, change: Array) -> Array:
        if self.shared is None:
            return self.own * change
        return self.own * change - self.shared * np.einsum("ic,ic->i", self.shared, change)[:, None]

    def total(self) -> Array:
        diagonal = np.diag(self.own.sum(axis=0))
        return diagonal if self.shared is None else diagonal - self.shared.T @ self.shared


class Choice:
    """The probabilities that an index gives in a multinomial logit."""

    def __init__(self, index: Array) -> None:
        self.index = index

    @cached_property
    def log_probabilities(self) -> Array:
        # Sums over a few classes are quicker with the classes in rows.
        scores = np.zeros((self.index.shape[1] + 1, len(self.index)))
        scores[1:] = self.index.T
        scores -= scores.max(axis=0)
        return (scores - np.log(np.exp(scores).sum(axis=0))).T

    @cached_property
    def probabilities(self) -> Array:
        """A column for every class."""
        return np.exp(self.log_probabilities, order="C")

    @property
    def shares(self) -> Array:
        """The probabilities of the classes that have an index."""
        return self.probabilities[:, 1:]

    @cached_property
    def scale(self) -> Array | None:
        """The factor from `raw_residuals` to `residuals`; None for one."""
        return None

    def log_likelihoods(self, y: Array) -> Array:
        return self.log_probabilities[np.arange(len(y)), y]

    def log_likelihood(self, y: Array) -> float:
        """Return the log-likelihood of the outcomes taken as independent."""
        return float(self.log_likelihoods(y).sum())

    def raw_residuals(self, y: Array) -> Array:
        """Return ``y - p``."""
        return (y[:, None] == np.arange(1, self.index.shape[1] + 1)) - self.shares

    def residuals(self, y: Array) -> Array:
        return self.raw_residuals(y)

    def variance(self) -> WorkingWeights:
        """Return the covariance of the raw residuals."""
        return WorkingWeights(self.shares, self.shares)

    def working_weights(self, y: Array | None = None) -> WorkingWeights:
        """Return minus the residuals' derivative in the index: at ``y``, or else its mean."""
        return self.variance()

    def slope(self, c: int, d: int) -> tuple[Array, Array]:
        """Return the derivative of class c's probability in column d, and its own in the index."""
        p, shares = self.probabilities[:, c], self.shares
        others = np.arange(1, shares.shape[1] + 1)
        slope, joint = p * ((c == d + 1) - shares[:, d]), (p * shares[:, d])[:, None]
        return slope, slope[:, None] * ((others == c) - shares) - joint * (
            (others == d + 1) - shares
        )


class BinaryChoice(Choice):
    """Two classes, with ``P(y = 1) = F(index)``."""

    def __init__(self, index: Array, link: Link) -> None:
        self.index, self.link, self.values = index, link, index[:, 0]
        self._latest: tuple[Array, Array, Array] | None = None

    @cached_property
    def log_probabilities(self) -> Array:
        return self.link.log_cdf(self.index * [-1, 1])

    @cached_property
    def probabilities(self) -> Array:
        return self.link.cdf(self.index * [-1, 1])

    @cached_property
    def normal_scores(self) -> Array:
        """The probit index that has the same probabilities."""
        return normal_scores(self.link, self.index)

    @cached_property
    def scale(self) -> Array | None:
        return None if self.link.name == "logit" else residual_scale(self.link, self.values)

    def _at(self, y: Array) -> tuple[Array, Array, Array]:
        if self._latest is None or self._latest[0] is not y:
            self._latest = y, *self.link.residuals(self.index, y[:, None])
        return self._latest

    def log_likelihoods(self, y: Array) -> Array:
        return self.link.log_cdf((2.0 * y - 1) * self.values)

    def residuals(self, y: Array) -> Array:
        return self._at(y)[1]

    def variance(self) -> WorkingWeights:
        return WorkingWeights(self.probabilities.prod(axis=1, keepdims=True))

    def working_weights(self, y: Array | None = None) -> WorkingWeights:
        return WorkingWeights(information(self.link, self.index) if y is None else self._at(y)[2])

    def slope(self, c: int, d: int) -> tuple[Array, Array]:
        slope = (2 * c - 1) * np.exp(self.link.log_pdf(self.values))
        return slope, slope[:, None] * self.link.log_pdf_slope(self.index)


def choose(index: Array, link: Link) -> Choice:
    """Return the probabilities of an index. Only two classes have a choice of ``link``."""
    return BinaryChoice(index, link) if index.shape[1] == 1 else Choice(index)


def restrict(index: Array, available: Array | None) -> Array:
    """Return the index under which the classes that are not ``available`` have probability zero.

    They get a utility so far below the best one's that its exponential underflows.
    """
    if available is None:
        return index
    utilities = np.pad(index, [(0, 0), (1, 0)])
    best = np.where(available, utilities, -np.inf).max(axis=1, keepdims=True)
    utilities = np.where(available, utilities, best - 1_000)
    return utilities[:, 1:] - utilities[:, :1]
