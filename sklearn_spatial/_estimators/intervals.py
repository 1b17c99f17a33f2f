"""The interval of a new outcome of a linear model, censored or not."""

from typing import Any

import numpy as np
from scipy import special

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.training import Units
from sklearn_spatial._inference.response import Prediction, Response, group_means
from sklearn_spatial._inference.tables import reach
from sklearn_spatial._linalg.cholesky.symbolic import FactorTooLarge
from sklearn_spatial._models.linear.prediction import precisions
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.latent import posterior_moments
from sklearn_spatial._predict.rowwise import RowwiseBatch, score_rowwise
from sklearn_spatial._types import Array

# The precision, for errors of variance one, that stands for a known target.
_KNOWN = 1e6


def _noise(model: Any, batch: JointBatch) -> Array:
    """Return the variance of each row's target about its prediction, for errors of variance one."""
    if not (model._fit.linked and model._uses_labels() and batch.labelled.any()):
        return model._sigmas(batch) ** 2
    lags, graph = model._lags(batch, batch.origin)["W"], model._fit.graphs(batch)["W"]
    if batch.labelled.all():
        return 1 / precisions(graph, lags)[batch.rows]
    (_, operator), none = next(model._operators(batch)), np.zeros(graph.n)
    try:
        return posterior_moments(operator, none[:, None], _KNOWN * batch.labelled, none)[2][
            batch.rows
        ]
    except FactorTooLarge:  # With so many links, no few neighbours say much of a unit.
        return model._sigmas(batch) ** 2


def _own_equation(response: Response, units: Units, lagged: Array, positions: Array) -> Array:
    """Return the Jacobian of ``ρ lagged + α + Xβ``: given the neighbours, nothing else counts."""
    codes = 0 if units.period_codes is None else units.period_codes
    jacobian = units.features @ response.coefficients[:, 0] + response.intercepts[codes, 0]
    if positions.size:
        jacobian[np.arange(len(jacobian)), positions[:, 0]] += lagged
    return jacobian


def _variances(jacobian: Array, inference: Any) -> Array:
    return np.einsum("it,it->i", jacobian @ inference.covariance, jacobian)


def _lagged_means(response: Response, batch: JointBatch) -> tuple[Array, Array, Array]:
    """Return the units' means, the lags of those, and where in theta each unit's lags are."""
    multiplier = response.multiplier(batch, False)
    means = multiplier.mean(response.own_part(batch, batch.origin))[:, 0]
    return (
        means,
        batch.graphs["W"] @ means if multiplier.has_lag else 0 * means,
        multiplier.positions,
    )


def _estimation(model: Any, inference: Any, batch: JointBatch, is_informed: bool) -> Array:
    """Return the variance that theta's error gives the mean of each row's (latent) outcome."""
    response = model._response(inference)
    if is_informed:
        jacobian = _own_equation(response, batch, *_lagged_means(response, batch)[1:])
        return _variances(jacobian[batch.rows], inference)
    prediction = Prediction(response.latent, batch, response.multiplier(batch, False))
    each = prediction.average(group_means(np.arange(len(batch.rows))))
    return _variances(each.jacobian[:, 0], inference)


def _estimation_alone(model: Any, inference: Any, X: Any) -> Array:
    """Return the same for rows that have only the training units for neighbours."""
    response, trained = model._response(inference), model._training_scene()
    means, lagged, positions = _lagged_means(response, trained)
    _ = inference.covariance  # Once, before any thread asks.

    def variances(batch: RowwiseBatch) -> Array:
        first = (
            0
            if trained.period_codes is None
            else np.searchsorted(trained.period_codes, batch.period)
        )
        if batch.units is not None:
            own = lagged[batch.units]
        else:
            own = (
                batch.links["W"].forward @ means if "W" in model._fit.linked else batch.mean(lagged)
            )
        at = positions[np.full(len(own), first)]
        return _variances(_own_equation(response, batch, own, at), inference)

    return score_rowwise(Matcher(model._fit.training), X, variances, model._labelled)


def linear_interval(model: Any, inference: Any, X: Any, alpha: float) -> Array:
    """Return ends around ``predict(X)``. The training units' misses give the noise's size."""
    fit, trained = model._fit, model._training_scene()
    known, relative = fit.labelled, _noise(model, trained)
    weights = None if fit.weights is None else fit.weights[known]
    misses = (fit.y - model._together(trained))[known]
    size = float(np.average(misses**2 / relative[known], weights=weights))

    def near(batch: RowwiseBatch) -> Array:
        return size * (batch.mean(relative, 1.0) if batch.units is None else relative[batch.units])

    def far(features: Array, period: int) -> Array:
        codes = np.zeros(len(fit.y), int) if trained.period_codes is None else trained.period_codes
        own = known & (codes == period)
        misses = fit.y[own] - model._far(trained.features[own], period)
        return np.full(len(features), np.mean(misses**2) if own.any() else size)

    if model._scores_alone():
        variance = model._each(X, near, far) + _estimation_alone(model, inference, X)
    else:
        batch = model._join(X)
        variance = size * _noise(model, batch) + _estimation(
            model, inference, batch, model._uses_labels()
        )
    n = int(known.sum())
    degrees = max(n - inference.design.matrix.shape[1] - len(fit.linked), 1)
    half = -special.stdtrit(degrees, alpha / 2) * np.sqrt(variance * n / degrees)
    return model.predict(X)[:, None] + half[:, None] * [-1, 1]


def censored_interval(model: Any, inference: Any, X: Any, alpha: float) -> Array:
    """Return the ends of the latent outcome's interval, censored as the target is."""
    outcome = model._outcome
    if model._scores_alone():
        mean, variance = model._each(
            X,
            lambda batch: np.column_stack(model._latent_alone(batch)),
            lambda *given: np.column_stack(model._latent_far(*given)),
        ).T
        variance = variance + _estimation_alone(model, inference, X)
    else:
        mean, variance = model._latent_together(batch := model._join(X))
        variance = variance + _estimation(model, inference, batch, model._is_informed())
    half = reach(alpha) * np.sqrt(variance)
    low, high = np.clip([mean - half, mean + half], outcome.lower, outcome.upper)
    # Where nearly all is censored, the mean would lie just outside.
    centre = model.predict(X)
    return np.column_stack([np.minimum(low, centre), np.maximum(high, centre)])
