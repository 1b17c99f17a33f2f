"""A multinomial logit whose classes share their slopes, shrunk towards a guess, within bounds.

With one slope per term, whatever the number of classes, a rare class borrows its weights
from the others, and no result depends on the order of the classes.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear
from scipy.special import log_softmax

from sklearn_spatial._types import Array

_MAX_STEPS = 50
_TOLERANCE = 1e-10


def _derivatives(terms: Array, y: Array, weights: Array, chances: Array) -> tuple[Array, Array]:
    """Return the gradient and Hessian of minus the log-likelihood: slopes, then intercepts."""
    residuals = chances.copy()
    residuals[np.arange(len(y)), y] -= 1
    residuals *= weights[:, None]
    counted = chances * weights[:, None]
    centred = terms - np.einsum("ic,ict->it", chances, terms)[:, None]
    weighted = centred * counted[:, :, None]
    slopes = np.tensordot(centred, weighted, axes=([0, 1], [0, 1]))
    mixed = weighted.sum(axis=0)
    intercepts = np.diag(counted.sum(axis=0)) - counted.T @ chances
    gradient = np.append(np.tensordot(residuals, terms), residuals.sum(axis=0))
    return gradient, np.block([[slopes, mixed.T], [mixed, intercepts]])


def fit_combiner(
    terms: Array, y: Array, weights: Array, guess: Array, ridge: Array, lower: Array
) -> tuple[Array, float]:
    """Return the slopes followed by the intercepts, and their penalised log-likelihood.

    ``terms`` is rows x classes x terms, and the log-probabilities are ``terms @ slopes +
    intercepts`` up to a constant. The penalty is ``ridge * (theta - guess)² / 2``; an infinite
    ridge holds a parameter at its guess.
    """
    n, _, m = terms.shape
    free = np.isfinite(ridge)
    ridge = np.where(free, ridge, 0)

    def evaluate(theta: Array) -> tuple[float, Array]:
        logs = log_softmax(terms @ theta[:m] + theta[m:], axis=1)
        return ridge @ (theta - guess) ** 2 / 2 - logs[np.arange(n), y] @ weights, np.exp(logs)

    theta = guess
    loss, chances = evaluate(theta)
    for _ in range(_MAX_STEPS):
        gradient, hessian = _derivatives(terms, y, weights, chances)
        gradient += ridge * (theta - guess)
        # Newton's step within bounds is a bounded least-squares problem.
        root = cholesky((hessian + np.diag(ridge))[np.ix_(free, free)])
        target = -solve_triangular(root, gradient[free], trans="T")
        step = np.zeros(len(theta))
        step[free] = lsq_linear(root, target, ((lower - theta)[free], np.inf), method="bvls").x
        if -gradient @ step < _TOLERANCE * n:
            break
        while (trial := evaluate(theta + step))[0] > loss and np.abs(step).max() > _TOLERANCE:
            step /= 2
        theta, (loss, chances) = np.maximum(theta + step, lower), trial
    return theta, -loss
