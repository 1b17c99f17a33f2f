"""A count with the mean ``μ = exposure * exp(z)`` and the variance ``μ + αμ²``."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sklearn_spatial._models.likelihood.families.base import Size, Tilted
from sklearn_spatial._models.likelihood.families.count import Count, log_size
from sklearn_spatial._models.likelihood.families.quadrature import integrate
from sklearn_spatial._types import Array

# From this value of 1 / α on, differences of log-gamma functions lose more digits than Stirling's
# series does.
_LARGE = 100.0


def _rising(y: Array, alpha: float) -> tuple[Array, Array]:
    """Return ``Σ log(1 + αj)`` over ``j < y``, and its derivative in α."""
    r, end = 1 / alpha, y + 1 / alpha
    if r < _LARGE:
        value = special.gammaln(end) - special.gammaln(r) - y * np.log(r)
        return value, r * y - r**2 * (special.digamma(end) - special.digamma(r))
    log = np.log1p(y / r)
    value = (end - 0.5) * log - y + (1 / end - 1 / r) / 12 - (end**-3 - r**-3) / 360
    in_r = log - y / r + y / (2 * r * end) - (end**-2 - r**-2) / 12 + (end**-4 - r**-4) / 120
    return value, -(r**2) * in_r


@dataclass(frozen=True)
class NegativeBinomial(Count):
    name = "negative binomial"

    @property
    def labels(self) -> list[str]:
        return [*super().labels, "alpha"]

    def integrals(
        self, y: Array, mean: Array, variance: Array, parameters: Array, size: Size
    ) -> Tilted:
        alpha, slope = map(float, self.variances(parameters[-1]))
        found = integrate(y, 1 + alpha * y, alpha, mean + log_size(size), variance)
        rising, in_alpha = _rising(y, alpha)
        score = 0 * parameters
        score[-1] = slope * np.sum(in_alpha + found.in_log_a / alpha)
        log_mass = found.log_mass + rising - special.gammaln(y + 1)
        return Tilted(log_mass, found.gradient, found.neg_hessian, score)

    def threshold(self, y: Array, parameters: Array, size: Size) -> tuple[Array, Array, Array]:
        alpha = self.variances(parameters[-1])[0]
        return y + 1, 1 / alpha, -np.log(alpha) - log_size(size)
