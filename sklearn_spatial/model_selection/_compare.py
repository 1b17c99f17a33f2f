"""Cross-validating several models on the same folds, and testing their differences."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from sklearn import config_context
from sklearn.base import BaseEstimator, is_classifier, is_regressor
from sklearn.exceptions import FitFailedWarning
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv, cross_validate
from sklearn.utils import check_consistent_length
from sklearn.utils.parallel import Parallel, delayed

from sklearn_spatial._data.places import locate
from sklearn_spatial._data.targets import is_known
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._rows.ids import check_target_index
from sklearn_spatial._rows.labels import read_labels
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._types import Array
from sklearn_spatial.model_selection._base import PASSAGES
from sklearn_spatial.model_selection._compare_error import N_CELLS, cells_of, error_of_mean
from sklearn_spatial.model_selection._compare_scores import deviance_scoring, score_cells
from sklearn_spatial.weights._recipe import Recipe

_FEW_GROUPS = 4


class _Fold(NamedTuple):
    score: float
    totals: Array  # Each cell's part of the score.
    seconds: float
    error: str = ""


def _run(
    model: Any, X: Any, y: Any, split: tuple[Array, Array], scoring: Any, cells: Array, params: Any
) -> _Fold:
    own, totals = cells[split[1]], np.zeros(N_CELLS)

    def scorer(fitted: Any, X: Any, y: Any) -> float:
        with config_context(enable_metadata_routing=False):
            score, values = score_cells(fitted, X, y, scoring, own)
        if not np.isfinite(score):
            raise ValueError(f"The score is {score}.")
        totals[:] = np.bincount(own, values, N_CELLS) / len(own)
        return score

    try:
        found = cross_validate(
            model, X, y, cv=[split], scoring=scorer, params=params or {}, error_score="raise"
        )
    except Exception as error:
        return _Fold(np.nan, totals, np.nan, f"{type(error).__name__}: {error}")
    return _Fold(found["test_score"][0], totals, found["fit_time"][0])


def _points(X: Any, y: Any, coords: Any, metric: str, holders: list[Any]) -> Array | None:
    """Locate the rows: by ``coords``, or as a splitter or a model does, or by X's geometry."""
    is_table = len(getattr(X, "shape", ())) == 2
    rows = Rows(X if is_table else np.zeros((len(X), 1)))
    if coords is None:
        holder = next((each for each in holders if getattr(each, "coords", None) is not None), None)
        if holder is not None:
            coords, metric = holder.coords, getattr(holder, "metric", metric)
        elif rows.geometry_name() is None:
            return None
    source, inputs = locate(rows, coords, metric)
    check_target_index(rows, y, source.id_sets())
    return source.points(inputs)


def _means(codes: Array, points: Array, size: int = 0) -> Array:
    counts = np.maximum(np.bincount(codes, minlength=size), 1)
    return np.column_stack([np.bincount(codes, axis, size) / counts for axis in points.T])


def _cells(points: Array | None, groups: Any, n: int) -> Array:
    if groups is not None:
        codes = pd.factorize(read_labels(np.asarray(groups), "groups").codes)[0]
        if codes.max() < _FEW_GROUPS - 1:
            warnings.warn(
                f"With fewer than {_FEW_GROUPS} groups the errors are mostly chance. Use smaller "
                "groups, or give coords and pass the splits themselves as cv.",
                stacklevel=3,
            )
        return codes % N_CELLS if points is None else cells_of(_means(codes, points)[codes])
    if points is not None:
        return cells_of(points)
    warnings.warn(
        "Nothing says where the rows are, so the errors take them as independent, and are too "
        "small if neighbours are alike. Pass coords, or groups.",
        stacklevel=3,
    )
    return np.random.default_rng(0).permutation(n) % N_CELLS


def _check(models: Any, scoring: Any) -> None:
    if not isinstance(models, Mapping) or not models:
        raise ValueError('models must be a dict of named estimators, such as {"logit": model}.')
    for name, model in models.items():
        if isinstance(model, type) or not hasattr(model, "fit"):
            raise ValueError(f"models[{name!r}] must be an estimator instance. Got {model!r:.80}.")
    if not (scoring is None or isinstance(scoring, str) or callable(scoring)):
        raise ValueError("scoring must be one name or one scorer. For several, compare again.")
    get_scorer(scoring)


def _scoring(models: Mapping[Any, Any], scoring: Any) -> Any:
    scoring = deviance_scoring(models.values(), scoring)
    if scoring == "neg_log_loss" and all(
        isinstance(model, BaseEstimator) and is_regressor(model) for model in models.values()
    ):
        raise ValueError('Regressors have no log loss. Pass scoring="neg_mean_squared_error".')
    return scoring


@documented(**PASSAGES)
def compare_models(
    models: Mapping[Any, Any],
    X: Any,
    y: Any,
    *,
    cv: Any = 5,
    scoring: Any = "neg_log_loss",
    coords: Any = None,
    metric: str = "euclidean",
    groups: Any = None,
    params: dict[str, Any] | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> pd.DataFrame:
    """Cross-validate models on the same folds, and test each against the best.

    Errors are paired, and allow for neighbours' losses being alike. They measure how the
    difference would vary over maps like this one.

    Parameters
    ----------
    models : dict
        Any scikit-learn estimators or Pipelines, by name. They are cloned.
    X : DataFrame or array of shape (n_samples, n_features)
        The rows, as every model takes them.
    y : array-like of shape (n_samples,)
        The target. Rows where it is missing go to ``fit``, and are not scored.
    cv : int, splitter or iterable of splits, default=5
        As in ``cross_val_score``. The folds are drawn once.
    scoring : str or callable, default="neg_log_loss"
        As in ``cross_val_score``: greater is better. None is accuracy, or a regressor's R².
        If any model is one of ours for counts, the default is minus the mean deviance, and None is
        the share of it explained. It is binomial if they all are, and else Poisson's.
    coords : names in ``X``, table or array, optional
        The rows' locations. By default those of ``cv``, of a model's recipe, or the
        geometry of ``X``.
    {metric}
    groups : array-like of shape (n_samples,), optional
        Passed to the splitter. Errors allow any correlation inside a group.
    params : dict, optional
        Passed to every model's ``fit``. Scores are not weighted.
    n_jobs : int, optional
        The number of fits to run at once.
    verbose : int, default=0
        Whether to show progress.

    Returns
    -------
    DataFrame
        A row for each model, in the order given. ``score`` is the mean over the folds, and
        ``difference`` that less the best model's, so never positive. ``std_err`` and the
        two-sided ``p_value`` are the difference's, not adjusted for the number of models.
        ``fit_time`` is the mean of a fold, in seconds. A model that fails in any fold has no
        score: a warning says why, as does a further column, ``error``.
        ``sklearn_spatial.plot.ComparisonDisplay`` draws the table.

    Examples
    --------
    >>> from sklearn_spatial import SpatialLogitLGMM
    >>> from sklearn_spatial.datasets import make_spatial_classification
    >>> from sklearn_spatial.model_selection import compare_models
    >>> sample = make_spatial_classification(400, rho=0.4, random_state=0)
    >>> models = {"plain": SpatialLogitLGMM(), "spatial": SpatialLogitLGMM(sample.W)}
    >>> table = compare_models(models, sample.data, sample.target, coords=sample.coords)
    >>> list(table.columns)
    ['score', 'difference', 'std_err', 'p_value', 'fit_time']
    """
    from tqdm.auto import tqdm

    _check(models, scoring)
    scoring = _scoring(models, scoring)
    check_consistent_length(X, y, groups)
    has_classes, strata = any(map(is_classifier, models.values())), y
    known = is_known(y) if np.size(y) == len(y) else np.ones(len(y), bool)
    if has_classes and (not known.all() or np.asarray(y).dtype == object):
        strata = np.where(known, pd.factorize(np.asarray(y, object).ravel())[0], -1)
    cv, rows = check_cv(cv, strata, classifier=has_classes), np.arange(len(y))
    splits = [
        (rows[train], rows[test][known[test]]) for train, test in cv.split(X, strata, groups=groups)
    ]
    if not splits or not all(len(test) for _, test in splits):
        raise ValueError("cv gave no folds, or one without test rows. A generator serves once.")
    settings = [value for model in models.values() for value in model.get_params().values()]
    points = _points(X, y, coords, metric, [cv, *(w for w in settings if isinstance(w, Recipe))])
    cells = _cells(points, groups, len(y))

    jobs = Parallel(n_jobs, return_as="generator")(
        delayed(_run)(model, X, y, split, scoring, cells, params)
        for model in models.values()
        for split in splits
    )
    total = len(models) * len(splits)
    done = list(tqdm(jobs, "Comparing", total, unit=" fits", disable=not verbose))
    results = [done[start : start + len(splits)] for start in range(0, total, len(splits))]
    shares = np.mean([np.bincount(cells[t], minlength=N_CELLS) / len(t) for _, t in splits], axis=0)
    centres = None if points is None else _means(cells, points, N_CELLS)[shares > 0]
    return _table(list(models), results, shares, centres)


def _failure(folds: list[_Fold]) -> str:
    failed = [k for k, fold in enumerate(folds) if fold.error]
    if not failed:
        return ""
    return (
        f"failed in {len(failed)} of {len(folds)} folds, first in fold {failed[0] + 1}. "
        f"{folds[failed[0]].error}"
    )


def _table(
    names: list[Any], results: list[list[_Fold]], shares: Array, centres: Array | None
) -> pd.DataFrame:
    failures = [_failure(folds) for folds in results]
    report = "\n".join(f"{name!r} {why}" for name, why in zip(names, failures, strict=True) if why)
    if all(failures):
        raise ValueError(f"No model could be scored in every fold.\n{report}")
    scores = np.array([np.mean([fold.score for fold in folds]) for folds in results])
    totals = np.array([np.mean([fold.totals for fold in folds], axis=0) for folds in results])
    best, tested = np.nanargmax(scores), shares > 0
    excess = (totals - totals[best])[:, tested] / shares[tested]
    errors, freedom = np.transpose([error_of_mean(row, shares[tested], centres) for row in excess])
    errors, differences = np.where(np.isnan(scores), np.nan, errors), scores - scores[best]
    with np.errstate(divide="ignore", invalid="ignore"):
        p_values = np.where(differences == 0, 1, 2 * special.stdtr(freedom, differences / errors))
    table = pd.DataFrame(
        {"score": scores, "difference": differences, "std_err": errors, "p_value": p_values},
        index=pd.Index(names, name="model", tupleize_cols=False),
    )
    table["fit_time"] = [pd.Series([fold.seconds for fold in folds]).mean() for folds in results]
    table.attrs["degrees_of_freedom"] = int(freedom[best])
    if report:
        table["error"] = failures
        warnings.warn(report, FitFailedWarning, stacklevel=3)
    return table
