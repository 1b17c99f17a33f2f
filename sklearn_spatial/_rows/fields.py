"""What a recipe knows about each unit, read from ``X`` or from a table of all units."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from sklearn_spatial._rows import geometry
from sklearn_spatial._rows.frames import as_pandas
from sklearn_spatial._rows.ids import RowKeys, UnitIds
from sklearn_spatial._rows.labels import read_labels
from sklearn_spatial._rows.remote import fetch
from sklearn_spatial._rows.table import Rows, as_numbers, check_finite, is_geometry
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

# The kinds of field. Shapes are kept as well-known binary, which needs no shapely to store.
POINTS, SHAPES, LABELS, NUMBERS = "points", "shapes", "labels", "numbers"
# Opens as points if it holds nothing else; otherwise it keeps any shapes.
OUTLINES = "outlines"
_PLACES = (POINTS, SHAPES, OUTLINES)


def names_in(value: Any) -> list[Hashable] | None:
    """Return the columns that a parameter names, or None if it is a table."""
    if isinstance(value, str | int | np.integer):
        return [value]
    listed = isinstance(value, list | tuple) or (isinstance(value, pd.Index) and value.nlevels == 1)
    if listed and all(isinstance(name, str | int | np.integer) for name in value):
        return list(value)
    return None


def table_columns(table: Any, name: str, kind: str) -> tuple[pd.Index | None, dict[Any, Any]]:
    """Split a table into its ids, if it has any, and its columns."""
    ids = table.index if isinstance(table, pd.DataFrame | pd.Series) else None
    table = as_pandas(table)
    if isinstance(table, pd.DataFrame):
        shapes = Rows(table).geometry_name() if kind in _PLACES else None
        if shapes is not None:
            return ids, {shapes: table[shapes]}
        if not table.columns.is_unique:
            table = table.set_axis(range(table.shape[1]), axis=1)
        return ids, dict(table.items())
    if isinstance(table, pd.Series):
        unnamed = "geometry" if is_geometry(table) else 0
        return ids, {unnamed if table.name is None else table.name: table}
    if hasattr(table, "crs"):
        return None, {"geometry": pd.Series(table)}
    array = np.asarray(table)
    if array.ndim not in (1, 2) or not array.size:
        named = "" if name in ("places", "values", "target") else " name columns of X, or"
        raise ValueError(
            f"{name} must{named} be a table with one row for each unit; got {table!r:.80}."
        )
    return None, dict(enumerate(array.reshape(len(array), -1).T))


@record("field", formerly={"roster": "unit_ids"})
@dataclass
class Field:
    """One parameter of a recipe that gives a value for each unit."""

    name: str
    kind: str
    names: list[Hashable] | None = None
    unit_ids: UnitIds | None = None
    table: Array | None = None
    titles: list[Hashable] | None = None  # The table's columns, for messages.
    crs: str | None = None
    geographic: bool = False  # The values are longitude and latitude, in degrees.

    @classmethod
    def open(
        cls, name: str, kind: str, value: Any, row_keys: RowKeys, spherical: bool = False
    ) -> "Field":
        """Settle, at fit, where the values come from."""
        field = cls(name, kind, geographic=spherical and kind in _PLACES)
        value = row_keys.rows.geometry_name() if value is None else fetch(value)
        if value is None:
            raise ValueError(
                f"{name} is not set, and X has no geometry column. Name the columns that hold "
                "the locations, as in coords=['x', 'y'], or pass a table of all units' locations."
            )
        field.names = names_in(value)
        if field.names == []:
            raise ValueError(f"{name} is empty: name at least one column of X.")
        if field.names is not None:
            columns = field._columns(row_keys.rows)
            field._settle(columns)
            labels = [getattr(column, "name", None) for column in columns.values()]
            if field.geographic and geometry.latitude_first(labels, next(iter(columns.values()))):
                field.names.reverse()
            return field
        ids, columns = table_columns(value, name, kind)
        field.table = field.read_columns(columns, first=True)
        if field.kind == POINTS and ids is not None and len(columns) > 2:
            warnings.warn(
                f"All columns of {name} count as axes: {list(columns)}. Select the coordinates "
                "alone; if they all are, name them in X or pass an array.",
                stacklevel=2,
            )
        if ids is not None and not ids.is_unique and row_keys.period_codes is not None:
            # A panel's table may repeat each unit's location in every period.
            codes, first = pd.factorize(ids)[0], ~ids.duplicated()
            if np.array_equal(field.table[first][codes], field.table):
                ids, field.table = ids[first], field.table[first]
        field.unit_ids = UnitIds.open(name, ids, len(field.table), row_keys)
        return field

    def read(self, row_keys: RowKeys) -> tuple[Array, Array | None]:
        """Return each row's values, and its position in the table if there is one."""
        if self.unit_ids is None or self.table is None:
            values, nodes = self.read_columns(self._columns(row_keys.rows)), None
        else:
            nodes = self.unit_ids.match(row_keys)
            values = self.table[nodes]
        # A table may lack the values of units that are never asked for.
        self.check(values)
        return values, nodes

    def read_columns(self, columns: dict[Any, Any], first: bool = False) -> Array:
        """Convert columns to a new array with one row for each unit."""
        if first:
            self._settle(columns)
            if self.geographic and geometry.latitude_first([*columns], [*columns.values()][0]):
                columns = dict(reversed(columns.items()))
            self.titles = list(columns)
        if self.kind == LABELS:
            return np.column_stack([self._labels(*item) for item in columns.items()])
        leading = next(iter(columns.values()))
        if self.kind != NUMBERS and len(columns) == 1 and is_geometry(leading):
            return self._from_geometry(leading)
        if self.kind == SHAPES:
            raise ValueError(
                f"{self.name} must be polygons: a GeoSeries, or the name of a geometry column. "
                "For points, use DelaunayWeights."
            )
        cure = "Give numbers, or one geometry column." if self.kind == POINTS else "Give numbers."
        numbers = [
            as_numbers(column, f"Column {label!r} of {self.name}", cure)
            for label, column in columns.items()
        ]
        # Adding zero turns -0.0 into 0.0, so that equal places have equal bits.
        return np.column_stack(numbers) + 0.0

    def check(self, values: Array) -> None:
        """Refuse missing values."""
        titles = self.names or self.titles or []
        if len(titles) < values.shape[1]:  # Both coordinates come from one geometry.
            values = values.sum(axis=1, keepdims=True)
        what = "missing or empty locations" if self.kind in _PLACES else "missing values"
        cure = f"Drop the rows with {what}, or fill them in."
        if values.dtype == object:
            values = np.where(pd.isna(values), np.nan, 0.0)
        check_finite(values, titles, self.name, cure)

    def _columns(self, rows: Rows) -> dict[Any, Any]:
        return {name: rows.column(name, self.name) for name in self.names or []}

    def _settle(self, columns: dict[Any, Any]) -> None:
        """Learn from the first geometries how all later ones are to be read."""
        leading = next(iter(columns.values()))
        shaped = self.kind in _PLACES and len(columns) == 1 and is_geometry(leading)
        if self.kind == OUTLINES and not (shaped and geometry.has_extent(leading)):
            self.kind = POINTS
        if not shaped:
            return
        geometry.warn_of_heights(leading, self.name)
        crs = geometry.crs_of(leading)
        if crs is not None and self.crs is None:
            self.crs, self.geographic = geometry.working_crs(crs, self.geographic, self.name)

    def _labels(self, title: Hashable, column: Any) -> Array:
        codes, levels, _ = read_labels(column, f"Column {title!r} of {self.name}")
        return np.append(np.asarray(levels, dtype=object), np.nan)[codes]

    def _from_geometry(self, column: Any) -> Array:
        shapes = geometry.read_shapes(column, self.crs, self.geographic)
        if self.kind == POINTS:
            return geometry.centroids(shapes)
        if self.kind == SHAPES and (shapely.get_dimensions(shapes) == 0).any():
            raise ValueError(f"{self.name} must be polygons. For points, use DelaunayWeights.")
        return shapely.to_wkb(shapes)[:, None]


def codes_of(labels: Array) -> Array:
    """Number the distinct rows of a table of labels."""
    codes = np.zeros(len(labels), dtype=np.int64)
    for column in labels.T:
        inner, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + inner)[0]
    return codes
