"""The spatial lags of features, and of the values of a point layer."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.places import read_places
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._predict.joint import join
from sklearn_spatial._predict.rowwise import (
    RowwiseBatch,
    chunks,
    is_rowwise,
    rowwise_batch,
    score_rowwise,
)
from sklearn_spatial._rows.fields import NUMBERS, Field, table_columns
from sklearn_spatial._rows.ids import RowKeys, check_target_index
from sklearn_spatial._rows.remote import fetch
from sklearn_spatial._rows.table import Rows, examples
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._recipe import Recipe
from sklearn_spatial.weights._source import Source, take


@record("gaps_allowed")
@dataclass(eq=False)
class GapsAllowed:
    """Reads features of which only some are lagged. The rest just help to tell rows apart."""

    names: list[str]
    columns: list[int]
    lagged: list[int | None]

    def features(self, rows: Rows) -> Array:
        rows.features([at for at in self.columns if at in self.lagged])
        return np.nan_to_num(rows.features(self.columns, allow_nan=True))


@record("feature_lag")
@dataclass(eq=False, repr=False)
class FeatureLag:
    """Lags the features at some positions of ``X``."""

    training: TrainingData
    positions: list[int]

    @cached_property
    def _matcher(self) -> Matcher:
        return Matcher(self.training)

    @cached_property
    def _columns(self) -> Array:
        return np.searchsorted(self.training.feature_columns, self.positions)

    @cached_property
    def _values(self) -> Array:
        return self.training.features[:, self._columns]

    def lag(self, X: Any, new_rows: str) -> Array:
        """Return the lags at the rows of ``X``."""
        matcher, graph, values = self._matcher, self.training.graphs["W"], self._values
        if not is_rowwise(self.training, new_rows):
            batch = join(matcher, X, hops=1)
            return batch.graphs["W"][batch.rows] @ batch.features[:, self._columns]

        def rowwise(batch: RowwiseBatch) -> Array:
            links = batch.links["W"].forward if batch.units is None else graph[batch.units]
            return links @ self._values

        if new_rows == "alone":
            return score_rowwise(matcher, X, rowwise, None, threads=True)
        query = matcher.read(X)
        units = matcher.match_jointly(query, trust_labels=False)[0]
        lags, known = np.empty((len(units), len(self.positions))), np.flatnonzero(units >= 0)
        if len(changed := known[~matcher.is_unchanged(query, known, units[known])]):
            values = values.copy()
            values[units[changed]] = query.features[changed][:, self._columns]
        lags[known] = graph[units[known]] @ values
        for rows in chunks(self.training, query, np.flatnonzero(units < 0)):
            new = rowwise_batch(matcher, query, rows, None, units[rows], np.ones(len(rows)))
            lags[rows] = rowwise(new)
        return lags

    def links(self, X: Any, new_rows: str) -> Csr:
        """Return the derivative of each row's lag with respect to each row's value."""
        matcher = self._matcher
        if not is_rowwise(self.training, new_rows):
            batch = join(matcher, X, hops=1)
            return batch.graphs["W"][batch.rows][:, batch.rows]
        units = matcher.match_jointly(matcher.read(X), trust_labels=False)[0]
        known = np.flatnonzero((units >= 0) & (new_rows != "alone"))
        shape = len(units), matcher.n
        is_unit = sparse.csr_array((np.ones(len(known)), (known, units[known])), shape)
        return is_unit @ self.training.graphs["W"] @ is_unit.T


@record("second_set")
@dataclass(eq=False, repr=False)
class PointLayer:
    """Places with values, and the recipe that links rows to them."""

    source: Source
    points: Array
    values: Array
    names: list[str]
    mean: bool

    @classmethod
    def open(cls, W: Any, rows: Rows, y: Any, places: Any, values: Any, mean: bool) -> "PointLayer":
        if not isinstance(W, Recipe) or set(W._fields()) != {"coords"}:
            raise ValueError(
                "With places, W must be KNNWeights, RadiusWeights or KernelWeights, without "
                "exclude_same."
            )
        source, inputs = Source.open("W", W, RowKeys(rows), among=False)
        check_target_index(rows, y, source.id_sets())
        places = fetch(places)
        coords = read_places(source, places, "places")
        ids = places.index if isinstance(places, pd.DataFrame | pd.Series) else None
        if values is None:
            numbers, names, mean = np.ones((len(coords), 1)), ["count"], False
        else:
            numbers, names = _read_values(fetch(values), ids, len(coords))
        order = lexical_order(numbers.T, len(numbers))  # For ties at one address.
        points = source.points({"coords": coords[order]})
        layer = cls(source, points, numbers[order], names, bool(mean))
        layer._lag_at(take(inputs, np.arange(1)))  # Refuses an unsuitable recipe now.
        return layer

    def lag(self, rows: Rows) -> Array:
        return self._lag_at(self.source.read(RowKeys(rows)))

    def _lag_at(self, inputs: dict[str, Array]) -> Array:
        source = self.source
        assert source.recipe is not None
        links = source.recipe._link_across(source.points(inputs), self.points, source.spherical)
        totals = links.sum(axis=1)[:, None] if self.mean else np.ones(1)
        return links @ self.values / np.where(totals > 0, totals, 1)


def _read_values(values: Any, place_ids: Any, count: int) -> tuple[Array, list[str]]:
    ids, columns = table_columns(values, "values", NUMBERS)
    field = Field("values", NUMBERS)
    numbers = field.read_columns(columns, first=True)
    field.check(numbers)
    if len(numbers) != count:
        raise ValueError(f"values has {len(numbers):,} rows, but there are {count:,} places.")
    if ids is not None and place_ids is not None and not ids.equals(place_ids):
        raise ValueError(
            f"The index of values ({examples(ids)}) disagrees with that of places "
            f"({examples(place_ids)}). Use values.loc[places.index]."
        )
    return numbers, [name if isinstance(name, str) else f"value{name}" for name in columns]
