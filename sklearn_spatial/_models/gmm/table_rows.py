"""The rows of a GMM fit's table of coefficients, and which of them the data cannot support."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._inference import tables
from sklearn_spatial._inference.results import LAG_NAMES, LagResults, Terms, flat_labels
from sklearn_spatial._inference.sandwich import saturating_terms
from sklearn_spatial._models.gmm.inference import MomentInference
from sklearn_spatial._models.gmm.user_scale import UserScale
from sklearn_spatial._rows.table import examples
from sklearn_spatial._types import Array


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


def _scale(results: LagResults, inference: MomentInference) -> tuple[UserScale, Array]:
    """Return the maps to the user's scale, and the classes that have rows."""
    base, others = base_and_others(results.training, results.settings)
    return UserScale(inference.problem, results.training.ranks, base), others


def terms_of(results: LagResults, inference: MomentInference, alternatives: list[Any]) -> Terms:
    """Return the table's rows, given the names of the features of the ``alternatives``."""
    training, has_intercept = results.training, inference.design.has_intercept
    scale, others = _scale(results, inference)
    if results.is_binary:
        stage = inference.first_stage
        residuals = [f"residual({name})" for name in stage.names] if stage else []
        named = replace(training, feature_names=training.feature_names + residuals)
        labels: Any = flat_labels(named, has_intercept, results.has_period_lags)
    else:
        classes = list(pd.Index(training.classes_in_order)[training.table_order != scale.base])
        times = [""] if training.periods is None else list(pd.Index(training.periods))
        lag_times = times if results.has_period_lags else [""]
        rows = [("intercept", c, t) for c in classes for t in times] * has_intercept
        rows += [(x, c, "") for x in tables.feature_labels(training.feature_names) for c in classes]
        rows += [(name, "", "") for name in alternatives]
        rows += [(LAG_NAMES[name], "", t) for name in training.linked for t in lag_times]
        labels = tables.multi_index(rows, ["term", "class", "period"])
        labels = labels.droplevel("period") if training.periods is None else labels
    saturating = scale.rows_of(saturating_terms(training, has_intercept), others)
    lacking = [scale.unbounded_intercepts(others), scale.unidentified_rows(others), saturating]
    return Terms(labels, scale.table_rows(others), np.concatenate(lacking))


def data_cautions(results: LagResults, inference: MomentInference) -> list[str]:
    """Name discrete endogenous features, rare classes, and what choice sets leave undetermined."""
    training, (scale, others), cautions = results.training, _scale(results, inference), []
    if (stage := inference.first_stage) is not None:
        counts = [len(np.unique(training.features[:, k])) for k in stage.positions]
        if discrete := np.array(stage.names)[np.less_equal(counts, 3)].tolist():
            cautions.append(
                "A control function needs a continuous endogenous feature, and is only an "
                f"approximation for {examples(discrete)}. Compare with SpatialLagRegressor on the "
                "0/1 target, whose two-stage least squares needs no such assumption."
            )
    # The usual rule asks for ten units for each coefficient.
    rare = training.class_counts < 10 * inference.design.matrix.shape[1]
    if not results.is_binary and training.classes is not None and rare.any():
        against = (
            " All coefficients are against one of them: read the effects instead, or choose "
            "another base_class."
        )
        cautions.append(
            f"Some classes have fewer than ten units for each of their coefficients: "
            f"{examples(training.classes[rare])}. Their estimates and intervals are rough."
            + against
            * bool(rare[scale.base])
        )
    if len(rows := scale.unidentified_rows(others)):
        names = results.terms.labels.get_level_values("term")[rows].unique()
        cautions.append(
            f"No choice depends on some coefficients of {examples(names, 6)}, since the classes "
            "that they compare are never available together there. They are set so that those "
            "units pass on an average utility. Do not interpret them, or their effects."
        )
    return cautions
