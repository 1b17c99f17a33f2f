"""The base class of the classifiers."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from sklearn_spatial._estimators.base import SpatialEstimator, check_rows, inference_of, results_of
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._models.intervals import prediction_interval
from sklearn_spatial._types import Array


class SpatialClassifier(ClassifierMixin, SpatialEstimator):
    """The methods of every classifier."""

    classes_: Array

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy. With ``unlabelled="keep"``, rows without a target do not count."""
        return self._score_by(accuracy_score, X, y, sample_weight)

    @documented()
    def predict(self, X: Any, *, W: Any = None, M: Any = None, error_W: Any = None) -> Array:
        """Return the likeliest class of each row.

        {rows}

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        likeliest = self.predict_proba(X, W=W, M=M, error_W=error_W).argmax(axis=1)
        return self.classes_[likeliest]

    @documented()
    def predict_proba(self, X: Any, *, W: Any = None, M: Any = None, error_W: Any = None) -> Array:
        """Return each row's probability of each class.

        With ``conditional=True`` the labels of the training neighbours in the same period
        count, and a row's own never does. ``new_rows`` says whether the rows of ``X`` are each
        other's neighbours too. A period after the last takes the last one's parameters; a row
        alone has no neighbours there, and gets a plain model's probability. With ``random_effects``
        and neither weights nor a field, training rows cannot be told from new ones, so their
        groups' intercepts hold their own labels, as in any mixed model.

        {rows}

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        return np.exp(self.predict_log_proba(X, W=W, M=M, error_W=error_W))

    @documented()
    def predict_log_proba(
        self, X: Any, *, W: Any = None, M: Any = None, error_W: Any = None
    ) -> Array:
        """Return the logarithm of `predict_proba`, without underflow.

        {rows}

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        return results_of(self).log_probabilities(self._scores(X, W=W, M=M, error_W=error_W))

    @documented()
    def decision_function(
        self, X: Any, *, W: Any = None, M: Any = None, error_W: Any = None
    ) -> Array:
        """Return the index of the second of two classes, or the log-odds of each of many.

        {rows}

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes, positive where ``classes_[1]`` is the likelier; its logistic or
            normal distribution function is the probability.
        """
        return results_of(self).decision(self._scores(X, W=W, M=M, error_W=error_W))

    @available_if(lambda self: self._has_coefficients)
    @documented()
    def predict_interval(self, X: Any, alpha: float = 0.05) -> Array:
        """Return an interval around `predict_proba`, for each row's true probability.

        That is its probability given everything but its own noise. The interval allows for the
        error of the estimates, and for what the training labels leave unknown of a field and of
        the neighbours' latent outcomes. With ``conditional=False`` it is for the probability given
        the features, whatever the neighbours' noise. For a map, fit a ``field``: a lag alone
        gives intervals that are too short where the truth is a continuous surface.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_features)
            Training units, held-out units or new places.
        {alpha}

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_samples, n_classes, 2)
            The lower and the upper end. With two classes, for ``classes_[1]``.
        """
        return prediction_interval(inference_of(self, alpha), check_rows(self, X), alpha)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._constants["outcome"] != "binary"
        return tags
