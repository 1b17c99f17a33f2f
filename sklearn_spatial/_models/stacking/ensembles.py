"""A forest and a boosted sum of the package's own trees.

With two classes, trees have one output: the second class's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from sklearn_spatial._models.stacking.trees import Trees, add_leaves, grow, quantise
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

# A tree sees at most this many rows.
_ROWS = 20_000
# Roughly what the trees of one forest may take when stored.
_BYTES = 330_000
_N_TREES, _MAX_TRIES = 30, 24


class TrainingSet(NamedTuple):
    """The rows to which the forest, the boosted trees and the network are fitted."""

    table: Array
    y: Array
    weights: Array  # Their mean is about one.
    shares: Array
    candidates: Array  # Columns to split on; one that is listed twice is tried twice as often.
    n_measured: int  # The first columns are features and their spatial lags.
    random: np.random.Generator

    @property
    def outputs(self) -> slice:
        return slice(int(len(self.shares) == 2), None)

    @property
    def labels(self) -> Array:
        return np.eye(len(self.shares), dtype=np.float32)[self.y]

    def sample(self, size: int) -> Array:
        """Draw about ``size`` rows, and at least one."""
        draws = self.random.random(len(self.y), np.float32)
        return np.flatnonzero(draws <= max(size / len(draws), draws.min()))


def _as_probabilities(means: Array) -> Array:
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
        return _as_probabilities(expit(sums) if self.boosted else sums)


def fit_forest(data: TrainingSet, leaf: int) -> tuple[Ensemble, Array]:
    """Return a forest, and each row's probabilities from its out-of-bag trees."""
    columns, start = quantise(data.table.T), data.shares[data.outputs]
    targets = (data.labels[:, data.outputs] - start) * data.weights[:, None]
    size = min(int(np.ceil(0.7 * len(targets))), _ROWS)
    # Leaves hold about twice the fewest rows allowed, and take three bytes beside their values.
    leaf = max(leaf, int(np.ceil(_N_TREES * size * (3.25 + len(start)) / (2 * _BYTES))))
    shape = 40, leaf, int(np.clip(0.75 * len(data.candidates), 3, 16))
    trees, out_of_bag = [], np.zeros(targets.shape, np.float32)
    n_out = np.full((len(targets), 1), _N_TREES)
    for seed in data.random.integers(2**31, size=_N_TREES):
        rows = data.sample(size)
        gradients = np.ascontiguousarray(targets[rows].T, np.float32)
        weights = np.tile(data.weights[rows].astype(np.float32), (len(start), 1))
        trees.append(grow(columns, rows, gradients, weights, data.candidates, shape, 1.5, seed))
        kept = out_of_bag[rows]
        add_leaves(*trees[-1], columns, out_of_bag)
        out_of_bag[rows] = kept
        n_out[rows] -= 1
    forest = Ensemble(Trees.of(trees, 1 / _N_TREES), start, False, data.n_measured)
    return forest, _as_probabilities(start + out_of_bag / np.maximum(n_out, 1))


def fit_boosting(data: TrainingSet, rounds: int, ridge: float) -> Ensemble:
    """Add Newton steps, each from half the rows. Trees deepen as the rows grow."""
    columns, labels = quantise(data.table.T), data.labels[:, data.outputs]
    start = np.log(data.shares / data.shares[0])[data.outputs]
    size, rate = min(-(-len(labels) // 2), _ROWS), np.float32(0.1)
    depth = int(np.clip(np.log2(size) - 4.5, 4, 8 if len(start) < 5 else 6))
    shape = depth, 5, min(2 * len(data.candidates), _MAX_TRIES)
    trees, index = [], np.tile(start.astype(np.float32), (len(labels), 1))
    for seed in data.random.integers(2**31, size=rounds):
        rows = data.sample(size)
        fitted = expit(index[rows]) if len(start) == 1 else softmax(index[rows], axis=1)
        weights = data.weights[rows, None]
        derivatives = weights * (labels[rows] - fitted), weights * fitted * (1 - fitted)
        first, second = (np.ascontiguousarray(each.T, np.float32) for each in derivatives)
        trees.append(grow(columns, rows, first, second, data.candidates, shape, ridge, seed))
        add_leaves(trees[-1][0], rate * trees[-1][1], columns, index)
    return Ensemble(Trees.of(trees, float(rate)), start, True, data.n_measured)
