"""Docstring passages for the parameters that mean the same in every estimator."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Documented = TypeVar("Documented")

PASSAGES = {
    "W": """\
W : graph or recipe, optional
    The neighbours whose latent outcome enters a unit's own: a libpysal ``Graph`` or
    ``W``, a matrix, a table of edges, or a recipe from ``sklearn_spatial.weights``.
    Without any weights the model is the plain one.""",
    "M": """\
M : graph or recipe, optional
    The neighbours of a second lag.""",
    "error_W": """\
error_W : graph or recipe, optional
    The neighbours whose errors are correlated with a unit's own.""",
    "formula": """\
formula : str, optional
    The right-hand side of a formula, such as ``"age + I(age**2) + wall * size"``, read
    by formulaic. A formula runs as code, so use none from a stranger.
durbin : bool or list of str, default=False
    The variables, or all, whose mean among the neighbours in ``W`` is a feature too.""",
    "period": """\
period : str or int, optional
    The column or index level of ``X`` that holds each row's period; its position, for
    an array. Units are then linked within a period only, a fixed graph's ids match the
    remaining index level, and each period has its own intercept.""",
    "panel": """\
{period}
pool_lags : bool, default=True
    Whether the periods share their lags.""",
    "cluster": """\
cluster : names in ``X`` or Series, optional
    Groups inside which standard errors allow any correlation, beside that between
    neighbours. Two names give two-way clusters. In a panel, the place by default.""",
    "C": """\
C : float, default=np.inf
    The inverse strength of a ridge penalty on the features' coefficients, as in
    ``LogisticRegression``. Intercepts and lags are not penalised.""",
    "class_weight": """\
class_weight : dict or "balanced", optional
    A weight for the outcomes of each class. It multiplies ``sample_weight``.""",
    "unlabelled": """\
unlabelled : {"error", "keep"}, default="error"
    With ``"keep"``, a row whose ``y`` is missing stays in the graph, and lends its
    features to its neighbours.""",
    "sample_weight": """\
sample_weight : array-like of shape (n_samples,), optional
    The weight of each unit's own outcome, never of its links. Standard errors take
    them as sampling weights.""",
    "new_rows": """\
new_rows : {"auto", "alone", "together"}, default="auto"
    Whether each row to predict has only the training units for neighbours, or the other
    rows of the call as well. ``"auto"`` is ``"alone"`` for a recipe on points with
    ``conditional=True``. It can be changed after the fit.""",
    "standardize": """\
standardize : bool, default=True
    Whether each unit's weights are scaled to sum to one.""",
    "fit_intercept": """\
fit_intercept : bool, default=True
    Whether the model has a constant.""",
    "instrument_order": """\
instrument_order : int or "limit", default=2
    The highest power of the weights among the instruments ``X, WX, W²X, ...``.
    ``"limit"`` takes the first lag and the limit of the powers, ``X, WX, W∞X``.""",
    "adjust": """\
adjust : bool, default=True
    Whether to undo the shrinkage of the coefficients that linearising causes.""",
    "second_step": """\
second_step : {"instruments", "weights", None}, default="instruments"
    ``None`` is two-stage least squares, ``"weights"`` follows it with the optimal
    weighting matrix, and ``"instruments"`` uses the optimal instruments.""",
    "inverse": """\
inverse : {"exact", "series", "limit"}, default="exact"
    How ``I - ρW`` is inverted. ``"series"`` stops the power series at ``series_order``;
    ``"limit"`` replaces powers above the first by their limit, which suits dense blocks.
series_order : int, default=3
    The last power of the series.""",
    "conditional": """\
conditional : bool, default=True
    Whether predictions use the training neighbours' labels as well as their features.
    It can be switched off after the fit, for scenarios.""",
    "cov_type": """\
cov_type : {"spatial", "independent"}, default="spatial"
    Whether standard errors allow for correlated neighbours. It can be changed after
    the fit.""",
    "iterations": """\
max_iter : int, default=200
    The most steps in each stage of the descent.
tol : float, default=1e-5
    The descent stops at a step shorter than this many standard errors.""",
    "verbose": """\
verbose : int, default=0
    Whether to show progress.""",
    "random_state": """\
random_state : int, RandomState or None, default=0
    Seeds the choice of hidden labels and any simulation. None counts as 0.""",
    "X_y": """\
X : DataFrame or array of shape (n_samples, n_features)
    The features. A frame's index says which unit each row is.
y : array-like of shape (n_samples,)
    The target.""",
    "rows": """\
Parameters
----------
X : DataFrame or array of shape (n_samples, n_features)
    Training units, held-out units or new places.
W, M, error_W : graph or recipe, optional
    The weights of another map, one for each that the fit had. Every row is then a new
    unit of that map, and no training label counts.""",
    "alpha": """\
alpha : float, default=0.05
    The share of intervals that may miss.""",
    "replaced_": """\
replaced_ : bool
    Whether the linearised estimate was replaced by the likeliest stable fit, whose
    numbers and standard errors the model then holds.""",
    "periods_": """\
periods_ : ndarray of shape (n_periods,)
    The sorted periods. Only with ``period``.""",
    "binary_attributes": """\
classes_ : ndarray of shape (2,)
    The labels; the model is for the second.
coef_ : ndarray of shape (1, n_features)
    The coefficients of the columns that are features.
intercept_ : ndarray of shape (1,) or (1, n_periods)
    The constant.
rho_ : float or ndarray of shape (n_periods,)
    The lag on ``W``, or zero without it; an array with ``pool_lags=False``.
{periods_}
n_iter_ : int
    The solver's steps.""",
}


def documented(**own: str) -> Callable[[Documented], Documented]:
    """Replace each docstring line ``{name}`` by the passage of that name, here or in ``own``."""
    passages = PASSAGES | own

    def expand(text: str) -> str:
        def passage(match: re.Match[str]) -> str:
            return textwrap.indent(expand(passages[match[2]]), match[1])

        return re.sub(r"^( *)\{(\w+)\}$", passage, text, flags=re.MULTILINE)

    def fill(target: Documented) -> Documented:
        target.__doc__ = expand(target.__doc__ or "")
        return target

    return fill


def fit_documented(fit: Any) -> Any:
    """Add the sections on its parameters and its result to the one-line docstring of a ``fit``."""
    names = inspect.signature(fit).parameters
    weights = ", ".join(name for name in ("W", "M", "error_W") if name in names)
    sections = [
        f"{fit.__doc__}\n\nParameters\n----------\n{PASSAGES['X_y']}",
        f"{weights} : graph or recipe, optional\n    Weights to use instead of the constructor's.",
        *[PASSAGES["sample_weight"]] * ("sample_weight" in names),
        "\nReturns\n-------\nself\n",
    ]
    fit.__doc__ = "\n".join(sections)
    return fit
