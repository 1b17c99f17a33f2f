"""What the intervals of all model families share: the error that comes from the parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
from scipy import sparse, special

from sklearn_spatial._inference.response import Prediction, Response
from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._inference.tables import critical_value
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._regression.links import LINKS, normal_scores
from sklearn_spatial._types import Array, Csr

Batch = JointBatch | RowwiseBatch
Found = TypeVar("Found")

# The most numbers in a dense block of loadings.
_BLOCK = 4_000_000


def each_row(batch: Batch) -> Csr:
    """Return the groups that hold one row of a batch each."""
    rows = batch.rows if isinstance(batch, JointBatch) else batch.origin
    return sparse.eye_array(len(rows), format="csr")


def local_errors(results: LagResults, batch: Batch) -> Array:
    """Return the errors that coefficients which vary over the map add, as a column."""
    rows = batch.rows if isinstance(batch, JointBatch) else slice(None)
    return results.local_errors(batch, rows) + np.zeros((each_row(batch).shape[0], 1))


def unconditional(results: LagResults, response: Response) -> Callable[[Batch], Prediction]:
    """Return a function that gives a response, with its derivatives, at the rows of any batch."""

    def jointly(batch: JointBatch) -> Prediction:
        return Prediction(response, batch, response.multiplier(batch, True))

    trained = cache(lambda: jointly(results.trained))

    def at(batch: Batch) -> Prediction:
        if isinstance(batch, JointBatch):
            return jointly(batch)
        return trained().rowwise(batch, results.prior.gain)

    return at


def by_batch(
    results: LagResults, X: Any, groups: Csr, find: Callable[[Batch, Any, Csr], Found]
) -> list[Found]:
    """Call ``find(batch, rows of X, their weights in the groups)`` on each batch of ``X``."""
    found, columns = [], sparse.csc_array(groups)

    def jointly(batch: JointBatch) -> Array:
        found.append(find(batch, slice(None), groups))
        return np.zeros(len(batch.rows))

    def rowwise(batch: RowwiseBatch) -> Array:
        own = sparse.csr_array(columns[:, batch.positions].multiply(batch.shares))
        found.append(find(batch, batch.positions, own))
        return np.zeros(len(batch.positions))

    results.evaluate(X, jointly, rowwise)
    return found


def quadratic_forms(loadings: Any, solve: Callable[[Array], Array]) -> Array:
    """Return ``a' solve(a)`` for each row a of a matrix, a few rows at a time."""
    loadings, size = sparse.csr_array(loadings), max(1, _BLOCK // max(loadings.shape[1], 1))
    blocks = (loadings[k : k + size].toarray().T for k in range(0, loadings.shape[0], size))
    return np.concatenate([np.einsum("ij,ij->j", block, solve(block)) for block in blocks])


def parameter_variance(results: LagResults, X: Any, groups: Csr) -> Array:
    """Return the variance of the groups' mean unconditional predictions, by the delta method.

    The errors of local coefficients are taken to be the same throughout a group.
    """
    response = results.response
    at, covariance = unconditional(results, response), results.covariance

    def find(batch: Batch, rows: Any, own: Csr) -> tuple[Array, Array]:
        prediction, local = at(batch), local_errors(results, batch)
        if local.any() and results.is_classifier:
            index = at_index(batch).average(each_row(batch)).values
            local = local * np.exp(results.link.log_pdf(index))
        return prediction.average(own).jacobian, own @ local

    if results.is_classifier:
        at_index = unconditional(results, replace(response, curve=response.curve.unbounded()[0]))
    jacobian, local = map(sum, zip(*by_batch(results, X, groups, find), strict=True))
    return np.sum(jacobian @ covariance * jacobian, axis=-1) + np.square(local)


def class_log_odds(results: LagResults, scores: Array) -> Array:
    """Return a binary model's index, or else each class's log-odds against the rest.

    With two classes there is one column, for the second.
    """
    if results.is_binary:
        return scores[:, None]
    logs = results.log_probabilities(scores)
    # One less a probability has no digits left where the sum of the others has.
    rest = np.exp(logs) @ (1 - np.eye(logs.shape[1]))
    return (logs - np.log(np.maximum(rest, 1e-300)))[:, logs.shape[1] == 2 :]


def probability_interval(
    results: LagResults, X: Any, scores: Array, alpha: float, unexplained: Array | None = None
) -> Array:
    """Return the ends for each probability, by row and class, around the predicted ``scores``.

    The parameters' part comes from the delta method. ``unexplained`` is the variance that the
    neighbours' latent errors leave in each row's latent outcome, over that of its own noise.
    """
    response, ranks, covariance = results.response, results.training.ranks, results.covariance
    curve, to_probability = replace(response.curve, columns=ranks[len(ranks) == 2 :]).unbounded()
    at = unconditional(results, replace(response, curve=curve))

    def errors(batch: Batch) -> Array:
        found = at(batch).average(each_row(batch)).errors(covariance)
        return np.hypot(found, local_errors(results, batch))

    index, critical = class_log_odds(results, scores)[..., None], critical_value(alpha)
    ends = index + critical * results.evaluate(X, errors, errors)[..., None] * [-1, 1]
    if unexplained is None:
        return to_probability(ends)
    # On the probit scale, the prediction q is the mean of a probability whose own normal score has
    # the mean q √(1 + unexplained), and the variance ``unexplained``.
    link, variance = (
        results.link if results.is_binary else LINKS["logit"],
        unexplained[:, None, None],
    )
    centre = normal_scores(link, index)
    half = np.sqrt(
        (1 + variance) * (normal_scores(link, ends) - centre) ** 2 + critical**2 * variance
    )
    return special.ndtr(np.sqrt(1 + variance) * centre + half * [-1, 1])
