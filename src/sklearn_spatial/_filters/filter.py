"""The spatial filter that every model uses.

``A = (I - ρ₂M)(I - ρW)`` gives the latent mean ``A⁻¹Xβ``. The noise is ``T ε``, where
``T = A⁻¹ (I - λE)⁻¹``, and ``σᵢ`` is the norm of row i of T.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sklearn_spatial._filters.colouring import distant_colours
from sklearn_spatial._filters.exact import ExactInverse
from sklearn_spatial._filters.graph import LagGraph
from sklearn_spatial._filters.limit import LimitInverse, LongRun
from sklearn_spatial._filters.probing import Moments, Pairs, probe, row_variances
from sklearn_spatial._filters.series import SeriesInverse
from sklearn_spatial._types import Array

Factor = ExactInverse | SeriesInverse | LimitInverse

# Up to this many units σ is exact to rounding.
EXACT_UNITS = 5_000
# Estimates stay within this share of the stable region.
EDGE = 0.99
# Beyond EXACT_UNITS, the relative error allowed in any σ.
_TOLERANCE = 1e-3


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
        self._colourings: dict[int, Array] = {}
        # Colours found to suffice, and the lags at which they were.
        self._checked: tuple[int, Array] | None = None

    @property
    def limits(self) -> Array:
        """Each lag's bound: the stable region is where no lag's size reaches its own."""
        return np.array([1 / graph.radius for graph in self.graphs])

    def with_graphs(
        self, lagged: Sequence[LagGraph], errors: LagGraph | None = None
    ) -> "SpatialFilter":
        """Return a filter on other graphs of the same units that inverts in the same way."""
        return SpatialFilter(
            self.n, lagged, errors, inverse=self.inverse, series_order=self.series_order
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
    def _long_runs(self) -> list[LongRun]:
        return [LongRun(graph) for graph in self.graphs]

    def _factor(self, k: int, lag: float) -> Factor:
        if self.inverse == "series":
            return SeriesInverse(self.graphs[k], lag, self.series_order)
        if self.inverse == "limit":
            return LimitInverse(self.graphs[k], lag, self._long_runs[k])
        return ExactInverse(self.graphs[k], lag)

    def _colours(self, count: int) -> Array:
        if 2 * count >= self.n:
            return np.arange(self.n)
        if count not in self._colourings:
            matrices = [graph.matrix for graph in self.graphs]
            self._colourings[count] = distant_colours(matrices, count)
        return self._colourings[count]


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
        self._factors = factors
        self._mean_factors = factors[: len(family.lagged)]

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        """Announce that many columns will be solved, so that a factor may be made."""
        for factor in self._factors:
            factor.prepare(columns, dtype)

    def mean(self, values: Array) -> Array:
        """Return ``A⁻¹ values``."""
        return _apply(self._mean_factors, values)

    def mean_with_slopes(self, values: Array) -> tuple[Array, list[Array]]:
        """Return ``A⁻¹ values``, and its derivative in each lag of A."""
        return _apply_with_slopes(self._mean_factors, values)

    def noise(self, values: Array, *, transposed: bool = False) -> Array:
        """Return ``T values``, or ``T' values``."""
        if not transposed:
            return _apply(self._factors, values)
        for factor in self._factors:
            values = factor.apply(values, transposed=True)
        return values

    def noise_with_slopes(self, values: Array) -> tuple[Array, list[Array]]:
        """Return ``T values``, and its derivative in each lag."""
        return _apply_with_slopes(self._factors, values)

    def moments(
        self, *, slopes: bool = False, pairs: Pairs | None = None, rough: bool = False
    ) -> Moments:
        """Return σ², the diagonal of T, the covariances of ``pairs``, and maybe their slopes.

        ``rough`` matters only beyond ``EXACT_UNITS``. It gives unbiased values with a few
        percent of noise in each, at the cost of a few solves: enough for averages.
        """
        n_slopes = len(self.lags) if slopes else 0
        if pairs is None and (known := self._closed_form()):
            return known
        if self.n <= EXACT_UNITS:
            return probe(self, np.arange(self.n), np.float64, n_slopes, pairs)
        if rough:
            links = sum(graph.matrix.nnz for graph in self.family.graphs)
            count = 32 * int(np.clip(1_500_000 // max(links, 1), 1, 16))
            return probe(self, np.arange(self.n) % count, np.float32, n_slopes, pairs)

        family, strength = self.family, np.abs(self.lags) / self.family.limits
        if family._checked and np.all(1 - strength >= 0.9 * (1 - family._checked[1])):
            return probe(self, family._colours(family._checked[0]), np.float32, n_slopes, pairs)
        # Double the colours until σ settles. The largest change measures the coarser result's
        # error; the finer one's is at most two thirds of it, and less if changes shrink fast.
        count = self._first_count() // 2
        previous, earlier_change = probe(self, family._colours(count), np.float32).sigma, 0.0
        while True:
            count *= 2
            found = probe(self, family._colours(count), np.float32, n_slopes, pairs)
            changes = np.abs(found.sigma / previous - 1)
            change = float(np.linalg.norm(changes))
            shrinkage = min(2 / 3, 3 * change / earlier_change) if earlier_change else 2 / 3
            if 2 * count >= self.n or changes.max() * shrinkage < _TOLERANCE:
                family._checked = count, strength
                return found
            previous, earlier_change = found.sigma, change

    def sigma(self, rows: Array | None = None) -> Array:
        """Return σ, for all units or for ``rows``."""
        if rows is None:
            return self.moments().sigma
        if known := self._closed_form():
            return known.sigma[rows]
        if self.n <= EXACT_UNITS:
            return np.sqrt(row_variances(self, rows, np.float64))
        if len(rows) <= 6 * self._first_count():
            return np.sqrt(row_variances(self, rows, np.float32))
        return self.moments().sigma[rows]

    def _first_count(self) -> int:
        """Guess the colours needed: they grow with the neighbours and with the lags' reach."""
        degree = sum(graph.matrix.nnz for graph in self.family.graphs) / self.n
        strength = float((np.abs(self.lags) / self.family.limits).max())
        return int(2 ** np.round(np.log2(max(64, 8 * degree / (1 - min(strength, 0.97))))))

    def _closed_form(self) -> Moments | None:
        none = np.zeros((0, len(self.lags)))
        if len(self._factors) == 1 and isinstance(self._factors[0], LimitInverse):
            variance, diagonal, d_variance, d_diagonal = self._factors[0].closed_form()
            return Moments(
                variance, diagonal, none[:, 0], d_variance[:, None], d_diagonal[:, None], none
            )
        # Without self-links, σ and the diagonal are flat at zero lags.
        if not self.lags.any():
            flat = np.zeros((self.n, len(self.lags)))
            return Moments(np.ones(self.n), np.ones(self.n), np.zeros(0), flat, flat, none)
        return None
