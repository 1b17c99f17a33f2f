"""The moment that identifies correlated errors: products of neighbours' residuals.

Linear moments see λ only through differences between the σᵢ, which on a regular graph are
nil. The product of two linked units' residuals has a mean that grows with their correlation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from sklearn_spatial._filters.graph import LagGraph
from sklearn_spatial._filters.probing import Pairs
from sklearn_spatial._solvers.index import Index
from sklearn_spatial._solvers.links import Link, normal_scores, residual_scale
from sklearn_spatial._types import Array, Csr

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)


def linked_pairs(graph: LagGraph) -> tuple[Pairs, Array]:
    """Return each linked pair once, and the sum of its weights in the two directions."""
    upper = sparse.triu(graph.matrix + graph.matrix.T, 1, format="coo")
    return (upper.row, upper.col), upper.data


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
class ProductMoment:
    """``Σ weights · ((yᵢ - pᵢ)(yⱼ - pⱼ) - its mean)`` over pairs; variance 1 if independent."""

    pairs: Pairs
    weights: Array

    @classmethod
    def weighted_at(cls, graph: LagGraph, link: Link, index: Array) -> "ProductMoment":
        """Weigh each pair as the score test does, at a preliminary index."""
        (i, j), weights = linked_pairs(graph)
        scale, variance = residual_scale(link, index), link.cdf(index) * link.cdf(-index)
        weights = weights * scale[i] * scale[j]
        total = np.sum(weights**2 * variance[i] * variance[j])
        return cls((i, j), weights / np.sqrt(max(total, 1e-12)))

    def matrix(self, n: int) -> Csr:
        """Return the matrix of the quadratic form in the residuals."""
        return sparse.csr_array((self.weights, self.pairs), (n, n))

    def evaluate(self, link: Link, index: Index, y: Array) -> tuple[float, Array]:
        """Return the moment and its gradient; ``index`` holds the covariances of the pairs."""
        (i, j), moments, n = self.pairs, index.moments, len(y)
        sigma = moments.sigma
        r = np.clip(moments.covariance / (sigma[i] * sigma[j]), -0.9999, 0.9999)
        log_sigma_slopes = 0.5 * moments.d_variance / moments.variance[:, None]
        r_slopes = moments.d_covariance / (sigma[i] * sigma[j])[:, None]
        r_slopes -= r[:, None] * (log_sigma_slopes[i] + log_sigma_slopes[j])

        # A logit's margins are joined by the normal copula with the same correlation.
        scores, miss = normal_scores(link, index.values), y - link.cdf(index.values)
        log_density = link.log_pdf(index.values)
        score_slope = np.exp(log_density + scores**2 / 2) * np.sqrt(2 * np.pi)
        mean, by_first, by_second, by_r = outcome_covariance(scores[i], scores[j], r)

        density = np.exp(log_density)
        by_index = sum(
            np.bincount(own, self.weights * (density[own] * miss[other] + score_slope[own] * by), n)
            for own, other, by in [(i, j, by_first), (j, i, by_second)]
        )
        gradient = -by_index @ index.jacobian
        gradient[-r_slopes.shape[1] :] -= (self.weights * by_r) @ r_slopes
        return float(self.weights @ (miss[i] * miss[j] - mean)), gradient
