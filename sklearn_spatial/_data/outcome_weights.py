"""Sample weights and class weights, as one weight for each unit's outcome."""

from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._rows.ids import check_same_rows
from sklearn_spatial._rows.table import count_rows, examples
from sklearn_spatial._types import Array


def outcome_weights(
    training: TrainingData, y: Any, sample_weight: Any, by_class: Any
) -> Array | None:
    """Return each unit's sample weight times its class's, or None if neither kind was given."""
    if sample_weight is None and by_class is None:
        return None
    weights = training.labelled * 1.0
    if sample_weight is not None:
        index = training.index if training.index is not None else getattr(y, "index", None)
        weights = _sample_weights(sample_weight, index, training)
    if (classes := training.classes) is not None:
        totals = np.bincount(np.maximum(training.y, 0), weights, len(classes))[training.ranks]
        factors = _class_weights(by_class, classes, totals)
        weights = weights * factors[np.argsort(training.ranks)][training.y]
        if np.count_nonzero(totals * factors) < 2:
            raise ValueError(
                "The weights leave only one class, or none, with a weight above zero, and a "
                "classifier needs two. Check sample_weight and class_weight."
            )
    return weights


def _sample_weights(given: Any, index: Any, training: TrainingData) -> Array:
    n, is_pandas = len(training.y), isinstance(given, pd.Series)
    try:
        values = given.to_numpy(float, na_value=np.nan) if is_pandas else np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"sample_weight must be numbers, one for each row ({error}). Pass the column itself, "
            "not its name."
        ) from error
    if values.shape not in ((), (n,)):
        raise ValueError(
            f"sample_weight has the shape {values.shape}, but X has {count_rows(n)}. Give one "
            "weight for each row."
        )
    if is_pandas and isinstance(index, pd.Index):
        check_same_rows(index, given.index, "sample_weight")
    # A unit without a label needs no weight.
    values = np.where(training.labelled, np.broadcast_to(values, n)[training.order], 0.0)
    for faulty, fault in ((~np.isfinite(values), "missing or infinite"), (values < 0, "negative")):
        if faulty.any():
            raise ValueError(
                f"sample_weight is {fault} in {count_rows(faulty.sum())}. Give every labelled row "
                "a finite weight; zero keeps a row as a neighbour, without its outcome."
            )
    if not values.any():
        raise ValueError(
            "sample_weight is zero in every labelled row, so there is nothing to fit. At least "
            "one weight must be non-zero."
        )
    return values


def _class_weights(given: Any, classes: Array, totals: Array) -> Array:
    """Return each class's factor, as scikit-learn's ``compute_class_weight`` defines it."""
    if given is None:
        return np.ones(len(classes))
    if isinstance(given, str):
        return totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)
    labels = classes.tolist()
    # A fold may lack a class. But an unknown key beside a class without one is a mistake.
    if (unknown := [key for key in given if key not in labels]) and set(labels) - set(given):
        raise ValueError(
            f"class_weight names {examples(unknown)}, but the classes are {examples(labels, 8)}. "
            "Use those as its keys."
        )
    factors = np.array([given.get(label, 1) for label in labels], float)
    if not (np.isfinite(factors) & (factors >= 0)).all():
        raise ValueError(f"class_weight must hold finite numbers, none negative. Got {given!r}.")
    return factors
