"""What the likelihood needs to know of a kind of outcome."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from sklearn_spatial._types import Array


class Tilted(NamedTuple):
    """``log ∫ p(y | z) N(z; mean, variance) dz`` of each unit, and its derivatives.

    They give the tilted moments: the label moves the mean by ``variance * pull``, and takes
    ``variance² * firmness`` off the variance.
    """

    log_mass: Array
    pull: Array
    neg_hessian: Array
    # The derivative of the sum in the outcome's parameters, at a fixed mean and variance.
    score: Array

    @property
    def widening(self) -> Array:
        """The derivative in the variance."""
        return 0.5 * (self.pull**2 - self.neg_hessian)


class Noise(NamedTuple):
    """The variance of the noise that spreads, and how the first parameter moves the noise."""

    variance: float
    slope: float = 0.0
    # The variance that each unit keeps to itself, and its slope.
    own: float = 0.0
    own_slope: float = 0.0


@dataclass(frozen=True)
class Family:
    """``p(y | z)``, with parameters on a scale that suits a search.

    If ``has_scale``, the first parameter sets the noise. Any others move thresholds.
    """

    name: ClassVar[str]
    is_discrete: ClassVar[bool] = True

    @property
    def has_scale(self) -> bool:
        return False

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
        """The outcome to fit where units have no neighbours."""
        return self

    def start(self, y: Array) -> Array:
        return np.zeros(0)

    def searched(self, parameters: Array) -> Array:
        """Return the parameters on a scale on which the likelihood's ridges are straighter."""
        return parameters

    def unsearched(self, u: Array) -> tuple[Array, Array]:
        """Undo `searched`, and return the slopes too."""
        return u, np.ones(len(u))

    def noise(self, parameters: Array) -> Noise:
        return Noise(1.0)

    def unit(self, parameters: Array) -> float:
        """Return what takes coefficients and latent outcomes to the scale that is reported."""
        return 1.0

    def reported(self, parameters: Array) -> Array:
        """Return the parameters on the scale that is reported."""
        return parameters

    def reported_slopes(self, parameters: Array) -> Array:
        """Return the Jacobian of `reported`."""
        return np.eye(len(parameters))

    def tilt(self, y: Array, mean: Array, variance: Array, parameters: Array) -> Tilted:
        raise NotImplementedError

    def steadied(self, tilt: Tilted) -> Tilted:
        """Return a tilt from which a full Newton step is safe."""
        return tilt

    def response(self, mean: Array, variance: Array, parameters: Array) -> Array:
        """Return a column of probabilities for each class, or one of the target's mean."""
        raise NotImplementedError
