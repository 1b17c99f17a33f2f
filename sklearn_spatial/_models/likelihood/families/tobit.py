"""The latent outcome itself, censored. The parameter is ``log(τ / deviation)``."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._models.likelihood.families.base import Family, Noise, Size, Tilted
from sklearn_spatial._models.likelihood.families.probit import above_zero
from sklearn_spatial._types import Array


def _excess(mean: Array, scale: Array) -> Array:
    """Return ``E max(z, 0)``."""
    index = mean / scale
    return mean * special.ndtr(index) + scale * np.exp(-0.5 * index**2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Tobit(Family):
    """``y = clip(z, lower, upper)``. ``deviation`` is a typical deviation of y."""

    lower: float
    upper: float
    deviation: float
    name = "tobit"
    is_continuous = True

    @classmethod
    def of(cls, y: Array, lower: float = -np.inf, upper: float = np.inf) -> "Tobit":
        return cls(lower, upper, float(max(y.std(), 1e-6 * np.abs(y).max())) or 1.0)

    @property
    def has_scale(self) -> bool:
        return True

    @property
    def bounds(self) -> Array:
        return np.log([[1e-6], [1e4]])

    def start(self, y: Array, size: Size = None) -> Array:
        return np.zeros(1)

    def start_independent(self, X: Array, y: Array, size: Size = None) -> Array:
        beta = inverse(X.T @ X) @ (y @ X)
        ratio = np.std(y - X @ beta) / self.deviation
        return np.append(beta, max(np.log(ratio + 1e-300), self.bounds[0, 0]))

    def reported(self, parameters: Array) -> Array:
        return self.deviation * np.exp(parameters)

    def reported_slopes(self, parameters: Array) -> Array:
        return self.reported(parameters)[:, None]

    def noise(self, parameters: Array) -> Noise:
        variance = float(self.reported(parameters)[0] ** 2)
        return Noise(variance, 2 * variance)

    def tilt(
        self, y: Array, mean: Array, variance: Array, parameters: Array, size: Size = None
    ) -> Tilted:
        gradient, neg_hessian = (y - mean) / variance, 1 / variance
        log_mass = -0.5 * (gradient * (y - mean) + np.log(2 * np.pi * variance))
        censored = np.flatnonzero((y <= self.lower) | (y >= self.upper))
        factor = np.where(y[censored] <= self.lower, -1, 1) / np.sqrt(variance[censored])
        log_mass[censored], slope, curvature = above_zero(factor * (mean - y)[censored])
        gradient[censored], neg_hessian[censored] = factor * slope, factor**2 * curvature
        return Tilted(log_mass, gradient, neg_hessian, np.zeros(1))

    def response(self, mean: Array, variance: Array, parameters: Array, size: Size = None) -> Array:
        scale, expected = np.sqrt(variance), mean
        if np.isfinite(self.lower):
            expected = expected + _excess(self.lower - mean, scale)
        if np.isfinite(self.upper):
            expected = expected - _excess(mean - self.upper, scale)
        return np.clip(expected, self.lower, self.upper)[:, None]
