"""A fitted search or Pipeline, taken apart into its steps and its model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklearn_spatial._estimators.base import SpatialEstimator, check_rows, results_of
from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._predict.joint import JointBatch, training_batch


@dataclass
class Chain:
    """Named transformers, in the order in which they run, and the model that follows them."""

    steps: list[tuple[str, Any]]
    model: Any

    @classmethod
    def of(cls, estimator: Any) -> "Chain":
        check_is_fitted(estimator)
        if isinstance(estimator, FrozenEstimator):
            return cls.of(estimator.estimator)
        if hasattr(estimator, "cv_results_") and not hasattr(estimator, "best_estimator_"):
            raise ValueError("This search holds no fitted model. Run it with refit=True.")
        if hasattr(estimator, "best_estimator_"):
            return cls.of(estimator.best_estimator_)
        if not isinstance(estimator, Pipeline):
            return cls([], estimator)
        last = cls.of(estimator[-1])
        # A step without transform, such as "passthrough" or a sampler, leaves later rows alone.
        steps = [pair for pair in estimator.steps[:-1] if hasattr(pair[1], "transform")]
        return cls(steps + last.steps, last.model)

    @classmethod
    def with_coefficients(cls, estimator: Any) -> "Chain":
        chain = cls.of(estimator)
        if not isinstance(chain.results, LagResults):
            raise ValueError(
                f"{type(chain.model).__name__} has no effects with errors: those need a model of "
                "sklearn_spatial that has coefficients, or a Pipeline or search that ends in one. "
                "For other models, use sklearn.inspection.PartialDependenceDisplay, or compare "
                "predictions."
            )
        return chain

    @property
    def results(self) -> Any:
        """The model's results, or None if it is not of this package."""
        return results_of(self.model) if isinstance(self.model, SpatialEstimator) else None

    def transform(self, X: Any) -> Any:
        for _, step in self.steps:
            X = step.transform(X)
        return X

    def place(self, X: Any) -> JointBatch:
        """Return the batch of rows that have been through the steps."""
        batch, training = self.results.join(check_rows(self.model, X)), self.results.training
        # Without weights no row is recognised, but the training rows still have their weights.
        if not training.sources and len(batch.rows) == len(training.order):
            units = np.argsort(training.order)
            if np.array_equal(batch.features[batch.rows], training.features[units]):
                batch = replace(training_batch(training), rows=units)
        return batch
