"""The base learners, and the form in which each gets its columns."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import softmax

from sklearn_spatial._models.stacking.columns import Columns
from sklearn_spatial._models.stacking.encoding import Encoding
from sklearn_spatial._models.stacking.scales import Queries
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

LINEAR, GIVEN = "logit", "estimator"
FLEXIBLE = "forest", "boosted trees", "network"
_OF_FORMAT_1 = "boosting", "extra trees"  # These hold scikit-learn's trees.
# The forms in which the user's estimator may get missing values, text and categoricals.
AS_GIVEN, AS_CATEGORIES, AS_NUMBERS = "as they are", "with text as categories", "as numbers"

# Every prediction is mixed with this much of the class shares, so that its logarithm is finite.
# A learner that counts votes, and so gives exact zeros, needs more.
SMOOTHING, SMOOTHING_OF_VOTES = 0.002, 0.02


@dataclass(frozen=True)
class LearnerInputs:
    """All the columns that a learner may use, for some rows."""

    columns: Columns
    encoding: Encoding
    features: Array
    table: Array
    label_features: Array  # Summaries of the neighbours' labels; empty in the first stage.

    @classmethod
    def of(cls, columns: Columns, encoding: Encoding, rows: Queries, remoteness: Any) -> Self:
        table = columns.table(rows, remoteness)
        return cls(columns, encoding, rows.features, table, table[:, :0])

    def __getitem__(self, rows: Array) -> Self:
        return replace(self, **{k: v[rows] for k, v in vars(self).items() if hasattr(v, "shape")})

    def at_position(self, position: Array) -> Self:
        moved = self.table.copy()
        moved[:, -len(position) :] = position
        return replace(self, table=moved)

    def linear(self) -> Array:
        return np.clip(np.hstack(self.columns.parts(self.table)[:2]), -6, 6)

    def flexible(self, rates: list[Array], width: float = 16.0) -> Array:
        """Return features, lags, positions from 0 to ``width``, ``rates`` and label features."""
        *scores, positions = self.columns.parts(self.table)
        # Random splits are wasted on a long tail, and must not separate rounding errors.
        compressed = np.arcsinh(2 * np.hstack(scores)).round(6)
        return np.hstack([compressed, width * positions, *rates, self.label_features])

    def for_user(self, form: str) -> Any:
        """Return the features, their lags and the positions, in a frame if they have names."""
        names, p = self.columns.names, len(self.columns.centre)
        if form == AS_NUMBERS:
            own, added = pd.DataFrame(self.table[:, :p], columns=names), self.table[:, p:]
        else:
            own = self.encoding.restore(self.features, form == AS_CATEGORIES)
            own.columns, added = pd.Index(self.encoding.names[: own.shape[1]]), self.table[:, p:]
        if names is None:
            return np.hstack([own.to_numpy(), added])
        titles = [f"{name}_lag" for name in names][: added.shape[1] - len(self.columns.span)]
        titles += [f"position_{k}" for k in range(len(self.columns.span))]
        while set(titles) & set(own.columns):
            titles = [f"{name}_" for name in titles]
        return pd.concat([own, pd.DataFrame(added, columns=titles)], axis=1)


def centred_scores(model: Any, X: Any) -> Array:
    scores = np.asarray(model.decision_function(X), dtype=np.float64)
    scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
    if scores.shape[1] != len(model.classes_):
        raise ValueError(
            f"The estimator's decision_function gave {scores.shape[1]} columns for "
            f"{len(model.classes_)} classes. Have it give one for each class: for an SVC, "
            "set decision_function_shape='ovr'."
        )
    return scores - scores.mean(axis=1, keepdims=True)


@record("stacking_learner", formerly={"doubt": "smoothing"})
@dataclass(frozen=True)
class Learner:
    """A fitted classifier that gives every class a positive probability."""

    kind: str
    model: Any  # None if there was one class, or no column, to learn from.
    codes: Array  # Of the model's classes.
    shares: Array
    smoothing: float = SMOOTHING
    score_unit: float = 0.0  # The deviation of the scores, for a model without probabilities.
    form: str = AS_NUMBERS
    # For features with many levels, each level's log-odds of the classes.
    rates: dict[int, Array] = field(default_factory=dict)

    def _X(self, inputs: LearnerInputs) -> Any:
        if self.kind in (GIVEN, LINEAR):
            return inputs.linear() if self.kind == LINEAR else inputs.for_user(self.form)
        if self.kind in _OF_FORMAT_1:
            return inputs.flexible([], width=1.0)
        return inputs.flexible(
            [r[inputs.features[:, j].astype(int)] for j, r in self.rates.items()]
        )

    def predict_proba(self, inputs: LearnerInputs) -> Array:
        """Return the probabilities of all classes."""
        result = np.tile(self.shares, (len(inputs.table), 1))
        if self.model is None or not len(result):
            return result
        if self.score_unit:
            scores = centred_scores(self.model, self._X(inputs))
            found = softmax(scores / self.score_unit, axis=1)
        else:
            found = self.model.predict_proba(self._X(inputs))
        if not np.isfinite(found).all():
            raise ValueError(
                f"{type(self.model).__name__} predicted NaN or infinity. Scale its features in a "
                "Pipeline, regularise it, or use another estimator."
            )
        result *= self.smoothing
        result[:, self.codes] += (1 - self.smoothing) * found
        return result


def class_shares(y: Array, n_classes: int, weights: Array | None = None) -> Array:
    """Return the classes' shares, with half a row added to each."""
    counts = np.bincount(y, weights, n_classes) + 0.5
    return counts / counts.sum()
