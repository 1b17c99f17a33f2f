"""Intervals of the linear models: for a new outcome, for its expected value, and for means."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse, special

from sklearn_spatial._inference import intervals as shared
from sklearn_spatial._inference.intervals import Batch
from sklearn_spatial._models.linear.results import LinearResults
from sklearn_spatial._models.linear.unit_lag_results import on_user_scale
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.latent_errors import LatentErrors, at_rows
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._types import Array, Csr

# The precision, for errors of variance one, that stands for a known target.
_KNOWN = 1e6


def _latent_errors(results: LinearResults, batch: JointBatch) -> LatentErrors:
    lags = results.unit_lags(batch, batch.origin)["W"]
    return LatentErrors("W", batch.graphs["W"], lags, _KNOWN * batch.labelled)


class _PredictionErrors:
    """The parts of the error of a linear model's prediction."""

    def __init__(self, results: LinearResults) -> None:
        self.results, training = results, results.training
        self.uses_labels = results.is_conditional and results.graph is not None
        self._errors: Callable[[JointBatch], LatentErrors] = cache(partial(_latent_errors, results))
        self._unconditional = shared.unconditional(results, results.response)
        self._relative, known = self._relative_variance(results.trained), training.labelled
        residuals = (training.y - results.predict_jointly(results.trained))[known]
        weights = None if training.weights is None else training.weights[known]
        self.n = int(known.sum())
        self.degrees = max(self.n - results.design.matrix.shape[1] - len(training.linked), 1)
        # Var(ε), from the errors with which the training units are predicted.
        self.scale = float(np.average(residuals**2 / self._relative[known], weights=weights))

    def errors(self, batch: Batch) -> LatentErrors:
        return self._errors(batch if isinstance(batch, JointBatch) else self.results.trained)

    def _relative_variance(self, batch: JointBatch) -> Array:
        """Return the variance of each row's target about its prediction, if Var(ε) were one."""
        if not (self.uses_labels and batch.labelled.any()):
            return self.results.sigmas(batch) ** 2
        errors = self.errors(batch)
        return (errors.own_variance if batch.labelled.all() else errors.variance)[batch.rows]

    def of_outcome(self, batch: Batch) -> Array:
        """Return the variance of each row's target about its prediction, at known parameters."""
        if isinstance(batch, JointBatch):
            return self.scale * self._relative_variance(batch)
        return self.scale * at_rows(batch, self._relative, 1.0)

    def of_outcome_far_away(self, batch: RowwiseBatch, rows: Array) -> Array:
        training, codes = self.results.training, self.results.training.period_codes
        own = training.labelled & (True if codes is None else codes == batch.period)
        errors = training.y[own] - self.results.plain_model(
            training.own_features[own], batch.period
        )
        return np.full(len(rows), np.mean(errors**2) if own.any() else self.scale)

    def of_own_noise(self, batch: Batch) -> Array:
        return self.scale * at_rows(batch, self.errors(batch).own_variance, 1.0)

    @cached_property
    def _root(self) -> Array:
        """A square root of the covariance of theta."""
        values, vectors = np.linalg.eigh(self.results.covariance)
        return vectors * np.sqrt(np.maximum(values, 0))

    @cached_property
    def _moved(self) -> list[tuple[float, LinearResults]]:
        """The results after a step along each column of that root, with the step's length."""
        results, found = self.results, []
        assert results.graph is not None
        p, room = results.design.matrix.shape[1], (1 - results.strength) / results.graph.radius
        for direction in self._root.T:
            length = 1 / max(1.0, 10 * np.abs(direction[p:]).max() / room)
            stable = results.stable_theta + length * direction
            intercept, coef = on_user_scale(results.training, results.design, stable)
            moved = results.with_fields(
                theta=results.theta + length * direction,
                lags=results.lags + length * direction[p:, None],
                stable_theta=stable,
                stable_intercept=intercept,
                stable_coef=coef,
            )
            found.append((length, moved))
        return found

    def jacobian(self, batch: Batch) -> Array:
        """Return how each row's prediction moves with independent standard errors of theta."""

        def without_labels() -> Array:
            rows = shared.each_row(batch)
            return self._unconditional(batch).average(rows).jacobian[:, 0] @ self._root

        def predict(results: LinearResults) -> Array:
            is_joint = isinstance(batch, JointBatch)
            return results.predict_jointly(batch) if is_joint else results.predict_rowwise(batch)  # type: ignore[arg-type]

        if not self.uses_labels:
            return without_labels()
        centre = predict(self.results)
        found = np.column_stack([(predict(each) - centre) / length for length, each in self._moved])
        if (
            isinstance(batch, RowwiseBatch)
            and batch.units is None
            and batch.spatial_weight.min() < 1
        ):
            found += (1 - batch.spatial_weight[:, None]) * (without_labels() - found)
        return found


def interval(results: LinearResults, X: Any, scores: Array, alpha: float, kind: str) -> Array:
    errors = _PredictionErrors(results)

    def estimation(batch: Batch) -> Array:
        variance = np.sum(errors.jacobian(batch) ** 2, axis=1)
        variance += shared.local_errors(results, batch)[:, 0] ** 2 * (kind == "mean")
        return variance

    variance = results.evaluate(X, estimation, estimation)
    if kind == "outcome" or errors.uses_labels:
        noise, far = errors.of_outcome, errors.of_outcome_far_away
        unknown = results.evaluate(X, noise, noise, far)
        if kind == "mean":
            unknown -= results.evaluate(X, errors.of_own_noise, errors.of_own_noise)
        variance += np.maximum(unknown, 0)
    half = -special.stdtrit(errors.degrees, alpha / 2) * np.sqrt(
        variance * errors.n / errors.degrees
    )
    return scores[:, None] + half[:, None] * [-1, 1]


def variance_of_means(results: LinearResults, X: Any, groups: Csr, scores: Array) -> Array:
    errors = _PredictionErrors(results)

    def find(batch: Batch, rows: Any, own: Csr) -> tuple[Any, ...]:
        latent = errors.errors(batch) if errors.uses_labels else None
        loadings = sparse.csr_array(own.shape) if latent is None else latent.loadings(batch, own)
        return (
            latent,
            loadings,
            own @ errors.jacobian(batch),
            own @ shared.local_errors(results, batch),
        )

    latent, loadings, jacobians, local = zip(
        *shared.by_batch(results, X, groups, find), strict=True
    )
    variance = np.sum(sum(jacobians) ** 2, axis=1) + np.sum(local, axis=0)[:, 0] ** 2
    if latent[0] is not None and not latent[0].precision.all():
        variance += errors.scale * shared.quadratic_forms(sum(loadings), latent[0].solve)
    return variance[:, None] * errors.n / errors.degrees
