"""The spatial tobit by maximum likelihood."""

from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils import Tags

from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._estimators.intervals import censored_interval
from sklearn_spatial._estimators.likelihood import PASSAGES, LikelihoodModel, pose
from sklearn_spatial._estimators.parameters import RULES, Rule
from sklearn_spatial._estimators.predictor import SpatialRegressor
from sklearn_spatial._estimators.record import Fit
from sklearn_spatial._models.gmm.separation import separating_features
from sklearn_spatial._models.likelihood.families.tobit import Tobit
from sklearn_spatial._models.likelihood.independent import fit_independent
from sklearn_spatial._rows.table import count_rows, examples
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array

_BOUND: Rule = (
    lambda value: value is None or (isinstance(value, Real) and not np.isnan(float(value))),
    "a number, or None for no bound",
)


def _bounds(settings: dict[str, Any]) -> tuple[float, float]:
    lower, upper = settings["lower"], settings["upper"]
    return -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)


@public("sklearn_spatial")
@documented(**PASSAGES)
class SpatialTobitML(LikelihoodModel, SpatialRegressor):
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

    _rules = RULES | {"lower": _BOUND, "upper": _BOUND}
    _effects_title = "Average effects on the censored mean"
    _by_moments = "SpatialLagRegressor, which ignores censoring"

    def __init__(
        self,
        W: Any = None,
        error_W: Any = None,
        *,
        lower: float | None = 0.0,
        upper: float | None = np.inf,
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

    def _read_target(self, y: Any, fit: Fit) -> None:
        super()._read_target(y, fit)
        (lower, upper), values = _bounds(fit.settings), fit.y[fit.labelled]
        if not lower < upper:
            raise ValueError(f"lower must be less than upper. Got {lower:g} and {upper:g}.")
        for bound, end in ((lower, values.min()), (upper, values.max())):
            # Single precision, or a file with fewer digits, moves a bound such as log(3).
            if np.isfinite(bound) and abs(end - bound) <= 1e-6 * min(
                abs(bound), np.ptp(values) * 1e3
            ):
                values[values == end] = bound
        fit.y[fit.labelled] = values
        if beyond := int(np.sum((values < lower) | (values > upper))):
            raise ValueError(
                f"y is beyond the bounds [{lower:g}, {upper:g}] in {count_rows(beyond)}: it runs "
                f"from {values.min():g} to {values.max():g}. Set lower and upper to where it is "
                "censored (None for no bound), or censor it with np.clip(y, lower, upper)."
            )
        if not np.any((values > lower) & (values < upper)):
            raise ValueError(
                f"Every value of y is censored, at a bound of [{lower:g}, {upper:g}], so the "
                "noise's scale cannot be estimated. Check lower and upper; for a target with two "
                "values, use SpatialProbitML."
            )
        for name, bound, end in (("lower", lower, values.min()), ("upper", upper, values.max())):
            if not np.isfinite(bound) or end == bound:
                continue
            tied = np.sort(np.unique(values, return_counts=True)[1])
            if np.sum(values == end) > max(4, 3 * tied[-2:][0]):
                fit.warn(
                    f"Nothing is censored at {name}={bound:g}, yet y piles up at {end:.10g}. If "
                    f"it is censored there, set {name} to that value."
                )
        if fit.linked and values.std() < 1e-6 * np.abs(values).max():
            raise ValueError(
                f"y hardly varies: its standard deviation is {values.std():.3g} about a mean of "
                f"{values.mean():.3g}. If it is not constant, subtract that mean from y and from "
                "the bounds."
            )

    @property
    def _outcome(self) -> Tobit:
        fit = self._fit
        return fit.training.cached(
            "outcome", lambda: Tobit.of(fit.y[fit.labelled], *_bounds(fit.settings))
        )

    def _separation(self) -> str:
        fit, training = self._fit, self._fit.training
        is_censored = np.isin(fit.y, _bounds(fit.settings))
        classes, intercept = np.where(fit.labelled, is_censored, -1), fit.settings["fit_intercept"]
        marked = separating_features(training.features, classes, training.period_codes, intercept)
        names = examples(np.array(training.feature_names)[marked].tolist(), 12)
        return (
            "The fit did not converge: some features mark only censored rows, so their "
            "coefficients have no finite value and their errors mean nothing. Drop or merge those "
            f"features, or penalise them with C=1. The features are {names}."
        )

    def _publish(self, intercepts: Array, coefficients: Array, parameters: Array) -> None:
        self.coef_, self.scale_ = coefficients, float(parameters[0])
        self.intercept_: Any = (
            float(intercepts[0]) if self._fit.training.periods is None else intercepts
        )

    def _from_latent(self, mean: Array, variance: Array) -> Array:
        return self._outcome.response(mean, variance, self._parameters)[:, 0]

    def _outcome_interval(self, inference: Any, X: Any, alpha: float) -> Array:
        return censored_interval(self, inference, X, alpha)

    def _far(self, features: Array, period: int) -> Array:
        return self._from_latent(*self._latent_far(features, period))

    def _latent_far(self, features: Array, period: int) -> tuple[Array, Array]:
        def plain() -> tuple[Array, float]:
            likelihood, design = pose(self._fit, self._outcome, self._fit.training.own_features)
            found = fit_independent(likelihood.labels)
            return design.to_user @ found.beta, self._outcome.noise(found.parameters).variance

        (beta, variance), own = (
            self._fit.training.cached("plain", plain),
            self._fit.training.own_features,
        )
        intercepts, coefficients = np.split(beta, [len(beta) - own.shape[1]])
        mean = features[:, : own.shape[1]] @ coefficients + intercepts[period : period + 1].sum()
        return mean, np.full(len(mean), variance)

    def _outcome_facts(self) -> dict[str, str]:
        y, outcome = self._fit.y[self._fit.labelled], self._outcome
        bounds = filter(np.isfinite, (outcome.lower, outcome.upper))
        shares = [f"{np.mean(y == bound):.1%} of the targets at {bound:g}" for bound in bounds]
        return {"Censored": ", ".join(shares) or "nothing"}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        lower = self.get_params(deep=False)["lower"]
        tags.target_tags.positive_only = isinstance(lower, Real) and float(lower) > -np.inf
        return tags
