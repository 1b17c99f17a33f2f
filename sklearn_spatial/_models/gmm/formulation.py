"""From the data to the `Problem` that the solvers take."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._linalg.algebra import inverse_root
from sklearn_spatial._linalg.filter import EXACT_UNITS, SpatialFilter, by_period
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._models.gmm.choice_sets import ChoiceSets
from sklearn_spatial._models.gmm.problem import Period, Problem
from sklearn_spatial._models.linear.endogenous import FirstStage
from sklearn_spatial._predict import filters
from sklearn_spatial._regression.choices import Choice
from sklearn_spatial._regression.design import (
    make_design,
    standardise_alternatives,
)
from sklearn_spatial._regression.links import LINKS, Link
from sklearn_spatial._regression.ranks import invariant_ranks
from sklearn_spatial._regression.regressors import Regressors
from sklearn_spatial._types import Array

# A constraint is a penalty of this many times the information of all units.
_CONSTRAINT = 100.0


def problem_of(
    training: TrainingData, settings: dict[str, Any], first_stage: FirstStage | None = None
) -> Problem:
    """Return the training data as the solvers take it, with any first stage's residuals."""
    names = ("fit_intercept", "instrument_order", "pool_lags", "C")
    options = {name: settings[name] for name in names if name in settings}
    features = training.features
    if (sets := ChoiceSets.learn(training, settings)) is not None:
        options["alternatives"] = np.tensordot(sets.filled(training), sets.contrasts, 1)
        options["available"] = sets.available(training)
    if first_stage is not None:
        features = np.hstack([features, first_stage.residuals])
        options["n_unpenalised"] = len(first_stage.positions)
    return make_problem(
        features,
        training.y,
        LINKS[settings["link"]],
        filters.spatial_filter(training, settings),
        codes=training.period_codes,
        weights=training.weights,
        n_classes=len(training.ranks),
        **options,
    )


def make_problem(
    features: Array,
    y: Array,
    link: Link,
    spatial_filter: SpatialFilter,
    *,
    codes: Array | None = None,
    fit_intercept: bool = True,
    instrument_order: Any = 2,
    pool_lags: bool = True,
    weights: Array | None = None,
    C: float = np.inf,
    n_classes: int = 2,
    alternatives: Array | None = None,
    available: Array | None = None,
    n_unpenalised: int = 0,
) -> Problem:
    """Split the units by their sorted period ``codes``, and number the parameters.

    ``y`` counts the classes from 0, and is -1 at units without a label. ``C`` is the inverse
    strength of a ridge on the user's coefficients, but for the last ``n_unpenalised`` features.
    ``alternatives`` is by unit, class but class 0, and feature: each value less that of class 0.
    """
    if y.min() < 0:
        weights, y = (y >= 0) * (1.0 if weights is None else weights), np.maximum(y, 0)
    if weights is not None:
        # Tolerances and tests assume weights that add up to the effective sample size.
        unit = weights @ weights / weights.sum()
        unit = unit if spatial_filter.graphs else min(unit, 1.0)
        weights, C = weights / unit, C * unit
    design = make_design(features, fit_intercept, weights, codes, keep_aliased=np.inf > C)
    n_periods = 1 if codes is None else int(codes[-1]) + 1
    n_indices, n_graphs = max(int(y.max()), n_classes - 1), len(spatial_filter.graphs)
    n_intercepts = n_indices * fit_intercept
    shared = n_periods * n_intercepts + np.arange(design.features.shape[1] * n_indices)
    contrasts = np.zeros((len(y), n_indices, 0)) if alternatives is None else alternatives
    contrasts, alternative_design = standardise_alternatives(contrasts, fit_intercept, weights)
    common = n_periods * n_intercepts + len(shared) + np.arange(contrasts.shape[2])
    first_lag = n_periods * n_intercepts + len(shared) + len(common)
    if available is not None:
        weights = (available.sum(axis=1) > 1) * (1.0 if weights is None else weights)

    periods = []
    for t, (rows, own) in enumerate(by_period(spatial_filter, codes, np.arange(n_periods))):
        own_weights = None if weights is None else weights[rows]
        counts = np.bincount(y[rows], own_weights, n_indices + 1)
        if np.count_nonzero(counts) < 2 <= n_periods:
            # Any lag would fit one class perfectly, so the period is left out of its estimate.
            empty = LagGraph(sparse.csr_array((own.n, own.n)), np.zeros(own.n))
            own = own.with_graphs([empty] * len(own.lagged), own.errors and empty)
        regressors = Regressors([design.matrix[rows]], contrasts[rows])
        if n_graphs and own.n <= EXACT_UNITS:
            own.variances.ranks = cache(partial(invariant_ranks, regressors.flat))
        intercepts = t * n_intercepts + np.arange(n_intercepts)
        lags = first_lag + (0 if pool_lags else t) * n_graphs + np.arange(n_graphs)
        positions = np.concatenate([intercepts, shared, common, lags])
        sets = None if available is None else available[rows]
        periods.append(
            Period(rows, regressors, sets, y[rows], own_weights, counts, link, own, positions)
        )

    penalty = np.zeros((first_lag + n_graphs * (1 if pool_lags else n_periods),) * 2)
    # As in scikit-learn, many classes are drawn towards their mean, so that none is special.
    centring = np.eye(n_indices) - (n_indices > 1) / (n_indices + 1)
    penalty[np.ix_(shared, shared)] = np.kron(design.squared_coefficients, centring) / C
    penalty[common, common] = alternative_design.scales**-2.0 / C
    penalty[first_lag - n_unpenalised :] = 0
    unidentified = np.zeros((len(penalty), 0))
    if available is not None and np.inf == C:
        unidentified, constraints = _unidentified(periods, len(penalty), n_periods * n_intercepts)
        penalty += _CONSTRAINT * len(y) * constraints @ constraints.T
    return Problem(
        design, periods, spatial_filter, penalty, instrument_order, alternative_design, unidentified
    )


def information_at_zero(periods: Sequence[Period], size: int, restricted: bool = True) -> Array:
    """Return the information in theta, without lags, if all classes have the same utility.

    Unless ``restricted``, every unit counts, and has every class.
    """
    total = np.zeros((size, size))
    for period in periods:
        zero = np.zeros((len(period.y), period.n_indices))
        choice, at = period.choose(zero), period.positions[: period.regressors.size]
        working = period.working_weights(choice) if restricted else Choice(zero).variance()
        total[np.ix_(at, at)] += period.regressors.information(working)
    return total


def _unidentified(periods: Sequence[Period], size: int, n_intercepts: int) -> tuple[Array, Array]:
    """Return the directions in theta that change no choice, and constraints that fix them.

    Such a direction moves only the utilities of classes that are not available. They reach the
    neighbours, so the constraints must favour no class and no base level: they make the utilities
    vary as little as possible over the units.
    """
    whole = information_at_zero(periods, size, restricted=False)
    root = inverse_root(whole)
    values, vectors = np.linalg.eigh(root.T @ information_at_zero(periods, size) @ root)
    directions = root @ vectors[:, values < 1e-11]
    own = slice(n_intercepts)
    variation = linalg.block_diag(1e-6 * whole[own, own], whole[own.stop :, own.stop :])
    return directions, np.linalg.qr(variation @ directions)[0]
