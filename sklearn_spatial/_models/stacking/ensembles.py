"""A forest and a boosted sum of the package's own trees.

With two classes, trees have one output: the second class's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from sklearn_spatial._models.stacking.trees import Trees, add_leaves, as_steps, grow
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

# A tree sees at most this many rows.
_ROWS = 20_000
# Roughly what the trees of one forest may take when stored.
_BYTES = 330_000
_N_TREES, _MOST_TRIES = 30, 24


class Lesson(NamedTuple):
    """What a learner is fitted on."""

    table: Array
    y: Array
    weights: Array  # Their mean is about one.
    shares: Array
    pool: Array  # Columns to cut; one that is listed twice is tried twice as often.
    n_measured: int  # The first columns are features and their means.
    random: np.random.Generator

    @property
    def outputs(self) -> slice:
        return slice(int(len(self.shares) == 2), None)

    @property
    def labels(self) -> Array:
        return np.eye(len(self.shares), dtype=np.float32)[self.y]

    def sample(self, size: int) -> Array:
        """Draw about ``size`` rows, and at least one."""
        lots = self.random.random(len(self.y), np.float32)
        return np.flatnonzero(lots <= max(size / len(lots), lots.min()))


def _lines(values: Array) -> Array:
    return np.ascontiguousarray(values.T, np.float32)


def _as_chances(means: Array) -> Array:
    means = np.clip(np.hstack([1 - means, means]) if means.shape[1] == 1 else means, 1e-9, 1)
    return means / means.sum(axis=1, keepdims=True)


@record("stacking_ensemble")
@dataclass(frozen=True)
class Ensemble:
    """Trees that add up to log-odds if they are ``boosted``, and else to probabilities."""

    trees: Trees
    start: Array
    boosted: bool
    n_measured: int

    def predict_proba(self, table: Array) -> Array:
        sums = self.start + self.trees.sums(table, self.n_measured)
        if self.boosted and sums.shape[1] > 1:
            return softmax(sums, axis=1)
        return _as_chances(expit(sums) if self.boosted else sums)


def fit_forest(lesson: Lesson, leaf: int) -> tuple[Ensemble, Array]:
    """Return a forest, and each row's probabilities from the trees that never saw it."""
    columns, start = as_steps(lesson.table.T), lesson.shares[lesson.outputs]
    targets = (lesson.labels[:, lesson.outputs] - start) * lesson.weights[:, None]
    size = min(int(np.ceil(0.7 * len(targets))), _ROWS)
    # Leaves hold about twice the fewest rows allowed, and take three bytes beside their values.
    leaf = max(leaf, int(np.ceil(_N_TREES * size * (3.25 + len(start)) / (2 * _BYTES))))
    shape = 40, leaf, int(np.clip(0.75 * len(lesson.pool), 3, 16))
    trees, unseen, votes = [], np.zeros(targets.shape, np.float32), np.zeros((len(targets), 1))
    for seed in lesson.random.integers(2**31, size=_N_TREES):
        rows = lesson.sample(size)
        weights = np.tile(lesson.weights[rows].astype(np.float32), (len(start), 1))
        trees.append(
            grow(columns, rows, _lines(targets[rows]), weights, lesson.pool, shape, 1.5, seed)
        )
        kept = unseen[rows]
        add_leaves(*trees[-1], columns, unseen)
        unseen[rows] = kept
        votes[rows] -= 1
    forest = Ensemble(Trees.of(trees, 1 / _N_TREES), start, False, lesson.n_measured)
    return forest, _as_chances(start + unseen / np.maximum(votes + _N_TREES, 1))


def fit_boosting(lesson: Lesson, rounds: int, ridge: float) -> Ensemble:
    """Add Newton steps, each from half the rows. Trees deepen as the rows grow."""
    columns, labels = as_steps(lesson.table.T), lesson.labels[:, lesson.outputs]
    start = np.log(lesson.shares / lesson.shares[0])[lesson.outputs]
    size, rate = min(-(-len(labels) // 2), _ROWS), np.float32(0.1)
    depth = int(np.clip(np.log2(size) - 4.5, 4, 8 if len(start) < 5 else 6))
    shape = depth, 5, min(2 * len(lesson.pool), _MOST_TRIES)
    trees, index = [], np.tile(start.astype(np.float32), (len(labels), 1))
    for seed in lesson.random.integers(2**31, size=rounds):
        rows = lesson.sample(size)
        chances = expit(index[rows]) if len(start) == 1 else softmax(index[rows], axis=1)
        weights = lesson.weights[rows, None]
        slopes, bends = weights * (labels[rows] - chances), weights * chances * (1 - chances)
        trees.append(
            grow(columns, rows, _lines(slopes), _lines(bends), lesson.pool, shape, ridge, seed)
        )
        add_leaves(trees[-1][0], rate * trees[-1][1], columns, index)
    return Ensemble(Trees.of(trees, float(rate)), start, True, lesson.n_measured)
