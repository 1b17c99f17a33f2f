"""A column that a formula reads: its kind, its levels and its training values."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._rows.labels import is_level_like, read_labels
from sklearn_spatial._rows.table import Rows, as_numbers, count_rows, examples
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

# A number as people write it: with a currency, a decimal comma, thousands or a percent sign.
_NUMBER = re.compile(
    r"\s*[-+−(]?\s?[$€£¥]?\s?-?[.,]?\d([.,'\s]?\d)*([eE][-+]?\d+)?\s?[%$€£]?\)?\s*"
)
_PLACEHOLDER = re.compile(r"\W*|(?i:\s*#?(n/?a|n\.a\.|nan|null|none|missing|\w+!)\s*)")
_IMPUTE = "Drop those rows, or impute the values."


def unseen_level(what: str, values: Any, levels: Any) -> ValueError:
    return ValueError(
        f"{what} has the level {examples(pd.unique(np.asarray(values)))}, which the fit did not "
        f"see. Its levels are {examples(list(levels), 8)}. Drop those rows, or merge rare levels "
        "so that every fold has each."
    )


def check_not_numbers(levels: pd.Index, name: str, keep: str) -> None:
    """Refuse the levels of a text column that holds a quantity. ``keep`` says how to keep them.

    Years, postcodes and numbered zones are common as text, and pass.
    """
    texts = [str(each) for each in levels]
    numbers = [each for each in texts if _NUMBER.fullmatch(each)]
    others = [each for each in texts if not _NUMBER.fullmatch(each)]
    unusual = [each for each in numbers if not each.strip().isdecimal()]
    many = len(numbers) > 10 and len(numbers) >= 4 * len(others)
    if len(numbers) < 2 or not (many or all(map(_PLACEHOLDER.fullmatch, others))):
        return
    if not unusual:
        widths, whole = {len(each) for each in numbers}, [int(each) for each in numbers]
        is_padded = any(len(each) > 1 and each[0] == "0" for each in numbers)
        if not many or is_padded or (len(widths) == 1 and min(widths) >= 4):
            return
        is_numbering = min(whole) <= 1 and max(whole) <= 1.25 * len(whole)
        if not any(map(_PLACEHOLDER.fullmatch, others)) and (is_numbering or len(whole) <= 20):
            return
    message = (
        f"Column {name!r} of X looks like numbers, but is text, with values such as "
        f"{examples(others or unusual or numbers)}. It would become {len(levels) - 1:,} dummies. "
        f'Convert it, as with pd.to_numeric(X[{name!r}], errors="coerce"), or give read_csv its '
        f"decimal=, thousands= and na_values=. If dummies are meant, {keep}."
    )
    if unusual or others:
        raise ValueError(message)
    warnings.warn(message, stacklevel=2)


@record("variable")
@dataclass(eq=False, repr=False)
class Variable:
    """A column or an index level that a formula reads. With ``levels``, the values are codes."""

    name: str
    position: int | None
    values: Array
    levels: Array | None = None
    ordered: bool = False

    @classmethod
    def learn(cls, name: str, position: int | None, rows: Rows, is_factor: bool) -> "Variable":
        """Read the training values. ``is_factor`` says that the formula has it in ``C(...)``."""
        found = cls(name, position, np.zeros(0))
        column = found._column(rows)
        if is_level_like(column):
            codes, levels, ordered = read_labels(column, found._title, _IMPUTE)
            if not is_factor and not column.dtype.name.startswith(("category", "dictionary")):
                quoted = name if name.isidentifier() else f"`{name}`"
                check_not_numbers(levels, name, f"write C({quoted}), or make it a categorical")
            return cls(name, position, codes.astype(np.int32), np.array(levels), ordered)
        if column.dtype.kind in "mM":
            found.values = np.asarray(column)
        elif is_factor or pd.api.types.infer_dtype(column) == "boolean":
            found.values = np.array(column.dropna().head(1).tolist())
        found.values = found.read(rows).copy()
        return found

    @property
    def _title(self) -> str:
        return f"Column {self.name!r} of X"

    @property
    def is_date(self) -> bool:
        values = self.values[:1] if self.levels is None else self.levels
        return pd.api.types.infer_dtype(values).startswith(("date", "time"))

    def _column(self, rows: Rows) -> pd.Series:
        if self.position is None:
            return pd.Series(rows.column(self.name, "formula"))
        return rows.frame([self.position]).iloc[:, 0]

    def read(self, rows: Rows) -> Array:
        """Return the values in later rows, in the form of those of the fit."""
        column = self._column(rows)
        if missing := int(column.isna().sum()):
            raise ValueError(
                f"{self._title}, which the formula uses, is missing (NaN) in "
                f"{count_rows(missing)}. {_IMPUTE}"
            )
        if self.levels is not None:
            codes, given = pd.factorize(column)
            known = pd.Index(self.levels, tupleize_cols=False).get_indexer(np.asarray(given))
            if known.min() < 0:
                raise unseen_level(self._title, np.asarray(given)[known < 0], self.levels)
            return known.astype(np.int32)[codes]
        if self.values.dtype.kind in "mMO":
            return np.asarray(column)
        # Powers of integers would overflow, so only those that name levels stay integers.
        values = as_numbers(column, self._title, "It held numbers in the fit.")
        if self.values.dtype.kind == "f":
            return values
        whole = np.nan_to_num(values).astype(self.values.dtype)
        return whole if np.array_equal(whole, values) else values

    def shown(self, values: Array) -> Any:
        """Return values as the user knows them."""
        if self.levels is None:
            return values
        levels = pd.Index(self.levels, tupleize_cols=False)
        return pd.Categorical.from_codes(values, levels, self.ordered)
