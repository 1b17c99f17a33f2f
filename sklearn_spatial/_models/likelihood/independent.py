"""The data of a likelihood, and its maximum when the units are independent."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sklearn_spatial._linalg.newton import Quadratic, newton
from sklearn_spatial._models.likelihood.families.base import Family, Size, Tilted
from sklearn_spatial._types import Array

# Keeps the coefficients of standardised features finite when the classes are separated.
_RIDGE = 1e-8
NUDGE = 1e-6


@dataclass(frozen=True)
class Observations:
    """A design, and what was observed of the units marked ``labelled`` (by default, all).

    ``ridge`` is the diagonal of the penalty's Hessian in β. For a continuous target it is added
    to the sum of squares, and so is divided by the noise's variance. ``size`` holds the units'
    trials or exposure.
    """

    X: Array
    y: Array
    outcome: Family
    labelled: Array | None = None
    ridge: Array | float = 0.0
    size: Size = None

    @cached_property
    def rows(self) -> Array | slice:
        """The labelled units."""
        if self.labelled is None or self.labelled.all():
            return slice(None)
        return np.flatnonzero(self.labelled)

    def at(self, units: Array | slice) -> "Observations":
        """Return the observations of some units."""
        labelled = None if self.labelled is None else self.labelled[units]
        size = None if self.size is None else self.size[units]
        return replace(self, X=self.X[units], y=self.y[units], labelled=labelled, size=size)

    @cached_property
    def least_ridge(self) -> float:
        y = self.y[self.rows]
        return _RIDGE * (len(y) / (y @ y) if self.outcome.is_continuous and y.any() else 1.0)

    @cached_property
    def _auxiliary_noise(self) -> float:
        # No label's log-likelihood is much more curved in z than its count is large.
        return 0.05 / max(float(self.y[self.rows].max(initial=0)), 1.0)

    def prior_noise(self, parameters: Array) -> float:
        """Return the variance τ² of the prior's noise, which must be positive to have a root.

        Where no noise spreads, the prior gets some all the same, and `tilt` takes it off again.
        That is exact while τ² is less than the variance of every site.
        """
        return self.outcome.noise(parameters).variance or self._auxiliary_noise

    def penalty(self, parameters: Array) -> Array:
        return np.zeros(self.X.shape[1]) + self.ridge / self.outcome.latent_scale(parameters) ** 2

    def penalty_slope(self, beta: Array, parameters: Array) -> float:
        """Return minus the penalty's derivative in the first parameter."""
        return float(self.penalty(parameters) @ beta**2) if self.outcome.is_continuous else 0.0

    def tilt(self, mean: Array, variance: Array, parameters: Array) -> Tilted:
        """Return the family's tilt, with zeros at the units without a label."""
        rows = self.rows
        if not self.outcome.noise(parameters).variance:
            variance = np.maximum(variance - self._auxiliary_noise, 0)
        size = None if self.size is None else self.size[rows]
        found = self.outcome.damped(
            self.outcome.tilt(self.y[rows], mean[rows], variance[rows], parameters, size)
        )
        if isinstance(rows, slice):
            return found
        full = np.zeros((3, len(mean)))
        full[:, rows] = found[:3]
        return Tilted(full[0], full[1], full[2], found.score)


@dataclass(frozen=True)
class IndependentFit:
    """``separated``: some coefficient has no finite best value, and diverges."""

    beta: Array
    parameters: Array
    log_likelihood: float
    curvature: Array
    n_iter: int
    separated: bool


def fit_independent(labels: Observations) -> IndependentFit:
    """Maximise the penalised likelihood without any graph, by Newton's method."""
    labels = labels.at(labels.rows)
    X, y, outcome, p = labels.X, labels.y, labels.outcome, labels.X.shape[1]

    def objective(theta: Array) -> tuple[float, Array, Tilted]:
        beta, noise, ridge = theta[:p], outcome.noise(theta[p:]), labels.penalty(theta[p:])
        tilt = outcome.tilt(y, X @ beta, np.full(len(y), noise.variance), theta[p:], labels.size)
        score = np.append(tilt.gradient @ X - ridge * beta, tilt.score)
        if outcome.has_scale:
            score[p] += noise.slope * tilt.variance_gradient.sum()
            score[p] += labels.penalty_slope(beta, theta[p:])
        return float(0.5 * ridge @ beta**2 - tilt.log_mass.sum()), -score, tilt

    def evaluate(theta: Array) -> Quadratic:
        value, gradient, tilt = objective(theta)
        curvature = np.diag(np.append(labels.penalty(theta[p:]), 0 * theta[p:]))
        curvature[:p, :p] += X.T @ (tilt.neg_hessian[:, None] * X)
        for k, nudge in enumerate(NUDGE * np.eye(len(theta))[p:], p):
            curvature[k] = curvature[:, k] = (objective(theta + nudge)[1] - gradient) / NUDGE
        return Quadratic(value, gradient, curvature)

    def index_change(theta: Array, step: Array) -> float:
        return np.abs(X @ step[:p]).max(initial=0) / outcome.latent_scale(theta[p:])

    low, high = np.hstack([np.outer([-np.inf, np.inf], np.ones(p)), outcome.bounds])
    start = outcome.start_independent(X, y, labels.size)
    found = newton(evaluate, start, bounds=(low, high), index_change=index_change)
    beta, parameters = found.theta[:p], found.theta[p:]
    value = float(0.5 * labels.penalty(parameters) @ beta**2 - found.last.value)
    return IndependentFit(
        beta, parameters, value, found.last.curvature, found.n_iter, found.separated
    )
