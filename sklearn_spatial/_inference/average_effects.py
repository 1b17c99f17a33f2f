"""The table of average effects of any model with coefficients."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._inference import tables
from sklearn_spatial._inference.derived import derived_caution
from sklearn_spatial._inference.effects import Contrast, Effects
from sklearn_spatial._inference.response import Prediction, group_means
from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._inference.variables import Variables
from sklearn_spatial._predict.joint import JointBatch, training_batch
from sklearn_spatial._predict.progress import progress
from sklearn_spatial._rows.formula import Formula
from sklearn_spatial._types import Array

PENALTY = "ignoring the penalty's bias"


def marked(results: LagResults, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Record the intervals' level, and say in the table's corner if they ignore a penalty."""
    table.attrs["alpha"] = alpha
    if results.is_penalised:
        table.columns.name = PENALTY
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
        return batch, Variables(frame.iloc[training.order], list(frame), formula.of_frame)
    features = training.own_features
    names = training.feature_names[: features.shape[1]]
    return batch, Variables(pd.DataFrame(features, copy=False), names)


def effects_at(
    results: LagResults,
    batch: JointBatch,
    contrasts: Iterable[Contrast],
    alpha: float,
    groups: tables.Groups | None = None,
) -> pd.DataFrame:
    """Return the effects at the rows of a batch: their mean, or that of each of ``groups``."""
    covariance, response, training = results.covariance, results.response, results.training
    codes = np.zeros(len(batch.rows), int) if groups is None else groups.codes
    n_groups = 0 if groups is None else len(groups.labels)
    means = group_means(codes, None if n_groups == len(codes) else sampling_weights(results, batch))
    # The errors of an approximate inverse cancel only in the mean of a large group.
    multiplier = response.multiplier(batch, 100 * n_groups > len(codes))
    prediction = Prediction(response, batch, multiplier, is_relative=True)
    effects = Effects(prediction, training.lagged, batch.graphs.get(training.lag_graph))
    with progress(results.name, results.options.verbose) as report:
        report("effects")
        found = effects.of(contrasts, means)
        table = tables.effects_table(found, covariance, alpha, response.classes, groups)
    return marked(results, table, alpha)


def average_effects(results: LagResults, alpha: float, discrete: Any = None) -> pd.DataFrame:
    """Return the mean effects at the training units."""
    batch, variables = training_variables(results)
    contrasts = variables.contrasts(discrete, [results.training.period])
    table = effects_at(results, batch, contrasts, alpha)
    if results.settings["outcome"] != "multinomial":
        return table
    # As in the table of coefficients, the class comes after the feature.
    table = table.swaplevel()
    return table.iloc[np.argsort(table.index.codes[0], kind="stable")]


def derived_features(results: LagResults) -> list[str]:
    """Return a caution if the model was given columns that look made from others."""
    training = results.training
    if training.encoder is not None:
        return []
    features, graph = training.own_features, training.graphs.get(training.lag_graph)
    return derived_caution(features, training.feature_names[: features.shape[1]], graph)


def warn_of_effects(results: LagResults, derived: bool = False) -> None:
    """Raise the doubts about the effects as warnings; if asked, that of derived features too."""
    for text in results.effect_cautions() + (derived_features(results) if derived else []):
        warnings.warn(text, stacklevel=3)
