"""Intervals of the likelihood's predictions, from the posterior of the latent outcomes.

A row's latent outcome is its mean given all other latent variables, plus noise of its own. The
first part is normal given the labels, and an interval is the response at its quantiles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from sklearn_spatial._inference import intervals as shared
from sklearn_spatial._inference.curves import NUDGE
from sklearn_spatial._inference.intervals import Batch
from sklearn_spatial._inference.tables import critical_value
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._types import Array, Csr

# The probability of a middle class is not monotone in the latent outcome. Its quantiles are those
# of its values at this many quantiles of the latent outcome.
_NODES = 400


class _Latent(NamedTuple):
    """The rows' latent outcomes, and their trials or exposure."""

    mean: Array
    unknown: Array  # The variance of the mean given all else, with the error of the estimates.
    own: Array
    size: Array | None


def _slopes(results: Any, mean: Array, variance: Array, size: Array | None) -> Array:
    """Return the derivative of each column of the response in the latent mean."""
    family, step = results.family, NUDGE * results.family.latent_scale(results.parameters)
    up, down = (
        family.response(mean + h, variance, results.parameters, size) for h in (step, -step)
    )
    return (up - down) / (2 * step)


def _slopes_in_cuts(results: Any, mean: Array, variance: Array) -> Array:
    """Return the derivatives of an ordered model's probabilities in theta, through the cuts."""
    family, parameters = results.family, results.parameters
    found = np.zeros((len(mean), family.n_classes, len(results.theta)))
    for at, step in zip(results.positions[1], NUDGE * np.eye(len(parameters)), strict=True):
        up, down = (family.response(mean, variance, parameters + h) for h in (step, -step))
        found[:, :, at] = (up - down) / (2 * NUDGE)
    return found


def _given_labels(results: Any, batch: Batch) -> _Latent:
    rows = results.latent_rows(batch)
    mean, variance, own = rows.mean.copy(), rows.variance.copy(), rows.own_variance
    is_new = isinstance(batch, RowwiseBatch) and batch.units is None and results.training.linked
    if is_new and len(far := np.flatnonzero((share := batch.spatial_weight) < 1)):  # type: ignore[union-attr]
        distant = mean[far], results.noise_variance * results.prior.variance.mean()
        if results.added.n_parameters or not results.is_classifier:
            distant = results.distant_latent(batch, far)
        for values, target in zip((mean, variance), distant, strict=True):
            values[far] += (1 - share[far]) * (target - values[far])
    estimation = np.einsum("it,it->i", rows.jacobian @ results.covariance, rows.jacobian)
    own = np.minimum(own, variance)
    return _Latent(mean, variance - own + estimation, own, results.size(batch))


def _latent_rows(results: Any, kind: str) -> Callable[[Batch], _Latent]:
    """Return the function that gives the latent outcomes of a batch."""
    if results.has_latent_surface:
        return lambda batch: _given_labels(results, batch)
    response = results.response
    at = shared.unconditional(results, response if kind == "mean" else response.latent)

    def without_labels(batch: Batch) -> _Latent:
        (mean, variance), size = results.latent(batch), results.size(batch)
        errors = at(batch).average(shared.each_row(batch)).errors(results.covariance)[:, 0]
        if kind == "mean":  # This is the shift of the latent mean that has the same effect.
            errors /= np.maximum(_slopes(results, mean, variance, size)[:, 0], 1e-150)
        return _Latent(mean, errors**2, variance, size)

    return without_labels


def _index_offsets(results: Any, rows: _Latent, alpha: float) -> Array:
    """Return how far the ends lie from the prediction, on the scale of `class_log_odds`."""
    deviation = np.sqrt(rows.unknown)

    def index(shift: Array | float, variance: Array) -> Array:
        return shared.class_log_odds(results, results.scores(rows.mean + shift, variance))

    centre, critical = index(0.0, rows.own + rows.unknown)[..., None], critical_value(alpha)
    if centre.shape[1] == 1:
        ends = [index(side * critical * deviation, rows.own) for side in (-1, 1)]
        return np.sort(np.stack(ends, axis=-1)) - centre
    nodes = special.ndtri((np.arange(_NODES) + 0.5) / _NODES)
    values = np.array([index(node * deviation, rows.own) for node in nodes], np.float32)
    quantiles = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0, method="hazen")
    offsets = np.moveaxis(quantiles, 0, -1) - centre
    slopes = _slopes_in_cuts(results, rows.mean, rows.own + rows.unknown)[:, results.training.ranks]
    errors = np.sqrt(np.sum(slopes @ results.covariance * slopes, axis=-1))[..., None]
    errors /= np.maximum(special.expit(centre) * special.expit(-centre), 1e-300)
    return np.hypot(offsets, critical * errors) * [-1, 1]


def _count_quantile(results: Any, rows: _Latent, share: float, guess: Array) -> Array:
    """Return the least count at which the distribution function reaches ``share``, by bisection."""
    variance = rows.own + rows.unknown

    def reaches(counts: Array, at: Array) -> Array:
        size = None if rows.size is None else rows.size[at]
        return (
            results.family.cdf(counts[at], rows.mean[at], variance[at], results.parameters, size)
            >= share
        )

    low, high = np.full(len(guess), -1.0), np.ceil(np.minimum(guess, 1e15)) + 1
    at = np.arange(len(guess))
    while len(at := at[~reaches(high, at) & (high[at] < 1e15)]):
        low[at], high[at] = high[at], 2 * high[at]
    while len(at := np.flatnonzero(high - low > 1)):
        middle = np.floor((low + high) / 2)
        is_above = reaches(middle, at)
        high[at[is_above]], low[at[~is_above]] = middle[at[is_above]], middle[at[~is_above]]
    return high


def _target_ends(results: Any, rows: _Latent, alpha: float, kind: str) -> Array:
    """Return a regressor's ends, for the expected value or for a new outcome."""
    sides = critical_value(alpha) * np.array([[-1], [1]])
    if kind == "outcome" and results.family.is_continuous:
        return np.clip(rows.mean + sides * np.sqrt(rows.own + rows.unknown), *results.bounds).T
    means = [
        results.scores(end, rows.own, rows.size)
        for end in rows.mean + sides * np.sqrt(rows.unknown)
    ]
    if kind == "mean":
        return np.column_stack(means)
    shares = zip((alpha / 2, 1 - alpha / 2), means, strict=True)
    return np.column_stack([_count_quantile(results, rows, *each) for each in shares])


def interval(results: Any, X: Any, scores: Array, alpha: float, kind: str) -> Array:
    if results.is_classifier and not results.has_latent_surface:
        return shared.probability_interval(results, X, scores, alpha)
    latent = _latent_rows(results, kind)

    def ends(batch: Batch) -> Array:
        if results.is_classifier:
            return _index_offsets(results, latent(batch), alpha)
        return _target_ends(results, latent(batch), alpha, kind)

    found = results.evaluate(X, ends, ends)
    if not results.is_classifier:
        return found
    to_probability = results.link.cdf if results.is_binary else special.expit
    return to_probability(shared.class_log_odds(results, scores)[..., None] + found)


def variance_of_means(results: Any, X: Any, groups: Csr, scores: Array) -> Array:
    if not results.has_latent_surface:
        return shared.parameter_variance(results, X, groups)
    columns = results.training.ranks[results.reported_classes] if results.is_classifier else [0]

    def find(batch: Batch, positions: Any, own: Csr) -> tuple[Any, ...]:
        """Return the sums' derivatives, with a row for each class and group."""
        rows = results.latent_rows(batch)
        slopes = _slopes(results, rows.mean, rows.variance, results.size(batch))[:, columns]
        sums = sparse.csr_array(sparse.vstack([own.multiply(each) for each in slopes.T]))
        jacobian = sums @ rows.jacobian
        if len(results.training.ranks) > 2:
            in_cuts = _slopes_in_cuts(results, rows.mean, rows.variance)
            jacobian += np.vstack([own @ in_cuts[:, column] for column in columns])
        return rows.solve, rows.loadings(sums), jacobian, sums, *rows.unrepresented()

    solves, loadings, jacobians, sums, variances, keys = zip(
        *shared.by_batch(results, X, groups, find), strict=True
    )
    jacobian, weights = sum(jacobians), sparse.hstack(sums, format="csr")
    variance = np.sum(jacobian @ results.covariance * jacobian, axis=1)
    variance += shared.quadratic_forms(sum(loadings), solves[0])
    # Rows with one key, such as those of a level never seen, share the rest of their variance.
    for rest, key in zip(np.vstack(variances).T, np.vstack(keys).T, strict=True):
        codes = np.unique(key, return_inverse=True)[1]
        members = sparse.csr_array((np.sqrt(np.maximum(rest, 0)), codes, np.arange(len(codes) + 1)))
        variance += (weights @ members).power(2).sum(axis=1)
    return variance.reshape(len(columns), -1).T
