"""Newton's method within bounds, for likelihoods and for GMM objectives.

SciPy's bounded least squares needs residuals and cannot take a likelihood's curvature; its
quasi-Newton methods take several times the evaluations, each of which may cost a σ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import lsq_linear

from sklearn_spatial._types import Array

Report = Callable[[str], None]

# A step this short, in standard errors, that gains nothing is lost in the noise of σ.
_NOISE = 0.05
# A step this short leaves a tenth of itself or less still to go.
_NEARLY_DONE = 0.15
# Under separation the steps still move an index this far, although they gain nothing. They do so
# at an outlier too, but there they shrink within a few such idle steps.
_LONG_STEP, _IDLE_STEPS = 0.05, 2


def silent(message: str) -> None:
    """Report no progress."""


@dataclass(frozen=True)
class Quadratic:
    """An objective near a point, scaled so that its curvature is roughly a precision.

    ``extra`` is whatever the caller wants back from the last evaluation.
    """

    value: float
    gradient: Array
    curvature: Array
    extra: Any = None


@dataclass(frozen=True)
class NewtonResult:
    """``last`` is the last evaluation, and ``step`` is Newton's step from it.

    ``separated``: some coefficient has no finite best value, and diverges along ``step``.
    """

    theta: Array
    last: Quadratic
    step: Array
    n_iter: int
    converged: bool
    separated: bool


def _least_squares_form(curvature: Array, gradient: Array, damping: float) -> tuple[Array, ...]:
    """Return R, t and the step s that minimises ``|Rs - t|``, for a curvature of unit diagonal."""
    # Cholesky's factor is far cheaper than eigenvalues, where it is well conditioned.
    root, failed = lapack.dpotrf(curvature + damping * np.eye(len(gradient)))
    if len(root) and not failed and root.diagonal().min() > 1e-4:
        target = -solve_triangular(root, gradient, trans="T", check_finite=False)
        return root, target, solve_triangular(root, target, check_finite=False)
    # Absolute eigenvalues turn the step downhill where the objective is not convex. Directions
    # without curvature are not identified, and get no step.
    values, vectors = np.linalg.eigh(curvature)
    values = np.abs(values) + damping
    least = 1e-13 * values.max(initial=0)
    roots = np.sqrt(np.maximum(values, least))
    target = -gradient @ vectors / roots * (values > least)
    return (vectors * roots).T, target, vectors @ (target / roots)


def _step(at: Quadratic, low: Array, high: Array, damping: float = 0.0) -> tuple[Array, float]:
    """Return the best step between ``low`` and ``high``, and its length in standard errors."""
    scale, step = np.sqrt(np.abs(np.diag(at.curvature))), np.zeros(len(low))
    held = ((low >= 0) & (at.gradient >= 0)) | ((high <= 0) & (at.gradient <= 0))
    free = ~held & (scale > 1e-150)
    scale, low, high = scale[free], low[free], high[free]
    curvature = at.curvature[np.ix_(free, free)] / np.outer(scale, scale)
    root, target, scaled = _least_squares_form(curvature, at.gradient[free] / scale, damping)
    if ((scaled < low * scale) | (scaled > high * scale)).any():
        scaled = lsq_linear(root, target, (low * scale, high * scale), method="bvls").x
    step[free] = scaled / scale
    return step, float(np.linalg.norm(root @ scaled))


def newton(
    evaluate: Callable[[Array], Quadratic],
    theta: Array,
    *,
    bounds: tuple[Array | float, Array | float] = (-np.inf, np.inf),
    limits: Array | float = np.inf,
    max_iter: int = 100,
    tol: float = 1e-7**0.5,
    index_change: Callable[[Array, Array], float] | None = None,
    skip_last_evaluation: bool = False,
    enough: float = -np.inf,
    report: Report = silent,
) -> NewtonResult:
    """Minimise from a feasible start, until a step is under ``tol`` standard errors.

    ``bounds`` are lower and upper; equal ones hold a parameter fixed. ``limits`` bound ``|theta|``
    too, and are for lags: one step goes at most about 70% of the way to them.

    ``index_change(theta, step)`` is the most that a step moves any unit's index. It turns on the
    test for separation. The last step is then taken without an evaluation, unless the data are
    separated. ``skip_last_evaluation`` does the same for a longer step, if the one after it
    should be under ``tol``. A value under ``enough`` ends the search.
    """
    lower, upper = np.maximum(bounds[0], -limits), np.minimum(bounds[1], limits)

    def moved(change: Array) -> Array:
        return np.clip(theta + change, lower, upper)

    def diverges() -> bool:
        return index_change is not None and bool(index_change(theta, step) > _LONG_STEP)

    def result(converged: bool, separated: bool) -> NewtonResult:
        final = theta if index_change is None or separated else moved(step)
        return NewtonResult(final, at, step, n_iter, converged, separated)

    at, length, n_idle = evaluate(theta), 0.0, 0
    step, n_iter = np.zeros(len(theta)), 0
    for n_iter in range(1, max_iter + 1):
        # 1. Minimise the quadratic approximation within the bounds.
        low = np.maximum(lower, 0.3 * theta - 0.72 * limits) - theta
        high = np.minimum(upper, 0.3 * theta + 0.72 * limits) - theta
        previous, (step, length) = length, _step(at, low, high)
        report(f"objective {at.value:.8g}, step {length:.2g} standard errors")
        if skip_last_evaluation and length < np.clip(np.sqrt(tol * previous), _NEARLY_DONE, 2):
            return NewtonResult(moved(step), at, step, n_iter, True, False)
        if length < tol or at.value < enough:
            n_idle, separated = n_idle + 1, diverges()
            if not separated or n_idle > _IDLE_STEPS or at.value < enough:
                return result(True, separated)

        # 2. Shorten a step that fails, and then turn it towards the gradient. The gain of an idle
        # step may be lost to rounding.
        tried, slack = step, 1e-12 * abs(at.value) * (length < tol)
        for attempt in range(12):
            if (trial := evaluate(moved(tried))).value < at.value + slack:
                break
            if attempt == 11 or (length < 5 * tol and attempt > 0):
                return result(bool(length < max(_NOISE, 5 * tol)), diverges())
            tried = tried / 3 if attempt < 3 else _step(at, low, high, 10.0 ** (attempt - 5))[0]

        # 3. Where the curvature is understated, steps overshoot and zigzag. The slopes at the
        # two ends show it, and where between them the minimum lies.
        before, after = at.gradient @ tried, trial.gradient @ tried
        if after > -0.4 * before > 0:
            shorter = tried * before / (before - after)
            if (better := evaluate(moved(shorter))).value < trial.value:
                tried, trial = shorter, better
        theta, at = moved(tried), trial
    return result(False, diverges())
