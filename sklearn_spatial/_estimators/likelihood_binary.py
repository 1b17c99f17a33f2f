"""The spatial probit and logit by maximum likelihood."""

from functools import partial
from typing import Any, Self

import numpy as np

from sklearn_spatial._estimators.classifier import SpatialClassifier
from sklearn_spatial._estimators.docstrings import documented, fit_documented
from sklearn_spatial._estimators.likelihood import LIKELIHOOD_RULES, PASSAGES
from sklearn_spatial._estimators.parameters import FLAG
from sklearn_spatial._models.likelihood.class_results import BinaryResults
from sklearn_spatial._models.likelihood.fit import fit_by_likelihood
from sklearn_spatial._stored.format import public


@public("sklearn_spatial")
@documented(**PASSAGES)
class SpatialProbitML(SpatialClassifier):
    """Probit with a spatial lag, correlated errors or both, by maximum likelihood.

    The model is ``z = ρWz + Xβ + u`` with ``u = λEu + τε``. The label is the sign of z, with
    ``τ = 1``; or, with a nugget, it is positive with probability ``Φ(z)``. The likelihood of all
    the labels together is approximated by expectation propagation. It uses the likeness of
    neighbours' outcomes as well as their features, so it is more precise than GMM where the
    model holds, and mistakes other causes of likeness for a lag where it does not: `summary`
    tests for that. A fit that does not converge, or stops on the boundary, warns and still
    predicts.

    Parameters
    ----------
    {W}
    {error_W}
    nugget : bool, default=False
        Whether each unit also has noise of its own, which does not spread. Coefficients are
        then in standard deviations of that noise.
    {options}

    Attributes
    ----------
    {binary_attributes}
    scale_ : float
        τ, the standard deviation of the noise that spreads: one without a nugget. With one it
        runs from 0, for independent outcomes, to 100, which stands for no nugget at all.
    {likelihood_attributes}

    Examples
    --------
    >>> from sklearn_spatial import SpatialProbitML
    >>> from sklearn_spatial.datasets import make_spatial_classification
    >>> sample = make_spatial_classification(
    ...     1000, rho=0.6, link="probit", structural=True, random_state=0
    ... )
    >>> lag = SpatialProbitML(W=sample.W).fit(sample.data, sample.target)
    >>> round(lag.rho_, 1)
    0.6
    >>> errors = SpatialProbitML(error_W=sample.W).fit(sample.data, sample.target)
    >>> lag.aic_ < errors.aic_
    True
    """

    _constants = {"outcome": "binary", "link": "probit", "alternative": "SpatialProbitGMM"}
    _rules = LIKELIHOOD_RULES | {"nugget": FLAG}

    def __init__(
        self,
        W: Any = None,
        error_W: Any = None,
        *,
        nugget: bool = False,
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
        solve = partial(fit_by_likelihood, kind=BinaryResults)
        return self._fit(solve, X, y, W=W, error_W=error_W, field=None)


@public("sklearn_spatial")
@documented(**PASSAGES)
class SpatialLogitML(SpatialClassifier):
    """Logit with a spatial lag, correlated errors or both, by maximum likelihood.

    The model is ``z = ρWz + Xβ + u`` with ``u = λEu + τε``, and the label is positive with
    the logistic function of z for its probability. The logistic noise is each unit's own, and
    does not spread. With ``error_W`` alone this is a logit with a spatial random effect. It
    is fitted as `SpatialProbitML` is.

    Parameters
    ----------
    {W}
    {error_W}
    {options}

    Attributes
    ----------
    {binary_attributes}
    scale_ : float
        τ, the standard deviation of the noise that spreads. It runs from 0, for independent
        outcomes, to 100, at which the logistic noise is as good as none.
    {likelihood_attributes}

    Examples
    --------
    >>> from sklearn_spatial import SpatialLogitML
    >>> from sklearn_spatial.datasets import make_spatial_classification
    >>> sample = make_spatial_classification(1000, rho=0.6, random_state=0)
    >>> model = SpatialLogitML(W=sample.W).fit(sample.data, sample.target)
    >>> list(model.coef_table().index)
    ['intercept', 'x0', 'x1', 'rho', 'scale']
    """

    _constants = {"outcome": "binary", "link": "logit", "alternative": "SpatialLogitGMM"}
    _rules = LIKELIHOOD_RULES

    def __init__(
        self,
        W: Any = None,
        error_W: Any = None,
        *,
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
        solve = partial(fit_by_likelihood, kind=BinaryResults)
        return self._fit(solve, X, y, W=W, error_W=error_W, field=None)
