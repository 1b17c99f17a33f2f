"""The spatial filter that every model uses.

``A = (I - ρ₂M)(I - ρW)`` gives the latent mean ``A⁻¹Xβ``. The noise is ``T ε``, where
``T = A⁻¹ (I - λE)⁻¹``, and ``σᵢ`` is the norm of row i of T.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sklearn_spatial._linalg.exact import ExactInverse
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.limit import LimitInverse, LongRun
from sklearn_spatial._linalg.precision import LagStructure
from sklearn_spatial._linalg.probing import Moments, Pairs
from sklearn_spatial._linalg.series import SeriesInverse
from sklearn_spatial._linalg.variances import EXACT_UNITS, VarianceSolver
from sklearn_spatial._types import Array

__all__ = ["EDGE", "EXACT_UNITS", "Operator", "SpatialFilter"]

Factor = ExactInverse | SeriesInverse | LimitInverse

# Estimates stay within this share of the stable region.
EDGE = 0.99


@dataclass(eq=False)
class SpatialFilter:
    """The graphs of a model, and how to invert their filters.

    Lags are ordered as ``lagged``, followed by that of ``errors``. With no graph at all the
    filter is the identity.
    """

    n: int
    lagged: Sequence[LagGraph]
    errors: LagGraph | None = None
    inverse: str = "exact"
    series_order: int = 3

    def __post_init__(self) -> None:
        self.graphs = [*self.lagged, *([] if self.errors is None else [self.errors])]
        self.variances = VarianceSolver(self.n, self.graphs, self.inverse == "exact")

    @property
    def limits(self) -> Array:
        """Each lag's bound: the stable region is where no lag's size reaches its own."""
        return self.variances.limits

    def with_graphs(
        self, lagged: Sequence[LagGraph], errors: LagGraph | None = None
    ) -> "SpatialFilter":
        """Return a filter on other graphs that inverts in the same way."""
        n = next((graph.n for graph in [*lagged, errors] if graph), self.n)
        other = replace(self, n=n, lagged=lagged, errors=errors)
        other.variances.ranks = self.variances.ranks if n == self.n else None
        return other

    def among(self, units: slice) -> "SpatialFilter":
        """Return the filter of some consecutive units that have no links to the others."""
        if units.stop - units.start == self.n:
            return self
        graphs = [
            LagGraph(g.matrix[units, units], None if g.row_sums is None else g.row_sums[units])
            for g in self.graphs
        ]
        errors = None if self.errors is None else graphs.pop()
        return replace(self, n=units.stop - units.start, lagged=graphs, errors=errors)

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
    def lag_structure(self) -> LagStructure:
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

    def __init__(self, spatial_filter: SpatialFilter, lags: Array, factors: list[Factor]) -> None:
        self.filter, self.lags, self.n = spatial_filter, lags, spatial_filter.n
        self.factors = factors
        self._mean_factors = factors[: len(spatial_filter.lagged)]

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        """Announce that many columns will be solved, so that a factor may be made."""
        for factor in self.factors:
            if isinstance(factor, ExactInverse):
                factor.prepare(columns, dtype)

    def with_loose_tolerance(self) -> "Operator":
        """Return the operator with solves that are accurate enough for approximate moments."""
        factors = [
            ExactInverse(each.graph, each.lag, True) if isinstance(each, ExactInverse) else each
            for each in self.factors
        ]
        return Operator(self.filter, self.lags, factors)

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
        self,
        *,
        slopes: bool = False,
        pairs: Pairs | None = None,
        approximate: bool = False,
    ) -> Moments:
        """Return σ², the diagonal of T, the covariances of ``pairs``, and maybe their slopes.

        ``approximate`` allows unbiased values with a few percent of noise in each, at the cost of a
        few solves: enough for averages, and for an optimiser's first steps. Without slopes, it
        matters only beyond ``EXACT_UNITS``.
        """
        return self.filter.variances.moments(self, slopes, pairs, approximate)

    @cached_property
    def approximate_variance(self) -> Array:
        return self.moments(approximate=True).variance

    def sigma(self, rows: Array | None = None) -> Array:
        """Return σ, for all units or for ``rows``."""
        return self.moments().sigma if rows is None else self.filter.variances.sigma(self, rows)


def by_period(
    spatial_filter: SpatialFilter, codes: Array | None, wanted: Array
) -> Iterator[tuple[slice, SpatialFilter]]:
    """Yield the units and the filter of each ``wanted`` period. ``codes`` are sorted."""
    for code in wanted:
        start, stop = (
            (0, spatial_filter.n) if codes is None else np.searchsorted(codes, [code, code + 1])
        )
        rows = slice(int(start), int(stop))
        yield rows, spatial_filter.among(rows)
