"""Predictions of a linear lag model, from the features or given the neighbours' targets."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._predict.query_weights import Links
from sklearn_spatial._types import Array, Csr

_FALLBACK_LAGS = np.linspace(-0.9, 0.9, 19)


def _filter_matrix(graph: LagGraph, lags: Array) -> Csr:
    return sparse.csr_array(sparse.eye_array(graph.n) - sparse.diags_array(lags) @ graph.matrix)


def precisions(graph: LagGraph, lags: Array) -> Array:
    """Return the precision of each target given all the others, for errors of variance one."""
    return 1 + graph.matrix.power(2).T @ lags**2


def expected_deviation(
    graph: LagGraph,
    lags: Array,
    deviation: Array,
    known: Array,
    self_influence: Array,
    equivalent: Array | None = None,
) -> Array:
    """Return each unit's expected deviation from its mean, given those of the other known units.

    The deviations r have ``A r = ε`` with independent errors, so the expectation is the r
    that makes ``|A r|`` least. A known unit takes the unknown ones to be at their means:
    their expectations would hand its own target back to it. For the same reason it takes
    its ``self_influence`` out of the equations around it, and is not conditioned on the units
    that are ``equivalent`` to it.
    """
    A = _filter_matrix(graph, lags)
    precision = precisions(graph, lags)
    given = np.where(known, deviation, 0.0)
    gradient = -(A.T @ (A @ given))
    expected = given + (gradient - self_influence * A.sum(axis=0)) / precision
    if equivalent is not None:
        units = np.arange(graph.n)
        theirs = sparse.csr_array((given * (equivalent != units), (units, equivalent)), A.shape)
        expected += A.multiply(A @ theirs).sum(axis=0) / precision
    if known.all():
        return expected
    free = A[:, np.flatnonzero(~known)]
    shape = (free.shape[1],) * 2
    # A'A is never formed: one unit with many neighbours would fill it.
    normal = LinearOperator(shape, lambda r: free.T @ (free @ r), dtype=float)
    jacobi = sparse.diags_array(1 / precision[~known])
    expected[~known] = cg(normal, gradient[~known], rtol=1e-12, maxiter=10_000, M=jacobi)[0]
    return expected


class Equations:
    """The training units' equations, given their targets, or else their expected ones."""

    def __init__(self, graph: LagGraph, lags: Array, y: Array, own: Array) -> None:
        lagged = graph.rows.times(y)
        self._y, self._gradient, self._squares = y, lags * (y - lags * lagged - own), lags**2
        self._displaced = lags**2 * lagged / np.maximum(graph.totals, 1e-300)

    def at(self, links: Links, lags: Array, own: Array) -> Array:
        """Return the target that best fits a new row's own equation and its neighbours'.

        In each of theirs, it takes the place of an average neighbour.
        """
        precision = 1 + links.squares[1] @ self._squares
        theirs = links.reverse @ self._gradient + links.squares[1] @ self._displaced
        return (own + lags * (links.forward @ self._y) + theirs) / precision


def best_stable_lag(X: Array, Z: Array, y: Array, graph: LagGraph, weights: Array) -> float:
    """Return the stable lag that best predicts each target from all the others.

    ``Z`` is ``X`` with any endogenous features replaced by their fit on the instruments.
    """
    both = np.column_stack([y, graph.rows.times(y)])
    own, lagged = (both - X @ (inverse((weights * Z.T) @ Z) @ ((weights * Z.T) @ both))).T
    squares = graph.matrix.power(2).sum(axis=0)

    def error(lag: float) -> float:
        residuals = own - lag * lagged
        missed = (residuals - lag * (graph.matrix.T @ residuals)) / (1 + lag**2 * squares)
        return float(weights @ missed**2)

    return float(min(_FALLBACK_LAGS / graph.radius, key=error))


def island_level(graph: LagGraph, lagged: Array, residuals: Array, rho: float) -> float:
    """Return what to add to the prediction of a unit without neighbours.

    Such a unit has no lag, so the model puts it lower than the rest by ρ times the mean of
    Wy. That is kept if the training islands bear it out. Otherwise it would be an artefact
    of where the target's zero lies, and islands get the level that the data show.
    """
    islands = np.diff(graph.matrix.indptr) == 0
    if not islands.any():
        return rho * float(lagged.mean())
    gap = float(residuals[islands].mean())
    return gap if abs(gap) * np.sqrt(islands.sum()) > 3 * residuals[~islands].std() else 0.0
