"""From training data to results, by stacking."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._models.stacking.cross_fitting import fit_stack
from sklearn_spatial._models.stacking.results import StackResults, queries
from sklearn_spatial._predict.rowwise import representatives
from sklearn_spatial._types import Array


def fit_by_stacking(fitting: Fitting, estimator: Any) -> StackResults:
    training, n = fitting.training, len(fitting.training.y)
    y = training.y.copy()
    weights = np.ones(n) if training.weights is None else training.weights.copy()
    copies = training.copies
    if not training.sources:
        copies = _copies_without_a_map(training.features, y, weights)
        training = replace(training, y=y, weights=None if training.weights is None else weights)
    if copies is not None:
        weights = np.bincount(copies, weights, n)
    counted = (weights > 0) & training.labelled
    if len(np.unique(y[counted])) < 2:  # Copies of one row disagree.
        weights, counted = training.labelled * 1.0, training.labelled
    order = _class_order(training.features[counted], y[counted], len(training.ranks))
    y = np.append(np.argsort(order), -1).astype(y.dtype)[y]
    training, units = replace(training, y=y, ranks=np.argsort(order)), np.arange(n)
    stack = fit_stack(
        queries(training, training, units, units),
        np.maximum(y, 0),
        weights * counted,
        groups=representatives(Matcher(training), counted) if training.linked else units,
        estimator=estimator,
        classes=np.asarray(training.classes)[order],
        encoding=training.encoder,
        named=fitting.settings["has_feature_names"],
        conditional=fitting.settings["conditional"],
        seed=fitting.seed,
        report=fitting.report,
    )
    return fitting.results(StackResults, training=training, stack=stack)


def _class_order(features: Array, codes: Array, n_classes: int) -> Array:
    """Order the classes by size, then by where they lie, so that their names decide nothing."""
    # Units with equal features share a position, since their order may be that of the rows.
    positions = np.cumsum(np.append(True, (features[1:] != features[:-1]).any(axis=1)))
    first = np.full(n_classes, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    sizes = np.bincount(codes, minlength=n_classes)
    return np.lexsort([first, np.bincount(codes, positions, n_classes), -sizes])


def _copies_without_a_map(features: Array, y: Array, weights: Array) -> Array:
    """Sort the labels of equal rows in place, and return for each unit the first that it copies.

    Equal rows are copies, and not chance, if their labels agree and two features are continuous.
    """
    _, first, same = np.unique(features, axis=0, return_index=True, return_inverse=True)
    same = same.ravel()
    # Nothing but its label tells a unit from another with the same features.
    order = lexical_order([same, y, weights], len(y))
    for values in (y, weights):
        values[np.argsort(same, kind="stable")] = values[order]
    continuous = pd.DataFrame(features[first]).nunique() > max(0.9 * len(first), 3)
    are_copies = continuous.sum() > 1 and np.array_equal(y, y[first[same]])
    return first[same] if are_copies else np.arange(len(y))
