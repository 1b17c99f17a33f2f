"""Posterior covariances of latent outcomes z together with the coefficients w of further terms.

Each is a `Posterior` of the vector ``(z, w)``. Coefficients with sparse loadings go in a sparse
factor, and those with dense loadings, as a spline has, form a border around it.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse

from sklearn_spatial._graph.links import pattern_of
from sklearn_spatial._linalg.cholesky.numeric import factorise
from sklearn_spatial._linalg.cholesky.symbolic import (
    MOST_ENTRIES,
    FactorTooLarge,
    Structure,
    analyse,
)
from sklearn_spatial._linalg.prior import Posterior
from sklearn_spatial._types import Array, Csr


class PrecisionExpansion:
    """``R'R`` for a root ``R = Σ cₐ Mₐ``, laid out once for all values of the coefficients c.

    The factor's pattern also holds that of ``P'P`` for some ``loadings`` P.
    """

    def __init__(self, matrices: Sequence[Csr], loadings: Csr | None = None) -> None:
        size = matrices[0].shape[1]
        # Positive entries cannot cancel, so this pattern holds that of every c.
        links = pattern_of(sum(map(pattern_of, matrices), sparse.eye_array(size, format="csr")))
        if loadings is not None:
            links = sparse.vstack([links, pattern_of(loadings)], format="csr")
        if (least := 4 * int(np.diff(links.indptr).max()) ** 2) > MOST_ENTRIES:
            raise FactorTooLarge.of(least)
        self.structure = analyse(sparse.csr_array(links.T.tocsr() @ links))

        used, pairs, columns = [np.diff(matrix.indptr) > 0 for matrix in matrices], [], []
        for a, b in combinations_with_replacement(range(len(matrices)), 2):
            if (used[a] & used[b]).any():
                product = matrices[a].T.tocsr() @ matrices[b]
                lower = sparse.tril(product if a == b else product + product.T, format="coo")
                halved = lower.data / (1 + (lower.row == lower.col))
                pairs.append((a, b))
                columns.append((halved, self.structure.slots(lower.row, lower.col)))
        data, slots = map(np.concatenate, zip(*columns, strict=True))
        ends = np.cumsum([0] + [len(column[0]) for column in columns])
        self._first, self._second = np.transpose(pairs)
        self._entries = sparse.csc_array((data, slots, ends), (self.n_slots, len(pairs)))

    @property
    def n_slots(self) -> int:
        return int(self.structure.panels.start[-1])

    def values(self, coefficients: Array) -> Array:
        """Return the lower triangle of ``R'R`` by slot, with the diagonal halved."""
        return self._entries @ (coefficients[self._first] * coefficients[self._second])

    def traces(self, inverse: Array, coefficients: Array, jacobian: Array) -> Array:
        """Return ``-tr(Σ ∂(R'R)) / 2``, given Σ by slot and the coefficients' Jacobian."""
        a, b = self._first, self._second
        slopes = jacobian[a] * coefficients[b, None] + jacobian[b] * coefficients[a, None]
        return -(self._entries.T @ inverse) @ slopes

    def outer_products(self, loadings: Csr) -> Csr:
        """Return ``pp'`` for each row p, as `values` does. All rows have as many entries."""
        n = loadings.shape[0]
        columns, weights = loadings.indices.reshape(n, -1), loadings.data.reshape(n, -1)
        pairs = list(combinations_with_replacement(range(columns.shape[1]), 2))
        slots = np.column_stack(
            [self.structure.slots(columns[:, a], columns[:, b]).astype(np.int32) for a, b in pairs]
        )
        data = np.column_stack([weights[:, a] * weights[:, b] / (1 + (a == b)) for a, b in pairs])
        ends = len(pairs) * np.arange(n + 1, dtype=np.int32)
        return sparse.csr_array((data.ravel(), slots.ravel(), ends), (n, self.n_slots))


class SparseGaussian:
    """The inverse of a sparse matrix, with ``precision`` added to its first diagonal entries.

    ``values`` is its lower triangle by slot, with the diagonal halved, and is overwritten.
    """

    def __init__(self, structure: Structure, values: Array, precision: Array) -> None:
        self.structure, self._n = structure, len(precision)
        values[self.structure.diagonal] *= 2
        values[self.structure.diagonal[: self._n]] += precision
        self._factor = factorise(self.structure, values)
        self.log_det = self._factor.log_det

    def solve(self, values: Array) -> Array:
        return self._factor.solve(values)

    @cached_property
    def entries(self) -> Array:
        """The inverse, by slot."""
        return self._factor.invert()

    def invert_in_place(self) -> None:
        """Find `entries` in the factor's own memory. No solve is possible afterwards."""
        self.entries = vars(self).pop("_factor").invert(overwrite=True)

    def forget_inverse(self) -> None:
        vars(self).pop("entries", None)

    @property
    def variances(self) -> Array:
        return self.entries[self.structure.diagonal[: self._n]]


class DiagonalGaussian:
    """The covariance of independent latent outcomes."""

    def __init__(self, precision: Array) -> None:
        self.variances, self.log_det = 1 / (1 + precision), float(np.log1p(precision).sum())

    def solve(self, values: Array) -> Array:
        return (self.variances * values.T).T

    def forget_inverse(self) -> None:
        pass


class ReducedGaussian:
    """The covariance where ``z = Pw + ε``: z is eliminated, and only w needs a factor."""

    def __init__(
        self,
        expansion: PrecisionExpansion,
        values: Array,
        precision: Array,
        loadings: Csr,
        outer_products: Csr,
    ) -> None:
        self._own = DiagonalGaussian(precision)
        self._loadings, self._outer_products = loadings, outer_products
        values += outer_products.T @ (precision * self._own.variances)
        self.reduced = SparseGaussian(expansion.structure, values, precision[:0])
        self.log_det = self._own.log_det + self.reduced.log_det

    def solve(self, values: Array) -> Array:
        n, own = self._loadings.shape[0], self._own
        of_terms = self.reduced.solve(values[n:] + self._loadings.T @ own.solve(values[:n]))
        return np.concatenate([own.solve(values[:n] + self._loadings @ of_terms), of_terms])

    def forget_inverse(self) -> None:
        self.reduced.forget_inverse()

    @property
    def variances(self) -> Array:
        own = self._own.variances
        return own + 2 * own**2 * (self._outer_products @ self.reduced.entries)


class BorderedGaussian:
    """The inverse of ``[[Q, -border], [-border', corner]]``, given ``inner``, that of Q.

    It is ``inner`` plus ``low_rank @ low_rank.T``.
    """

    def __init__(self, inner: Posterior, border: Array, corner: Array, n_units: int) -> None:
        self.inner, self._n = inner, n_units
        solved = inner.solve(border)
        upper = linalg.cholesky(corner - border.T @ solved, check_finite=False)
        root = linalg.solve_triangular(upper, np.eye(len(corner)), check_finite=False)
        self.low_rank = np.empty((len(border) + len(root), len(root)))
        np.matmul(solved, root, out=self.low_rank[: len(border)])
        self.low_rank[len(border) :] = root
        self.log_det = inner.log_det + 2 * float(np.log(np.diag(upper)).sum())

    def solve(self, values: Array) -> Array:
        solution = self.low_rank @ (self.low_rank.T @ values)
        size = len(values) - self.low_rank.shape[1]
        solution[:size] += self.inner.solve(values[:size])
        return solution

    def forget_inverse(self) -> None:
        self.inner.forget_inverse()

    @property
    def variances(self) -> Array:
        of_units = self.low_rank[: self._n]
        return self.inner.variances + np.einsum("ij,ij->i", of_units, of_units)
