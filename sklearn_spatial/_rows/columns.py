"""Columns of ``X`` that a parameter names, and that are no features."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_spatial._rows.fields import names_in
from sklearn_spatial._rows.labels import read_labels
from sklearn_spatial._rows.table import Rows, as_numbers
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

# The parameters that name such columns.
COLUMN_PARAMETERS = (
    "exposure",
    "trials",
    "random_effects",
    "instruments",
    "alternatives",
    "available",
)
_SINGLE = ("exposure", "trials")
_MAY_BE_MISSING = ("alternatives", "available")
_FIT_ONLY = ("instruments",)
_FILL = "Drop those rows, or fill the values in."


def column_names(parameter: str, value: Any) -> list[Hashable]:
    """Return the distinct columns that a name, a list or a nested mapping of them gives."""
    if isinstance(value, Mapping):
        names: Any = [name for each in value.values() for name in column_names(parameter, each)]
    else:
        names = [] if value is None else names_in(value)
    if names is None or (parameter in _SINGLE and len(names) > 1):
        what = "one column" if parameter in _SINGLE else "columns"
        raise ValueError(
            f"{parameter} must name {what} of X, so that the values follow the rows into folds "
            f"and predictions; got {value!r:.60}. Put the values in X, and give their name."
        )
    return list(dict.fromkeys(names))


@record("named_columns")
@dataclass(eq=False)
class NamedColumns:
    """Reads the columns that one parameter names, as an array of shape (rows, names)."""

    parameter: str
    names: list[Hashable]
    levels: list[Array] | None = None  # For labels, the training levels of each column.

    @classmethod
    def learn(cls, parameter: str, names: list[Hashable], rows: Rows) -> "NamedColumns":
        if parameter != "random_effects":
            return cls(parameter, names)
        found = cls(parameter, names)
        found.levels = [
            np.array(read_labels(rows.column(name, parameter), found._title(name)).levels)
            for name in names
        ]
        return found

    def _title(self, name: Hashable) -> str:
        return f"{self.parameter} (column {name!r})"

    def read(self, rows: Rows) -> Array:
        """Return floats, or codes for labels. Levels that the fit lacked get -1, -2 and so on."""
        found = []
        for k, name in enumerate(self.names):
            column, what = rows.column(name, self.parameter), self._title(name)
            if self.levels is not None:
                labels = read_labels(column, what, _FILL)
                known = labels.positions_in(self.levels[k], what)
                found.append(np.where(known < 0, np.cumsum(known < 0) * -1, known)[labels.codes])
                continue
            found.append(self._checked(as_numbers(column, what, "Give numbers."), what, rows))
        return np.column_stack(found)

    def _checked(self, values: Array, what: str, rows: Rows) -> Array:
        missing = np.isinf(values) if self.parameter in _MAY_BE_MISSING else ~np.isfinite(values)
        invalid, fault, cure = missing, "missing (NaN) or infinite", _FILL
        if self.parameter == "exposure" and not missing.any():
            invalid, fault = values < 0, "negative"
            cure = "Give the exposure itself, not its logarithm."
        if self.parameter == "trials" and not missing.any():
            invalid = (values < 0) | (np.abs(values - values.round()) > 1e-6)
            values, fault, cure = values.round(), "negative or fractional", "Give their number."
        if invalid.any():
            raise ValueError(f"{what} is {fault} in {rows.describe(invalid)}. {cure}")
        return values


def read_columns(
    readers: Iterable[NamedColumns], rows: Rows, fit: bool = False
) -> dict[str, Array]:
    """Return each parameter's columns. Instruments are read in ``fit`` only."""
    needed = [each for each in readers if fit or each.parameter not in _FIT_ONLY]
    return {each.parameter: each.read(rows) for each in needed}


def attributes_of(features: Array, columns: Mapping[str, Array]) -> Array:
    """Return all the numbers by which two rows at one location can be told apart."""
    others = [np.nan_to_num(values) for key, values in columns.items() if key not in _FIT_ONLY]
    return np.hstack([features, *others]) if others else features
