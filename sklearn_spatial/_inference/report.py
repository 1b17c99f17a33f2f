"""The table of coefficients and the summary of any model with coefficients."""

import numpy as np
import pandas as pd

from sklearn_spatial._data.lost_index import position_cautions
from sklearn_spatial._inference.average_effects import average_effects, derived_features, marked
from sklearn_spatial._inference.derived import scaled_caution
from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._inference.summary import Summary
from sklearn_spatial._inference.variables import NoDerivative

_PENALTY = (
    "The penalty (a finite C) draws coefficients and effects towards zero. Their intervals and "
    "p-values ignore that bias: for inference, fit with C=np.inf."
)


def coef_table(results: LagResults, alpha: float) -> pd.DataFrame:
    """Return the estimates with standard errors, tests and intervals."""
    return marked(results, results.coefficient_table(alpha), alpha)


def summary(results: LagResults, alpha: float) -> Summary:
    """Return the coefficients and effects, with the fit's facts, tests and cautions."""
    training, parts = results.training, {"Coefficients": results.coefficient_table(alpha)}
    cautions = [*results.warnings, *results.cautions(), *results.effect_cautions()]
    if training.encoder is None:
        cautions += derived_features(results) or scaled_caution(training.own_features)
    try:
        # The tests and intervals would make the table too wide for a terminal.
        effects = average_effects(results, alpha).iloc[:, :6].rename_axis(columns=None)
        parts[f"Average effects on {results.effects_are_on}"] = effects
    except NoDerivative as error:
        cautions.append(f"There is no table of effects. {error}")
    cautions += position_cautions(training) + [_PENALTY] * results.is_penalised
    if aliased := np.array(training.feature_names)[results.design.aliased].tolist():
        cautions.append(
            "Aliased features, constant or linear combinations of earlier ones, have a "
            f"coefficient of zero and no standard error: {', '.join(aliased)}."
        )
    facts = results.facts() | {"Intervals": f"{100 * (1 - alpha):g}%"}
    return Summary.of(results.name, facts, parts, list(dict.fromkeys(cautions)))
