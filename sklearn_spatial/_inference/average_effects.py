"""The table of average effects of any model with coefficients."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._inference import tables
from sklearn_spatial._inference.curves import Curve
from sklearn_spatial._inference.derived import derived_caution
from sklearn_spatial._inference.effects import Effects
from sklearn_spatial._inference.response import Prediction, group_means
from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._inference.variables import Variables
from sklearn_spatial._predict.joint import JointBatch, training_batch
from sklearn_spatial._predict.progress import progress
from sklearn_spatial._rows.formula import Formula
from sklearn_spatial._types import Array

PENALTY = "ignoring the penalty's bias"
_REPLACED = "marginal likelihood, in place of linearised GMM"
_METHODS = ("dydx", "eyex", "dyex", "eydx")
_TINY = 1e-300


def marked(results: LagResults, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Record the intervals' level, and note a replaced fit or a penalty in the table's corner."""
    notes = [_REPLACED] * bool(getattr(results, "replaced", 0)) + [PENALTY] * results.is_penalised
    table.attrs["alpha"], table.columns.name = alpha, "; ".join(notes) or None
    return table


def sampling_weights(results: LagResults, batch: JointBatch) -> Array | None:
    """Return the rows' sampling weights, if the fit had some and the rows are its units.

    With the unlabelled units kept, the rows are the whole map, and no sample of it.
    """
    training, origin = results.training, batch.origin[batch.rows]
    is_whole = results.settings.get("unlabelled") == "keep" and not training.labelled.all()
    if training.weights is None or not training.is_weighted or is_whole or origin.min() < 0:
        return None
    return training.weights[origin]


def training_variables(results: LagResults) -> tuple[JointBatch, Variables]:
    """Return the training units, and their variables."""
    training, batch = results.training, training_batch(results.training)
    if isinstance(formula := training.encoder, Formula):
        frame = formula.training_frame().reindex(pd.RangeIndex(len(training.order)))
        return batch, Variables.of_formula(formula, frame.iloc[training.order])
    features = training.own_features
    names = training.feature_names[: features.shape[1]]
    return batch, Variables(pd.DataFrame(features, copy=False), names)


def effects_at(
    results: LagResults,
    batch: JointBatch,
    variables: Variables,
    alpha: float,
    groups: tables.Groups | None = None,
    discrete: Any = None,
    chosen: Any = None,
    method: str = "dydx",
) -> pd.DataFrame:
    """Return the effects at the rows of a batch: their mean, or that of each of ``groups``."""
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}. Got {method!r}.")
    covariance, response, training = results.covariance, results.response, results.training
    codes = np.zeros(len(batch.rows), int) if groups is None else groups.codes
    n_groups = 0 if groups is None else len(groups.labels)
    means = group_means(codes, None if n_groups == len(codes) else sampling_weights(results, batch))
    # The errors of an approximate inverse cancel only in the mean of a large group.
    multiplier = response.multiplier(batch, 100 * n_groups > len(codes))
    prediction = Prediction(response, batch, multiplier, is_relative=True)
    prediction = _in_logs(prediction) if method.startswith("ey") else prediction
    contrasts = variables.contrasts(discrete, [training.period], chosen, method.endswith("ex"))
    effects = Effects(prediction, training.lagged, batch.graphs.get(training.lag_graph))
    with progress(results.name, results.options.verbose) as report:
        report("effects")
        found = effects.of(contrasts, means)
        table = tables.effects_table(found, covariance, alpha, response.classes, groups)
    table.attrs["method"] = method
    return marked(results, table, alpha)


@dataclass(frozen=True)
class LogCurve(Curve):
    """The logarithm of another curve."""

    inner: Curve

    def __call__(self, mean: Array, variance: Array, theta: Array) -> Array:
        return np.log(np.maximum(self.inner(mean, variance, theta), _TINY))

    def slopes(self, mean: Array, variance: Array, theta: Array) -> Iterator[Array]:
        values = np.maximum(self.inner(mean, variance, theta), _TINY)
        return (each / values for each in self.inner.slopes(mean, variance, theta))


def _in_logs(prediction: Prediction) -> Prediction:
    """Return the prediction of the logarithm."""
    prediction, curve = replace(prediction, is_relative=False), prediction.response.curve
    scale = prediction.level.states[0].min() if curve.is_linear else curve.scale
    if scale <= 0:
        raise ValueError(
            "Some predictions are zero or negative, and have no logarithm. Use method='dyex' or "
            "'dydx'; if y is a logarithm already, 'dyex' is the elasticity."
        )
    logs = LogCurve(curve, scale=scale, extras=curve.extras, bounds=curve.bounds)
    return replace(prediction, response=replace(prediction.response, curve=logs))


def average_effects(results: LagResults, alpha: float, **options: Any) -> pd.DataFrame:
    """Return the mean effects at the training units. The options are those of `effects_at`."""
    table = effects_at(results, *training_variables(results), alpha, **options)
    if results.settings["outcome"] != "multinomial":
        return table
    # As in the table of coefficients, the class comes after the feature.
    table = table.swaplevel()
    return table.iloc[np.argsort(table.index.codes[0], kind="stable")]


def derived_features(results: LagResults, discrete: Any = None) -> list[str]:
    """Return a caution if the model was given columns that look made from others."""
    training = results.training
    if training.encoder is not None:
        return []
    features, graph = training.own_features, training.graphs.get(training.lag_graph)
    as_levels = training_variables(results)[1].positions(discrete, "discrete")
    names, aliased = training.feature_names[: features.shape[1]], results.design.aliased
    return derived_caution(features, names, graph, as_levels, aliased)


def warn_of_effects(results: LagResults, derived: bool = False, discrete: Any = None) -> None:
    """Raise the doubts about the effects as warnings; if asked, that of derived features too."""
    for text in results.effect_cautions() + (
        derived_features(results, discrete) if derived else []
    ):
        warnings.warn(text, stacklevel=3)
