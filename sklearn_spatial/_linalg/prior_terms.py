"""Terms ``Pw`` of a latent outcome, whose coefficients w have a Gaussian prior with root R.

A term's last parameter is its variance s².
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from sklearn_spatial._linalg.cholesky.numeric import factorise
from sklearn_spatial._linalg.cholesky.symbolic import Structure, analyse
from sklearn_spatial._linalg.gaussian import PrecisionExpansion, SparseGaussian
from sklearn_spatial._types import Array, Csr


class TermRoot(NamedTuple):
    """``R = Σ cₐ Mₐ`` at given parameters: c, its Jacobian, and ``log det R`` with its gradient."""

    coefficients: Array
    jacobian: Array
    log_det: float
    log_det_slopes: Array
    # Solves with R, or with its transpose.
    solve: Callable[[Array, bool], Array]


@dataclass(frozen=True, eq=False)
class Term:
    """Independent coefficients of one variance, as random intercepts and splines have.

    ``loadings`` is P: an array, or a sparse matrix with as many entries in every row.
    """

    loadings: Any

    @property
    def size(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def is_dense(self) -> bool:
        return not sparse.issparse(self.loadings)

    @property
    def shape_bounds(self) -> Array:
        """A row of lower and a row of upper bounds on the parameters before the last."""
        return np.zeros((2, 0))

    @cached_property
    def matrices(self) -> list[Csr]:
        return [sparse.eye_array(self.size, format="csr")]

    def among(self, units: Array) -> Self:
        return replace(self, loadings=self.loadings[units])

    def root(self, parameters: Array) -> TermRoot:
        c, slope = parameters**-0.5, -0.5 / parameters
        log_det = self.size * float(np.log(c[0])), self.size * slope
        return TermRoot(c, (c * slope)[None], *log_det, lambda values, _: values / c[0])


class FiniteElements:
    """The lumped mass matrix C, as a vector, and the stiffness matrix G of a mesh."""

    def __init__(self, mass: Array, stiffness: Csr) -> None:
        self.mass, self.stiffness = mass, stiffness
        half, inverse_half = (sparse.diags_array(mass**power) for power in (0.5, -0.5))
        self.matrices = [sparse.csr_array(half), sparse.csr_array(inverse_half @ stiffness)]

    @cached_property
    def lower_triangle(self) -> tuple[Structure, Array, Array]:
        """The layout of the factor of ``κ²C + G``, and the slots and values of G."""
        structure, lower = analyse(self.stiffness), sparse.tril(self.stiffness, format="coo")
        return structure, structure.slots(lower.row, lower.col), lower.data


@dataclass(frozen=True, eq=False)
class MaternTerm(Term):
    """A Matérn field of smoothness 1 at the nodes of a mesh, with range ``√8 / κ``.

    Its root is ``C^(-1/2) (κ²C + G) / (√(4π) κ s)`` (Lindgren, Rue and Lindström, "An Explicit
    Link between Gaussian Fields and Gaussian Markov Random Fields"). The first parameter is the
    log of the range, unless the two ``range_limits`` are equal.
    """

    elements: FiniteElements
    range_limits: tuple[float, float]

    @property
    def shape_bounds(self) -> Array:
        return np.log(self.range_limits)[:, None][:, : int(np.ptp(self.range_limits) > 0)]

    @cached_property
    def matrices(self) -> list[Csr]:
        return self.elements.matrices

    def range(self, parameters: Array) -> float:
        return float(np.exp(parameters[0])) if len(parameters) > 1 else self.range_limits[0]

    def _coefficients(self, parameters: Array) -> tuple[float, Array]:
        kappa = np.sqrt(8) / self.range(parameters)
        return kappa, np.array([kappa, 1 / kappa]) / np.sqrt(4 * np.pi * parameters[-1])

    def root(self, parameters: Array) -> TermRoot:
        (kappa, c), mass, m = self._coefficients(parameters), self.elements.mass, self.size
        structure, slots, stiffness = self.elements.lower_triangle
        values = np.zeros(structure.panels.start[-1])
        values[slots] = stiffness
        values[structure.diagonal] += kappa**2 * mass
        factor, half = factorise(structure, values), np.sqrt(mass) / c[1]

        def solve(values: Array, transposed: bool) -> Array:
            if transposed:
                return (half * factor.solve(values).T).T
            return factor.solve((half * values.T).T)

        on_range = m - 2 * kappa**2 * mass @ factor.invert()[structure.diagonal]
        slope, free = -0.5 / parameters[-1], slice(-len(parameters), None)
        jacobian = np.column_stack([c * [-1, 1], c * slope])
        log_det = factor.log_det - float(np.log(half).sum())
        return TermRoot(c, jacobian[:, free], log_det, np.array([on_range, m * slope])[free], solve)

    def node_variances(self, parameters: Array) -> Array:
        """Return the prior variance at each node, which is too small where the mesh is coarse."""
        expansion = PrecisionExpansion(self.matrices)
        values = expansion.values(self._coefficients(parameters)[1])
        return SparseGaussian(expansion.structure, values, np.zeros(self.size)).variances
