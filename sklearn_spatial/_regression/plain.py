"""The plain logit or probit, by Newton's method."""

from dataclasses import dataclass

import numpy as np

from sklearn_spatial._compile import over_rows
from sklearn_spatial._linalg.algebra import CHUNK, inverse
from sklearn_spatial._regression.links import Link
from sklearn_spatial._types import Array

_MAX_STEPS = 100
# Newton's method has converged when it promises less than this gain in log-likelihood.
_GAIN = 1e-7
# Under separation the steps still move an index this far, although they gain nothing. At a wild
# row they do too, but shrink within a few such idle steps.
LONG_STEP, IDLE_STEPS = 0.05, 2

SEPARATION = (
    "The fit did not converge: some features separate the classes perfectly, so their "
    "coefficients have no finite value and their errors mean nothing. Drop or merge those "
    "features, add rows, or penalise them with C=1 in a class that takes it."
)


@dataclass(frozen=True)
class PlainFit:
    """``separated``: some coefficient has no finite best value, and was stopped on its way."""

    beta: Array
    index: Array
    log_likelihood: float
    curvature: Array
    n_iter: int
    separated: bool
    last_step: Array


def fit_plain(
    X: Array,
    y: Array,
    link: Link,
    *,
    start: Array | None = None,
    offset: Array | None = None,
    weights: Array | None = None,
    ridge: Array | float = 0.0,
) -> PlainFit:
    """Maximise the likelihood of 0/1 outcomes with index ``offset + X beta``."""
    n, p = X.shape
    index, penalty = np.empty(n), ridge if isinstance(ridge, np.ndarray) else ridge * np.eye(p)

    def evaluate(beta: Array) -> tuple[float, Array, Array]:
        def part(a: int, b: int) -> tuple[float, Array, Array]:
            rows = X[a:b]
            index[a:b] = rows @ beta if offset is None else rows @ beta + offset[a:b]
            residual, weight = link.residuals(index[a:b], y[a:b])
            values = link.log_cdf((2.0 * y[a:b] - 1) * index[a:b])
            if weights is not None:
                values, residual, weight = (weights[a:b] * v for v in (values, residual, weight))
            return values.sum(), residual @ rows, rows.T @ (weight[:, None] * rows)

        values, scores, curvatures = zip(*over_rows(part, n, CHUNK), strict=True)
        return (
            float(sum(values) - 0.5 * beta @ penalty @ beta),
            sum(scores) - penalty @ beta,
            sum(curvatures) + penalty,
        )

    beta = np.zeros(p) if start is None else start
    if start is None and offset is None and weights is None and n >= 100_000:
        # A thin sample gets near the answer for a fraction of the cost of one full step.
        sample = fit_plain(
            np.ascontiguousarray(X[::16]), y[::16], link, ridge=np.eye(p) + penalty / 16
        )
        beta = sample.beta

    (value, score, curvature), idle, longest = evaluate(beta), 0, np.inf
    for n_iter in range(1, _MAX_STEPS + 1):  # noqa: B007
        step = inverse(curvature) @ score
        if score @ step < _GAIN:
            shift, idle = X @ step, idle + 1
            longest = np.abs(shift if weights is None else shift[weights > 0]).max()
            if longest <= LONG_STEP or idle > IDLE_STEPS:
                break
        for _ in range(40):
            trial = evaluate(beta + step)
            if trial[0] >= value - 1e-12 * abs(value):
                break
            step /= 2
        beta = beta + step
        value, score, curvature = trial

    separated = bool(longest > LONG_STEP)
    if not separated:
        beta, index = beta + step, index + shift
    return PlainFit(beta, index, value, curvature, n_iter, separated, step)
