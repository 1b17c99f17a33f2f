"""A fitted search or Pipeline, taken apart into its steps and its model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklearn_spatial._estimators.base import SpatialEstimator, check_rows, results_of
from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._inference.tables import feature_labels
from sklearn_spatial._predict.joint import JointBatch, training_batch
from sklearn_spatial._rows.formula import Formula
from sklearn_spatial.inspection._names import TermNames, variables_in


@dataclass
class Chain:
    """Named transformers, in the order in which they run, and the model that follows them."""

    steps: list[tuple[str, Any]]
    model: Any
    pipeline: Any = None  # The outermost.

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
        # In our own Pipeline, each step is wrapped so that it sees the features alone.
        *first, (_, model) = getattr(estimator, "_flat_steps", lambda: estimator.steps)()
        last = cls.of(model)
        # A step without transform, such as "passthrough" or a sampler, leaves later rows alone.
        steps = [pair for pair in first if hasattr(pair[1], "transform")]
        return cls(steps + last.steps, last.model, estimator)

    @classmethod
    def with_coefficients(cls, estimator: Any) -> "Chain":
        chain = cls.of(estimator)
        if not isinstance(chain.results, LagResults):
            raise ValueError(
                f"{type(chain.model).__name__} has no effects or estimates with errors: those need "
                "a model of sklearn_spatial that has coefficients, or a Pipeline or search that "
                "ends in one. For other models, use sklearn.inspection.PartialDependenceDisplay, "
                "or compare predictions."
            )
        return chain

    @property
    def results(self) -> Any:
        """The model's results, or None if it is not of this package."""
        return results_of(self.model) if isinstance(self.model, SpatialEstimator) else None

    @property
    def training_rows(self) -> Any:
        """The ``X`` of the fit, if our own Pipeline still holds it."""
        return getattr(self.pipeline, "_X", None)

    def term_names(self, index: pd.Index) -> TermNames:
        """Return the names of the rows of the model's table of coefficients."""
        training = self.results.training
        features, formula = training.feature_names, training.encoder
        own = features[: len(features) - len(training.lagged)]
        if isinstance(formula, Formula):
            shown, sources = own, formula.sources
        else:
            shown = self._names_from_steps() or own
            variables = list(getattr(self.pipeline, "feature_names_in_", shown))
            sources = [variables_in(name, variables) for name in shown]
        shown = shown + [f"lag({shown[k]})" for k in training.lagged]
        sources = sources + [sources[k] for k in training.lagged]
        labels = feature_labels(features)
        renamed = dict(zip(labels, feature_labels(shown), strict=True))
        return TermNames.of(index, dict(zip(labels, sources, strict=True)), renamed)

    def _names_from_steps(self) -> list[str] | None:
        """Return the steps' names for the features, if those reached the model as an array."""
        names = None
        for _, step in self.steps * (not hasattr(self.model, "feature_names_in_")):
            if not hasattr(step, "get_feature_names_out"):
                return None
            names = step.get_feature_names_out(names)
        columns = self.results.training.feature_columns
        return None if names is None else [str(names[at]) for at in columns]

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
            pairs = [(batch.features, training.features)]
            pairs += [(values, training.columns[name]) for name, values in batch.columns.items()]
            if all(np.array_equal(new[batch.rows], old[units], True) for new, old in pairs):
                batch = replace(training_batch(training), rows=units)
        return batch
