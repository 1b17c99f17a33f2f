"""What expectation propagation needs of a Gaussian prior on latent variables.

The latent vector x begins with the units' latent outcomes. Any entries after them have no labels.
With τ² the variance of the noise that spreads, ``root @ x = whiten(Xβ) + τε``. Precisions and
covariances here are for ``τ = 1``.
"""

from typing import Any, Protocol

from sklearn_spatial._types import Array


class LinearMap(Protocol):
    def apply(self, columns: Array) -> Array:
        """Multiply a vector, or the columns of an array."""


class Posterior(Protocol):
    """The covariance ``Σ = (root' root + T)⁻¹``, where T holds the units' site precisions."""

    @property
    def log_det(self) -> float:
        """``log det Σ⁻¹``."""

    @property
    def variances(self) -> Array:
        """The diagonal of Σ at the units."""

    def solve(self, values: Array) -> Array:
        """Return ``Σ @ values``."""

    def forget_inverse(self) -> None:
        """Free the memory that solves do not need."""


class LatentPrior(Protocol):
    """A prior at given values of its parameters. Derivatives have a column for each parameter."""

    @property
    def parameters(self) -> Array: ...

    @property
    def root(self) -> LinearMap:
        """A sparse square root of the precision matrix."""

    @property
    def root_transposed(self) -> LinearMap: ...

    @property
    def log_det(self) -> tuple[float, Array]:
        """``log det root`` and its gradient."""

    @property
    def noise_slopes(self) -> Array:
        """The parameters' derivatives in ``log τ²``, if the whole covariance is to grow as τ²."""

    def whiten(self, columns: Array) -> Array:
        """Return ``root @ E[x]`` for each column of values of ``Xβ``."""

    def solve_root(self, values: Array) -> Array:
        """Return ``root⁻¹ @ values``."""

    def posterior(self, precision: Array) -> Posterior:
        """Return the covariance given a site of this precision at each unit."""

    def residual_slopes(self, latent: Array, index: Array) -> Array:
        """Return minus the derivative of ``root @ latent - whiten(index)``."""

    def covariance_slopes(self, deviation: Array, whitened: Array) -> Array:
        """Return ``root ∂(Q⁻¹) Q deviation``, given ``whitened = root @ deviation``."""

    def traces(self, posterior: Any) -> Array:
        """Return ``-tr(Σ ∂Q) / 2`` for one of this prior's posteriors, where ``Q = root' root``."""
