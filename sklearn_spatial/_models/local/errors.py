"""Standard errors of a mixed local regression, and the test of a constant lag.

Given its bandwidth the fit is linear in the target, so each estimate is a weighted sum of
the noise. A local coefficient's error adds the bias of smoothing, which a narrower window shows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from sklearn_spatial._inference.specification import ChiSquare
from sklearn_spatial._models.local.mixed import MixedFit, Surface, fit_mixed, row_products
from sklearn_spatial._types import Array

# Takes columns of weights on the noise, and returns the covariance of the weighted sums.
Noise = Callable[[Array], Array]

# The test looks at 4, 16 and 64 regions, as far as each has this many units.
_LEVELS, _REGION_UNITS = (2, 4, 6), 10
_TOO_FEW = ChiSquare(omitted="too few units or places")
# The bias shows in a window this much narrower, with this prior standard deviation of the lag.
_NARROWER, _LOOSE_PRIOR_SD = 0.5, 0.3


@dataclass(frozen=True)
class LocalErrors:
    """The covariance of γ, and the local fits' degrees of freedom.

    ``sampling`` and ``smoothing`` are the two errors of each unit's local coefficients.
    """

    covariance: Array
    sampling: Array
    smoothing: Array
    degrees: float

    @property
    def total(self) -> Array:
        return np.hypot(self.sampling, self.smoothing)


def _constant_influence(columns: Array) -> Array:
    """Return the weights of the noise in the coefficients of the fit with nothing local."""
    # An orthonormal basis, since a target far from zero makes its lag all but constant.
    basis = linalg.orth(np.delete(columns, [-3, -1], axis=1), rcond=1e-12)
    return basis @ np.linalg.pinv(columns[:, :-2].T @ basis)


def _influence(surface: Surface, fit: MixedFit) -> tuple[Array, Array]:
    """Return the weights in γ of the noise, and of the terms of any evidence on the lag."""
    problem = surface.problem
    n, fixed = fit.purged.shape
    loadings = np.einsum("il,ilk->ik", problem.local_regressors, fit.gains)
    absorbed = fit.purged[:, :, None] * loadings[:, None, :]
    if problem.evidence is not None:
        absorbed += (problem.evidence[:, :1] * fit.purged_evidence)[:, :, None] * fit.gains[:, -1:]
    by_window = np.concatenate([-absorbed, fit.gains], axis=1).reshape(n, -1)
    by_unit = surface.windows.transposed_sums(surface.widths, by_window).reshape(
        n, -1, problem.local
    )
    equations = np.einsum("ick,ik->ic", by_unit, problem.local_instruments)
    equations[:, :fixed] += fit.purged
    # The equations hold γ near the constant-lag fit, which has its own error.
    start = _constant_influence(problem.columns)
    equations[:, :fixed] += start[:, :fixed]
    by_unit[:, :fixed, -1] += fit.purged_evidence
    solution = np.linalg.pinv(fit.jacobian).T
    return equations @ solution, by_unit[:, :, -1] @ solution


def _smoothing_errors(surface: Surface, fit: MixedFit) -> Array:
    """Estimate the bias from the move to a narrower window, with little shrinkage."""
    problem, narrow = surface.problem, surface.widths * _NARROWER
    other = fit_mixed(problem, problem.window_sums(surface.windows, narrow), _LOOSE_PRIOR_SD)
    squares = ((other.coef - fit.coef)[-problem.local :] + other.deviations - fit.deviations) ** 2
    # Right on a jump every window has the same bias, so the move is taken over the surroundings.
    around = surface.windows.sums(narrow, np.column_stack([squares, np.ones(len(narrow))]))
    # The bias grows with the square of the width, so the move shows only this share of it.
    return np.sqrt(around[:, :-1] / around[:, -1:]) / (1 - _NARROWER**2)


def local_errors(surface: Surface, noise: Noise | None = None) -> LocalErrors:
    """Return the errors under ``noise``. Without it, the noise is independent.

    It has one variance too, unless the units have weights.
    """
    problem, windows, widths = surface.problem, surface.windows, surface.widths
    n, local = len(widths), problem.local
    Q, D = problem.local_instruments, problem.local_regressors
    fit = fit_mixed(problem, problem.window_sums(windows, widths), surface.spread)
    influence, second = _influence(surface, fit)

    def in_windows(products: Array) -> Array:
        squares = windows.sums(widths, products, power=2).reshape(n, local, local)
        return fit.gains @ squares @ fit.gains.transpose(0, 2, 1)

    in_window = in_windows(row_products(Q, Q))
    own = np.einsum("il,ilk,ik->", D, fit.gains, Q)
    degrees = max(float(2 * own - np.einsum("il,ilk,ik->", D, in_window, D)) - local, 0.0)
    squares = fit.residuals**2 * n / max(n - degrees, 1)
    if problem.weights is None:
        scale = float(squares.mean()) if noise is None else 1.0
        variances, in_window = np.full((n, 1), scale), in_window * scale
    else:
        variances = (squares if noise is None else problem.weights)[:, None]
        in_window = in_windows(row_products(Q, Q) * variances)
    covariance = influence.T @ (variances * influence)
    shared = row_products(Q * variances, influence).reshape(n, local, -1)
    if problem.evidence is not None:
        counts = np.ones(n) if problem.weights is None else problem.weights
        extra = (counts * problem.evidence[:, 0] * squares.sum() / counts.sum())[:, None]
        covariance += second.T @ (extra * second)
        shared[:, -1] += extra * second
        in_window += in_windows(np.pad(extra, ((0, 0), (local**2 - 1, 0))))

    # A local coefficient is its window's sum over the noise, plus what γ's error does to it.
    shared = windows.sums(widths, shared.reshape(n, -1)).reshape(n, local, -1)
    through = np.eye(len(covariance))[-local:] - fit.responses
    crossed = 2 * fit.gains @ shared + through @ covariance
    variance = np.einsum("ill->il", in_window) + np.einsum("ilc,ilc->il", crossed, through)
    if noise is not None:
        # Correlated noise widens every window's error about as it does the whole map's.
        signal = problem.with_lag_alone(windows, widths)[0][:, -2:-1]
        joint = noise(np.hstack([influence, signal]))
        covariance = joint[:-1, :-1]
        variance *= joint[-1, -1] / max(float(np.sum(variances * signal**2)), 1e-300)
    sampling = np.sqrt(np.maximum(variance, 0))
    return LocalErrors(covariance, sampling, _smoothing_errors(surface, fit), degrees)


def _region_functions(surface: Surface, level: int) -> Array:
    """Return smooth functions that sum to one, each high on one region of the map."""
    centres, squares = surface.windows.regions(level)
    squares = np.maximum(squares, (1e-9 * surface.windows.extent) ** 2)
    return special.softmax(-cdist(surface.points, centres, "sqeuclidean") / squares, axis=1)


def constant_lag_test(surface: Surface, noise: Noise | None = None) -> ChiSquare:
    """Test a constant lag against one that varies.

    With a constant lag, the residuals are uncorrelated with the lag's instrument in every
    region. The statistic adds the squares of those covariances over regions of three
    sizes, which are not tuned to the target. Without ``noise`` it allows each unit its own
    variance.
    """
    problem = surface.problem
    columns, loadings = problem.with_lag_alone(surface.windows, surface.widths)
    others = problem.local_regressors[:, :-1]
    leverage = np.einsum("il,il->i", others, loadings)
    G, target, influence = columns[:, :-2], columns[:, -1], _constant_influence(columns)
    residuals = target - G @ (target @ influence)

    levels = [level for level in _LEVELS if len(target) >= _REGION_UNITS * 2**level]
    if not levels or not np.ptp(surface.points, axis=0).any():
        return _TOO_FEW
    weights = np.hstack([_region_functions(surface, level) for level in levels]) * columns[:, -2:-1]
    weights -= influence @ (G.T @ weights)
    scores = residuals @ weights
    weights -= sum(
        column[:, None]
        * surface.windows.transposed_sums(surface.widths, weights * loading[:, None])
        for column, loading in zip(others.T, loadings.T, strict=True)
    )
    if noise is None:
        weights *= (residuals / np.maximum(1 - leverage, 0.05) ** 0.75)[:, None]
    covariance = weights.T @ weights if noise is None else noise(weights)

    # Each size of region gets the same weight.
    sizes = np.repeat(levels, [2**level for level in levels])
    norms = {k: np.linalg.norm(covariance[np.ix_(sizes == k, sizes == k)]) for k in levels}
    if not min(norms.values()) > 0:
        return _TOO_FEW
    balance = np.array([norms[size] for size in sizes]) ** -0.5
    covariance = covariance * np.outer(balance, balance)
    spectrum = np.linalg.eigvalsh(covariance)
    # The sum is a mixture of χ² variables: match its first three cumulants to one.
    first, second, third = (np.sum(spectrum**power) for power in (1, 2, 3))
    if noise is None:
        # Each unit's own square is in the sum and in its mean alike, and adds no variance.
        weights *= balance
        own = np.sum(weights**2, axis=1)
        second -= own @ own
        third -= own @ (3 * np.sum((weights @ covariance) * weights, axis=1) - 2 * own**2)
    if not min(second, third) > 0:
        return _TOO_FEW
    degrees = second**3 / third**2
    statistic = max(
        (np.sum((balance * scores) ** 2) - first) * np.sqrt(degrees / second) + degrees, 0
    )
    return ChiSquare(float(statistic), float(degrees))
