"""Gauss-Newton descent within bounds.

SciPy's bounded least squares needs residuals and cannot take a likelihood's curvature; its
quasi-Newton methods take several times the evaluations, each of which costs a σ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._types import Array

Report = Callable[[str], None]

# A step this short, in standard errors, that gains nothing is lost in the noise of σ.
_NOISE = 0.05
# A step this short leaves a tenth of itself or less still to go.
_UNSEEN = 0.15


def silent(message: str) -> None:
    """Report no progress."""


@dataclass(frozen=True)
class Local:
    """An objective near a point, scaled so that its curvature is roughly a precision."""

    value: float
    gradient: Array
    curvature: Array
    extra: Any = None


@dataclass(frozen=True)
class Descent:
    theta: Array
    local: Local
    n_iter: int
    converged: bool


def _step(theta: Array, local: Local, bounds: Array, damping: float) -> Array:
    """Return Newton's step. A bounded parameter goes at most 70% of the way to instability."""
    finite = np.isfinite(bounds)
    ceiling, floor = bounds.copy(), -bounds
    ceiling[finite] = np.minimum(bounds, 0.3 * theta + 0.72 * bounds)[finite]
    floor[finite] = np.maximum(-bounds, 0.3 * theta - 0.72 * bounds)[finite]
    curvature = local.curvature + damping * np.diag(np.diag(local.curvature))
    step, free = np.zeros(len(theta)), np.ones(len(theta), bool)
    while True:
        gradient = local.gradient + curvature[:, ~free] @ step[~free]
        step[free] = -inverse(curvature[np.ix_(free, free)]) @ gradient[free]
        clipped = np.clip(theta + step, floor, ceiling)
        outside = free & (clipped != theta + step)
        if not outside.any():
            return step
        step[outside] = (clipped - theta)[outside]
        free &= ~outside


def descend(
    evaluate: Callable[[Array], Local],
    theta: Array,
    bounds: Array,
    *,
    max_iter: int,
    tol: float,
    report: Report = silent,
    hasty: bool = False,
    enough: float = -np.inf,
) -> Descent:
    """Minimise with ``|theta| <= bounds``, until a step is under ``tol`` standard errors.

    A ``hasty`` descent takes its last step unseen, if the one after it should be that short.
    ``local`` is then that of the point before. A value under ``enough`` ends it too.
    """
    local, length = evaluate(theta), 0.0
    for n_iter in range(1, max_iter + 1):
        step = _step(theta, local, bounds, 0.0)
        previous, length = length, np.sqrt(max(step @ local.curvature @ step, 0))
        report(f"objective {local.value:.8g}, step {length:.2g} standard errors")
        if hasty and length < np.clip(np.sqrt(tol * previous), _UNSEEN, 1):
            return Descent(np.clip(theta + step, -bounds, bounds), local, n_iter, True)
        if length < tol or local.value < enough:
            return Descent(theta, local, n_iter, True)
        for attempt in range(12):
            moved = np.clip(theta + step, -bounds, bounds)
            trial = evaluate(moved)
            if trial.value < local.value:
                break
            if length < 5 * tol and attempt > 0:
                return Descent(theta, local, n_iter, True)
            # Shorten the step first; if that fails, turn it towards the gradient.
            step = step / 3 if attempt < 3 else _step(theta, local, bounds, 10.0 ** (attempt - 5))
        else:
            return Descent(theta, local, n_iter, bool(length < _NOISE))

        # Where the curvature is understated, steps overshoot and zigzag. The slopes at the
        # two ends show it, and where between them the minimum lies.
        before, after = local.gradient @ step, trial.gradient @ step
        if after > -0.4 * before > 0:
            between = theta + step * before / (before - after)
            if (better := evaluate(between)).value < trial.value:
                moved, trial = between, better
        theta, local = moved, trial
    return Descent(theta, local, max_iter, False)
