"""The one reader of a column of labels: a target's classes, periods, clusters, groups or levels."""

import re
import unicodedata
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklearn_spatial._rows.frames import as_series
from sklearn_spatial._rows.table import describe_rows, examples
from sklearn_spatial._types import Array

# What pandas infers of values that are quantities.
_QUANTITIES = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
# Labels are rewritten all at once, as one text with this between them.
_END = "\0"
_SPACES = re.compile(r"[\s\u200b\ufeff]+")
_SEPARATOR = re.compile(r"(?<=[^\W\d_])[ _-]+(?=[^\W_])|(?<=\d)[ _-]+(?=[^\W\d_])")
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[/_–](?=\d)")
_YEAR_LAST = re.compile(r"(?<![^\0])([a-z]+\d\d?)[ -](\d{4})(?![^\0])")
_WHOLE_NUMBER = re.compile(r"(?<![^\0])0*(\d+)(?:\.0*)?(?![^\0])")
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\b|\d{4}[-/]\d\d?$|\d\d?/\d{4}$|.*[a-z]{3}.*\d{4}$"
)
_MOST_DATES = 2_000
_EXACT_BELOW = 2**53, 2**24  # In double and in single precision.


class Labels(NamedTuple):
    """A column as codes of its levels."""

    codes: Array  # -1 where the label is missing or blank.
    levels: pd.Index  # Those that occur: in a categorical's order, or else sorted.
    ordered: bool  # Whether the column declares that order to be a ranking.

    def positions_in(self, known: Any, what: str, strict: bool = False) -> Array:
        """Return each level's position among the ``known`` ones of a fit, or -1.

        A known level in another spelling is reported as in `read_labels`.
        """
        known = _as_index(known)
        positions = known.get_indexer(self.levels)
        if (positions < 0).any():
            both = known.astype(object).append(self.levels[positions < 0].astype(object))
            _check_spellings(both, what, strict, len(known))
        return positions


def is_level_like(column: Any) -> bool:
    """Tell whether a column holds text or categories, and not quantities."""
    if column.dtype.kind not in "OUS":
        return False
    is_categorical = column.dtype.name.startswith(("category", "dictionary"))
    return is_categorical or pd.api.types.infer_dtype(np.asarray(column)) not in _QUANTITIES


def levels_of(column: Any) -> pd.Index:
    """Return the levels that occur: in a categorical's order, or else sorted."""
    return _factorize(as_series(column))[1]


def read_labels(column: Any, what: str, cure: str | None = None, strict: bool = False) -> Labels:
    """Read a column of any library. ``what`` names it in messages.

    With a ``cure``, missing and blank labels are refused. Two labels that differ only by outer
    spaces or by type are refused too. Those that differ by case, separators, leading zeros or the
    format of a date may be meant, and give a warning, or an error if ``strict``.
    """
    column = as_series(column)
    codes, levels = _factorize(without_blanks(column) if column.dtype.kind in "OU" else column)
    if levels.dtype.kind == "O":
        _check_spellings(levels, what, strict)
    elif levels.dtype.kind == "f" and (abs(levels) >= _EXACT_BELOW[column.dtype == "f4"]).any():
        warnings.warn(
            f"{what} has floats too long to be exact, so distinct labels may have run together. "
            "Keep them as integers or strings in a DataFrame, or number them from 0.",
            stacklevel=2,
        )
    if cure is not None and (codes < 0).any():
        raise ValueError(
            f"{what} is missing (NaN or blank) in {describe_rows(codes < 0, column.index)}. {cure}"
        )
    return Labels(codes, levels, bool(getattr(column.dtype, "ordered", False)))


def without_blanks(column: pd.Series) -> pd.Series:
    """Return a column in which text that is empty, or only spaces, is missing."""
    blanks = [each for each in column.unique() if isinstance(each, str) and not each.strip()]
    return column.mask(column.isin(blanks)) if blanks else column


def _as_index(values: Any) -> pd.Index:
    """Return labels in a NumPy type that suits them, whatever type held them."""
    is_plain = isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype != object
    return pd.Index(values if is_plain else list(values), tupleize_cols=False)


def _factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    try:
        codes, levels = pd.factorize(
            column.astype("f4") if column.dtype == "f2" else column, sort=True
        )
    except TypeError:  # Labels of mixed types may have no order.
        codes, levels = pd.factorize(column)
    return codes, _as_index(levels)


def _trimmed(levels: pd.Index) -> str:
    """Return the labels as one text, each without its outer and repeated spaces."""
    text = _END.join(str(each).replace(_END, "") for each in levels.tolist())
    text = _SPACES.sub(" ", unicodedata.normalize("NFC", text))
    return text.replace(" " + _END, _END).replace(_END + " ", _END).strip(" ")


def _check_spellings(levels: pd.Index, what: str, strict: bool, first: int = 0) -> None:
    """Report two labels that look like one. The later one must be at ``first`` or beyond."""
    if levels.inferred_type in (*_QUANTITIES, "interval", "period", "empty"):
        return
    trimmed = _trimmed(levels)
    folded = unicodedata.normalize("NFKC", trimmed).casefold()
    loose = _BETWEEN_DIGITS.sub("-", _SEPARATOR.sub("", folded))
    loose = _WHOLE_NUMBER.sub(r"\1", _YEAR_LAST.sub(r"\2\1", loose))
    readings = [trimmed.split(_END), loose.split(_END), *_as_dates(folded.split(_END))]
    for reading, keys in enumerate(readings):
        codes = pd.factorize(pd.Index(keys))[0]
        repeats = np.flatnonzero(pd.Index(codes).duplicated() & (codes >= 0))
        if len(repeats := repeats[repeats >= first]):
            both = examples(levels[codes == codes[repeats[0]]])
            message = (
                f"{what} has one label in several spellings: {both}. Each would count as a label "
                "of its own. Give them one spelling, as with column.astype(str).str.strip()"
                ".str.lower(), or column.replace({old: new})."
            )
            if strict or reading == 0:
                raise ValueError(message)
            warnings.warn(f"{message} If they are distinct, all is well.", stacklevel=2)
            return


def _as_dates(labels: list[str]) -> list[Any]:
    """Read labels of several formats as dates, with the day first and with the month first."""
    if len(labels) > _MOST_DATES:
        return []
    dates = pd.Series([each if _DATE.match(each) else None for each in labels], dtype=object)
    if len({re.sub(r"\w", "0", each) for each in dates.dropna()}) < 2:
        return []

    def parsed(some: pd.Series, dayfirst: bool) -> pd.Series:
        return pd.to_datetime(some, errors="coerce", format="mixed", dayfirst=dayfirst, utc=True)

    month_first = parsed(dates, False)
    year_first = dates.fillna("").str.match(r"\d{4}")
    return [month_first, month_first.where(year_first, parsed(dates, True))]
