"""The latent errors of unlabelled units given the labels of the others, by message passing.

The noise is ``z = (I - sW)⁻¹ ε``, and a label says on which side of its threshold one z lies.
Each row of ``I - sW`` is a Gaussian factor, and each label a site of expectation propagation.
A sweep costs one pass over the links. A label comes back to its own unit round the graph's
short loops, so only the results at unlabelled units may be used.
"""

import math
from dataclasses import dataclass

import numpy as np

from sklearn_spatial._compile import in_threads, kernel
from sklearn_spatial._linalg.sweeps import SparseRows
from sklearn_spatial._predict.query_weights import Links
from sklearn_spatial._regression.links import inverse_mills_ratio
from sklearn_spatial._types import Array, Csr

# Rows with more links than this take most of a sweep's time, and converge first.
_MANY_LINKS = 12
# φ/Φ at this many points in each unit of the range. Above the range it is zero to rounding.
_STEPS, _LOWEST, _HIGHEST = 256, -20.0, 9.0
_MILLS = inverse_mills_ratio(np.arange(_LOWEST * _STEPS, _HIGHEST * _STEPS + 1) / _STEPS)


@kernel
def _tabulated_mills_ratio(z: float) -> float:
    """Return φ/Φ by a Taylor expansion around the nearest point of its table."""
    k = np.uint64((z - _LOWEST) * _STEPS + 0.5)
    near, ratio = k / _STEPS + _LOWEST, _MILLS[k]
    slope = -ratio * (ratio + near)
    second_derivative = -slope * (2 * ratio + near) - ratio
    return ratio + (z - near) * (slope + (z - near) * second_derivative / 2)


@kernel
def _sweep(
    indptr: Array,
    indices: Array,
    data: Array,
    strength: float,
    cuts: Array,
    signs: Array,
    links: Array,
    own: Array,
    beliefs: Array,
    scratch: Array,
    previous: Array,
    negligible: float,
) -> float:
    """Update the messages once; return the mean change of the beliefs.

    Messages are (precision, precision times mean). ``links`` holds those from a row's factor
    to its neighbours, ``own`` those from its factor and from its label to the unit itself,
    and ``beliefs`` each unit's sum. A row is skipped if its unit's belief has changed by less than
    ``negligible`` since just before the row's last update, when it was ``previous``; a short row,
    only if its lag has not changed either.
    """
    moved = 0.0
    for i in range(len(indptr) - 1):
        first, count = np.uint64(indptr[i]), np.uint64(indptr[i + 1] - indptr[i])
        old_precision, old_shift = beliefs[i, 0], beliefs[i, 1]
        old_variance = 1 / old_precision
        old_mean = old_shift * old_variance
        change = abs(old_mean - previous[i, 1]) + abs(previous[i, 0] * old_variance - 1)
        if change < negligible and count > _MANY_LINKS:
            continue

        # The neighbours' lag, by all that is known of them except through this row.
        lag_mean, lag_variance = 0.0, 1.0
        for k in range(count):
            link = first + np.uint64(k)
            j = np.uint32(indices[link])
            weight = strength * data[link]
            share = weight / (beliefs[j, 0] - links[link, 0])
            scratch[k, 0] = share * weight
            scratch[k, 1] = share * (beliefs[j, 1] - links[link, 1])
            lag_variance += scratch[k, 0]
            lag_mean += scratch[k, 1]
        lag_precision = 1 / lag_variance
        change += abs(lag_precision - own[i, 0]) + abs(lag_mean * lag_precision - own[i, 1])
        if change < negligible / 4:
            continue
        previous[i, 0], previous[i, 1] = old_precision, old_mean
        precision = old_precision - own[i, 0] - own[i, 2] + lag_precision
        shift = old_shift - own[i, 1] - own[i, 3] + lag_mean * lag_precision
        own[i, 0], own[i, 1] = lag_precision, lag_mean * lag_precision

        # The unit's own label.
        variance = 1 / precision
        mean = shift * variance
        if signs[i] != 0:
            root = math.sqrt(precision)
            z = signs[i] * (mean + cuts[i]) * root
            z = min(z, _HIGHEST) if z > _LOWEST else _LOWEST  # Even NaN stays within the table.
            ratio = _tabulated_mills_ratio(z)
            mean += signs[i] * ratio * root * variance
            tilted = precision / (1 - ratio * (ratio + z))
            own[i, 2], own[i, 3] = tilted - precision, tilted * mean - shift
        beliefs[i, 0], beliefs[i, 1] = precision + own[i, 2], shift + own[i, 3]
        moved += abs(mean - old_mean) + abs(beliefs[i, 0] * old_variance - 1)

        # Back to the neighbours. Written in precisions, since the unit's own may be zero.
        precision, shift = max(beliefs[i, 0] - own[i, 0], 0.0), beliefs[i, 1] - own[i, 1]
        for k in range(count):
            link = first + np.uint64(k)
            j = np.uint32(indices[link])
            weight = strength * data[link]
            share = weight / (1 + precision * (lag_variance - scratch[k, 0]))
            new_precision = share * weight * precision
            new_shift = share * (shift - precision * (lag_mean - scratch[k, 1]))
            beliefs[j, 0] += new_precision - links[link, 0]
            beliefs[j, 1] += new_shift - links[link, 1]
            links[link, 0], links[link, 1] = new_precision, new_shift
    return moved / len(signs)


@kernel
def _prior_variances(
    indptr: Array, indices: Array, data: Array, strength: float, tol: float
) -> Array:
    """Return the variances without labels, when a row's factor sends no message."""
    variances, changes = np.ones(len(indptr) - 1), np.ones(len(indptr) - 1)
    for _ in range(200):
        moved = 0.0
        for i in range(len(variances)):
            # Units with many neighbours, which cost most, converge first.
            if changes[i] < tol / 10:
                continue
            total = 0.0
            for link in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                total += data[link] ** 2 * variances[np.uint32(indices[link])]
            total = 1 + strength**2 * total
            changes[i] = abs(total / variances[i] - 1)
            moved = max(moved, changes[i])
            variances[i] = total
        if moved < tol:
            break
    return variances


@dataclass(frozen=True)
class UnitMessages:
    """The messages that each unit would send to a new one, which has no label.

    Arrays have a column for each set of labels, and hold the strength already.
    """

    prior: Array  # The neighbour's part in the variance without labels.
    mean: Array  # Its part in the new unit's lag,
    variance: Array
    reverse_shift: Array  # and the message of its own factor to a unit in its lag,
    precision: Array
    displaced: Array  # which takes the place of an average neighbour.

    def evidence(self, links: Links) -> tuple[Array, Array]:
        """Return what `Messages.evidence` does, for new units with these links to and from."""
        forward, reverse, (squares, reverse_squares) = links.forward, links.reverse, links.squares
        prior, lag_variance = 1 + squares @ self.prior, 1 + squares @ self.variance
        variance = 1 / (1 / lag_variance + reverse_squares @ self.precision)
        shift = forward @ self.mean / lag_variance
        shift += reverse @ self.reverse_shift + reverse_squares @ self.displaced
        return shift * variance / np.sqrt(prior), variance / prior


class Messages:
    """Message passing on one graph at one lag, until the beliefs change by less than ``tol``."""

    def __init__(self, matrix: Csr, lag: float, tol: float) -> None:
        self._matrix, self._lag, self._tol = matrix, lag, tol
        self._arrays = (*SparseRows(matrix).arrays(np.dtype(np.float64)), lag)
        self._prior = _prior_variances(*self._arrays, min(5 * tol, 1e-2))

    def _converge(self, scores: Array, signs: Array) -> tuple[Array, Array]:
        """Return each unit's own messages and its beliefs, as `_sweep` holds them."""
        n, matrix = len(scores), self._matrix
        own, beliefs = np.zeros((n, 4)), np.zeros((n, 2))
        own[:, 0] = beliefs[:, 0] = 1 / self._prior
        scratch = np.empty((int(np.diff(matrix.indptr).max()), 2))
        state = np.zeros((matrix.nnz, 2)), own, beliefs, scratch, np.zeros((n, 2))
        labels = scores * np.sqrt(self._prior), signs.astype(np.int8)
        for _ in range(200):
            if _sweep(*self._arrays, *labels, *state, self._tol / 2) < self._tol:
                break
        return own, beliefs

    def evidence(self, scores: Array, signs: Array) -> tuple[Array, Array]:
        """Return the mean and variance of each unit's standardised noise, given the labels.

        ``Φ(scores)`` are the probabilities before labels; ``signs`` are ±1, or 0 if unlabelled.
        """
        precision, shift = self._converge(scores, signs)[1].T
        return shift / precision / np.sqrt(self._prior), 1 / (precision * self._prior)

    def to_new_units(self, scores: Array, signs: Array) -> UnitMessages:
        """Return the messages to a new unit, for each column of ``scores`` and ``signs``."""
        lag, totals = self._lag, np.maximum(self._matrix @ np.ones(len(scores)), 1e-300)

        def column(c: int) -> list[Array]:
            own, beliefs = self._converge(scores[:, c], signs[:, c])
            precision, shift = (beliefs - own[:, :2]).T
            lag_mean, damping = own[:, 1] / own[:, 0], 1 + np.maximum(precision, 0) / own[:, 0]
            damped = np.maximum(precision, 0) / damping
            return [
                lag * beliefs[:, 1] / beliefs[:, 0],
                lag**2 / beliefs[:, 0],
                lag * (shift / damping - damped * lag_mean),
                lag**2 * damped,
                lag * damped * lag_mean / totals,
            ]

        tables = np.stack(in_threads(column, range(scores.shape[1])), axis=2)
        return UnitMessages(lag**2 * self._prior[:, None], *tables)
