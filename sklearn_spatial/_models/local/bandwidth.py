"""The bandwidth of a mixed local regression, and its shrinkage, by cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sklearn_spatial._linalg.newton import Report, silent
from sklearn_spatial._models.local.mixed import MixedProblem, fit_mixed
from sklearn_spatial._models.local.windows import Windows
from sklearn_spatial._types import Array, Csr

# Prior standard deviations of the lag about its mean. The smallest lets other terms
# vary in windows that are too narrow to say much about the lag.
_PRIOR_SDS = (0.03, 0.1, 0.3)
_FEWEST_NEIGHBOURS = 12
_MOST_CANDIDATES = 14


@dataclass(frozen=True)
class Smoothing:
    """What the user asked for. ``bandwidth`` is None if it is to be chosen."""

    windows: Windows
    bandwidth: float | None
    adaptive: bool
    local_intercept: bool
    report: Report = silent


@dataclass(frozen=True)
class BandwidthTrial:
    """``widths``: each unit's bandwidth as a distance."""

    bandwidth: float
    widths: Array
    prior_sd: float
    loss: float


def rows_holding_target(W: Csr) -> Csr:
    """Mark, in row i, the equations that hold unit i's target: its own and those that lag it.

    A unit that enters over a quarter of all lags would be left with too little of its
    window, so only the lags of which it makes up 1% or more count.
    """
    n = W.shape[0]
    lagged_by = W.T.tocsr()
    counts = np.diff(lagged_by.indptr)
    share = lagged_by.data / W.sum(axis=1)[lagged_by.indices]
    lagged_by.data = 1.0 * ((share >= 0.01) | np.repeat(counts <= n / 4, counts))
    return sparse.csr_array(lagged_by + sparse.eye_array(n))


def strong_links(W: Csr) -> Csr:
    """Drop the links below half of their row's typical weight.

    A kernel's tail carries almost none of a target, and leaving it out would empty a window.
    """
    totals, squares = W.sum(axis=1), W.power(2).sum(axis=1)
    counts, strong = np.diff(W.indptr), W.copy()
    strong.data *= 2 * W.data * np.repeat(totals, counts) >= np.repeat(squares, counts)
    strong.eliminate_zeros()
    return strong


def _coarse_grid(windows: Windows, adaptive: bool, fewest: int) -> Array:
    """Return candidates from the widest down, each about half as wide as the one before."""
    n = len(windows.points)
    if adaptive:
        widest, narrowest, ratio = float(n), float(min(fewest, n)), 4
    else:
        # Distinct addresses, since many units at each would make every distance zero.
        addresses = Windows(np.unique(windows.points, axis=0))
        count = -(-fewest * len(addresses.points) // n)
        widest, ratio = 2 * windows.extent, 2
        narrowest = min(float(np.median(addresses.neighbour_widths(count))), widest)
    steps = np.ceil(np.log(widest / narrowest) / np.log(ratio))
    return np.geomspace(widest, narrowest, int(np.clip(steps + 1, 2, _MOST_CANDIDATES)))


def choose_bandwidth(
    problem: MixedProblem,
    smoothing: Smoothing,
    omit: Csr,
    loss: Callable[[Array], float],
    fewest: int = 0,
) -> BandwidthTrial:
    """Minimise the loss of the residuals that units get from windows without ``omit``.

    With a bandwidth given, only the shrinkage is chosen. Ties go to the wider window.
    A typical window that is chosen reaches at least ``fewest`` neighbours.
    """
    windows, adaptive = smoothing.windows, smoothing.adaptive

    def attempt(candidate: float) -> BandwidthTrial:
        if adaptive:
            candidate = round(candidate)
            widths = windows.neighbour_widths(candidate)
        else:
            widths = np.full(len(windows.points), candidate)
        sums = problem.window_sums(windows, widths, omit)
        prior_sds = _PRIOR_SDS[problem.local == 1 :]
        losses = [loss(fit_mixed(problem, sums, prior_sd).residuals) for prior_sd in prior_sds]
        smoothing.report(f"bandwidth {candidate:.4g}, loss {min(losses):.6g}")
        return BandwidthTrial(candidate, widths, prior_sds[int(np.argmin(losses))], min(losses))

    def best_of(trials: list[BandwidthTrial]) -> BandwidthTrial:
        lowest = min(trial.loss for trial in trials)
        ties = [trial for trial in trials if trial.loss <= lowest + 1e-12]
        return max(ties, key=lambda trial: trial.bandwidth)

    if smoothing.bandwidth is not None:
        return attempt(smoothing.bandwidth)
    grid = _coarse_grid(windows, adaptive, max(fewest, _FEWEST_NEIGHBOURS))
    best = best_of([attempt(float(candidate)) for candidate in grid])
    for power in (1 / 2, 1 / 4):
        factor = float(grid[0] / grid[1]) ** power
        around = (best.bandwidth * factor, best.bandwidth / factor)
        best = best_of([best, *(attempt(h) for h in around if grid[-1] < h < grid[0])])
    return best
