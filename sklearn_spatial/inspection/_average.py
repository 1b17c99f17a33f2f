"""The mean prediction over some rows, with an error that allows for what they share."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sklearn_spatial._estimators.base import check_rows, inference_of
from sklearn_spatial._inference import tables
from sklearn_spatial._inference.average_effects import marked
from sklearn_spatial._inference.response import group_means
from sklearn_spatial._models.intervals import mean_predictions
from sklearn_spatial._rows.table import Rows, count_rows, examples
from sklearn_spatial._types import Array
from sklearn_spatial.inspection._chain import Chain


def average_prediction(
    model: Any, X: Any, by: Any = None, weights: Any = None, alpha: float = 0.05
) -> pd.DataFrame:
    """Return the mean prediction over the rows of ``X``, or over each group of them.

    A district's prevalence is this call, and so is a transition matrix, by the previous class. The
    interval is for the mean of the rows' true probabilities, or expected values. It allows for
    the rows sharing the coefficients, and a field or their neighbours' errors. Where the truth
    is a continuous surface, it is too short unless the model has a ``field``.

    Parameters
    ----------
    model : estimator
        A fitted model with coefficients, or a Pipeline or search that ends in one.
    X : DataFrame or array of shape (n_samples, n_features)
        Training units, held-out units or new places, as ``model`` takes them.
    by : name, list of names or array-like of shape (n_samples,), optional
        Groups of rows to average apart: columns or index levels of ``X``, or labels.
    weights : name or array-like of shape (n_samples,), optional
        Each row's weight in its mean, such as its population or its area.
    alpha : float, default=0.05
        The share of intervals that may miss.

    Returns
    -------
    DataFrame
        A row ``all``, or one for each group, after a level for the class if there are many.
        Columns ``estimate``, ``std_err``, ``ci_low`` and ``ci_high``. The interval of a
        probability is symmetric in the log-odds.

    Examples
    --------
    >>> from sklearn_spatial import SpatialProbitGMM
    >>> from sklearn_spatial.datasets import make_spatial_classification
    >>> from sklearn_spatial.inspection import average_prediction
    >>> sample = make_spatial_classification(500, rho=0.5, random_state=0)
    >>> model = SpatialProbitGMM(sample.W).fit(sample.data, sample.target)
    >>> is_east = sample.coords["x"] > 0.5
    >>> average_prediction(model, sample.data, by=is_east).shape
    (2, 4)
    """
    chain, rows = Chain.with_coefficients(model), Rows(X)
    results = inference_of(chain.model, alpha)
    everything = tables.Groups(np.zeros(rows.n, int), pd.Index(["all"]))
    groups = tables.Groups.of(rows, by, False) or everything
    weights = _weights(rows, weights)
    _check_none_is_empty(groups, weights)
    features = check_rows(chain.model, chain.transform(X))
    values, errors = mean_predictions(results, features, group_means(groups.codes, weights))
    table = tables.change_table(values, errors, alpha, results.response.classes, groups.labels)
    table = table.rename(columns={"change": "estimate"})
    if results.is_classifier:
        shares = np.clip(table["estimate"].to_numpy(), 0, 1)
        half = tables.critical_value(alpha) * table["std_err"].to_numpy()
        half = np.minimum(half / np.maximum(shares * (1 - shares), 1e-300), 700)
        table["ci_low"], table["ci_high"] = special.expit(special.logit(shares) + [-half, half])
    else:
        table[["ci_low", "ci_high"]] = table[["ci_low", "ci_high"]].clip(*results.bounds)
    return marked(results, table, alpha)


def _weights(rows: Rows, given: Any) -> Array:
    if given is None:
        return np.ones(rows.n)
    if isinstance(given, str):
        given = np.asarray(rows.column(given, "weights"))
    if np.shape(given) != (rows.n,):
        raise ValueError(
            f"weights has the shape {np.shape(given)}, but X has {count_rows(rows.n)}. Give one "
            "weight for each row, or the name of a column."
        )
    if isinstance(given, pd.Series) and not (rows.index is None or given.index.equals(rows.index)):
        raise ValueError(
            "The index of weights is not that of X. Use weights.loc[X.index], or "
            "weights.to_numpy() if it is in the order of X already."
        )
    values = pd.to_numeric(pd.Series(given), errors="coerce").to_numpy(float, na_value=np.nan)
    if (faulty := ~(np.isfinite(values) & (values >= 0))).any():
        labels = np.arange(rows.n) if rows.index is None else rows.index
        raise ValueError(
            f"weights is negative, missing or not a finite number in "
            f"{count_rows(int(faulty.sum()))}: {examples(labels[faulty])}. A weight of zero leaves "
            "a row out of its mean."
        )
    return values


def _check_none_is_empty(groups: tables.Groups, weights: Array) -> None:
    empty = list(groups.labels[np.bincount(groups.codes, weights) == 0])
    if isinstance(groups.labels, pd.CategoricalIndex):
        empty += list(groups.labels.categories.difference(groups.labels.astype(object)))
    if empty:
        raise ValueError(
            f"Some groups have no row, or no row with a weight above zero, and so no mean: "
            f"{examples(empty)}. Give them rows, or drop them from by; for a categorical, with "
            ".cat.remove_unused_categories()."
        )
