"""How much remains unknown of a graph's latent errors, once some units are observed."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from sklearn_spatial._linalg.cholesky.symbolic import FactorTooLarge
from sklearn_spatial._linalg.precision import Gaussian, LagPrior, LagStructure
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._types import Array, Csr


class LatentErrors:
    """The errors ``u = diag(lags) W u + ε`` with Var(ε) = 1, each observed with a ``precision``.

    A unit's error is its mean given all the others, which the observations inform, plus noise of
    its own, which they cannot. ``name`` is the parameter that holds W.
    """

    def __init__(self, name: str, W: Csr, lags: Array, precision: Array) -> None:
        self.name, self.lags, self.precision = name, lags, precision
        self._links = sparse.csr_array(sparse.diags_array(lags) @ W)
        self._root = sparse.csr_array(sparse.eye_array(len(lags)) - self._links)
        self.own_variance: Array = 1 / self._root.power(2).sum(axis=0)

    @cached_property
    def _posterior(self) -> Gaussian | None:
        """None on a graph that is too dense to factorise."""
        try:
            return LagPrior(LagStructure([self._links]), np.ones(1)).posterior(self.precision)
        except FactorTooLarge:
            return None

    @cached_property
    def variance(self) -> Array:
        """Each unit's variance, given every observation but its own."""
        if self._posterior is None:  # With so many neighbours, only the direct links matter.
            unknown = (self._links + self._links.T).power(2) @ (1 / (1 + self.precision))
            return self.own_variance * (1 + self.own_variance * unknown)
        found = self._posterior.variances
        return np.maximum(found / np.maximum(1 - self.precision * found, 1e-12), self.own_variance)

    def loadings(self, batch: JointBatch | RowwiseBatch, groups: Csr) -> Csr:
        """Return the groups' sums of the rows' means given the other units, as weights on u."""
        if isinstance(batch, RowwiseBatch) and batch.units is None:
            links, lags = batch.links[self.name], sparse.diags_array(self.lags)
            scale = batch.spatial_weight / (1 + links.squares[1] @ self.lags**2)
            own = groups.multiply(scale * batch.mean(self.lags)) @ links.forward
            return own + groups.multiply(scale) @ links.reverse @ lags @ self._root
        units: Any = batch.rows if isinstance(batch, JointBatch) else batch.units
        placed = groups @ sparse.eye_array(len(self.lags), format="csr")[units]
        return placed - placed.multiply(self.own_variance) @ self._root.T @ self._root

    def solve(self, columns: Array) -> Array:
        """Return the posterior covariance of u times some columns."""
        if self._posterior is not None:
            return self._posterior.solve(columns)
        root, precision = self._root, self.precision
        matrix = LinearOperator(
            root.shape, lambda u: root.T @ (root @ u) + precision * u, dtype=float
        )
        jacobi = sparse.diags_array(1 / (1 / self.own_variance + precision))
        return np.column_stack([cg(matrix, column, rtol=1e-6, M=jacobi)[0] for column in columns.T])


def at_rows(batch: JointBatch | RowwiseBatch, values: Array, default: float) -> Array:
    """Return the units' values at the rows to predict. A new row takes its neighbours' mean."""
    if isinstance(batch, JointBatch):
        return values[batch.rows]
    return batch.mean(values, default) if batch.units is None else values[batch.units]
