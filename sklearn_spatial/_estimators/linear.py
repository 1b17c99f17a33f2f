"""The linear spatial lag model."""

from typing import Any, Self

import numpy as np

from sklearn_spatial._estimators.docstrings import documented, fit_documented
from sklearn_spatial._estimators.parameters import RULES, Rule, one_of
from sklearn_spatial._estimators.regressor import SpatialRegressor
from sklearn_spatial._models.linear.fit import fit_by_two_stage_least_squares
from sklearn_spatial._rows.fields import names_in
from sklearn_spatial._stored.format import public

PASSAGES = {
    "W": """\
W : graph or recipe, optional
    The neighbours whose target enters a unit's own: a libpysal ``Graph`` or ``W``, a
    matrix, a table of edges, or a recipe from ``sklearn_spatial.weights``. Without it
    the model is least squares.""",
    "conditional": """\
conditional : bool, default=True
    Whether predictions use the training neighbours' targets as well as their features.
    It can be changed after the fit, for scenarios.""",
}

ENDOGENOUS = """\
endogenous : list of names, optional
    The features that are correlated with the error. In a formula, a variable stands for all
    its terms. A classifier gains the row ``residual(name)`` for each, a control function,
    and its predictions and effects average over that residual.
instruments : list of names in ``X``, optional
    Columns that move the endogenous features and not the error, at least one for each. They
    are no features, and predictions do not read them."""
INSTRUMENT_RULES: dict[str, Rule] = {
    "endogenous": (lambda value: value is None or names_in(value) is not None, "a list of names")
}


@public("sklearn_spatial")
@documented(**PASSAGES, endogenous=ENDOGENOUS)
class SpatialLagRegressor(SpatialRegressor):
    """Linear regression with a spatial lag of the target, by instrumental variables.

    The model is ``y = ρWy + Xβ + ε``, fitted by two-stage least squares with the features'
    lags as instruments.

    Parameters
    ----------
    {W}
    {formula}
    {panel}
    {cluster}
    {endogenous}
    C : float, default=np.inf
        The inverse strength of a ridge penalty on the features' coefficients: ``1 / alpha``
        in ``Ridge``. Intercepts and lags are not penalised.
    {unlabelled}
    {standardize}
    {fit_intercept}
    {instrument_order}
    {conditional}
    {new_rows}
    cov_type : {"independent", "robust", "spatial"}, default="independent"
        Standard errors for independent errors of one variance; White's; or Kelejian and
        Prucha's, which allow for correlated neighbours too. Weights, clusters and panels
        imply White's at least, and missing targets the last. It can be changed after the fit.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients of the columns that are features.
    intercept_ : float or ndarray of shape (n_periods,)
        The constant.
    rho_ : float or ndarray of shape (n_periods,)
        The lag, or zero without ``W``; an array with ``pool_lags=False``. If it is unstable,
        predictions use a stable one.
    {periods_}

    Examples
    --------
    >>> from sklearn_spatial import SpatialLagRegressor
    >>> from sklearn_spatial.datasets import make_local_lag_regression
    >>> sample = make_local_lag_regression(2000, rho=0.4, rho_std=0, random_state=0)
    >>> model = SpatialLagRegressor(W=sample.W).fit(sample.data, sample.target)
    >>> list(model.coef_table().index)
    ['intercept', 'x0', 'rho']
    """

    _rules = RULES | INSTRUMENT_RULES | {"cov_type": one_of("independent", "robust", "spatial")}

    def __init__(
        self,
        W: Any = None,
        *,
        formula: str | None = None,
        durbin: Any = False,
        period: Any = None,
        pool_lags: bool = True,
        cluster: Any = None,
        endogenous: Any = None,
        instruments: Any = None,
        C: float = np.inf,
        unlabelled: str = "error",
        standardize: bool = True,
        fit_intercept: bool = True,
        instrument_order: int | str = 2,
        conditional: bool = True,
        new_rows: str = "auto",
        cov_type: str = "independent",
    ) -> None:
        self._keep_parameters(locals())

    @fit_documented
    def fit(self, X: Any, y: Any, W: Any = None, *, sample_weight: Any = None) -> Self:
        """Fit the model on the graph among the rows of ``X``."""
        return self._fit(fit_by_two_stage_least_squares, X, y, sample_weight, W=W)
