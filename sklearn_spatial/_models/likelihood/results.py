"""The results of a likelihood: ``z = A⁻¹(Xβ + u)``, ``u = λEu + τε`` and ``y ~ p(y | z)``."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from sklearn_spatial._data.training import TrainingData, Units
from sklearn_spatial._inference import tables
from sklearn_spatial._inference.curves import Curve, Function, OutcomeCurve
from sklearn_spatial._inference.response import Response, design_maps
from sklearn_spatial._inference.results import LagResults, Terms, flat_labels
from sklearn_spatial._linalg.filter import Operator
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._models.gmm.fit import separation_warning
from sklearn_spatial._models.likelihood.alternatives import Alternatives
from sklearn_spatial._models.likelihood.families.base import Family
from sklearn_spatial._models.likelihood.independent import Observations
from sklearn_spatial._models.likelihood.information import LikelihoodInference
from sklearn_spatial._models.likelihood.maximum import Likelihood, Maximum
from sklearn_spatial._models.likelihood.posterior import posterior_latent
from sklearn_spatial._models.likelihood.propagation import Sites
from sklearn_spatial._predict.filters import spatial_filter
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.latent import LatentMeans, posterior_moments
from sklearn_spatial._predict.progress import progress
from sklearn_spatial._predict.results import label_sources
from sklearn_spatial._predict.rowwise import RowwiseBatch, shared_folds
from sklearn_spatial._regression.design import Design, make_design
from sklearn_spatial._types import Array

Kind = TypeVar("Kind", bound=Family)


def likelihood_of(
    training: TrainingData, settings: dict[str, Any], family: Family, features: Array | None = None
) -> tuple[Likelihood, Design]:
    """Return the likelihood of the training labels, on their own features or on others."""
    codes, labelled, C = training.period_codes, training.labelled, settings.get("C", np.inf)
    design = make_design(
        training.features if features is None else features,
        settings.get("fit_intercept", True),
        None if labelled.all() else 1.0 * labelled,
        codes,
        keep_aliased=np.inf > C,
    ).by_period(codes, labelled)
    ridge = np.append(np.zeros(design.n_intercepts), np.diag(design.squared_coefficients) / C)
    observations = Observations(design.matrix, training.y, family, labelled, ridge)
    groups = None if settings.get("pool_lags", True) else codes
    return Likelihood.on(observations, spatial_filter(training, settings), groups), design


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodResults(LagResults, Generic[Kind]):
    """A maximum of the likelihood. A subclass says what is special to one kind of outcome.

    Theta, the sites and all latent outcomes are on the family's working scale.
    """

    sites: Sites
    folds: Array  # A training unit is predicted without the labels of its own fold.
    n_iter: int
    log_likelihood: float
    aic: float
    bic: float

    @classmethod
    def checked_target(cls, fitting: Fitting) -> TrainingData:
        """Return the training data, if its target is one that the family can have."""
        return fitting.training

    @classmethod
    def family_of(cls, training: TrainingData, settings: dict[str, Any]) -> Kind:
        """Return the distribution of the outcome given the latent variable."""
        raise NotImplementedError

    @classmethod
    def separation_warning(cls, training: TrainingData, settings: dict[str, Any]) -> str:
        """Say that some coefficients have no finite value."""
        return separation_warning(training, settings)

    def scores(self, mean: Array, variance: Array) -> Array:
        """Return the scores of rows whose latent outcomes have these moments."""
        return self.family.response(mean, variance, self.parameters)[:, 0]

    def curve(self, **options: Any) -> Curve:
        """Return the function of the latent mean and σ² on which the effects are taken."""
        scale = self.family.latent_scale(self.parameters)
        return OutcomeCurve(self.in_theta(self.family.response), scale=scale, **options)

    @cached_property
    def family(self) -> Kind:
        return self.family_of(self.training, self.settings)

    @property
    def parameters(self) -> Array:
        """The family's own parameters, on its working scale."""
        return self.theta[len(self.theta) - len(self.family.labels) :]

    @property
    def noise_variance(self) -> float:
        """τ², the variance of the noise that spreads."""
        return self.family.noise(self.parameters).variance

    def attributes(self) -> dict[str, Any]:
        names = "n_iter", "log_likelihood", "aic", "bic"
        own = {f"{name}_": getattr(self, name) for name in names}
        return super().attributes() | self.lag_attributes("W", "error_W") | own

    # Prediction.

    def linear_predictor(self, units: Units, origin: Array) -> Array:
        codes = 0 if units.period_codes is None else units.period_codes
        linear = units.features @ np.ravel(self.coef) + np.ravel(self.intercept)[codes]
        return linear[:, None] / self.family.unit(self.parameters)

    @property
    def uses_labels(self) -> bool:
        """Whether the labels are wanted, and say anything of other units."""
        return self.is_conditional and bool(self.lags.any() and self.noise_variance)

    def predict_jointly(self, batch: JointBatch | RowwiseBatch) -> Array:
        return self.scores(*self.latent(batch))

    predict_rowwise = predict_jointly

    def latent(self, batch: JointBatch | RowwiseBatch) -> tuple[Array, Array]:
        """Return the mean and the variance of each row's latent outcome, without its own label."""
        if not self.uses_labels or (isinstance(batch, JointBatch) and not batch.labelled.any()):
            mean, sigma = self.reduced_form(batch)
            return mean[:, 0], self.noise_variance * sigma**2
        if isinstance(batch, JointBatch):
            return self._given_labels(batch, self.folds)
        if (units := batch.units) is None:
            variance = self.noise_variance * batch.mean(self._posterior.variance, 1.0)
            return self.means_of_new_rows(batch, self._posterior)[:, 0], variance
        mean, variance = self._held_out
        change = self.prior.gain[units] * self.change_in_features(batch)[:, 0]
        return mean[units] + change, variance[units]

    def _given_labels(self, batch: JointBatch, folds: Array) -> tuple[Array, Array]:
        # The labels inform the noise at the features with which they were observed.
        observed = self.linear_predictor(replace(batch, features=batch.observed), batch.origin)
        sources, found = label_sources(batch), np.empty((2, len(batch.rows)))
        for members, operator in self.operators(batch):
            own = sources[members]
            rows = (batch.rows >= members.start) & (batch.rows < members.stop)
            found[:, rows] = posterior_latent(
                operator,
                Observations(observed[members], self.training.y[own], self.family),
                self.parameters,
                self.sites[own],
                np.where(own < 0, -1, folds[own]),
                batch.rows[rows] - members.start,
            )
        if batch.observed is not batch.features:
            change = self.linear_predictor(batch, batch.origin) - observed
            found[0] += self.means(batch, change)[batch.rows, 0]
        return found[0], found[1]

    @cached_property
    def _held_out(self) -> tuple[Array, Array]:
        """The latent moments of each training unit, given the labels outside its own fold."""
        folds = shared_folds(self.matcher, np.where(self.training.labelled, self.folds, -1))
        return self._given_labels(self.trained, folds)

    @cached_property
    def _posterior(self) -> LatentMeans:
        """The training units' latent outcomes, given all the labels."""

        def moments(members: slice, operator: Operator, linear: Array) -> tuple[Array, ...]:
            sites, noise = self.sites, self.noise_variance
            precision, shift = noise * sites.precision[members], noise * sites.shift[members]
            return posterior_moments(operator, linear, precision, shift)

        return self.latent_means(moments, is_posterior=True)

    # Inference.

    @cached_property
    def inference(self) -> LikelihoodInference:
        likelihood, design = likelihood_of(self.training, self.settings, self.family)
        ends = np.cumsum([design.matrix.shape[1], len(likelihood.limits)])
        beta, lags, parameters = np.split(self.theta, ends)
        maximum = Maximum(beta, lags, parameters, self.sites, self.log_likelihood)
        return LikelihoodInference(likelihood, design, maximum, self.clusters)

    @property
    def design(self) -> Design:
        return self.inference.design

    @property
    def covariance(self) -> Array:
        return self.inference.covariance

    @property
    def terms(self) -> Terms:
        labels = flat_labels(self.training, self.design.has_intercept, self.has_period_lags)
        return Terms(labels + self.family.labels, self.inference.reported.jacobian)

    def coefficient_table(self, alpha: float) -> pd.DataFrame:
        reported = self.inference.reported
        errors = tables.standard_errors(reported.jacobian, self.covariance)
        table = tables.coefficient_table(self.terms.labels, reported.values, errors, alpha)
        return reported.amend(table, self.covariance, alpha)

    def in_theta(self, method: Function) -> Function:
        """Turn a family's function of the latent moments into one of the mean, σ² and theta."""
        family, first = self.family, len(self.theta) - len(self.parameters)
        return lambda mean, variance, theta: method(
            mean[:, 0], family.noise(theta[first:]).variance * variance, theta[first:]
        )

    @property
    def response(self) -> Response:
        training, linked = self.training, self.training.linked
        _, lags, extras = self.inference.split(np.arange(len(self.theta)))
        curve = self.curve(extras=extras, bounds=self.family.bounds)
        by_graph = lags.reshape(len(linked), -1 if linked else 1)
        multiplier = self.constant_multiplier(np.broadcast_to(by_graph.T, self.lags.shape))
        maps = design_maps(self.design, len(self.theta), len(self.lags))
        classes = training.classes_in_order if len(training.ranks) > 2 else None
        return Response(self.theta, *maps, curve, multiplier, self.linear_predictor, classes)

    @property
    def model_name(self) -> str:
        return self.family.name

    @property
    def method(self) -> str:
        if self.training.linked:
            return "maximum likelihood, by expectation propagation"
        return f"plain {self.family.name}"

    @property
    def alternative_for_own_noise(self) -> str:
        """The estimator to advise when part of the noise seems not to spread."""
        return self.settings["alternative"]

    @cached_property
    def _comparison(self) -> tuple[dict[str, str], list[str]]:
        """The summary's lines on alternative specifications, and the doubts that they raise."""
        if not self.training.linked:
            return {}, []
        with progress(self.name, self.options.verbose) as report:
            others = Alternatives(self.inference.likelihood, self.inference.maximum, report)
            errors_model = f"{self.name}(error_W=...), without W"
            return others.facts(), others.doubts(errors_model, self.alternative_for_own_noise)

    def fit_facts(self) -> dict[str, str]:
        return self.inference.facts() | self._comparison[0]

    def cautions(self) -> list[str]:
        return self.inference.cautions()

    def effect_cautions(self) -> list[str]:
        return self._comparison[1] if "W" in self.training.linked else []
