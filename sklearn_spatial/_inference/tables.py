"""The tables that estimators return."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sklearn_spatial._inference.response import Statistic
from sklearn_spatial._rows.fields import names_in
from sklearn_spatial._rows.labels import read_labels
from sklearn_spatial._rows.table import Rows, count_rows
from sklearn_spatial._types import Array

_RESERVED = ("intercept", "rho", "rho2", "lambda", "field range", "field scale")
KINDS = ("direct", "indirect", "total")


@dataclass(frozen=True)
class Groups:
    """Each row's position among the labels."""

    codes: Array
    labels: pd.Index

    @classmethod
    def of(cls, rows: Rows, by: Any, per_unit: bool = False) -> "Groups | None":
        """Return the groups that ``by`` names or lists, or a group for each row, or None."""
        if per_unit and by is not None:
            raise ValueError("Give by or per_unit=True, not both.")
        if by is None:
            return cls.each(rows) if per_unit else None
        names = names_in(by)
        if names is not None and not (len(names) == rows.n > rows.width):
            keys = [pd.Index(rows.column(name, "by"), name=name) for name in names]
        else:
            if (
                isinstance(by, pd.Series)
                and rows.index is not None
                and not by.index.equals(rows.index)
            ):
                if not (by.index.is_unique and rows.index.isin(by.index).all()):
                    raise ValueError("by lacks some labels of the index of X. Give it that index.")
                by = by.reindex(rows.index)
            if np.shape(by) != (rows.n,):
                raise ValueError(
                    f"by must name columns of X, or have a label for each of its "
                    f"{count_rows(rows.n)}. Got shape {np.shape(by)}."
                )
            keys = [pd.Index(by, name=getattr(by, "name", None) or "group")]
        if missing := int(np.any([key.isna() for key in keys], axis=0).sum()):
            raise ValueError(f"by is missing (NaN) in {count_rows(missing)}. Give them a group.")
        for key in keys:
            read_labels(key, "by")  # This reports a label in several spellings.
        grouped = pd.Series(np.zeros(rows.n)).groupby(keys, observed=True)
        return cls(grouped.ngroup().to_numpy(), grouped.size().index)

    @classmethod
    def each(cls, rows: Rows) -> "Groups":
        """Return a group for each row."""
        labels = pd.RangeIndex(rows.n) if rows.index is None else rows.index
        is_named = any(labels.names) or labels.nlevels > 1
        return cls(np.arange(rows.n), labels if is_named else labels.rename("unit"))


def critical_value(alpha: float) -> float:
    """Return the half-width of a normal interval, in standard errors."""
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise ValueError(
            f"alpha must be between 0 and 1, such as 0.05 for 95% intervals. Got {alpha!r}."
        )
    return float(-special.ndtri(alpha / 2))


def feature_labels(names: Sequence[str]) -> list[str]:
    """Return the features' names, marking those that a model's parameter also has."""
    labels: list[str] = []
    for name in map(str, names):
        label = name
        while label in _RESERVED or label in labels or (label != name and label in names):
            label += " (feature)"
        labels.append(label)
    return labels


def multi_index(rows: Sequence[tuple[Any, ...]], names: list[str]) -> pd.MultiIndex:
    """Return an index whose levels run in order of appearance, so that it counts as sorted."""
    columns = [
        pd.Index([row[k] for row in rows], dtype=object, tupleize_cols=False)
        for k in range(len(names))
    ]
    levels = [column.unique() for column in columns]
    codes = [level.get_indexer(column) for level, column in zip(levels, columns, strict=True)]
    return pd.MultiIndex(levels, codes, names=names)


def standard_errors(jacobian: Array, covariance: Array) -> Array:
    """Return delta-method errors; NaN for what depends on no parameter (aliased features)."""
    variances = np.einsum("ij,ij->i", jacobian @ covariance, jacobian)
    return np.where(jacobian.any(axis=1), np.sqrt(np.maximum(variances, 0)), np.nan)


def _tests(values: Array, errors: Array, alpha: float) -> dict[str, Array]:
    with np.errstate(divide="ignore", invalid="ignore"):
        z = values / errors
    half = critical_value(alpha) * errors
    p_value = 2 * special.ndtr(-np.abs(z))
    return {"z": z, "p_value": p_value, "ci_low": values - half, "ci_high": values + half}


def coefficient_table(
    labels: Sequence[str] | pd.Index, values: Array, errors: Array, alpha: float = 0.05
) -> pd.DataFrame:
    """Return estimates with their normal tests and intervals."""
    columns = {"coef": values, "std_err": errors, **_tests(values, errors, alpha)}
    return pd.DataFrame(columns, index=labels)


def _product_index(*indexes: pd.Index | None) -> pd.Index:
    """Return every combination of some indexes' rows. Its levels count as sorted."""
    given = [index for index in indexes if index is not None]
    if len(given) == 1:
        return given[0]
    picks = np.indices([len(index) for index in given]).reshape(len(given), -1)
    levels, codes = [], []
    for index, pick in zip(given, picks, strict=True):
        for k in range(index.nlevels):
            own, level = pd.factorize(index.get_level_values(k))
            levels.append(level)
            codes.append(own[pick])
    return pd.MultiIndex(levels, codes, names=[name for index in given for name in index.names])


def _class_index(classes: Any) -> pd.Index | None:
    return None if classes is None else pd.Index(list(pd.Index(classes)), object, name="class")


def effects_table(
    found: Iterable[tuple[str, Statistic, Statistic]],
    covariance: Array,
    alpha: float,
    classes: Any,
    groups: Groups | None,
) -> pd.DataFrame:
    """Return effects by class, group and variable, given each variable's direct and total one."""
    labels, blocks = [], []
    for label, direct, total in found:
        kinds = direct, total - direct, total
        # Without a lag the indirect effect is known to be zero; only aliased features lack errors.
        known = np.where(total.jacobian.any() or direct.jacobian.any(), 1, np.nan)
        blocks.append(
            [each.values for each in kinds] + [known * each.errors(covariance) for each in kinds]
        )
        labels.append(label)
    numbers = np.transpose(blocks, (1, 3, 2, 0)).reshape(6, -1) if blocks else np.zeros((6, 0))
    columns = dict(zip([*KINDS, *(f"{kind}_se" for kind in KINDS)], numbers, strict=True))
    for kind in KINDS:
        tests = _tests(columns[kind], columns[f"{kind}_se"], alpha)
        columns |= {f"{kind}_{name}": values for name, values in tests.items() if name != "z"}
    is_flat = classes is None and groups is None
    features = pd.Index(labels, name=None if is_flat else "feature")
    index = _product_index(
        _class_index(classes), None if groups is None else groups.labels, features
    )
    return pd.DataFrame(columns, index=index)


def change_table(
    values: Array, errors: Array, alpha: float, classes: Any, groups: pd.Index
) -> pd.DataFrame:
    """Return a scenario's changes, given by group and class."""
    index = _product_index(_class_index(classes), groups)
    table = coefficient_table(index, values.T.ravel(), errors.T.ravel(), alpha)
    return table.drop(columns=["z", "p_value"]).rename(columns={"coef": "change"})
