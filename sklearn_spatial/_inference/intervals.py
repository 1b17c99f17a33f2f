"""Intervals for the predictions of any model with coefficients."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse, special

from sklearn_spatial._data.training import Units
from sklearn_spatial._inference.response import Prediction, Response, group_means
from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._inference.tables import critical_value
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._types import Array


def probability_interval(results: LagResults, X: Any, alpha: float) -> Array:
    """Return the ends for each class's unconditional probability, by the delta method."""
    response, ranks, covariance = results.response, results.training.ranks, results.covariance
    has_two = len(ranks) == 2
    curve, back = replace(response.curve, columns=ranks[has_two:]).unbounded()

    def prediction(batch: JointBatch) -> Prediction:
        return Prediction(replace(response, curve=curve), batch, response.multiplier(batch, True))

    def each_row(of: Prediction, units: Units, rows: Any) -> tuple[Array, Array]:
        found = of.average(sparse.eye_array(len(of.level.columns), format="csr"))
        return found.values, np.hypot(found.errors(covariance), results.local_errors(units, rows))

    def jointly(batch: JointBatch) -> Array:
        return np.stack(each_row(prediction(batch), batch, batch.rows), axis=1)

    trained = cache(lambda: prediction(results.trained))

    def rowwise(batch: RowwiseBatch) -> Array:
        errors = each_row(trained().rowwise(batch, results.prior.gain), batch, slice(None))[1]
        return np.stack([errors * np.nan, errors], axis=1)

    centre, errors = results.evaluate(X, jointly, rowwise, whole=True).swapaxes(0, 1)
    if np.isnan(centre).all():
        scores = results.using(
            replace(results.options, conditional=False, new_rows="alone")
        ).predict(X)
        if has_two:
            centre = results.decision(scores)[:, None]
        else:
            probabilities = np.exp(results.log_probabilities(scores))
            centre = special.logit(np.clip(probabilities, 1e-300, 1 - 1e-16))
    ends = back(centre[..., None] + critical_value(alpha) * errors[..., None] * [-1, 1])
    return ends[:, 0] if has_two else ends


def _lagged_means(response: Response, batch: JointBatch) -> tuple[Array, Array, Array]:
    """Return the units' means, the lags of those, and where in theta each unit's lags are."""
    multiplier = response.multiplier(batch, False)
    means = multiplier.mean(response.own_part(batch, batch.origin))[:, 0]
    lagged = batch.graphs["W"] @ means if multiplier.has_lag else 0 * means
    return means, lagged, multiplier.positions


def _own_equation(response: Response, units: Units, lagged: Array, positions: Array) -> Array:
    """Return the Jacobian of ``ρ lagged + α + Xβ``: given the neighbours, nothing else counts."""
    codes = 0 if units.period_codes is None else units.period_codes
    jacobian = units.features @ response.coefficients[:, 0] + response.intercepts[codes, 0]
    if positions.size:
        jacobian[np.arange(len(jacobian)), positions[:, 0]] += lagged
    return jacobian


def estimation_variance(results: LagResults, X: Any, is_conditional: bool) -> Array:
    """Return the variance that theta's error gives the mean of each row's latent outcome."""
    response, covariance = results.response, results.covariance

    def variances(jacobian: Array) -> Array:
        return np.einsum("it,it->i", jacobian @ covariance, jacobian)

    def jointly(batch: JointBatch) -> Array:
        if is_conditional:
            jacobian = _own_equation(response, batch, *_lagged_means(response, batch)[1:])
            return variances(jacobian[batch.rows])
        prediction = Prediction(response.latent, batch, response.multiplier(batch, False))
        return variances(prediction.average(group_means(np.arange(len(batch.rows)))).jacobian[:, 0])

    trained: Callable[[], Any] = cache(lambda: _lagged_means(response, results.trained))

    def rowwise(batch: RowwiseBatch) -> Array:
        (means, lagged, positions), codes = trained(), results.training.period_codes
        first = 0 if codes is None else np.searchsorted(codes, batch.period)
        if batch.units is not None:
            own = lagged[batch.units]
        elif "W" in results.training.linked:
            own = batch.links["W"].forward @ means
        else:
            own = batch.mean(lagged)
        return variances(_own_equation(response, batch, own, positions[np.full(len(own), first)]))

    return results.evaluate(X, jointly, rowwise, whole=True)
