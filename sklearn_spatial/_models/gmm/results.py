"""The results of a logit, probit or multinomial logit whose index is ``A⁻¹(α + Xβ) / σ``."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._inference import tables
from sklearn_spatial._inference.curves import BinaryCurve, Curve, MultinomialCurve
from sklearn_spatial._inference.response import Response
from sklearn_spatial._inference.results import LAG_NAMES, LagResults, Terms, flat_labels
from sklearn_spatial._inference.sandwich import cluster_cautions, saturating_terms
from sklearn_spatial._inference.specification import with_stable_region
from sklearn_spatial._models.gmm.inference import MomentInference
from sklearn_spatial._models.gmm.influence import (
    Influence,
    gmm_influence,
    linearized_influence,
    marginal_influence,
)
from sklearn_spatial._models.gmm.linearized import FALLBACK_EDGE, STRONG_LAG, better_classes
from sklearn_spatial._models.gmm.problem import Problem, make_problem
from sklearn_spatial._models.gmm.user_scale import UserScale
from sklearn_spatial._predict.conditioning import Conditioning
from sklearn_spatial._predict.filters import spatial_filter
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.neighbour_labels import NeighbourLabels
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._regression.choices import choose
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


def problem_of(training: TrainingData, settings: dict[str, Any]) -> Problem:
    """Return the training data as the solvers take it."""
    names = ("fit_intercept", "instrument_order", "pool_lags", "C")
    return make_problem(
        training.features,
        training.y,
        LINKS[settings["link"]],
        spatial_filter(training, settings),
        codes=training.period_codes,
        weights=training.weights,
        n_classes=len(training.ranks),
        **{name: settings[name] for name in names if name in settings},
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
        return found

    def predict_jointly(self, batch: JointBatch | RowwiseBatch) -> Array:
        mean, sigma = self.reduced_form(batch)
        index = mean / sigma[:, None]
        if self.is_conditional and self.conditioning is not None:
            index += self.neighbour_labels.shift(batch, index)
        return index[:, 0] if self.is_binary else choose(index, self.link).log_probabilities

    predict_rowwise = predict_jointly

    @cached_property
    def neighbour_labels(self) -> NeighbourLabels:
        return NeighbourLabels(self.conditioning, self.matcher, self.trained)

    @cached_property
    def inference(self) -> MomentInference:
        known = self.theta, self.settings, bool(self.lags.any()), self.anchor, self.replaced
        return MomentInference(
            problem_of(self.training, self.settings),
            self.theta,
            partial(_influence, *known),
            cov_type=self.options.cov_type,
            seed=self.seed,
            clusters=self.clusters,
            is_weighted=self.training.is_weighted,
        )

    @property
    def design(self) -> Design:
        return self.inference.design

    @property
    def covariance(self) -> Array:
        return self.inference.covariance

    @property
    def response(self) -> Response:
        training, problem = self.training, self.inference.problem
        # These maps are against the solver's first class, whose own column is zero.
        scale = UserScale(problem, np.arange(len(training.ranks)))
        maps = scale.intercepts[1:].swapaxes(0, 1), scale.coefficients[:, 1:]
        known = [period.filter for period in problem.periods if problem.has_links.all()]
        multiplier = self.constant_multiplier(problem.lags_in_use, known)
        columns = training.ranks[training.table_order]
        curve: Curve = MultinomialCurve(columns=columns)
        if self.is_binary:
            curve = BinaryCurve(self.link, columns=columns[1:])
        classes = None if self.is_binary else training.classes_in_order
        return Response(self.theta, *maps, curve, multiplier, self.linear_predictor, classes)

    @property
    def terms(self) -> Terms:
        training, has_intercept = self.training, self.design.has_intercept
        base, others = base_and_others(training, self.settings)
        scale = UserScale(self.inference.problem, training.ranks, base)
        labels = (
            flat_labels(training, has_intercept, self.has_period_lags)
            if self.is_binary
            else self._multinomial_labels(base)
        )
        marked = saturating_terms(training, has_intercept)
        lacking = [scale.unbounded_intercepts(others), scale.rows_of(marked, others)]
        return Terms(labels, scale.table_rows(others), np.concatenate(lacking))

    def coefficient_table(self, alpha: float) -> pd.DataFrame:
        problem, lags = self.inference.problem, self.inference.unidentified
        rows, which = np.nonzero(self.terms.to_user[:, lags])
        limits = problem.limits[lags[which] - problem.n_beta]
        return with_stable_region(super().coefficient_table(alpha), rows, limits)

    def _multinomial_labels(self, base: int) -> pd.Index:
        training, periods = self.training, self.training.periods
        others = list(pd.Index(training.classes_in_order)[training.table_order != base])
        times = [""] if periods is None else list(pd.Index(periods))
        lag_times = times if self.has_period_lags else [""]
        rows = [("intercept", c, t) for c in others for t in times] * self.design.has_intercept
        rows += [(x, c, "") for x in tables.feature_labels(training.feature_names) for c in others]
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
        return self.inference.facts()

    def cautions(self) -> list[str]:
        problem, cautions = self.inference.problem, []
        if self.replaced:
            cautions = on_boundary(self.theta[problem.n_beta :], problem.limits, FALLBACK_EDGE)
        elif self.is_linearized and self.strength > STRONG_LAG:
            cautions.append(
                f"Linearising overstates a lag above {STRONG_LAG}, and its interval does not allow "
                f"for that. For estimates to publish, use {better_classes(problem)}."
            )
        cautions += self._rare_classes() + self.inference.cautions()
        return cautions + cluster_cautions(self.training, self.clusters, self.design.has_intercept)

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
