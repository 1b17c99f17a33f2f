"""The spatial ordered probit by maximum likelihood."""

from typing import Any

import numpy as np
from sklearn.utils import Tags

from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._estimators.likelihood import PASSAGES, LikelihoodModel
from sklearn_spatial._estimators.predictor import SpatialClassifier
from sklearn_spatial._estimators.record import Fit
from sklearn_spatial._models.likelihood.families.ordered import Ordered
from sklearn_spatial._rows.table import count_rows
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array

MAX_CLASSES = 50


@public("sklearn_spatial")
@documented(**PASSAGES)
class SpatialOrderedProbitML(LikelihoodModel, SpatialClassifier):
    """Ordered probit with a spatial lag, correlated errors or both, by maximum likelihood.

    The model is ``z = ρWz + Xβ + u`` with ``u = λEu + ε``, and the class is the interval that
    z is in. The first cut is zero. ``y`` holds numbers, or is an ordered categorical. It is
    fitted as `SpatialProbitML` is.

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
        The increasing cuts between the classes, from zero.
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

    _effects_title = "Average effects on the probabilities"
    _by_moments = "SpatialProbitGMM on two groups of the classes"

    def __init__(
        self,
        W: Any = None,
        error_W: Any = None,
        *,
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
        labels = self.classes_.tolist()
        if len(labels) > MAX_CLASSES:
            raise ValueError(
                f"y has {len(labels):,} classes in {count_rows(len(fit.y))}, and the limit is "
                f"{MAX_CLASSES}. If it is a quantity, such as a price, use SpatialLagRegressor or "
                "SpatialTobitML. If not, merge adjacent classes."
            )
        if fit.class_order is not None:
            fit.ranks = np.argsort(fit.class_order)
            fit.y = np.append(fit.ranks, -1).astype(fit.y.dtype)[fit.y]
        elif isinstance(labels[0], str | bytes) and len(labels) > 2:
            raise ValueError(
                "The classes of y are strings, which have no order. List them from the lowest to "
                f"the highest in: y = pd.Categorical(y, categories={labels}, ordered=True)"
            )

    @property
    def _outcome(self) -> Ordered:
        return Ordered(len(self.classes_))

    def _publish(self, intercepts: Array, coefficients: Array, parameters: Array) -> None:
        super()._publish(intercepts, coefficients, parameters)
        self.cutpoints_, self.scale_ = np.append(0.0, parameters), 1.0

    def _from_latent(self, mean: Array, variance: Array) -> Array:
        return self._outcome.log_response(mean, variance, self._parameters)

    def _outcome_facts(self) -> dict[str, str]:
        labels, counts = self.classes_[self._fit.shown].tolist(), np.bincount(self._fit.y + 1)[1:]
        return {
            "Outcome": " < ".join(map(repr, labels)),
            "Units by class": ", ".join(f"{count:,}" for count in counts),
        }

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # One index cannot tell apart classes that lie in no order, as scikit-learn's blobs do.
        tags.classifier_tags.poor_score = True
        return tags
