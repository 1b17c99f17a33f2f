"""What the likelihood needs to know of a kind of outcome."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from sklearn_spatial._types import Array

# Each unit's trials or exposure, or None for an outcome that has neither.
Size = Array | None
# Stands for a variance of zero, at which the prior has no precision matrix.
LEAST_VARIANCE = 1e-6


class Tilted(NamedTuple):
    """``log ∫ p(y | z) N(z; mean, variance) dz`` of each unit, and its derivatives in the mean.

    They give the tilted moments: the label moves the mean by ``variance * gradient``, and takes
    ``variance² * neg_hessian`` off the variance.
    """

    log_mass: Array
    gradient: Array
    neg_hessian: Array
    # The derivative of the sum in the family's parameters, at a fixed mean and variance.
    score: Array

    @property
    def variance_gradient(self) -> Array:
        """The derivative in the variance."""
        return 0.5 * (self.gradient**2 - self.neg_hessian)


class Noise(NamedTuple):
    """The variance of the noise that spreads, and its derivative in the first parameter."""

    variance: float
    slope: float = 0.0
    # The same for the nugget: noise that does not spread, and is part of ``p(y | z)``.
    own: float = 0.0
    own_slope: float = 0.0


@dataclass(frozen=True)
class Family:
    """``p(y | z)``, log-concave in z, with its parameters on a working scale.

    If ``has_scale``, the first parameter sets the noise that spreads. Any others belong to
    ``p(y | z)`` alone, as thresholds or a dispersion do.
    """

    name: ClassVar[str]
    # Whether `response` has a column for each class.
    has_classes: ClassVar[bool] = False
    # Whether z is in the units of y. The likelihood is then a density, and may exceed one.
    is_continuous: ClassVar[bool] = False

    @property
    def has_scale(self) -> bool:
        return False

    @property
    def scale_may_vanish(self) -> bool:
        """Whether the first parameter is a variance, or a share of one, that may well be zero."""
        return self.has_scale and not self.is_continuous

    @property
    def labels(self) -> list[str]:
        """The parameters' rows in a table."""
        return ["scale"] * self.has_scale

    @property
    def bounds(self) -> Array:
        """A row of lower and a row of upper bounds."""
        return np.zeros((2, 0))

    @property
    def plain(self) -> "Family":
        """The family to fit where units have no neighbours. It may lack the scale."""
        return self

    def start(self, y: Array, size: Size = None) -> Array:
        """Return the parameters at which a search starts."""
        return np.zeros(0)

    def start_independent(self, X: Array, y: Array, size: Size = None) -> Array:
        """Return β and the parameters at which the fit of independent units starts."""
        return np.append(np.zeros(X.shape[1]), self.start(y, size))

    def searched(self, parameters: Array) -> Array:
        """Return the parameters on a scale on which the likelihood is closer to a quadratic."""
        return parameters

    def unsearched(self, u: Array) -> tuple[Array, Array]:
        """Undo `searched`, and return the slopes too."""
        return u, np.ones(len(u))

    def noise(self, parameters: Array) -> Noise:
        return Noise(1.0)

    def latent_scale(self, parameters: Array) -> float:
        """Return the size of a change in z that matters to y."""
        return self.noise(parameters).variance ** 0.5 if self.is_continuous else 1.0

    def unit(self, parameters: Array) -> float:
        """Return what takes coefficients and latent outcomes to the scale that is reported."""
        return 1.0

    def unit_slope(self, parameters: Array) -> float:
        """Return the derivative of the log of `unit` in the first parameter."""
        return 0.0

    def reported(self, parameters: Array) -> Array:
        """Return the parameters on the scale that is reported."""
        return parameters

    def reported_slopes(self, parameters: Array) -> Array:
        """Return the Jacobian of `reported`."""
        return np.eye(len(parameters))

    def tilt(
        self, y: Array, mean: Array, variance: Array, parameters: Array, size: Size = None
    ) -> Tilted:
        """Integrate each label's likelihood over a normal z, whose variance may be zero."""
        raise NotImplementedError

    def damped(self, tilt: Tilted) -> Tilted:
        """Return a tilt from which a full Newton step is safe."""
        return tilt

    def response(self, mean: Array, variance: Array, parameters: Array, size: Size = None) -> Array:
        """Return a column of probabilities for each class, or one of the target's mean."""
        raise NotImplementedError
