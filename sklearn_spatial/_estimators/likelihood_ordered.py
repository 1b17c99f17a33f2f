"""The spatial ordered probit by maximum likelihood."""

from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from sklearn_spatial._estimators.classifier import SpatialClassifier
from sklearn_spatial._estimators.docstrings import documented, fit_documented
from sklearn_spatial._estimators.likelihood import LIKELIHOOD_RULES, PASSAGES
from sklearn_spatial._models.likelihood.class_results import OrderedResults
from sklearn_spatial._models.likelihood.fit import fit_by_likelihood
from sklearn_spatial._stored.format import public


@public("sklearn_spatial")
@documented(**PASSAGES)
class SpatialOrderedProbitML(SpatialClassifier):
    """Ordered probit with a spatial lag, correlated errors or both, by maximum likelihood.

    The model is ``z = ρWz + Xβ + u`` with ``u = λEu + ε``, and the class is the interval that
    z is in. ``y`` holds numbers, or is an ordered categorical. It is fitted as `SpatialProbitML`
    is. The first cut is zero. If the rows of ``W`` do not sum alike, as with islands, the first
    cut is instead minus the last, so that the fit is the same from either end of the scale.

    Parameters
    ----------
    {W}
    {error_W}
    {options}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted as the columns of `predict_proba` are. Cuts and tables follow the
        order of a categorical.
    coef_ : ndarray of shape (1, n_features)
        The coefficients; a positive one favours the higher classes.
    intercept_ : ndarray of shape (1,) or (1, n_periods)
        The constant.
    cutpoints_ : ndarray of shape (n_classes - 1,)
        The increasing cuts between the classes.
    scale_ : float
        τ, which is one.
    rho_ : float or ndarray of shape (n_periods,)
        The lag on ``W``, or zero without it; an array with ``pool_lags=False``.
    {likelihood_attributes}
    {periods_}
    n_iter_ : int
        The solver's steps.

    Examples
    --------
    >>> from sklearn_spatial import SpatialOrderedProbitML
    >>> from sklearn_spatial.datasets import make_spatial_ordered
    >>> sample = make_spatial_ordered(1000, rho=0.5, cutpoints=(0, 1, 2), random_state=0)
    >>> model = SpatialOrderedProbitML(W=sample.W).fit(sample.data, sample.target)
    >>> list(model.coef_table().index)
    ['intercept', 'x0', 'x1', 'rho', 'cut2', 'cut3']
    """

    _constants = {
        "outcome": "ordered",
        "alternative": "SpatialProbitGMM on two groups of the classes",
    }
    _rules = LIKELIHOOD_RULES

    def __init__(
        self,
        W: Any = None,
        error_W: Any = None,
        *,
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
        solve = partial(fit_by_likelihood, kind=OrderedResults)
        return self._fit(solve, X, y, W=W, error_W=error_W, field=None)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # One index cannot tell apart classes that lie in no order, as scikit-learn's blobs do.
        tags.classifier_tags.poor_score = True
        return tags
