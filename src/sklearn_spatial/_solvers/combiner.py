"""A multinomial logit whose classes share their slopes, shrunk towards a guess, within bounds.

With one slope per term, whatever the number of classes, a rare class borrows its weights
from the others, and no result depends on the order of the classes.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear
from scipy.special import log_softmax

from sklearn_spatial._types import Array

INTERCEPT_RIDGE = 5.0
_MAX_STEPS = 50
_TOLERANCE = 1e-10


def _derivatives(terms: Array, y: Array, chances: Array) -> tuple[Array, Array]:
    """Return the gradient and Hessian of minus the log-likelihood: slopes, then intercepts."""
    residuals = chances.copy()
    residuals[np.arange(len(y)), y] -= 1
    centred = terms - np.einsum("ic,ict->it", chances, terms)[:, None]
    weighted = centred * chances[:, :, None]
    slopes = np.tensordot(centred, weighted, axes=([0, 1], [0, 1]))
    mixed = weighted.sum(axis=0)
    intercepts = np.diag(chances.sum(axis=0)) - chances.T @ chances
    gradient = np.append(np.tensordot(residuals, terms), residuals.sum(axis=0))
    return gradient, np.block([[slopes, mixed.T], [mixed, intercepts]])


def fit_combiner(
    terms: Array, y: Array, guess: Array, ridge: Array, lower: Array
) -> tuple[Array, Array, float]:
    """Return the slopes, the intercepts and the penalised log-likelihood that they reach.

    ``terms`` is rows x classes x terms, and the log-probabilities are ``terms @ slopes +
    intercepts`` up to a constant. The penalty is ``ridge * (slopes - guess)² / 2``.
    """
    n, n_classes, m = terms.shape
    guess = np.append(guess, np.zeros(n_classes))
    ridge = np.append(ridge, np.full(n_classes, INTERCEPT_RIDGE))
    lower = np.append(lower, np.full(n_classes, -np.inf))

    def evaluate(theta: Array) -> tuple[float, Array]:
        logs = log_softmax(terms @ theta[:m] + theta[m:], axis=1)
        return ridge @ (theta - guess) ** 2 / 2 - logs[np.arange(n), y].sum(), np.exp(logs)

    theta = guess
    loss, chances = evaluate(theta)
    for _ in range(_MAX_STEPS):
        gradient, hessian = _derivatives(terms, y, chances)
        gradient += ridge * (theta - guess)
        # Newton's step within bounds is a bounded least-squares problem.
        root = cholesky(hessian + np.diag(ridge))
        target = -solve_triangular(root, gradient, trans="T")
        step = lsq_linear(root, target, bounds=(lower - theta, np.inf), method="bvls").x
        if -gradient @ step < _TOLERANCE * n:
            break
        while (trial := evaluate(theta + step))[0] > loss and np.abs(step).max() > _TOLERANCE:
            step /= 2
        theta, (loss, chances) = np.maximum(theta + step, lower), trial
    return theta[:m], theta[m:], -loss
