"""The results of a logit, probit or multinomial logit whose index is ``A⁻¹(α + Xβ) / σ``."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.training import TrainingData, Units
from sklearn_spatial._inference import tables
from sklearn_spatial._inference.curves import BinaryCurve, Curve, MultinomialCurve
from sklearn_spatial._inference.response import Response
from sklearn_spatial._inference.results import LAG_NAMES, LagResults, Terms, flat_labels
from sklearn_spatial._inference.sandwich import cluster_cautions, saturating_terms
from sklearn_spatial._inference.specification import likelihood_facts, with_stable_region
from sklearn_spatial._linalg.algebra import independent_columns
from sklearn_spatial._models.gmm.choice_sets import ChoiceSets
from sklearn_spatial._models.gmm.control_function import ControlFunction
from sklearn_spatial._models.gmm.inference import MomentInference
from sklearn_spatial._models.gmm.influence import (
    Influence,
    gmm_influence,
    linearized_influence,
    marginal_influence,
)
from sklearn_spatial._models.gmm.linearized import FALLBACK_EDGE, STRONG_LAG, better_classes
from sklearn_spatial._models.gmm.marginal import penalise_if_separated
from sklearn_spatial._models.gmm.problem import Problem, information_at_zero, make_problem
from sklearn_spatial._models.gmm.user_scale import UserScale
from sklearn_spatial._models.linear.endogenous import FirstStage
from sklearn_spatial._predict.conditioning import Conditioning
from sklearn_spatial._predict.filters import spatial_filter
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.neighbour_labels import NeighbourLabels
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._regression.choices import choose, restrict
from sklearn_spatial._regression.convergence import on_boundary
from sklearn_spatial._regression.design import Design
from sklearn_spatial._regression.links import LINKS
from sklearn_spatial._rows.table import examples
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

_SECOND_STEPS = {
    None: "GMM, two-stage least squares",
    "weights": "GMM with the optimal weighting matrix",
    "instruments": "GMM with optimal instruments",
}


def problem_of(
    training: TrainingData, settings: dict[str, Any], first_stage: FirstStage | None = None
) -> Problem:
    """Return the training data as the solvers take it, with any first stage's residuals."""
    names = ("fit_intercept", "instrument_order", "pool_lags", "C")
    features, options = (
        training.features,
        {name: settings[name] for name in names if name in settings},
    )
    if (sets := ChoiceSets.learn(training, settings)) is not None:
        options["alternatives"] = np.tensordot(sets.filled(training), sets.contrasts, 1)
        options["available"] = sets.available(training)
    if first_stage is not None:
        features = np.hstack([features, first_stage.residuals])
        options["n_unpenalised"] = len(first_stage.positions)
    return make_problem(
        features,
        training.y,
        LINKS[settings["link"]],
        spatial_filter(training, settings),
        codes=training.period_codes,
        weights=training.weights,
        n_classes=len(training.ranks),
        **options,
    )


def base_and_others(training: TrainingData, settings: dict[str, Any]) -> tuple[int, Array]:
    """Return the positions in ``classes_`` of the base class, and of those with table rows."""
    wanted, labels = settings.get("base_class"), training.classes_in_order
    if wanted is not None and wanted not in labels:
        raise ValueError(
            f"base_class is {wanted!r}, but the classes of y are {examples(labels, 8)}. Name "
            "one of them; in cross-validation, one that every fold has."
        )
    at = 0 if wanted is None else labels.index(wanted)
    return int(training.table_order[at]), np.delete(training.table_order, at)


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
        training, has_intercept = self.training, self.design.has_intercept
        base, others = base_and_others(training, self.settings)
        scale = UserScale(self.inference.problem, training.ranks, base)
        labels = self._binary_labels() if self.is_binary else self._multinomial_labels(base)
        marked = saturating_terms(training, has_intercept)
        lacking = [
            scale.unbounded_intercepts(others),
            scale.rows_of(marked, others),
            scale.unidentified_rows(others),
        ]
        return Terms(labels, scale.table_rows(others), np.concatenate(lacking))

    def coefficient_table(self, alpha: float) -> pd.DataFrame:
        problem, lags = self.inference.problem, self.inference.unidentified
        rows, which = np.nonzero(self.terms.to_user[:, lags])
        limits = problem.limits[lags[which] - problem.n_beta]
        return with_stable_region(super().coefficient_table(alpha), rows, limits)

    def _binary_labels(self) -> list[str]:
        training, first_stage = self.training, self.inference.first_stage
        residuals = [f"residual({name})" for name in first_stage.names] if first_stage else []
        named = replace(training, feature_names=training.feature_names + residuals)
        return flat_labels(named, self.design.has_intercept, self.has_period_lags)

    def _multinomial_labels(self, base: int) -> pd.Index:
        training, periods = self.training, self.training.periods
        others = list(pd.Index(training.classes_in_order)[training.table_order != base])
        times = [""] if periods is None else list(pd.Index(periods))
        lag_times = times if self.has_period_lags else [""]
        rows = [("intercept", c, t) for c in others for t in times] * self.design.has_intercept
        rows += [(x, c, "") for x in tables.feature_labels(training.feature_names) for c in others]
        rows += [(name, "", "") for name in self._alternatives]
        rows += [(LAG_NAMES[name], "", t) for name in training.linked for t in lag_times]
        index = tables.multi_index(rows, ["term", "class", "period"])
        return index.droplevel("period") if periods is None else index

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
        base = labels[
            np.argmax(training.table_order == base_and_others(training, self.settings)[0])
        ]
        counts = zip(labels, training.class_counts[training.table_order], strict=True)
        return {
            "Outcome": f"{len(labels)} classes, against {base!r}",
            "Units by class": ", ".join(f"{label}: {count:,}" for label, count in counts),
        }

    def fit_facts(self) -> dict[str, str]:
        training, problem, facts = self.training, self.inference.problem, self.inference.facts()
        if training.linked or training.is_weighted or self.is_penalised or self.control:
            return facts
        n = sum(
            np.count_nonzero(period.weigh(np.ones(len(period.y)))) for period in problem.periods
        )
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
        cautions += self._rare_classes() + self._assumptions() + self.inference.cautions()
        return cautions + cluster_cautions(self.training, self.clusters, self.design.has_intercept)

    def _assumptions(self) -> list[str]:
        """Say what the choice sets leave undetermined, and where a control function may fail."""
        problem, first_stage = self.inference.problem, self.inference.first_stage
        if first_stage is not None:
            columns = zip(
                first_stage.names, self.training.features.T[first_stage.positions], strict=True
            )
            discrete = [name for name, values in columns if len(np.unique(values)) <= 3]
            text = (
                "A control function needs a continuous endogenous feature, and is only an "
                f"approximation for {examples(discrete)}. Compare with SpatialLagRegressor on the "
                "0/1 target, whose two-stage least squares needs no such assumption."
            )
            return [text] * bool(discrete)
        if not problem.unidentified.size:
            return []
        base, others = base_and_others(self.training, self.settings)
        rows = UserScale(problem, self.training.ranks, base).unidentified_rows(others)
        names = list(dict.fromkeys(self.terms.labels.get_level_values("term")[rows]))
        return [
            f"No choice depends on some coefficients of {examples(names, 6)}, since the classes "
            "that they compare are never available together there. They are set so that those "
            "units pass on an average utility. Do not interpret them, or their effects."
        ]

    def _rare_classes(self) -> list[str]:
        """Name the classes, if any, that break the usual rule of ten units for each coefficient."""
        training = self.training
        rare = training.class_counts < 10 * self.design.matrix.shape[1]
        if self.is_binary or training.classes is None or not rare.any():
            return []
        text = (
            f"Some classes have fewer than ten units for each of their coefficients: "
            f"{examples(training.classes[rare])}. Their estimates and intervals are rough."
        )
        if rare[base_and_others(training, self.settings)[0]]:
            text += (
                " All coefficients are against one of them: read the effects instead, or choose "
                "another base_class."
            )
        return [text]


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
