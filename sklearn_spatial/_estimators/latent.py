"""How a model with a likelihood scores rows: by the posterior of their latent outcomes."""

from dataclasses import replace

import numpy as np

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._estimators.prediction import LagPredictor
from sklearn_spatial._linalg.filter import Operator
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.latent import posterior_moments
from sklearn_spatial._predict.rowwise import RowwiseBatch, shared_folds
from sklearn_spatial._types import Array


class LatentPredictor(LagPredictor):
    """``fit.labels`` holds the units' folds, and ``fit.estimate.sites`` stand in for the labels."""

    def _given_labels(self, batch: JointBatch, linear: Array, folds: Array) -> tuple[Array, Array]:
        """Return the mean and variance of the rows' latent outcomes, each without its own fold."""
        raise NotImplementedError

    def _from_latent(self, mean: Array, variance: Array) -> Array:
        raise NotImplementedError

    @property
    def _noise_scale(self) -> float:
        return 1.0

    def _is_informed(self) -> bool:
        return self._uses_labels() and bool(self._fit.estimate.lags.any() and self._noise_scale)

    def _together(self, batch: JointBatch) -> Array:
        return self._from_latent(*self._latent_together(batch))

    def _alone(self, batch: RowwiseBatch) -> Array:
        return self._from_latent(*self._latent_alone(batch))

    def _latent_together(
        self, batch: JointBatch, folds: Array | None = None
    ) -> tuple[Array, Array]:
        if not (self._is_informed() and batch.labelled.any()):
            mean, sigma = self._prior_together(batch)
            return mean[:, 0], (self._noise_scale * sigma) ** 2
        observed = self._own_part(replace(batch, features=batch.observed), batch.origin)
        folds = self._fit.labels if folds is None else folds
        mean, variance = self._given_labels(batch, observed[:, 0], folds)
        if batch.observed is not batch.features:
            change = self._own_part(batch, batch.origin) - observed
            mean = mean + self._means(batch, change)[batch.rows, 0]
        return mean, variance

    def _given_sites(self, members: slice, operator: Operator, linear: Array) -> tuple[Array, ...]:
        sites, noise = self._fit.estimate.sites, self._noise_scale**2
        precision, shift = noise * sites.precision[members], noise * sites.shift[members]
        return posterior_moments(operator, linear, precision, shift)

    def _latent_alone(self, batch: RowwiseBatch) -> tuple[Array, Array]:
        noise, units = self._noise_scale**2, batch.units
        if not self._is_informed():
            mean, sigma = self._prior_alone(batch)
            return mean[:, 0], noise * sigma**2
        if units is None:
            posterior = self._carry("posterior", self._given_sites, informed=True)
            return self._carried_to(batch, posterior)[:, 0], noise * batch.mean(
                posterior.variance, 1.0
            )

        def hidden() -> tuple[Array, Array]:
            folds = shared_folds(
                Matcher(batch.training), np.where(self._labelled, self._fit.labels, -1)
            )
            return self._latent_together(self._training_scene(), folds)

        mean, variance = batch.training.cached("hidden", hidden)
        return mean[units] + self._prior.gain[units] * self._change(batch)[:, 0], variance[units]
