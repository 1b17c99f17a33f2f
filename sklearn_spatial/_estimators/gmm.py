"""The spatial logit and probit by full GMM."""

from typing import Any, Self

import numpy as np

from sklearn_spatial._estimators.constant_lag import BinaryLagModel, ConstantLagModel
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._models.gmm.full import fit_gmm
from sklearn_spatial._models.gmm.inference import MomentInference
from sklearn_spatial._models.gmm.influence import Influence, gmm_influence, marginal_influence
from sklearn_spatial._stored.format import public

METHODS = {
    None: "GMM, two-stage least squares",
    "weights": "GMM with the optimal weighting matrix",
    "instruments": "GMM with optimal instruments",
}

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


class FullGMM(ConstantLagModel):
    """Fits by full GMM."""

    def _fit_by_gmm(self, X: Any, y: Any, sample_weight: Any, **weights: Any) -> Self:
        with self._fitting(X, y, sample_weight, **weights) as fit, self._progress() as report:
            problem = self._pose(fit)
            options = {name: fit.settings[name] for name in ("second_step", "max_iter", "tol")}
            found = fit_gmm(problem, report=report, **options)
            self._store(problem, found.estimate, anchor=found.anchor)
            report("neighbours' labels")
            self._learn_from_labels(problem, found.estimate.index)
        return self

    def _method(self) -> str:
        return METHODS[self._fit.settings["second_step"]] if self._fit.linked else self._plain_name

    def _influence(self, inference: MomentInference) -> list[Influence]:
        problem, estimate = inference.problem, self._fit.estimate
        step = self._fit.settings["second_step"]
        if not estimate.lags.any() or (step == "instruments" and problem.filter.errors is None):
            observed = inference.is_robust and not estimate.lags.any()
            return marginal_influence(problem, estimate.theta, inference.working_indices, observed)
        return gmm_influence(problem, estimate.theta, step, estimate.anchor)


class _BinaryGMM(FullGMM, BinaryLagModel):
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

    @documented()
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
        """Fit the model on the graph among the rows of ``X``.

        Parameters
        ----------
        {X_y}
        W, M, error_W : graph or recipe, optional
            Weights to use instead of the constructor's.
        {sample_weight}

        Returns
        -------
        self
        """
        return self._fit_by_gmm(X, y, sample_weight, W=W, M=M, error_W=error_W)


@public("sklearn_spatial")
@documented(reference=_REFERENCE)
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

    _link_name = "logit"


@public("sklearn_spatial")
@documented(reference=_REFERENCE)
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

    _link_name = "probit"
