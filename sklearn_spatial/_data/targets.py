"""The user's ``y``, as numbers in the order of the units."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._estimators.record import Fit
from sklearn_spatial._rows.table import count_rows
from sklearn_spatial._types import Array


def _column(y: Any) -> Any:
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        column_or_1d(np.empty((1, 1)), warn=True)
        return y.iloc[:, 0]
    if isinstance(y, list | tuple) and np.asarray(y).dtype.kind in "US":
        return np.asarray(y, dtype=object if pd.isna(np.asarray(y, object)).any() else None)
    return y


def target_values(y: Any, training: TrainingData) -> Array:
    """Return the target in the rows' order, as a plain array without missing values."""
    return _known_values(_column(y), Fit(training, {}, 0))[0]


def is_known(y: Any) -> Array:
    """Return whether each row has a target."""
    y = _column(y)
    known = ~pd.isna(np.asarray(y).ravel())
    if np.ma.isMaskedArray(y):
        known &= ~np.ma.getmaskarray(y).ravel()
    return known


def known_part(y: Any) -> tuple[Array, Array]:
    """Return the values of a target that are not missing, and whether each row has one."""
    y = _column(y)
    known = is_known(y)
    return np.asarray(pd.Series(np.asarray(y).ravel()[known]).infer_objects()), known


def _known_values(y: Any, fit: Fit) -> tuple[Array, Array]:
    """Return the target's values that are not missing, in the rows' order, and where they are."""
    values = np.asarray(y)
    if values.ndim != 1 or values.dtype.kind == "c":
        values = column_or_1d(values, warn=True)
    if len(values) != len(fit.training.order):
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: X has "
            f"{len(fit.training.order):,} rows and y has {len(values):,}."
        )
    known = is_known(y)
    name = "" if getattr(y, "name", None) is None else f" (column {y.name!r})"
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise ValueError(
            f"Input y{name} contains infinity in {count_rows(np.isinf(values).sum())}. Drop those "
            "rows from both X and y."
        )
    is_typed = getattr(y, "dtype", object) != object  # noqa: E721
    if not known.all():
        option = fit.settings.get("unlabelled")
        if option != "keep":
            keep = ', or pass unlabelled="keep" to keep them as neighbours' * bool(option)
            raise ValueError(
                f"Input y{name} contains NaN or another missing value in "
                f"{count_rows((~known).sum())}. Drop those rows from both X and y{keep}."
            )
        if not known.any():
            raise ValueError(f"Input y{name} is missing in every row, so there is nothing to fit.")
        # Gaps turn a column of integers or booleans into floats or objects.
        values, is_typed = np.asarray(y[known]) if hasattr(y, "iloc") else values[known], True
    if values.dtype.kind == "O" and is_typed:
        # Nullable and categorical columns arrive as objects, whatever they hold.
        values = np.asarray(pd.Series(values).infer_objects())
    return values, known


def numeric_target(y: Any, fit: Fit, model: str) -> Array:
    """Return each unit's target as a float, NaN if it is missing."""
    values, known = _known_values(_column(y), fit)
    target = np.full(len(known), np.nan)
    try:
        target[known] = values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{model} needs a numeric target, but y holds values such as {values[0]!r}. For "
            "classes, use a classifier."
        ) from error
    return target[fit.training.order]


def class_target(y: Any, fit: Fit) -> tuple[Array, Array]:
    """Return the sorted classes, and each unit's position among them, -1 if it is missing.

    The order of an ordered categorical goes into ``fit``.
    """
    y = _column(y)
    values, known = _known_values(y, fit)
    # Hashing finds the few classes of a long column faster than sorting does.
    codes, found = pd.factorize(values)
    found = np.asarray(found, values.dtype)
    check_classification_targets(np.tile(found, 2))
    classes, positions = np.unique(found, return_inverse=True)
    if len(found) < 2:
        raise ValueError(
            f"y has only one class ({found.tolist()[0]!r}), and a classifier needs two. In "
            "cross-validation, use stratified folds."
        )
    if (levels := _ordered_levels(y)) is not None:
        fit.class_order = np.argsort(levels.get_indexer(classes))
    target = np.full(len(known), -1, np.int8 if len(found) < 128 else np.int32)
    target[known] = positions[codes]
    return classes, target[fit.training.order]


def _ordered_levels(y: Any) -> pd.Index | None:
    """Return the levels of pandas' ordered categorical, or of polars' Enum."""
    dtype = getattr(y, "dtype", None)
    if getattr(dtype, "ordered", type(dtype).__name__ == "Enum"):
        return pd.Index(list(dtype.categories))  # type: ignore[union-attr]
    return None
