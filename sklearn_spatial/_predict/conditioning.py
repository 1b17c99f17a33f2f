"""Probabilities of two classes or many, given the training labels of the neighbours.

The fitted probabilities stay the marginal ones. The labels move the index by terms that vanish
where no label is near, and a small regression on hidden labels weighs those terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from sklearn_spatial._compile import in_threads
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.newton import Quadratic, newton
from sklearn_spatial._predict.evidence import Evidence, Outgoing, TrainingLabels
from sklearn_spatial._regression.choices import Choice, choose
from sklearn_spatial._regression.links import Link, normal_scores
from sklearn_spatial._regression.plain import fit_plain
from sklearn_spatial._regression.ranks import invariant_ranks
from sklearn_spatial._regression.regressors import Regressors
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

N_FOLDS = 5
_CANDIDATE_LAGS = (0.4, 0.7, 0.85, 0.95)
# Labels are used when they gain this much log-likelihood on hidden ones.
MIN_LOG_LIKELIHOOD_GAIN, _RAMP = 3.0, 0.5
# Hidden labels beyond this many add time and no accuracy.
_ENOUGH_HIDDEN = 4_000
# A fold that has more labels than this gives that many, from this number of patches.
_MOST_HIDDEN, _PATCHES = 16_000, 32
# Only this many of the commonest classes inform other classes, which costs their square.
_INFORMING = 12
# The strength of the dependence is chosen on this many of the commonest classes.
_COMMONEST = 3
# The prior precision of a weight that is special to a pair of classes. Shared ones have one.
_RIDGE = 30.0
# Shares vary less than the evidence does; this puts them on its scale.
_SHARE_SCALE = 3.0


def assign_folds(features: Array, seed: int) -> Array:
    """Split the training units into the groups whose labels are hidden together."""
    folds = np.random.default_rng(seed).permutation(len(features)) % N_FOLDS
    return folds.astype(np.int8)[invariant_ranks(features)]


def _tolerance(n: int) -> float:
    """Return where message passing stops. On a small graph the units' order must not matter."""
    return 1e-8 if n <= 2_000 else 2e-3


def _class_scores(choice: Choice) -> Array:
    return np.clip(special.ndtri_exp(choice.log_probabilities), -8.0, 8.0)


def _log_update(choice: Choice, mean: Array, variance: Array) -> Array:
    """Return the change in each class's log-probability that its own evidence implies."""
    scores = _class_scores(choice)
    return special.log_ndtr((scores + mean) / np.sqrt(variance)) - special.log_ndtr(scores)


def _regressors(columns: list[Array], by_class: list[Array]) -> Regressors:
    """Join terms that have a weight for every class with those that act on their own class."""
    shared = np.stack(by_class, axis=2)
    shared = shared if shared.shape[1] == 1 else shared[:, 1:] - shared[:, :1]
    return Regressors([np.hstack([shared[:, :0, 0], *columns])], shared)


def _binary_terms(index: Array, mean: Array, variance: Array) -> list[Array]:
    """Return the error's mean, the index's change of scale, and the variance explained."""
    rescaling = 1 / np.sqrt(variance)
    return [mean * rescaling, index * (rescaling - 1), 1 - variance]


def _terms(evidence: Sequence[Evidence], index: Array) -> Regressors:
    """Return the regressors of the rows' index.

    Among many classes, the labels of one may predict another, as scrub does bush.
    """
    if index.shape[1] == 1:
        return _regressors(
            [], [term for each in evidence for term in _binary_terms(index, *each[:2])]
        )
    choice, columns, by_class = Choice(index), [], []
    for mean, variance, observed, expected in evidence:
        shift = mean / np.sqrt(variance)
        explained = np.sum(choice.probabilities * (1 - variance), axis=1, keepdims=True)
        rescaling = explained * np.maximum(choice.log_probabilities, -10)
        shares = np.hstack([explained, observed[:, :_INFORMING]])
        columns += [shift[:, :_INFORMING], _SHARE_SCALE * shares]
        by_class += [_log_update(choice, mean, variance), shift, rescaling, observed, expected]
    return _regressors(columns, by_class)


@record("conditioning")
@dataclass(frozen=True)
class Conditioning:
    """The training units' normal scores, labels and folds, and the weights of the terms."""

    scores: Array
    y: Array
    folds: Array
    strengths: Array  # One for each graph.
    weights: Array
    # How far the labels count for each training unit and, last, for new rows. None if in full.
    shares: Array | None = None

    def evidence(self, graphs: Sequence[LagGraph], source: Array, rows: Array) -> list[Evidence]:
        """Return the evidence on the units ``rows``, through each of some graphs.

        ``source`` is each unit's position in the training set, or -1 if it has no label.
        """
        folds = np.where(source < 0, -1, self.folds[source])
        labels = TrainingLabels(self.y[source], folds, self.scores[source], _tolerance(len(self.y)))
        return [
            labels.with_shares(graph, labels.moments(graph, strength, rows), rows)
            for graph, strength in zip(graphs, self.strengths, strict=True)
        ]

    def outgoing(self, graphs: Sequence[LagGraph]) -> list[Outgoing]:
        """Return the messages of the training units to new rows, through each graph."""
        labels = TrainingLabels(self.y, self.folds, self.scores, _tolerance(len(self.y)))
        return [labels.outgoing(*pair) for pair in zip(graphs, self.strengths, strict=True)]

    def shift(self, evidence: Sequence[Evidence], index: Array, source: Array) -> Array:
        """Return what the labels add to the rows' unconditional ``index``."""
        shift = _terms(evidence, index).times(self.weights)
        return shift if self.shares is None else self.shares[source, None] * shift


@dataclass(frozen=True)
class _ValidationRows:
    """The rows whose labels were hidden, on which terms are weighed."""

    index: Array
    y: Array
    weights: Array
    link: Link

    def regress(self, terms: Regressors) -> Array:
        """Return the weights that fit ``index + terms weights``."""
        index, y, own = self.index, self.y, slice(terms.n_own)
        if index.shape[1] == 1:
            X = np.column_stack([terms.times(unit) for unit in np.eye(terms.size)])
            fit = fit_plain(X, y, self.link, offset=index[:, 0], weights=self.weights, ridge=1.0)
            return fit.beta
        # Shrinking each class's weight towards the mean of all favours no reference class.
        centring, penalty = np.eye(index.shape[1]) - 1 / (index.shape[1] + 1), np.eye(terms.size)
        penalty[own, own] = _RIDGE * np.kron(np.eye(terms.columns.shape[1]), centring)

        def evaluate(theta: Array) -> Quadratic:
            choice, shrinkage = Choice(index + terms.times(theta)), penalty @ theta
            fit = float(self.weights @ choice.log_likelihoods(y))
            score = terms.project(self.weights[:, None] * choice.residuals(y))
            curvature = terms.information(choice.working_weights().weighted(self.weights)) + penalty
            return Quadratic(float(theta @ shrinkage) / 2 - fit, shrinkage - score, curvature)

        return newton(evaluate, np.zeros(terms.size), max_iter=50, tol=0.05).theta

    def given(self, found: Sequence[Array], with_mean: bool = True) -> Array:
        """Return the weighted log-probabilities given the evidence, or given its variance only."""
        index, choice = self.index, choose(self.index, self.link)
        if index.shape[1] == 1:
            columns = [
                term for each in found for term in _binary_terms(index, *each)[1 - with_mean :]
            ]
        else:
            columns = [_log_update(choice, *each) for each in found if with_mean]
        if columns:
            terms = _regressors([], columns)
            choice = choose(index + terms.times(self.regress(terms)), self.link)
        return self.weights[:, None] * choice.log_probabilities

    def observed(self, by_class: Array) -> Array:
        return by_class[np.arange(len(self.y)), self.y]


def fit_conditioning(
    graphs: Sequence[LagGraph],
    training: TrainingData,
    index: Array,
    link: Link,
    seed: int,
    marginal: Array | None = None,
) -> Conditioning | None:
    """Learn, on hidden labels, what the neighbours' labels add to ``index``; None if nothing.

    Labels are compared with the probabilities of the index ``marginal``, by default ``index``
    itself. An index that follows nearby labels will not do for that: through it, a hidden label
    would show in its neighbours.
    """
    if not graphs:
        return None
    y, weights, index = training.y, training.weights, index.reshape(len(training.y), -1)
    marginal = index if marginal is None else marginal.reshape(index.shape)
    is_binary = index.shape[1] == 1
    scores = normal_scores(link, marginal) if is_binary else _class_scores(Choice(marginal))
    # 1. Split the labels into folds. Each row's label is predicted from those of the other folds.
    folds = np.where(y < 0, np.int8(-1), assign_folds(training.features, seed))
    labels = TrainingLabels(y, folds, scores, 5 * _tolerance(len(y)))
    rows = np.flatnonzero((folds >= 0) & (folds < _ENOUGH_HIDDEN * N_FOLDS / np.sum(y >= 0)))
    # On a large map a few patches are enough. Consecutive units lie close together.
    rows = rows[np.arange(len(rows)) * _PATCHES % len(rows) < _MOST_HIDDEN]
    counts = np.ones(len(rows)) if weights is None else weights[rows]
    hidden = _ValidationRows(index[rows], y[rows], counts * counts.sum() / (counts @ counts), link)

    # 2. For each graph, find the lag under which the neighbours' labels predict those rows best.
    def best_evidence(graph: LagGraph) -> tuple[float, Array]:
        def attempt(strength: float) -> tuple[float, float, Array]:
            evidence = labels.moments(graph, strength, rows, slice(_COMMONEST))
            return hidden.observed(hidden.given([evidence])).sum(), strength, evidence

        weak, strong = in_threads(attempt, _CANDIDATE_LAGS[1:3])
        outer = attempt(_CANDIDATE_LAGS[0 if weak[0] > strong[0] else -1])
        _, strength, evidence = max(weak, strong, outer, key=lambda tried: tried[0])
        others = slice(_COMMONEST, None)
        if scores[:, others].size:
            evidence[:, :, others] = labels.moments(graph, strength, rows, others)[:, :, others]
        return strength, evidence

    strengths, found = zip(*map(best_evidence, graphs), strict=True)
    # 3. Use the labels only if they raise the log-likelihood by more than chance would.
    gains = hidden.given(found) - hidden.given(found, with_mean=False)
    own = hidden.observed(gains)
    # A unit's own label must not decide whether the others are used for it, so they are if any
    # label of its own would have sufficed. That label counts twice: as a target and as evidence.
    best = np.full(len(y), own.sum())
    best[rows] += 2 * (gains.max(axis=1) - own)
    shares = np.append(
        np.clip(1 + (best - MIN_LOG_LIKELIHOOD_GAIN) / _RAMP, 0, 1),
        own.sum() >= MIN_LOG_LIKELIHOOD_GAIN,
    )
    if not shares.any():
        return None
    # 4. Regress the hidden labels on what their neighbours' labels say.
    evidence = [
        labels.with_shares(graph, each, rows) for graph, each in zip(graphs, found, strict=True)
    ]
    theta = hidden.regress(_terms(evidence, hidden.index))
    return Conditioning(
        scores, y, folds, np.array(strengths), theta, None if shares.min() == 1 else shares
    )
