"""The user's ``y``, as numbers in the order of the units."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from sklearn_spatial._data.outcome_weights import outcome_weights
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._rows.frames import as_pandas, as_series
from sklearn_spatial._rows.labels import read_labels, without_blanks
from sklearn_spatial._rows.table import count_rows, describe_rows, examples
from sklearn_spatial._types import Array

MAX_CLASSES = {"multinomial": 200, "classes": 200, "ordered": 50}
_FOR_COUNTS = (
    "For a count, use SpatialPoissonML or SpatialNegativeBinomialML; for successes out of trials, "
    "SpatialBinomialML. "
)


def with_target(
    training: TrainingData, y: Any, sample_weight: Any, settings: dict[str, Any]
) -> TrainingData:
    """Return the training data with its target, read as ``settings["outcome"]``, and its weights.

    The outcome is a "number", or else "binary", "multinomial", "ordered" or any "classes".
    """
    if settings["outcome"] == "number":
        training = replace(training, y=_numbers(y, training, settings))
    else:
        training = _with_classes(y, training, settings)
    weights = outcome_weights(training, y, sample_weight, settings.get("class_weight"))
    if weights is not None:
        # A class whose weight is zero counts as missing. A number stays: it is its neighbours' lag.
        y = training.y if training.classes is None else np.where(weights == 0, -1, training.y)
        training = replace(training, y=y.astype(training.y.dtype), weights=weights)
    counted = training.labelled if weights is None else weights > 0
    if training.clusters is not None and not np.ptp(training.clusters[counted], axis=0).all():
        raise ValueError(
            "All the targets that count are in a single cluster, which leaves nothing to "
            "measure errors by. Check the weights and the gaps in y, or leave cluster out."
        )
    return training


def _column(y: Any) -> pd.Series:
    """Return a target of any form as a Series, in which masked and blank values are missing."""
    y = as_pandas(y)
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        column_or_1d(np.empty((1, 1)), warn=True)
        y = y.iloc[:, 0]
    if not isinstance(y, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        # NumPy would turn the numbers and the gaps in a list of text into text.
        values = y if hasattr(y, "to_pandas") else np.asarray(y, object if _is_text(y) else None)
        if np.ndim(values) != 1 or np.iscomplexobj(values):
            values = column_or_1d(values, warn=True)
        y = as_series(values).mask(np.ravel(y.mask)) if np.ma.is_masked(y) else values
    column = as_series(y)
    return without_blanks(column) if column.dtype.kind in "OU" else column


def _is_text(y: Any) -> bool:
    return isinstance(y, list | tuple) and np.asarray(y).dtype.kind in "US"


def plain_values(y: Any) -> Array:
    """Return a target or a prediction in a type that scikit-learn's metrics accept."""
    values = np.asarray(y)
    if values.dtype != object or values.ndim != 1:
        return values
    column = pd.Series(values).infer_objects()
    return np.asarray(column.astype(str) if column.dtype.name.startswith("interval") else column)


def target_values(y: Any, training: TrainingData) -> Array:
    """Return the target in the rows' order, as a plain array without missing values."""
    return plain_values(_known_values(y, training)[0])


def is_known(y: Any) -> Array:
    """Return whether each row has a target."""
    return _column(y).notna().to_numpy()


def known_part(y: Any) -> tuple[Array, Array]:
    """Return the values of a target that are not missing, and whether each row has one."""
    column = _column(y)
    return plain_values(column.dropna()), column.notna().to_numpy()


def _title(column: pd.Series) -> str:
    return "Input y" + ("" if column.name is None else f" (column {column.name!r})")


def _known_values(
    y: Any, training: TrainingData, option: str | None = None
) -> tuple[pd.Series, Array]:
    """Return the target's values that are not missing, in the rows' order, and where they are."""
    column = _column(y)
    if len(column) != len(training.order):
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: X has "
            f"{len(training.order):,} rows and y has {len(column):,}."
        )
    known = column.notna().to_numpy()
    if not known.all() and option != "keep":
        keep = ', or pass unlabelled="keep" to keep them as neighbours' * bool(option)
        raise ValueError(
            f"{_title(column)} contains NaN, a blank or another missing value in "
            f"{describe_rows(~known, column.index)}. Drop those rows from both X and y{keep}."
        )
    if not known.any():
        raise ValueError(f"{_title(column)} is missing in every row, so there is nothing to fit.")
    column = column if known.all() else column[known]
    if column.dtype.kind == "f" and (infinite := np.isinf(column.to_numpy(float))).any():
        raise ValueError(
            f"{_title(column)} contains infinity in {count_rows(infinite.sum())}. Drop those rows "
            "from both X and y."
        )
    return column, known


def _numbers(y: Any, training: TrainingData, settings: dict[str, Any]) -> Array:
    """Return each unit's target as a float, NaN if it is missing."""
    column, known = _known_values(y, training, settings.get("unlabelled"))
    values, target = np.asarray(column), np.full(len(known), np.nan)
    target[known] = pd.to_numeric(values, errors="coerce") if values.dtype == object else values
    if (invalid := ~np.isfinite(target[known])).any():
        raise ValueError(
            f"{settings['name']} needs a numeric target, but y holds values such as "
            f"{examples(pd.unique(values[invalid]))} in {describe_rows(invalid, column.index)}. "
            "Correct them; or, for classes, use a classifier."
        )
    return target[training.order]


def _with_classes(y: Any, training: TrainingData, settings: dict[str, Any]) -> TrainingData:
    """Return the training data with the sorted classes, and each unit's rank among them."""
    column, known = _known_values(y, training, settings.get("unlabelled"))
    codes, levels, is_ordered = read_labels(column, _title(column))
    _check_classes(levels)
    is_numpy_text = _is_text(y) or (isinstance(y, np.ndarray) and y.dtype.kind == "U")
    found = np.asarray(levels, str if is_numpy_text else None)
    classes, positions = np.unique(found, return_inverse=True)
    class_order = positions if is_ordered else None
    target = np.full(len(known), -1, np.int8 if len(found) < 128 else np.int32)
    target[known] = positions[codes]
    target = target[training.order]
    ranks = _ranks(settings["outcome"], classes.tolist(), target, class_order)
    y = np.append(ranks, -1)[target.astype(np.intp)].astype(target.dtype)
    return replace(training, y=y, classes=classes, ranks=ranks, class_order=class_order)


def _check_classes(levels: pd.Index) -> None:
    if len({isinstance(each, str) for each in levels[: 10 * MAX_CLASSES["multinomial"]]}) > 1:
        raise ValueError(
            f"Unknown label type: y mixes text with other values: {examples(levels, 8)}. Give each "
            "class one spelling, as with y.replace({old: new})."
        )
    if levels.inferred_type in ("floating", "decimal") and (np.asarray(levels, float) % 1).any():
        cure = "For a quantity, use SpatialLagRegressor or SpatialTobitML; for classes, use text."
        if levels.min() >= 0 and levels.max() <= 1:
            cure = "For a share, use SpatialBinomialML, with the successes as y and trials= in X."
        raise ValueError(
            f"Unknown label type: continuous. y has values such as {examples(levels, 5)}, and a "
            f"classifier needs classes. {cure}"
        )
    if len(levels) < 2:
        raise ValueError(
            f"y has only one class ({examples(levels)}), and a classifier needs two. In "
            "cross-validation, use stratified folds."
        )


def _ranks(outcome: str, labels: list[Any], codes: Array, class_order: Array | None) -> Array:
    """Return the solver's number for each class, if the kind of model can have these classes."""
    counts_cure = _FOR_COUNTS * (isinstance(labels[0], int | float) and labels[0] >= 0)
    if outcome == "binary" and len(labels) > 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(labels)} classes: "
            f"{examples(labels, 8)}. {counts_cure}For several classes, use SpatialMultinomialLGMM "
            "or SpatialMultinomialGMM, or SpatialOrderedProbitML if they are ranked."
        )
    if len(labels) > (limit := MAX_CLASSES.get(outcome, np.inf)):
        is_ordered = outcome == "ordered"
        raise ValueError(
            f"y has {len(labels):,} classes in {count_rows(int(np.sum(codes >= 0)))}, and the "
            f"limit is {limit}. {counts_cure}If it is a quantity, such as a price, use "
            f"SpatialLagRegressor{' or SpatialTobitML' * is_ordered}. If not, merge "
            f"{'adjacent' if is_ordered else 'rare'} classes."
        )
    if outcome == "multinomial":
        # From the commonest down, and ties by their first units, so that names change nothing.
        _, first, counts = np.unique(codes[codes >= 0], return_index=True, return_counts=True)
        return np.argsort(np.lexsort([first, -counts]))
    if outcome == "ordered" and class_order is not None:
        return np.argsort(class_order)
    if outcome == "ordered" and isinstance(labels[0], str | bytes) and len(labels) > 2:
        raise ValueError(
            "The classes of y are strings, which have no order. List them from the lowest to "
            f"the highest in: y = pd.Categorical(y, categories={labels}, ordered=True)"
        )
    return np.arange(len(labels))
