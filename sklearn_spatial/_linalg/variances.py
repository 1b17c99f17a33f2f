"""σ at any size: the choice of relaxation, probing, a Cholesky factor or a closed form."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from sklearn_spatial._linalg.colouring import distant_colours
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.limit import LimitInverse
from sklearn_spatial._linalg.networks import NetworkSolver
from sklearn_spatial._linalg.precision import LagPrior, LagStructure
from sklearn_spatial._linalg.probing import Moments, Pairs, Probed, probe, row_variances
from sklearn_spatial._linalg.relaxation import LocalSolver
from sklearn_spatial._linalg.series import sparse_moments
from sklearn_spatial._linalg.sweeps import TINY
from sklearn_spatial._types import Array

# Up to this many units σ is exact to rounding; beyond, it is within _TOLERANCE.
EXACT_UNITS = 5_000
_TOLERANCE = 1e-3
# Probing with this many colours costs about as much as a Cholesky factor.
_MANY_COLOURS = 512
# Relaxation is tried for one lag up to this share of its limit.
_WEAK = 0.75
# Up to this many units, a probe costs less than the sample from which σ would be guessed.
_GUESSED_ABOVE = 60_000
# Following each link this often costs about as much as an approximate probe.
_APPROXIMATE_BUDGET = 60


class VarianceSolver:
    """Finds the moments of one filter's operators, and keeps what they have in common."""

    def __init__(self, n: int, graphs: list[LagGraph], is_exact: bool) -> None:
        self._n, self._graphs, self._is_exact = n, graphs, is_exact
        self._links = sum(graph.matrix.nnz for graph in graphs)
        self._colourings: dict[int, Array] = {}
        # The colours found to suffice, and the lags' strengths at which they were.
        self._checked: tuple[int, Array] | None = None
        # The latest moments with slopes: their lags and pairs, themselves, and whether approximate.
        self._latest: tuple[Array, Pairs | None, Moments, bool] | None = None
        # The colours of an approximate probe without slopes; with them, half as many.
        self.approximate_colours = 32 * int(np.clip(1_500_000 // max(self._links, 1), 1, 4))
        # With each unit's rank, approximate moments on a small graph ignore the units' order.
        self.ranks: Callable[[], Array] | None = None

    def moments(
        self, operator: Probed, slopes: bool, pairs: Pairs | None, approximate: bool
    ) -> Moments:
        n, n_slopes = self._n, len(operator.lags) * slopes
        known = (pairs is None and _closed_form(operator)) or self._nearby(
            operator, pairs, approximate
        )
        if known:
            return known
        solver = self._local_solver(operator) if pairs is None else None
        is_guessed = approximate and not slopes and n > _GUESSED_ABOVE
        if is_guessed and solver and (solved := solver.approximate()) is not None:
            return _as_moments(solved)
        # Where relaxation costs no more than an approximate probe, it saves a second optimisation.
        is_cheap = slopes and self._links > 300_000
        if solver and (is_cheap or not approximate):
            solved = solver.accurate(np.arange(n), slopes, *[_APPROXIMATE_BUDGET] * approximate)
        else:
            solved = None
        if solved is not None:
            found, approximate = _as_moments(solved), False
        elif approximate and n > EXACT_UNITS:
            is_weak = np.prod(1 - np.abs(operator.lags) / self.limits) >= 1 - _WEAK
            count = 32 if is_weak and not slopes else self.approximate_colours // (1 + slopes)
            colours = np.arange(n) % max(32, count)
            found = probe(operator.with_loose_tolerance(), colours, np.float32, n_slopes, pairs)
        elif approximate and slopes and n > 500 and self.ranks is not None:
            found = probe(operator, self.ranks() % 64, np.float64, n_slopes, pairs, self.ranks())
        elif n > EXACT_UNITS:
            found = self._large(operator, n_slopes, pairs)
        elif n > TINY and pairs is None and self._can_factor:
            found, approximate = self._from_factor(operator, slopes), False
        elif n > TINY and pairs is None and (known := sparse_moments(operator.factors, slopes)):
            found, approximate = known, False
        else:
            found, approximate = probe(operator, np.arange(n), np.float64, n_slopes, pairs), False
        if slopes:
            self._latest = operator.lags, pairs, found, approximate
        return found

    def sigma(self, operator: Probed, rows: Array) -> Array:
        if known := _closed_form(operator):
            return known.sigma[rows]
        solver = self._local_solver(operator)
        if solver and (solved := solver.accurate(rows)) is not None:
            return np.sqrt(solved[:, 0])
        if len(rows) > _MANY_COLOURS:
            return self.moments(operator, False, None, False).sigma[rows]
        dtype = np.float64 if self._n <= EXACT_UNITS else np.float32
        return np.sqrt(row_variances(operator, rows, dtype))

    def _local_solver(self, operator: Probed) -> LocalSolver | None:
        if self._n <= EXACT_UNITS or not self._is_exact or len(self._graphs) > 1:
            return None
        graph, lag = self._graphs[0], float(operator.lags[0])
        is_local = abs(lag) * graph.radius <= _WEAK and not len(graph.hubs)
        return LocalSolver(graph, lag) if is_local else None

    def _nearby(self, operator: Probed, pairs: Pairs | None, approximate: bool) -> Moments | None:
        """Extrapolate from the latest moments, if the lags have barely moved.

        log σ² is nearly linear in the log of the distance to the stability limit. The error is a
        fraction of the square of the move as a share of that distance, and the optimiser's last
        steps are that short.
        """
        if self._latest is None:
            return None
        lags, known_pairs, known, was_approximate = self._latest
        room = np.copysign(self.limits - np.abs(lags), lags)
        shares = (operator.lags - lags) / room
        reach = 0.15 if approximate else 5e-5 if self._n <= EXACT_UNITS else 0.025
        is_other = pairs is not None and pairs is not known_pairs
        if is_other or was_approximate > approximate or np.abs(shares).sum() > reach:
            return None
        move = -room * np.log1p(-shares)
        growth = np.exp(known.d_variance @ move / known.variance)
        return Moments(
            known.variance * growth,
            known.diagonal + known.d_diagonal @ move,
            known.covariance + known.d_covariance @ move,
            known.d_variance * growth[:, None] / (1 - shares),
            known.d_diagonal / (1 - shares),
            known.d_covariance / (1 - shares),
        )

    def _large(self, operator: Probed, n_slopes: int, pairs: Pairs | None) -> Moments:
        def probed(count: int) -> Moments:
            return probe(operator, self._colours(count), np.float32, n_slopes, pairs)

        # The colours needed grow with the neighbours and with the lags' reach.
        strength = np.abs(operator.lags) / self.limits
        guess = 6 * self._links / self._n / (1 - min(strength.max(), 0.97))
        count = int(2 ** np.round(np.log2(max(guess, 128))))
        if self._checked and np.all(1 - strength >= 0.9 * (1 - self._checked[1])):
            return probed(self._checked[0])

        def with_slopes(found: Moments) -> Moments:
            # Slopes enter only the steps and the errors, where a percent of noise is harmless.
            if not n_slopes:
                return found
            return replace(probed(_MANY_COLOURS), variance=found.variance, diagonal=found.diagonal)

        graph, *others = self._graphs
        if pairs is None and self._is_exact and not others and not graph.is_map:
            network = NetworkSolver(graph, operator)
            # Among hubs, nothing short of a colour for each unit would do better.
            if network.is_accurate or len(graph.hubs):
                return with_slopes(_as_moments(network.moments()))

        # Double the colours until σ converges. The largest change measures the coarser result's
        # error; the finer one's is at most two thirds of it, and less if changes shrink fast.
        previous, earlier_change = None, 0.0
        while count < _MANY_COLOURS or pairs is not None or not self._can_factor:
            if previous is None:
                previous = probe(operator, self._colours(count // 2), np.float32).sigma
            found = probed(count)
            changes = np.abs(found.sigma / previous - 1)
            change = float(np.linalg.norm(changes))
            shrinkage = min(2 / 3, 3 * change / earlier_change) if earlier_change else 2 / 3
            if 2 * count >= self._n or changes.max() * shrinkage < _TOLERANCE:
                self._checked = count, strength
                return found
            count, previous, earlier_change = 2 * count, found.sigma, change

        # Reuse the slopes that the optimiser's earlier steps probed, to spare a second factor.
        # Relative to σ² they err by about 5%, which moves an estimate by a tenth of its error.
        if n_slopes and (near := self._nearby(operator, None, approximate=True)):
            exact = self._from_factor(operator, False)
            d_variance = near.d_variance * (exact.variance / near.variance)[:, None]
            return replace(
                near, variance=exact.variance, diagonal=exact.diagonal, d_variance=d_variance
            )
        return self._from_factor(operator, n_slopes > 0)

    def _colours(self, count: int) -> Array:
        if 2 * count >= self._n:
            return np.arange(self._n)
        if count not in self._colourings:
            self._colourings[count] = distant_colours(self._graphs, count)
        return self._colourings[count]

    @cached_property
    def limits(self) -> Array:
        return np.array([1 / graph.radius for graph in self._graphs])

    @property
    def _can_factor(self) -> bool:
        return self._is_exact and len(self._graphs) == 1 and self._graphs[0].factors_cheaply

    @cached_property
    def _structure(self) -> LagStructure:
        return LagStructure([self._graphs[0].matrix])

    def _from_factor(self, operator: Probed, slopes: bool) -> Moments:
        if not slopes:
            return _as_moments(np.column_stack(LagPrior(self._structure, operator.lags).scales()))
        step = 1e-5 * (self.limits - np.abs(operator.lags))
        low, high = (
            np.array(LagPrior(self._structure, operator.lags + h).scales()) for h in (-step, step)
        )
        return _as_moments(np.vstack([(low + high) / 2, (high - low) / (2 * step)]).T)


def _as_moments(found: Array) -> Moments:
    d_variance, d_diagonal = found[:, 2:3], found[:, 3:]
    return Moments(found[:, 0], found[:, 1], np.zeros(0), d_variance, d_diagonal, d_variance[:0])


def _closed_form(operator: Probed) -> Moments | None:
    n, factors = operator.n, operator.factors
    no_pairs = np.zeros((0, len(factors)))
    if len(factors) == 1 and isinstance(factors[0], LimitInverse):
        variance, diagonal, *slopes = factors[0].closed_form()
        d_variance, d_diagonal = (slope[:, None] for slope in slopes)
        return Moments(variance, diagonal, np.zeros(0), d_variance, d_diagonal, no_pairs)
    if not operator.lags.any():
        # Without self-links, σ and the diagonal are flat at zero lags.
        flat = np.zeros((n, len(factors)))
        return Moments(np.ones(n), np.ones(n), np.zeros(0), flat, flat, no_pairs)
    return None
