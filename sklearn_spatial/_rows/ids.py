"""Matching rows to the units of a fixed graph or of a table."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._graph.links import groups_of
from sklearn_spatial._rows.resampling import looks_bootstrapped
from sklearn_spatial._rows.table import KEEP_INDEX, Rows, count_rows, examples
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

_PANEL = "For a panel, name the column or index level of its periods with period=."

SHAP_CURE = (
    "SHAP's rows have no ids: for SHAP, fit with a recipe whose coords are columns of X, such as "
    'KNNWeights(8, ["x", "y"]).'
)
_RETYPE = (
    "One has numbers and the other strings: if they are the same ids, use X.index = X.index{}, "
    "and likewise for y. "
)


def counts_from_zero(index: pd.Index | None) -> bool:
    """Tell whether an index is 0, 1, 2, ..., as pandas makes it for an array."""
    return (
        index is not None and index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))
    )


def label_ranks(labels: pd.Index) -> Array:
    """Number labels in sorted order, equal ones alike."""
    try:
        return pd.factorize(labels, sort=True)[0]
    except TypeError:  # Labels of mixed types have no order, but their text has.
        return pd.factorize(labels.map(repr), sort=True)[0]


def _in_levels(index: pd.Index) -> pd.Index:
    """Return an index of tuples, which is how a Graph holds a MultiIndex, as a MultiIndex."""
    if index.nlevels > 1 or not len(index) or not isinstance(index[0], tuple):
        return index
    alike = all(isinstance(each, tuple) and len(each) == len(index[0]) for each in index)
    return pd.MultiIndex.from_tuples(index) if alike else index


def _respelling(labels: pd.Index, ids: pd.Index, name: str) -> str:
    """Say how to make the labels agree with ids that are the same but for their spelling."""
    if labels.nlevels > 1:
        return ""
    numeric = [each.inferred_type in ("integer", "floating") for each in (labels, ids)]
    ours, theirs = (pd.to_numeric(each.astype(object), errors="coerce") for each in (labels, ids))
    same = ours.dropna().isin(theirs).any()
    if same and not numeric[1]:
        whole = ".astype(int)" * (labels.inferred_type == "floating")
        text, known = labels.astype(str).str.removesuffix(".0"), ids.astype(str)
        width = known.str.len().max()
        if text.str.zfill(width).isin(known).sum() > text.isin(known).sum():
            return (
                f"The ids of X have lost their leading zeros. Restore them with X.index = X.index"
                f"{whole}.astype(str).str.zfill({width}), and likewise for y; or read the column "
                "with dtype=str. "
            )
        if numeric[0]:
            return _RETYPE.format(f"{whole}.astype(str)")
        if labels.astype(str).str.lstrip("0").isin(known).sum() > text.isin(known).sum():
            return (
                f"The ids of {name} have lost their leading zeros. Drop those of X too, with "
                'X.index = X.index.str.lstrip("0"), and likewise for y. '
            )
    if numeric[0] == numeric[1]:
        return ""
    lost = same and numeric[1] and labels.astype(str).str.startswith("0").any()
    cure = _RETYPE.format(f".astype({'int' if numeric[1] else 'str'})")
    return f"The ids of {name} have lost their leading zeros. " * bool(lost) + cure


def _within_range(index: pd.Index, n: int) -> bool:
    return index.dtype.kind in "iu" and index.min() >= 0 and index.max() < n


@dataclass
class RowKeys:
    """What identifies the rows of ``X``: their index and their periods."""

    rows: Rows
    period: Hashable | None = None
    period_codes: Array | None = None  # A code for each row's period.
    repeats: bool = False  # Whether a unit may be given twice.

    def labels(self, levels: int = 1) -> pd.Index | None:
        """Return the index, without the period unless the ids have as many levels."""
        index = self.rows.index
        if index is not None and self.rows.is_level(self.period) and index.nlevels > levels:
            return index.droplevel(self.period)
        return index

    def periods(self) -> list[Array]:
        """Return the rows of each period."""
        if self.period_codes is None:
            return [np.arange(self.rows.n)]
        return groups_of(self.period_codes)


@record("roster")
@dataclass
class UnitIds:
    """The ids of all the units of a graph or a table."""

    name: str
    ids: pd.Index
    bare: bool  # The graph or table came without ids: these are positions, or X's labels.
    by_label: bool  # The rows given to fit were a DataFrame.

    @classmethod
    def open(cls, name: str, ids: pd.Index | None, n: int, row_keys: RowKeys) -> "UnitIds":
        """Decide, at fit, which ids the units have."""
        labels = row_keys.labels()
        if ids is not None:
            if not ids.is_unique:
                raise ValueError(
                    f"{name} has some ids twice: {examples(ids[ids.duplicated()].unique())}. "
                    "Give each unit one row, under an id of its own."
                )
            return cls(name, ids.copy(deep=True), False, labels is not None)
        unit_ids = cls(name, pd.RangeIndex(n), True, labels is not None)
        if labels is None:
            return unit_ids
        if _within_range(labels, n):
            if row_keys.period_codes is None or labels.is_unique:
                unit_ids._refuse_ambiguous_order(labels)
        elif len(labels) == n and labels.is_unique:
            unit_ids.ids = labels.copy(deep=True)
        elif row_keys.period_codes is not None:
            first, *others = (labels[rows] for rows in row_keys.periods())
            if len(first) == n and first.is_unique and all(map(first.equals, others)):
                unit_ids.ids = first
        return unit_ids

    @cached_property
    def ranks(self) -> Array:
        """Each unit's place among the sorted ids."""
        return np.arange(len(self.ids)) if self.bare else label_ranks(self.ids)

    @cached_property
    def _keys(self) -> pd.Index:
        return _in_levels(self.ids)

    def match(self, row_keys: RowKeys) -> Array:
        """Return the position among the ids of each row's unit."""
        ids, n = self._keys, len(self.ids)
        labels = row_keys.labels(ids.nlevels)
        if labels is None:
            nodes = self._by_position(row_keys)
            self._warn_of_order()
            return nodes
        labels = _in_levels(labels)
        if labels.equals(ids):
            return np.arange(n)
        self._refuse_repeats(labels, row_keys)
        if self.bare and not self.by_label and row_keys.period_codes is None:
            self._refuse_ambiguous_order(labels)
        if labels.nlevels == ids.nlevels:
            nodes = ids.get_indexer(labels)
        else:
            nodes = np.full(len(labels), -1)
        if nodes.min() >= 0:
            return nodes
        if self.bare and len(labels) == n and (nodes.max() < 0 or not self.by_label):
            return np.arange(n)
        raise ValueError(self._explain_unknown(labels[nodes < 0], labels))

    def _warn_of_order(self) -> None:
        if not counts_from_zero(self.ids):
            warnings.warn(
                f"X has no index, so its rows are taken to be the units of {self.name} in the "
                "order of its ids. In any other order the lag is wrong. Pass a pandas DataFrame "
                f"whose index holds the ids; in a Pipeline, {KEEP_INDEX}. Arrays, polars frames "
                "and tools such as RFE carry no index: with those, use a recipe whose coords are "
                f"columns of X, or put the rows in order and give {self.name} as a matrix or an "
                "array.",
                stacklevel=2,
            )

    def _by_position(self, row_keys: RowKeys) -> Array:
        n, given = len(self.ids), row_keys.rows.n
        if given == n:
            return np.arange(n)
        periods = row_keys.periods()
        if all(len(rows) == n for rows in periods):
            nodes = np.empty(given, dtype=np.intp)
            nodes[np.concatenate(periods)] = np.tile(np.arange(n), len(periods))
            return nodes
        raise ValueError(
            f"X is an array of {count_rows(given)}, and {self.name} has {n:,} units: in a "
            f"Pipeline, {KEEP_INDEX}. Pass a DataFrame indexed by the units' ids, or use a recipe "
            "whose coords are columns of X."
        )

    def _refuse_ambiguous_order(self, labels: pd.Index) -> None:
        n = len(self.ids)
        shuffled = len(labels) == n and _within_range(labels, n) and not counts_from_zero(labels)
        if shuffled and labels.is_unique:
            raise ValueError(
                f"{self.name} has no ids, and the index of X is 0..{n - 1} in another order, so "
                "rows could be matched by index or by position. If the index numbers the rows of "
                f"{self.name}, use X.sort_index() and y.sort_index(). If {self.name} is in X's "
                "present order, use X.reset_index(drop=True) and y.reset_index(drop=True)."
            )

    def _refuse_repeats(self, labels: pd.Index, row_keys: RowKeys) -> None:
        if row_keys.repeats or labels.is_unique:
            return
        for rows in row_keys.periods():
            repeated = labels[rows][labels[rows].duplicated()].unique()
            if len(repeated):
                where = "" if row_keys.period_codes is None else " in one period"
                raise ValueError(
                    f"The index of X has duplicate ids{where}: {examples(repeated)}. A unit of "
                    f"{self.name} cannot be given twice. Drop the repeats, as in "
                    f"X[~X.index.duplicated()], or give each row its own id. {_PANEL}"
                )

    def _explain_unknown(self, unknown: pd.Index, labels: pd.Index) -> str:
        fact = (
            f"{len(unknown):,} of the {len(labels):,} ids in the index of X are not among the "
            f"{len(self.ids):,} units of {self.name}: X has {examples(unknown)}; {self.name} "
            f"has {examples(self.ids)}. "
        )
        if labels.nlevels != self._keys.nlevels:
            return fact + "Keep only the level with the ids, using X.droplevel(...). " + _PANEL
        if self.bare:
            return fact + (
                f"As {self.name} has no ids of its own, X needs either all its rows in order, or "
                "an index that numbers them from 0. Or pass a Graph or a table that has X's ids. "
                + SHAP_CURE
                * (labels[:1].tolist() == [0])
            )
        fact += _respelling(labels, self.ids, self.name)
        if counts_from_zero(labels):
            if self.ids.dtype.kind in "iu" and counts_from_zero(self.ids.sort_values() - 1):
                fact += (
                    f"If the ids of {self.name} are row numbers that count from 1, as R writes "
                    "them, use X.index += 1, and likewise for y. "
                )
            return fact + (
                "X has a default index, as after reset_index or when a Pipeline is given a NumPy "
                f"array: pass a DataFrame indexed by the ids, with X.set_index(...). {SHAP_CURE}"
            )
        return fact + (
            f"Build {self.name} over all units (in an edge list, a unit without neighbours is an "
            "edge to itself), or use a recipe whose coords name columns of X to score new places. "
            + SHAP_CURE
            * (labels[:1].tolist() == [0])
        )


def check_target_index(rows: Rows, y: Any, id_sets: list[UnitIds]) -> None:
    """Refuse a target whose index shows that it, or ``X``, is in another order.

    Warn if the two look like a resample of the units that they are taken for.
    """
    _check_index(rows, y, id_sets)
    by_position = rows.index is None or counts_from_zero(rows.index)
    if id_sets and by_position and rows.n <= len(id_sets[0].ids) and looks_bootstrapped(rows, y):
        warnings.warn(
            f"Many rows of X and y repeat others, as after resampling by BaggingClassifier, "
            f"AdaBoostRegressor or a bootstrap, and no index says which unit of {id_sets[0].name} "
            "each row is. Matched by position, they get the wrong neighbours, and the lag falls "
            "towards zero. Fit on each unit once, with sample_weight for the number of draws; "
            "for errors, use coef_table(). If the rows are distinct units in order, all is well.",
            stacklevel=2,
        )


def check_same_rows(index: pd.Index, other: pd.Index, name: str) -> None:
    """Refuse a Series whose index is not that of ``X``, or some of its levels."""
    for levels in combinations(range(index.nlevels), other.nlevels):
        part = index.droplevel([k for k in range(index.nlevels) if k not in levels])
        if part.equals(other) or part.tolist() == other.tolist():
            return
    if index.tolist() == other.tolist():  # A MultiIndex, and its tuples.
        return
    cure = f"If {name} is in X's order already, pass {name}.to_numpy()."
    labels = index.droplevel(list(range(min(other.nlevels, index.nlevels), index.nlevels)))
    if counts_from_zero(index):
        cure += (
            " X has a default index, as when a Pipeline is given a NumPy array: give it a "
            f"DataFrame with {name}'s index."
        )
    elif other.is_unique and labels.nlevels == other.nlevels and labels.isin(other).all():
        chosen = "X.index" + f".droplevel({[*range(other.nlevels, index.nlevels)]})" * (
            labels.nlevels < index.nlevels
        )
        cure = f"Use {name}.loc[{chosen}]. {cure}"
    shuffled = " In permutation_test_score, which shuffles y on purpose, pass y.to_numpy()."
    raise ValueError(
        f"The index of {name} ({examples(other)}) disagrees with the index of X "
        f"({examples(index)}). {cure}{shuffled * (name == 'y')}"
    )


def _check_index(rows: Rows, y: Any, id_sets: list[UnitIds]) -> None:
    if not isinstance(y, pd.Series | pd.DataFrame) or len(y) != rows.n:
        return
    if rows.index is not None:
        check_same_rows(rows.index, y.index, "y")
        return
    for unit_ids in id_sets:
        ids = unit_ids._keys
        comparable = not unit_ids.bare and len(ids) == rows.n and ids.nlevels == y.index.nlevels
        reordered = comparable and not y.index.equals(ids) and not counts_from_zero(y.index)
        if reordered and y.index.isin(ids).all():
            raise ValueError(
                f"X is an array, which is matched to {unit_ids.name} by position, but the index of "
                "y shows that the rows are in another order. Pass X as a DataFrame with that "
                f"index. A Pipeline loses the index unless you {KEEP_INDEX}. In "
                "permutation_test_score, pass y.to_numpy()."
            )
