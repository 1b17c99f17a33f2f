"""The results of the linear model ``y = ρWy + Xβ + ε``."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sklearn_spatial._data.panel import places_of
from sklearn_spatial._data.training import TrainingData, Units
from sklearn_spatial._inference import specification
from sklearn_spatial._inference.curves import Curve
from sklearn_spatial._inference.response import Response
from sklearn_spatial._inference.sandwich import (
    cluster_cautions,
    cluster_counts,
    counted_units,
    observed_covariance,
)
from sklearn_spatial._inference.specification import FEATURES, RESIDUALS, ChiSquare
from sklearn_spatial._inference.summary import quoted
from sklearn_spatial._models.linear.endogenous import (
    EXOGENEITY,
    STRENGTH,
    FirstStage,
    exogeneity_test,
)
from sklearn_spatial._models.linear.prediction import Equations, expected_deviation
from sklearn_spatial._models.linear.residual_tests import (
    linear_lagged_features,
    linear_residual_dependence,
)
from sklearn_spatial._models.linear.two_stage import LinearLagFit, Outside, fit_linear_lag
from sklearn_spatial._models.linear.unit_lag_results import UnitLagResults, design_of, on_user_scale
from sklearn_spatial._predict.filters import lag_graphs
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.results import label_sources, links_within
from sklearn_spatial._predict.rowwise import RowwiseBatch, representatives
from sklearn_spatial._regression.design import Design
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array


def two_stage_fit(training: TrainingData, settings: dict[str, Any], design: Design) -> LinearLagFit:
    """Return the estimate with one lag for the map, or for each period.

    The design may have more features than the training data. Those are exogenous.
    """
    graph, C = lag_graphs(training).get("W"), settings.get("C", np.inf)
    groups = None if settings.get("pool_lags", True) else training.period_codes
    outside, order = None, settings["instrument_order"]
    if (stage := FirstStage.of(training, settings)) is not None:
        more = np.ones(len(design.aliased) - len(stage.is_exogenous), bool)
        outside = Outside(stage.instruments, np.append(stage.is_exogenous, more)[~design.aliased])
    return fit_linear_lag(
        design, training.y, graph, order, training.weights, groups=groups, C=C, outside=outside
    )


@record("linear_results")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearResults(UnitLagResults):
    """Predictions and effects use ``lags`` and the ``stable_`` fields.

    Those are the estimate itself, unless its lag is outside the stable region.
    """

    first_stage: float  # The F statistic of the instruments.
    stable_theta: Array
    stable_intercept: Any
    stable_coef: Array
    island_level: float  # What is added to the prediction of a unit without neighbours.

    def attributes(self) -> dict[str, Any]:
        rho = self.theta[-len(self.lags) :] if self.has_period_lags else float(self.theta[-1])
        return super().attributes() | {"rho_": rho}

    @property
    def estimated_lags(self) -> Array:
        """Each training unit's lag as estimated, stable or not."""
        codes = self.training.period_codes if self.has_period_lags else -1
        return self.theta[-len(self.lags) :][codes]

    # Prediction.

    def lags_and_levels(self, units: Units, origin: Array) -> tuple[Array, Array]:
        """Return each unit's stable lag, and what its place adds to the intercept."""
        codes = np.zeros(len(origin), int) if units.period_codes is None else units.period_codes
        return self.lags[codes, 0], np.zeros(len(origin))

    def unit_lags(self, units: Units, origin: Array) -> dict[str, Array]:
        return {"W": self.lags_and_levels(units, origin)[0]}

    def linear_predictor(self, units: Units, origin: Array) -> Array:
        codes, graph = units.period_codes, units.graphs.get("W")
        intercept = self.stable_intercept if codes is None else self.stable_intercept[codes]
        mean = (
            units.features @ self.stable_coef + intercept + self.lags_and_levels(units, origin)[1]
        )
        if graph is not None:
            mean += self.island_level * (np.diff(graph.indptr) == 0)
        return mean[:, None]

    def links_needed(self) -> int:
        # Distant units pass on the target's level, which may dwarf its standard deviation.
        y = self.training.y
        deviation, level = float(np.nanstd(y)) or 1.0, abs(float(np.nanmean(y)))
        return links_within(self.strength, 1e-3 * deviation / (deviation + level))

    def predict_jointly(self, batch: JointBatch, equivalent: Array | None = None) -> Array:
        if self.graph is None:
            return self.linear_predictor(batch, batch.origin)[batch.rows, 0]
        mean = observed = self.means(batch)[:, 0]
        if not (self.is_conditional and batch.labelled.any()):
            return mean[batch.rows]
        if batch.observed is not batch.features:
            observed = self.means(replace(batch, features=batch.observed))[:, 0]
        graph, sources = lag_graphs(self.training, batch)["W"], label_sources(batch)
        deviation = expected_deviation(
            graph,
            self.unit_lags(batch, batch.origin)["W"],
            self.training.y[sources] - observed,
            batch.labelled,
            self.self_influence(sources),
            equivalent,
        )
        return (mean + deviation)[batch.rows]

    def predict_rowwise(self, batch: RowwiseBatch) -> Array:
        if not self.is_conditional:
            return self.reduced_form(batch)[0][:, 0]
        if batch.units is None:
            lags = self.unit_lags(batch, batch.origin)["W"]
            own = self.linear_predictor(batch, batch.origin)[:, 0]
            return self._equations.at(batch.links["W"], lags, own)
        # The neighbours' targets are given, so no change comes back through them.
        return self._held_out[batch.units] + self.change_in_features(batch)[:, 0]

    def predict_distant(self, batch: RowwiseBatch, rows: Array) -> Array:
        if self._first_stage is None:
            return super().predict_distant(batch, rows)
        intercept, coef = self._without_lag
        return batch.features[rows] @ coef + np.ravel(intercept)[batch.period]

    @cached_property
    def _without_lag(self) -> tuple[Any, Array]:
        """The intercept and coefficients by two-stage least squares without the neighbours."""
        found = two_stage_fit(replace(self.training, graphs={}), self.settings, self.design)
        return on_user_scale(self.training, self.design, found.beta)

    @cached_property
    def _held_out(self) -> Array:
        """Each training unit's prediction from the targets of the others."""
        return self.predict_jointly(self.trained, representatives(self.matcher, self.counted))

    @cached_property
    def _equations(self) -> Equations:
        batch, y, labelled = self.trained, self.training.y, self.training.labelled
        if not labelled.all():
            y = np.where(labelled, y, self.predict_jointly(batch))
        own = self.linear_predictor(batch, batch.origin)[:, 0]
        assert self.graph is not None
        return Equations(self.graph, self.unit_lags(batch, batch.origin)["W"], y, own)

    # Inference.

    @cached_property
    def two_stage(self) -> LinearLagFit:
        return two_stage_fit(self.training, self.settings, self.design)

    @property
    def residuals(self) -> Array:
        return self.two_stage.residuals

    @property
    def response(self) -> Response:
        return self.response_at(self.stable_theta, Curve())

    @property
    def _errors_allow(self) -> dict[str, bool]:
        """What the covariance allows for. A missing target's error passes to its neighbours."""
        training, cov_type = self.training, self.options.cov_type
        counts = cluster_counts(self.clusters, counted_units(training))
        near = self.graph is not None and (cov_type == "spatial" or not training.labelled.all())
        uneven = near or training.is_weighted or counts or cov_type != "independent"
        return {
            "uneven variance": bool(uneven),
            " by ".join(f"{count:,}" for count in counts) + " clusters": bool(counts),
            "correlated neighbours": near,
        }

    def sampling_covariance(self) -> Array:
        is_robust = any(self._errors_allow.values())
        return self._covariance_of(self.two_stage) if is_robust else self.constant_covariance

    def _covariance_of(self, found: LinearLagFit) -> Array:
        uneven, _, near = self._errors_allow.values()
        graph = self.training.graphs["W"] if near else None
        return (
            observed_covariance(found.scores, self.clusters, graph) if uneven else found.covariance
        )

    @cached_property
    def _first_stage(self) -> FirstStage | None:
        return FirstStage.of(self.training, self.settings)

    def _exogeneity(self, stage: FirstStage) -> ChiSquare:
        """Return Wu and Hausman's test: the first stage's residuals add nothing to the features."""
        settings = self.settings | {"C": np.inf}
        design = design_of(
            self.training, settings, np.hstack([self.training.features, stage.residuals])
        )
        exogenous = replace(self.training, named_columns={})
        found = two_stage_fit(exogenous, settings | {"endogenous": None}, design)
        at = len(found.beta) - 1 - np.arange(len(stage.positions))
        return exogeneity_test(found.beta[at], self._covariance_of(found)[np.ix_(at, at)])

    def _overidentification(self, stage: FirstStage) -> ChiSquare:
        """Return Hansen's J for the outside instruments."""
        if stage.outside.shape[1] == len(stage.positions):
            return ChiSquare(0.0, 0)
        if self.is_penalised or not self.training.labelled.all():
            return ChiSquare(omitted="it needs every target, and no penalty")
        return linear_lagged_features(self.two_stage, self._regressors, stage.spare, self.clusters)

    def residual_tests(self) -> dict[str, ChiSquare]:
        """Test for dependence among the residuals, and for lagged features that they follow."""
        training, found, stage = self.training, self.two_stage, self._first_stage
        if not training.labelled.all():  # The errors at gaps pass to the units around them.
            return {}
        W, columns = training.graphs["W"], training.features
        if stage is not None:
            columns = np.hstack([columns[:, stage.is_exogenous], stage.instruments])
        lagged = W @ columns
        lagged -= self.design.has_intercept * lagged.mean(axis=0)
        return {
            RESIDUALS: linear_residual_dependence(found, self._regressors, W, places_of(training)),
            FEATURES: linear_lagged_features(found, self._regressors, lagged, self.clusters),
        }

    @property
    def _regressors(self) -> Array:
        """The columns of theta: the design, and the lagged target for each lag."""
        found, codes = self.two_stage, self.training.period_codes
        members = (
            1.0 if codes is None or len(found.lags) == 1 else codes[:, None] == np.unique(codes)
        )
        return np.hstack([self.design.matrix, members * found.lagged[:, None]])

    @property
    def model_name(self) -> str:
        return "linear"

    @property
    def method(self) -> str:
        return "two-stage " * bool(self.graph or self._first_stage) + "least squares"

    def goodness_of_fit(self) -> dict[str, str]:
        """Return the summary's lines on the residuals and the instruments."""
        training, known = self.training, self.training.labelled
        weights = None if training.weights is None else training.weights[known]
        mean = self.means(self.trained)[known, 0]
        (own, shared), (_, other) = np.cov(training.y[known], mean, aweights=weights, ddof=0)
        explained = shared**2 / (own * other) if other > 1e-20 * own > 0 else 0.0
        facts: dict[str, str] = {}
        facts["Sum of squared residuals"] = quoted(self.residuals @ self.residuals, ".6g")
        facts["R² (squared correlation, unconditional)"] = quoted(explained, ".4f")
        if self.graph is not None:
            facts["Instrument strength (first-stage F)"] = quoted(self.first_stage, ".1f")
        return facts

    def fit_facts(self) -> dict[str, str]:
        allowed = ", ".join(what for what, is_so in self._errors_allow.items() if is_so)
        covariance = f"allows for {allowed}" if allowed else "independent, of one variance"
        facts = {"Covariance": covariance} | self.goodness_of_fit()
        if (stage := self._first_stage) is not None:
            facts[STRENGTH] = quoted(stage.strength(self.clusters), ".1f")
            facts[EXOGENEITY] = quoted(self._exogeneity(stage))
            facts["Over-identification (Hansen J)"] = quoted(self._overidentification(stage))
        elif not (self.graph or self.training.is_weighted or self.is_penalised):
            errors = self.residuals[counted_units(self.training)]
            n, variance = len(errors), max(np.mean(errors**2), 1e-300)
            maximum = -n / 2 * (1 + np.log(2 * np.pi * variance))
            k = np.count_nonzero(self.design.matrix.any(axis=0))
            facts |= specification.likelihood_facts(maximum, int(k), n)
        return facts

    def cautions(self) -> list[str]:
        is_weak = self.graph is not None and self.first_stage < specification.WEAK_INSTRUMENTS
        cautions = super().cautions() + [specification.WEAK_CAUTION] * is_weak
        if (stage := self._first_stage) is not None:
            cautions += stage.cautions(self.clusters) + stage.invalid(
                self._overidentification(stage)
            )
        return cautions + cluster_cautions(self.training, self.clusters, self.design.has_intercept)
