"""What the models fitted by maximum likelihood share, whatever their outcome."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._estimators.labels import LAG_NAMES, flat_labels
from sklearn_spatial._estimators.latent import LatentPredictor
from sklearn_spatial._estimators.predictor import label_sources
from sklearn_spatial._estimators.record import ChoiceEstimate, Fit
from sklearn_spatial._estimators.tables import Tabulated, Terms
from sklearn_spatial._inference import tables
from sklearn_spatial._inference.curves import BinaryCurve, Curve, Function, OutcomeCurve
from sklearn_spatial._inference.response import Response, design_maps
from sklearn_spatial._linalg.cholesky.symbolic import FactorTooLarge
from sklearn_spatial._models.likelihood.alternatives import Alternatives
from sklearn_spatial._models.likelihood.families.base import Family
from sklearn_spatial._models.likelihood.families.binary import Binary
from sklearn_spatial._models.likelihood.independent import Observations
from sklearn_spatial._models.likelihood.information import LikelihoodInference, information_criteria
from sklearn_spatial._models.likelihood.maximum import Likelihood, Maximum, fit_likelihood
from sklearn_spatial._models.likelihood.posterior import posterior_latent
from sklearn_spatial._predict.conditioning import assign_folds
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._regression.convergence import not_converged, on_boundary
from sklearn_spatial._regression.design import Design, make_design, stand_ins
from sklearn_spatial._regression.links import LINKS
from sklearn_spatial._regression.plain import SEPARATION
from sklearn_spatial._rows.table import examples
from sklearn_spatial._types import Array

PASSAGES = {
    "options": """\
{formula}
{panel}
{C}
{unlabelled}
{standardize}
{fit_intercept}
{conditional}
{new_rows}
max_iter : int, default=100
    The most steps in the search over the lags and the outcome's own parameters.
tol : float, default=1e-4
    The search stops when neither those parameters nor any unit's latent outcome, in
    standard deviations, would move by this much.
{verbose}""",
    "likelihood_attributes": """\
lambda_ : float or ndarray of shape (n_periods,)
    The errors' dependence on ``error_W``, or zero without it.
log_likelihood_ : float
    The log probability of all the training labels together.
aic_, bic_ : float
    Akaike's and the Bayesian information criterion; lower is better. Aliased features do
    not count as parameters.""",
}


def pose(fit: Fit, outcome: Family, features: Array | None = None) -> tuple[Likelihood, Design]:
    """Return the likelihood of the labels of a fit, on its own features or on others."""
    settings, codes, labelled = fit.settings, fit.training.period_codes, fit.labelled
    features, C = fit.training.features if features is None else features, settings.get("C", np.inf)
    counts, has_intercept = (
        None if labelled.all() else 1.0 * labelled,
        settings.get("fit_intercept", True),
    )
    design = make_design(features, has_intercept, counts, codes, keep_aliased=np.inf > C)
    design = design.by_period(codes, labelled)
    ridge = np.append(np.zeros(design.n_intercepts), np.diag(design.squared_coefficients) / C)
    labels = Observations(design.matrix, fit.y, outcome, labelled, ridge)
    groups = None if settings.get("pool_lags", True) else codes
    return Likelihood.on(labels, fit.filter(), groups), design


class LikelihoodModel(Tabulated, LatentPredictor):
    """``z = A⁻¹(Xβ + u)``, ``u = λEu + τε`` and ``y ~ p(y | z)``.

    A subclass gives ``_outcome``, ``_from_latent`` and ``_publish``. The estimate's theta, its
    sites and all latent outcomes are on the outcome's working scale.
    """

    # What to use on graphs that no likelihood can take, or when it misreads the noise.
    _by_moments: str

    @property
    def _outcome(self) -> Family:
        raise NotImplementedError

    @property
    def _for_own_noise(self) -> str:
        """The fit for noise that does not spread."""
        return self._by_moments

    def _separation(self) -> str:
        return SEPARATION

    def _publish(self, intercepts: Array, coefficients: Array, parameters: Array) -> None:
        """Set the attributes whose shape, or name, depends on the outcome."""
        self.coef_ = coefficients[None]
        self.intercept_ = intercepts if self._fit.training.periods is None else intercepts[None]

    @documented()
    def fit(self, X: Any, y: Any, W: Any = None, error_W: Any = None) -> Self:
        """Fit the model on the graph among the rows of ``X``.

        Parameters
        ----------
        {X_y}
        W, error_W : graph or recipe, optional
            Weights to use instead of the constructor's.

        Returns
        -------
        self
        """
        with self._fitting(X, y, W=W, error_W=error_W) as fit, self._progress() as report:
            likelihood, design = pose(fit, self._outcome)
            options = {name: fit.settings[name] for name in ("max_iter", "tol")}
            try:
                maximum = fit_likelihood(likelihood, report=report, **options)
            except FactorTooLarge as error:
                raise ValueError(
                    f"The likelihood would need {error} on this graph, whose links are too many "
                    "or join too distant places. Use fewer or nearer neighbours, or "
                    f"{self._by_moments}."
                ) from None
            self._store(likelihood, design, maximum)
            self._warn_of(likelihood, maximum)
            fit.labels = assign_folds(fit.training.features, fit.seed)
        return self

    def _store(self, likelihood: Likelihood, design: Design, maximum: Maximum) -> None:
        fit, outcome, periods = self._fit, self._outcome, self._fit.training.periods
        n_periods, k = 1 if periods is None else len(periods), design.n_intercepts
        by_graph = (len(fit.linked), -1 if fit.linked else 1)
        if fit.linked and fit.training.period_codes is not None and not fit.settings["pool_lags"]:
            taken = stand_ins(np.bincount(fit.training.period_codes, fit.labelled))
            maximum = replace(maximum, lags=maximum.lags.reshape(by_graph)[:, taken].ravel())
        lags = maximum.lags.reshape(by_graph).T * np.ones((n_periods, 1))
        shares = (np.abs(maximum.lags) / likelihood.limits).reshape(by_graph)
        strength = float(1 - np.prod(1 - shares, axis=0).min())
        fit.estimate = ChoiceEstimate(maximum.theta, lags, strength, sites=maximum.sites)

        beta = outcome.unit(maximum.parameters) * (design.to_user @ maximum.beta)
        intercepts = beta[:k] if k else np.zeros(n_periods)
        self._publish(intercepts, beta[k:], outcome.reported(maximum.parameters))
        for weights in ("W", "error_W"):
            values = dict(zip(fit.linked, lags.T, strict=True)).get(weights, np.zeros(n_periods))
            is_pooled = periods is None or fit.settings["pool_lags"]
            setattr(self, f"{LAG_NAMES[weights]}_", float(values[0]) if is_pooled else +values)
        self.n_iter_, self.log_likelihood_ = maximum.n_iter, float(maximum.log_likelihood)
        self.aic_, self.bic_ = information_criteria(likelihood, maximum)

    def _warn_of(self, likelihood: Likelihood, maximum: Maximum) -> None:
        fit, periods = self._fit, self._fit.training.periods
        troubles = [self._separation()] if maximum.separated else []
        troubles += [not_converged(fit.settings["max_iter"])] * (not maximum.converged)
        if maximum.separated and periods is not None and fit.settings["fit_intercept"]:
            y = pd.Series(fit.y).where(fit.labelled).groupby(fit.training.period_codes)
            if len(uniform := y.nunique().loc[lambda count: count == 1].index):
                troubles[0] = (
                    f"All labels are the same in some periods ({examples(periods[uniform])}), "
                    "whose intercepts then have no finite value. Merge those periods with others."
                )
        for trouble in troubles + on_boundary(maximum.lags, likelihood.limits):
            fit.warn(trouble, ConvergenceWarning)

    @property
    def _parameters(self) -> Array:
        """The outcome's parameters, on its working scale."""
        theta = self._fit.estimate.theta
        return theta[len(theta) - len(self._outcome.labels) :]

    @property
    def _noise_scale(self) -> float:
        return float(np.sqrt(self._outcome.noise(self._parameters).variance))

    def _linear(self, features: Array, codes: Array | None) -> Array:
        intercepts = np.ravel(self.intercept_)[0 if codes is None else codes]
        linear = features @ np.ravel(self.coef_) + intercepts
        return linear[:, None] / self._outcome.unit(self._parameters)

    def _given_labels(self, batch: JointBatch, linear: Array, folds: Array) -> tuple[Array, Array]:
        sources, found = label_sources(batch), np.empty((2, len(batch.rows)))
        for members, operator in self._operators(batch):
            own, rows = (
                sources[members],
                (batch.rows >= members.start) & (batch.rows < members.stop),
            )
            found[:, rows] = posterior_latent(
                operator,
                Observations(linear[members, None], self._fit.y[own], self._outcome),
                self._parameters,
                self._fit.estimate.sites[own],
                np.where(own < 0, -1, folds[own]),
                batch.rows[rows] - members.start,
            )
        return found[0], found[1]

    def _method(self) -> str:
        if self._fit.linked:
            return "maximum likelihood, by expectation propagation"
        return f"plain {self._outcome.name}"

    def _inference(self) -> LikelihoodInference:
        fit, (likelihood, design) = self._fit, pose(self._fit, self._outcome)
        ends = np.cumsum([design.matrix.shape[1], len(likelihood.limits)])
        beta, lags, parameters = np.split(fit.estimate.theta, ends)
        maximum = Maximum(beta, lags, parameters, fit.estimate.sites, self.log_likelihood_)
        return LikelihoodInference(likelihood, design, maximum, fit.clusters, self._verdict)

    def _verdict(self, inference: LikelihoodInference) -> tuple[dict[str, str], list[str]]:
        """Return the summary's lines on rival models, and the doubts that they raise."""

        def judge() -> tuple[dict[str, str], list[str]]:
            with self._progress() as report:
                alternatives = Alternatives(inference.likelihood, inference.maximum, report)
                errors = f"{type(self).__name__}(error_W=...), without W"
                return alternatives.facts(), alternatives.doubts(errors, self._for_own_noise)

        return self._fit.training.cached("verdict", judge) if self._fit.linked else ({}, [])

    def _notes(self, inference: Any) -> list[str]:
        return self._verdict(inference)[1] if "W" in self._fit.linked else []

    def _terms(self, inference: Any) -> Terms:
        labels = flat_labels(self._fit, inference.design.has_intercept)
        return Terms(labels + self._outcome.labels, inference.reported.jacobian)

    def _coef_table(self, inference: Any, alpha: float) -> pd.DataFrame:
        reported, labels = inference.reported, self._terms(inference).labels
        errors = tables.standard_errors(reported.jacobian, inference.covariance)
        table = tables.coefficient_table(labels, reported.values, errors, alpha)
        return reported.amend(table, inference.covariance, alpha)

    def _response(self, inference: Any) -> Response:
        fit, outcome, theta = self._fit, self._outcome, inference.theta
        _, lags, extras = inference.split(np.arange(len(theta)))

        def at_theta(method: Function) -> Function:
            return lambda mean, variance, theta: method(
                mean[:, 0], outcome.noise(theta[extras]).variance * variance, theta[extras]
            )

        has_many, options = len(fit.ranks) > 2, {"extras": extras, "bounds": outcome.bounds}
        if outcome.is_discrete:
            options["columns"] = fit.ranks[fit.shown[1 - has_many :]]
        scale = 1.0 if outcome.is_discrete else self._noise_scale
        curve: Curve = OutcomeCurve(at_theta(outcome.response), scale=scale, **options)
        if isinstance(outcome, Binary):
            curve = BinaryCurve(
                LINKS[outcome.name], at_theta(outcome.index), scale=scale, **options
            )
        by_graph = lags.reshape(len(fit.linked), -1 if fit.linked else 1)
        multiplier = self._constant_spread(np.broadcast_to(by_graph.T, fit.estimate.lags.shape))
        maps = design_maps(inference.design, len(theta), len(fit.estimate.lags))
        classes = vars(self)["classes_"][fit.shown] if has_many else None
        return Response(theta, *maps, curve, multiplier, self._own_part, classes)
