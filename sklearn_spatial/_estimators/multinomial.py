"""The spatial multinomial logit, for cross-sections and panels."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from sklearn_spatial._estimators.classifier import SpatialClassifier
from sklearn_spatial._estimators.docstrings import documented, fit_documented
from sklearn_spatial._estimators.parameters import RULES
from sklearn_spatial._models.gmm.fit import fit_by_full_gmm, fit_by_linearized_gmm
from sklearn_spatial._stored.format import public

_RULES = RULES | {
    name: (lambda value: isinstance(value, Mapping | None), f"a dict such as {example}, or None")
    for name, example in {
        "alternatives": "{name: {class: column}}",
        "available": "{class: column}",
    }.items()
}

_PASSAGES = {
    "model": """\
{W}
{M}
{formula}
{period}
pool_lags : bool, default=False
    Whether the periods share their lags.
{cluster}
alternatives : dict, optional
    Features that differ by class and share one coefficient, as ``{name: {class: column}}``.
    A class that a mapping leaves out has zero. The columns are no ordinary features.
available : dict, optional
    For each class that some units cannot choose, the column of ``X`` that is true where they
    can. Elsewhere its probability is zero, and its ``alternatives`` are not read: the unit
    passes on their training means to its neighbours.
{C}
{class_weight}
{unlabelled}
base_class : label, optional
    The class whose coefficients are zero. By default the first of ``classes_``, or the
    lowest of an ordered categorical.
{standardize}
fit_intercept : bool, default=True
    Whether each class has a constant in each period.
{instrument_order}""",
    "attributes": """\
classes_ : ndarray of shape (n_classes,)
    The labels.
{periods_}
coef_ : ndarray of shape (n_classes, n_features)
    The coefficients, common to all periods. The base class's are zero.
alternative_coef_ : Series
    The coefficient of each name in ``alternatives``.
intercept_ : ndarray of shape (n_classes,) or (n_classes, n_periods)
    The constants. The base class's are zero.
rho_, rho2_ : float or ndarray of shape (n_periods,)
    The lags on ``W`` and ``M``, common to all classes; zero without those weights.
n_iter_ : int
    The solver's steps.""",
}


@public("sklearn_spatial")
@documented(**_PASSAGES)
class SpatialMultinomialLGMM(SpatialClassifier):
    """Multinomial logit with spatial lags, by adjusted linearised GMM.

    The method is that of Diallo and Geniaux, "Spatial panel multinomial logit models for
    large samples". It overstates a lag above about 0.5. Where its estimate is unstable, or
    fits worse than the plain model, the likeliest stable one replaces it, and the summary
    says so.

    Parameters
    ----------
    {model}
    {adjust}
    {inverse}
    {conditional}
    {new_rows}
    {cov_type}
    {verbose}
    {random_state}

    Attributes
    ----------
    {attributes}
    {replaced_}
    adjustment_ : float
        The factor applied to the intercepts and coefficients; one if none was.
    linearized_params_ : ndarray
        The first linear solve, untouched, in the order of the rows of `coef_table`.

    Examples
    --------
    >>> from sklearn_spatial import SpatialMultinomialLGMM
    >>> from sklearn_spatial.datasets import make_spatial_panel
    >>> sample = make_spatial_panel(500, random_state=0)
    >>> model = SpatialMultinomialLGMM(W=sample.W, period="period")
    >>> model = model.fit(sample.data, sample.target)
    >>> model.rho_.shape, model.coef_.shape, model.intercept_.shape
    ((3,), (4, 2), (4, 3))
    """

    _constants = {"outcome": "multinomial", "link": "logit"}

    _rules = _RULES

    def __init__(
        self,
        W: Any = None,
        M: Any = None,
        *,
        formula: str | None = None,
        durbin: Any = False,
        period: Any = None,
        pool_lags: bool = False,
        cluster: Any = None,
        alternatives: Any = None,
        available: Any = None,
        C: float = np.inf,
        class_weight: Any = None,
        unlabelled: str = "error",
        base_class: Any = None,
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
@documented(**_PASSAGES)
class SpatialMultinomialGMM(SpatialClassifier):
    """Multinomial logit with spatial lags, by full GMM.

    The estimates stay consistent at strong lags, where the linearised ones do not, and are
    kept inside the stable region. A fit that does not converge, or stops on the boundary,
    warns and still predicts.

    Parameters
    ----------
    {model}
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
    {attributes}

    Examples
    --------
    >>> from sklearn_spatial import SpatialMultinomialGMM
    >>> from sklearn_spatial.datasets import make_spatial_panel
    >>> sample = make_spatial_panel(500, rho=(0.5, 0.7), random_state=0)
    >>> model = SpatialMultinomialGMM(W=sample.W, period="period")
    >>> table = model.fit(sample.data, sample.target).coef_table()
    >>> table.loc["rho"].shape
    (2, 6)
    """

    _constants = {"outcome": "multinomial", "link": "logit"}

    _rules = _RULES

    def __init__(
        self,
        W: Any = None,
        M: Any = None,
        *,
        formula: str | None = None,
        durbin: Any = False,
        period: Any = None,
        pool_lags: bool = False,
        cluster: Any = None,
        alternatives: Any = None,
        available: Any = None,
        C: float = np.inf,
        class_weight: Any = None,
        unlabelled: str = "error",
        base_class: Any = None,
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
        self, X: Any, y: Any, W: Any = None, M: Any = None, *, sample_weight: Any = None
    ) -> Self:
        """Fit the model on the graph among the rows of ``X``."""
        return self._fit(fit_by_full_gmm, X, y, sample_weight, W=W, M=M)
