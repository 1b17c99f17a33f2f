"""The periods of a panel."""

import re
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._graph.neighbours import addresses
from sklearn_spatial._rows.frames import as_series
from sklearn_spatial._rows.labels import Labels, read_labels
from sklearn_spatial._rows.table import Rows, examples
from sklearn_spatial._types import Array


def _read(rows: Rows, period: Hashable) -> Labels:
    """Return each row's code, and the sorted periods. Ordered categories keep their order."""
    if not isinstance(period, Hashable):
        raise ValueError(
            "period must be the name of one column or index level of X (its position, for an "
            f"array); got a {type(period).__name__}."
        )
    column, what = as_series(rows.column(period, "period")), f"The period, column {period!r},"
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
        column = pd.Series(np.asarray(column), column.index)
    labels = read_labels(column, what, "Drop those rows.", strict=True)
    if not labels.ordered and len({isinstance(each, str) for each in labels.levels}) > 1:
        raise ValueError(
            f"{what} mixes text with other values, so the periods have no order: "
            f"{examples(labels.levels, 12)}. Convert them all to numbers or to dates."
        )
    return labels


def first_periods(rows: Rows, period: Hashable) -> tuple[Array, Array]:
    """Return each training row's code, and the periods."""
    codes, periods, _ = _read(rows, period)
    return codes, np.array(periods)


def _sorts_by_time(labels: list[Any]) -> bool:
    """Tell whether text differs in digits alone: in one number, or in several, the year first."""
    first, *others = {re.sub(r"\d", "0", str(each)) for each in labels}
    numbers = re.findall("0+", first)
    return not others and (len(numbers) == 1 or len(numbers[0]) >= 4)


def later_periods(rows: Rows, period: Hashable, known: Array) -> Array:
    """Return each row's code; periods after the last get codes that go on counting."""
    codes, periods, ordered = labels = _read(rows, period)
    positions = labels.positions_in(
        known, f"With the fit's periods, column {period!r}", strict=True
    )
    unknown, is_text = periods[positions < 0], periods.inferred_type == "string" and not ordered
    if len(unknown):
        try:
            later = np.asarray(unknown > pd.Index(known)[-1])
        except TypeError:
            later = np.zeros(len(unknown), dtype=bool)
        if ordered:
            declared = as_series(rows.column(period, "period")).cat.categories
            last = declared.get_indexer(known[-1:])[0]
            later = (declared.get_indexer(unknown) > last) & (last >= 0)
        elif is_text:
            # The alphabet orders "2020Q4" and "2021Q1" rightly, but not "6m" and "12m".
            later &= len({len(str(each)) for each in [*known, *unknown]}) == 1
        if not later.all():
            raise ValueError(
                f"X has the unknown period {examples(unknown[~later])}. The model knows "
                f"{examples(known, 12)}, and can forecast any period after the last of them. "
                "Drop those rows, or fit on data that include their period. Text is ordered by "
                "the alphabet, and not at all if its lengths differ: use numbers, dates or an "
                "ordered Categorical."
            )
        if is_text and not _sorts_by_time([*known, *unknown]):
            warnings.warn(
                f"A new period takes the parameters of the last, and by the alphabet that is "
                f"{known[-1]!r}. If it is not, give the periods as numbers, dates or an ordered "
                "Categorical.",
                stacklevel=2,
            )
        positions[positions < 0] = len(known) + np.arange(len(unknown))
    return positions[codes]


def warn_if_stacked(name: str, rows: Rows, coords: Array, groups: Array | None) -> None:
    """Warn about a panel that names no period: each place would be its own neighbour.

    Flats and villages share addresses too, but not in equal numbers, nor one row a year.
    ``groups`` are those inside which no link lies.
    """
    mixed = np.sort(coords @ np.pi ** np.arange(coords.shape[1]))
    if np.count_nonzero(mixed[1:] == mixed[:-1]) < rows.n / 5:
        return
    order, starts = addresses(coords)
    counts = np.diff(starts)
    if np.count_nonzero(counts > 1) < 10:
        return
    places = np.repeat(np.arange(len(counts)), counts)

    def count_with(codes: Array) -> int:
        return len(pd.unique(places * (codes.max() + 2) + codes[order]))

    def tells_apart(column: Any) -> bool:
        most = 3 * counts.max()
        try:
            if len(pd.unique(column[: 20 * most])) > most:
                return False
            codes = pd.factorize(column)[0]
        except TypeError:  # Lists, and the like.
            return False
        return codes.max() < most and count_with(codes) == rows.n

    if groups is not None and count_with(groups) == len(counts):
        return
    fullest = np.count_nonzero(counts == counts.max())
    balanced = fullest >= 10 and fullest * counts.max() >= 0.3 * rows.n
    if balanced or any(map(tells_apart, rows.labels())):
        warnings.warn(
            f"The same places come several times in X, as in a panel, and {name} links each to "
            "itself, which inflates the lag. Name the column of the year with period=, so that "
            "links stay within a period; or drop them with exclude_same=, the place's id. If the "
            "rows are distinct units that share addresses, all is well.",
            stacklevel=2,
        )
