"""Support for scikit-learn's tools that drop columns. No other file reads the call stack."""

import sys
from types import FrameType
from typing import Any

import numpy as np
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.utils.validation import check_is_fitted

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._rows.fields import names_in
from sklearn_spatial._types import Array


def _selector_in(frame: FrameType | None) -> Any:
    """Return the selector whose own code runs in ``frame``, or None."""
    while frame and frame.f_globals.get("__name__", "").startswith("sklearn.feature_selection"):
        if isinstance(frame.f_locals.get("self"), RFE | SelectFromModel):
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


class Coefficients:
    """``coef_``, which a selector gets with one entry for each column of ``X``.

    Selectors take ``coef_`` before ``feature_importances_``, and never check its length. Where
    some columns are coordinates, they would credit each coefficient to another column and keep
    the noise. No tag or hook tells them so: only the caller shows that a selector is asking.
    """

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        if model is None or "coef_" not in vars(model):
            raise AttributeError("coef_ is set by fit.")
        coef, selector = vars(model)["coef_"], _selector_in(sys._getframe(1))
        if selector is None:
            return coef
        aligned = np.shape(coef)[-1] == len(model._results.training.feature_columns)
        if aligned and np.shape(coef)[-1] == model.n_features_in_ and not _has_formula(model):
            return coef
        return _importances(model, selector)

    def __set__(self, model: Any, value: Array) -> None:
        vars(model)["coef_"] = value


def _has_formula(model: Any) -> bool:
    return getattr(model, "formula", None) is not None


def feature_importances(model: Any) -> Array:
    """The size of the coefficients of each column of ``X``, for feature selectors.

    Columns that the model cannot do without, such as coordinates, rank first. Scale the
    features before comparing them.
    """
    check_is_fitted(model)
    selector = _selector_in(sys._getframe(1))
    if "coef_" not in vars(model) or (_has_formula(model) and selector is None):
        raise AttributeError("This model has no coefficient for each column of X.")
    return _importances(model, selector)


def _importances(model: Any, selector: Any) -> Array:
    if _has_formula(model):
        raise ValueError(
            "With a formula, the coefficients belong to terms and not to the columns of X, "
            f"so {type(selector).__name__} cannot rank the columns. Make the terms in a "
            "Pipeline step, or use permutation_importance."
        )
    training, coef = model._results.training, vars(model)["coef_"]
    own = np.array(training.feature_columns, dtype=np.intp)
    columns = np.append(own, own[training.lagged])
    needed = np.setdiff1d(np.arange(model.n_features_in_), own)
    if selector is not None:
        _check_positions(model, selector, needed)
        _check_room(selector, len(needed))
    if not len(own):
        return np.ones(len(needed))
    squares = np.reshape(coef**2, (-1, len(columns))).sum(axis=0)
    sizes = np.sqrt(np.bincount(columns, squares, model.n_features_in_))
    # Ranking first would raise a threshold that is the mean; sitting just above it does not.
    by_mean = isinstance(selector, SelectFromModel) and selector.max_features is None
    by_mean = by_mean and selector.threshold in (None, "mean")
    sizes[needed] = (np.mean if by_mean else np.max)(sizes[own]) * (1 + 1e-9) + 1e-100
    return sizes


def _positions(model: Any, training: TrainingData) -> list[int]:
    """Return the columns of ``X`` that the parameters name by position."""
    fields = [field for source in training.sources.values() for field in source.fields.values()]
    names = [training.period, *(name for field in fields for name in field.names or [])]
    for parameter in ("cluster", "durbin"):
        names += names_in(getattr(model, parameter, None)) or []
    return [int(at) for at in names if isinstance(at, int | np.integer) and type(at) is not bool]


def _check_positions(model: Any, selector: Any, needed: Array) -> None:
    """Refuse positions that would come to mean other columns as features are dropped."""
    if hasattr(model, "feature_names_in_") and isinstance(selector, SelectFromModel):
        return
    for at in _positions(model, model._results.training):
        passed = range(at + 1) if at >= 0 else range(model.n_features_in_)[at:]
        if not np.isin(passed, needed).all():
            raise ValueError(
                f"{type(selector).__name__} drops columns, after which position {at} of X is "
                "another column. Put the coordinates, and any period or group, in the first "
                "columns of X, as in coords=[0, 1]; and set durbin to True or False."
            )


def warnings_of_moved_columns(model: Any, training: TrainingData) -> list[str]:
    """Warn inside a tool that hands over any subset of the columns, without their names."""
    frame: FrameType | None = sys._getframe(1) if _positions(model, training) else None
    while frame:
        ours = frame.f_globals.get("__name__", "").startswith("sklearn.")
        for tool in filter(_moves_columns, frame.f_locals.values() if ours else ()):
            return [
                f"{type(tool).__name__} passes on subsets of the columns, so positions such as "
                "coords=[0, 1] come to mean features, and the lag is wrong. In bagging, leave "
                "max_features and bootstrap_features alone. To choose features, use RFE or "
                "SelectFromModel."
            ]
        frame = frame.f_back
    return []


def _check_room(selector: Any, needed: int) -> None:
    """Refuse to choose so few columns that the coordinates would leave no room for a feature."""
    if isinstance(selector, RFE):
        wanted = selector.n_features_to_select or 0.5
        wanted = int(wanted * selector.n_features_in_) if isinstance(wanted, float) else wanted
    else:
        wanted = selector.max_features
    if needed and isinstance(wanted, int | np.integer) and wanted <= needed:
        raise ValueError(
            f"The selector is to keep {wanted} of the columns, but {needed} hold coordinates, "
            "periods or groups, which the model needs and which count too. Set "
            f"n_features_to_select, min_features_to_select or max_features to {needed + 1} or more."
        )


def _moves_columns(tool: Any) -> bool:
    name = type(tool).__name__
    if name in ("BaggingClassifier", "BaggingRegressor"):
        whole = 1.0 if isinstance(tool.max_features, float) else tool.n_features_in_
        return bool(tool.bootstrap_features or tool.max_features != whole)
    return name in ("SequentialFeatureSelector", "IterativeImputer")
