"""The spatial logit and probit by linearised GMM."""

from typing import Any, Self

import numpy as np

from sklearn_spatial._estimators.classifier import SpatialClassifier
from sklearn_spatial._estimators.docstrings import documented, fit_documented
from sklearn_spatial._estimators.linear import ENDOGENOUS, INSTRUMENT_RULES
from sklearn_spatial._estimators.parameters import RULES
from sklearn_spatial._models.gmm.fit import fit_by_linearized_gmm
from sklearn_spatial._stored.format import public

_REFERENCE = """\
The method is that of Geniaux and Diallo, "Spatial logit for large samples with local
spatial lag and regional spatial random effects using linearized GMM". It costs little
more than the plain model, and overstates a lag above about 0.5. Where its estimate is
unstable, or fits worse than the plain model, the likeliest stable one replaces it, and
the summary says so.

Parameters
----------
{W}
{M}
{formula}
{panel}
{cluster}
{endogenous}
{C}
{class_weight}
{unlabelled}
{standardize}
{fit_intercept}
{instrument_order}
{adjust}
{inverse}
{conditional}
{new_rows}
{cov_type}
{verbose}
{random_state}

Attributes
----------
{binary_attributes}
rho2_ : float
    The lag on ``M``, or zero without it.
{replaced_}
adjustment_ : float
    The factor applied to the intercept and coefficients; one if none was.
linearized_params_ : ndarray
    The intercept, coefficients and lags of the first linear solve, untouched."""


class _BinaryLinearized(SpatialClassifier):
    _rules = RULES | INSTRUMENT_RULES

    def __init__(
        self,
        W: Any = None,
        M: Any = None,
        *,
        formula: str | None = None,
        durbin: Any = False,
        period: Any = None,
        pool_lags: bool = True,
        cluster: Any = None,
        endogenous: Any = None,
        instruments: Any = None,
        C: float = np.inf,
        class_weight: Any = None,
        unlabelled: str = "error",
        standardize: bool = True,
        fit_intercept: bool = True,
        instrument_order: int | str = 2,
        adjust: bool = True,
        inverse: str = "exact",
        series_order: int = 3,
        conditional: bool = True,
        new_rows: str = "auto",
        cov_type: str = "spatial",
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self._keep_parameters(locals())

    @fit_documented
    def fit(
        self, X: Any, y: Any, W: Any = None, M: Any = None, *, sample_weight: Any = None
    ) -> Self:
        """Fit the model on the graph among the rows of ``X``."""
        return self._fit(fit_by_linearized_gmm, X, y, sample_weight, W=W, M=M)


@public("sklearn_spatial")
@documented(reference=_REFERENCE, endogenous=ENDOGENOUS)
class SpatialLogitLGMM(_BinaryLinearized):
    """Logit with one or two spatial lags, by adjusted linearised GMM.

    {reference}

    Examples
    --------
    >>> from sklearn_spatial import SpatialLogitLGMM
    >>> from sklearn_spatial.datasets import make_spatial_classification
    >>> sample = make_spatial_classification(3000, rho=0.3, random_state=0)
    >>> model = SpatialLogitLGMM(W=sample.W).fit(sample.data, sample.target)
    >>> lag = model.coef_table().loc["rho"]
    >>> bool(lag["ci_low"] < 0.3 < lag["ci_high"])
    True
    """

    _constants = {"outcome": "binary", "link": "logit"}


@public("sklearn_spatial")
@documented(reference=_REFERENCE, endogenous=ENDOGENOUS)
class SpatialProbitLGMM(_BinaryLinearized):
    """Probit with one or two spatial lags, by adjusted linearised GMM.

    {reference}

    Examples
    --------
    >>> from sklearn_spatial import SpatialProbitLGMM
    >>> from sklearn_spatial.datasets import make_spatial_classification
    >>> sample = make_spatial_classification(1000, rho=0.3, link="probit", random_state=0)
    >>> model = SpatialProbitLGMM(W=sample.W).fit(sample.data, sample.target)
    >>> list(model.coef_table().index)
    ['intercept', 'x0', 'x1', 'rho']
    """

    _constants = {"outcome": "binary", "link": "probit"}
