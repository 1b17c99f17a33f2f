"""Direct and total effects of changes in the features, for every class of model.

The direct effect is that of a change in one unit on its own prediction. The total effect is that of
the same change in all units (LeSage and Pace, Introduction to Spatial Econometrics).
"""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from sklearn_spatial._inference.curves import NUDGE
from sklearn_spatial._inference.response import Move, Prediction, Statistic
from sklearn_spatial._inference.sandwich import sums_by
from sklearn_spatial._types import Array, Csr


@dataclass(frozen=True)
class FeatureChange:
    """The change in some features when a variable changes in one row at a time.

    Item r of ``values`` follows from a change in the row ``sources[r]``, and adds ``links[j, r]``
    times itself to row j. Without ``links``, item r belongs to row r.
    """

    features: Array
    values: Array
    links: Csr | None = None
    sources: Array | None = None


@dataclass(frozen=True)
class Change:
    """A variable's change, in one row at a time and in all rows jointly.

    A derivative has no ``joint`` change: that is the sum of the parts.
    """

    parts: list[FeatureChange]
    joint: FeatureChange | None = None


@dataclass(frozen=True)
class Contrast:
    """A row of the table: a derivative, or the difference that ``change`` makes to ``base``.

    Both start from the observed features, unless ``change`` comes ``after_base``.
    """

    label: str
    change: Change
    base: Change | None = None
    after_base: bool = False


class Effects:
    """Computes effects at the rows of a prediction. ``lagged`` features have lags on ``graph``."""

    def __init__(self, prediction: Prediction, lagged: list[int], graph: Csr | None) -> None:
        self._prediction, self._lagged, self._graph = prediction, np.array(lagged, int), graph
        self._response, self._multiplier = prediction.response, prediction.multiplier
        self._batch, self._rows = prediction.batch, prediction.batch.rows
        self._cache: dict[tuple[int, bool, int], tuple[Csr | None, list[Array]]] = {}

    def of(
        self, contrasts: Iterable[Contrast], groups: Csr, without_errors: Array | tuple[()] = ()
    ) -> Iterator[tuple[str, Statistic, Statistic]]:
        """Yield each label with the groups' mean direct and total effect.

        An effect through one of the features ``without_errors`` has a Jacobian of NaN.
        """
        base, at_base, starts = None, [], []
        if self._response.curve.is_linear and groups.shape[0] == 1:
            self._multiplier.read_only(
                np.bincount(self._rows[groups.indices], groups.data, len(self._batch.origin))
            )
        for contrast in contrasts:
            moves = self._moves(contrast.change, contrast.base if contrast.after_base else None)
            if contrast.base is None:
                largest = max(np.abs(move.states[0]).max() for move in moves)
                step = NUDGE * self._response.curve.scale / largest if largest else 1.0
                found = [self._derivative(groups, move, step) for move in moves]
            else:
                if contrast.base is not base:
                    base, base_moves = contrast.base, self._moves(contrast.base)
                    at_base = [self._prediction.average(groups, m) for m in base_moves]
                    starts = [self._moved(m if contrast.after_base else None) for m in base_moves]
                found = [starts[k].average(groups, moves[k]) - at_base[k] for k in (0, 1)]
            # Without spillover the direct and total effect differ only by rounding.
            changes = [contrast.change] + ([contrast.base] if contrast.base else [])
            if any(np.isin(p.features, without_errors).any() for c in changes for p in c.parts):
                found = [replace(each, jacobian=each.jacobian * np.nan) for each in found]
            yield contrast.label, found[not any(map(self._spills_over, changes))], found[1]

    def _moved(self, move: Move | None) -> Prediction:
        """Return the prediction after a move. Columns of one coefficient are added together."""
        if move is None:
            return self._prediction
        moved, level = copy(self._prediction), self._prediction.level
        to_theta = np.concatenate([level.to_theta, move.to_theta])
        codes = pd.factorize(np.array([row.tobytes() for row in to_theta], object))[0]
        columns = sums_by(codes, np.hstack([level.columns, move.columns]).T).T
        states = [a + b for a, b in zip(level.states, move.states, strict=True)]
        moved.level = Move(states, columns, to_theta[np.unique(codes, return_index=True)[1]])
        return moved

    def _moves(self, change: Change, after: Change | None = None) -> tuple[Move, Move]:
        """Return the direct and the total move, through any splines of the features too."""
        if (splines := self._response.splines) is not None:
            features = self._prediction.at_rows(self._batch.features).copy()
            for part in after.parts if after else []:
                features[:, part.features] += part.values
            change = splines.change(change, features)
        return self._direct(change), self._total(change)

    def _spills_over(self, change: Change) -> bool:
        return self._multiplier.has_lag or any(
            part.links is not None or len(self._lags_of(part.features)[0]) for part in change.parts
        )

    def _derivative(self, groups: Csr, move: Move, step: float) -> Statistic:
        average = self._prediction.average
        if self._response.curve.is_linear:
            return average(groups, move)
        return (average(groups, move * step) - average(groups, move * -step)) / (2 * step)

    @cached_property
    def _rows_to_units(self) -> Csr:
        """Maps the rows' values to their units. Of several rows of one unit, the first counts."""
        units, first = np.unique(self._rows, return_index=True)
        shape = len(self._batch.origin), len(self._rows)
        return sparse.csr_array((np.ones(len(units)), (units, first)), shape)

    @cached_property
    def _deviations(self) -> dict[int, Array]:
        if self._response.departures is None:
            return {}
        features, values = self._response.departures(self._batch, self._batch.origin)
        return dict(zip(features, values.T, strict=True))

    def _lags_of(self, features: Array) -> tuple[Array, Array]:
        """Return which of some features have lags, and those lags' own positions."""
        which, lags = np.nonzero(features[:, None] == self._lagged)
        return which, self._batch.features.shape[1] - len(self._lagged) + lags

    def _total(self, change: Change) -> Move:
        multiplier, blocks, features = self._multiplier, [], []
        for part in change.parts if change.joint is None else [change.joint]:
            values = part.values if part.links is None else part.links @ part.values
            blocks.append(self._rows_to_units @ values)
            features.append(part.features)
            which, lags = self._lags_of(part.features)
            if len(lags):
                blocks.append(self._graph @ blocks[-1][:, which])
                features.append(lags)
        # A row for each column, which makes them quick to scan.
        values, used = np.vstack([block.T for block in blocks]), np.concatenate(features)
        to_theta = self._response.coefficients[used]
        coefficients = to_theta @ self._response.theta

        # A change that is the same everywhere, to rounding, needs no solve of its own.
        even = np.ptp(values, axis=1) <= 1e-7 * np.abs(values[:, 0])
        sizes = values[even].mean(axis=1)
        columns = np.empty(values.shape[::-1])
        columns[:, even] = np.outer(multiplier.totals[0], sizes)
        states = [np.outer(totals, sizes @ coefficients[even]) for totals in multiplier.totals]
        local = [
            self._deviations[k] * values[at] for at, k in enumerate(used) if k in self._deviations
        ]
        if local or not even.all():
            uneven = np.ascontiguousarray(values[~even].T)
            if uneven.size:
                columns[:, ~even] = multiplier.mean(uneven)
            rest = uneven @ coefficients[~even] + np.reshape(sum(local), (-1, 1))
            states = [a + b for a, b in zip(states, multiplier.means(rest), strict=True)]
        at_rows = self._prediction.at_rows
        return Move([at_rows(state) for state in states], at_rows(columns), to_theta)

    def _direct(self, change: Change) -> Move:
        pieces = [(part, False) for part in change.parts]
        for part in change.parts:
            which, lags = self._lags_of(part.features)
            if len(lags):
                pieces.append((replace(part, features=lags, values=part.values[:, which]), True))
        states, columns, to_theta = [], [], []
        for part, is_lag in pieces:
            to_theta.append(self._response.coefficients[part.features])
            gains = self._feedback(part, is_lag)
            linear = part.values @ (to_theta[-1] @ self._response.theta)
            moved = [gain[:, None] * linear for gain in gains]
            for at in np.flatnonzero(np.isin(part.features, list(self._deviations))):
                for state, gain in enumerate(self._feedback(part, is_lag, part.features[at])):
                    moved[state] += (gain * part.values[:, at])[:, None]
            states.append([self._sum_by_source(part, each) for each in moved])
            columns.append(self._sum_by_source(part, gains[0][:, None] * part.values))
        total = [sum(each[1:], each[0]) for each in zip(*states, strict=True)]
        return Move(total, np.hstack(columns), np.concatenate(to_theta))

    def _sum_by_source(self, part: FeatureChange, values: Array) -> Array:
        if part.sources is None:
            return values
        items = np.arange(len(values))
        shape = len(self._rows), len(items)
        return sparse.csr_array((np.ones(len(items)), (part.sources, items)), shape) @ values

    def _feedback(self, part: FeatureChange, is_lag: bool, local: int = -1) -> list[Array]:
        """Return, by state, each item's multiplier on the latent mean of the row that changed.

        With a ``local`` feature, each unit is weighted by its coefficient less the mean one.
        """
        key = id(part.links), is_lag, local
        if key in self._cache:
            return self._cache[key][1]
        weights = self._deviations.get(local)
        if part.links is None and not is_lag:
            scale = 1.0 if weights is None else weights
            gains = [self._prediction.at_rows(each * scale) for each in self._multiplier.diagonals]
        else:
            if part.links is None:
                links = self._graph[:, self._rows]  # type: ignore[index]
            else:
                links = self._rows_to_units @ part.links
                links = self._graph @ links if is_lag else links
            links = links.tocoo()
            sources = self._rows[links.col if part.sources is None else part.sources[links.col]]
            data = links.data if weights is None else links.data * weights[links.row]
            entries = self._multiplier.entries(sources, links.row)
            gains = [np.bincount(links.col, data * each, links.shape[1]) for each in entries]
        # The matrix is kept too, so that no other can take its id.
        self._cache[key] = part.links, gains
        return gains
