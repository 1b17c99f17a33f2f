"""Quasi-Newton ascent within bounds, on a function that costs more the more accurate it is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy import optimize

from sklearn_spatial._types import Array

State = TypeVar("State")

_LONGEST_STEP = 1.0
# The tolerance of an evaluation, as a share of the step. Rougher ones cost more steps.
_ROUGHNESS = 0.2
# Where the function is flat, a step counts as its length in standard errors times this.
_STANDARD_ERROR = 0.1
# An extrapolation leaves a tenth of the error or less, so it may start this many tolerances away.
_LAST_STEP_TOLERANCES = 10
# On a flat, curved ridge the search ends when so many steps together gain less than this.
_PATIENCE, _NEGLIGIBLE = 12, 0.005


@dataclass(frozen=True)
class Iterate(Generic[State]):
    """A log-likelihood at ``u``, accurate to within ``error``. ``curvature`` is a guess."""

    u: Array
    value: float
    gradient: Array
    curvature: Array
    error: float
    state: State


def maximise(
    evaluate: Callable[[Array, Iterate[State], float], Iterate[State]],
    point: Iterate[State],
    bounds: Array,
    *,
    max_iter: int,
    tol: float,
    enough: float = np.inf,
    extrapolate: Callable[[Array, Iterate[State]], Iterate[State]] | None = None,
) -> tuple[Iterate[State], int, bool]:
    """Return the best point, the number of steps, and whether they converged.

    ``evaluate`` takes the new parameters, the point to start from and a tolerance. The search also
    ends at a value above ``enough``. If given, ``extrapolate`` takes the last step in place of
    ``evaluate``, where that step is short and the one after it should be under ``tol``.
    """
    secants: list[tuple[Array, Array, float]] = []
    radius, values, previous = _LONGEST_STEP, [], 0.0
    for n_iter in range(1, max_iter + 1):
        step, span, length = _step(point, _updated(point.curvature, secants[-3:]), bounds, radius)
        if length < tol and secants:
            # Secants from rough points can make any step look short: check without them.
            plain = _step(point, _updated(point.curvature, []), bounds, radius)
            if plain[2] > 100 * tol:
                (step, span, length), secants = plain, []
        values.append(point.value)
        if n_iter > 2 * _PATIENCE and point.value - values[-_PATIENCE] < _NEGLIGIBLE:
            step, length = 0 * step, 0.0
        if point.value > enough or (length < tol and point.error < tol):
            return point, n_iter, True

        moved = np.clip(point.u + step, *bounds)
        is_last = (
            max(span, point.error) < _LAST_STEP_TOLERANCES * tol and length**2 < tol * previous / 2
        )
        if extrapolate and secants and is_last:
            return extrapolate(moved, point), n_iter + 1, True

        # Far from the maximum, a rough evaluation gives a good enough direction.
        previous = length
        trial = evaluate(moved, point, max(_ROUGHNESS * length, 0.5 * tol))
        if length > max(tol, 0.1 * point.error):
            taken = trial.u - point.u
            guessed = taken @ (point.curvature + trial.curvature) @ taken / 2
            secants.append((taken, point.gradient - trial.gradient, guessed))
        # Values carry an error, so a decrease counts only if the slopes confirm it.
        overshot = trial.gradient @ step < -point.gradient @ step
        if length > tol and trial.value < point.value and (overshot or length > 0.1):
            radius = span / 2
        else:
            point, radius = trial, min(2 * radius, _LONGEST_STEP)
    return point, max_iter, False


def _updated(curvature: Array, secants: list[tuple[Array, Array, float]]) -> Array:
    """Correct a guess at the curvature by what the last steps showed (damped BFGS)."""
    values, vectors = np.linalg.eigh(curvature)
    curvature = vectors * np.maximum(values, 1e-10 * values[-1] + 1e-4) @ vectors.T
    guess = curvature
    for step, decrease, guessed in secants:
        # What the guess has gained since, the true curvature is taken to have gained too.
        decrease = decrease * np.clip(step @ guess @ step / max(guessed, 1e-300), 0.5, 2)
        expected = curvature @ step
        ratio = decrease @ step / (expected @ step)
        if ratio < 0.2:
            decrease = expected + 0.8 / (1 - ratio) * (decrease - expected)
        curvature = curvature + np.outer(decrease, decrease) / (decrease @ step)
        curvature -= np.outer(expected, expected) / (expected @ step)
    return curvature


def _step(
    point: Iterate[State], curvature: Array, bounds: Array, radius: float
) -> tuple[Array, float, float]:
    """Return the quadratic model's best step within bounds and ``radius``, its span and length."""
    low, high = np.clip(bounds - point.u, -radius, radius)
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    target = vectors.T @ point.gradient / roots
    step = optimize.lsq_linear((vectors * roots).T, target, (low, high), method="bvls").x
    span = float(np.abs(step).max())
    return step, span, min(span, _STANDARD_ERROR * float(np.sqrt(step @ curvature @ step)))
