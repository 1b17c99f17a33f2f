"""From the latent mean and its σ² to what a model predicts: probabilities, or the target."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from sklearn_spatial._regression.choices import Choice
from sklearn_spatial._regression.links import Link
from sklearn_spatial._types import Array

# Central differences take steps of this share of the noise: their error is about 1e-8.
NUDGE = 1e-4
# Of the mean, σ² and theta.
Function = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True, kw_only=True)
class Curve:
    """The latent mean itself, as in a linear model. ``columns`` picks among a curve's results."""

    columns: Array = field(default_factory=lambda: np.zeros(1, int))
    scale: float = 1.0  # The size of the latent noise.
    # The positions in theta that the curve reads, and a row each of lower and upper bounds.
    extras: Array = field(default_factory=lambda: np.zeros(0, int))
    bounds: Array = field(default_factory=lambda: np.zeros((2, 0)))

    @property
    def is_linear(self) -> bool:
        return type(self) is Curve

    def __call__(self, mean: Array, variance: Array, theta: Array) -> Array:
        return mean

    def slopes(self, mean: Array, variance: Array, theta: Array) -> Iterator[Array]:
        """Yield the derivative in each column of the mean."""
        if self.is_linear:
            yield np.ones_like(mean)
            return
        for step in NUDGE * self.scale * np.eye(mean.shape[1]):
            change = self(mean + step, variance, theta) - self(mean - step, variance, theta)
            yield change / (2 * step.sum())

    def unbounded(self) -> tuple["Curve", Callable[[Array], Array]]:
        """Return the probabilities on a scale where errors are about normal, and the way back."""

        def log_odds(mean: Array, variance: Array, theta: Array) -> Array:
            shares = np.maximum(self._all(mean, variance, theta), 1e-300)
            # One less a probability has no digits left where the others' sum has.
            rest = shares @ (1 - np.eye(shares.shape[1]))
            return np.log(shares) - np.log(rest)

        return self._with(log_odds), special.expit

    def _with(self, function: Function) -> "Curve":
        options = {name: getattr(self, name) for name in ("columns", "scale", "extras", "bounds")}
        return OutcomeCurve(function, **options)

    def _all(self, mean: Array, variance: Array, theta: Array) -> Array:
        return mean


@dataclass(frozen=True)
class OutcomeCurve(Curve):
    """Any function of the mean, σ² and theta, with a column for each class or one for a target."""

    function: Function

    def _all(self, mean: Array, variance: Array, theta: Array) -> Array:
        return self.function(mean, variance, theta)

    def __call__(self, mean: Array, variance: Array, theta: Array) -> Array:
        return self.function(mean, variance, theta)[:, self.columns]


@dataclass(frozen=True)
class BinaryCurve(Curve):
    """``P(y = 1) = F(index)``. The index is ``mean / σ``, unless another is given."""

    link: Link
    index: Function | None = None

    def _index(self, mean: Array, variance: Array, theta: Array) -> Array:
        index = (
            mean[:, 0] / np.sqrt(variance)
            if self.index is None
            else self.index(mean, variance, theta)
        )
        return index[:, None]

    def __call__(self, mean: Array, variance: Array, theta: Array) -> Array:
        return self.link.cdf(self._index(mean, variance, theta) * (2 * self.columns - 1))

    def slopes(self, mean: Array, variance: Array, theta: Array) -> Iterator[Array]:
        if self.index is not None:
            yield from super().slopes(mean, variance, theta)
            return
        sigma = np.sqrt(variance)[:, None]
        yield np.exp(self.link.log_pdf(mean / sigma)) / sigma * (2 * self.columns - 1)

    def unbounded(self) -> tuple[Curve, Callable[[Array], Array]]:
        return self._with(lambda *given: self._index(*given) * [-1, 1]), self.link.cdf


@dataclass(frozen=True)
class MultinomialCurve(Curve):
    """``P(y = c) ∝ exp(mean[c] / σ)``, where class 0 has no column."""

    def _all(self, mean: Array, variance: Array, theta: Array) -> Array:
        return Choice(mean / np.sqrt(variance)[:, None]).probabilities

    def __call__(self, mean: Array, variance: Array, theta: Array) -> Array:
        return self._all(mean, variance, theta)[:, self.columns]

    def slopes(self, mean: Array, variance: Array, theta: Array) -> Iterator[Array]:
        shares = self._all(mean, variance, theta)
        scaled = shares[:, self.columns] / np.sqrt(variance)[:, None]
        for d in range(1, shares.shape[1]):
            yield scaled * ((self.columns == d) - shares[:, d, None])
