"""Rows to predict that are a map of their own, with weights of their own."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sklearn_spatial._data.training import TrainingData, read_training_data
from sklearn_spatial._graph.links import positions_in
from sklearn_spatial._predict.joint import JointBatch, training_batch
from sklearn_spatial._rows.columns import read_columns
from sklearn_spatial._rows.ids import RowKeys
from sklearn_spatial._rows.periods import later_periods
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._types import Array
from sklearn_spatial.weights._source import take


@dataclass
class _AsFitted:
    """An encoder that has read the features already."""

    values: Array
    names: list[str] = field(default_factory=list)

    def features(self, rows: Rows) -> Array:
        return self.values


def other_map(
    training: TrainingData, X: Any, as_fitted: Any, weights: Mapping[str, Any]
) -> JointBatch:
    """Make every row of ``X`` a new unit. ``as_fitted`` is ``X`` with the columns of the fit."""
    if set(weights) != set(training.graphs):
        raise ValueError(
            f"This model was fitted with {' and '.join(training.graphs) or 'no weights'}, but was "
            f"given {' and '.join(weights)}. To score another map, pass the weights of that map "
            "for each one that the fit had, under the same name."
        )
    rows = Rows(as_fitted)
    encoder = _AsFitted(training.features_of(rows))
    laid = read_training_data(
        X,
        None,
        {name: weights[name] for name in training.graphs},
        standardize=training.standardize,
        period=training.period,
        encode=lambda *_: encoder,
    )
    period_codes = codes = None
    if training.periods is not None:
        period_codes = later_periods(rows, training.period, training.periods)
        codes = np.minimum(period_codes[laid.order], len(training.periods) - 1)
    # What varies over the map is read where the fit would put the rows, if it can tell.
    located = training.sources.get("coords", training.sources.get("W"))
    if located is not None and located.has_points and laid.coordinates("W") is None:
        with suppress(ValueError):
            inputs = located.read(RowKeys(rows, training.period, period_codes))
            laid.sources["coords"], laid.facts["coords"] = located, take(inputs, laid.order)
    features = training.with_lags(laid.features, laid.graphs)
    columns = take(read_columns(training.named_columns.values(), rows), laid.order)
    return replace(
        training_batch(laid),
        features=features,
        observed=features,
        columns=columns,
        observed_columns=columns,
        period_codes=codes,
        rows=positions_in(laid.order, rows.n).astype(np.intp),
        origin=np.full(rows.n, -1),
        labelled=np.zeros(rows.n, dtype=bool),
    )
