"""The logistic function of the latent outcome.

A logistic variable is a normal one times twice a Kolmogorov variable (Andrews and Mallows,
"Scale Mixtures of Normal Distributions"). Gaussian quadrature over that scale makes the logit a
mixture of a few probits. Unlike quadrature over z, it holds however wide the cavity is.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, special

from sklearn_spatial._models.likelihood.families.base import Size, Tilted
from sklearn_spatial._models.likelihood.families.binary import Binary
from sklearn_spatial._types import Array

_NODES = 6
# Φ underflows a little beyond this.
_FARTHEST = 36.0
_IMPOSSIBLE = 10.0  # Minus the log of a label's probability.


@cache
def _mixture() -> tuple[Array, Array]:
    """Return the probits' variances, as a column, and their weights (Golub and Welsch)."""
    edges = np.linspace(np.log(0.15), np.log(5.0), 20_001)
    points, mass = (edges[1:] + edges[:-1]) / 2, -np.diff(special.kolmogorov(np.exp(edges)))
    basis = np.linalg.qr(np.sqrt(np.abs(mass))[:, None] * np.vander(points, _NODES, True))[0]
    nodes, vectors = linalg.eigh(basis.T @ (points[:, None] * basis))
    return 4 * np.exp(2 * nodes)[:, None], vectors[0] ** 2


def _logistic_normal(mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Return ``log E expit(z)``, its derivative in the mean, and minus its second derivative."""
    # expit(z) = exp(z) expit(-z) reflects the far tail, where the mixture is too thin.
    reflected = mean < -variance / 2
    centre = np.where(reflected, -mean - variance, mean)
    variances, weights = _mixture()
    inverse = 1 / np.sqrt(variance + variances)
    index = np.clip(centre * inverse, -_FARTHEST, _FARTHEST)
    density = np.exp(-0.5 * index**2) * inverse
    mass = weights @ special.ndtr(index)
    slope = weights @ density / (np.sqrt(2 * np.pi) * mass)
    curvature = slope**2 + weights @ (density * index * inverse) / (np.sqrt(2 * np.pi) * mass)
    log_mass = np.log(mass) + reflected * (mean + variance / 2)
    return log_mass, np.where(reflected, 1 - slope, slope), np.maximum(curvature, 0)


@dataclass(frozen=True)
class Logit(Binary):
    name = "logit"
    link_variance = np.pi**2 / 3
    share_without_nugget = 0.0

    def tilt(
        self, y: Array, mean: Array, variance: Array, parameters: Array, size: Size = None
    ) -> Tilted:
        unit = self.unit(parameters)
        factor = (2.0 * y - 1) * unit
        log_mass, slope, curvature = _logistic_normal(factor * mean, unit**2 * variance)
        gradient, neg_hessian = factor * slope, unit**2 * curvature
        on_unit = gradient @ mean + (gradient**2 - neg_hessian) @ variance
        return Tilted(
            log_mass, gradient, neg_hessian, np.array([unit**2 * on_unit / 2] * self.nugget)
        )

    def damped(self, tilt: Tilted) -> Tilted:
        """Limit the step of a unit whose label is all but impossible, to about the threshold.

        In that tail the log-likelihood is linear, so Newton's step is unbounded.
        """
        excess = np.maximum(-tilt.log_mass - _IMPOSSIBLE, 0)
        least = tilt.gradient**2 * excess / (excess + _IMPOSSIBLE) ** 2
        return tilt._replace(neg_hessian=np.maximum(tilt.neg_hessian, least))

    def index(self, mean: Array, variance: Array, parameters: Array) -> Array:
        unit = self.unit(parameters)
        if not variance.any():
            return unit * mean
        rarer = _logistic_normal(-unit * np.abs(mean), unit**2 * variance)[0]
        return np.sign(mean) * (np.log1p(-np.exp(rarer)) - rarer)

    def response(self, mean: Array, variance: Array, parameters: Array, size: Size = None) -> Array:
        index = self.index(mean, variance, parameters)
        return special.expit(np.column_stack([-index, index]))
