"""Designs, Jacobians and instruments, which have a row for each unit and class."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklearn_spatial._compile import over_rows
from sklearn_spatial._linalg.algebra import cross_products
from sklearn_spatial._regression.choices import WorkingWeights
from sklearn_spatial._types import Array

# Rows taken at once: each has a product for every column and class.
CHUNK = 2_048


@dataclass(frozen=True)
class Regressors:
    """A matrix J with a row for each unit and class, never formed whole.

    Each column of ``blocks`` (units, q) has a parameter for every class. Each of ``directions``
    (units, classes, g) has one that the classes share, as a lag does. Parameters run by column
    and then by class, with the shared ones last.
    """

    blocks: Sequence[Array]
    directions: Array

    @classmethod
    def of(cls, blocks: Sequence[Array], n_indices: int) -> "Regressors":
        """Return regressors without shared parameters."""
        return cls(blocks, np.zeros((len(blocks[0]), n_indices, 0)))

    def extended(self, directions: Array) -> "Regressors":
        """Return the regressors with more shared parameters."""
        if self.directions.size:
            directions = np.concatenate([self.directions, directions], axis=2)
        return Regressors(self.blocks, directions)

    def transformed(self, function: Callable[[Array], Array]) -> "Regressors":
        """Return the regressors after a function that acts on each column, such as a filter."""
        columns, found = self.columns.shape[1], function(self.flat)
        directions = found[:, columns:].reshape(len(found), *self.directions.shape[1:])
        return Regressors([found[:, :columns]], directions)

    @property
    def flat(self) -> Array:
        """The columns, and then each class's part of each direction."""
        if not self.directions.size:
            return self.columns
        return np.hstack([self.columns, self.directions.reshape(len(self.directions), -1)])

    @cached_property
    def columns(self) -> Array:
        return self.blocks[0] if len(self.blocks) == 1 else np.hstack(self.blocks)

    @property
    def n_indices(self) -> int:
        return self.directions.shape[1]

    @property
    def n_own(self) -> int:
        return sum(block.shape[1] for block in self.blocks) * self.n_indices

    @property
    def size(self) -> int:
        return self.n_own + self.directions.shape[2]

    def __getitem__(self, rows: slice | Array) -> "Regressors":
        return Regressors([block[rows] for block in self.blocks], self.directions[rows])

    def of_class(self, c: int) -> tuple[Array, Array]:
        """Return the parameters that move column ``c`` of the index, and their regressors."""
        own = np.arange(c, self.n_own, self.n_indices)
        if self.size == self.n_own:
            return own, self.columns
        matrix = np.hstack([*self.blocks, self.directions[:, c]])
        return np.append(own, np.arange(self.n_own, self.size)), matrix

    def times(self, theta: Array) -> Array:
        """Return ``J theta``, as an index."""
        index = self.columns @ theta[: self.n_own].reshape(-1, self.n_indices)
        for g, weight in enumerate(theta[self.n_own :]):
            index += weight * self.directions[:, :, g]
        return index

    def project(self, residuals: Array) -> Array:
        """Return ``J' residuals``."""
        own = [cross_products([block], [residuals]).ravel() for block in self.blocks]
        return np.concatenate([*own, np.tensordot(residuals, self.directions, 2)])

    def scores(self, residuals: Array) -> Array:
        """Return each unit's part of ``project``."""
        own = np.einsum("iq,ic->iqc", self.columns, residuals).reshape(len(residuals), -1)
        if self.size == self.n_own:
            return own
        return np.hstack([own, np.einsum("icg,ic->ig", self.directions, residuals)])

    def information(self, working: WorkingWeights, other: "Regressors | None" = None) -> Array:
        """Return ``J' working J``, or ``J' working other``."""
        own, shared = working
        if shared is None:
            sides = [[*J.blocks, J.directions[:, 0]] for J in (self, other) if J is not None]
            return cross_products(sides[0], None if other is None else sides[1], own[:, 0])

        def part(start: int, stop: int) -> Array:
            left, rows = self[start:stop], slice(start, stop)
            right = left if other is None else other[rows]
            mean = left.scores(shared[rows])
            total = -(mean.T @ (mean if other is None else right.scores(shared[rows])))
            for c in range(self.n_indices):
                at, first = left.of_class(c)
                columns, second = (at, first) if other is None else right.of_class(c)
                total[at[:, None], columns] += (first.T * own[rows, c]) @ second
            return total

        return sum(over_rows(part, len(own), CHUNK), np.zeros(1))
