"""The logit and probit whose lag varies over the map."""

from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial._data.training import Units
from sklearn_spatial._estimators import local
from sklearn_spatial._estimators.constant_lag import binary_outcome
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._estimators.prediction import LocalPredictor
from sklearn_spatial._estimators.record import LocalPart, OneLagEstimate
from sklearn_spatial._graph.neighbours import tree_of
from sklearn_spatial._inference import specification
from sklearn_spatial._inference.curves import BinaryCurve, Curve
from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.newton import Report
from sklearn_spatial._linalg.varying import LOCAL_EDGE
from sklearn_spatial._models.gmm.copula import Copula
from sklearn_spatial._models.gmm.influence import Influence
from sklearn_spatial._models.gmm.problem import make_problem
from sklearn_spatial._models.gmm.sampling import Sampling
from sklearn_spatial._models.local.binary import fit_local_binary, lags_and_shifts, row_scales
from sklearn_spatial._models.local.errors import Noise
from sklearn_spatial._predict.conditioning import fit_conditioning
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._regression.design import Design
from sklearn_spatial._regression.links import residual_scale
from sklearn_spatial._regression.plain import SEPARATION, fit_plain
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array


@public("sklearn_spatial")
@documented(**local.PASSAGES)
class LocalLagClassifier(local.LocalLagModel, LocalPredictor):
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
        with self._fitting_locally(X, y, W, sample_weight) as fit, self._progress() as report:
            design, graph, link = self._design(), self._graph(), self._link
            X, y = design.matrix, np.maximum(fit.y, 0)
            weights = fit.weights if graph is None else self._weights()
            plain, null = (fit_plain(X[:, :k], y, link, weights=weights) for k in (None, 1))
            gain, covariance = plain.log_likelihood - null.log_likelihood, inverse(plain.curvature)
            if weights is not None:
                multiplier = (weights * row_scales(link, plain.index))[:, None] * X @ covariance
                covariance = multiplier.T @ multiplier
            fit.estimate = OneLagEstimate(
                np.append(plain.beta, 0.0),
                np.pad(covariance, (0, 1)),
                specification.has_signal(gain, design.features.shape[1]),
            )
            self.n_iter_ = plain.n_iter
            if plain.separated:
                fit.warn(SEPARATION, ConvergenceWarning)
            if graph is not None:
                self._fit_locally(design, graph, report)
            intercept, coef = self._split(design, fit.estimate.params)
            self.intercept_, self.coef_ = np.array([intercept]), coef[None]
        return self

    def _fit_locally(self, design: Design, graph: LagGraph, report: Report) -> None:
        fit, link, max_iter = self._fit, self._link, self._fit.settings["max_iter"]
        found = fit_local_binary(
            design.matrix,
            np.maximum(fit.y, 0),
            graph,
            link,
            self._smoothing(report),
            max_iter,
            fit.settings["tol"],
            self._weights(),
        )
        part = LocalPart(found.surface, found.to_params, found.own_part, found.linearized_at)
        self._keep(part, found.params, found.bandwidth)
        self.n_iter_ = found.n_iter
        fit.estimate.strength = float(np.abs(self.rho_).max() * graph.radius)
        if not found.converged:
            fit.warn(
                f"The local lags had not settled after {max_iter} steps. Raise max_iter, or "
                "widen the bandwidth.",
                ConvergenceWarning,
            )
        report("neighbours' labels")
        graphs, index = [graph] * fit.settings["conditional"], found.index - found.own_part
        fit.labels = fit_conditioning(
            graphs,
            fit.training.features,
            index,
            fit.y,
            link,
            fit.seed,
            found.constant_index,
            fit.weights,
        )

    def _lags_and_shifts(self, units: Units, origin: Array) -> tuple[Array, Array]:
        if self._surface is None:
            return np.zeros(len(origin)), np.zeros(len(origin))
        deviations = self._deviations(units, origin)
        return self._reported_lags(deviations), deviations[:, :-1].sum(axis=1)

    def _reported_lags(self, deviations: Array) -> Array:
        limit = self._lag_unit
        return limit * lags_and_shifts(self._fit.estimate.params[-1] / limit, deviations)[0]

    def _noise(self) -> Noise:
        fit, link, index = self._fit, self._link, self._fit.estimate.local.expanded_at
        weights = self._weights()
        problem = make_problem(fit.training.features, fit.y, link, fit.filter(), weights=weights)
        period = problem.periods[0]
        choice, lags = period.choose(index[:, None]), fit.estimate.params[-1:]
        copula = Copula([period], [choice], [lags], fit.seed)
        sampling = Sampling(copula, "spatial", fit.is_weighted)
        scale = residual_scale(link, index) / row_scales(link, index)
        scale = (scale if weights is None else scale * np.sqrt(weights))[:, None]
        return lambda loadings: sampling.covariance([Influence.of_loadings(loadings * scale)])

    def _method(self) -> str:
        return f"{'local-likelihood' if self._fit.linked else 'plain'} {self._link.name}"

    def _curve(self) -> Curve:
        return BinaryCurve(self._link, columns=self._fit.shown[1:])

    def _shifts(self, batch: JointBatch) -> Array:
        return self._lags_and_shifts(batch, batch.origin)[1]

    def _widened(self, errors: Array, units: Units, rows: Any) -> Array:
        """A row takes the errors of the local terms at the nearest training unit."""
        if (surface := self._surface) is None:
            return errors
        nearest = tree_of(surface.points).query(self._points(units)[rows])[1]
        scales = row_scales(self._link, self._fit.estimate.local.expanded_at, self._weights())
        terms = surface.problem.local_regressors * self._errors(surface).total / scales[:, None]
        return np.hypot(errors, np.linalg.norm(terms[nearest], axis=1)[:, None])

    def _outcome_facts(self) -> dict[str, str]:
        return binary_outcome(self.classes_, self._fit)

    def _fit_facts(self, design: Design) -> dict[str, str]:
        return self._local_facts()

    def _cautions(self, inference: Any) -> list[str]:
        cautions = super()._cautions(inference)
        if self._surface is not None:
            edge = LOCAL_EDGE * self._lag_unit
            if held := np.sum(np.abs(self.rho_) > edge * (1 - 1e-9)):
                cautions.append(
                    f"The lag of {held:,} units is held at the boundary, ±{edge:.3g}. Its "
                    "standard error does not apply there."
                )
        return cautions
