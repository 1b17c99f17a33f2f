"""A fitted stack, and how it scores rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import numpy as np
from scipy.special import log_softmax

from sklearn_spatial._compile import in_threads
from sklearn_spatial._models.stacking import evidence
from sklearn_spatial._models.stacking.blend import Blend, BlendTerms
from sklearn_spatial._models.stacking.columns import Columns
from sklearn_spatial._models.stacking.evidence import Twins
from sklearn_spatial._models.stacking.learners import (
    GIVEN,
    Learner,
    Sheet,
    class_shares,
    log_chances,
)
from sklearn_spatial._models.stacking.scales import Kernels, Queries, Walks
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

_CHUNK = 4_096


def each(work: Callable[[Any], Any], items: Iterable[Any], kinds: list[str]) -> list[Any]:
    """Map in threads, unless a learner is the user's: it may need its thread's settings."""
    return [*map(work, items)] if GIVEN in kinds else in_threads(work, items)


def in_chunks(rows: Array) -> list[Array]:
    return [rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK)]


@dataclass(frozen=True)
class Jury:
    """The members that score some rows, and the labels that they are told of."""

    members: list[list[Learner]]
    listeners: list[list[Learner]]
    scales: Kernels | Walks | None
    shares: Array
    tallied: Array | None = None
    visible: Array | None = None
    twins: Twins | None = None


@record("stacking_stack")
@dataclass(frozen=True)
class Stack:
    """``conditional`` and ``expected`` are None if labels are not used."""

    columns: Columns
    members: list[list[Learner]]
    folds: Array  # For each training unit, the member that never saw it.
    y: Array
    scales: Kernels | Walks | None
    expected: Array | None  # Members x training units x 2 x classes.
    unconditional: Blend
    conditional: Blend | None
    losses: dict[str, list[float]]  # On hidden labels: in random folds, then in regions.
    # For each member, the learners that have what the labels around say among their columns.
    listeners: list[list[Learner]] = field(default_factory=list)
    weights: Array | None = None  # Their mean in each class is one, over the labels that count.
    tilt: Any = 0.0  # The logarithm of each class's mean weight.

    @cached_property
    def shares(self) -> Array:
        return class_shares(self.y, len(self.unconditional.intercepts), self.weights)

    @cached_property
    def _mean_expected(self) -> Array:
        assert self.expected is not None
        return np.asarray(sum(map(evidence.from_bytes, self.expected))) / len(self.expected)

    def blend(self, terms: BlendTerms) -> Array:
        result = self.unconditional.index(terms, self.shares, False)
        if self.conditional is not None and terms.labels.shape[2]:
            informed = self.conditional.index(terms, self.shares, True)
            result += terms.heard[:, None] * (informed - result)
        return log_softmax(result, axis=1)

    def _jury(self, fold: int, visible: Array | None, twins: Twins | None) -> Jury:
        """Return the member that never saw a fold, or all for new rows."""
        chosen = slice(None) if fold < 0 else slice(fold, fold + 1)
        shares = self.shares if fold < 0 or self.weights is None else self.members[fold][0].shares
        jury = Jury(self.members[chosen], self.listeners[chosen], self.scales, shares)
        if visible is None or self.expected is None:
            return jury
        expected = self._mean_expected if fold < 0 else evidence.from_bytes(self.expected[fold])
        weights = visible if self.weights is None else visible * self.weights
        tallied = evidence.tally(self.y, expected, weights)
        return replace(jury, tallied=tallied, visible=visible, twins=twins if fold >= 0 else None)

    def log_chances(
        self, rows: Queries, encoding: Any, visible: Array | None, twins: Twins | None = None
    ) -> Array:
        """Return the rows' log-probabilities, given the ``visible`` training labels.

        A training unit is scored by the member that never saw it, and any other by all.
        """
        result = np.empty((len(rows.origin), len(self.shares)))
        folds = np.where(rows.origin < 0, -1, self.folds[rows.origin])

        def score(jury: Jury, chunk: Array) -> None:
            terms = terms_of(self.columns, encoding, jury, rows[chunk], rows.reverse is not None)
            result[chunk] = self.blend(terms)

        for fold in np.unique(folds):
            work = partial(score, self._jury(fold, visible, twins))
            each(work, in_chunks(np.flatnonzero(folds == fold)), [e.kind for e in self.members[0]])
        return result + self.tilt


def _mean_logs(members: list[list[Learner]], sheet: Sheet, elsewhere: Array) -> Array:
    """Average the members. Off the map, its edge says no more than any other part does."""
    logs = np.mean([log_chances(member, sheet) for member in members], axis=0)
    if (off := elsewhere > 0).any():
        sheet, columns = sheet[off], sheet.columns
        anywhere = [
            log_chances(member, replace(sheet, table=columns.moved(sheet.table, landmark)))
            for member, landmark in zip(cycle(members), columns.landmarks)
        ]
        mean = np.log(np.exp(anywhere).mean(axis=0))
        logs[off] += elsewhere[off, None, None] * (mean - logs[off])
    return logs


def terms_of(columns: Columns, encoding: Any, jury: Jury, rows: Queries, alone: bool) -> BlendTerms:
    """Return what the blend weighs. Rows ``alone`` take no features from remote neighbours."""
    m, reach = len(rows.origin), None
    remoteness = np.full(m, float(rows.around is not None and jury.scales is not None))
    if jury.scales is not None and rows.at is not None:
        reach = jury.scales.reach(rows)
        remoteness = reach.remoteness
    table = columns.table(rows, remoteness if alone else None)
    sheet = Sheet(columns, encoding, rows.features, table, np.zeros((m, 0)))
    logs = _mean_logs(jury.members, sheet, columns.elsewhere(rows))
    if reach is None or jury.tallied is None or jury.visible is None:
        return BlendTerms(logs, logs[:, :, :0], remoteness, np.zeros(m))
    heard = evidence.share_heard(reach, jury.visible)
    if jury.twins is not None:
        reach = reach.muffled(partial(jury.twins.volume, rows))
    labels = evidence.label_terms(reach, jury.tallied, jury.shares)
    if jury.listeners:
        gains, near = np.zeros_like(logs[:, :, 1:]), np.flatnonzero(remoteness < 1)
        if jury.listeners[0]:
            cued = replace(sheet, cues=evidence.cues(labels))[near]
            gains[near] = _mean_logs(jury.listeners, cued, np.zeros(len(near))) - logs[near, :, 1:]
        labels = np.concatenate([labels, gains], axis=2)
    return BlendTerms(logs, labels, remoteness, heard)
