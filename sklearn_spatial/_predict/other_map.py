"""Rows to predict that are a map of their own, with weights of their own."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from sklearn_spatial._data.training import TrainingData, read_training_data
from sklearn_spatial._graph.links import positions_in
from sklearn_spatial._predict.joint import JointBatch, training_batch
from sklearn_spatial._rows.columns import read_columns
from sklearn_spatial._rows.ids import RowKeys
from sklearn_spatial._rows.periods import later_periods
from sklearn_spatial._rows.table import Rows
from sklearn_spatial.weights._source import take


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
    own = training.features_of(rows)
    encoder = SimpleNamespace(names=[], features=lambda _: own)
    mapped = read_training_data(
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
        codes = np.minimum(period_codes[mapped.order], len(training.periods) - 1)
    # What varies over the map is read where the fit would put the rows, if it can tell.
    located = training.sources.get("coords", training.sources.get("W"))
    if located is not None and located.has_points and mapped.coordinates("W") is None:
        with suppress(ValueError):
            inputs = located.read(RowKeys(rows, training.period, period_codes))
            mapped.sources["coords"], mapped.inputs["coords"] = located, take(inputs, mapped.order)
    features = training.with_lags(mapped.features, mapped.graphs)
    columns = take(read_columns(training.named_columns.values(), rows), mapped.order)
    return replace(
        training_batch(mapped),
        features=features,
        observed=features,
        columns=columns,
        observed_columns=columns,
        period_codes=codes,
        rows=positions_in(mapped.order, rows.n).astype(np.intp),
        origin=np.full(rows.n, -1),
        labelled=np.zeros(rows.n, dtype=bool),
    )
