"""Successes out of trials, each with the probability ``expit(z)``."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sklearn_spatial._models.likelihood.families.base import Size, Tilted
from sklearn_spatial._models.likelihood.families.count import Count
from sklearn_spatial._models.likelihood.families.logit import Logit
from sklearn_spatial._models.likelihood.families.quadrature import integrate
from sklearn_spatial._types import Array


def _trials(size: Size) -> Array:
    return np.ones(1) if size is None else size


@dataclass(frozen=True)
class Binomial(Count):
    name = "binomial"

    @staticmethod
    def empirical(y: Array, size: Size) -> Array:
        return np.log((y + 0.5) / (_trials(size) - y + 0.5))

    def integrals(
        self, y: Array, mean: Array, variance: Array, parameters: Array, size: Size
    ) -> Tilted:
        # Counting the rarer outcome keeps a probability near one from losing its digits.
        trials, sign = _trials(size), np.where(mean > 0, -1.0, 1.0)
        rarer = np.where(mean > 0, trials - y, y)
        log_mass, gradient, neg_hessian, _ = integrate(rarer, trials, 1.0, sign * mean, variance)
        log_mass -= np.log1p(trials) + special.betaln(y + 1, trials - y + 1)
        return Tilted(log_mass, sign * gradient, neg_hessian, 0 * parameters)

    def response(self, mean: Array, variance: Array, parameters: Array, size: Size = None) -> Array:
        probabilities = Logit().response(self.baseline + mean, variance, parameters[:0])
        return _trials(size)[:, None] * probabilities[:, 1:]

    def threshold(self, y: Array, parameters: Array, size: Size) -> tuple[Array, Array, Array]:
        return y + 1, _trials(size) - y, np.zeros(1)

    @staticmethod
    def deviance(y: Array, expected: Array, size: Size = None) -> Array:
        trials = _trials(size)
        return Count.deviance(y, expected) + Count.deviance(trials - y, trials - expected)
