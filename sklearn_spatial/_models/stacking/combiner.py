"""A multinomial logit whose classes share their slopes, shrunk towards a guess, within bounds.

With one slope per term, whatever the number of classes, a rare class borrows its weights
from the others, and no result depends on the order of the classes.
"""

import numpy as np
from scipy.special import log_softmax

from sklearn_spatial._linalg.newton import Quadratic, newton
from sklearn_spatial._types import Array


def _derivatives(
    terms: Array, y: Array, weights: Array, probabilities: Array
) -> tuple[Array, Array]:
    """Return the gradient and Hessian of minus the log-likelihood: slopes, then intercepts."""
    residuals = probabilities.copy()
    residuals[np.arange(len(y)), y] -= 1
    residuals *= weights[:, None]
    counted = probabilities * weights[:, None]
    centred = terms - np.einsum("ic,ict->it", probabilities, terms)[:, None]
    weighted = centred * counted[:, :, None]
    slopes = np.tensordot(centred, weighted, axes=([0, 1], [0, 1]))
    mixed = weighted.sum(axis=0)
    intercepts = np.diag(counted.sum(axis=0)) - counted.T @ probabilities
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

    def evaluate(theta: Array) -> Quadratic:
        logs = log_softmax(terms @ theta[:m] + theta[m:], axis=1)
        loss = ridge @ (theta - guess) ** 2 / 2 - logs[np.arange(n), y] @ weights
        gradient, hessian = _derivatives(terms, y, weights, np.exp(logs))
        return Quadratic(loss, gradient + ridge * (theta - guess), hessian + np.diag(ridge))

    bounds = np.where(free, lower, guess), np.where(free, np.inf, guess)
    found = newton(evaluate, guess, bounds=bounds, tol=1e-5 * np.sqrt(n))
    return found.theta, -found.last.value
