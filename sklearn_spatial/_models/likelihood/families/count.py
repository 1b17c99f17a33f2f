"""What the families of counts share.

Their parameters are variances on the scale of the linear predictor: τ² of the noise that
spreads, and the negative binomial's α. Each is handled as ``log(1 + variance / small)``, which is
a logarithm where the variance matters, and leaves zero an ordinary point.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._models.likelihood.families.base import Family, Noise, Size, Tilted
from sklearn_spatial._types import Array

# The lower bound stands for zero, at which the posterior has no precision matrix.
_LEAST, _LARGEST_VARIANCE = 1e-4, 400.0
_IMPOSSIBLE, _LONGEST_STEP = 30.0, 2.0  # Minus the log of a count's probability; a step in z.
_NODES, _WEIGHTS = special.roots_hermitenorm(20)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


@dataclass(frozen=True)
class Count(Family):
    """A count given z and its size, trials or exposure. With ``has_noise``, z has noise.

    ``small`` is a variance that is small beside that of the counts, on the scale of z. The
    linear predictor is ``baseline + z``.
    """

    has_noise: bool = False
    small: float = 0.03
    baseline: float = 0.0

    @classmethod
    def of(cls, y: Array, size: Size, has_noise: bool, is_centred: bool) -> Self:
        """Return the family for these counts. If ``is_centred``, z = 0 is their overall rate."""
        variance = cls.empirical(y, size).var() + 1 / (y.mean() + 0.1)
        total = len(y) if size is None else size.sum()
        overall = cls.empirical(np.array(y.sum()), np.array(total))
        return cls(has_noise, float(0.1 * variance), float(overall) * is_centred)

    @property
    def has_scale(self) -> bool:
        return self.has_noise

    @property
    def bounds(self) -> Array:
        ends = _LEAST, np.log1p(_LARGEST_VARIANCE / self.small)
        return np.outer(ends, np.ones(len(self.labels)))

    @property
    def plain(self) -> Family:
        return replace(self, has_noise=False)

    def variances(self, parameters: Array) -> tuple[Array, Array]:
        """Return the variances that the parameters stand for, and their slopes."""
        return self.small * np.expm1(parameters), self.small * np.exp(parameters)

    def start(self, y: Array, size: Size = None) -> Array:
        return np.ones(len(self.labels))

    def start_independent(self, X: Array, y: Array, size: Size = None) -> Array:
        z = self.empirical(y, size) - self.baseline
        return np.append(inverse(X.T @ X) @ (z @ X), self.start(y, size))

    def noise(self, parameters: Array) -> Noise:
        if not self.has_noise:
            return Noise(0.0)
        variance, slope = self.variances(parameters[0])
        return Noise(float(variance), float(slope))

    def reported(self, parameters: Array) -> Array:
        values = np.where(parameters > 1.001 * _LEAST, self.variances(parameters)[0], 0.0)
        return np.where(np.arange(len(self.labels)) < self.has_noise, np.sqrt(values), values)

    def reported_slopes(self, parameters: Array) -> Array:
        values, slopes = self.variances(parameters)
        slopes[: self.has_noise] /= 2 * np.sqrt(values[: self.has_noise])
        return np.diag(slopes)

    @staticmethod
    def empirical(y: Array, size: Size) -> Array:
        """Return the linear predictor that fits each count alone, with half a count added."""
        return np.log(y + 0.5) - log_size(size)

    def integrals(
        self, y: Array, mean: Array, variance: Array, parameters: Array, size: Size
    ) -> Tilted:
        """Integrate each count's likelihood over a normal linear predictor."""
        raise NotImplementedError

    def tilt(
        self, y: Array, mean: Array, variance: Array, parameters: Array, size: Size = None
    ) -> Tilted:
        """Return the `integrals`, with a bounded Newton step for a nearly impossible count.

        In the tails the log-likelihood is a straight line, from which propagation would diverge.
        Independent units, whose variance is zero, have a line search instead.
        """
        found = self.integrals(y, self.baseline + mean, variance, parameters, size)
        excess = np.maximum(-found.log_mass - _IMPOSSIBLE, 0) * (variance > 0)
        precision = np.abs(found.gradient) / _LONGEST_STEP * excess / (excess + _IMPOSSIBLE)
        least = precision / (1 + variance * precision)
        return found._replace(neg_hessian=np.maximum(found.neg_hessian, least))

    def response(self, mean: Array, variance: Array, parameters: Array, size: Size = None) -> Array:
        # The cap keeps a prediction for an absurd feature finite.
        rate = np.exp(np.minimum(self.baseline + mean + variance / 2, 300.0))
        return (rate if size is None else size * rate)[:, None]

    def threshold(self, y: Array, parameters: Array, size: Size) -> tuple[Array, Array, Array]:
        """Return a, b and a shift, such that a count exceeds y if its predictor exceeds T + shift.

        T is the logit of a beta(a, b) variable; where b is infinite, the log of a gamma(a).
        """
        raise NotImplementedError

    def cdf(
        self, y: Array, mean: Array, variance: Array, parameters: Array, size: Size = None
    ) -> Array:
        """Return the probability that a new count is at most y, when z is normal.

        That is ``P(T + shift > z)``. Quadrature runs over the narrower of the two variables, in
        which the other's distribution function is smooth.
        """
        a, b, shift = self.threshold(np.floor(y), parameters, size)
        centre = self.baseline + mean - shift
        a, b, centre, deviation = np.broadcast_arrays(a, b, centre, np.sqrt(variance))
        result = np.where((a > 0) & ((b <= 0) | np.isneginf(centre)), 1.0, 0.0)
        inside = (a > 0) & (b > 0) & np.isfinite(centre)
        with np.errstate(divide="ignore", invalid="ignore"):
            is_narrow = deviation**2 < 1 / a + 1 / b
        at = inside & is_narrow
        nodes = centre[at] + np.outer(_NODES, deviation[at])
        result[at] = _WEIGHTS @ _survival(a[at], b[at], nodes)
        at = inside & ~is_narrow
        # Few pairs of shapes are distinct, and their quantiles are costly.
        shapes, which = np.unique(np.column_stack([a[at], b[at]]), axis=0, return_inverse=True)
        nodes = _quantiles(*shapes.T)[:, which.ravel()]
        result[at] = _WEIGHTS @ special.ndtr((nodes - centre[at]) / deviation[at])
        return result

    @staticmethod
    def deviance(y: Array, expected: Array, size: Size = None) -> Array:
        """Return each row's deviance from its expected count."""
        return 2 * special.kl_div(y, np.maximum(expected, 1e-16))

    @classmethod
    def null_deviance(cls, y: Array, size: Size = None, weights: Array | None = None) -> float:
        """Return the mean deviance from one rate for all rows."""
        sizes = np.ones(len(y)) if size is None else size
        rate = np.average(y, weights=weights) / (np.average(sizes, weights=weights) or 1.0)
        return float(np.average(cls.deviance(y, rate * sizes, size), weights=weights))


def log_size(size: Size) -> Array | float:
    with np.errstate(divide="ignore"):
        return 0.0 if size is None else np.log(size)


def _survival(a: Array, b: Array, t: Array) -> Array:
    """Return ``P(T > t)``."""
    if np.isinf(b).all():
        return special.gammaincc(a, np.exp(np.minimum(t, 300.0)))
    return special.betainc(b, a, special.expit(-t))


def _quantiles(a: Array, b: Array) -> Array:
    """Return T's quantiles at the quadrature's nodes, as nodes x shapes."""
    levels = special.ndtr(_NODES)[:, None]
    with np.errstate(divide="ignore"):
        if np.isinf(b).all():
            return np.log(special.gammaincinv(a, levels))
        return np.log(special.betaincinv(a, b, levels) / special.betaincinv(b, a, levels[::-1]))
