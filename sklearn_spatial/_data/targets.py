"""The user's ``y``, as numbers in the order of the units."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from sklearn_spatial._data.outcome_weights import outcome_weights
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._rows.table import count_rows
from sklearn_spatial._types import Array

MAX_CLASSES = {"multinomial": 200, "ordered": 50}


def with_target(
    training: TrainingData, y: Any, sample_weight: Any, settings: dict[str, Any]
) -> TrainingData:
    """Return the training data with its target, read as ``settings["outcome"]``, and its weights.

    The outcome is a "number", or else "binary", "multinomial", "ordered" or any "classes".
    """
    if settings["outcome"] == "number":
        training = replace(training, y=_numbers(_column(y), training, settings))
    else:
        training = _with_classes(_column(y), training, settings)
    weights = outcome_weights(training, y, sample_weight, settings.get("class_weight"))
    if weights is not None:
        # A class whose weight is zero counts as missing. A number stays: it is its neighbours' lag.
        y = training.y if training.classes is None else np.where(weights == 0, -1, training.y)
        training = replace(training, y=y.astype(training.y.dtype), weights=weights)
    if training.clusters is not None and count_clusters(training, training.clusters) < 2:
        raise ValueError(
            "All the targets that count are in a single cluster, which leaves nothing to "
            "measure errors by. Check the weights and the gaps in y, or leave cluster out."
        )
    return training


def count_clusters(training: TrainingData, clusters: Array) -> int:
    """Return the number of clusters in which some target counts."""
    counted = training.labelled if training.weights is None else training.weights > 0
    return len(np.unique(clusters[counted]))


def _column(y: Any) -> Any:
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        column_or_1d(np.empty((1, 1)), warn=True)
        return y.iloc[:, 0]
    if isinstance(y, list | tuple) and np.asarray(y).dtype.kind in "US":
        return np.asarray(y, dtype=object if pd.isna(np.asarray(y, object)).any() else None)
    return y


def target_values(y: Any, training: TrainingData) -> Array:
    """Return the target in the rows' order, as a plain array without missing values."""
    return _known_values(_column(y), training)[0]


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


def _known_values(y: Any, training: TrainingData, option: str | None = None) -> tuple[Array, Array]:
    """Return the target's values that are not missing, in the rows' order, and where they are."""
    values = np.asarray(y)
    if values.ndim != 1 or values.dtype.kind == "c":
        values = column_or_1d(values, warn=True)
    if len(values) != len(training.order):
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: X has "
            f"{len(training.order):,} rows and y has {len(values):,}."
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


def _numbers(y: Any, training: TrainingData, settings: dict[str, Any]) -> Array:
    """Return each unit's target as a float, NaN if it is missing."""
    values, known = _known_values(y, training, settings.get("unlabelled"))
    target = np.full(len(known), np.nan)
    try:
        target[known] = values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{settings['name']} needs a numeric target, but y holds values such as "
            f"{values[0]!r}. For classes, use a classifier."
        ) from error
    return target[training.order]


def _with_classes(y: Any, training: TrainingData, settings: dict[str, Any]) -> TrainingData:
    """Return the training data with the sorted classes, and each unit's rank among them."""
    values, known = _known_values(y, training, settings.get("unlabelled"))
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
    levels = _ordered_levels(y)
    class_order = None if levels is None else np.argsort(levels.get_indexer(classes))
    target = np.full(len(known), -1, np.int8 if len(found) < 128 else np.int32)
    target[known] = positions[codes]
    target = target[training.order]
    ranks = _ranks(settings["outcome"], classes.tolist(), target, class_order)
    y = np.append(ranks, -1)[target.astype(np.intp)].astype(target.dtype)
    return replace(training, y=y, classes=classes, ranks=ranks, class_order=class_order)


def _ranks(outcome: str, labels: list[Any], codes: Array, class_order: Array | None) -> Array:
    """Return the solver's number for each class, if the kind of model can have these classes."""
    if outcome == "binary" and len(labels) > 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(labels)} classes: "
            "use SpatialMultinomialLGMM or SpatialMultinomialGMM."
        )
    if len(labels) > (limit := MAX_CLASSES.get(outcome, np.inf)):
        is_ordered = outcome == "ordered"
        raise ValueError(
            f"y has {len(labels):,} classes in {count_rows(int(np.sum(codes >= 0)))}, and the "
            f"limit is {limit}. If it is a quantity, such as a price, use "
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


def _ordered_levels(y: Any) -> pd.Index | None:
    """Return the levels of pandas' ordered categorical, or of polars' Enum."""
    dtype = getattr(y, "dtype", None)
    if getattr(dtype, "ordered", type(dtype).__name__ == "Enum"):
        return pd.Index(list(dtype.categories))  # type: ignore[union-attr]
    return None
