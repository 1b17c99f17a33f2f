"""The linear spatial lag model."""

from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._estimators.intervals import linear_interval
from sklearn_spatial._estimators.one_lag import OneLagModel
from sklearn_spatial._estimators.parameters import RULES, one_of
from sklearn_spatial._estimators.prediction import LinearPredictor
from sklearn_spatial._estimators.record import LinearPart, OneLagEstimate
from sklearn_spatial._inference import specification
from sklearn_spatial._inference.sandwich import cluster_cautions, observed_covariance
from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._linalg.filter import EDGE
from sklearn_spatial._models.linear.prediction import best_stable_lag, island_level
from sklearn_spatial._models.linear.two_stage import LinearLagFit, fit_linear_lag
from sklearn_spatial._regression.design import Design
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array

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


class LinearLagModel(OneLagModel, LinearPredictor):
    """``y = ρWy + Xβ + ε``."""

    _effects_title = "Average effects on the target"

    def _solve(self, design: Design) -> LinearLagFit:
        fit, settings = self._fit, self._fit.settings
        groups = None if settings.get("pool_lags", True) else fit.training.period_codes
        order, C = settings["instrument_order"], settings.get("C", np.inf)
        return fit_linear_lag(design, fit.y, self._graph(), order, fit.weights, groups=groups, C=C)

    def _fit_constant(self, design: Design) -> LinearLagFit:
        """Begin the estimate, with one lag for the map."""
        fit, found = self._fit, self._solve(design)
        self._check_islands(design, found)
        if not found.converged:
            fit.warn(
                "The estimate had not settled, or had reached the boundary of the stable region: "
                "the labelled units say too little of the lag. Do not rely on it.",
                ConvergenceWarning,
            )
        has_signal = specification.has_signal(found.plain_gain, design.features.shape[1])
        identified = found.strength > 0 and has_signal
        fit.estimate = OneLagEstimate(found.params, found.covariance, identified)
        fit.estimate.linear = LinearPart(found.strength, found.params)
        return found

    def _check_islands(self, design: Design, found: LinearLagFit) -> None:
        """Warn if the lag is another one when the islands get an intercept of their own."""
        graph = self._graph()
        if graph is None or not (alone := graph.totals == 0).any():
            return
        other = self._solve(self._design(np.column_stack([self._fit.training.features, alone])))
        errors = np.sqrt(np.diag(other.covariance)[len(other.beta) :])
        excess = np.abs(other.lags - found.lags) - np.maximum(2 * errors, 0.05 / graph.radius)
        if other.strength and excess.max() > 0:
            self._fit.warn(
                f"The {alone.sum():,} units without neighbours distort the lag: it is "
                f"{found.lags[excess.argmax()]:.3g}, and {other.lags[excess.argmax()]:.3g} if they "
                "get their own intercept. Their neighbours' mean target counts as zero. Link every "
                "unit, add a feature that marks the islands, or subtract the target's mean."
            )

    def _store(self, design: Design, y: Array | None = None) -> None:
        """Set the coefficients, and settle what predictions use. ``y`` has its gaps filled."""
        fit, estimate, linear = self._fit, self._fit.estimate, self._fit.estimate.linear
        params, graph, X = estimate.params, self._graph(), design.matrix
        y, p = fit.y if y is None else y, X.shape[1]
        weights = 1.0 * fit.labelled if fit.weights is None else fit.weights
        linear.stable = stable = params.copy()
        if len(params) > p + 1:
            linear.lags = stable[p:]
        self.intercept_, self.coef_ = self._split(design, params)
        if graph is not None:
            if (unstable := np.abs(params[p:]) * graph.radius > EDGE).any():
                stable[p:][unstable] = best_stable_lag(X, y, graph, weights)
                fit.warn(
                    f"The estimated lag, {params[p:][unstable][0]:.3g}, is outside the stable "
                    "region. Predictions and effects use the stable lag that predicts best, "
                    f"{stable[p:][unstable][0]:.3g}, with coefficients fitted again.",
                    ConvergenceWarning,
                )
            lags, levels = self._lags_and_levels(fit.training, graph, np.arange(graph.n))
            lagged = graph.rows.times(y)
            residuals = y - lags * lagged - levels - X @ params[:p]
            if np.any(lags != self._estimated_lags()):
                correction = inverse((weights * X.T) @ X) @ (X.T @ (weights * residuals))
                stable[:p] += correction
                residuals -= X @ correction
            linear.island_level = island_level(graph, lagged, residuals, stable[p:].mean())
            estimate.strength = float(np.abs(lags).max() * graph.radius)
        linear.intercept, linear.coef = self._split(design, stable)

    def _estimated_lags(self) -> Array:
        params, lags = self._fit.estimate.params, self._fit.estimate.linear.lags
        return params[-1] if lags is None else params[-len(lags) :][self._fit.training.period_codes]

    def _outcome_interval(self, inference: Any, X: Any, alpha: float) -> Array:
        return linear_interval(self, inference, X, alpha)

    def _residuals(self, design: Design) -> Array:
        return self._solve(design).residuals

    def _explained(self) -> float:
        """Return the squared correlation of the target with its mean given the features."""
        fit, batch = self._fit, self._training_scene()
        mean, known = self._means(batch, self._own_part(batch, batch.origin))[:, 0], fit.labelled
        weights = None if fit.weights is None else fit.weights[known]
        (own, shared), (_, other) = np.cov(fit.y[known], mean[known], aweights=weights, ddof=0)
        return shared**2 / (own * other) if other > 1e-20 * own > 0 else 0.0

    def _fit_facts(self, design: Design) -> dict[str, str]:
        residuals, strength = self._residuals(design), self._fit.estimate.linear.first_stage
        facts = {"Sum of squared residuals": f"{residuals @ residuals:.6g}"}
        facts["R² (squared correlation, unconditional)"] = f"{self._explained():.4f}"
        if self._fit.linked:
            facts["Instrument strength (first-stage F)"] = f"{strength:.1f}"
        return facts

    def _cautions(self, inference: Any) -> list[str]:
        is_weak = self._fit.estimate.linear.first_stage < specification.WEAK_INSTRUMENTS
        weak = [specification.WEAK_CAUTION] * bool(self._fit.linked and is_weak)
        return super()._cautions(inference) + weak


@public("sklearn_spatial")
@documented(**PASSAGES)
class SpatialLagRegressor(LinearLagModel):
    """Linear regression with a spatial lag of the target, by instrumental variables.

    The model is ``y = ρWy + Xβ + ε``, fitted by two-stage least squares with the features'
    lags as instruments.

    Parameters
    ----------
    {W}
    {formula}
    {panel}
    {cluster}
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

    _rules = RULES | {"cov_type": one_of("independent", "robust", "spatial")}
    cov_type: str

    def __init__(
        self,
        W: Any = None,
        *,
        formula: str | None = None,
        durbin: Any = False,
        period: Any = None,
        pool_lags: bool = True,
        cluster: Any = None,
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

    @documented()
    def fit(self, X: Any, y: Any, W: Any = None, *, sample_weight: Any = None) -> Self:
        """Fit the model on the graph among the rows of ``X``.

        Parameters
        ----------
        {X_y}
        W : graph or recipe, optional
            Weights to use instead of the constructor's.
        {sample_weight}

        Returns
        -------
        self
        """
        with self._fitting(X, y, sample_weight, W=W) as fit:
            design = self._design()
            found = self._fit_constant(design)
            is_pooled = fit.training.periods is None or fit.settings["pool_lags"]
            self.rho_ = found.rho if is_pooled else found.lags.copy()
            self._store(design, found.target)
        return self

    @property
    def _errors_allow(self) -> dict[str, bool]:
        """What the covariance allows for. Errors at gaps pass to the units around them."""
        fit = self._fit
        near = bool(fit.linked) and (self.cov_type == "spatial" or not fit.labelled.all())
        uneven = (
            near or fit.is_weighted or fit.clusters is not None or self.cov_type != "independent"
        )
        return {
            "uneven variance": bool(uneven),
            f"{fit.n_clusters:,} clusters": fit.clusters is not None,
            "correlated neighbours": near,
        }

    def _covariance(self) -> Array:
        uneven, _, near = self._errors_allow.values()
        if not uneven:
            return super()._covariance()
        graph = self._fit.training.graphs["W"] if near else None
        return observed_covariance(self._solve(self._design()).scores, self._fit.clusters, graph)

    def _fit_facts(self, design: Design) -> dict[str, str]:
        allowed = ", ".join(what for what, is_so in self._errors_allow.items() if is_so)
        covariance = f"allows for {allowed}" if allowed else "independent, of one variance"
        return {"Covariance": covariance, **super()._fit_facts(design)}

    def _cautions(self, inference: Any) -> list[str]:
        few = [] if self._fit.clusters is None else cluster_cautions(self._fit.n_clusters)
        return super()._cautions(inference) + few

    def _method(self) -> str:
        return "two-stage least squares" if self._fit.linked else "least squares"
