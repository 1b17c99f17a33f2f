"""Any classifier, stacked with the neighbours' labels."""

from functools import partial
from typing import Any, Self

from sklearn.base import is_classifier
from sklearn.utils import Tags

from sklearn_spatial._estimators.base import results_of
from sklearn_spatial._estimators.classifier import SpatialClassifier
from sklearn_spatial._estimators.docstrings import documented, fit_documented
from sklearn_spatial._inference.summary import Summary
from sklearn_spatial._models.stacking.encoding import Encoding
from sklearn_spatial._models.stacking.fit import fit_by_stacking
from sklearn_spatial._rows.fields import names_in
from sklearn_spatial._stored.format import public


def _check_estimator(estimator: Any) -> None:
    name = type(estimator).__name__
    if isinstance(estimator, type) or not (
        hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator)
    ):
        raise ValueError(
            "The 'estimator' parameter of SpatialStackingClassifier must be None or an instance "
            f"of a scikit-learn classifier. Got {name} instead. Weights go by keyword: W=..."
        )
    if isinstance(estimator, SpatialClassifier) and estimator.get_params()["W"] is not None:
        raise ValueError(
            f"The estimator, {name}, has weights of its own, but it would get rows without their "
            "ids. Give W to SpatialStackingClassifier, and use a non-spatial estimator."
        )
    if not (hasattr(estimator, "predict_proba") or hasattr(estimator, "decision_function")):
        raise ValueError(
            f"The estimator, {name}, has neither predict_proba nor decision_function. Use one "
            "that has; for a VotingClassifier, set voting='soft'."
        )


@public("sklearn_spatial")
@documented()
class SpatialStackingClassifier(SpatialClassifier):
    """Any classifier, stacked with the neighbours' labels; for two classes or many.

    Learners are cross-fitted on the features, their spatial lags, the position on the map and the
    neighbours' labels. A small regression combines their predictions with labels and residuals at
    several scales. It is also trained on held-out regions, which give the weights far from any
    label. Features may be missing, text or categorical. The model is for prediction: it has no
    lag, coefficients or effects.

    Parameters
    ----------
    estimator : classifier, optional
        The non-linear part; it needs ``predict_proba`` or ``decision_function``. Its first
        columns are the features, in a DataFrame if they have names: as they came if it takes
        them so, and else as numbers. With weights, the neighbours' means follow, then positions
        if ``W`` has coordinates, and a ridge logit is fitted beside it. By default, a forest,
        boosted trees and a small network, with and without the neighbours' labels.
    W : graph or recipe, optional
        The neighbours: a libpysal ``Graph`` or ``W``, a matrix, a table of edges, or a recipe
        from ``sklearn_spatial.weights``. Wider scales come from a recipe's coordinates, or
        else from the graph's powers. Without it, the model is the calibrated estimator.
    {class_weight}
    {conditional}
    {new_rows}
    {verbose}
    random_state : int, RandomState or None, default=0
        Seeds the folds, and any learner whose own ``random_state`` is None. None counts as 0.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, in the order of the columns of `predict_proba`.

    Examples
    --------
    >>> from sklearn_spatial import SpatialStackingClassifier
    >>> from sklearn_spatial.datasets import load_baltimore
    >>> from sklearn_spatial.weights import KNNWeights
    >>> houses = load_baltimore()
    >>> model = SpatialStackingClassifier(W=KNNWeights(coords=houses.coords))
    >>> model = model.fit(houses.data[::2], houses.target[::2])
    >>> model.score(houses.data[1::2], houses.target[1::2]) > 0.85
    True
    """

    _constants = {"outcome": "classes"}
    _encode = staticmethod(Encoding.of)
    _has_coefficients = False
    estimator: Any
    W: Any

    def __init__(
        self,
        estimator: Any = None,
        W: Any = None,
        *,
        class_weight: Any = None,
        conditional: bool = True,
        new_rows: str = "auto",
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self._keep_parameters(locals())

    @fit_documented
    def fit(self, X: Any, y: Any, W: Any = None, *, sample_weight: Any = None) -> Self:
        """Cross-fit the learners, and learn on held-out labels how to weigh them."""
        if self.estimator is not None:
            _check_estimator(self.estimator)
        solve = partial(fit_by_stacking, estimator=self.estimator)
        return self._fit(solve, X, y, sample_weight, W=W)

    def summary(self) -> Summary:  # type: ignore[override]
        """Return the losses on held-out labels and the blend's weights, with facts and cautions.

        Returns
        -------
        str
            Text for a terminal, which a notebook shows as tables.
        """
        return results_of(self).summary()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # The tag speaks for every column of an array, and a coordinate cannot be missing.
        columns = names_in(getattr(self.W, "coords", None)) or []
        tags.input_tags.allow_nan = all(isinstance(name, str) for name in columns)
        return tags
