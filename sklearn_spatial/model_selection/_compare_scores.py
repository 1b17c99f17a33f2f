"""A fold's score, and what each cell of the map adds to it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags

from sklearn_spatial._models.likelihood.families.binomial import Binomial
from sklearn_spatial._models.likelihood.families.count import Count
from sklearn_spatial._rows.columns import NamedColumns, column_names
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._types import Array

_RESPONSES = ("predict", "predict_proba", "predict_log_proba", "decision_function")


def _log_probabilities(model: Any, X: Any, y: Array) -> Array:
    """As scikit-learn's, but a fold may lack a class, and a class that was not seen gets zero."""
    probabilities = np.asarray(model.predict_proba(X))
    columns = pd.Index(model.classes_).get_indexer(y)
    own = np.where(columns < 0, 0, probabilities[np.arange(len(y)), columns])
    floor = np.finfo(np.result_type(probabilities, np.float32)).eps
    return np.log(np.clip(own, floor, 1 - floor))


# Scores that are means over the rows. Any other is split among the cells by a jackknife.
_BY_ROW: dict[str, Callable[[Any, Any, Array], Array]] = {
    "neg_log_loss": _log_probabilities,
    "accuracy": lambda model, X, y: np.ravel(model.predict(X)) == y,
    "neg_mean_squared_error": lambda model, X, y: -((np.ravel(model.predict(X)) - y) ** 2),
    "neg_mean_absolute_error": lambda model, X, y: -np.abs(np.ravel(model.predict(X)) - y),
}


def deviance_scoring(models: Iterable[Any], scoring: Any) -> Any:
    """Return the score that stands for the default, or for None, if some model is for counts."""
    finals = [*map(_final, models)]
    counts = [each for each in finals if "family" in getattr(each, "_constants", ())]
    if not counts or scoring not in ("neg_log_loss", None):
        return scoring
    # A Poisson model's expected counts may exceed the trials, where the binomial has no deviance.
    is_binomial = all(hasattr(each, "trials") for each in counts)
    parameter = "trials" if hasattr(counts[0], "trials") else "exposure"
    names = column_names(parameter, getattr(counts[0], parameter))
    return _Deviance(
        Binomial if is_binomial else Count, NamedColumns(parameter, names), not scoring
    )


def _final(model: Any) -> Any:
    """Return the estimator at the end of unfitted pipelines and searches."""
    if isinstance(model, Pipeline):
        return _final(model[-1])
    return model if getattr(model, "estimator", None) is None else _final(model.estimator)


@dataclass(frozen=True)
class _Deviance:
    """Minus the mean deviance of expected counts, or the share of it that is explained."""

    family: type[Count]
    size: NamedColumns
    is_share: bool

    def __call__(self, model: Any, X: Any, y: Array) -> Array:
        size = self.size.read(Rows(X))[:, 0] if self.size.names else None
        predicted = np.ravel(model.predict(X))
        deviances = self.family.deviance(y, predicted, size)
        if not self.is_share:
            return -deviances
        return 1 - deviances / self.family.null_deviance(y, size)


def _take(values: Any, rows: Array) -> Any:
    if isinstance(values, list):
        return [values[row] for row in rows]
    values = values.tocsr() if sparse.issparse(values) else values
    return getattr(values, "iloc", values)[rows]


class _CachedPredictions:
    """Wraps a fitted model, and serves parts of a fold from one prediction of the whole."""

    def __init__(self, model: Any, X: Any) -> None:
        self._model, self._X = model, X
        self._cache: dict[str, Array] = {}

    def part(self, rows: Array) -> Any:
        self._rows, self._part = rows, _take(self._X, rows)
        return self._part

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self._model)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._model, name)
        if name not in _RESPONSES:
            return found

        @wraps(found)
        def respond(X: Any, **options: Any) -> Any:
            if X is not self._part or options:
                return found(X, **options)
            if name not in self._cache:
                self._cache[name] = np.asarray(found(self._X))
            return self._cache[name][self._rows]

        return respond


def score_cells(model: Any, X: Any, y: Any, scoring: Any, cells: Array) -> tuple[float, Array]:
    """Return the score, and for each row a value whose mean over a cell is that cell's part."""
    if scoring is None:
        scoring = "accuracy" if is_classifier(model) else "r2"
    target = np.asarray(y)
    if target.dtype == object and target.ndim == 1:  # Missing values elsewhere left it as objects.
        y = target = np.asarray(pd.Series(target).infer_objects())
    by_row = _BY_ROW.get(scoring) if isinstance(scoring, str) else None
    by_row = scoring if isinstance(scoring, _Deviance) else by_row
    if by_row is not None and target.size == len(target):
        values = by_row(model, X, target.ravel()).astype(float)
        return float(values.mean()), values
    scorer, cached = get_scorer(scoring), _CachedPredictions(model, X)
    score = float(scorer(cached, cached.part(np.arange(len(cells))), y))
    values = np.zeros(len(cells))
    for cell in np.unique(cells) if np.isfinite(score) and np.ptp(cells) else []:
        rest = np.flatnonzero(cells != cell)
        try:
            without = scorer(cached, cached.part(rest), _take(y, rest))
        except ValueError:  # The cell holds all the fold's rows of a class.
            continue
        if np.isfinite(without):
            values[cells == cell] = (score - without) * len(rest) / (len(cells) - len(rest))
    return score, score + values - values.mean()
