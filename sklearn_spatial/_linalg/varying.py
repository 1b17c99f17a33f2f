"""The filter ``I - diag(ρ) W`` of a lag that varies from unit to unit."""

import numpy as np
from scipy.interpolate import CubicSpline

from sklearn_spatial._linalg.colouring import distant_colours
from sklearn_spatial._linalg.filter import Operator, SpatialFilter
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.probing import probe
from sklearn_spatial._types import Array

# Local lags are estimated with much noise, so they are kept well inside the stable region.
LOCAL_EDGE = 0.95
_COLOURS = 128


def varying_filter(graph: LagGraph | None, lags: Array) -> Operator:
    """Return the operator whose row i has the lag ``lags[i]``; the identity without a graph."""
    if graph is None:
        return SpatialFilter(len(lags), []).at([])
    largest = float(np.abs(lags).max())
    matrix = graph.matrix.copy()
    matrix.data *= np.repeat(lags / (largest or 1.0), np.diff(matrix.indptr))
    scaled = LagGraph(matrix)
    # No weight has grown, so the graph's bound still holds and need not be sought again.
    scaled.radius = graph.radius
    return SpatialFilter(graph.n, [scaled]).at([largest])


class SigmaTable:
    """Each unit's σ as a function of a lag that it shares with its surroundings.

    Good to a percent or two: enough for the steps of a fit, which then cost no probing.
    Lags are given as shares of the stable region.
    """

    def __init__(self, graph: LagGraph) -> None:
        spatial_filter = SpatialFilter(graph.n, [graph])
        few = graph.n <= 2 * _COLOURS
        colours = np.arange(graph.n) if few else distant_colours([graph], _COLOURS)
        self._knots = np.linspace(-1, 1, 7) * np.arctanh(LOCAL_EDGE)
        self._log_sigma = np.zeros((graph.n, len(self._knots)))
        for k, share in enumerate(np.tanh(self._knots)):
            if abs(share) > 1e-9:
                operator = spatial_filter.at([share / graph.radius])
                self._log_sigma[:, k] = np.log(probe(operator, colours, np.float32).sigma)
        self._weights = CubicSpline(self._knots, np.eye(len(self._knots)))

    def at(self, shares: Array) -> tuple[Array, Array]:
        """Return σ, and the derivative of its logarithm."""
        position = np.arctanh(shares)
        value, slope = (
            np.einsum("ik,ik->i", self._weights(position, order), self._log_sigma)
            for order in (0, 1)
        )
        return np.exp(value), slope / (1 - shares**2)
