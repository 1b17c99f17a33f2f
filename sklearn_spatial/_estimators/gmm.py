"""The spatial logit and probit by full GMM."""

from typing import Any, Self

import numpy as np

from sklearn_spatial._estimators.classifier import SpatialClassifier
from sklearn_spatial._estimators.docstrings import documented, fit_documented
from sklearn_spatial._estimators.linear import ENDOGENOUS, INSTRUMENT_RULES
from sklearn_spatial._estimators.parameters import RULES
from sklearn_spatial._models.gmm.fit import fit_by_full_gmm
from sklearn_spatial._stored.format import public

_REFERENCE = """\
The estimates stay consistent at strong lags, where the linearised ones do not, and are
kept inside the stable region. A fit that does not converge, or stops on the boundary,
warns and still predicts. With ``error_W``, the estimate is corrected for its bias in small
samples.

Parameters
----------
{W}
{M}
{error_W}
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
{second_step}
{inverse}
{conditional}
{new_rows}
{cov_type}
{iterations}
{verbose}
{random_state}

Attributes
----------
{binary_attributes}
rho2_ : float
    The lag on ``M``, or zero without it.
lambda_ : float
    The errors' dependence on ``error_W``, or zero without it."""


class _BinaryGMM(SpatialClassifier):
    _rules = RULES | INSTRUMENT_RULES

    def __init__(
        self,
        W: Any = None,
        M: Any = None,
        error_W: Any = None,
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
        second_step: str | None = "instruments",
        inverse: str = "exact",
        series_order: int = 3,
        conditional: bool = True,
        new_rows: str = "auto",
        cov_type: str = "spatial",
        max_iter: int = 200,
        tol: float = 1e-5,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self._keep_parameters(locals())

    @fit_documented
    def fit(
        self,
        X: Any,
        y: Any,
        W: Any = None,
        M: Any = None,
        error_W: Any = None,
        *,
        sample_weight: Any = None,
    ) -> Self:
        """Fit the model on the graph among the rows of ``X``."""
        return self._fit(fit_by_full_gmm, X, y, sample_weight, W=W, M=M, error_W=error_W)


@public("sklearn_spatial")
@documented(reference=_REFERENCE, endogenous=ENDOGENOUS)
class SpatialLogitGMM(_BinaryGMM):
    """Logit with spatial lags, correlated errors or both, by full GMM.

    {reference}

    Examples
    --------
    >>> from sklearn_spatial import SpatialLogitGMM
    >>> from sklearn_spatial.datasets import make_spatial_classification
    >>> sample = make_spatial_classification(1000, rho=0.7, random_state=0)
    >>> model = SpatialLogitGMM(W=sample.W).fit(sample.data, sample.target)
    >>> low, high = model.coef_table().loc["rho", ["ci_low", "ci_high"]]
    >>> bool(low < 0.7 < high)
    True
    """

    _constants = {"outcome": "binary", "link": "logit"}


@public("sklearn_spatial")
@documented(reference=_REFERENCE, endogenous=ENDOGENOUS)
class SpatialProbitGMM(_BinaryGMM):
    """Probit with spatial lags, correlated errors or both, by full GMM.

    {reference}

    Examples
    --------
    >>> from sklearn_spatial import SpatialProbitGMM
    >>> from sklearn_spatial.datasets import make_spatial_classification
    >>> sample = make_spatial_classification(1000, rho=0.7, link="probit", random_state=0)
    >>> model = SpatialProbitGMM(W=sample.W).fit(sample.data, sample.target)
    >>> list(model.effects().columns[:6])
    ['direct', 'indirect', 'total', 'direct_se', 'indirect_se', 'total_se']
    """

    _constants = {"outcome": "binary", "link": "probit"}
