"""Which features separate the classes."""

import numpy as np

from sklearn_spatial._linalg.filter import SpatialFilter
from sklearn_spatial._models.gmm.marginal import fit_unlagged
from sklearn_spatial._models.gmm.problem import make_problem
from sklearn_spatial._regression.links import LINKS
from sklearn_spatial._types import Array


def separating_features(features: Array, y: Array, codes: Array | None, intercept: bool) -> Array:
    """Mark the features whose coefficients diverge in a plain logit. ``y`` is -1 if unknown."""
    spatial_filter = SpatialFilter(len(y), [])
    problem = make_problem(
        features, y, LINKS["logit"], spatial_filter, codes=codes, fit_intercept=intercept
    )
    divergence = fit_unlagged(problem).divergence
    if divergence is None:
        return np.zeros(features.shape[1], bool)
    steps = (
        problem.design.to_user
        @ problem.periods[0].coefficients(divergence).reshape(-1, problem.periods[0].n_indices)
    )[int(intercept) :]
    moves = np.abs(steps).max(axis=1) * np.ptp(features, axis=0)
    return moves > 0.02 * moves.max(initial=0)
