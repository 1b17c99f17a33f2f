"""The moment conditions ``Z'u = 0`` of every class and period, and their weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sklearn_spatial._linalg.algebra import inverse_root
from sklearn_spatial._models.gmm.problem import Index, Period, Problem
from sklearn_spatial._models.gmm.products import ProductMoments
from sklearn_spatial._regression.choices import Choice
from sklearn_spatial._regression.instruments import Instruments
from sklearn_spatial._regression.regressors import Regressors
from sklearn_spatial._types import Array


@dataclass(frozen=True)
class PeriodConditions:
    """``root' Z'u = 0``, and product moments if errors are correlated.

    In two-stage least squares, ``basis`` makes the instruments orthonormal.
    """

    period: Period
    Z: Regressors
    root: Array
    basis: Any = None
    products: ProductMoments | None = None

    @classmethod
    def two_stage(
        cls, period: Period, instruments: Instruments, choice: Choice, observed: bool = False
    ) -> "PeriodConditions":
        """Weigh as if all of the period's units had the same probabilities.

        No class is then special, and a rare one's moments count as much as the others'.
        """
        basis = instruments.basis
        if period.weights is not None:
            gram = instruments.project(*instruments.blocks, weight=period.weights) @ basis
            basis = basis @ inverse_root(gram)
        mean = period.working_weights(choice, observed).total() / (period.counts.sum() or 1.0)
        root = inverse_root(np.maximum(mean, 1e-8) if len(mean) == 1 else mean)
        return cls(
            period, Regressors.of(instruments.blocks, len(mean)), np.kron(basis, root), basis
        )

    @classmethod
    def optimal(
        cls, period: Period, instruments: Instruments, choice: Choice
    ) -> "PeriodConditions":
        """Weigh by the inverse of the moments' covariance under independence."""
        Z = Regressors.of(instruments.blocks, period.n_indices)
        basis = np.kron(instruments.basis, np.eye(period.n_indices))
        working = basis.T @ Z.information(period.working_weights(choice)) @ basis
        return cls(period, Z, basis @ inverse_root(working))

    def linear(self, choice: Choice, jacobian: Regressors) -> tuple[Array, Array]:
        """Return the weighted linear moments, and minus their Jacobian."""
        slopes = self.Z.information(self.period.working_weights(choice, observed=True), jacobian)
        return self.Z.project(self.period.residuals(choice)) @ self.root, self.root.T @ slopes

    def at(self, theta: Array, approximate: bool) -> tuple[Array, Array, Index]:
        """Return all the weighted moments, minus their Jacobian, and the index."""
        pairs = self.products.pairs if self.products else None
        index = self.period.index_at(theta, pairs=pairs, approximate=approximate)
        moments, slopes = self.linear(index.choice, index.jacobian)
        if self.products:
            values, jacobian = self.products.evaluate(self.period, index)
            moments, slopes = np.append(moments, values), np.vstack([slopes, -jacobian])
        return moments, slopes, index


@dataclass(frozen=True)
class Conditions:
    """The conditions of all periods, one after another."""

    problem: Problem
    parts: list[PeriodConditions]

    def _stacked(self, found: Sequence[tuple[Array, ...]]) -> tuple[Array, Array]:
        slopes = [np.zeros((len(each[0]), self.problem.size)) for each in found]
        for whole, part, each in zip(slopes, self.parts, found, strict=True):
            whole[:, part.period.positions] = each[1]
        return np.concatenate([each[0] for each in found]), np.vstack(slopes)

    def linear(
        self, choices: Sequence[Choice], jacobians: Sequence[Regressors]
    ) -> tuple[Array, Array]:
        """Return the weighted linear moments, and minus their Jacobian in theta."""
        triples = zip(self.parts, choices, jacobians, strict=True)
        return self._stacked([part.linear(choice, jacobian) for part, choice, jacobian in triples])

    def at(self, theta: Array, approximate: bool = False) -> tuple[Array, Array, list[Index]]:
        """Return the weighted moments, minus their Jacobian in theta, and the indices."""
        found = [part.at(theta, approximate) for part in self.parts]
        return *self._stacked([each[:2] for each in found]), [each[2] for each in found]

    def unweighted(self, response: Array) -> list[tuple[Array, Array]]:
        """Split a response to the weighted moments: by period, to ``Z'u`` and to the products."""
        found = []
        for part in self.parts:
            count = part.root.shape[1]
            end = count + (len(part.products.weights) if part.products else 0)
            found.append((part.root @ response[:count], response[count:end]))
            response = response[end:]
        return found


def conditions_at(problem: Problem, step: str | None, theta: Array) -> Conditions:
    """Return the moment conditions of a step, given the estimate of the step before."""
    has_errors = problem.filter.errors is not None
    indices = problem.indices_at(theta, approximate=has_errors)
    if step == "instruments":
        # λ is left to the product moments: its column is nearly a multiple of the index.
        all_instruments = [
            Instruments([index.jacobian.columns, index.jacobian.directions[:, 0, :-1]])
            for index in indices
        ]
    else:
        all_instruments = problem.instruments()
    parts = []
    for period, instruments, index in zip(problem.periods, all_instruments, indices, strict=True):
        weigh = PeriodConditions.two_stage if step is None else PeriodConditions.optimal
        part = weigh(period, instruments, index.choice)
        if has_errors and any(graph.matrix.nnz for graph in period.filter.graphs):
            part = replace(part, products=ProductMoments.weighted_at(period, index))
        parts.append(part)
    return Conditions(problem, parts)
