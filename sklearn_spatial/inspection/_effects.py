"""Average effects of the variables of ``X``, through any steps before the model."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._estimators.base import inference_of
from sklearn_spatial._inference.average_effects import (
    effects_at,
    training_variables,
    warn_of_effects,
)
from sklearn_spatial._inference.tables import Groups
from sklearn_spatial._inference.variables import Variables
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._rows.formula import Formula
from sklearn_spatial._rows.table import Rows, count_rows
from sklearn_spatial.inspection._chain import Chain
from sklearn_spatial.inspection._steps import Steps


def effects(
    estimator: Any,
    X: Any = None,
    *,
    variables: Any = None,
    method: str = "dydx",
    discrete: Any = None,
    by: Any = None,
    per_unit: bool = False,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Return each variable's direct, indirect and total effect, in the units of ``X``.

    The effects are on the unconditional probability, or on the target. A number gets the
    derivative. A boolean, a string or a categorical gets the change from its base level. The
    direct effect changes one unit and reads that unit; the total effect changes all rows of ``X``.

    Parameters
    ----------
    estimator : estimator
        A fitted model with coefficients, or a Pipeline or search that ends in one.
    X : DataFrame or array of shape (n_samples, n_features), optional
        The training rows, as ``estimator`` takes them. A model without steps knows its own, and
        so does our Pipeline until it is pickled.
    variables : list of names, optional
        The variables whose effects are wanted. The others cost nothing.
    method : {"dydx", "eyex", "dyex", "eydx"}, default="dydx"
        As in statsmodels: ``ey`` takes the logarithm of the prediction, and ``ex`` that of the
        variable, so ``"eyex"`` is the mean elasticity. Levels keep their change from the base.
    discrete : list of names, optional
        Numeric columns, such as those of 0 and 1, to treat as levels.
    by : name, list of names or array-like of shape (n_samples,), optional
        Groups of rows to average apart: columns or index levels of ``X``, or labels.
    per_unit : bool, default=False
        Whether to give the effect on each row, and not the mean.
    alpha : float, default=0.05
        The share of intervals that may miss.

    Returns
    -------
    DataFrame
        A row for each variable or level, such as ``age`` and ``wall[wood]``. Before that index
        level come those of the class, if there are many, and of the group or unit. The columns
        are ``direct``, ``indirect`` and ``total``, each also with ``_se``, ``_p_value``,
        ``_ci_low`` and ``_ci_high``. Sample weights weigh the means.

    Examples
    --------
    >>> from sklearn.preprocessing import PolynomialFeatures, StandardScaler
    >>> from sklearn_spatial import SpatialLagRegressor
    >>> from sklearn_spatial.datasets import make_local_lag_regression
    >>> from sklearn_spatial.inspection import effects
    >>> from sklearn_spatial.pipeline import make_pipeline
    >>> sample = make_local_lag_regression(300, random_state=0)
    >>> steps = PolynomialFeatures(include_bias=False), StandardScaler()
    >>> pipeline = make_pipeline(*steps, SpatialLagRegressor(sample.W))
    >>> list(effects(pipeline.fit(sample.data, sample.target), sample.data).index)
    ['x0']
    """
    chain = Chain.with_coefficients(estimator)
    X = chain.training_rows if X is None and chain.steps else X
    if X is None and (chain.steps or by is not None or per_unit):
        raise ValueError("effects needs X here: pass the training rows, as they were given to fit.")
    results = inference_of(chain.model, alpha)
    groups = None if X is None else Groups.of(Rows(X), by, per_unit)
    batch, known = training_variables(results) if X is None else _variables(chain, X)
    _warn_if_partial(batch)
    table = effects_at(results, batch, known, alpha, groups, discrete, variables, method)
    warn_of_effects(results, not chain.steps, discrete)
    return table


def _variables(chain: Chain, X: Any) -> tuple[JointBatch, Variables]:
    if chain.steps:
        steps = Steps(chain, X)
        return chain.place(steps.transformed), steps
    batch, training, rows = chain.place(X), chain.results.training, Rows(X)
    if isinstance(training.encoder, Formula):
        return batch, Variables.of_formula(training.encoder, training.encoder.frame_of(rows))
    columns = training.feature_columns
    return batch, Variables(rows.frame(columns), rows.feature_names(columns))


def _warn_if_partial(batch: JointBatch) -> None:
    """Warn if the rows have neighbours that are not among them, and so cannot change."""
    outside = np.ones(len(batch.origin))
    outside[batch.rows] = 0
    if not outside.any():
        return
    if count := np.count_nonzero(sum(g @ outside for g in batch.graphs.values()) * (1 - outside)):
        warnings.warn(
            f"{count_rows(int(count))} of X have training units for neighbours that are not in X. "
            "Only the rows of X change, so the indirect and total effects leave those neighbours "
            "out. Pass all training rows, and pick a part of them with by=.",
            stacklevel=3,
        )
