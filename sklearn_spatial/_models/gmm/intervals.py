"""Intervals of the classifiers that add the neighbours' labels to an index: GMM and local ones.

The latent errors are taken to follow a lag on each graph: the fitted one, unless the residuals
contradict it. That model says how much of the errors the labels could explain. The labels count for
as much as they did explain among the training units, and the rest is unknown.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse, special

from sklearn_spatial._inference import intervals as shared
from sklearn_spatial._inference.intervals import Batch
from sklearn_spatial._models.gmm.copula import Copula
from sklearn_spatial._models.gmm.results import problem_of
from sklearn_spatial._predict.conditioning import N_FOLDS
from sklearn_spatial._predict.filters import lag_graphs
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.latent_errors import LatentErrors, at_rows
from sklearn_spatial._types import Array, Csr


def _normal_scores(results: Any, scores: Array) -> Array:
    """Return each class's probability on the probit scale."""
    return np.clip(special.ndtri_exp(results.log_probabilities(scores)), -8, 8)


def _density(scores: Array) -> Array:
    return np.exp(-0.5 * scores**2) / np.sqrt(2 * np.pi)


def _error_lags(results: Any, scores: Array) -> Array:
    """Return the lags that give residuals as alike as those of ``scores``, by period and graph."""
    periods = problem_of(results.training, results.settings).periods
    index = scores[:, None] if results.is_binary else scores[:, 1:] - scores[:, :1]
    choices = [period.choose(index[period.rows]) for period in periods]
    return np.array(
        [each.lags for each in Copula(periods, choices, results.lags, results.seed).operators]
    )


class _ErrorsGivenLabels:
    """The latent errors of a conditional classifier, given its training labels."""

    def __init__(self, results: Any) -> None:
        self._training, trained = results.training, results.trained
        marginal = results.using(replace(results.options, conditional=False)).predict_jointly(
            trained
        )
        self._lags = _error_lags(results, marginal)
        before, after = (
            _normal_scores(results, s) for s in (marginal, results.predict_jointly(trained))
        )
        # The share of its own unit's variance that a label removes, on average over the classes.
        self._removed = np.sum(_density(before) ** 2 / special.ndtr(-before), axis=1)
        # Training units are predicted without a fold of the labels, and new rows with them all.
        explained = np.mean(np.sum(special.ndtr(before) * (after - before) ** 2, axis=1))
        explained *= N_FOLDS / (N_FOLDS - 1)
        possible = sum(
            np.mean(prior / each.variance - 1) for each, prior in self._errors_of(trained)
        )
        # Labels that explain more than they could show that the dependence is stronger.
        self.scale = max(1.0, explained / max(possible, 1e-3))
        self._removed *= min(1.0, explained / max(possible, 1e-12))
        self._trained = self._errors_of(trained)

    def _errors_of(self, batch: JointBatch) -> list[tuple[LatentErrors, Array]]:
        """Return the errors on each graph, with their variances before any label."""
        codes = (
            np.zeros(len(batch.origin), int) if batch.period_codes is None else batch.period_codes
        )
        removed, found = batch.labelled * self._removed[batch.origin], []
        for (name, graph), lags in zip(
            lag_graphs(self._training, batch).items(), self._lags[codes].T, strict=True
        ):
            prior = LatentErrors(name, graph.matrix, lags, 0 * removed).variance
            precision = removed / (1 - removed) / prior
            found.append((LatentErrors(name, graph.matrix, lags, precision), prior))
        return found

    def errors(self, batch: Batch) -> list[LatentErrors]:
        pairs = self._errors_of(batch) if isinstance(batch, JointBatch) else self._trained
        return [errors for errors, _ in pairs]

    def unexplained(self, batch: Batch) -> Array:
        """Return the variance that the labels leave at each row, over that of its own noise."""
        ratios = [errors.variance / errors.own_variance - 1 for errors in self.errors(batch)]
        return self.scale * at_rows(batch, np.sum(ratios, axis=0), 0.0)

    def unexplained_far_away(self, batch: Batch, rows: Array) -> Array:
        ratios = [np.mean(prior / errors.own_variance - 1) for errors, prior in self._trained]
        return np.full(len(rows), self.scale * sum(ratios))


def _uses_labels(results: Any) -> bool:
    return results.is_conditional and bool(results.training.linked)


def interval(results: Any, X: Any, scores: Array, alpha: float, kind: str) -> Array:
    if not _uses_labels(results):
        return shared.probability_interval(results, X, scores, alpha)
    given = _ErrorsGivenLabels(results)
    unexplained = results.evaluate(
        X, given.unexplained, given.unexplained, given.unexplained_far_away
    )
    return shared.probability_interval(results, X, scores, alpha, unexplained)


def variance_of_means(results: Any, X: Any, groups: Csr, scores: Array) -> Array:
    variance = shared.parameter_variance(results, X, groups)
    if not _uses_labels(results):
        return variance
    given = _ErrorsGivenLabels(results)
    densities = _density(_normal_scores(results, scores))[:, results.reported_classes]

    def find(batch: Batch, rows: Any, own: Csr) -> list[tuple[LatentErrors, Csr]]:
        """Return each graph's loadings, with a row for each class and group."""
        found = []
        for errors in given.errors(batch):
            slopes = densities[rows].T / np.sqrt(at_rows(batch, errors.variance, 1.0))
            stacked = sparse.csr_array(sparse.vstack([own.multiply(each) for each in slopes]))
            found.append((errors, np.sqrt(given.scale) * errors.loadings(batch, stacked)))
        return found

    remaining: Array = np.zeros(variance.size)
    absorbed: Array = np.zeros(variance.size)
    for pairs in zip(*shared.by_batch(results, X, groups, find), strict=True):
        errors, loadings = pairs[0][0], sum(each for _, each in pairs)
        remaining = remaining + shared.quadratic_forms(loadings, errors.solve)
        common = errors.solve((errors.precision * np.sqrt(errors.variance))[:, None])
        absorbed = absorbed + loadings @ common[:, 0]
    remaining, absorbed = (each.reshape(variance.shape[::-1]).T for each in (remaining, absorbed))
    # The labels correct a share of any error that the parameters give all units alike.
    kept = np.clip(1 - absorbed / np.maximum(groups @ densities, 1e-300), 0, 1)
    return kept**2 * variance + remaining
