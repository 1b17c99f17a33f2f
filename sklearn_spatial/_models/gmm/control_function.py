"""Endogenous features in a logit or probit, by a control function.

Rivers and Vuong, "Limited information estimators and exogeneity tests for simultaneous probit
models". The first stage's residuals v are further features, inside the filter like any other:
the index is ``A⁻¹(Xβ + vθ) / σ``. Predictions and effects average over v, which gives Blundell
and Powell's average structural function.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from sklearn_spatial._inference.sandwich import observed_covariance, sums_by
from sklearn_spatial._models.gmm.influence import Influence
from sklearn_spatial._models.gmm.problem import Index, Problem
from sklearn_spatial._models.linear.endogenous import FirstStage
from sklearn_spatial._regression.links import Link
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array, Csr

# The residuals' distribution is kept as the means of this many bins.
_BINS = 256
# The average is interpolated between this many indices, which reach this far beyond all bins.
_KNOTS, _REACH = 513, 10.0


@record("control_function")
@dataclass(frozen=True, eq=False)
class ControlFunction:
    """A ``share`` of the units has ``nodes @ theta[positions]`` added to its index, by bin."""

    positions: Array
    nodes: Array
    shares: Array

    @classmethod
    def of(
        cls, first_stage: FirstStage, problem: Problem, theta: Array
    ) -> tuple["ControlFunction", Array]:
        """Return the residuals' distribution, and what they add to each unit's index."""
        m, parts = len(first_stage.positions), []
        positions = np.arange(problem.n_beta - m, problem.n_beta)
        residuals = first_stage.residuals @ problem.design.to_user[-m:, -m:]
        for period in problem.periods:
            operator = period.filter.at(period.lags(theta))
            sigma = operator.moments(approximate=True).sigma
            parts.append(operator.mean(residuals[period.rows]) / sigma[:, None])
        filtered, weights = np.vstack(parts), first_stage.weights
        added = filtered @ theta[positions]
        # The bins are symmetric, so that it does not matter which class is called positive.
        ranks = np.argsort(np.argsort(added)) + 0.5
        bins = (_BINS * ranks / len(ranks)).astype(int)
        totals = np.bincount(bins, weights)
        nodes = sums_by(bins, filtered, weights=weights)[totals > 0] / totals[totals > 0, None]
        return cls(positions, nodes, totals[totals > 0] / totals.sum()), added

    def averaged(self, link: Link, index: Array, theta: Array) -> Array:
        """Return the index whose probability is the mean, over the residuals, of that given."""
        key = theta[self.positions].tobytes()
        if key not in self._tables:
            self._tables[key] = self._table(link, self.nodes @ theta[self.positions])
        table = self._tables[key]
        inside = np.clip(index, table.x[0], table.x[-1])
        return table(inside) + (index - inside)

    @cached_property
    def _tables(self) -> dict[bytes, PchipInterpolator]:
        return {}

    def _table(self, link: Link, added: Array) -> PchipInterpolator:
        knots = np.linspace(-1, 1, _KNOTS) * (_REACH + np.abs(added).max())
        positive, negative = (
            special.logsumexp(link.log_cdf(sign * (knots[:, None] + added)), 1, self.shares)
            for sign in (1, -1)
        )
        if link.name == "logit":
            return PchipInterpolator(knots, positive - negative)
        tail = special.ndtri_exp(np.minimum(positive, negative))
        return PchipInterpolator(knots, np.sign(negative - positive) * tail)


def first_stage_error(
    first_stage: FirstStage,
    problem: Problem,
    theta: Array,
    clusters: Array | None,
    graph: Csr | None,
) -> Callable[[Sequence[Influence], Sequence[Index]], Array]:
    """Return what gives the covariance that the first stage adds to some statistics.

    This is the sandwich of both stages' stacked moments. The second stage's have mean zero given
    the residuals, so the two are uncorrelated. An error in the first stage's coefficients moves
    the true probabilities away from the fitted ones, and the statistics follow by their influence.
    """
    basis, m = first_stage.basis, len(first_stage.positions)
    coefficients = problem.design.to_user[-m:, -m:] @ theta[problem.n_beta - m : problem.n_beta]
    scores = basis * (first_stage.weights * (first_stage.residuals @ coefficients))[:, None]
    covariance = observed_covariance(scores, clusters, graph)

    def added(influences: Sequence[Influence], indices: Sequence[Index]) -> Array:
        slopes = np.zeros((basis.shape[1], influences[0].response.shape[1]))
        for period, part, index in zip(problem.periods, influences, indices, strict=True):
            density = np.exp(period.link.log_pdf(index.choice.index))
            moved = index.operator.mean(basis[period.rows]) * density / index.moments.sigma[:, None]
            slopes += moved.T @ part.Z.columns @ part.response
        return slopes.T @ covariance @ slopes

    return added
