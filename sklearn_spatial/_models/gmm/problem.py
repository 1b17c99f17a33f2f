"""The data of a model with constant lags, period by period. A cross-section is one period.

The index is ``A⁻¹XB / σ``. The parameters ``theta`` are the intercepts (by period, then class),
the coefficients (by feature, then class), those of the alternatives' features, and the lags (by
period unless pooled, then by graph).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sklearn_spatial._linalg.filter import EDGE, EXACT_UNITS, Operator, SpatialFilter
from sklearn_spatial._linalg.probing import Moments, Pairs
from sklearn_spatial._regression.choices import Choice, WorkingWeights, choose, restrict
from sklearn_spatial._regression.design import (
    AlternativeDesign,
    Design,
    source_periods,
)
from sklearn_spatial._regression.instruments import (
    Instruments,
    feature_lags,
    of_large_factor,
    with_factor_effect,
)
from sklearn_spatial._regression.links import Link
from sklearn_spatial._regression.regressors import Regressors
from sklearn_spatial._types import Array

# A large map is sampled by this many patches of this many units.
_PATCHES, _PATCH = 6, 2_048


@dataclass(frozen=True)
class Estimate:
    """What a solver returns. ``index`` covers all periods, and may rest on an approximate σ."""

    theta: Array
    index: Array
    n_iter: int
    divergence: Array | None  # As in the plain fit, if the classes are separated.
    # Of full GMM: the estimate at which the last step's moment conditions were set.
    preliminary: Array | None = None
    # Of linearised GMM: the first linear solve, the factor on the coefficients, and the notice
    # that the marginal fit has replaced an unusable estimate.
    first_theta: Array | None = None
    adjustment: float = 1.0
    replacement: str = ""
    # Each period's approximate σ² and diagonal of A⁻¹ at the estimate, if they were needed.
    moments: list[Moments] | None = None
    warnings: Sequence[str] = ()


def stacked(choices: Sequence[Choice]) -> Array:
    """Return the index of all periods."""
    return np.vstack([choice.index for choice in choices])


@dataclass(frozen=True)
class Index:
    """A period's index at some parameters, with its Jacobian and the σ that it rests on."""

    choice: Choice
    jacobian: Regressors
    moments: Moments
    operator: Operator


@dataclass(frozen=True)
class Period:
    """One period's units. ``theta[positions]`` are its intercepts, the coefficients, its lags.

    Outcomes reach every solver and covariance through the methods here, which weigh them.
    A unit without a label, or without a choice, has a weight of zero.
    """

    rows: slice
    regressors: Regressors  # The features, and the contrasts of the alternatives' features.
    available: Array | None  # Whether each unit can choose each class.
    y: Array
    weights: Array | None
    counts: Array  # Of each class, weighted.
    link: Link
    filter: SpatialFilter
    positions: Array

    @property
    def n_indices(self) -> int:
        return len(self.counts) - 1

    @property
    def X(self) -> Array:
        """All the exogenous columns, beginning with the constant if there is one."""
        return self.regressors.flat

    def choose(self, index: Array) -> Choice:
        return choose(restrict(index, self.available), self.link)

    def weigh(self, values: Array) -> Array:
        """Multiply each unit's row by its weight."""
        return values if self.weights is None else (self.weights * values.T).T

    def centred_outcomes(self) -> Array:
        """Return each class's weighted indicator less its share. Of two classes, the second's."""
        classes = np.arange(self.n_indices == 1, len(self.counts))
        shares = self.counts[classes] / (self.counts.sum() or 1.0)
        return self.weigh((self.y[:, None] == classes) - shares)

    def log_likelihood(self, choice: Choice) -> float:
        return float(self.weigh(choice.log_likelihoods(self.y)).sum())

    def residuals(self, choice: Choice) -> Array:
        return self.weigh(choice.residuals(self.y))

    def working_weights(self, choice: Choice, observed: bool = False) -> WorkingWeights:
        """Return minus the residuals' derivative in the index: expected, or as observed."""
        return choice.working_weights(self.y if observed else None).weighted(self.weights)

    def coefficients(self, theta: Array) -> Array:
        """Return the parameters of the period's regressors."""
        return theta[self.positions[: self.regressors.size]]

    def lags(self, theta: Array) -> Array:
        return theta[self.positions[self.regressors.size :]]

    def linear_predictor(self, theta: Array) -> Array:
        """Return ``α + Xβ``, with a column for each index."""
        return self.regressors.times(self.coefficients(theta))

    @property
    def precision(self) -> type:
        """The type of what is lagged. Where σ is not exact, single precision is enough."""
        return np.float64 if self.filter.n <= EXACT_UNITS else np.float32

    def _solvable(self, values: Array) -> Array:
        return values.astype(self.precision, copy=False)

    def subsample(self) -> "Period":
        """Return a few compact patches of a large period, from all over its map."""
        n, spatial_filter = self.filter.n, self.filter
        if n <= 2.5 * _PATCHES * _PATCH or any(len(graph.hubs) for graph in spatial_filter.graphs):
            return self
        starts = np.linspace(0, n - _PATCH, _PATCHES).astype(int)
        units = (starts[:, None] + np.arange(_PATCH)).ravel()
        graphs = [graph.among(units) for graph in spatial_filter.graphs]
        if any(
            a.matrix.nnz / a.n < 0.7 * b.matrix.nnz / n
            for a, b in zip(graphs, spatial_filter.graphs, strict=True)
        ):
            return self  # The links are not local.
        errors = graphs.pop() if spatial_filter.errors else None
        y, weights = self.y[units], None if self.weights is None else self.weights[units]
        counts = np.bincount(y, weights, len(self.counts))
        own = spatial_filter.with_graphs(graphs, errors)
        own.variances.approximate_colours = 32
        available = None if self.available is None else self.available[units]
        regressors = self.regressors[units]
        return Period(
            self.rows, regressors, available, y, weights, counts, self.link, own, self.positions
        )

    def approximate_choice(self, theta: Array) -> Choice:
        """Return the probabilities from an approximate σ."""
        operator = self.filter.at(self.lags(theta))
        means = operator.mean(self._solvable(self.linear_predictor(theta)))
        return self.choose(means / operator.moments(approximate=True).sigma[:, None])

    def index_at(
        self, theta: Array, *, pairs: Pairs | None = None, approximate: bool = False
    ) -> Index:
        """Return the index and its analytic derivatives, which hold for asymmetric weights too."""
        operator = self.filter.at(self.lags(theta))
        moments = operator.moments(slopes=True, pairs=pairs, approximate=approximate)
        sigma = moments.sigma[:, None]
        is_loose = approximate and self.precision is np.float32
        solver = operator.with_loose_tolerance() if is_loose else operator
        solver.prepare(self.X.shape[1], np.dtype(self.precision))
        filtered = self.regressors.transformed(lambda X: solver.mean(self._solvable(X)) / sigma)
        index = filtered.times(self.coefficients(theta))
        directions = -0.5 * index[:, :, None] * (moments.d_variance / sigma**2)[:, None]
        if self.filter.lagged:
            slopes = solver.mean_slopes(
                *map(self._solvable, (self.linear_predictor(theta), index * sigma))
            )
            directions[:, :, : len(slopes)] += np.stack(slopes, axis=2) / sigma[:, None]
        return Index(self.choose(index), filtered.extended(directions), moments, operator)


@dataclass(frozen=True)
class Problem:
    """All periods, and what they share. ``filter`` is that of all units together.

    ``penalty`` is the matrix P of the term ``θ'Pθ / 2`` that is added to every objective.
    """

    design: Design
    periods: list[Period]
    filter: SpatialFilter
    penalty: Array
    instrument_order: Any
    alternatives: AlternativeDesign
    # The directions in theta on which no unit's choice depends. The penalty fixes them.
    unidentified: Array

    @property
    def link(self) -> Link:
        return self.periods[0].link

    @property
    def name(self) -> str:
        return "multinomial logit" if self.periods[0].n_indices > 1 else self.link.name

    @property
    def is_small(self) -> bool:
        """Whether σ is exact to rounding in every period."""
        return max(period.filter.n for period in self.periods) <= EXACT_UNITS

    @property
    def size(self) -> int:
        return len(self.penalty)

    @cached_property
    def lag_positions(self) -> Array:
        """Where in theta the lags are, by period and graph."""
        return np.array([p.positions[p.regressors.size :] for p in self.periods])

    @cached_property
    def source_periods(self) -> Array:
        """For each period, the one whose parameters it takes: another, if it has no labels."""
        return source_periods(np.array([period.counts.sum() for period in self.periods]))

    @property
    def lags_in_use(self) -> Array:
        """Where in theta the lags that each period takes are: those of its source period."""
        return self.lag_positions[self.source_periods]

    @property
    def n_beta(self) -> int:
        return int(self.lag_positions.min(initial=self.size))

    @cached_property
    def limits(self) -> Array:
        """The bound of each lag in theta."""
        limits = np.full(self.size, np.inf)
        np.minimum.at(limits, self.lag_positions, [p.filter.limits for p in self.periods])
        return limits[self.n_beta :]

    @cached_property
    def has_links(self) -> Array:
        """Whether each graph has links, by period and graph."""
        return np.array([[g.matrix.nnz for g in p.filter.graphs] for p in self.periods]) > 0

    @property
    def estimated(self) -> Array:
        """Which parameters are estimated. The others are lags without links, held at zero."""
        positions = np.arange(self.size)
        return (positions < self.n_beta) | np.isin(positions, self.lag_positions[self.has_links])

    @property
    def total_weight(self) -> float:
        return float(sum(period.counts.sum() for period in self.periods))

    @cached_property
    def subsample(self) -> "Problem":
        """The problem on a sample of each large period, or else itself."""
        periods = [period.subsample() for period in self.periods]
        if all(a is b for a, b in zip(periods, self.periods, strict=True)):
            return self
        share = sum(period.counts.sum() for period in periods) / self.total_weight
        return replace(self, periods=periods, penalty=share * self.penalty)

    def instruments(self) -> list[Instruments]:
        """Return each period's ``[X, WX, W²X, ...]``."""
        order, first, found = self.instrument_order, self.design.n_intercepts, []
        for period in self.periods:
            X = period.X
            features = X[:, first:]
            if (is_dummy := of_large_factor(features)).any():
                centred = features - first * features.mean(axis=0)
                features = with_factor_effect(centred, is_dummy, period.centred_outcomes())
            features = np.ascontiguousarray(features, period.precision)
            lags = feature_lags(features, period.filter.lagged, order)
            found.append(Instruments([X, *lags]))
        return found

    def indices_at(self, theta: Array, *, approximate: bool = False) -> list[Index]:
        return [period.index_at(theta, approximate=approximate) for period in self.periods]

    def strength(self, theta: Array) -> Array:
        """Return each lag's size as a share of its bound, by period and graph."""
        return np.abs(theta[self.lag_positions]) / self.limits[self.lag_positions - self.n_beta]

    def bounds(self, edge: float = EDGE) -> Array:
        """Return the largest size allowed for each parameter."""
        return np.append(np.full(self.n_beta, np.inf), edge * self.limits)

    def log_likelihood(self, choices: Sequence[Choice]) -> float:
        return sum(p.log_likelihood(c) for p, c in zip(self.periods, choices, strict=True))
