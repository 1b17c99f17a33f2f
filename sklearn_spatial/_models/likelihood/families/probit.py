"""The sign of the latent outcome, with or without a normal nugget."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sklearn_spatial._models.likelihood.families.base import Size, Tilted
from sklearn_spatial._models.likelihood.families.binary import Binary
from sklearn_spatial._regression.links import inverse_mills_ratio
from sklearn_spatial._types import Array

# Below this index, φ/Φ and log Φ are taken from the forms that cannot underflow.
_FAR = -6.0


def above_zero(index: Array) -> tuple[Array, Array, Array]:
    """Return ``log Φ(index)``, its derivative, and minus its second derivative."""
    # The direct formulas are quicker, and are accurate except in the far tail.
    near = np.maximum(index, _FAR)
    mass = special.ndtr(near)
    log_mass, ratio = np.log(mass), np.exp(-0.5 * near**2) / (np.sqrt(2 * np.pi) * mass)
    if (far := index < _FAR).any():
        log_mass[far] = special.log_ndtr(index[far])
        ratio[far] = inverse_mills_ratio(index[far])
    return log_mass, ratio, np.clip(ratio * (ratio + index), 0, 1)


@dataclass(frozen=True)
class Probit(Binary):
    name = "probit"
    link_variance = 1.0
    share_without_nugget = 1.0

    def tilt(
        self, y: Array, mean: Array, variance: Array, parameters: Array, size: Size = None
    ) -> Tilted:
        total = variance + (1 - self.share(parameters))
        factor = (2.0 * y - 1) / np.sqrt(total)
        log_mass, slope, curvature = above_zero(factor * mean)
        gradient = factor * slope
        score = np.array([0.5 * gradient @ (mean / total)] if self.nugget else [])
        return Tilted(log_mass, gradient, curvature / total, score)

    def index(self, mean: Array, variance: Array, parameters: Array) -> Array:
        return mean / np.sqrt(variance + (1 - self.share(parameters)))

    def response(self, mean: Array, variance: Array, parameters: Array, size: Size = None) -> Array:
        index = self.index(mean, variance, parameters)
        return special.ndtr(np.column_stack([-index, index]))
