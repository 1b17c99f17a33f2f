"""The results of a logit, probit or multinomial logit whose index is ``A⁻¹(α + Xβ) / σ``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.training import Units
from sklearn_spatial._inference.curves import BinaryCurve, Curve, MultinomialCurve
from sklearn_spatial._inference.response import Response
from sklearn_spatial._inference.results import LagResults, Terms
from sklearn_spatial._inference.sandwich import cluster_cautions
from sklearn_spatial._inference.specification import likelihood_facts, with_stable_region
from sklearn_spatial._linalg.algebra import independent_columns
from sklearn_spatial._models.gmm.choice_sets import ChoiceSets
from sklearn_spatial._models.gmm.control_function import ControlFunction
from sklearn_spatial._models.gmm.formulation import information_at_zero, problem_of
from sklearn_spatial._models.gmm.inference import MomentInference
from sklearn_spatial._models.gmm.influence import (
    Influence,
    gmm_influence,
    linearized_influence,
    marginal_influence,
)
from sklearn_spatial._models.gmm.linearized import FALLBACK_EDGE, STRONG_LAG, better_classes
from sklearn_spatial._models.gmm.marginal import penalise_if_separated
from sklearn_spatial._models.gmm.table_rows import base_and_others, data_cautions, terms_of
from sklearn_spatial._models.gmm.user_scale import UserScale
from sklearn_spatial._models.linear.endogenous import FirstStage
from sklearn_spatial._predict.conditioning import Conditioning
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.neighbour_labels import NeighbourLabels
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._regression.choices import choose, restrict
from sklearn_spatial._regression.convergence import on_boundary
from sklearn_spatial._regression.design import Design
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

_SECOND_STEPS = {
    None: "GMM, two-stage least squares",
    "weights": "GMM with the optimal weighting matrix",
    "instruments": "GMM with optimal instruments",
}


@record("gmm_results")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GMMResults(LagResults):
    """An estimate by linearised or full GMM."""

    n_iter: int
    conditioning: Conditioning | None
    # Of full GMM: the estimate at which the last step's moment conditions were set.
    anchor: Array | None = None
    # Of linearised GMM: whether the likeliest stable fit replaced it, the factor by which the
    # coefficients were adjusted, and the first linear solve on the user's scale.
    replaced: bool = False
    adjustment: float = 1.0
    linearized_params: Array | None = None
    choice_sets: ChoiceSets | None = None
    alternative_coef: Array | None = None
    control: ControlFunction | None = None

    @property
    def is_linearized(self) -> bool:
        return self.linearized_params is not None

    def attributes(self) -> dict[str, Any]:
        found = super().attributes() | self.lag_attributes("W", "M") | {"n_iter_": self.n_iter}
        if self.is_linearized:
            found["replaced_"], found["adjustment_"] = bool(self.replaced), self.adjustment
            found["linearized_params_"] = self.linearized_params
        elif self.is_binary:
            found |= self.lag_attributes("error_W")
        if not self.is_binary:
            names = pd.Index(self._alternatives, object, tupleize_cols=False)
            found["alternative_coef_"] = pd.Series(self.alternative_coef, names, float)
        return found

    @property
    def _alternatives(self) -> list[Any]:
        return [] if self.choice_sets is None else self.choice_sets.features

    # Prediction.

    def linear_predictor(self, units: Units, origin: Array) -> Array:
        linear, sets = super().linear_predictor(units, origin), self.choice_sets
        if sets is None or self.alternative_coef is None:
            return linear
        return linear + sets.filled(units) @ (sets.contrasts @ self.alternative_coef)

    def change_in_features(self, batch: RowwiseBatch) -> Array:
        columns = {name: self.training.columns[name][batch.origin] for name in batch.columns}
        trained = replace(batch, features=self.trained.features[batch.origin], columns=columns)
        now, before = (self.linear_predictor(each, batch.origin) for each in (batch, trained))
        return now - before

    def predict(self, X: Any) -> Array:
        if self.choice_sets is not None:
            self.choice_sets.check(self.training, X)
        return super().predict(X)

    def _available(self, batch: JointBatch | RowwiseBatch, rows: Any) -> Array | None:
        available = None if self.choice_sets is None else self.choice_sets.available(batch)
        return None if available is None else available[rows]

    def _scores(self, index: Array, available: Array | None) -> Array:
        if self.is_binary:
            return index[:, 0]
        return choose(restrict(index, available), self.link).log_probabilities

    def predict_jointly(self, batch: JointBatch | RowwiseBatch) -> Array:
        mean, sigma = self.reduced_form(batch)
        available = self._available(batch, getattr(batch, "rows", slice(None)))
        index = restrict(mean / sigma[:, None], available)
        if self.control is not None:
            index = self.control.averaged(self.link, index, self.theta)
        if self.is_conditional and self.conditioning is not None:
            index += self.neighbour_labels.shift(batch, index)
        return self._scores(index, available)

    predict_rowwise = predict_jointly

    def predict_distant(self, batch: RowwiseBatch, rows: Array) -> Array:
        if self.choice_sets is None and self.control is None:
            return super().predict_distant(batch, rows)
        # The usual plain model knows neither choice sets nor instruments.
        response, theta = self.response, self._plain_theta
        index = response.regressors(batch)[rows] @ (response.coefficients @ theta)
        index += response.intercepts[batch.period] @ theta
        if self.control is not None:
            index = self.control.averaged(self.link, index, theta)
        return self._scores(index, self._available(batch, rows))

    @cached_property
    def _plain_theta(self) -> Array:
        return penalise_if_separated(self.inference.problem, self.inference.plain)[1].theta

    def cache_filler(self) -> Callable[[], Any] | None:
        return self.neighbour_labels.cache_filler() if self.is_conditional else None

    @cached_property
    def neighbour_labels(self) -> NeighbourLabels:
        return NeighbourLabels(self.conditioning, self.matcher, self.trained)

    # Inference.

    @cached_property
    def inference(self) -> MomentInference:
        first_stage = FirstStage.of(self.training, self.settings)
        known = self.theta, self.settings, bool(self.lags.any()), self.anchor, self.replaced
        return MomentInference(
            problem_of(self.training, self.settings, first_stage),
            self.theta,
            partial(_influence, *known),
            cov_type=self.options.cov_type,
            seed=self.seed,
            clusters=self.clusters,
            is_weighted=self.training.is_weighted,
            first_stage=first_stage,
        )

    @property
    def design(self) -> Design:
        design = self.inference.design  # It may end with the control functions.
        return replace(design, aliased=design.aliased[: len(self.training.feature_names)])

    @property
    def covariance(self) -> Array:
        return self.inference.covariance

    @property
    def response(self) -> Response:
        training, problem = self.training, self.inference.problem
        # These maps are against the solver's first class, whose own column is zero.
        scale = UserScale(problem, np.arange(len(training.ranks)))
        coefficients, sets = scale.coefficients[: len(training.feature_names), 1:], self.choice_sets
        if sets is not None:
            coefficients = np.concatenate([coefficients, sets.contrasts @ scale.alternatives])
        maps = scale.intercepts[1:].swapaxes(0, 1), coefficients
        known = [period.filter for period in problem.periods if problem.has_links.all()]
        multiplier = self.constant_multiplier(problem.lags_in_use, known)
        classes = None if self.is_binary else training.classes_in_order
        curve, linear = self._curve(), self.linear_predictor
        return Response(self.theta, *maps, curve, multiplier, linear, classes, alternatives=sets)

    def _curve(self) -> Curve:
        columns, link = self.training.ranks[self.training.table_order], self.link
        if not self.is_binary:
            return MultinomialCurve(columns=columns)
        if (control := self.control) is None:
            return BinaryCurve(link, columns=columns[1:])

        def index(mean: Array, variance: Array, theta: Array) -> Array:
            return control.averaged(link, mean[:, 0] / np.sqrt(variance), theta)

        bounds = np.outer([-np.inf, np.inf], np.ones(len(control.positions)))
        return BinaryCurve(
            link, index, columns=columns[1:], extras=control.positions, bounds=bounds
        )

    @property
    def terms(self) -> Terms:
        return terms_of(self, self.inference, self._alternatives)

    def coefficient_table(self, alpha: float) -> pd.DataFrame:
        problem, lags = self.inference.problem, self.inference.unidentified
        rows, which = np.nonzero(self.terms.to_user[:, lags])
        limits = problem.limits[lags[which] - problem.n_beta]
        return with_stable_region(super().coefficient_table(alpha), rows, limits)

    @property
    def model_name(self) -> str:
        return "multinomial " * (not self.is_binary) + self.link.name

    @property
    def method(self) -> str:
        if not self.is_linearized and self.training.linked:
            return _SECOND_STEPS[self.settings["second_step"]]
        if not self.lags.any():
            return f"plain {self.model_name}"
        if self.replaced:
            return "marginal likelihood, in place of linearised GMM"
        return "linearised GMM" + f", adjusted by {self.adjustment:.4f}" * self.settings["adjust"]

    def outcome_facts(self) -> dict[str, str]:
        if self.is_binary:
            return super().outcome_facts()
        training, labels = self.training, self.training.classes_in_order
        base = labels[list(training.table_order).index(base_and_others(training, self.settings)[0])]
        counts = zip(labels, training.class_counts[training.table_order], strict=True)
        return {
            "Outcome": f"{len(labels)} classes, against {base!r}",
            "Units by class": ", ".join(f"{label}: {count:,}" for label, count in counts),
        }

    def fit_facts(self) -> dict[str, str]:
        training, problem, facts = self.training, self.inference.problem, self.inference.facts()
        if training.linked or training.is_weighted or self.is_penalised or self.control:
            return facts
        n = sum(np.count_nonzero(each.weigh(np.ones(len(each.y)))) for each in problem.periods)
        k = independent_columns(information_at_zero(problem.periods, problem.size)).sum()
        maximum = self.inference.plain.log_likelihood * n / problem.total_weight
        return facts | likelihood_facts(maximum, k, int(n))

    def cautions(self) -> list[str]:
        problem, cautions = self.inference.problem, []
        if self.replaced:
            cautions = on_boundary(self.theta[problem.n_beta :], problem.limits, FALLBACK_EDGE)
        elif self.is_linearized and self.strength > STRONG_LAG:
            cautions.append(
                f"Linearising overstates a lag above {STRONG_LAG}, and its interval does not allow "
                f"for that. For estimates to publish, use {better_classes(problem)}."
            )
        cautions += data_cautions(self, self.inference) + self.inference.cautions()
        return cautions + cluster_cautions(self.training, self.clusters, self.design.has_intercept)


def _influence(
    theta: Array,
    settings: dict[str, Any],
    has_lags: bool,
    anchor: Array | None,
    replaced: bool,
    inference: MomentInference,
) -> list[Influence]:
    """Return how the estimate moves with the outcomes, by the method that found it."""
    problem, step = inference.problem, settings.get("second_step")
    # With optimal instruments and no errors, GMM solves the marginal likelihood's equations.
    is_marginal = step == "instruments" and problem.filter.errors is None
    if replaced or is_marginal or not has_lags:
        observed = inference.is_robust and not has_lags and not replaced
        return marginal_influence(problem, theta, inference.working_indices, observed)
    if anchor is None:
        return linearized_influence(problem, inference.plain, settings["adjust"])
    return gmm_influence(problem, theta, step, anchor)
