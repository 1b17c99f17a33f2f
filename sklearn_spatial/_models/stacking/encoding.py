"""Strings, categoricals and missing values, as finite numbers and back again."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from sklearn_spatial._rows.labels import read_labels
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._rows.variable import check_not_numbers
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

# The code of a missing value, and of a level that the fit did not see.
UNKNOWN = -1
TEXT, CATEGORY, ORDERED = "text", "category", "ordered"


def _kind(column: pd.Series) -> str | None:
    """Return what kind of levels a column holds, or None for numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return ORDERED if column.dtype.ordered else CATEGORY
    if column.dtype.kind not in "OUS":
        return None
    values = column.dropna().astype(object)
    if not any(isinstance(value, str | bytes) for value in values):
        return None
    # Whole numbers that repeat are codes, such as counties. Others are numbers read as text.
    numbers = pd.to_numeric(values, errors="coerce")
    is_continuous = (numbers % 1).any() or 2 * numbers.nunique() > len(numbers)
    return None if numbers.notna().all() and is_continuous else TEXT


def _levels(column: pd.Series, kind: str, name: str) -> list[Any]:
    """Return the levels as plain objects, which any later pandas can read."""
    if kind == TEXT:
        found = read_labels(column, f"Column {name!r} of X").levels
        if pd.to_numeric(found, errors="coerce").isna().any():  # Else they are codes.
            check_not_numbers(found, name, "make it a categorical")
        return sorted(found.tolist(), key=str)
    levels = column.cat.categories
    return (levels.astype(str) if isinstance(levels, pd.IntervalIndex) else levels).tolist()


def _codes(column: pd.Series, levels: list[Any], name: str) -> Array:
    found = read_labels(column, what := f"Column {name!r} of X")
    # The same level may come as a number once, and as text another time.
    by_text = {str(level): level for level in levels}
    renamed = pd.Index([by_text.get(str(each), each) for each in found.levels], dtype=object)
    positions = found._replace(levels=renamed).positions_in(pd.Index(levels, dtype=object), what)
    return np.append(positions, UNKNOWN)[found.codes]


@record("stacking_encoding", formerly={"gappy": "incomplete"})
@dataclass
class Encoding:
    """The features are the columns, imputed or coded, then indicators of missing values."""

    columns: list[int]
    names: list[str]
    kinds: dict[int, str]  # Of the features that hold levels.
    levels: dict[int, list[Any]]
    medians: Array
    incomplete: list[int]  # The numeric columns that were missing in some training row.

    @classmethod
    def of(cls, rows: Rows, columns: list[int]) -> Self:
        frame, names = rows.frame(columns), rows.feature_names(columns)
        kinds = {j: kind for j in range(len(columns)) if (kind := _kind(frame.iloc[:, j]))}
        levels = {j: _levels(frame.iloc[:, j], kind, names[j]) for j, kind in kinds.items()}
        values = cls(columns, names, kinds, levels, np.zeros(0), [])._read(rows)
        medians = pd.DataFrame(values).median().fillna(0).to_numpy()
        incomplete = np.flatnonzero(np.isnan(values).any(axis=0)).tolist()
        names = [*names, *(f"{names[j]}_missing" for j in incomplete)]
        return cls(columns, names, kinds, levels, medians, incomplete)

    def _read(self, rows: Rows) -> Array:
        if not self.levels:
            return rows.features(self.columns, allow_nan=True)
        values = np.empty((rows.n, len(self.columns)))
        numbers = [j for j in range(len(self.columns)) if j not in self.levels]
        values[:, numbers] = rows.features([self.columns[j] for j in numbers], allow_nan=True)
        for j, levels in self.levels.items():
            values[:, j] = _codes(rows.frame([self.columns[j]]).iloc[:, 0], levels, self.names[j])
        return values

    def features(self, rows: Rows) -> Array:
        values = self._read(rows)
        missing = np.isnan(values)
        if not (self.incomplete or missing.any()):
            return values
        return np.hstack([np.where(missing, self.medians, values), missing[:, self.incomplete]])

    def restore(self, features: Array, as_categories: bool) -> pd.DataFrame:
        """Return the columns as they came, or with text ``as_categories``."""
        width = len(self.columns)
        values = features[:, :width].copy()
        values[:, self.incomplete] = np.where(
            features[:, width:] > 0, np.nan, values[:, self.incomplete]
        )
        frame = pd.DataFrame(values)
        for j, kind in self.kinds.items():
            codes = values[:, j].astype(int)
            column = pd.Categorical.from_codes(codes, self.levels[j], ordered=kind == ORDERED)
            frame[j] = column.astype(object) if kind == TEXT and not as_categories else column
        return frame
