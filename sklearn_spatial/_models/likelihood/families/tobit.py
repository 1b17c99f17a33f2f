"""The latent outcome itself, censored. The parameter is ``log(τ / size)``."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sklearn_spatial._models.likelihood.families.base import Family, Noise, Tilted
from sklearn_spatial._models.likelihood.families.probit import above_zero
from sklearn_spatial._types import Array


def _excess(mean: Array, scale: Array) -> Array:
    """Return ``E max(z, 0)``."""
    index = mean / scale
    return mean * special.ndtr(index) + scale * np.exp(-0.5 * index**2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Tobit(Family):
    """``y = clip(z, lower, upper)``. ``size`` is a typical deviation of y."""

    lower: float
    upper: float
    size: float
    name = "tobit"
    is_discrete = False

    @classmethod
    def of(cls, y: Array, lower: float = -np.inf, upper: float = np.inf) -> "Tobit":
        return cls(lower, upper, float(max(y.std(), 1e-6 * np.abs(y).max())) or 1.0)

    @property
    def has_scale(self) -> bool:
        return True

    @property
    def bounds(self) -> Array:
        return np.log([[1e-6], [1e4]])

    def start(self, y: Array) -> Array:
        return np.zeros(1)

    def reported(self, parameters: Array) -> Array:
        return self.size * np.exp(parameters)

    def reported_slopes(self, parameters: Array) -> Array:
        return self.reported(parameters)[:, None]

    def noise(self, parameters: Array) -> Noise:
        variance = float(self.reported(parameters)[0] ** 2)
        return Noise(variance, 2 * variance)

    def tilt(self, y: Array, mean: Array, variance: Array, parameters: Array) -> Tilted:
        pull, neg_hessian = (y - mean) / variance, 1 / variance
        log_mass = -0.5 * (pull * (y - mean) + np.log(2 * np.pi * variance))
        censored = np.flatnonzero((y <= self.lower) | (y >= self.upper))
        factor = np.where(y[censored] <= self.lower, -1, 1) / np.sqrt(variance[censored])
        log_mass[censored], slope, bend = above_zero(factor * (mean - y)[censored])
        pull[censored], neg_hessian[censored] = factor * slope, factor**2 * bend
        return Tilted(log_mass, pull, neg_hessian, np.zeros(1))

    def response(self, mean: Array, variance: Array, parameters: Array) -> Array:
        scale, expected = np.sqrt(variance), mean
        if np.isfinite(self.lower):
            expected = expected + _excess(self.lower - mean, scale)
        if np.isfinite(self.upper):
            expected = expected - _excess(mean - self.upper, scale)
        return np.clip(expected, self.lower, self.upper)[:, None]
