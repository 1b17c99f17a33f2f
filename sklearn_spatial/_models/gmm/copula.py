"""Outcomes of all periods, drawn with the fitted probabilities and the observed dependence."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sklearn_spatial._compile import in_threads
from sklearn_spatial._inference.sandwich import sums_by, ways_of
from sklearn_spatial._linalg.filter import Operator
from sklearn_spatial._linalg.sweeps import SparseRows
from sklearn_spatial._models.gmm.problem import Period
from sklearn_spatial._models.gmm.simulation import LARGE, ClusterEffect, Simulator, draw_classes
from sklearn_spatial._regression.choices import Choice
from sklearn_spatial._regression.ranks import feature_ranks
from sklearn_spatial._types import Array

_SHARES = np.array([0, 0.05, 0.2, 0.5, 0.8, 0.98])


class Copula:
    """Normal noise joins the outcomes: it passes through a lag, and part of it is the cluster's.

    The lags are matched to the products of neighbours' residuals, between clusters only. The
    clusters' share is then matched to the products inside them.
    """

    def __init__(
        self,
        periods: Sequence[Period],
        choices: Sequence[Choice],
        lags: Sequence[Array],
        seed: int,
        clusters: Array | None = None,
    ) -> None:
        self.periods, self.choices, self._lags, self._seed = periods, choices, lags, seed
        self._given, self.n = clusters, periods[-1].rows.stop

    @cached_property
    def clusters(self) -> Array | None:
        """The clusters, numbered by their features and not by the order of the rows."""
        if self._given is None or self.n > LARGE:
            return self._given
        ranks = feature_ranks(np.vstack([period.X for period in self.periods]))
        ways = [pd.factorize(codes[np.argsort(ranks)])[0][ranks] for codes in ways_of(self._given)]
        return np.column_stack(ways)

    @cached_property
    def simulators(self) -> list[Simulator]:
        found = []
        for t, period in enumerate(self.periods):
            # Series and limit inverses understate the dependence at a distance.
            own = period.filter
            exact = own if own.inverse == "exact" else replace(own, inverse="exact")
            ranks = feature_ranks(period.X) if own.n <= LARGE else None
            found.append(Simulator(exact, ranks, self._seed + t))
        return found

    def raw_residuals(self, t: int, classes: Array, label: int) -> Array:
        """Return ``y - p`` for one class in period t, units by draws."""
        precision = np.float32 if len(classes) > LARGE else np.float64
        return (classes == label) - self.choices[t].probabilities[:, label, None].astype(precision)

    def _weighted_residuals(self, t: int, classes: Array) -> list[Array]:
        period, count = self.periods[t], len(self.periods[t].counts)
        return [period.weigh(self.raw_residuals(t, classes, c)) for c in range(count == 2, count)]

    @cached_property
    def _between(self) -> list[list[SparseRows]]:
        """Each period's graphs, without the links inside a cluster."""
        if self._given is None:
            return [[graph.rows for graph in period.filter.graphs] for period in self.periods]
        found: list[list[SparseRows]] = []
        for period in self.periods:
            found.append([])
            for graph in period.filter.graphs:
                links = sparse.csr_array(graph.matrix, copy=True)
                for codes in ways_of(self._given[period.rows]):
                    links.data *= np.repeat(codes, np.diff(links.indptr)) != codes[links.indices]
                found[-1].append(SparseRows(links))
        return found

    @property
    def joins_clusters(self) -> bool:
        """Whether any link joins two clusters, or two units if there are none."""
        double = np.dtype(np.float64)
        return any(graph.arrays(double)[2].any() for own in self._between for graph in own)

    def _dependence(self, t: int, classes: Array) -> Array:
        """Return ``Σ e'We`` over the classes, for each draw and graph."""
        total = np.zeros((classes.shape[1], len(self._between[t])))
        for residuals in self._weighted_residuals(t, classes):
            for g, graph in enumerate(self._between[t]):
                total[:, g] += np.einsum("ij,ij->j", residuals, graph.times(residuals))
        return total

    @cached_property
    def operators(self) -> list[Operator]:
        def matched(t: int) -> Operator:
            return self.simulators[t].matched(
                self._lags[t],
                self._dependence(t, self.periods[t].y[:, None])[0],
                lambda noise: self._dependence(t, draw_classes(self.choices[t], noise)),
            )

        return [matched(t) for t in range(len(self.periods))]

    def _within_products(self, codes: Array, classes: Sequence[Array]) -> Array:
        """Return the sum of the products of residuals inside clusters, for each draw."""
        by_period = [self._weighted_residuals(t, own) for t, own in enumerate(classes)]
        by_class = map(np.vstack, zip(*by_period, strict=True))
        return np.sum([(sums_by(codes, e) ** 2).sum(0) - (e**2).sum(0) for e in by_class], axis=0)

    @cached_property
    def effects(self) -> list[ClusterEffect]:
        """The noise that clusters have in common, matched for one way after another."""
        found: list[ClusterEffect] = []
        for way, codes in enumerate(ways_of(self.clusters)):
            statistic, means = partial(self._within_products, codes), []
            observed = statistic([period.y[:, None] for period in self.periods])[0]
            effect = partial(ClusterEffect, codes, int(codes.max()) + 1, self._seed + way)
            for share in _SHARES:
                draws = self.run(statistic, 16 if self.n > LARGE else 64, [*found, effect(share)])
                means.append(np.mean(draws))
                if means[-1] > observed:
                    break
            shares = _SHARES[: len(means)]
            found.append(effect(np.interp(observed, np.maximum.accumulate(means), shares)))
        return found

    def run(
        self,
        statistic: Callable[[list[Array]], Any],
        n_draws: int,
        effects: list[ClusterEffect] | None = None,
    ) -> list[Any]:
        """Return ``statistic`` of each batch of draws: by period, classes as units by draws."""
        effects, sources = [each for each in effects or self.effects if each.share], []
        for t, period in enumerate(self.periods):
            own = [replace(each, codes=each.codes[period.rows]) for each in effects]
            sources.append(self.simulators[t].source(self.operators[t], n_draws, own))
        width = min(128 if self.n <= LARGE else 32, max(8, -(-n_draws // 4) * 2))

        def work(batch: int) -> Any:
            pairs = zip(self.choices, sources, strict=True)
            return statistic([draw_classes(c, noise(batch, width)) for c, noise in pairs])

        return in_threads(work, range(-(-n_draws // width)))
