"""Each unit's latent outcome given the labels outside its own fold."""

import warnings
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial._compile import in_threads, thread_count
from sklearn_spatial._linalg.filter import EXACT_UNITS
from sklearn_spatial._linalg.precision import Gaussian, LagPrior
from sklearn_spatial._linalg.prior import LatentPrior
from sklearn_spatial._models.likelihood.independent import Observations
from sklearn_spatial._models.likelihood.propagation import Propagation, Sites, Sweep
from sklearn_spatial._predict.evidence import hidden_groups
from sklearn_spatial._types import Array

# In standard deviations of a latent outcome; a probability moves by at most 0.4 of it.
_TOLERANCE = 1e-4
_NOTICEABLE = 0.02
_MAX_SWEEPS = 100
# On a large map: the sites' error at which a correction is first tried, and the largest correction
# of a standard deviation that is trusted. It leaves an error of under 0.001 in a probability.
_FIRST_TOLERANCE, _LARGEST_CORRECTION = 0.25, 0.0125
# Folds run in parallel while a factor has fewer entries than this.
_SMALL_FACTOR = 4_000_000
# The design is one column, Xβ itself.
_UNIT_COEFFICIENT = np.ones(1)


def posterior_latent(
    prior: LatentPrior,
    labels: Observations,
    parameters: Array,
    sites: Sites,
    folds: Array,
    rows: Array,
) -> Array:
    """Return the latent means and variances of units ``rows``, given the labels that each may see.

    The design of ``labels`` is one column, ``Xβ``. ``folds`` is -1 at units without a label. A
    labelled unit's cavity would not do: its neighbours' sites depend on its label.
    """
    found = np.empty((2, len(rows)))
    is_large = isinstance(prior, LagPrior) and len(folds) > EXACT_UNITS

    def fill(group: tuple[Array, Array]) -> float:
        members, visible = group
        propagation = Propagation(prior, replace(labels, labelled=visible), parameters)
        moments, error = _converge(propagation, sites.only(visible), ~visible, is_large)
        found[:, members] = moments[:, rows[members]]
        return error

    groups, n_parallel = list(hidden_groups(folds, rows)), 0
    if isinstance(prior, LagPrior) and is_large and prior.graphs.n_slots < _SMALL_FACTOR:
        # A fold that would be left to run alone gets all the threads for its factor.
        n_parallel = len(groups) - (len(groups) % thread_count() == 1)
    errors = in_threads(fill, groups[:n_parallel]) + [fill(group) for group in groups[n_parallel:]]
    if max(errors, default=0) > _NOTICEABLE:
        warnings.warn(
            f"The neighbours' labels had not converged after {_MAX_SWEEPS} sweeps, so some "
            "predictions are approximate. conditional=False does not need them.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return found


def _converge(
    propagation: Propagation, sites: Sites, hidden: Array, is_large: bool
) -> tuple[Array, float]:
    """Return the mean and the variance of each ``hidden`` unit, and the error left in the sites."""
    tol = _FIRST_TOLERANCE if is_large else _TOLERANCE
    while True:
        sweep = propagation.run(sites, tol=tol, max_sweeps=_MAX_SWEEPS, beta=_UNIT_COEFFICIENT)
        if not _TOLERANCE <= sweep.error < tol:
            return np.array([sweep.cavity_mean, sweep.cavity_variance]), sweep.error
        sites, moments, correction = _corrected(propagation, sweep)
        if correction[hidden].max() < _LARGEST_CORRECTION:
            return moments, 0.0
        tol = sweep.error / 2
        del sweep  # Its factor is no longer needed.


def _corrected(propagation: Propagation, sweep: Sweep) -> tuple[Sites, Array, Array]:
    """Improve a sweep without a new factor: the means, then the variances, then the means again.

    Return the sites, the hidden units' moments, and how far each unit's moved after the first step,
    in standard deviations.
    """
    posterior, variance = sweep.posterior, sweep.cavity_variance
    assert isinstance(posterior, Gaussian)
    first = propagation.relax(sweep, sweep.updated, variance, _UNIT_COEFFICIENT, rounds=2)
    scale = propagation.noise_variance
    change = scale * posterior.variance_change(
        scale * (first.sites.precision - sweep.sites.precision)
    )
    # A cavity's variance moves by more than the unit's own does, as its own site is taken away.
    growth = np.clip(change * (1 + sweep.sites.precision * variance) ** 2 / variance, -0.5, 0.5)
    corrected = variance * (1 + growth)
    cavity = first.mean - corrected * first.sites.gradient(first.mean), corrected
    sites = Sites.matching(*cavity, propagation.labels.tilt(*cavity, propagation.parameters))
    second = propagation.relax(
        replace(sweep, mean=first.mean), sites, corrected, _UNIT_COEFFICIENT, rounds=2
    )
    moved = np.maximum(np.abs(growth) / 2, np.abs(second.mean - first.mean) / np.sqrt(variance))
    return second.sites, np.array([second.mean, corrected]), moved
