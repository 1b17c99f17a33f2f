"""The bias, to order 1/n, of GMM with moments on products of neighbours' residuals.

Fitted residuals are less alike than true ones, since the intercept and the lag absorb what
neighbours share, which biases a lag downwards. So does, by less, the convexity of the correlation
that a lag implies. The terms of the second-order expansion are averaged over
outcomes drawn from the fitted model.
"""

import numpy as np

from sklearn_spatial._linalg.algebra import inverse, inverse_root
from sklearn_spatial._models.gmm.conditions import Conditions, PeriodConditions
from sklearn_spatial._models.gmm.problem import Index
from sklearn_spatial._regression.links import normal_scores, residual_scale
from sklearn_spatial._regression.ranks import invariant_ranks
from sklearn_spatial._types import Array, Csr

_DRAWS = 512
# The bias is about twice the share of all units that are a unit's neighbours.
_NEGLIGIBLE_SHARE = 1e-3


def _forms(matrices: list[Csr], left: Array, right: Array) -> Array:
    """Return the symmetric form of each matrix in each pair of columns."""
    found = [np.einsum("ij,ij->j", left, (A + A.T) @ right) / 2 for A in matrices]
    return np.reshape(found, (len(matrices), left.shape[1]))


class _Draws:
    """One period's raw residuals under the fitted model, and the moments that they give."""

    def __init__(self, part: PeriodConditions, index: Index, seed: int) -> None:
        period, values = part.period, index.choice.index[:, 0]
        link, n = period.link, len(values)
        white = np.random.default_rng(seed).standard_normal((n, _DRAWS // 2), np.float32)
        noise = (
            index.operator.noise(white[invariant_ranks(period.X)]) / index.moments.sigma[:, None]
        )
        # Mirrored draws make the result the same whichever class is called positive.
        outcomes = np.hstack([noise, -noise]) > -normal_scores(link, values)[:, None]
        self.residuals: Array = outcomes - link.cdf(values)[:, None]
        self.matrices = part.products.matrices(n) if part.products else []
        loadings = period.weigh(residual_scale(link, values))[:, None] * part.Z.of_class(0)[1]
        linear = (loadings @ part.root).T @ self.residuals
        self.moments = np.vstack([linear, _forms(self.matrices, self.residuals, self.residuals)])
        self._gradient = np.exp(link.log_pdf(values))[:, None] * index.jacobian.of_class(0)[1]
        self._positions = period.positions

    def absorbed(self, errors: Array, directions: Array) -> Array:
        """Return what the ``errors`` of theta add to the mean moments, by moving the residuals.

        The square of the move along ``directions`` is left to the moments' curvature.
        """
        moved, along = (self._gradient @ each[self._positions] for each in (errors, directions))
        change = _forms(self.matrices, moved - 2 * self.residuals, moved).mean(axis=1)
        change -= _forms(self.matrices, along, along).sum(axis=1)
        return np.pad(change, (len(self.moments) - len(change), 0))

    def slope_covariance(self, remaining: Array, size: int) -> Array:
        """Return the covariance of the products' slopes with the remaining moments."""
        found, own = np.zeros(size), remaining[len(remaining) - len(self.matrices) :]
        for A, values in zip(self.matrices, own, strict=True):
            found[self._positions] += (
                (A + A.T) @ (self.residuals @ values) @ self._gradient / _DRAWS
            )
        return found


def without_bias(conditions: Conditions, theta: Array) -> Array:
    """Return the estimate that minimised ``conditions``, less its bias."""
    problem = conditions.problem
    bounds, k = problem.bounds(), problem.n_beta
    links = sum(graph.matrix.nnz for graph in problem.filter.graphs)
    pairs = sum(period.filter.n**2 for period in problem.periods)
    if links < _NEGLIGIBLE_SHARE * pairs or np.any(np.abs(theta) >= 0.999 * bounds):
        return theta

    # 1. The estimate's errors, to first order, in samples from the fitted model.
    _, slopes, indices = conditions.at(theta)
    bread = inverse(slopes.T @ slopes + problem.penalty)
    response = bread @ slopes.T
    draws = [_Draws(*each, t) for t, each in enumerate(zip(conditions.parts, indices, strict=True))]
    moments = np.vstack([each.moments for each in draws])
    moments -= moments.mean(axis=1, keepdims=True)
    errors = response @ moments
    covariance = errors @ errors.T / _DRAWS

    # 2. What those errors add to the moments: through the residuals, and through the curvature
    # along the directions in which the spatial parameters vary.
    directions = covariance[:, k:] @ inverse_root(covariance[k:, k:])
    shift = np.concatenate([each.absorbed(errors, directions) for each in draws])
    room = bounds - np.abs(theta)
    for direction in directions.T:
        step = 0.5 / max(1.0, np.max(np.abs(direction) / room))
        low, high = (
            conditions.at(theta + s * direction, approximate=True)[1] for s in (-step, step)
        )
        shift += (low - high) @ direction / (4 * step)

    # 3. The moments that remain at the estimate are correlated with their own slopes.
    remaining = np.split(
        moments - slopes @ errors, np.cumsum([len(each.moments) for each in draws])
    )
    correlated = np.sum(
        [
            each.slope_covariance(part, len(theta))
            for each, part in zip(draws, remaining, strict=False)
        ],
        0,
    )
    bias = response @ shift + bread @ correlated

    # 4. The expansion holds only for a bias that is small beside the error, and within the bounds.
    allowed = np.minimum(np.sqrt(np.diag(covariance)), room / 2)
    return theta - bias / np.max(np.abs(bias) / np.maximum(allowed, 1e-12), initial=1.0)
