"""What intervals need to know of the latent outcomes of a batch's rows, given the labels."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sklearn_spatial._data.training import Units
from sklearn_spatial._inference.response import Response
from sklearn_spatial._linalg.prior_joint import JointPrior
from sklearn_spatial._models.likelihood.latent_results import Batch, LatentResults, rows_of
from sklearn_spatial._models.likelihood.posterior import GivenSites
from sklearn_spatial._models.likelihood.terms import GROUPS, field_points
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.latent import LatentMeans
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._types import Array, Csr


class MeanSlopes(NamedTuple):
    """The derivatives of a posterior mean in the entries of theta that are at ``positions``."""

    positions: Array
    of_units: Array  # Each without its own label.
    of_terms: Array  # Of the random terms' coefficients.
    carried: LatentMeans | None  # For new rows that are linked to the units.


def regressors(
    results: LatentResults[Any], response: Response, units: Units, lagged: Array | None
) -> tuple[Array, Array]:
    """Return positions in theta, and the derivatives of ``ρ lagged + Xβ + s(X)`` in those.

    Without ``lagged`` the lags are left out.
    """
    codes = np.zeros(len(units.features), int) if units.period_codes is None else units.period_codes
    intercepts, coefficients = response.intercepts[:, 0], response.coefficients[:, 0]
    at = np.flatnonzero(intercepts.any(axis=0) | coefficients.any(axis=0))
    columns = response.columns(units.features) @ coefficients[:, at] + intercepts[:, at][codes]
    if lagged is None:
        return at, columns
    count = len(results.lags) if results.has_period_lags else 1
    first = len(results.theta) - sum(map(len, results.positions)) - count * results.lags.shape[1]
    of_lags = lagged[:, None] * (np.minimum(codes, count - 1)[:, None] == np.arange(count))
    return np.append(at, first + np.arange(count)), np.hstack([columns, of_lags])


def mean_slopes(
    results: LatentResults[Any], response: Response, batch: JointBatch, given: GivenSites
) -> MeanSlopes:
    """Differentiate the posterior mean of a batch's units. A lag acts as the feature ``Wz``."""
    n, linked = given.n, results.training.linked
    lagged = batch.graphs["W"] @ given.mean[:n] if "W" in linked else None
    positions, columns = regressors(results, response, batch, lagged)
    slopes, carried = given.slopes(columns), None
    of_terms = results.added.unit * slopes[n:]
    if linked and batch is results.trained:
        if len(of_terms):
            columns = columns + results.random_terms.total(
                results.added.loadings_of(batch), of_terms
            )
        carried = results.carried(columns, slopes[:n])
    return MeanSlopes(positions, slopes[:n] / given.kept[:, None], of_terms, carried)


class LatentRows:
    """The rows' latent outcomes, as they are predicted. Each part is computed when it is needed.

    The *latent vector* has the units' z, and then the coefficients of the random terms. For rows
    that are linked jointly those are the units of their batch, and otherwise the training units.
    The splines count among the coefficients, whose error comes through `jacobian`.
    """

    def __init__(self, results: Any, batch: Batch) -> None:
        self._fit, self._batch, self._rows = results, batch, rows_of(batch)
        self._is_joint = isinstance(batch, JointBatch) and bool(results.training.linked)
        self.mean, self.variance = results.latent(batch)

    @cached_property
    def _given(self) -> GivenSites:
        results = self._fit
        return results.given_sites(self._batch) if self._is_joint else results.given_training

    @cached_property
    def _on_terms(self) -> list[Csr]:
        return self._fit.added.loadings_of(self._batch, self._rows)

    def solve(self, values: Array) -> Array:
        """Return the posterior covariance of the latent vector times ``values``."""
        return self._given.solve(values)

    @cached_property
    def own_variance(self) -> Array:
        """The part of the variance that is left given all the other latent variables."""
        results, batch = self._fit, self._batch
        if not results.training.linked:
            return np.full(len(self.mean), results.noise_variance)
        if isinstance(batch, JointBatch):
            precisions = own_precisions(results, batch)[batch.rows]
        elif batch.units is None:
            precisions = batch.mean(results.training_precisions, 1.0)
        else:
            precisions = results.training_precisions[batch.units]
        return np.minimum(results.noise_variance / precisions, self.variance)

    @cached_property
    def jacobian(self) -> Array:
        """The derivative of the mean in the coefficients and in ρ, with a column for all theta."""
        results, batch, units = self._fit, self._batch, self._batch.origin[self._rows]
        if self._is_joint:
            assert isinstance(batch, JointBatch)
            slopes = mean_slopes(results, results.response, batch, self._given)
            found = slopes.of_units[batch.rows]
        elif (slopes := results.training_slopes).carried is not None and units.min() >= 0:
            found = slopes.of_units[units]
        else:
            found = self._slopes_of_new_rows(slopes)
        jacobian = np.zeros((len(found), len(results.theta)))
        jacobian[:, slopes.positions] = found
        return jacobian

    def _slopes_of_new_rows(self, slopes: MeanSlopes) -> Array:
        results, batch, lagged = self._fit, self._batch, None
        if "W" in results.training.linked:
            lagged = batch.graphs["W"] @ self._given.mean[: self._given.n]
        found = regressors(results, results.response, batch, lagged)[1][self._rows]
        if self._on_terms:
            found += results.random_terms.total(self._on_terms, slopes.of_terms)
        if slopes.carried is None:
            return found
        assert isinstance(batch, RowwiseBatch)
        return slopes.carried.at(batch, results.unit_lags(batch, batch.origin), found)

    def loadings(self, weights: Csr) -> Csr:
        """Return ``weights @ L``, where ``L @ latent`` is each row's mean given all the others.

        ``weights`` has a row for each weighted sum, and a column for each row of the batch.
        """
        results, batch, given = self._fit, self._batch, self._given
        on_terms = [results.added.unit * part for part in self._on_terms]
        none = sparse.csr_array((len(self.mean), given.n))
        if not results.training.linked:
            return weights @ _beside(none, on_terms)
        units: Any = batch if self._is_joint else results.trained
        lags = results.unit_lags(units, units.origin)
        terms = [-given.prior.structure.loadings] if isinstance(given.prior, JointPrior) else []
        # These take the latent vector to the errors u, and those to the noise ε.
        to_errors = _beside(_filter(units, lags, lags.keys() - {"error_W"}), terms)
        whiten = _filter(units, lags, lags.keys() & {"error_W"})
        if isinstance(batch, JointBatch) or batch.units is not None:
            at = batch.rows if isinstance(batch, JointBatch) else batch.units
            placed = weights @ sparse.eye_array(*to_errors.shape, format="csr")[at]
            own = placed[:, : given.n].multiply(1 / own_precisions(results, units))
            return placed - own @ _filter(units, lags, lags).T @ whiten @ to_errors

        # A new row obeys its own equation, and also enters the equations of its neighbours.
        own_lags = dict(zip(lags, results.lags[batch.period], strict=True))
        forward = {name: lag * batch.links[name].forward for name, lag in own_lags.items()}
        reverse: Csr = sum(lag * batch.links[name].reverse for name, lag in own_lags.items())
        linked = weights.multiply(batch.spatial_weight / (1 + reverse.power(2).sum(axis=1)))
        distant = weights.multiply((1 - batch.spatial_weight) / (1 - own_lags.get("W", 0.0)))
        found = linked @ _beside(forward.get("W", none), on_terms)
        found += (linked @ forward.get("error_W", none) + linked @ reverse @ whiten) @ to_errors
        return sparse.csr_array(found + distant @ _beside(none, on_terms))

    def unrepresented(self) -> tuple[Array, Array]:
        """Return the variance that the latent vector lacks, and a key; a column for each term.

        It is that of unseen levels, and of the field where its mesh is coarse. Rows that have the
        same key share that part in full, and others not at all.
        """
        results, added, rows = self._fit, self._fit.added, self._rows
        if not added.random_names:
            return np.zeros((len(self.mean), 0)), np.zeros((len(self.mean), 0), np.int64)
        variances = np.column_stack(results.random_terms.unrepresented(self._on_terms))
        keys = [] if not added.groups else list(self._batch.columns[GROUPS][rows].T)
        if self._is_joint and keys:
            variances[:, -len(keys) :] = 0
        if added.mesh is not None:
            # A square of this side has the area under the field's correlation function.
            side = np.sqrt(np.pi / 2) * results.field_range
            plane = added.mesh.plane.project(field_points(self._batch)[rows])
            keys.insert(0, np.floor(np.clip(plane / side, -1e9, 1e9)).astype(np.int64) @ [2**32, 1])
        return variances, np.column_stack(keys)


def _beside(on_units: Csr, on_terms: list[Csr]) -> Csr:
    return sparse.csr_array(sparse.hstack([on_units, *on_terms], format="csr"))


def _filter(units: Units, lags: dict[str, Array], names: Iterable[str]) -> Csr:
    """Return the product of ``I - lag * graph`` over some graphs, with the first on the right."""
    product = identity = sparse.eye_array(len(units.features), format="csr")
    for name in names:
        product = (identity - sparse.diags_array(lags[name]) @ units.graphs[name]) @ product
    return sparse.csr_array(product)


def own_precisions(results: LatentResults[Any], batch: JointBatch) -> Array:
    """Return the diagonal of ``B'B``."""
    lags = results.unit_lags(batch, batch.origin)
    return _filter(batch, lags, lags).power(2).sum(axis=0)
