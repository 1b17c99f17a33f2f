"""A Poisson count with the mean ``exposure * exp(z)``."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sklearn_spatial._models.likelihood.families.base import Size, Tilted
from sklearn_spatial._models.likelihood.families.count import Count, log_size
from sklearn_spatial._models.likelihood.families.quadrature import integrate
from sklearn_spatial._types import Array


@dataclass(frozen=True)
class Poisson(Count):
    name = "Poisson"

    def integrals(
        self, y: Array, mean: Array, variance: Array, parameters: Array, size: Size
    ) -> Tilted:
        log_mass, gradient, neg_hessian, _ = integrate(y, 1.0, 0.0, mean + log_size(size), variance)
        return Tilted(log_mass - special.gammaln(y + 1), gradient, neg_hessian, 0 * parameters)

    def threshold(self, y: Array, parameters: Array, size: Size) -> tuple[Array, Array, Array]:
        return y + 1, np.array(np.inf), -np.asarray(log_size(size))
