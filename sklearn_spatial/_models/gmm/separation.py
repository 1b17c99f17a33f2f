"""Which features separate the classes."""

import numpy as np

from sklearn_spatial._linalg.filter import SpatialFilter
from sklearn_spatial._models.gmm.formulation import make_problem
from sklearn_spatial._models.gmm.marginal import fit_unlagged
from sklearn_spatial._models.gmm.problem import Problem
from sklearn_spatial._regression.links import LINKS
from sklearn_spatial._types import Array


def separating_features(features: Array, y: Array, codes: Array | None, intercept: bool) -> Array:
    """Mark the features whose coefficients diverge in a plain logit. ``y`` is -1 if unknown."""
    spatial_filter = SpatialFilter(len(y), [])
    problem = make_problem(
        features, y, LINKS["logit"], spatial_filter, codes=codes, fit_intercept=intercept
    )
    return diverging_terms(problem, fit_unlagged(problem).divergence)


def diverging_terms(problem: Problem, step: Array | None) -> Array:
    """Mark the features, and then those of the alternatives, that diverge along ``step``."""
    design, step = problem.design, np.zeros(problem.size) if step is None else step
    period, m = problem.periods[0], problem.periods[0].n_indices
    own, shared = np.split(period.coefficients(step), [period.regressors.n_own])
    moves = np.zeros(len(design.aliased))
    largest = np.abs(own.reshape(-1, m)[design.n_intercepts :]).max(axis=1)
    moves[~design.aliased] = largest * np.ptp(design.features, axis=0)
    moves = np.append(moves, np.abs(shared) * np.ptp(period.regressors.directions, axis=(0, 1)))
    return moves > 0.02 * moves.max(initial=0)
