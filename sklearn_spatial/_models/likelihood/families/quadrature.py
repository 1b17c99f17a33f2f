"""Integrals of a count's likelihood over a normal linear predictor η.

Up to a constant, each family's log-likelihood is ``y η - k log(1 + a exp(η)) / a``:

=================  ===  ========
family             a    k
=================  ===  ========
Poisson            0    1
binomial           1    trials
negative binomial  α    1 + α y
=================  ===  ========

The integrand is log-concave and analytic, so the trapezoid rule about its mode converges
geometrically. Unlike Gauss-Hermite quadrature, it stays accurate for a zero count under a wide
normal, where the integrand is one-sided.
"""

import math
from typing import NamedTuple

import numpy as np

from sklearn_spatial._compile import kernel, over_rows
from sklearn_spatial._types import Array

# The step is the mode's standard deviation, but at most about this: exp(η) bends over one unit.
_MAX_STEP = 0.5
# Nodes are added until the integrand has fallen to this share of its peak.
_TAIL, _MAX_NODES = 1e-9, 700
_MAX_ETA = 300.0


class Integrals(NamedTuple):
    """The log of the integral, and its derivatives in the normal's mean."""

    log_mass: Array
    gradient: Array
    neg_hessian: Array
    in_log_a: Array  # The derivative in ``log a`` of the negative binomial, whose k moves too.


@kernel
def _mode(y: float, k: float, a: float, mean: float, variance: float) -> float:
    """Solve ``η = mean + variance * score(η)`` by Newton's method, inside a bracket."""
    rate = math.exp(mean)
    moved = mean + variance * (y - k * rate / (1 + a * rate))
    low, high = min(mean, moved), min(max(mean, moved), _MAX_ETA)
    # The mode lies between the normal's and that of the likelihood with half a count added.
    own = math.log((y + 0.5) / (k - a * y + 0.5 * a))
    precision = variance * (y + 0.5) * (k - a * y + 0.5 * a) / (k + a)
    eta = min(max((mean + precision * own) / (1 + precision), low), high)
    for _ in range(200):
        rate = math.exp(eta)
        fitted = k * rate / (1 + a * rate)
        excess = eta - mean - variance * (y - fitted)
        low, high = (low, eta) if excess > 0 else (eta, high)
        slope = 1 + variance * fitted / (1 + a * rate)
        step = excess / slope
        if step**2 * slope <= 1e-10 * variance:
            return eta - step
        eta = eta - step if low < eta - step < high else (low + high) / 2
    return eta


@kernel
def _integrate(y: Array, k: Array, a: float, mean: Array, variance: Array, out: Array) -> None:
    for i in range(len(y)):
        centre, v = min(mean[i], _MAX_ETA), variance[i]
        mode = _mode(y[i], k[i], a, centre, v) if v > 0 else centre
        rate = math.exp(mode)
        share = rate / (1 + a * rate)
        cumulant = math.log1p(a * rate) / a if a else rate
        score, curvature = y[i] - k[i] * share, k[i] * share / (1 + a * rate)
        peak = y[i] * mode - k[i] * cumulant
        out[3, i] = cumulant - k[i] * share
        if v * (1 + curvature + score**2) < 1e-14:
            out[0, i], out[1, i], out[2, i] = peak, score, curvature
            continue

        # Sums over the nodes of 1, the offset d, d², the score's change, its square, the
        # curvature, and the cumulant's change.
        total, first, second, drift, drift2, bent, gained = 1.0, 0.0, 0.0, 0.0, 0.0, curvature, 0.0
        step = (1 / v + curvature + _MAX_STEP**-2) ** -0.5
        for signed in (step, -step):
            d, power, growth, factor, weight = 0.0, 1.0, 0.0, math.expm1(signed), 1.0
            for _ in range(_MAX_NODES):
                if not weight > _TAIL:
                    break
                # exp(d) and exp(d) - 1 are each kept to full precision.
                d, power, growth = d + signed, power + factor * power, growth + factor * power
                ratio = (1 + a * rate * power) / (1 + a * rate)
                gain = share * growth
                if a:
                    gain = (math.log1p(a * gain) if ratio > 0.5 else math.log(ratio)) / a
                weight = math.exp(y[i] * d - k[i] * gain - d * (mode - centre + d / 2) / v)
                change = -curvature * growth / ratio
                total, first, second = total + weight, first + weight * d, second + weight * d * d
                drift, drift2 = drift + weight * change, drift2 + weight * change**2
                bent += weight * curvature * power / ratio**2
                gained += weight * gain
        first, drift = first / total, drift / total
        width = total * step / math.sqrt(2 * math.pi * v)
        out[0, i] = peak - (mode - centre) ** 2 / (2 * v) + math.log(width)
        out[3, i] += gained / total + drift
        # Two forms of the same derivatives: each loses digits where the other does not.
        if v * bent > total:
            out[1, i] = (mode - centre + first) / v
            out[2, i] = (v - second / total + first**2) / v**2
        else:
            out[1, i], out[2, i] = score + drift, max((bent - drift2) / total + drift**2, 0.0)


def integrate(y: Array, k: Array | float, a: float, mean: Array, variance: Array) -> Integrals:
    """Integrate each unit's likelihood, without its constant, over ``N(η; mean, variance)``."""
    y, k, mean, variance = np.array(np.broadcast_arrays(y, k, mean, variance), float)

    def work(start: int, stop: int) -> Array:
        out, rows = np.empty((4, stop - start)), slice(start, stop)
        _integrate(y[rows], k[rows], float(a), mean[rows], variance[rows], out)
        return out

    return Integrals(*np.hstack([np.empty((4, 0)), *over_rows(work, len(y))]))
