"""The plain logit or probit, by Newton's method."""

from dataclasses import dataclass

import numpy as np

from sklearn_spatial._compile import over_rows
from sklearn_spatial._linalg.algebra import chunk_of
from sklearn_spatial._linalg.newton import Quadratic, newton
from sklearn_spatial._regression.links import Link
from sklearn_spatial._types import Array

SEPARATION = (
    "The fit did not converge: some features separate the classes perfectly, so their "
    "coefficients have no finite value and their errors mean nothing. Drop or merge those "
    "features, add rows, or penalise them with C=1 in a class that takes it."
)


@dataclass(frozen=True)
class PlainFit:
    """``separated``: some coefficient has no finite estimate, and diverges along ``last_step``."""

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
    shift, penalty = np.zeros(n), ridge if isinstance(ridge, np.ndarray) else ridge * np.eye(p)

    def evaluate(beta: Array) -> Quadratic:
        index = np.empty(n)

        def part(a: int, b: int) -> tuple[float, Array, Array]:
            rows = X[a:b]
            index[a:b] = rows @ beta if offset is None else rows @ beta + offset[a:b]
            residual, weight = link.residuals(index[a:b], y[a:b])
            values = link.log_cdf((2.0 * y[a:b] - 1) * index[a:b])
            if weights is not None:
                values, residual, weight = (weights[a:b] * v for v in (values, residual, weight))
            scaled = np.sqrt(weight)[:, None] * rows
            return values.sum(), residual @ rows, scaled.T @ scaled

        values, scores, curvatures = zip(*over_rows(part, n, chunk_of(p, n)), strict=True)
        value = float(0.5 * beta @ penalty @ beta - sum(values))
        return Quadratic(value, penalty @ beta - sum(scores), sum(curvatures) + penalty, index)

    def index_change(beta: Array, step: Array) -> float:
        np.matmul(X, step, out=shift)
        return np.abs(shift if weights is None else shift[weights > 0]).max()

    beta = np.zeros(p) if start is None else start
    if start is None and offset is None and weights is None and n >= 100_000:
        # A subsample gives a close start for a fraction of the cost of one full step.
        sample = fit_plain(
            np.ascontiguousarray(X[::16]), y[::16], link, ridge=np.eye(p) + penalty / 16
        )
        beta = sample.beta

    found = newton(evaluate, beta, index_change=index_change)
    last, separated = found.last, found.separated
    index = last.extra if separated else last.extra + shift
    return PlainFit(
        found.theta, index, -last.value, last.curvature, found.n_iter, separated, found.step
    )
