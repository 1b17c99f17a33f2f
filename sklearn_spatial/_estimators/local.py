"""The regression and the logit or probit whose lag varies over the map."""

from functools import partial
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from sklearn_spatial._data.places import Locations
from sklearn_spatial._estimators import linear
from sklearn_spatial._estimators.base import results_of
from sklearn_spatial._estimators.classifier import SpatialClassifier
from sklearn_spatial._estimators.docstrings import documented, fit_documented
from sklearn_spatial._estimators.parameters import FLAG, RULES, one_of
from sklearn_spatial._estimators.regressor import SpatialRegressor
from sklearn_spatial._models.local.fit import fit_local_classification, fit_local_regression
from sklearn_spatial._models.local.results import in_row_order
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array
from sklearn_spatial.weights._recipe import Recipe

PASSAGES = {
    "local": """\
coords : table of locations, or names in ``X``, optional
    Where the units are, in the forms that a recipe's ``coords`` takes. By default the
    recipe's own, or the geometry column of ``X``.
bandwidth : float or "cv", default="cv"
    The h of the window ``exp(-(distance / h)²)``, in the unit of the coordinates (metres
    on the sphere), or ``"cv"`` to choose it by cross-validation.
adaptive : bool, default=False
    Whether ``bandwidth`` counts neighbours: h is then the distance to the last of them.
local_intercept : bool, default=True
    Whether the intercept varies too. Without it, every regional difference in the
    target's level is put down to the lag.
metric : {"euclidean", "haversine"}, optional
    How ``coords`` is measured; ``"haversine"`` takes longitude and latitude in degrees.
    By default the recipe's metric, or else Euclidean.""",
    "local_attributes": """\
rho_ : ndarray of shape (n_samples,)
    The lag at each row of ``X``; zeros without ``W``.
rho_se_ : ndarray of shape (n_samples,)
    Its error: that of sampling, joined with an estimate of the bias of smoothing.
bandwidth_ : float
    The bandwidth used: a count if ``adaptive``, and infinite without ``W``.""",
}


def _is_bandwidth(value: Any) -> bool:
    if isinstance(value, str):
        return value == "cv"
    return isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0


def _names_columns(value: Any) -> bool:
    if value is None or FLAG[0](value):
        return True
    names = np.ravel(np.array(value, object))
    return all(isinstance(name, str | Integral) and not FLAG[0](name) for name in names)


_RULES = RULES | {
    "bandwidth": (_is_bandwidth, 'a positive number or "cv"'),
    "adaptive": FLAG,
    "local_intercept": FLAG,
    "metric": one_of(None, "euclidean", "haversine"),
    "link": one_of("logit", "probit"),
    "local_features": (_names_columns, "a list of names or positions of columns, or True"),
    "quadratic": FLAG,
}


def _locations(model: Any, W: Any) -> dict[str, Locations]:
    """Return the model's own locations, unless its recipe has them."""
    W = model.W if W is None else W
    if model.coords is None and (W is None or isinstance(W, Recipe)):
        return {}
    return {"coords": Locations(model.coords, model.metric or getattr(W, "metric", "euclidean"))}


@public("sklearn_spatial")
@documented(**linear.PASSAGES, **PASSAGES)
class LocalLagRegressor(SpatialRegressor):
    """Linear regression with a spatial lag that varies over the map.

    The model is Geniaux's "Spatial² Lag Model", ``y = ρ(place) Wy + α(place) + Xβ + ε``.
    The lag is instrumented inside a window around each place, and drawn towards its mean
    where the window says little. ``summary()`` tests whether it varies at all.

    Parameters
    ----------
    {W}
    {local}
    local_features : list of names or positions in ``X``, or True, optional
        The features whose coefficients vary over the map too; ``True`` takes all. They share
        the lag's window.
    quadratic : bool, default=False
        Whether the lag is also read from the likeness of neighbours' residuals. That
        sharpens it, above all where the features are weak; but it mistakes correlated noise for
        a lag, and a very wide window no longer gives two-stage least squares.
    {standardize}
    {instrument_order}
    {conditional}
    {new_rows}
    {verbose}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients of the columns that are features, or their means where they vary.
    local_coef_, local_coef_se_ : ndarray of shape (n_samples, n_local_features)
        The coefficients of ``local_features``, in that order, at each row of ``X``; and
        their errors, which are of the kind of ``rho_se_``.
    intercept_ : float
        The constant, or its mean over the training units.
    {local_attributes}

    Notes
    -----
    ``rho_`` may pass one. Predictions and effects cut it to a stable value, and make up the
    level that this loses.

    Examples
    --------
    >>> from sklearn_spatial import LocalLagRegressor
    >>> from sklearn_spatial.datasets import make_local_lag_regression
    >>> sample = make_local_lag_regression(1000, pattern="gradient", random_state=0)
    >>> model = LocalLagRegressor(sample.W, sample.coords, local_intercept=False)
    >>> model = model.fit(sample.data, sample.target)
    >>> model.rho_.shape, model.rho_se_.shape
    ((1000,), (1000,))
    """

    _rules = _RULES

    def __init__(
        self,
        W: Any = None,
        coords: Any = None,
        bandwidth: float | str = "cv",
        adaptive: bool = False,
        local_intercept: bool = True,
        *,
        local_features: Any = None,
        quadratic: bool = False,
        metric: str | None = None,
        standardize: bool = True,
        instrument_order: int | str = 2,
        conditional: bool = True,
        new_rows: str = "auto",
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    @fit_documented
    def fit(self, X: Any, y: Any, W: Any = None, *, sample_weight: Any = None) -> Self:
        """Fit the model on the graph among the rows of ``X``."""
        solve = partial(fit_local_regression, X=X)
        return self._fit(solve, X, y, sample_weight, W=W, **_locations(self, W))

    @property
    def rho_se_(self) -> Array:
        """The standard error of each row's lag, computed when first asked for."""
        results = results_of(self)
        return in_row_order(results, results.lag_errors())

    @property
    def local_coef_(self) -> Array:
        """The coefficients of ``local_features`` at each training row."""
        results = results_of(self)
        return in_row_order(results, results.local_coefficients())

    @property
    def local_coef_se_(self) -> Array:
        """Their errors, computed when first asked for."""
        results = results_of(self)
        return in_row_order(results, results.local_coefficient_errors())


@public("sklearn_spatial")
@documented(**PASSAGES)
class LocalLagClassifier(SpatialClassifier):
    """Logit or probit with a spatial lag that varies over the map.

    The latent outcome follows ``y* = ρ(place) Wy* + α(place) + Xβ + ε``. The fit is by local
    likelihood, from the best constant lag, and keeps every lag within ±0.95 of the stable
    region. ``summary()`` tests whether the lag varies at all.

    Parameters
    ----------
    {W}
    {local}
    link : {"logit", "probit"}, default="logit"
        The distribution function that turns the index into a probability.
    {class_weight}
    {standardize}
    {conditional}
    {new_rows}
    max_iter : int, default=50
        The most scoring steps.
    tol : float, default=1e-3
        The steps stop when they move the lags by less than this, in root mean square.
    {verbose}
    {random_state}

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels; the model is for the second.
    coef_ : ndarray of shape (1, n_features)
        The coefficients of the columns that are features.
    intercept_ : ndarray of shape (1,)
        The constant, about which a local intercept varies.
    {local_attributes}
    n_iter_ : int
        The scoring steps.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_spatial import LocalLagClassifier
    >>> from sklearn_spatial.datasets import make_local_lag_classification
    >>> sample = make_local_lag_classification(4000, rho_std=0.2, random_state=0)
    >>> model = LocalLagClassifier(sample.W, sample.coords, bandwidth=0.3)
    >>> model = model.fit(sample.data, sample.target)
    >>> bool(np.corrcoef(model.rho_, sample.rho)[0, 1] > 0.8)
    True
    """

    _constants = {"outcome": "binary"}
    _rules = _RULES

    def __init__(
        self,
        W: Any = None,
        coords: Any = None,
        bandwidth: float | str = "cv",
        adaptive: bool = False,
        local_intercept: bool = True,
        *,
        link: str = "logit",
        metric: str | None = None,
        class_weight: Any = None,
        standardize: bool = True,
        conditional: bool = True,
        new_rows: str = "auto",
        max_iter: int = 50,
        tol: float = 1e-3,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self._keep_parameters(locals())

    @fit_documented
    def fit(self, X: Any, y: Any, W: Any = None, *, sample_weight: Any = None) -> Self:
        """Fit the model on the graph among the rows of ``X``."""
        return self._fit(fit_local_classification, X, y, sample_weight, W=W, **_locations(self, W))

    @property
    def rho_se_(self) -> Array:
        """The standard error of each row's lag, computed when first asked for."""
        results = results_of(self)
        return in_row_order(results, results.lag_errors())
