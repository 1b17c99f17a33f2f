"""The held-out score against the radius, or any other number that a search tried."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array
from sklearn_spatial.plot import _common

_NEIGHBOURHOOD_SIZES = ("radius", "k", "bandwidth")


def _searched(results: pd.DataFrame, param: str | None) -> str:
    """Return the one searched parameter that ``param`` names, in full or by its last part."""
    names = [column.removeprefix("param_") for column in results if column.startswith("param_")]
    wanted = _NEIGHBOURHOOD_SIZES if param is None else (param,)
    found = [name for name in names if any(f"__{name}".endswith(f"__{end}") for end in wanted)]
    if param is None and not found:
        found = names
    if len(found) != 1:
        raise ValueError(f"param must name one of the searched parameters: {names}.")
    return found[0]


def _score_name(search: Any, results: pd.DataFrame, scoring: str | None) -> str:
    names = [key.removeprefix("mean_test_") for key in results if key.startswith("mean_test_")]
    if len(names) == 1 and scoring in (None, search.scoring):
        return names[0]
    name = search.refit if scoring is None else scoring
    if name not in names:
        raise ValueError(f"scoring must name one of the search's scores: {names}.")
    return name


@public("sklearn_spatial.plot")
@dataclass(eq=False, repr=False)
class SearchDisplay:
    """The held-out score against a searched parameter, such as the radius.

    Use `from_search`. The band is one standard error of the mean over the folds, after taking
    out what each fold adds to all values alike.

    Parameters
    ----------
    values : ndarray of shape (n_values,)
        The parameter's values, in rising order.
    scores : ndarray of shape (n_values, n_folds)
        The held-out scores; higher is better.
    param_name, score_name : str, optional
        For the axes. A score named ``neg_...`` is drawn as the loss that it stands for.

    Attributes
    ----------
    ax_, figure_, line_, band_, best_ : matplotlib objects
        The axes, their figure, the mean score, its band, and the ring around the best value.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sklearn_spatial import SpatialLagRegressor
    >>> from sklearn_spatial.datasets import make_local_lag_regression
    >>> from sklearn_spatial.plot import SearchDisplay
    >>> from sklearn_spatial.weights import RadiusWeights
    >>> sample = make_local_lag_regression(300, random_state=0)
    >>> model = SpatialLagRegressor(RadiusWeights(0.1, coords=sample.coords))
    >>> search = GridSearchCV(model, {"W__radius": [0.1, 0.15]}).fit(sample.data, sample.target)
    >>> SearchDisplay.from_search(search).scores.shape
    (2, 5)
    """

    values: Array
    scores: Array
    _: KW_ONLY
    param_name: str = "value"
    score_name: str = "score"

    @_common.with_passages
    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw the curve.

        Parameters
        ----------
        {ax}
        **style : dict
            Passed to matplotlib's ``plot``, such as ``color`` or ``label``.

        Returns
        -------
        self
        """
        ax = _common.axes(ax, (5.6, 3.8))
        values, scores = np.asarray(self.values, float), np.asarray(self.scores, float)
        sign, folds = -1 if self.score_name.startswith("neg_") else 1, scores.shape[1]
        mean = sign * scores.mean(axis=1)
        paired = scores - pd.DataFrame(scores).dropna().mean().to_numpy()
        error = paired.std(axis=1) / np.sqrt(max(folds - 1, 1))

        (self.line_,) = ax.plot(values, mean, **({"color": _common.BLUE, "marker": "o"} | style))
        colour = self.line_.get_color()
        self.band_ = ax.fill_between(
            values, mean - error, mean + error, color=colour, alpha=0.2, lw=0
        )
        best = pd.Series(sign * mean).fillna(-np.inf).argmax()
        (self.best_,) = ax.plot(values[best], mean[best], "o", ms=14, mfc="none", mec=_common.RED)
        if values[0] > 0 and values[-1] >= 8 * values[0]:
            ax.set_xscale("log")
        if len(values) <= 10:
            ax.set_xticks(values, [f"{value:g}" for value in values])
            ax.set_xticks([], minor=True)
        name = self.score_name.removeprefix("neg_").replace("_", " ")
        ax.set(xlabel=_common.literal(self.param_name), ylabel=_common.literal(f"Held-out {name}"))
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    @_common.with_passages
    def from_search(
        cls,
        search: Any,
        param: str | None = None,
        *,
        scoring: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw the scores of a fitted search.

        Where other parameters were searched too, each value shows its best candidate. Of a
        halving search the first round is shown, the only one that scores all candidates alike.

        Parameters
        ----------
        search : GridSearchCV or another of scikit-learn's searches
            The fitted search.
        param : str, optional
            The parameter, in full or by its last part. By default the radius, ``k`` or
            bandwidth, or the only one searched.
        scoring : str, optional
            One of several scores; by default the one that the search refitted on.
        {ax_style}

        Returns
        -------
        SearchDisplay
        """
        check_is_fitted(search, "cv_results_")
        results = pd.DataFrame(search.cv_results_)
        name, score = _searched(results, param), _score_name(search, results, scoring)
        if "iter" in results:
            results = results[results["iter"] == 0]
        column = f"param_{name}"
        results = results.dropna(subset=column)
        if not all(isinstance(value, Real) for value in results[column]):
            raise ValueError(f"The values of {name} must all be numbers to lie along an axis.")
        results = results.sort_values(f"mean_test_{score}", ascending=False)
        results = results.drop_duplicates(column).sort_values(column)
        folds = [f"split{k}_test_{score}" for k in range(search.n_splits_)]
        display = cls(
            results[column].to_numpy(float),
            results[folds].to_numpy(float),
            param_name=name.rsplit("__", 1)[-1],
            score_name=search.scoring if isinstance(search.scoring, str) else score,
        )
        return display.plot(ax, **style)
