"""The spatial filter that every model uses.

``A = (I - ρ₂M)(I - ρW)`` gives the latent mean ``A⁻¹Xβ``. The noise is ``T ε``, where
``T = A⁻¹ (I - λE)⁻¹``, and ``σᵢ`` is the norm of row i of T.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from sklearn_spatial._linalg.exact import ExactInverse
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.limit import LimitInverse, LongRun
from sklearn_spatial._linalg.precision import LagStructure
from sklearn_spatial._linalg.probing import Moments, Pairs
from sklearn_spatial._linalg.scales import EXACT_UNITS, Scales
from sklearn_spatial._linalg.series import SeriesInverse
from sklearn_spatial._types import Array

__all__ = ["EDGE", "EXACT_UNITS", "Operator", "SpatialFilter"]

Factor = ExactInverse | SeriesInverse | LimitInverse

# Estimates stay within this share of the stable region.
EDGE = 0.99


class SpatialFilter:
    """The graphs of a model, and how to invert their filters.

    Lags are ordered as ``lagged``, followed by that of ``errors``. With no graph at all the
    filter is the identity.
    """

    def __init__(
        self,
        n: int,
        lagged: Sequence[LagGraph],
        errors: LagGraph | None = None,
        *,
        inverse: str = "exact",
        series_order: int = 3,
    ) -> None:
        self.n, self.lagged, self.errors = n, list(lagged), errors
        self.graphs = self.lagged + ([] if errors is None else [errors])
        self.inverse, self.series_order = inverse, series_order
        self.scales = Scales(n, self.graphs, inverse == "exact")

    @property
    def limits(self) -> Array:
        """Each lag's bound: the stable region is where no lag's size reaches its own."""
        return np.array([1 / graph.radius for graph in self.graphs])

    def with_graphs(
        self, lagged: Sequence[LagGraph], errors: LagGraph | None = None
    ) -> "SpatialFilter":
        """Return a filter on other graphs that inverts in the same way."""
        n = next((graph.n for graph in [*lagged, errors] if graph), self.n)
        other = SpatialFilter(
            n, lagged, errors, inverse=self.inverse, series_order=self.series_order
        )
        other.scales.ranks = self.scales.ranks if n == self.n else None
        return other

    def among(self, units: slice) -> "SpatialFilter":
        """Return the filter of some consecutive units that have no links to the others."""
        if units.stop - units.start == self.n:
            return self
        graphs = [
            LagGraph(g.matrix[units, units], None if g.row_sums is None else g.row_sums[units])
            for g in self.graphs
        ]
        errors, n = None if self.errors is None else graphs.pop(), units.stop - units.start
        return SpatialFilter(
            n, graphs, errors, inverse=self.inverse, series_order=self.series_order
        )

    def at(self, lags: Sequence[float] | Array) -> "Operator":
        """Return the operator at these lags."""
        lags = np.asarray(lags, float)
        if np.any(np.abs(lags) >= self.limits):
            raise ValueError(
                f"The lags {lags.round(4).tolist()} are not stable on this graph, whose limits "
                f"are ±{self.limits.round(4).tolist()}. Weights that are not standardised grow "
                "when units are added: set standardize=True, or fit on all the units."
            )
        return Operator(self, lags, [self._factor(k, float(lag)) for k, lag in enumerate(lags)])

    @cached_property
    def field(self) -> LagStructure:
        """The graphs, analysed for Cholesky factors of the precision."""
        return LagStructure([graph.matrix for graph in self.graphs], self.errors is not None)

    @cached_property
    def _long_runs(self) -> list[LongRun]:
        return [LongRun(graph) for graph in self.graphs]

    def _factor(self, k: int, lag: float) -> Factor:
        if self.inverse == "series":
            return SeriesInverse(self.graphs[k], lag, self.series_order)
        if self.inverse == "limit":
            return LimitInverse(self.graphs[k], lag, self._long_runs[k])
        return ExactInverse(self.graphs[k], lag)


def _apply(factors: Sequence[Factor], values: Array) -> Array:
    for factor in reversed(factors):
        values = factor.apply(values)
    return values


def _apply_with_slopes(factors: Sequence[Factor], values: Array) -> tuple[Array, list[Array]]:
    slopes: list[Array] = []
    for factor in reversed(factors):
        applied = factor.apply(values)
        slopes = [factor.derivative(values, applied), *map(factor.apply, slopes)]
        values = applied
    return values, slopes


class Operator:
    """A spatial filter at given lags. Its methods take a vector or a block of columns."""

    def __init__(self, family: SpatialFilter, lags: Array, factors: list[Factor]) -> None:
        self.family, self.lags, self.n = family, lags, family.n
        self.factors = factors
        self._mean_factors = factors[: len(family.lagged)]

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        """Announce that many columns will be solved, so that a factor may be made."""
        for factor in self.factors:
            factor.prepare(columns, dtype)

    def mean(self, values: Array) -> Array:
        """Return ``A⁻¹ values``."""
        return _apply(self._mean_factors, values)

    def mean_with_slopes(self, values: Array) -> tuple[Array, list[Array]]:
        """Return ``A⁻¹ values``, and its derivative in each lag of A."""
        return _apply_with_slopes(self._mean_factors, values)

    def mean_slopes(self, values: Array, means: Array) -> list[Array]:
        """Return the derivative of ``means = mean(values)`` in each lag of A."""
        if len(self._mean_factors) == 1:
            return [self._mean_factors[0].derivative(values, means)]
        return self.mean_with_slopes(values)[1]

    def noise(self, values: Array, *, transposed: bool = False) -> Array:
        """Return ``T values``, or ``T' values``."""
        if not transposed:
            return _apply(self.factors, values)
        for factor in self.factors:
            values = factor.apply(values, transposed=True)
        return values

    def noise_with_slopes(self, values: Array) -> tuple[Array, list[Array]]:
        """Return ``T values``, and its derivative in each lag."""
        return _apply_with_slopes(self.factors, values)

    def moments(
        self, *, slopes: bool = False, pairs: Pairs | None = None, rough: bool = False
    ) -> Moments:
        """Return σ², the diagonal of T, the covariances of ``pairs``, and maybe their slopes.

        ``rough`` allows unbiased values with a few percent of noise in each, at the cost of a
        few solves: enough for averages, and for a descent's first steps. Without slopes, it
        matters only beyond ``EXACT_UNITS``.
        """
        return self.family.scales.moments(self, slopes, pairs, rough)

    @cached_property
    def rough_variance(self) -> Array:
        return self.moments(rough=True).variance

    def sigma(self, rows: Array | None = None) -> Array:
        """Return σ, for all units or for ``rows``."""
        return self.moments().sigma if rows is None else self.family.scales.sigma(self, rows)


def by_period(
    family: SpatialFilter, codes: Array | None, wanted: Array
) -> Iterator[tuple[slice, SpatialFilter]]:
    """Yield the units and the filter of each ``wanted`` period. ``codes`` are sorted."""
    for code in wanted:
        start, stop = (0, family.n) if codes is None else np.searchsorted(codes, [code, code + 1])
        rows = slice(int(start), int(stop))
        yield rows, family.among(rows)
