"""A model's unconditional predictions, and averages of them with their Jacobians in theta.

Effects, scenarios and intervals are all differences of such averages, in every class of model.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from sklearn_spatial._data.training import Units
from sklearn_spatial._inference.curves import NUDGE, Curve
from sklearn_spatial._inference.multiplier import Multiplier
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._regression.choices import restrict
from sklearn_spatial._regression.design import Design
from sklearn_spatial._types import Array, Csr


@dataclass(frozen=True)
class Statistic:
    """Values by group and class, and their Jacobian, whose last axis is theta."""

    values: Array
    jacobian: Array

    def __sub__(self, other: "Statistic") -> "Statistic":
        return Statistic(self.values - other.values, self.jacobian - other.jacobian)

    def __truediv__(self, divisor: float) -> "Statistic":
        return Statistic(self.values / divisor, self.jacobian / divisor)

    def errors(self, covariance: Array) -> Array:
        """Return the delta method's errors."""
        flat = self.jacobian.reshape(self.values.size, len(covariance))
        variances = np.einsum("it,it->i", flat @ covariance, flat)
        return np.sqrt(np.maximum(variances, 0)).reshape(self.values.shape)


class AlternativeColumns(Protocol):
    """The columns of X that hold features of the alternatives, and each unit's choice set."""

    @property
    def names(self) -> list[Hashable]: ...

    def values(self, units: Units) -> Array:
        """Return the columns, with NaN where their class is not available."""

    def filled(self, units: Units) -> Array:
        """Return the columns as they enter the utilities."""

    def available(self, units: Units) -> Array | None:
        """Return whether each unit can choose each class, or None if all can."""


@dataclass(frozen=True)
class Response:
    """How a model's predictions follow from the features and theta: ``curve(A⁻¹ own part, σ²)``."""

    theta: Array
    # The maps from theta to the intercepts, by period, and to the coefficients, by feature. The
    # second axis is the column of the latent mean.
    intercepts: Array
    coefficients: Array
    curve: Curve
    # Gives the operator of a batch; if ``precise``, it is so for each unit, and not on average.
    multiplier: Callable[[JointBatch, bool], Multiplier]
    # Gives ``α + Xβ``, and whatever else is a unit's own, from the units and their origin.
    own_part: Callable[[Units, Array], Array]
    # The labels of the curve's columns, if there are several.
    classes: Any = None
    # Gives the features whose coefficients vary, and each unit's less their means.
    departures: Callable[[Units, Array], tuple[list[int], Array]] | None = None
    # Its columns follow the features, as further rows of ``coefficients``.
    alternatives: AlternativeColumns | None = None

    # Penalised splines, whose bases follow the features among the rows of ``coefficients``.
    splines: Any = None

    def columns(self, features: Array) -> Array:
        """Return the features, and the bases of any splines."""
        return features if self.splines is None else self.splines.columns(features)

    def regressors(self, units: Units) -> Array:
        """Return all the columns that ``coefficients`` multiply."""
        if self.alternatives is None:
            return self.columns(units.features)
        return np.hstack([self.columns(units.features), self.alternatives.filled(units)])

    @property
    def latent(self) -> "Response":
        """The response of the latent mean itself."""
        return replace(self, curve=Curve())


def design_maps(design: Design, size: int, n_periods: int) -> tuple[Array, Array]:
    """Return a response's intercepts and coefficients, for a theta that begins with β."""
    to_user, k = design.parameter_map(size - design.matrix.shape[1]), design.n_intercepts
    intercepts = to_user[:k] if k else np.zeros((n_periods, size))
    return intercepts[:, None], to_user[k : len(design.to_user), None]


@dataclass(frozen=True)
class Move:
    """A change in the rows' latent means, in each state of the multiplier.

    It is ``columns`` times the coefficients that ``to_theta`` gives, and a part free of them.
    """

    states: list[Array]
    columns: Array
    to_theta: Array

    def __mul__(self, factor: float) -> "Move":
        states = [factor * state for state in self.states]
        return Move(states, self.columns, factor * self.to_theta)


def group_means(codes: Array, weights: Array | None = None) -> Csr:
    """Return the matrix that averages the rows of each group. A code of -1 is in none."""
    rows = np.flatnonzero(codes >= 0)
    counts = np.ones(len(rows)) if weights is None else weights[rows]
    totals = np.bincount(codes[rows], counts)
    shares = counts / np.where(totals > 0, totals, np.nan)[codes[rows]]
    return sparse.csr_array((shares, (codes[rows], rows)), (len(totals), len(codes)))


@dataclass
class Prediction:
    """A response at the rows of a batch."""

    response: Response
    batch: JointBatch
    multiplier: Multiplier
    # For a linear curve, whether to leave out the level, which no effect depends on.
    is_relative: bool = False

    def at_rows(self, values: Array) -> Array:
        return values if self._is_whole else values[self.batch.rows]

    @cached_property
    def _is_whole(self) -> bool:
        return np.array_equal(self.batch.rows, np.arange(len(self.batch.origin)))

    @cached_property
    def level(self) -> Move:
        """The latent mean itself."""
        response, batch, multiplier = self.response, self.batch, self.multiplier
        if self.is_relative and response.curve.is_linear:
            none = np.zeros((len(batch.rows), 1))
            return Move([none] * len(multiplier.totals), none[:, :0], response.coefficients[:0])
        # Centred, so that a feature far from zero costs no digits.
        columns = response.regressors(batch)
        centre = columns.mean(axis=0)
        codes = (
            np.zeros(len(batch.origin), int) if batch.period_codes is None else batch.period_codes
        )
        constants = (codes[:, None] == np.arange(len(response.intercepts))) * multiplier.totals[0][
            :, None
        ]
        features = multiplier.mean(columns - centre) if len(centre) else columns
        intercepts = response.intercepts + np.tensordot(centre, response.coefficients, 1)
        return Move(
            [
                self.at_rows(each)
                for each in multiplier.levels(response.own_part(batch, batch.origin))
            ],
            self.at_rows(np.hstack([constants, features])),
            np.concatenate([intercepts, response.coefficients]),
        )

    @cached_property
    def _variances(self) -> list[Array]:
        if self.response.curve.is_linear:
            return self.level.states
        return [self.at_rows(each) for each in self.multiplier.variances]

    @cached_property
    def _available(self) -> Array | None:
        alternatives = self.response.alternatives
        available = None if alternatives is None else alternatives.available(self.batch)
        return None if available is None else self.at_rows(available)

    @cached_property
    def _lag_positions(self) -> list[tuple[Array, Array]]:
        """For each graph, the positions in theta of its lags, and which of them is each row's."""
        return [
            (distinct, own[:, None] == distinct)
            for own in self.at_rows(self.multiplier.positions).T
            for distinct in [np.unique(own)]
        ]

    def rowwise(self, batch: RowwiseBatch, gain: Array) -> "Prediction":
        """Return the prediction at rows linked one by one, from this one at the training units.

        A new row is its average neighbour, with its own features. That is near enough for errors.
        """
        trained, level, response = self.batch, self.level, self.response
        codes, ends = trained.period_codes, [batch.period, batch.period + 1]
        first, last = (0, len(gain)) if codes is None else np.searchsorted(codes, ends)

        def usual(values: Array) -> Array:
            if batch.units is not None:
                return values[batch.units]
            return batch.mean(values, values[first:last].mean(axis=0))

        change = usual(gain)[:, None] * (
            response.regressors(batch) - usual(response.regressors(trained))
        )
        moved, columns = change @ (response.coefficients @ response.theta), usual(level.columns)
        columns[:, len(response.intercepts) :] += change
        other = replace(self)
        vars(other).update(
            level=Move([usual(each) + moved for each in level.states], columns, level.to_theta),
            _available=response.alternatives and response.alternatives.available(batch),
            _variances=[usual(each) for each in self._variances],
            _lag_positions=[(at, own[[first] * len(change)]) for at, own in self._lag_positions],
        )
        return other

    def average(self, groups: Csr, move: Move | None = None) -> Statistic:
        """Return the mean prediction in each group, if each row's latent mean moved so."""
        curve, theta, variances = self.response.curve, self.response.theta, self._variances
        moves = [self.level] + ([] if move is None else [move])
        means = [
            sum(states[1:], states[0]) for states in zip(*(m.states for m in moves), strict=True)
        ]
        if self._available is not None and not curve.is_linear:
            sigma = np.sqrt(variances[0])[:, None]
            means = [sigma * restrict(mean / sigma, self._available) for mean in means]
        values = groups @ curve(means[0], variances[0], theta)
        jacobian = np.zeros((*values.shape, len(theta)))

        # 1. The coefficients, in which the latent mean is linear.
        for d, slopes in enumerate(curve.slopes(means[0], variances[0], theta)):
            for each in moves:
                jacobian += _sums(groups, slopes, each.columns) @ each.to_theta[:, d]
        # 2. The lags.
        for g, (positions, members) in enumerate(self._lag_positions):
            up, down = (curve(means[s], variances[s], theta) for s in (2 * g + 1, 2 * g + 2))
            slopes = (up - down) / (2 * self.multiplier.steps[g])
            jacobian[:, :, positions] += _sums(groups, slopes, members)
        # 3. The outcome's own parameters.
        for at, bounds in zip(curve.extras, curve.bounds.T, strict=True):
            ends = np.tile(theta, (2, 1))
            ends[:, at] = np.clip(theta[at] + [NUDGE, -NUDGE], *bounds)
            up, down = (curve(means[0], variances[0], end) for end in ends)
            jacobian[:, :, at] += groups @ (up - down) / (ends[0, at] - ends[1, at])
        return Statistic(values, jacobian)


def _sums(groups: Csr, slopes: Array, columns: Array) -> Array:
    """Return the groups' sums of ``slopes[:, c] * columns[:, k]``, by group, c and k."""
    if groups.shape == (1, groups.nnz):
        return ((groups.data * slopes.T) @ columns)[None]
    pattern = groups.indices, groups.indptr
    weighted = (
        sparse.csr_array((groups.data * slope[groups.indices], *pattern), groups.shape)
        for slope in slopes.T
    )
    return np.stack([each @ columns for each in weighted], axis=1)
