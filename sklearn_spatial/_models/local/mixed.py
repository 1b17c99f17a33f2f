"""Mixed local regression with an instrument: most coefficients global, the last ones local.

The model is ``target = regressors @ γ + local regressors @ δ(place) + noise``. In each
window δ is a two-stage least-squares fit, drawn towards zero by a prior, so a window
that holds no information returns the global coefficients. γ solves two sets of
equations: Speckman's, on data with the local fits taken out, for the columns that are
only global; and "δ averages to zero" for the others.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sklearn_spatial._models.local.windows import Windows
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array, Csr

# Prior standard deviation of the mean lag about the constant-lag model's.
_MEAN_PRIOR_SD = 0.25


@record("mixed_problem")
@dataclass(frozen=True)
class MixedProblem:
    """A regression whose rows are scaled so that the noise has variance one.

    ``columns`` holds the regressors, the instrument that stands in for the last of them, which
    is the lag's, and the target. The last ``local`` regressors vary: ``n_features`` features, the
    intercept if it does, and the lag.

    Rows already carry the roots of their sampling ``weights``. ``evidence`` is a second equation
    for each unit, on the lag alone: its information, and that times the lag that solves it.
    """

    columns: Array
    local: int
    n_features: int = 0
    weights: Array | None = None
    evidence: Array | None = None

    @property
    def regressors(self) -> Array:
        return self.columns[:, :-2]

    @property
    def local_regressors(self) -> Array:
        return self.regressors[:, -self.local :]

    @property
    def local_instruments(self) -> Array:
        return self.columns[:, _instrument_columns(self.local)]

    def products(self) -> Array:
        """Return each local instrument times each column, a row for each unit."""
        products = row_products(self.local_instruments, self.columns)
        if self.evidence is not None:
            products[:, -3:] += self.evidence[:, [0, 0, 1]]
        return products

    def window_sums(self, windows: Windows, widths: Array, omit: Csr | None = None) -> Array:
        """Return the products summed over every unit's window: shape (n, local, columns)."""
        return windows.sums(widths, self.products(), omit).reshape(len(widths), self.local, -1)

    def with_lag_alone(self, windows: Windows, widths: Array) -> tuple[Array, Array]:
        """Return the columns with the local fits on all that varies but the lag taken out.

        The second array turns each unit's window sums into its value in those fits.
        """
        others, count = self.local_regressors[:, :-1], self.local - 1
        if not count:
            return self.columns, others
        sums = windows.sums(widths, row_products(others, self.columns))
        sums, at = sums.reshape(len(widths), count, -1), slice(-count - 3, -3)
        ridge = np.diag(np.where(np.arange(count) < self.n_features, 1e-2, 1e-9))
        loadings = np.einsum("il,ilk->ik", others, _inverse(sums[:, :, at] + ridge))
        rest = self.columns - np.einsum("ik,ikc->ic", loadings, sums)
        return np.delete(rest, at, axis=1), loadings

    def prior_weight(self, windows: Windows, widths: Array) -> float:
        """Return the weight of the prior that the mean lag is the constant-lag model's.

        It nears one where a local intercept explains all of the instrument.
        """
        columns = self.with_lag_alone(windows, widths)[0]
        others, instrument = columns[:, :-3], columns[:, -2]
        own = instrument - others @ np.linalg.lstsq(others, instrument, rcond=None)[0]
        return 1 / (1 + _MEAN_PRIOR_SD**2 * float(own @ own))


def _instrument_columns(local: int) -> list[int]:
    return [*range(-local - 2, -3), -2]


def row_products(left: Array, right: Array) -> Array:
    """Return the outer product of each pair of rows, flattened."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _inverse(matrices: Array) -> Array:
    """Invert many matrices; those of one or two rows far faster than LAPACK does."""
    if matrices.shape[1] > 2:
        return np.linalg.inv(matrices)
    if matrices.shape[1] == 1:
        return 1 / matrices
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    determinant = a * d - b * c
    determinant[determinant == 0] = np.inf
    return (np.array([[d, -b], [-c, a]]) / determinant).transpose(2, 0, 1)


def _gains(sums: Array, prior_sd: float) -> Array:
    """Return the matrices that turn a column's window sums into its local coefficients.

    The prior enters as observations of δ = 0, in both stages. Its standard deviation is
    ``prior_sd`` for the lag, and that of the noise for the intercept and the features.
    """
    local = sums.shape[1]
    prior = np.diag([1.0] * (local - 1) + [prior_sd**-2])
    cross = sums[:, :, -local - 2 : -2] + prior
    gram = sums[:, :, _instrument_columns(local)] + prior
    first_stage = cross.transpose(0, 2, 1) @ _inverse(gram)
    # Where the instrument is negatively correlated with Wy, the prior's observations can cancel the
    # window's. A small ridge in the second stage alone keeps δ bounded.
    return _inverse(first_stage @ cross + 0.1 * prior) @ first_stage


@dataclass(frozen=True)
class MixedFit:
    """``responses`` is minus the derivative of δ in γ; ``purged`` and ``jacobian`` give γ."""

    coef: Array
    deviations: Array
    residuals: Array
    gains: Array
    responses: Array
    purged: Array
    purged_evidence: Array
    jacobian: Array


class LagShrinkage(NamedTuple):
    """A prior on the mean lag: its γ goes this share of the way towards a value."""

    share: float
    towards: float


def fit_mixed(
    problem: MixedProblem, sums: Array, prior_sd: float, shrinkage: LagShrinkage | None = None
) -> MixedFit:
    """Fit the model from its window sums."""
    local, m = problem.local, problem.regressors.shape[1]
    fixed = m - local
    gains = _gains(sums, prior_sd)
    fits = gains @ sums
    left = problem.columns - np.einsum("il,ilc->ic", problem.local_regressors, fits)

    gram = sums[:, :, _instrument_columns(local)] + 1e-3 * np.eye(local)
    explained = _inverse(gram) @ sums[:, :, :fixed]
    purged = problem.columns[:, :fixed] - np.einsum(
        "il,ilc->ic", problem.local_instruments, explained
    )

    equations = np.vstack([purged.T @ left, fits.sum(axis=0)])
    if (evidence := problem.evidence) is not None:
        # The second equations have no global column, so purging leaves minus its local fit.
        errors = -evidence[:, :1] * fits[:, -1]
        errors[:, -3:] += evidence[:, [0, 0, 1]]
        equations[:fixed] -= explained[:, -1].T @ errors
    # The target is a residual from global coefficients. One that the windows leave no
    # information on, such as a region's dummy beside a local intercept, stays as it was.
    jacobian = equations[:, :m] + np.diag(np.where(np.arange(m) < fixed, 1.0, 1e-9))
    coef = np.linalg.lstsq(jacobian, equations[:, -1], rcond=None)[0]
    if shrinkage is not None:
        coef[-1] += shrinkage.share * (shrinkage.towards - coef[-1])
        rest = equations[:-1, -1] - jacobian[:-1, -1] * coef[-1]
        coef[:-1] = np.linalg.lstsq(jacobian[:-1, :-1], rest, rcond=None)[0]
    deviations = fits[:, :, -1] - fits[:, :, :m] @ coef
    residuals = left[:, -1] - left[:, :m] @ coef
    return MixedFit(
        coef, deviations, residuals, gains, fits[:, :, :m], purged, -explained[:, -1], jacobian
    )


@record("local_surface")
@dataclass(frozen=True, eq=False)
class Surface:
    """A solved problem, from which δ can be had at any place."""

    problem: MixedProblem
    points: Array
    widths: Array
    spread: float  # The prior standard deviation of the lag, under its stored name.
    coef: Array
    deviations: Array

    @cached_property
    def windows(self) -> Windows:
        return Windows(self.points)

    @cached_property
    def _pooled(self) -> Array:
        problem = self.problem
        products = problem.products().reshape(len(self.points), problem.local, -1)
        products[:, :, -1] -= products[:, :, :-2] @ self.coef
        return self.windows.pool(products[:, :, -problem.local - 2 :].reshape(len(products), -1))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def _widths_at(self, places: Array) -> Array:
        """Return the nearest unit's bandwidth, so that a window far from all units is empty."""
        return self.widths[self._tree.query(places)[1]]

    def at(self, places: Array) -> Array:
        """Return δ at any places."""
        sums = self.windows.sums_at(places, self._widths_at(places), self._pooled)
        sums = sums.reshape(len(places), self.problem.local, -1)
        return (_gains(sums, self.spread) @ sums[:, :, -1:])[:, :, 0]

    def mean_at(self, places: Array, values: Array) -> Array:
        """Return the mean of the units' values around places; far from all units, their mean."""
        pooled = self.windows.pool(np.column_stack([values, np.ones(len(values))]))
        total, count = self.windows.sums_at(places, self._widths_at(places), pooled).T
        return (total + 0.01 * values.mean()) / (count + 0.01)

    def has_empty_windows(self) -> bool:
        """Whether most windows hold next to nothing but their own unit."""
        counts = self.windows.sums(self.widths, np.ones((len(self.widths), 1)))
        return bool(np.median(counts) < 1.5)


def omitted_part(surface: Surface, windows: Windows, omit: Csr, shrinkage: LagShrinkage) -> Array:
    """Return what the equations marked in row i of ``omit`` add to unit i's δ.

    What they would add to global coefficients too, in a window without bounds, is left out.
    """
    problem = surface.problem

    def deviations(widths: Array, left_out: Csr | None) -> Array:
        sums = problem.window_sums(windows, widths, left_out)
        return fit_mixed(problem, sums, surface.spread, shrinkage).deviations

    unbounded = np.full(len(surface.widths), 1e6 * windows.extent)
    local = surface.deviations - deviations(surface.widths, omit)
    overall = deviations(unbounded, None) - deviations(unbounded, omit)
    return local - overall


def fit_surface(
    problem: MixedProblem,
    windows: Windows,
    widths: Array,
    prior_sd: float,
    shrinkage: LagShrinkage | None = None,
) -> Surface:
    """Solve the problem with every unit in its own window."""
    fit = fit_mixed(problem, problem.window_sums(windows, widths), prior_sd, shrinkage)
    return Surface(problem, windows.points, widths, prior_sd, fit.coef, fit.deviations)
