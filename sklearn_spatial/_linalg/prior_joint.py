"""The prior of latent outcomes z together with the coefficients w of further terms.

With ``z = A⁻¹(Xβ + Pw + u)``, ``L = I - λE`` and ``B = LA``, the vector ``(z, w)`` has the root
``[[B, -LP], [0, τR]]``. It is triangular by blocks, so its determinant is that of B times that of
``τR``. The w are latent variables without labels, and propagation integrates them out with z.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from sklearn_spatial._linalg.gaussian import (
    BorderedGaussian,
    DiagonalGaussian,
    PrecisionExpansion,
    ReducedGaussian,
    SparseGaussian,
)
from sklearn_spatial._linalg.precision import LagPrior, LagStructure
from sklearn_spatial._linalg.prior import Posterior
from sklearn_spatial._linalg.prior_terms import Term
from sklearn_spatial._types import Array, Csr


class _Map(NamedTuple):
    apply: Callable[[Array], Array]


class _NoLags:
    """Takes the place of a `LagPrior` without graphs: B and L are the identity."""

    root = root_transposed = _Map(lambda columns: columns)
    log_det = 0.0, np.zeros(0)
    posterior = DiagonalGaussian

    def whiten(self, columns: Array, *, transposed: bool = False) -> Array:
        return columns

    def residual_slopes(self, latent: Array, index: Any) -> Array:
        return np.zeros((len(latent), 0))

    def traces(self, posterior: Posterior) -> Array:
        return np.zeros(0)

    solve_root, covariance_slopes = whiten, residual_slopes


def _slices(sizes: Sequence[int], start: int = 0) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([start, *sizes]).tolist())]


class JointStructure:
    """Graphs and terms, analysed once for all parameters. Terms with dense loadings come last."""

    def __init__(self, graphs: LagStructure | None, terms: Sequence[Term]) -> None:
        self.graphs, self.terms, self.n = graphs, terms, terms[0].loadings.shape[0]
        self.n_lags = 0 if graphs is None else len(graphs.matrices) * graphs.n_groups
        # Where each term is in w, and among the prior's parameters.
        self.blocks = _slices([term.size for term in terms])
        self.positions = _slices([term.shape_bounds.shape[1] + 1 for term in terms], self.n_lags)
        ends = [at.stop for at in self.positions]
        self.is_variance = np.isin(np.arange(ends[-1]) + 1, ends)
        self.sparse_terms = [term for term in terms if not term.is_dense]
        parts = [term.loadings for term in self.sparse_terms] or [sparse.csr_array((self.n, 0))]
        self.loadings = sparse.csr_array(sparse.hstack(parts, format="csr"))
        self.basis = np.hstack([np.zeros((self.n, 0))] + [t.loadings for t in terms if t.is_dense])

    def load(self, w: Array) -> Array:
        """Return ``P @ w``."""
        m = self.loadings.shape[1]
        return self.loadings @ w[:m] + (self.basis @ w[m:] if self.basis.size else 0)

    def load_transposed(self, values: Array) -> Array:
        return np.concatenate([self.loadings.T @ values, self.basis.T @ values])

    @cached_property
    def lag_powers(self) -> list[tuple[int, tuple[int, ...]]]:
        """The monomials of ``[B, -LP]``: a group, and a power of its lag on each graph."""
        if self.graphs is None:
            return []
        constant, *others = product((0, 1), repeat=len(self.graphs.matrices))
        return [(0, constant), *product(range(self.graphs.n_groups), others)]

    def _lag_matrix(self, group: int, powers: tuple[int, ...]) -> Csr:
        assert (graphs := self.graphs) is not None
        left, right = sparse.eye_array(self.n, format="csr"), -self.loadings
        for k in np.flatnonzero(powers).tolist():
            is_errors = graphs.has_errors and k == len(powers) - 1
            graph = -graphs.matrices[k]
            left, right = (
                graph @ left,
                graph @ right if is_errors else sparse.csr_array(right.shape),
            )
        matrix = sparse.hstack([left, right], format="csr")
        if any(powers) and graphs.groups is not None:
            matrix = sparse.diags_array(1.0 * (graphs.groups == group)) @ matrix
        return matrix

    @cached_property
    def expansion(self) -> PrecisionExpansion:
        """The sparse part of the precision: of ``(z, w)``, or without graphs of w alone."""
        first = 0 if self.graphs is None else self.n
        size = first + self.loadings.shape[1]

        def placed(matrix: Csr, start: int) -> Csr:
            part = matrix.tocoo()
            return sparse.csr_array((part.data, (part.row + start, part.col + start)), (size, size))

        matrices = [placed(self._lag_matrix(*monomial), 0) for monomial in self.lag_powers]
        for term, block in zip(self.sparse_terms, self.blocks, strict=False):
            matrices += [placed(matrix, first + block.start) for matrix in term.matrices]
        return PrecisionExpansion(matrices, self.loadings if self.graphs is None else None)

    @cached_property
    def outer_products(self) -> Csr:
        return self.expansion.outer_products(self.loadings)


def _combine(coefficients: Array, matrices: Sequence[Csr], values: Array) -> Array:
    return np.sum([c * (m @ values) for c, m in zip(coefficients, matrices, strict=True)], axis=0)


class JointPrior:
    """The `LatentPrior` at the lags and the terms' parameters, and a ``noise`` variance τ²."""

    def __init__(self, structure: JointStructure, parameters: Array, noise: float) -> None:
        self.structure, self.parameters, self._tau = structure, parameters, np.sqrt(noise)
        graphs, self._n = structure.graphs, structure.n
        self._lags: Any = _NoLags()
        if graphs is not None:
            self._lags = LagPrior(graphs, parameters[: structure.n_lags])
        self._roots = [
            term.root(parameters[at])
            for term, at in zip(structure.terms, structure.positions, strict=True)
        ]
        self._parts = list(zip(structure.terms, self._roots, structure.blocks, strict=True))
        self.noise_slopes = parameters * structure.is_variance

    @property
    def root(self) -> _Map:
        return _Map(self._apply)

    @property
    def root_transposed(self) -> _Map:
        return _Map(self._apply_transposed)

    def _apply(self, x: Array) -> Array:
        z, w = x[: self._n], x[self._n :]
        top = self._lags.root.apply(z) - self._lags.whiten(self.structure.load(w))
        rest = [_combine(root.coefficients, t.matrices, w[at]) for t, root, at in self._parts]
        return np.concatenate([top, self._tau * np.concatenate(rest)])

    def _apply_transposed(self, x: Array) -> Array:
        z, w = x[: self._n], self._tau * x[self._n :]
        rest = [
            _combine(root.coefficients, [matrix.T for matrix in term.matrices], w[at])
            for term, root, at in self._parts
        ]
        loaded = self.structure.load_transposed(self._lags.whiten(z, transposed=True))
        return np.concatenate([self._lags.root_transposed.apply(z), np.concatenate(rest) - loaded])

    def _solve_terms(self, w: Array, transposed: bool) -> Array:
        solved = [root.solve(w[at], transposed) for _, root, at in self._parts]
        return np.concatenate(solved) / self._tau

    @cached_property
    def log_det(self) -> tuple[float, Array]:
        value, slopes = self._lags.log_det
        value += sum(root.log_det + term.size * np.log(self._tau) for term, root, _ in self._parts)
        return value, np.concatenate([slopes, *(root.log_det_slopes for root in self._roots)])

    def whiten(self, columns: Array) -> Array:
        zeros = np.zeros((self.structure.blocks[-1].stop, *columns.shape[1:]))
        return np.concatenate([self._lags.whiten(columns), zeros])

    def solve_root(self, values: Array) -> Array:
        w = self._solve_terms(values[self._n :], False)
        whitened = values[: self._n] + self._lags.whiten(self.structure.load(w))
        return np.concatenate([self._lags.solve_root(whitened), w])

    def residual_slopes(self, latent: Array, index: Array | float) -> Array:
        z, w = latent[: self._n], latent[self._n :]
        of_terms = [
            -self._tau * np.column_stack([m @ w[at] for m in term.matrices]) @ root.jacobian
            for term, root, at in self._parts
        ]
        of_lags = self._lags.residual_slopes(z, index + self.structure.load(w))
        return linalg.block_diag(of_lags, *of_terms)

    def covariance_slopes(self, deviation: Array, whitened: Array) -> Array:
        n, k, graphs = self._n, self.structure.n_lags, self.structure.graphs
        # This is ``-∂R R⁻¹ - (∂R R⁻¹)'`` times the whitened vector. For a term both are equal.
        slopes = self.residual_slopes(deviation, 0.0)
        slopes[:, k:] *= 2
        if graphs is not None:
            second = self._lags.covariance_slopes(deviation[:n], whitened[:n])
            second -= self._lags.residual_slopes(deviation[:n], 0.0)
            slopes[:n, :k] += second
            # A lag spreads the terms too, and correlated errors do not.
            spreading = k - graphs.has_errors * graphs.n_groups
            unwhitened = self._lags.whiten(second[:, :spreading], transposed=True)
            loaded = self.structure.load_transposed(unwhitened)
            slopes[n:, :spreading] = self._solve_terms(loaded, True)
        return slopes

    @cached_property
    def _coefficients(self) -> tuple[Array, Array]:
        """The coefficients of the structure's expansion, and their Jacobian."""
        structure, count = self.structure, len(self.parameters)
        values, rows = [], []
        for group, powers in structure.lag_powers:
            at = group + np.flatnonzero(powers) * (structure.n_lags // len(powers))
            values.append(self.parameters[at].prod())
            rows.append(row := np.zeros(count))
            row[at] = [self.parameters[at[at != own]].prod() for own in at]
        for _, root, own in zip(
            structure.sparse_terms, self._roots, structure.positions, strict=False
        ):
            values += list(self._tau * root.coefficients)
            rows += list(self._tau * root.jacobian @ np.eye(count)[own])
        return np.array(values), np.array(rows)

    @cached_property
    def _border(self) -> tuple[Array, Array]:
        """The precision's blocks for the terms with dense loadings."""
        structure = self.structure
        whitened = self._lags.whiten(structure.basis)
        loaded = structure.loadings.T @ self._lags.whiten(whitened, transposed=True)
        own = [np.full(t.size, root.coefficients[0]) for t, root, _ in self._parts if t.is_dense]
        corner = whitened.T @ whitened + np.diag((self._tau * np.concatenate(own)) ** 2)
        return np.vstack([self._lags.root_transposed.apply(whitened), -loaded]), corner

    def posterior(self, precision: Array) -> Posterior:
        structure = self.structure
        if not structure.sparse_terms:
            inner = self._lags.posterior(precision)
        else:
            expansion = structure.expansion
            values = expansion.values(self._coefficients[0])
            if structure.graphs is None:
                inner = ReducedGaussian(
                    expansion, values, precision, structure.loadings, structure.outer_products
                )
            else:
                inner = SparseGaussian(expansion.structure, values, precision)
        return BorderedGaussian(inner, *self._border, self._n) if structure.basis.size else inner

    def parts_of(self, posterior: Any) -> tuple[Any, Array]:
        """Split a posterior into the inverse of its sparse factor and the root of the rest."""
        if self.structure.basis.size:
            posterior, low_rank = posterior.inner, posterior.low_rank
        else:
            low_rank = np.zeros((self._n + self.structure.blocks[-1].stop, 0))
        return posterior.reduced if isinstance(posterior, ReducedGaussian) else posterior, low_rank

    def traces(self, posterior: Posterior) -> Array:
        structure, (inner, low_rank) = self.structure, self.parts_of(posterior)
        traces, k = np.zeros(len(self.parameters)), structure.n_lags
        if structure.sparse_terms:
            traces += structure.expansion.traces(inner.entries, *self._coefficients)
        else:
            traces[:k] = self._lags.traces(inner)
        z, w = low_rank[: self._n], low_rank[self._n :]
        for (term, root, at), own in zip(self._parts, structure.positions, strict=True):
            applied = np.array([(matrix @ w[at]).ravel() for matrix in term.matrices])
            traces[own] -= self._tau**2 * root.coefficients @ (applied @ applied.T) @ root.jacobian
        if k and low_rank.size:
            loaded = structure.load(w)
            whitened = self._lags.root.apply(z) - self._lags.whiten(loaded)
            for residual, latent, index in zip(whitened.T, z.T, loaded.T, strict=True):
                traces[:k] += residual @ self._lags.residual_slopes(latent, index)
        return traces
