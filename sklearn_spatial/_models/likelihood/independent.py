"""The data of a likelihood, and its maximum when the units are independent."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._models.likelihood.families.base import Family, Tilted
from sklearn_spatial._regression.plain import IDLE_STEPS, LONG_STEP
from sklearn_spatial._types import Array

# Keeps the coefficients of standardised features finite when the classes are separated.
_RIDGE = 1e-8
_MAX_STEPS = 100
# Newton's method has converged when it promises less than this gain in log-likelihood.
_GAIN = 1e-7
NUDGE = 1e-6


@dataclass(frozen=True)
class Observations:
    """A design, and what was observed of the units marked ``labelled`` (by default, all).

    ``ridge`` is the diagonal of the penalty's Hessian in β. For a numeric target it stands beside
    the sum of squares, and so is divided by the noise's variance.
    """

    X: Array
    y: Array
    outcome: Family
    labelled: Array | None = None
    ridge: Array | float = 0.0

    @cached_property
    def rows(self) -> Array | slice:
        """The labelled units."""
        if self.labelled is None or self.labelled.all():
            return slice(None)
        return np.flatnonzero(self.labelled)

    @cached_property
    def least_ridge(self) -> float:
        if self.outcome.is_discrete:
            return _RIDGE
        y = self.y[self.rows]
        return _RIDGE * (len(y) / (y @ y) if y.any() else 1.0)

    def penalty(self, parameters: Array) -> Array:
        variance = 1.0 if self.outcome.is_discrete else self.outcome.noise(parameters).variance
        return np.zeros(self.X.shape[1]) + self.ridge / variance

    def relief(self, beta: Array, parameters: Array) -> float:
        """Return how fast the penalty falls with the first parameter."""
        return 0.0 if self.outcome.is_discrete else float(self.penalty(parameters) @ beta**2)

    def tilt(self, mean: Array, variance: Array, parameters: Array) -> Tilted:
        """Return the outcome's tilt, with zeros at the units without a label."""
        rows = self.rows
        found = self.outcome.steadied(
            self.outcome.tilt(self.y[rows], mean[rows], variance[rows], parameters)
        )
        if isinstance(rows, slice):
            return found
        full = np.zeros((3, len(mean)))
        full[:, rows] = found[:3]
        return Tilted(full[0], full[1], full[2], found.score)


@dataclass(frozen=True)
class IndependentFit:
    """``separated``: some coefficient has no finite best value, and was stopped on its way."""

    beta: Array
    parameters: Array
    log_likelihood: float
    curvature: Array
    n_iter: int
    separated: bool


def fit_independent(labels: Observations) -> IndependentFit:
    """Maximise the penalised likelihood without any graph, by Newton's method."""
    X, y, outcome = labels.X[labels.rows], labels.y[labels.rows], labels.outcome
    p = X.shape[1]
    low, high = np.hstack([np.outer([-np.inf, np.inf], np.ones(p)), outcome.bounds])

    def evaluate(theta: Array) -> tuple[float, Array, Tilted]:
        beta, noise, ridge = theta[:p], outcome.noise(theta[p:]), labels.penalty(theta[p:])
        tilt = outcome.tilt(y, X @ beta, np.full(len(y), noise.variance), theta[p:])
        score = np.append(tilt.pull @ X - ridge * beta, tilt.score)
        if outcome.has_scale:
            score[p] += noise.slope * tilt.widening.sum() + labels.relief(beta, theta[p:])
        return float(tilt.log_mass.sum() - 0.5 * ridge @ beta**2), score, tilt

    def curvature_at(theta: Array, score: Array, tilt: Tilted) -> Array:
        curvature = np.zeros((len(theta), len(theta)))
        curvature[:p, :p] = X.T @ (tilt.neg_hessian[:, None] * X) + np.diag(
            labels.penalty(theta[p:])
        )
        for k, nudge in enumerate(NUDGE * np.eye(len(theta))[p:], p):
            curvature[k] = curvature[:, k] = (score - evaluate(theta + nudge)[1]) / NUDGE
        return curvature

    theta = np.append(np.zeros(p), outcome.start(y))
    if not outcome.is_discrete:
        theta[:p] = inverse(X.T @ X) @ (y @ X)
        spread = np.std(y - X @ theta[:p]) / outcome.reported(theta[p:])[0]
        theta[p] = max(np.log(spread + 1e-300), low[p])
    (value, score, tilt), idle = evaluate(theta), 0
    for n_iter in range(1, _MAX_STEPS + 1):  # noqa: B007
        curvature = curvature_at(theta, score, tilt)
        free = ~((theta <= low) & (score < 0) | (theta >= high) & (score > 0))
        step = _ascent(curvature * np.outer(free, free), score)
        scale = 1.0 if outcome.is_discrete else outcome.reported(theta[p:])[0]
        separated = bool(np.abs(X @ step[:p]).max(initial=0) > LONG_STEP * scale)
        idle += bool(score @ step < _GAIN)
        if idle > IDLE_STEPS * separated:
            break
        for _ in range(40):
            moved = np.clip(theta + step, low, high)
            trial = evaluate(moved)
            if trial[0] >= value - 1e-12 * abs(value):
                break
            step /= 2
        theta, (value, score, tilt) = moved, trial

    if not separated:
        theta = np.clip(theta + step, low, high)
    value += 0.5 * float(labels.penalty(theta[p:]) @ theta[:p] ** 2)
    return IndependentFit(theta[:p], theta[p:], float(value), curvature, n_iter, separated)


def _ascent(curvature: Array, score: Array) -> Array:
    """Return Newton's step, turned uphill along directions that are not concave."""
    scale = np.sqrt(np.abs(np.diag(curvature)))
    scale = 1 / np.where(scale > 1e-150, scale, np.inf)
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    keep = np.abs(values) > 1e-13
    root = scale[:, None] * vectors[:, keep] / np.sqrt(np.abs(values[keep]))
    return root @ (root.T @ score)
