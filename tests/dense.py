"""The formulas written with dense matrices, to check the sparse code against."""

import numpy as np
from scipy import sparse

from sklearn_spatial._linalg.filter import SpatialFilter
from sklearn_spatial._linalg.graph import LagGraph


def standardized(W):
    W = W.toarray() if sparse.issparse(W) else np.asarray(W, float)
    sums = W.sum(axis=1, keepdims=True)
    return W / np.where(sums > 0, sums, 1)


def inverse(W, lag, series_order=None):
    if series_order is None:
        return np.linalg.inv(np.eye(len(W)) - lag * W)
    return sum(np.linalg.matrix_power(lag * W, k) for k in range(series_order + 1))


def index_of(T, X, beta):
    """The papers' index for a mean and noise filter T, and coefficients after the intercept."""
    return T @ (beta[0] + np.asarray(X) @ beta[1:]) / np.linalg.norm(T, axis=1)


def parameters(model):
    return np.append(model.intercept_, model.coef_)


def filter_on(*lagged, errors=None, **options):
    def graph(raw):
        raw = sparse.csr_array(raw, dtype=float)
        return LagGraph(sparse.csr_array(standardized(raw)), raw.sum(axis=1))

    n = (lagged or (errors,))[0].shape[0]
    errors = None if errors is None else graph(errors)
    return SpatialFilter(n, [graph(W) for W in lagged], errors, **options)


def slopes(function, point, step=1e-6):
    """Central differences, with the parameters along the last axis."""
    nudges = step * np.eye(len(point))
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in nudges], -1)
