"""The moments that identify correlated errors: products of neighbours' residuals.

Linear moments see λ only through differences between the σᵢ, which on a regular graph are
nil. The product of two linked units' residuals has a mean that grows with their correlation.
Taken over the pairs of a lag's graph as well, it sharpens that lag's estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from sklearn_spatial._linalg.algebra import inverse_root
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.probing import Pairs
from sklearn_spatial._models.gmm.problem import Index, Period
from sklearn_spatial._regression.links import normal_scores, residual_scale
from sklearn_spatial._types import Array, Csr

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)


def linked_pairs(graphs: Sequence[LagGraph]) -> tuple[Pairs, Array]:
    """Return each linked pair once, and for each graph its weights in the two directions."""
    both_ways = [sparse.csr_array(graph.matrix + graph.matrix.T) for graph in graphs]
    upper = sparse.triu(sum(both_ways[1:], both_ways[0]), 1, format="coo")
    return (upper.row, upper.col), np.array([each[upper.row, upper.col] for each in both_ways])


def outcome_covariance(a: Array, b: Array, r: Array) -> tuple[Array, Array, Array, Array]:
    """Return ``Φ₂(a, b; r) - Φ(a)Φ(b)`` and its derivatives in a, b and r."""
    squares, product = (a * a + b * b) / 2, a * b

    def density_in_angle(sine: Array) -> Array:
        return np.exp((product * sine - squares) / (1 - sine * sine)) / (2 * np.pi)

    # Plackett's identity: integrate the bivariate density over r, smoothly so in arcsin(r).
    half = np.arcsin(r) / 2
    value = half * sum(
        weight * density_in_angle(np.sin(half * (1 + node)))
        for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True)
    )
    root = np.sqrt(1 - r * r)

    def slope(own: Array, other: Array) -> Array:
        gain = special.ndtr((other - r * own) / root) - special.ndtr(other)
        return np.exp(-own * own / 2) / np.sqrt(2 * np.pi) * gain

    return value, slope(a, b), slope(b, a), density_in_angle(r) / root


@dataclass(frozen=True)
class ProductMoments:
    """``Σ weight · ((yᵢ - pᵢ)(yⱼ - pⱼ) - its mean)`` over pairs, for each row of ``weights``.

    Under independence the moments are uncorrelated, with variance one.
    """

    pairs: Pairs
    weights: Array

    @classmethod
    def weighted_at(cls, period: Period, preliminary: Index) -> "ProductMoments":
        """Weigh each graph's pairs as the score test does, at a preliminary index."""
        link, index = period.link, preliminary.choice.index[:, 0]
        (i, j), weights = linked_pairs(period.filter.graphs)
        scale = period.weigh(residual_scale(link, index))
        variance = link.cdf(index) * link.cdf(-index)
        weights = weights * scale[i] * scale[j]
        root = inverse_root((weights * variance[i] * variance[j]) @ weights.T, 1e-8)
        return cls((i, j), root.T @ weights)

    def matrices(self, n: int) -> list[Csr]:
        """Return the matrix of each quadratic form in the residuals."""
        return [sparse.csr_array((weights, self.pairs), (n, n)) for weights in self.weights]

    def evaluate(self, period: Period, index: Index) -> tuple[Array, Array]:
        """Return the moments and their Jacobian; ``index`` holds the covariances of the pairs."""
        link, y, values = period.link, period.y, index.choice.index[:, 0]
        (i, j), moments, n = self.pairs, index.moments, len(y)
        sigma = moments.sigma
        r = np.clip(moments.covariance / (sigma[i] * sigma[j]), -0.9999, 0.9999)
        log_sigma_slopes = 0.5 * moments.d_variance / moments.variance[:, None]
        r_slopes = moments.d_covariance / (sigma[i] * sigma[j])[:, None]
        r_slopes -= r[:, None] * (log_sigma_slopes[i] + log_sigma_slopes[j])

        # A logit's marginal distributions are joined by a normal copula of the same correlation.
        scores, residuals = normal_scores(link, values), y - link.cdf(values)
        log_density = link.log_pdf(values)
        score_slope = np.exp(log_density + scores**2 / 2) * np.sqrt(2 * np.pi)
        mean, by_first, by_second, by_r = outcome_covariance(scores[i], scores[j], r)

        density = np.exp(log_density)
        through_first = density[i] * residuals[j] + score_slope[i] * by_first
        through_second = density[j] * residuals[i] + score_slope[j] * by_second
        by_index = [
            np.bincount(i, weights * through_first, n) + np.bincount(j, weights * through_second, n)
            for weights in self.weights
        ]
        jacobian = -np.reshape(by_index, (-1, n)) @ index.jacobian.of_class(0)[1]
        jacobian[:, -r_slopes.shape[1] :] -= (self.weights * by_r) @ r_slopes
        return self.weights @ (residuals[i] * residuals[j] - mean), jacobian
