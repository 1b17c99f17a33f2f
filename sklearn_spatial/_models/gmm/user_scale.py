"""A model's parameters as the user sees them."""

import numpy as np

from sklearn_spatial._models.gmm.problem import Problem
from sklearn_spatial._types import Array


class UserScale:
    """Linear maps from theta to the user's features, classes and base class.

    The user's class c is the solver's ``ranks[c]``. ``intercepts`` is by class and period,
    ``coefficients`` by feature and class, ``alternatives`` by feature, ``lags`` by graph and
    period, or by graph alone if the periods share them; theta is the last axis.
    """

    def __init__(self, problem: Problem, ranks: Array, base: int = 0) -> None:
        self.problem, self.ranks, self.base = problem, ranks, base
        self._periods = periods = [problem.periods[t] for t in problem.source_periods]
        design, identity = problem.design, np.eye(problem.size)
        own = np.eye(len(ranks))[ranks, 1:]
        contrasts, offset = own - own[base], int(design.has_intercept)

        def local(rows: Array, t: int) -> Array:
            matrix = np.kron(rows, contrasts)
            positions = periods[t].positions[: matrix.shape[1]]
            return (matrix @ identity[positions]).reshape(len(rows), len(contrasts), problem.size)

        constant = offset * design.to_user[:1] if offset else np.zeros((1, design.matrix.shape[1]))
        self.intercepts = np.stack([local(constant, t)[0] for t in range(len(periods))], 1)
        # Centring an alternative's feature has moved its class's intercept.
        centres, scales = problem.alternatives.centres, problem.alternatives.scales
        self.alternatives = (
            identity[problem.n_beta - len(scales) : problem.n_beta] / scales[:, None]
        )
        self.intercepts -= (contrasts @ centres @ self.alternatives)[:, None]
        self.coefficients = local(design.to_user[offset:], 0)
        count = len(np.unique(problem.lag_positions, axis=0))
        self.lags = (identity * problem.estimated)[problem.lags_in_use[:count].T]

    def table_rows(self, classes: Array) -> Array:
        """Return the map to the rows of a coefficient table that lists these classes."""
        parts = [self.coefficients[:, classes], self.alternatives[None], self.lags]
        if self.problem.design.has_intercept:
            parts.insert(0, self.intercepts[classes])
        size = self.problem.size
        return np.vstack([part.reshape(np.prod(part.shape[:2]), size) for part in parts])

    def rows_of(self, marked: Array, classes: Array) -> Array:
        """Return the table's rows of some terms, ``marked`` as the intercepts and each feature."""
        intercepts = np.full(len(self._periods) * self.problem.design.has_intercept, marked[0])
        return np.flatnonzero(np.repeat(np.append(intercepts, marked[1:]), len(classes)))

    def unbounded_intercepts(self, classes: Array) -> Array:
        """Return the table's intercepts whose period lacks their class or the base class."""
        absent = np.array([period.counts[self.ranks] == 0 for period in self._periods]).T
        lacking = (absent[classes] | absent[self.base]).ravel()
        return np.flatnonzero(lacking & self.problem.design.has_intercept)

    def unidentified_rows(self, classes: Array) -> Array:
        """Return the table's rows that the units' choices say nothing of."""
        rows, directions = self.table_rows(classes), self.problem.unidentified
        sizes = np.outer(np.linalg.norm(rows, axis=1), np.linalg.norm(directions, axis=0))
        return np.flatnonzero(np.any(np.abs(rows @ directions) > 1e-7 * sizes, axis=1))
