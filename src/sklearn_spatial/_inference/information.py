"""The covariance of likelihood estimates, from the observed information."""

import numpy as np
from scipy import linalg

from sklearn_spatial._filters.precision import Field, Prior
from sklearn_spatial._solvers.algebra import inverse
from sklearn_spatial._solvers.propagation import Propagation, Sites, Sweep
from sklearn_spatial._types import Array

# The nudge to an index, or to a lag as a share of its room; also the differences' relative error.
_NUDGE = 1e-3
_MAX_SWEEPS = 200
# Along a direction with less information than this the classes are separated, and differences
# would hold only rounding error.
_FLAT = 1e-3


def likelihood_covariance(
    field: Field, limits: Array, X: Array, y: Array, lags: Array, sites: Sites
) -> Array:
    """Invert minus the Hessian of the log-likelihood in ``(beta, lags)``.

    The sites move with the parameters, so the Hessian comes from differences of the analytic
    gradient with the sites settled again. If the likelihood is not concave at the estimate, as can
    happen on the boundary, the result is NaN.
    """
    p = X.shape[1]
    at_estimate = Propagation(Prior(field, lags), X, y)
    centre = at_estimate.run(sites, tol=1e-9, max_sweeps=_MAX_SWEEPS)
    origin = _gradient(centre, at_estimate.prior)

    # 1. Directions along which the estimates are nearly uncorrelated, so that inverting does not
    # magnify the differences' error. Only the last ones change the lags, and need a new prior.
    guess = centre.curvature
    along_beta = np.linalg.eigh(guess[:p, :p])[1]
    directions = linalg.block_diag(
        along_beta / np.abs(X @ along_beta).max(axis=0), np.diag(limits - np.abs(lags))
    )
    directions[:p, p:] = -inverse(guess[:p, :p]) @ guess[:p, p:] @ directions[p:, p:]
    information = directions.T @ guess @ directions
    measured = np.flatnonzero(np.append(np.diag(information)[:p] > _FLAT, np.ones(len(lags))))

    # 2. The fall in the gradient along each.
    for k in measured:
        nudge = _NUDGE * directions[:, k]
        beta = centre.beta + nudge[:p]
        nudged = at_estimate if k < p else Propagation(Prior(field, lags + nudge[p:]), X, y)
        first = nudged.sweep(centre.sites, beta)
        tol = max(_NUDGE * first.error, 3 * centre.error)
        settled = nudged.run(first.wanted, tol=tol, max_sweeps=_MAX_SWEEPS, beta=beta)
        fall = origin - _gradient(settled, nudged.prior)
        information[measured, k] = fall @ directions[:, measured] / _NUDGE

    try:
        root = np.linalg.cholesky(0.5 * (information + information.T))
    except np.linalg.LinAlgError:
        return np.full_like(information, np.nan)
    half = linalg.solve_triangular(root, directions.T, lower=True)
    return half.T @ half


def _gradient(sweep: Sweep, prior: Prior) -> Array:
    return sweep.gradient + np.append(np.zeros(len(sweep.beta)), prior.log_det[1])
