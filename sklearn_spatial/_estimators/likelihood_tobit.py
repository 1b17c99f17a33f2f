"""The spatial tobit by maximum likelihood."""

from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from sklearn_spatial._estimators.docstrings import documented, fit_documented
from sklearn_spatial._estimators.likelihood import LIKELIHOOD_RULES, PASSAGES
from sklearn_spatial._estimators.parameters import Rule
from sklearn_spatial._estimators.regressor import SpatialRegressor
from sklearn_spatial._models.likelihood.fit import fit_by_likelihood
from sklearn_spatial._models.likelihood.tobit_results import TobitResults
from sklearn_spatial._stored.format import public

_BOUND: Rule = (
    lambda value: value is None or (isinstance(value, Real) and not np.isnan(float(value))),
    "a number, or None for no bound",
)


@public("sklearn_spatial")
@documented(**PASSAGES)
class SpatialTobitML(SpatialRegressor):
    """Censored regression with a spatial lag, correlated errors or both, by maximum likelihood.

    The model is ``z = ρWz + Xβ + u`` with ``u = λEu + τε``, and the target is z, clipped to
    ``[lower, upper]``. `predict` gives its mean, and `effects` are on that mean. It is fitted
    as `SpatialProbitML` is. With nothing censored the likelihood is exact, and is that of the
    linear lag or errors model.

    Parameters
    ----------
    {W}
    {error_W}
    lower : float or None, default=0
        A target at this value says only that z is at most this. ``-np.inf`` or None for no bound.
    upper : float or None, default=np.inf
        The same from above.
    {options}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients of the columns that are features.
    intercept_ : float or ndarray of shape (n_periods,)
        The constant.
    scale_ : float
        τ, the standard deviation of the noise.
    rho_ : float or ndarray of shape (n_periods,)
        The lag on ``W``, or zero without it; an array with ``pool_lags=False``.
    {likelihood_attributes}
    {periods_}
    n_iter_ : int
        The solver's steps.

    Examples
    --------
    >>> from sklearn_spatial import SpatialTobitML
    >>> from sklearn_spatial.datasets import make_spatial_censored
    >>> sample = make_spatial_censored(1000, rho=0.5, scale=2, random_state=0)
    >>> model = SpatialTobitML(W=sample.W).fit(sample.data, sample.target)
    >>> round(model.rho_, 2), round(model.scale_)
    (0.55, 2)
    """

    _constants = {
        "outcome": "number",
        "alternative": "SpatialLagRegressor, which ignores censoring",
    }
    _rules = LIKELIHOOD_RULES | {"lower": _BOUND, "upper": _BOUND}

    def __init__(
        self,
        W: Any = None,
        error_W: Any = None,
        *,
        lower: float | None = 0.0,
        upper: float | None = np.inf,
        field: Any = None,
        random_effects: Any = None,
        smooth: Any = False,
        formula: str | None = None,
        durbin: Any = False,
        period: Any = None,
        pool_lags: bool = True,
        C: float = np.inf,
        unlabelled: str = "error",
        standardize: bool = True,
        fit_intercept: bool = True,
        conditional: bool = True,
        new_rows: str = "auto",
        max_iter: int = 100,
        tol: float = 1e-4,
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    @fit_documented
    def fit(self, X: Any, y: Any, W: Any = None, error_W: Any = None) -> Self:
        """Fit the model on the graph among the rows of ``X``."""
        solve = partial(fit_by_likelihood, kind=TobitResults)
        return self._fit(solve, X, y, W=W, error_W=error_W, field=None)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        lower = self.get_params(deep=False)["lower"]
        tags.target_tags.positive_only = isinstance(lower, Real) and float(lower) > -np.inf
        return tags
