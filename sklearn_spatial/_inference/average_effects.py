"""The table of average effects of any model with coefficients."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._inference import tables
from sklearn_spatial._inference.curves import Curve
from sklearn_spatial._inference.derived import derived_caution
from sklearn_spatial._inference.effects import Change, Contrast, Effects, FeatureChange
from sklearn_spatial._inference.response import Prediction, Response, Statistic, group_means
from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._inference.sandwich import saturating_terms
from sklearn_spatial._inference.variables import Variables, variable_positions
from sklearn_spatial._predict.joint import JointBatch, training_batch
from sklearn_spatial._predict.progress import progress
from sklearn_spatial._rows.formula import Formula
from sklearn_spatial._types import Array, Csr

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
    contrasts = _contrasts(prediction, variables, [training.period], discrete, chosen, method)
    effects = Effects(prediction, training.lagged, batch.graphs.get(training.lag_graph))
    with progress(results.name, results.options.verbose) as report:
        report("effects")
        found = effects.of(contrasts, means, _without_errors(results))
        if method.startswith("ey") and (shares := _available_shares(response, batch, means)):
            found = ((label, shares(direct), shares(total)) for label, direct, total in found)
        table = tables.effects_table(found, covariance, alpha, response.classes, groups)
    table.attrs["method"] = method
    return marked(results, table, alpha)


def _without_errors(results: LagResults) -> Array:
    """Return the features whose errors the clusters cannot give."""
    return np.flatnonzero(saturating_terms(results.training, results.design.has_intercept)[1:])


def _contrasts(
    prediction: Prediction,
    variables: Variables,
    skipped: list[Any],
    discrete: Any,
    chosen: Any,
    method: str,
) -> Iterator[Contrast]:
    """Yield the rows of the variables, and of the columns that hold features of alternatives."""
    response, batch, in_logs = prediction.response, prediction.batch, method.endswith("ex")
    further = {}
    if (alternatives := response.alternatives) is not None:
        first = len(response.coefficients) - len(alternatives.names)
        for k, values in enumerate(alternatives.values(batch)[batch.rows].T):
            name, steps = alternatives.names[k], values if in_logs else 1.0 + 0 * values
            change = FeatureChange(np.array([first + k]), np.nan_to_num(steps)[:, None])
            further[name if isinstance(name, str) else f"x{name}"] = change
    names = list(dict.fromkeys([*variables.names, *further]))
    wanted = range(len(names)) if chosen is None else variable_positions(names, chosen, "variables")
    own = [at for at in dict.fromkeys(wanted) if at < len(variables.names)]
    rows_of = variables.contrasts(own, discrete, skipped, in_logs)
    for at in dict.fromkeys(wanted):
        rows, part = rows_of(at) if at in own else iter(()), further.get(names[at])
        first_row = next(rows, None)
        if part is not None:  # The column may enter the features too.
            parts = [] if first_row is None else first_row.change.parts
            yield Contrast(names[at], Change([*parts, part]))
        elif first_row is not None:
            yield first_row
            yield from rows
        elif chosen is not None:
            raise ValueError(
                f"variables names {names[at]!r}, which enters none of the model's features, and so "
                "has no effect. For a change of place, use scenario."
            )


def _available_shares(
    response: Response, batch: JointBatch, means: Csr
) -> Callable[[Statistic], Statistic] | None:
    """Return a function that restricts each class's mean to the rows that can choose it."""
    available = response.alternatives.available(batch) if response.alternatives else None
    if available is None:
        return None
    shares = means @ available[batch.rows][:, response.curve.columns].astype(float)
    shares[shares == 0] = np.nan
    return lambda mean: Statistic(mean.values / shares, mean.jacobian / shares[:, :, None])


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
    names = training.feature_names[: features.shape[1]]
    as_levels = variable_positions(names, discrete, "discrete")
    return derived_caution(features, names, graph, as_levels, results.design.aliased)


def warn_of_effects(results: LagResults, derived: bool = False, discrete: Any = None) -> None:
    """Raise the doubts about the effects as warnings; if asked, that of derived features too."""
    for text in results.effect_cautions() + (
        derived_features(results, discrete) if derived else []
    ):
        warnings.warn(text, stacklevel=3)
