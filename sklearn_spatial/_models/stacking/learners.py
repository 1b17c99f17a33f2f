"""The classifiers at the bottom of the stack, and the form in which each sees its columns."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import softmax

from sklearn_spatial._models.stacking.columns import Columns
from sklearn_spatial._models.stacking.encoding import Encoding
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

LINEAR, GIVEN = "logit", "estimator"
FOREST, BOOSTING, NETWORK = FLEXIBLE = "forest", "boosted trees", "network"
_OF_FORMAT_1 = "boosting", "extra trees"  # These hold scikit-learn's trees.
# The forms in which the user's estimator may get missing values, text and categoricals.
AS_GIVEN, AS_CATEGORIES, AS_NUMBERS = "as they are", "with text as categories", "as numbers"

# Every prediction is mixed with this much of the class shares, so that it has a logarithm.
# A learner that counts votes, and so gives exact zeros, needs more.
DOUBT, DOUBT_OF_VOTES = 0.002, 0.02


@dataclass(frozen=True)
class Sheet:
    """Some rows, with all that a learner may see of them."""

    columns: Columns
    encoding: Encoding
    features: Array
    table: Array
    cues: Array  # What the labels around say; no columns for a learner that does not listen.

    def __getitem__(self, rows: Array) -> Self:
        return replace(self, **{k: vars(self)[k][rows] for k in ("features", "table", "cues")})

    def linear(self) -> Array:
        return np.clip(np.hstack(self.columns.parts(self.table)[:2]), -6, 6)

    def flexible(self, rates: list[Array], width: float = 16.0) -> Array:
        """Return the features, their means, positions from 0 to ``width``, ``rates`` and cues."""
        *scores, positions = self.columns.parts(self.table)
        # Random cuts are wasted on a long tail, and trees would cut between rounding errors.
        measured = np.arcsinh(2 * np.hstack(scores)).round(6)
        return np.hstack([measured, width * positions, *rates, self.cues])

    def for_user(self, form: str) -> Any:
        """Return the features, their means and the positions, in a frame if they have names."""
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


def centred_scores(model: Any, shown: Any) -> Array:
    scores = np.asarray(model.decision_function(shown), dtype=np.float64)
    scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
    if scores.shape[1] != len(model.classes_):
        raise ValueError(
            f"The estimator's decision_function gave {scores.shape[1]} columns for "
            f"{len(model.classes_)} classes. Have it give one for each class: for an SVC, "
            "set decision_function_shape='ovr'."
        )
    return scores - scores.mean(axis=1, keepdims=True)


@record("stacking_learner")
@dataclass(frozen=True)
class Learner:
    """A fitted classifier that gives every class a positive probability."""

    kind: str
    model: Any  # None if there was one class, or no column, to learn from.
    codes: Array  # Of the model's classes.
    shares: Array
    doubt: float = DOUBT
    score_unit: float = 0.0  # The spread of a decision function, if that is all there is.
    form: str = AS_NUMBERS
    # For features with many levels, what each level says of the classes.
    rates: dict[int, Array] = field(default_factory=dict)

    def _shown(self, sheet: Sheet) -> Any:
        if self.kind in (GIVEN, LINEAR):
            return sheet.linear() if self.kind == LINEAR else sheet.for_user(self.form)
        if self.kind in _OF_FORMAT_1:
            return sheet.flexible([], width=1.0)
        return sheet.flexible([r[sheet.features[:, j].astype(int)] for j, r in self.rates.items()])

    def chances(self, sheet: Sheet) -> Array:
        """Return the probabilities of all classes."""
        result = np.tile(self.shares, (len(sheet.table), 1))
        if self.model is None or not len(result):
            return result
        if self.score_unit:
            scores = centred_scores(self.model, self._shown(sheet))
            found = softmax(scores / self.score_unit, axis=1)
        else:
            found = self.model.predict_proba(self._shown(sheet))
        if not np.isfinite(found).all():
            raise ValueError(
                f"{type(self.model).__name__} predicted NaN or infinity. Scale its features in a "
                "Pipeline, regularise it, or use another estimator."
            )
        result *= self.doubt
        result[:, self.codes] += (1 - self.doubt) * found
        return result


def log_chances(learners: list[Learner], sheet: Sheet) -> Array:
    """Return rows x classes x learners."""
    return np.log(np.stack([each.chances(sheet) for each in learners], axis=2))


def class_shares(y: Array, n_classes: int, weights: Array | None = None) -> Array:
    """Return the classes' shares, with half a row added to each."""
    counts = np.bincount(y, weights, n_classes) + 0.5
    return counts / counts.sum()
