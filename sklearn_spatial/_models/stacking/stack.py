"""A fitted stack, and how it scores rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import numpy as np
from scipy.special import log_softmax

from sklearn_spatial._compile import in_threads
from sklearn_spatial._models.stacking import label_terms
from sklearn_spatial._models.stacking.blend import Blend, BlendTerms
from sklearn_spatial._models.stacking.columns import Columns
from sklearn_spatial._models.stacking.label_terms import ColocatedGroups
from sklearn_spatial._models.stacking.learners import GIVEN, Learner, LearnerInputs, class_shares
from sklearn_spatial._models.stacking.scales import Kernels, Queries, Walks
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

_CHUNK = 4_096


def map_members(work: Callable[[Any], Any], items: Iterable[Any], kinds: list[str]) -> list[Any]:
    """Map in threads, unless a learner is the user's: it may need its thread's settings."""
    return [*map(work, items)] if GIVEN in kinds else in_threads(work, items)


def in_chunks(rows: Array) -> list[Array]:
    return [rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK)]


def _mean_logs(members: list[list[Learner]], inputs: LearnerInputs, outside: Array) -> Array:
    """Average the members' log-probabilities, as rows x classes x learners.

    A row that lies far ``outside`` the map is also averaged over positions on it.
    """

    def predict(member: list[Learner], rows: LearnerInputs) -> Array:
        return np.stack([learner.predict_proba(rows) for learner in member], axis=2)

    logs = np.mean([np.log(predict(member, inputs)) for member in members], axis=0)
    if (off := outside > 0).any():
        moved = map(inputs[off].at_position, inputs.columns.landmarks)
        mean = np.log(np.mean([*map(predict, cycle(members), moved)], axis=0))
        logs[off] += outside[off, None, None] * (mean - logs[off])
    return logs


@dataclass(frozen=True)
class FoldEnsemble:
    """The members that score some rows, and the labels on which they condition."""

    columns: Columns
    encoding: Any
    scales: Kernels | Walks | None
    shares: Array
    members: list[list[Learner]]
    second_stage: list[list[Learner]] = field(default_factory=list)
    counts: Array | None = None  # As ``unit_counts`` returns them.
    visible: Array | None = None
    colocated: ColocatedGroups | None = None

    def terms(self, rows: Queries, alone: bool) -> BlendTerms:
        """Return the blend's terms. Rows scored ``alone`` ignore remote neighbours' features."""
        m, weights = len(rows.origin), None
        remoteness = np.full(m, float(rows.neighbours is not None and self.scales is not None))
        if self.scales is not None and rows.at is not None:
            weights = self.scales.weights(rows)
            remoteness = weights.remoteness
        inputs = LearnerInputs.of(self.columns, self.encoding, rows, remoteness if alone else None)
        logs = _mean_logs(self.members, inputs, self.columns.outside_map(rows))
        if weights is None or self.counts is None or self.visible is None:
            return BlendTerms(logs, logs[:, :, :0], remoteness, np.zeros(m))
        observed = label_terms.observed_share(weights, self.visible)
        if self.colocated is not None:
            weights = weights.discounted(partial(self.colocated.discount, rows))
        labels = label_terms.at_scales(weights, self.counts, self.shares)
        if self.second_stage:
            gains, near = np.zeros_like(logs[:, :, 1:]), np.flatnonzero(remoteness < 1)
            if self.second_stage[0]:
                inputs = replace(inputs, label_features=label_terms.as_features(labels))
                second = _mean_logs(self.second_stage, inputs[near], np.zeros(len(near)))
                gains[near] = second - logs[near, :, 1:]
            labels = np.concatenate([labels, gains], axis=2)
        return BlendTerms(logs, labels, remoteness, observed)


@record("stacking_stack", formerly={"listeners": "second_stage", "tilt": "log_class_weights"})
@dataclass(frozen=True)
class Stack:
    """``conditional`` and ``expected`` are None if labels are not used."""

    columns: Columns
    members: list[list[Learner]]
    folds: Array  # For each training unit, the member fitted without it.
    y: Array
    scales: Kernels | Walks | None
    expected: Array | None  # Members x training units x 2 x classes.
    unconditional: Blend
    conditional: Blend | None
    losses: dict[str, list[float]]  # Held-out log losses: in random folds, then in regions.
    # For each member, the learners that have the neighbours' labels among their columns.
    second_stage: list[list[Learner]] = field(default_factory=list)
    weights: Array | None = None  # Their mean in each class is one, over the labelled units.
    log_class_weights: Any = 0.0  # The logarithm of each class's mean weight.

    @cached_property
    def shares(self) -> Array:
        return class_shares(self.y, len(self.unconditional.intercepts), self.weights)

    @cached_property
    def _mean_expected(self) -> Array:
        assert self.expected is not None
        return np.asarray(sum(map(label_terms.from_bytes, self.expected))) / len(self.expected)

    def blend(self, terms: BlendTerms) -> Array:
        result = self.unconditional.index(terms, self.shares, False)
        if self.conditional is not None and terms.labels.shape[2]:
            conditional = self.conditional.index(terms, self.shares, True)
            result += terms.observed_share[:, None] * (conditional - result)
        return log_softmax(result, axis=1)

    def _ensemble(self, fold: int, encoding: Any, visible: Array | None) -> FoldEnsemble:
        """Return the member fitted without a fold, or all members for the fold -1."""
        chosen = slice(None) if fold < 0 else slice(fold, fold + 1)
        shares = self.shares if fold < 0 or self.weights is None else self.members[fold][0].shares
        stages = self.members[chosen], self.second_stage[chosen]
        ensemble = FoldEnsemble(self.columns, encoding, self.scales, shares, *stages)
        if visible is None or self.expected is None:
            return ensemble
        expected = self._mean_expected if fold < 0 else label_terms.from_bytes(self.expected[fold])
        weights = visible if self.weights is None else visible * self.weights
        counts = label_terms.unit_counts(self.y, expected, weights)
        return replace(ensemble, counts=counts, visible=visible)

    def log_probabilities(
        self, rows: Queries, encoding: Any, visible: Array | None, colocated: Any = None
    ) -> Array:
        """Return the rows' log-probabilities, given the ``visible`` training labels.

        A training unit is scored by the member fitted without it, and any other row by all.
        """
        result = np.empty((len(rows.origin), len(self.shares)))
        folds = np.where(rows.origin < 0, -1, self.folds[rows.origin])
        kinds = [learner.kind for learner in self.members[0]]

        def score(ensemble: FoldEnsemble, chunk: Array) -> None:
            result[chunk] = self.blend(ensemble.terms(rows[chunk], rows.reverse is not None))

        for fold in np.unique(folds):
            ensemble = self._ensemble(fold, encoding, visible)
            ensemble = replace(ensemble, colocated=colocated if fold >= 0 else None)
            map_members(partial(score, ensemble), in_chunks(np.flatnonzero(folds == fold)), kinds)
        return result + self.log_class_weights
