"""The precision matrix of the latent outcomes, and Gaussians built on it.

With ``A = I - ρW`` and ``B = (I - λE) A``, the latent outcomes satisfy
``B y* = (I - λE) Xβ + ε``, so their precision is ``Q = B'B``.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add, matmul

import numpy as np
from scipy import sparse

from sklearn_spatial._compile import in_background
from sklearn_spatial._graph.links import pattern_of
from sklearn_spatial._linalg.cholesky.numeric import squares_times
from sklearn_spatial._linalg.cholesky.ordering import has_long_links
from sklearn_spatial._linalg.cholesky.symbolic import (
    MOST_ENTRIES,
    FactorTooLarge,
    Structure,
    analyse,
)
from sklearn_spatial._linalg.gaussian import SparseGaussian
from sklearn_spatial._linalg.hubs import Product, SparsePlusLowRank
from sklearn_spatial._types import Array, Csr

# A pattern with more entries takes long enough to order that Q's terms are found meanwhile.
_MANY_ENTRIES = 200_000


class LagStructure:
    """A model's graphs, analysed once for all values of their lags.

    If ``has_errors``, the last graph is that of the errors. ``groups`` numbers parts of the map
    that no link joins, such as periods; each graph then has a lag for each, in that order.
    """

    def __init__(
        self, graphs: Sequence[Csr], has_errors: bool = False, groups: Array | None = None
    ) -> None:
        self.matrices, self.has_errors, self.groups = graphs, has_errors, groups
        self.n_groups = 1 if groups is None else int(groups.max()) + 1
        self.operators = [SparsePlusLowRank.from_graph(graph) for graph in graphs]
        self.transposed = [graph.transposed() for graph in self.operators]

    @cached_property
    def structure(self) -> Structure:
        """The layout of the precision's factor."""
        # Positive entries cannot cancel, so this pattern holds that of every pair of lags.
        links = [pattern_of(graph.sparse_part) for graph in reversed(self.operators)]
        if has_long_links(reduce(add, links)):
            raise FactorTooLarge("a nearly dense matrix, and hours,")
        reach = reduce(
            _product, [sparse.eye_array(g.shape[0], dtype=g.dtype, format="csr") + g for g in links]
        )
        pattern = sparse.csr_array(_product(reach.T.tocsr(), reach))
        with in_background((lambda: self._terms) if pattern.nnz > _MANY_ENTRIES else None):
            return analyse(pattern)

    @cached_property
    def _terms(self) -> dict[tuple[int, ...], tuple[Array, Array, Array]]:
        """By powers of the lags: the rows, columns and entries of a lower triangle of Q's terms."""
        terms: dict[tuple[int, ...], Csr] = {
            (): sparse.eye_array(self.matrices[0].shape[0], format="csr")
        }
        for graph, transposed in zip(self.operators[::-1], self.transposed[::-1], strict=True):
            inner, terms = terms, {}
            for powers, matrix in inner.items():
                half = matrix @ graph.sparse_part if any(powers) else graph.sparse_part
                terms[0, *powers], terms[1, *powers] = matrix, -(half + half.T)
                terms[2, *powers] = transposed.sparse_part @ half
        found = {}
        for powers, matrix in terms.items():
            entries = matrix.tocoo()
            lower = np.flatnonzero(entries.row >= entries.col)
            row, column = entries.row[lower], entries.col[lower]
            found[powers] = row, column, entries.data[lower] / (1 + (row == column))
        return found

    @cached_property
    def polynomial(self) -> tuple[Array, sparse.csc_array]:
        """Q without hubs, as a polynomial in the lags: each term's powers, and its entries.

        A term's entries are a column for each group, by slot, with the diagonal halved.
        """
        structure, terms, columns = self.structure, self._terms, []
        vars(self).pop("_terms", None)
        for row, column, data in terms.values():
            slots = structure.slots(row, column).astype(np.int32)
            groups = np.arange(self.n_groups)
            members = [slice(None)] if self.groups is None else self.groups[row] == groups[:, None]
            columns += [(data[member], slots[member]) for member in members]
        data, slots = map(np.concatenate, zip(*columns, strict=True))
        ends = np.cumsum([0] + [len(column[0]) for column in columns], dtype=np.int32)
        shape = structure.panels.start[-1], len(columns)
        return np.array(list(terms)), sparse.csc_array((data, slots, ends), shape)

    @property
    def n_slots(self) -> int:
        """The number of values in the factor. This fills the caches, so threads can share them."""
        return self.polynomial[1].shape[0]

    @cached_property
    def parts(self) -> list["LagStructure"]:
        """One structure for each graph: ``det B`` is cheaper and better conditioned by factors."""
        return [LagStructure([graph], groups=self.groups) for graph in self.matrices]

    def by_group(self, columns: Sequence[Array]) -> Array:
        """Split a column for each graph into a column for each lag."""
        if self.groups is None:
            return np.column_stack(columns)
        member = self.groups[:, None] == np.arange(self.n_groups)
        return np.hstack([column[:, None] * member for column in columns])


def _product(left: Csr, right: Csr) -> Csr:
    """Multiply two patterns that have diagonals, unless the result is sure to be too large."""
    longest = np.maximum.reduceat(np.diff(right.indptr)[left.indices], left.indptr[:-1])
    # The analysis holds several copies of the pattern.
    if (entries := 4 * int(longest.sum(dtype=np.int64))) > MOST_ENTRIES:
        raise FactorTooLarge.of(entries)
    return left @ right


class LagPrior:
    """The `LatentPrior` of some graphs at given lags, ρ before λ. Its root is B."""

    def __init__(self, graphs: LagStructure, lags: Array) -> None:
        self.graphs, self.lags = graphs, lags
        self._lags = lags.reshape(len(graphs.operators), graphs.n_groups)
        each = self._lags[:, 0] if graphs.groups is None else self._lags[:, graphs.groups]
        self._filters = [
            graph.filter(lag) for graph, lag in zip(graphs.operators, each, strict=True)
        ]
        self._transposed = [g.filter(lag) for g, lag in zip(graphs.transposed, each, strict=True)]
        self.root, self.root_transposed = Product(self._filters[::-1]), Product(self._transposed)
        self.precision = Product(self._transposed + self._filters[::-1])

    @property
    def parameters(self) -> Array:
        return self.lags

    @property
    def noise_slopes(self) -> Array:
        return np.zeros(len(self.lags))

    def posterior(self, precision: Array) -> "Gaussian":
        return Gaussian(self, precision)

    def monomials(self, powers: Array) -> Array:
        """Return the lags' products at some powers, by term and group."""
        return (self._lags ** powers[:, :, None]).prod(axis=1)

    def whiten(self, columns: Array, *, transposed: bool = False) -> Array:
        """Return ``(I - λE) @ columns``, or the same for its transpose."""
        errors = (self._transposed if transposed else self._filters)[-1]
        return errors.apply(columns) if self.graphs.has_errors else columns

    def residual_slopes(self, latent: Array, index: Array | float) -> Array:
        """Return minus the derivative of ``B latent - (I - λE) index``, a column for each lag."""
        graphs = self.graphs.operators
        slopes = []
        for k in range(len(graphs) - self.graphs.has_errors):
            slope = graphs[k].apply(latent)
            for later in self._filters[k + 1 :]:
                slope = later.apply(slope)
            slopes.append(slope)
            latent = self._filters[k].apply(latent)
        if self.graphs.has_errors:
            slopes.append(graphs[-1].apply(latent - index))
        return self.graphs.by_group(slopes)

    def covariance_slopes(self, deviation: Array, whitened: Array) -> Array:
        slopes = []
        for k, graph in enumerate(self.graphs.transposed):
            slope = whitened
            for factor in reversed([*self._transposed[:k], graph, *self._transposed[k + 1 :]]):
                slope = factor.apply(slope)
            slopes.append(self.solve_root(slope, transposed=True))
        return self.residual_slopes(deviation, 0.0) + self.graphs.by_group(slopes)

    def solve_root(self, values: Array, *, transposed: bool = False) -> Array:
        if not self.lags.any():
            return values
        if len(self._filters) > 1:
            for part in self._parts[:: 1 if transposed else -1]:
                values = part.solve_root(values, transposed=transposed)
            return values
        if transposed:
            return self.root.apply(self.gaussian.solve(values))
        return self.gaussian.solve(self.root_transposed.apply(values))

    @cached_property
    def gaussian(self) -> "Gaussian":
        """The covariance ``Q⁻¹``."""
        return Gaussian(self, np.zeros(self.graphs.matrices[0].shape[0]))

    @cached_property
    def _parts(self) -> list["LagPrior"]:
        return [LagPrior(*pair) for pair in zip(self.graphs.parts, self._lags, strict=True)]

    def traces(self, gaussian: "Gaussian") -> Array:
        if not self.lags.any():
            return np.zeros(len(self.lags))
        powers, entries = self.graphs.polynomial
        by_term = (entries.T @ gaussian.entries).reshape(len(powers), -1)
        traces, of_hubs = [], []
        for k, graph in enumerate(self.graphs.operators):
            lowered = np.maximum(powers - (np.arange(powers.shape[1]) == k), 0)
            traces.append(-powers[:, k] @ (self.monomials(lowered) * by_term))
            factors = [*self._filters[:k], graph, *self._filters[k + 1 :]]
            of_hubs.append(gaussian.hubs_part(Product(self._transposed + factors[::-1])))
        return np.concatenate(traces) + self.graphs.by_group(of_hubs).sum(axis=0)

    @cached_property
    def log_det(self) -> tuple[float, Array]:
        if not self.lags.any():
            return 0.0, np.zeros(len(self.lags))
        if len(self._filters) > 1:
            values, slopes = zip(*(part.log_det for part in self._parts), strict=True)
            return sum(values), np.concatenate(slopes)
        gaussian = self.gaussian
        traces = self.traces(gaussian)
        gaussian.forget_inverse()
        return 0.5 * gaussian.log_det, -traces

    def scales(self) -> tuple[Array, Array]:
        """Return σ² and the diagonal of ``B⁻¹``, which is ``Σ B'``."""
        gaussian = Gaussian(self, np.zeros(self.graphs.matrices[0].shape[0]), solves=False)
        return gaussian.variances, gaussian.diagonal_with(self.root)


class Gaussian:
    """The covariance ``Σ = (Q + diag(shift))⁻¹``, with hubs brought in by Woodbury's identity.

    Without ``solves``, the inverse may take the factor's memory.
    """

    def __init__(self, prior: LagPrior, shift: Array, solves: bool = True) -> None:
        n = len(shift)
        self._left = self._right = np.zeros((n, 0))
        # At zero lags Σ is diagonal.
        self._diagonal = None if prior.lags.any() else 1 / (1 + shift)
        if self._diagonal is not None:
            self.log_det = float(np.log1p(shift).sum())
            return
        structure, (powers, entries) = prior.graphs.structure, prior.graphs.polynomial
        self._sparse = SparseGaussian(structure, entries @ prior.monomials(powers).ravel(), shift)
        self.log_det = self._sparse.log_det
        # Σ is the inverse of the sparse part, less left @ right.T.
        left, right = prior.precision.low_rank
        if left.size:
            left, self._right = self._sparse.solve(left), self._sparse.solve(right)
            core = np.eye(left.shape[1]) + right.T @ left
            self._left = left @ np.linalg.inv(core)
            self.log_det += float(np.linalg.slogdet(core)[1])
        elif not solves:
            self._sparse.invert_in_place()

    def solve(self, values: Array) -> Array:
        if self._diagonal is not None:
            return (self._diagonal * values.T).T
        solution = self._sparse.solve(values)
        if self._left.size:
            solution -= self._left @ (self._right.T @ values)
        return solution

    @property
    def entries(self) -> Array:
        """The sparse part's inverse, by slot."""
        return self._sparse.entries

    def forget_inverse(self) -> None:
        if self._diagonal is None:
            self._sparse.forget_inverse()

    @property
    def variances(self) -> Array:
        if self._diagonal is not None:
            return self._diagonal
        return self._sparse.variances - (self._left * self._right).sum(axis=1)

    def variance_change(self, shift_increase: Array) -> Array:
        """Return how each variance moves, to first order, if the other units' shifts grow.

        Units too distant to share an entry of the factor are left out, and so are paths by hubs.
        """
        if self._diagonal is not None:
            return np.zeros(len(shift_increase))
        effective = shift_increase / (1 + shift_increase * self.variances)
        return -squares_times(self._sparse.structure, self.entries, effective)

    def hubs_part(self, matrix: Product) -> Array:
        """Return what hubs add to the diagonal of ``matrix @ Σ``."""
        if not self._left.size:
            return np.zeros(len(self._left))
        left, right = matrix.low_rank
        lost = (matrix.apply_sparse(self._left) * self._right).sum(axis=1)
        return (left * self.solve(right)).sum(axis=1) - lost

    def diagonal_with(self, matrix: Product) -> Array:
        """Return the diagonal of ``matrix @ Σ``, for a matrix within the precision's pattern."""
        entries = reduce(matmul, [factor.sparse_part for factor in matrix.factors]).tocoo()
        if self._diagonal is not None:
            return entries.diagonal() * self._diagonal
        products = (
            entries.data * self.entries[self._sparse.structure.slots(entries.row, entries.col)]
        )
        return np.bincount(entries.row, products, entries.shape[0]) + self.hubs_part(matrix)
