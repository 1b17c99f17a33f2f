"""Counts, and successes out of trials, by maximum likelihood."""

from typing import Any, Self

import numpy as np
from sklearn.utils import Tags, check_consistent_length

from sklearn_spatial._data.targets import known_part
from sklearn_spatial._estimators.base import results_of
from sklearn_spatial._estimators.docstrings import documented, fit_documented
from sklearn_spatial._estimators.likelihood import LIKELIHOOD_RULES, PASSAGES
from sklearn_spatial._estimators.regressor import SpatialRegressor
from sklearn_spatial._models.likelihood.count_results import fit_counts
from sklearn_spatial._stored.format import public

_PASSAGES = PASSAGES | {
    "exposure": """\
exposure : str or int, optional
    The column of ``X`` that holds each row's population, area or effort, not its logarithm;
    its position, for an array. It is no feature, and multiplies the row's own mean only.
    A row with none is a unit without an outcome.""",
    "count_attributes": """\
coef_ : ndarray of shape (n_features,)
    The coefficients of the columns that are features.
intercept_ : float or ndarray of shape (n_periods,)
    The constant.
scale_ : float
    τ, the standard deviation of the noise that spreads; zero without weights.
rho_ : float or ndarray of shape (n_periods,)
    The lag on ``W``, or zero without it; an array with ``pool_lags=False``.
{likelihood_attributes}
{periods_}
n_iter_ : int
    The solver's steps.""",
}


class _CountML(SpatialRegressor):
    _rules = LIKELIHOOD_RULES

    def __init__(
        self,
        W: Any = None,
        error_W: Any = None,
        *,
        exposure: Any = None,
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
        return self._fit(fit_counts, X, y, W=W, error_W=error_W, field=None)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the deviance explained, against one rate for all rows.

        The deviance is binomial for successes, and else Poisson's, so that models of one target
        can be compared. With ``unlabelled="keep"``, rows without a target do not count.
        """
        predicted, results = self.predict(X), results_of(self)
        check_consistent_length(predicted, y, sample_weight)
        counts, known = known_part(y)
        has_gaps = not known.all() and results.settings["unlabelled"] != "keep"
        if has_gaps or np.any(counts < 0):
            raise ValueError("y must hold counts, but some values are missing or negative.")
        size, weights = (
            None if each is None else np.asarray(each, float)[known]
            for each in (results.size_of(X), sample_weight)
        )
        own = np.average(results.family.deviance(counts, predicted[known], size), weights=weights)
        null = results.family.null_deviance(counts, size, weights)
        return float(1 - own / null) if null > 1e-12 else 0.0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


@public("sklearn_spatial")
@documented(**_PASSAGES)
class SpatialPoissonML(_CountML):
    """Poisson regression with a spatial lag, correlated errors, a field or random intercepts.

    A count has the mean ``exposure * exp(z)``, where ``z = ρWz + Xβ + u`` and ``u = λEu + τε``.
    `predict` gives the expected count, and `effects` are on it. It is fitted as `SpatialProbitML`
    is. Without weights or added terms it is the usual Poisson regression.

    Parameters
    ----------
    {W}
    {error_W}
    {exposure}
    {options}

    Attributes
    ----------
    {count_attributes}

    Examples
    --------
    >>> from sklearn_spatial import SpatialPoissonML
    >>> from sklearn_spatial.datasets import make_spatial_counts
    >>> sample = make_spatial_counts(1000, rho=0.5, exposure=3, random_state=0)
    >>> model = SpatialPoissonML(W=sample.W, exposure="exposure").fit(sample.data, sample.target)
    >>> round(model.rho_, 1), round(model.scale_, 1)
    (0.5, 0.5)
    """

    _constants = {
        "outcome": "number",
        "family": "Poisson",
        "alternative": "SpatialLagRegressor on the log of the rate",
    }


@public("sklearn_spatial")
@documented(**_PASSAGES)
class SpatialNegativeBinomialML(_CountML):
    """The model of `SpatialPoissonML`, for counts with overdispersion of their own.

    Given z, a count has the mean ``μ = exposure * exp(z)`` and the variance ``μ + αμ²``. Unlike
    the noise in z, that variation does not spread to the neighbours.

    Parameters
    ----------
    {W}
    {error_W}
    {exposure}
    {options}

    Attributes
    ----------
    alpha_ : float
        α, the overdispersion. At zero the counts are Poisson.
    {count_attributes}

    Examples
    --------
    >>> from sklearn_spatial import SpatialNegativeBinomialML
    >>> from sklearn_spatial.datasets import make_spatial_counts
    >>> sample = make_spatial_counts(1000, family="negative_binomial", intercept=1, random_state=0)
    >>> model = SpatialNegativeBinomialML(W=sample.W).fit(sample.data, sample.target)
    >>> model.coef_table().index.tolist()
    ['intercept', 'x0', 'x1', 'rho', 'scale', 'alpha']
    """

    _constants = SpatialPoissonML._constants | {"family": "negative binomial"}


@public("sklearn_spatial")
@documented(**_PASSAGES)
class SpatialBinomialML(_CountML):
    """The model of `SpatialLogitML`, for the number of successes in each unit's trials.

    Each trial succeeds with the probability ``expit(z)``, where ``z = ρWz + Xβ + u`` and
    ``u = λEu + τε``. `predict` gives the expected successes, and `effects` are on them. For the
    probability, predict rows whose trials are 1.

    Parameters
    ----------
    {W}
    {error_W}
    trials : str or int, optional
        The column of ``X`` that holds each row's number of trials; its position, for an array.
        It is no feature. By default each row has one. A row with none is a unit without an outcome.
    {options}

    Attributes
    ----------
    {count_attributes}

    Examples
    --------
    >>> from sklearn_spatial import SpatialBinomialML
    >>> from sklearn_spatial.datasets import make_spatial_counts
    >>> sample = make_spatial_counts(1000, family="binomial", rho=0.5, random_state=0)
    >>> model = SpatialBinomialML(W=sample.W, trials="trials").fit(sample.data, sample.target)
    >>> round(model.rho_, 1)
    0.5
    """

    _constants = {
        "outcome": "number",
        "family": "binomial",
        "alternative": "SpatialLagRegressor on the log-odds",
    }

    def __init__(
        self,
        W: Any = None,
        error_W: Any = None,
        *,
        trials: Any = None,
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
