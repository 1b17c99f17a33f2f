"""The spatial logit and probit by linearised GMM."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sklearn_spatial._estimators.constant_lag import BinaryLagModel, ConstantLagModel
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._models.gmm.inference import MomentInference
from sklearn_spatial._models.gmm.influence import (
    Influence,
    linearized_influence,
    marginal_influence,
)
from sklearn_spatial._models.gmm.linearized import (
    FALLBACK_EDGE,
    STRONG_LAG,
    better_classes,
    fit_linearized,
)
from sklearn_spatial._regression.convergence import on_boundary
from sklearn_spatial._stored.format import public

_REFERENCE = """\
The method is that of Geniaux and Diallo, "Spatial logit for large samples with local
spatial lag and regional spatial random effects using linearized GMM". It costs little
more than the plain model, and overstates a lag above about 0.5. Where its estimate is
unstable, or fits worse than the plain model, the likeliest stable one replaces it, with
a warning.

Parameters
----------
{W}
{M}
{formula}
{panel}
{cluster}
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


class Linearized(ConstantLagModel):
    """Fits by linearised GMM."""

    @documented()
    def fit(
        self, X: Any, y: Any, W: Any = None, M: Any = None, *, sample_weight: Any = None
    ) -> Self:
        """Fit the model on the graph among the rows of ``X``.

        Parameters
        ----------
        {X_y}
        W, M : graph or recipe, optional
            Weights to use instead of the constructor's.
        {sample_weight}

        Returns
        -------
        self
        """
        with self._fitting(X, y, sample_weight, W=W, M=M) as fit, self._progress() as report:
            problem = self._pose(fit)
            found = fit_linearized(problem, adjust=fit.settings["adjust"], report=report)
            self._store(problem, found.estimate, replaced=found.replaced)
            report("neighbours' labels")
            self._learn_from_labels(problem, found.estimate.index)
            self.adjustment_ = found.adjustment
            self.linearized_params_ = (
                self._scale(problem).table_rows(self._listed) @ found.first_theta
            )
        return self

    @property
    def replaced_(self) -> bool:
        """Whether the likeliest stable fit stands in for the linearised estimate."""
        check_is_fitted(self)
        return bool(self._fit.estimate.replaced)

    def _method(self) -> str:
        if not self._fit.estimate.lags.any():
            return self._plain_name
        if self._fit.estimate.replaced:
            return "marginal likelihood, in place of linearised GMM"
        return (
            "linearised GMM"
            + f", adjusted by {self.adjustment_:.4f}" * self._fit.settings["adjust"]
        )

    def _influence(self, inference: MomentInference) -> list[Influence]:
        problem, estimate = inference.problem, self._fit.estimate
        if estimate.replaced or not estimate.lags.any():
            observed = inference.is_robust and not estimate.replaced
            return marginal_influence(problem, estimate.theta, inference.working_indices, observed)
        return linearized_influence(problem, inference.plain, self._fit.settings["adjust"])

    def _cautions(self, inference: Any) -> list[str]:
        problem, estimate, cautions = inference.problem, self._fit.estimate, []
        if estimate.replaced:
            cautions = on_boundary(estimate.theta[problem.n_beta :], problem.limits, FALLBACK_EDGE)
        elif estimate.strength > STRONG_LAG:
            cautions.append(
                f"Linearising overstates a lag above {STRONG_LAG}, and its interval does not allow "
                f"for that. For estimates to publish, use {better_classes(problem)}."
            )
        return cautions + super()._cautions(inference)


class _BinaryLinearized(Linearized, BinaryLagModel):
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


@public("sklearn_spatial")
@documented(reference=_REFERENCE)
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

    _link_name = "logit"


@public("sklearn_spatial")
@documented(reference=_REFERENCE)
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

    _link_name = "probit"
