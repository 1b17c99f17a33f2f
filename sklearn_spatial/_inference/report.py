"""The table of coefficients and the summary of any model with coefficients."""

import numpy as np
import pandas as pd

from sklearn_spatial._data.lost_index import position_cautions
from sklearn_spatial._inference.average_effects import average_effects, derived_features, marked
from sklearn_spatial._inference.derived import scaled_caution
from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._inference.sandwich import counted_units
from sklearn_spatial._inference.summary import Summary, quoted
from sklearn_spatial._inference.variables import NoDerivative
from sklearn_spatial._inference.zones import zone_cautions
from sklearn_spatial._rows.table import examples
from sklearn_spatial._types import Array

_PENALTY = (
    "The penalty (a finite C) draws coefficients and effects towards zero. Their intervals and "
    "p-values ignore that bias: for inference, fit with C=np.inf."
)


def coef_table(results: LagResults, alpha: float) -> pd.DataFrame:
    """Return the estimates with standard errors, tests and intervals."""
    return marked(results, results.coefficient_table(alpha), alpha)


def cov_params(results: LagResults) -> pd.DataFrame:
    """Return the covariance of the estimates, labelled like their table."""
    errors, jacobian = results.coefficient_table(0.05)["std_err"], results.terms.to_user
    covariance = jacobian @ results.covariance @ jacobian.T
    covariance = (covariance + covariance.T) / 2
    covariance[errors.isna()] = covariance[:, errors.isna()] = np.nan
    np.fill_diagonal(covariance, errors**2)
    return pd.DataFrame(covariance, errors.index, errors.index)


def is_rescaled(table: pd.DataFrame) -> Array:
    """Tell for each row whether its test comes from another scale than its estimate and error."""
    values, errors, z = table[["coef", "std_err", "z"]].to_numpy().T
    with np.errstate(divide="ignore", invalid="ignore"):
        return (errors > 0) & np.isfinite(z) & ~np.isclose(z, values / errors, 1e-3, 1e-3)


def cautions(results: LagResults, table: pd.DataFrame) -> list[str]:
    """Return what a reader of the ``table`` of coefficients must know."""
    training = results.training
    found = [*results.warnings, *results.cautions(), *results.effect_cautions()]
    found += (
        zone_cautions(training) + position_cautions(training) + [_PENALTY] * results.is_penalised
    )
    if aliased := np.array(training.feature_names)[results.design.aliased].tolist():
        found.append(
            "Aliased features, constant or linear combinations of earlier ones, have a "
            f"coefficient of zero and no standard error: {', '.join(aliased)}."
        )
    if len(rescaled := table.index[is_rescaled(table)]):
        found.append(
            f"For {examples(rescaled, 4)}, z and the stars do not follow from the estimate over "
            "its standard error. The test and the interval are taken on a scale on which the "
            "estimate is nearer to normal: for a coefficient, one without the noise's own scale."
        )
    return list(dict.fromkeys(found))


def summary(results: LagResults, alpha: float) -> Summary:
    """Return the coefficients and effects, with the fit's facts, tests and cautions."""
    training, parts = results.training, {"Coefficients": results.coefficient_table(alpha)}
    notes = cautions(results, parts["Coefficients"])
    if training.encoder is None:
        notes += derived_features(results) or scaled_caution(training.own_features)
    try:
        # The tests and intervals would make the table too wide for a terminal.
        effects = average_effects(results, alpha).iloc[:, :6].rename_axis(columns=None)
        parts[f"Average effects on {results.effects_are_on}"] = effects
    except NoDerivative as error:
        notes.append(f"There is no table of effects. {error}")
    facts = results.facts() | {"Intervals": f"{100 * (1 - alpha):g}%"}
    n = counted_units(training).sum()
    ignored = training.labelled.sum() - n
    facts["Units"] = quoted(
        n, text=facts["Units"] + f"; {ignored:,} have no weight" * bool(ignored)
    )
    return Summary.of(results.name, facts, parts, notes)
