"""The covariance of a model's statistics, under spatial dependence and clusters.

It is a sum over pairs of units. A pair inside a cluster, and a weighted unit with itself, count as
observed. All other pairs count as in draws from the copula.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse, special

from sklearn_spatial._inference.sandwich import (
    nearest_covariance,
    signed_groupings,
    sum_of_products,
    sums_by,
)
from sklearn_spatial._models.gmm.copula import Copula
from sklearn_spatial._models.gmm.influence import Influence
from sklearn_spatial._models.gmm.simulation import LARGE
from sklearn_spatial._regression.regressors import CHUNK
from sklearn_spatial._types import Array, Csr

# Sums over this many clusters or regions, in all draws together, give a variance within 3%.
_ENOUGH = 4_096
# Beyond this many clusters, their observed squares are accurate enough.
_FEW = 60


def _effective_count(codes: Array) -> float:
    """Return the effective number of clusters, given their unequal sizes."""
    sizes = np.bincount(codes)
    return float(sizes.sum() ** 2 / np.sum(sizes**2))


class Sampling:
    """How the outcomes vary from sample to sample.

    With ``cov_type="independent"`` only observed residuals count, as in the papers. With
    ``"spatial"`` outcomes are drawn with the fitted probabilities and correlated neighbours.
    """

    def __init__(self, copula: Copula, cov_type: str, is_weighted: bool = False) -> None:
        self._copula, self._cov_type, self._is_weighted = copula, cov_type, is_weighted
        self._periods, self._choices = copula.periods, copula.choices

    def covariance(self, influences: Sequence[Influence]) -> Array:
        """Return the covariance of statistics, given each period's influence on them."""
        copula, has_products = self._copula, any(part.products for part in influences)
        is_robust = self._is_weighted or copula.clusters is not None
        if self._cov_type == "independent":
            return self._observed(influences, left_out=True) + self._of_products(influences)
        if not (copula.joins_clusters or has_products):
            return self._observed(influences) if is_robust else self._expected(influences)
        total = self._drawn(influences)
        if copula.clusters is not None:
            total = self._with_clusters(total, influences, copula.clusters)
        elif self._is_weighted:
            total += self._observed(influences) - self._expected(influences)
        return nearest_covariance(total) if is_robust else total

    def _with_clusters(
        self, drawn: Array, influences: Sequence[Influence], clusters: Array
    ) -> Array:
        """Count the pairs inside clusters as observed.

        A few clusters' squares are noisy, and tend to be small just when the estimate is far off.
        So their variances are floored at the drawn ones, and widened as by Student's t.
        """
        groupings, observed = signed_groupings(clusters), self._observed(influences)
        inside = np.sum([sign * self._inside(influences, codes) for sign, codes in groupings], 0)
        effective = min(_effective_count(codes) for _, codes in groupings)
        # Where weights follow the outcomes, the draws overstate a unit's own variance.
        floored = 0.0 if self._is_weighted else min(1.0, (_FEW / effective) ** 2)
        shortfall = 1 - np.diag(observed) / np.maximum(np.diag(inside), 1e-300)
        root = np.sqrt(floored * np.clip(shortfall, 0, 1))
        student = special.stdtrit(max(effective - 1, 4), 0.975) / special.ndtri(0.975)
        return (drawn - inside + observed + inside * np.outer(root, root)) * student**2

    def _observed(self, influences: Sequence[Influence], left_out: bool = False) -> Array:
        """Square the observed scores of each cluster, or of each unit."""

        def scores() -> Iterator[Array]:
            for period, choice, part in zip(self._periods, self._choices, influences, strict=True):
                residuals = choice.raw_residuals(period.y)
                for start in range(0, len(residuals), CHUNK):
                    rows = slice(start, start + CHUNK)
                    if left_out and part.left_out:
                        yield part.left_out(rows)
                    else:
                        yield part.Z[rows].scores(residuals[rows]) @ part.response

        return sum_of_products(scores(), self._copula.clusters)

    def _expected(self, influences: Sequence[Influence]) -> Array:
        """Return the covariance of independent outcomes that have the fitted probabilities."""
        pairs = zip(influences, self._choices, strict=True)
        return np.sum(
            [i.response.T @ i.Z.information(c.variance()) @ i.response for i, c in pairs], axis=0
        )

    def _of_products(self, influences: Sequence[Influence]) -> Array | float:
        total = 0.0
        for part, choice in zip(influences, self._choices, strict=True):
            for matrix, direction in part.products:
                variances = choice.variance().own[:, 0]
                total += variances @ (matrix.power(2) @ variances) * np.outer(direction, direction)
        return total

    def _sums(self, influences: Sequence[Influence], classes: list[Array], codes: Array) -> Array:
        """Return the statistics' linear parts by draw and by the units' ``codes``."""
        count, width = int(codes.max()) + 1, classes[0].shape[1]
        total = np.zeros((width, count, influences[0].response.shape[1]))
        for t, (period, part) in enumerate(zip(self._periods, influences, strict=True)):
            for c in range(part.Z.n_indices):
                positions, matrix = part.Z.of_class(c)
                for draw, residuals in enumerate(
                    self._copula.raw_residuals(t, classes[t], c + 1).T
                ):
                    sums = sums_by(codes[period.rows], matrix, count, residuals)
                    total[draw] += sums @ part.response[positions]
        return total

    def _inside(self, influences: Sequence[Influence], clusters: Array) -> Array:
        """Return the part of the drawn covariance that lies inside clusters."""

        def squares(classes: list[Array]) -> Array:
            sums = self._sums(influences, classes, clusters)
            return np.tensordot(sums, sums, ((0, 1), (0, 1))) / len(sums)

        n_draws = min(int(4 * _ENOUGH / _effective_count(clusters)) + 1, self._n_draws)
        return np.mean(self._copula.run(squares, n_draws), axis=0)

    @property
    def _n_draws(self) -> int:
        return min(simulator.n_draws for simulator in self._copula.simulators)

    @cached_property
    def _regions(self) -> tuple[Array, Csr] | None:
        """Cut a large map in regions wider than the dependence reaches; say which ones adjoin.

        Consecutive units are a compact patch. Hubs and clusters reach across any region.
        """
        copula, n = self._copula, self._copula.n
        graphs = [graph for period in self._periods for graph in period.filter.graphs]
        if n <= LARGE or copula.clusters is not None or any(len(g.hubs) for g in graphs):
            return None
        weakest = min(np.prod(1 - np.abs(o.lags) / o.filter.limits) for o in copula.operators)
        size = max(256, int(16 * sum(graph.matrix.nnz for graph in graphs) / n / weakest))
        codes = np.arange(n, dtype=np.int32) // size
        count = int(codes[-1]) + 1
        adjoining = sparse.eye_array(count, format="csr")
        for period in self._periods:
            for graph in period.filter.graphs:
                links = graph.matrix
                merged = links.data, codes[period.rows][links.indices], links.indptr
                adjoining += sums_by(
                    codes[period.rows], sparse.csr_array(merged, (graph.n, count)), count
                )
        adjoining = sparse.csr_array((adjoining + adjoining.T) != 0).astype(float)
        return (codes, adjoining) if count**2 > 3 * adjoining.nnz else None

    def _products(
        self, influences: Sequence[Influence], classes: list[Array], codes: Array
    ) -> Array:
        """Return the statistics' quadratic parts by draw and by the units' ``codes``."""
        count = int(codes.max()) + 1
        total = np.zeros((classes[0].shape[1], count, influences[0].response.shape[1]))
        for t, (period, part) in enumerate(zip(self._periods, influences, strict=True)):
            for matrix, direction in part.products:
                residuals = self._copula.raw_residuals(t, classes[t], 1)
                sums = sums_by(codes[period.rows], residuals * (matrix @ residuals), count)
                total += sums.T[:, :, None] * direction
        return total

    def _drawn(self, influences: Sequence[Influence]) -> Array:
        """Return the covariance over draws."""
        if self._regions is not None:
            return self._by_region(influences, *self._regions)
        one = np.zeros(self._copula.n, np.int32)

        def statistics(classes: list[Array]) -> Array:
            moved = self._products(influences, classes, one)[:, 0]
            for part, own in zip(influences, classes, strict=True):
                for c in range(part.Z.n_indices):
                    positions, matrix = part.Z.of_class(c)
                    moved += (own == c + 1).astype(float).T @ matrix @ part.response[positions]
            return moved

        draws = np.vstack(self._copula.run(statistics, self._n_draws))
        draws -= draws.mean(axis=0)
        return draws.T @ draws / (len(draws) - 1)

    def _by_region(self, influences: Sequence[Influence], codes: Array, adjoining: Csr) -> Array:
        """Leave out the pairs of regions that do not adjoin, which add nothing but noise."""

        def products(classes: list[Array]) -> Array:
            sums = self._sums(influences, classes, codes)
            if any(part.products for part in influences):
                # A draw and its mirror have about the same products.
                quadratic, half = self._products(influences, classes, codes), len(sums) / 2
                sums += (quadratic - quadratic.mean(axis=0)) * np.sqrt(half / (half - 1))
            return np.mean([draw.T @ (adjoining @ draw) for draw in sums], axis=0)

        n_draws = int(_ENOUGH * adjoining.nnz / adjoining.shape[0] ** 2) + 1
        total = np.mean(self._copula.run(products, min(n_draws, self._n_draws)), axis=0)
        return nearest_covariance((total + total.T) / 2)
