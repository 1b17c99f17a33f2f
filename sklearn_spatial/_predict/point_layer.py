"""A point layer with values, and their lag at any row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.places import read_places
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._rows.fields import NUMBERS, Field, table_columns
from sklearn_spatial._rows.ids import RowKeys, check_target_index
from sklearn_spatial._rows.remote import fetch
from sklearn_spatial._rows.table import Rows, examples
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array
from sklearn_spatial.weights._recipe import Recipe
from sklearn_spatial.weights._source import Source, take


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
