"""Tests on the residuals of a linear regression, with a lag or without."""

import numpy as np
from scipy import sparse, special

from sklearn_spatial._inference.sandwich import (
    cluster_counts,
    observed_covariance,
    sums_by,
    too_few_clusters,
)
from sklearn_spatial._inference.specification import ChiSquare
from sklearn_spatial._linalg.algebra import inverse, inverse_root
from sklearn_spatial._models.linear.two_stage import LinearLagFit
from sklearn_spatial._regression.instruments import Instruments
from sklearn_spatial._types import Array, Csr


def least_squares_tests(
    X: Array, y: Array, residuals: Array, W: Csr
) -> dict[str, tuple[float, float]]:
    """Return Moran's I and the Lagrange tests of a regression on ``X``, each with its p-value.

    The moments of I are Cliff and Ord's. The robust tests are those of Anselin, Bera, Florax and
    Yoon, "Simple diagnostic tests for spatial dependence".
    """
    Z, n, S = Instruments([X]), len(y), (W + W.T) / 2
    basis, spare = X @ Z.basis, n - Z.count
    lagged_basis, variance, trace = S @ basis, residuals @ residuals / n, 2 * S.power(2).sum()
    inner, form = basis.T @ lagged_basis, residuals @ (W @ residuals)
    expected = -np.trace(inner) / spare
    square = trace + 2 * np.sum(inner**2) - 4 * np.sum(lagged_basis**2) - 2 * spare * expected**2
    z = (form / (n * variance) - expected) / np.sqrt(square / (spare * (spare + 2)))

    lagged = W @ (y - residuals)
    signal = np.sum((lagged - basis @ (basis.T @ lagged)) ** 2) / variance
    error, lag = form / variance, residuals @ (W @ y) / variance
    # Without features the two cannot be told apart.
    robust_lag = (lag - error) ** 2 / signal if signal > 1e-9 else np.nan
    both = robust_lag + error**2 / trace
    tests = {
        "LM lag": ChiSquare(lag**2 / (signal + trace), 1),
        "Robust LM lag": ChiSquare(robust_lag, 1),
        "LM error": ChiSquare(error**2 / trace, 1),
        "Robust LM error": ChiSquare(both - lag**2 / (signal + trace), 1),
        "LM SARMA": ChiSquare(both, 2),
    }
    moran = {"Moran's I": (form / (variance * W.sum()), 2 * special.ndtr(-abs(z)))}
    return moran | {name: (test.statistic, test.p_value) for name, test in tests.items()}


def _weighted(found: LinearLagFit, values: Array) -> Array:
    return values if found.weights is None else (found.weights * values.T).T


def linear_lagged_features(
    found: LinearLagFit, regressors: Array, lagged: Array, clusters: Array | None
) -> ChiSquare:
    """Test, for errors of any variance, that the residuals are unrelated to ``lagged`` columns."""
    columns = _weighted(found, lagged)
    columns = columns @ inverse_root(columns.T @ columns)
    columns -= found.loadings @ (regressors.T @ columns)
    # Directions that the estimate sets to zero hold only rounding error.
    sizes, vectors = np.linalg.eigh(columns.T @ columns)
    scores = columns @ vectors[:, sizes > 1e-12] * found.residuals[:, None]
    count = min(cluster_counts(clusters, scores.any(axis=1)), default=0)
    if reason := too_few_clusters(count, scores.shape[1], is_score=True):
        return ChiSquare(omitted=reason)
    moments, covariance = scores.sum(axis=0), observed_covariance(scores, clusters)
    return ChiSquare(float(moments @ inverse(covariance) @ moments), len(moments))


def linear_residual_dependence(
    found: LinearLagFit, regressors: Array, W: Csr, places: Array | None
) -> ChiSquare:
    """Return Anselin and Kelejian's test, in a form for errors of any variance, and for panels."""
    errors, links = _weighted(found, found.residuals), sparse.coo_array(W + W.T)
    slopes = _weighted(found, regressors).T @ (links @ errors)
    # Each pair counts at its later place, so that the places' parts are uncorrelated.
    rank = np.arange(len(errors)) if places is None else places
    links.data *= (1 + np.sign(rank[links.row] - rank[links.col])) / 2
    parts = errors * (links @ errors)
    variance = np.sum(sums_by(rank, parts - found.scores @ slopes) ** 2)
    return ChiSquare(float(parts.sum() ** 2 / (variance or 1.0)), 1)
