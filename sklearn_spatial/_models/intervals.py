"""Which family's intervals serve which results.

Each family's module has ``interval(results, X, scores, alpha, kind)``, the ends for each row, and
``variance_of_means(results, X, groups, scores)``, by group and column of the response.
"""

from types import ModuleType
from typing import Any

import numpy as np

from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._models.gmm import intervals as of_index_models
from sklearn_spatial._models.likelihood import intervals as of_likelihoods
from sklearn_spatial._models.likelihood.results import LikelihoodResults
from sklearn_spatial._models.linear import intervals as of_linear_models
from sklearn_spatial._types import Array, Csr


def _family(results: LagResults) -> ModuleType:
    if isinstance(results, LikelihoodResults):
        return of_likelihoods
    return of_index_models if results.is_classifier else of_linear_models


def prediction_interval(results: LagResults, X: Any, alpha: float, kind: str = "mean") -> Array:
    """Return the two ends of an interval that holds each prediction, on the last axis."""
    scores = results.predict(X)
    ends, predicted = _family(results).interval(results, X, scores, alpha, kind), scores
    if results.is_classifier:
        predicted = np.exp(results.log_probabilities(scores))
        if predicted.shape[1] == 2:
            ends, predicted = ends[:, 0], predicted[:, 1]
    # The mean of a very skewed distribution can lie beyond its central interval.
    return np.stack([np.minimum(ends[..., 0], predicted), np.maximum(ends[..., 1], predicted)], -1)


def mean_predictions(results: LagResults, X: Any, groups: Csr) -> tuple[Array, Array]:
    """Return the groups' mean predictions and their standard errors, by group and class."""
    scores = results.predict(X)
    predicted = scores[:, None]
    if results.is_classifier:
        predicted = np.exp(results.log_probabilities(scores))[:, results.reported_classes]
    variance = _family(results).variance_of_means(results, X, groups, scores)
    return groups @ predicted, np.sqrt(np.maximum(variance, 0))
