"""What the probit and the logit share: a nugget, which is noise that does not spread.

The search is over the share of the noise's variance that spreads, with the total held fixed.
Both ends of that share are ordinary points, whereas τ and β grow without bound at one of them.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from sklearn_spatial._models.likelihood.families.base import Family, Noise, Size
from sklearn_spatial._types import Array

# At this τ the nugget is negligible.
LARGEST_SCALE = 100.0
# Stands for zero, at which the posterior has no precision matrix.
_LEAST_SHARE = 1e-6
# A stronger lag makes up for a smaller share, so the search is in logs, down to about this.
_SMALL_SHARE = 0.01


@dataclass(frozen=True)
class Binary(Family):
    """``y = 1[z + √(1 - share) e > 0]``, where e has the link's distribution."""

    nugget: bool = False
    has_classes = True
    link_variance: ClassVar[float]
    share_without_nugget: ClassVar[float]

    @property
    def has_scale(self) -> bool:
        return self.nugget

    @property
    def bounds(self) -> Array:
        most = LARGEST_SCALE**2 / (LARGEST_SCALE**2 + self.link_variance)
        return np.array([[_LEAST_SHARE], [most]])[:, : self.nugget]

    @property
    def plain(self) -> Family:
        return replace(self, nugget=False)

    def start(self, y: Array, size: Size = None) -> Array:
        return np.full(int(self.nugget), 0.5)

    def searched(self, parameters: Array) -> Array:
        return np.log(parameters + _SMALL_SHARE)

    def unsearched(self, u: Array) -> tuple[Array, Array]:
        return np.clip(np.exp(u) - _SMALL_SHARE, *self.bounds), np.exp(u)

    def share(self, parameters: Array) -> float:
        return float(parameters[0]) if self.nugget else self.share_without_nugget

    def noise(self, parameters: Array) -> Noise:
        total, share = self.link_variance, self.share(parameters)
        return Noise(share * total, total, (1 - share) * total, -total)

    def unit(self, parameters: Array) -> float:
        return (1 - self.share(parameters)) ** -0.5 if self.nugget else 1.0

    def unit_slope(self, parameters: Array) -> float:
        return 0.5 * self.unit(parameters) ** 2

    def reported(self, parameters: Array) -> Array:
        scale = np.sqrt(self.link_variance * parameters / (1 - parameters))
        return np.where(parameters > 1.001 * _LEAST_SHARE, scale.round(9), 0.0)

    def reported_slopes(self, parameters: Array) -> Array:
        return np.diag(0.5 * np.sqrt(self.link_variance / parameters) / (1 - parameters) ** 1.5)

    def index(self, mean: Array, variance: Array, parameters: Array) -> Array:
        """Return the value at which the link's distribution function is the probability."""
        raise NotImplementedError
