"""Which interval the latent outcome is in. The parameters are the logs of the cuts' gaps."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sklearn_spatial._models.likelihood.families.base import Family, Size, Tilted
from sklearn_spatial._types import Array

# Stands for infinity, whose product with a density of zero would be NaN.
_FAR = 1e30


def log_between(low: Array, high: Array) -> Array:
    """Return ``log(Φ(high) - Φ(low))``, from the tail in which neither rounds to one."""
    upper = special.log_ndtr(np.minimum(high, -low))
    lower = special.log_ndtr(np.minimum(low, -high))
    return upper + np.log(-np.expm1(np.minimum(lower - upper, -1e-300)))


@dataclass(frozen=True)
class Ordered(Family):
    """``y`` counts the cuts below z. The first cut is zero, or minus the last if ``is_centred``.

    Where the rows of W sum alike, the intercept makes up for any origin of the cuts. Elsewhere, as
    with islands, it cannot, and only centred cuts treat both ends of the scale alike.
    """

    n_classes: int
    is_centred: bool = False
    name = "ordered probit"
    has_classes = True

    @property
    def labels(self) -> list[str]:
        return [f"cut{k}" for k in range(2, self.n_classes)]

    @property
    def bounds(self) -> Array:
        return np.outer([-16.0, 7.0], np.ones(self.n_classes - 2))

    def start(self, y: Array, size: Size = None) -> Array:
        # A class may be absent from a part of the map.
        counts = np.bincount(y.astype(int), minlength=self.n_classes) + 0.01
        return np.log(np.diff(special.ndtri(np.cumsum(counts)[:-1] / counts.sum())))

    def cuts(self, parameters: Array) -> Array:
        cuts = np.append(0.0, np.cumsum(np.exp(parameters)))
        return cuts - self.is_centred * cuts[-1] / 2

    def reported(self, parameters: Array) -> Array:
        return self.cuts(parameters)[1:]

    def reported_slopes(self, parameters: Array) -> Array:
        return (np.tri(len(parameters)) - self.is_centred / 2) * np.exp(parameters)

    def _edges(self, parameters: Array) -> Array:
        return np.concatenate([[-_FAR], self.cuts(parameters), [_FAR]])

    def tilt(
        self, y: Array, mean: Array, variance: Array, parameters: Array, size: Size = None
    ) -> Tilted:
        edges, scale, y = self._edges(parameters), np.sqrt(variance), y.astype(np.intp)
        low, high = (edges[y] - mean) / scale, (edges[y + 1] - mean) / scale
        log_mass = log_between(low, high)
        at_low, at_high = (
            np.exp(-0.5 * end**2 - log_mass) / np.sqrt(2 * np.pi) for end in (low, high)
        )
        shrinkage = np.clip((at_low - at_high) ** 2 + high * at_high - low * at_low, 0, 1)
        on_cuts = np.bincount(y, at_high / scale, self.n_classes)[1:-1]
        on_cuts = on_cuts - np.bincount(y, at_low / scale, self.n_classes)[2:]
        gradient = (at_low - at_high) / scale
        on_gaps = np.cumsum(on_cuts[::-1])[::-1] + self.is_centred * gradient.sum() / 2
        return Tilted(log_mass, gradient, shrinkage / variance, np.exp(parameters) * on_gaps)

    def log_response(self, mean: Array, variance: Array, parameters: Array) -> Array:
        edges = (self._edges(parameters) - mean[:, None]) / np.sqrt(variance)[:, None]
        return log_between(edges[:, :-1], edges[:, 1:])

    def response(self, mean: Array, variance: Array, parameters: Array, size: Size = None) -> Array:
        return np.exp(self.log_response(mean, variance, parameters))
