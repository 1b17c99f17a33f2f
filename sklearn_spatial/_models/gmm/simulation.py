"""Outcomes drawn under a fitted model, with as much dependence as the residuals show."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special

from sklearn_spatial._compile import in_threads, kernel
from sklearn_spatial._linalg.filter import EDGE, Operator, SpatialFilter
from sklearn_spatial._regression.choices import BinaryChoice, Choice
from sklearn_spatial._types import Array

# The model's own lags are kept unless the residuals are this many deviations from its draws.
_DISAGREEMENT = 2.5

# Turns successive blocks of standard normal noise, units by draws, into statistics by draw.
Statistic = Callable[[Iterator[Array]], Array]
Source = Callable[[int, int], Iterator[Array]]

# On a map of more units than this, averages over the map do the work of many draws.
LARGE = 20_000

# Normal noise is turned into Gumbel noise by a table of this reach and this many steps a unit.
_REACH, _STEPS = 8, 512


@cache
def _gumbel_table() -> Array:
    midpoints = (np.arange(-_REACH * _STEPS, _REACH * _STEPS) + 0.5) / _STEPS
    return -np.log(-special.log_ndtr(midpoints)).astype(np.float32)


def _gumbel(normal: Array) -> Array:
    """Return the Gumbel variates of the same ranks."""
    return _gumbel_table().take(((normal + _REACH) * _STEPS).astype(np.intp), mode="clip")


@kernel
def _update_best(
    errors: Array, columns: Array, utility: Array, label: int, best: Array, winners: Array
) -> None:
    """Give ``label`` the units and draws at which its utility, with its errors, is the best."""
    for i in range(errors.shape[0]):
        for d in range(len(columns)):
            value = utility[i] + errors[i, columns[d]]
            wins = value > best[i, d]
            winners[i, d] = label if wins else winners[i, d]
            best[i, d] = value if wins else best[i, d]


def draw_classes(choice: Choice, noise: Iterator[Array]) -> Array:
    """Return classes, units by draws, with the probabilities of ``choice``.

    ``noise`` yields blocks of standard normals, whose second half mirrors the first. They give
    the ranks of the classes' Gumbel errors, so each unit's probabilities are exact under any
    correlation.
    """
    block = next(noise)
    if isinstance(choice, BinaryChoice):
        # Only the difference of two errors matters, and one normal can stand for it.
        return block > -choice.normal_scores
    best, winners = np.full(block.shape, -np.inf, np.float32), np.zeros(block.shape, np.int32)
    halves = np.arange(block.shape[1], dtype=np.uint32).reshape(2, -1)
    utilities = np.ascontiguousarray(choice.log_probabilities.T, np.float32)
    for label, utility in enumerate(utilities):
        # Correlated noise is costly. The classes share a block, each draw's in different columns.
        turn = label % halves.shape[1]
        if turn == 0:
            errors = _gumbel(next(noise) if label else block)
        _update_best(errors, np.roll(halves, turn, axis=1).ravel(), utility, label, best, winners)
    return winners


@dataclass(frozen=True)
class ClusterEffect:
    """The ``share`` of the noise's variance that a cluster has in common, in all periods."""

    codes: Array
    count: int
    seed: int
    share: float

    def mix(self, white: Array, generator: np.random.Generator) -> Array:
        shared = generator.standard_normal((self.count, white.shape[1]), np.float32)
        return float(1 - self.share) ** 0.5 * white + float(self.share) ** 0.5 * shared[self.codes]

    def variance(self, operator: Operator, own: Array) -> Array:
        """Return the variance of the filtered mixture, given that of each unit's ``own`` noise."""
        if np.bincount(self.codes).max() == 1:
            return own
        signs = np.random.default_rng(self.seed).choice([-1, 1], self.count)
        block = np.zeros((operator.n, min(self.count, 64)), np.float32)
        block[np.arange(operator.n), self.codes % 64] = signs[self.codes]
        return (1 - self.share) * own + self.share * np.sum(operator.noise(block) ** 2, axis=1)


@dataclass(frozen=True)
class Simulator:
    """Draws of spatially correlated noise on the graphs of a filter.

    ``ranks`` assigns the random numbers to units by their features, not by their position.
    """

    filter: SpatialFilter
    ranks: Array | None
    seed: int

    @property
    def n_draws(self) -> int:
        """The draws for a covariance: its standard errors carry a noise of 1/√(this)."""
        return 2_048 if self.filter.n <= LARGE else 1_024 if self.filter.n <= 300_000 else 512

    @property
    def width(self) -> int:
        """The draws in a batch."""
        return 128 if self.filter.n <= LARGE else 32 if self.filter.n <= 300_000 else 16

    def source(
        self, operator: Operator, n_draws: int, effects: Sequence[ClusterEffect] = ()
    ) -> Source:
        """Return what yields blocks of noise, given a batch's number and width."""
        n, variance = self.filter.n, operator.approximate_variance
        operator.prepare(n_draws // 2, np.dtype(np.float32))
        for effect in effects:
            variance = effect.variance(operator, variance)
        scale = (variance[:, None] ** -0.5).astype(np.float32)

        def noise(batch: int, width: int) -> Iterator[Array]:
            generator = np.random.default_rng([self.seed, batch])
            shared = [np.random.default_rng([each.seed, batch, 1]) for each in effects]
            while True:
                white = generator.standard_normal((n, width // 2), np.float32)
                white = white if self.ranks is None else white[self.ranks]
                for effect, own in zip(effects, shared, strict=True):
                    white = effect.mix(white, own)
                half = operator.noise(white) * scale
                # Mirrored draws make the result the same whichever class is called positive.
                yield np.hstack([half, -half])

        return noise

    def run(self, operator: Operator, statistic: Statistic, n_draws: int) -> Array:
        """Return ``statistic`` for ``n_draws`` draws of noise, a row for each."""
        noise, width = self.source(operator, n_draws), self.width
        batches = range(-(-n_draws // width))
        return np.vstack(in_threads(lambda batch: statistic(noise(batch, width)), batches))

    def matched(self, lags: Array, observed: Array, statistic: Statistic) -> Operator:
        """Return the operator whose draws have the ``observed`` dependence on each graph.

        The fitted ``lags`` are kept unless the data contradict them, as independent outcomes
        or unmodelled correlated errors do.
        """
        spatial_filter, is_large, fitted = self.filter, self.filter.n > LARGE, self.filter.at(lags)
        draws = self.run(fitted, statistic, self.width if is_large else 64)
        mean = draws.mean(axis=0)
        if np.all(np.abs(mean - observed) <= _DISAGREEMENT * draws.std(axis=0)):
            return fitted
        if is_large and np.all(np.abs(mean - observed) < 0.3 * np.abs(mean)):
            # On a large map any lag is rejected. Over a short range, dependence follows its odds.
            odds = lags / (spatial_filter.limits - np.abs(lags)) * observed / mean
            return spatial_filter.at(spatial_filter.limits * odds / (1 + np.abs(odds)))

        lags = lags.copy()

        @cache
        def excess(lag: float, k: int) -> float:
            lags[k] = lag
            draws = self.run(spatial_filter.at(lags), statistic, min(self.width, 32))
            return float(draws[:, k].mean() - observed[k])

        for _ in range(min(len(lags), 2)):
            for k, limit in enumerate(spatial_filter.limits):
                excess.cache_clear()
                # Strong lags are costly to draw from, so approach them from zero.
                sign = -1.0 if excess(0.0, k) > 0 else 1.0
                inner = 0.0
                for share in (0.3, 0.6, 0.8, 0.9, 0.96, EDGE):
                    outer = sign * share * limit
                    if sign * excess(outer, k) >= 0:
                        accuracy = 0.02 * (1 - share) * limit
                        lags[k] = optimize.brentq(excess, inner, outer, (k,), xtol=accuracy)
                        break
                    inner = outer
        return spatial_filter.at(lags)
