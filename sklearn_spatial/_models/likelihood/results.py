"""The results of a likelihood: its predictions, tables and effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._inference import tables
from sklearn_spatial._inference.curves import Curve, Function, OutcomeCurve
from sklearn_spatial._inference.multiplier import Multiplier
from sklearn_spatial._inference.response import Response, design_maps
from sklearn_spatial._inference.results import Terms, flat_labels
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._models.gmm.fit import separation_warning
from sklearn_spatial._models.likelihood.alternatives import Alternatives
from sklearn_spatial._models.likelihood.families.base import LEAST_VARIANCE, Family, Size
from sklearn_spatial._models.likelihood.independent import Observations, fit_independent
from sklearn_spatial._models.likelihood.information import LikelihoodInference
from sklearn_spatial._models.likelihood.latent_results import Batch, Kind, LatentResults, size_in
from sklearn_spatial._models.likelihood.latent_rows import (
    LatentRows,
    MeanSlopes,
    mean_slopes,
    own_precisions,
)
from sklearn_spatial._models.likelihood.problem import Likelihood, Maximum
from sklearn_spatial._models.likelihood.term_reports import term_cautions, term_facts
from sklearn_spatial._predict.filters import spatial_filter
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.progress import progress
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._regression.design import Design, make_design
from sklearn_spatial._types import Array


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
    observations = Observations(
        design.matrix, training.y, family, labelled, ridge, size_in(training.columns)
    )
    groups = None if settings.get("pool_lags", True) else codes
    return Likelihood.on(observations, spatial_filter(training, settings), groups), design


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodResults(LatentResults[Kind]):
    """A maximum of the likelihood. A subclass says what is special to one kind of outcome."""

    n_iter: int
    log_likelihood: float
    aic: float
    bic: float

    @classmethod
    def checked_target(cls, fitting: Fitting) -> TrainingData:
        """Return the training data, if its target is one that the family can have."""
        return fitting.training

    @classmethod
    def separation_warning(cls, training: TrainingData, settings: dict[str, Any]) -> str:
        """Say that some coefficients have no finite value."""
        return separation_warning(training, settings)

    def scores(self, mean: Array, variance: Array, size: Size = None) -> Array:
        """Return the scores of rows whose latent outcomes have these moments."""
        return self.family.response(mean, variance, self.parameters, size)[:, 0]

    def curve(self, **options: Any) -> Curve:
        """Return the function of the latent mean and σ² on which the effects are taken."""
        scale = self.family.latent_scale(self.parameters)
        return OutcomeCurve(self.in_theta(self.family.response), scale=scale, **options)

    @property
    def field_range(self) -> float:
        added = self.added
        is_fixed = not added.has_range
        return (
            added.range_limits[0] if is_fixed else float(np.exp(self.theta[self.positions[0][0]]))
        )

    @property
    def random_scales(self) -> Array:
        """The standard deviation of each random term, on the scale that is reported."""
        variances = self.theta[self.variance_positions]
        variances = np.where(variances < 1.01 * LEAST_VARIANCE, 0, variances)
        return self.family.unit(self.parameters) * self.added.unit * np.sqrt(variances)

    @property
    def smooth_names(self) -> list[str]:
        return list(self.added.splines)

    def attributes(self) -> dict[str, Any]:
        names = "n_iter", "log_likelihood", "aic", "bic"
        own = {f"{name}_": getattr(self, name) for name in names}
        if self.added.mesh is not None:
            own |= {"field_range_": self.field_range, "field_scale_": float(self.random_scales[0])}
        return super().attributes() | self.lag_attributes("W", "error_W") | own

    # Prediction.

    def predict_jointly(self, batch: Batch) -> Array:
        return self.scores(*self.latent(batch), self.size(batch))

    predict_rowwise = predict_jointly

    def predict_distant(self, batch: RowwiseBatch, rows: Array) -> Array:
        if self.is_classifier and not self.added.n_parameters:
            return super().predict_distant(batch, rows)
        size = self.size(batch)
        return self.scores(*self.distant_latent(batch, rows), None if size is None else size[rows])

    def distant_latent(self, batch: RowwiseBatch, rows: Array) -> tuple[Array, Array]:
        if self.added.n_parameters:
            return super().distant_latent(batch, rows)
        (beta, variance), width = self._without_neighbours, self.training.own_features.shape[1]
        intercepts, coefficients = np.split(beta, [len(beta) - width])
        mean = batch.features[rows, :width] @ coefficients + intercepts[batch.period :][:1].sum()
        return mean, np.full(len(mean), variance)

    @cached_property
    def _without_neighbours(self) -> tuple[Array, float]:
        """The coefficients and the noise's variance of a fit to independent units."""
        training, family = self.training, self.family.plain
        likelihood, design = likelihood_of(training, self.settings, family, training.own_features)
        found = fit_independent(likelihood.labels)
        return design.to_user @ found.beta, family.noise(found.parameters).variance

    @property
    def has_latent_surface(self) -> bool:
        """Whether predictions rest on a posterior, for which `latent_rows` gives the errors."""
        return self.uses_labels

    def latent_rows(self, batch: Batch) -> LatentRows:
        return LatentRows(self, batch)

    @cached_property
    def training_slopes(self) -> MeanSlopes:
        return mean_slopes(self, self.response, self.trained, self.given_training)

    @cached_property
    def training_precisions(self) -> Array:
        return own_precisions(self, self.trained)

    # Inference.

    @cached_property
    def inference(self) -> LikelihoodInference:
        likelihood, design = likelihood_of(self.training, self.settings, self.family)
        likelihood = replace(likelihood, terms=self.added.of(self.training), unit=self.added.unit)
        if likelihood.graphs is not None and likelihood.graphs.groups is None:
            likelihood = replace(likelihood, graphs=self.lag_structure)
        p, (terms, parameters, splines) = design.matrix.shape[1], self.positions
        estimates = (
            self.theta[:p],
            self.theta[p : p + len(likelihood.limits)],
            self.theta[parameters],
        )
        added: dict[str, Any] = {"terms": self.theta[terms], "splines": self.theta[splines]}
        maximum = Maximum(*estimates, self.sites, self.log_likelihood, **added)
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
        return Terms(
            labels + self.added.labels + self.family.labels, self.inference.reported.jacobian
        )

    def coefficient_table(self, alpha: float) -> pd.DataFrame:
        reported = self.inference.reported
        errors = tables.standard_errors(reported.jacobian, self.covariance)
        table = tables.coefficient_table(self.terms.labels, reported.values, errors, alpha)
        return reported.amend(table, self.covariance, alpha)

    def in_theta(self, method: Callable[..., Array]) -> Function:
        """Turn a family's function of the latent moments into one of the mean, σ² and theta.

        In place of σ² it takes the columns of `_variance_columns`.
        """
        family, at, random = self.family, self.positions[1], self.variance_positions
        unit, has_size = self.added.unit, size_in(self.training.columns) is not None

        def function(mean: Array, columns: Array, theta: Array) -> Array:
            columns = columns.reshape(len(mean), -1)
            variance = family.noise(theta[at]).variance * columns[:, 0]
            if len(random):
                variance = variance + unit**2 * theta[random].sum() * columns[:, 1]
            return method(mean[:, 0], variance, theta[at], *[columns[:, -1]] * has_size)

        return function

    def _variance_columns(self, multiplier: Multiplier, batch: JointBatch) -> list[Array]:
        """Return by state σ², the amplification of any random terms, and any trials or exposure."""
        columns, size = [multiplier.variances], size_in(batch.columns)
        if self.added.random_names:
            columns.append(list(map(self.amplification, multiplier.totals, multiplier.diagonals)))
        if size is not None:
            columns.append([size] * len(columns[0]))
        return [np.column_stack(state) for state in zip(*columns, strict=True)]

    @property
    def response(self) -> Response:
        training, linked, size = self.training, self.training.linked, len(self.theta)
        random, (_, own, splines) = self.variance_positions, self.positions
        bounds = np.hstack([np.outer([0, np.inf], np.ones(len(random))), self.family.bounds])
        curve = self.curve(extras=np.append(random, own), bounds=bounds)
        lags = self.design.matrix.shape[1] + np.arange(len(self.inference.maximum.lags))
        by_graph = lags.reshape(len(linked), -1 if linked else 1)
        of_lags = self.constant_multiplier(np.broadcast_to(by_graph.T, self.lags.shape))

        def multiplier(batch: JointBatch, precise: bool) -> Multiplier:
            found = of_lags(batch, precise)
            if len(random) or size_in(batch.columns) is not None:
                found.variances = self._variance_columns(found, batch)
            return found

        intercepts, coefficients = design_maps(self.design, size, len(self.lags))
        maps = intercepts, np.concatenate([coefficients, np.eye(size)[splines, None]])
        classes = training.classes_in_order if len(training.ranks) > 2 else None
        response = Response(self.theta, *maps, curve, multiplier, self.linear_predictor, classes)
        return replace(response, splines=self.splines) if len(splines) else response

    @property
    def model_name(self) -> str:
        return self.family.name

    @property
    def method(self) -> str:
        if self.training.linked or self.added.n_parameters:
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
        return term_facts(self) | self.inference.facts() | self._comparison[0]

    def cautions(self) -> list[str]:
        return self.inference.cautions() + term_cautions(self)

    def effect_cautions(self) -> list[str]:
        return self._comparison[1] if "W" in self.training.linked else []
