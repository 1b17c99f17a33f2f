"""A likelihood's own posterior of the latent variables, given the training labels."""

from functools import cached_property
from itertools import combinations, product

import numpy as np
from scipy import sparse

from sklearn_spatial._linalg.prior import LatentPrior
from sklearn_spatial._linalg.prior_joint import JointPrior
from sklearn_spatial._linalg.prior_terms import MaternTerm
from sklearn_spatial._models.likelihood.propagation import Sites
from sklearn_spatial._types import Array, Csr

# The cells of an array of right-hand sides.
_BLOCK = 4_000_000


class GivenSites:
    """The latent vector given fixed sites. ``linear`` is the units' ``Xβ``, and ``noise`` is τ²."""

    def __init__(self, prior: LatentPrior, noise: float, sites: Sites, linear: Array) -> None:
        self.prior, self.noise, self.sites, self.n = prior, noise, sites, len(linear)
        self.gaussian = prior.posterior(noise * sites.precision)
        right = prior.root_transposed.apply(prior.whiten(linear))
        right[: self.n] += noise * sites.shift
        self.mean = self.gaussian.solve(right)

    def solve(self, values: Array) -> Array:
        """Return the covariance times ``values``."""
        return self.noise * self.gaussian.solve(values)

    def slopes(self, columns: Array) -> Array:
        """Return how the mean moves when each of some columns is added to ``Xβ``."""
        return self.gaussian.solve(self.prior.root_transposed.apply(self.prior.whiten(columns)))

    @cached_property
    def kept(self) -> Array:
        """The share of each unit's variance that its own site leaves."""
        return np.maximum(1 - self.noise * self.sites.precision * self.gaussian.variances, 1e-12)


class RandomTerms:
    """The posterior of a field and of random intercepts, at any rows' loadings on them.

    A mesh misses the field's variation within its triangles, which is all of it where they are
    much longer than the range. So each node's variance gains what the mesh's prior lacks there,
    and a place's variance is interpolated between nodes, as its mean is. It then shows no trace of
    the mesh, and is the prior's far from the data.
    """

    def __init__(self, given: GivenSites, unit: float) -> None:
        prior = given.prior
        assert isinstance(prior, JointPrior)
        self._noise, self._unit, self._blocks = given.noise, unit, prior.structure.blocks
        self.coefficients = unit * given.mean[given.n :]
        self._sparse = prior.parts_of(given.gaussian)[0]
        # The coefficients end the factor's rows.
        diagonal = self._sparse.structure.diagonal
        self._first = len(diagonal) - len(self.coefficients)
        variances = given.noise * self._sparse.entries[diagonal[self._first :]]
        self._priors, self._reductions, self._shortfalls = [], [], []
        parts = prior.structure.terms, prior.structure.positions, self._blocks
        for term, at, block in zip(*parts, strict=True):
            own, whole = variances[block], prior.parameters[at][-1]
            lacking = np.zeros(term.size)
            if isinstance(term, MaternTerm):
                lacking = whole - term.node_variances(prior.parameters[at])
            self._priors.append(unit**2 * whole)
            # Where the mesh is fine its nodes have too much variance, and dense data remove part
            # of that excess themselves. The two floors match an exact Gaussian process there.
            corrected = np.max([own + lacking, 0.7 * own, -0.25 * lacking], axis=0)
            self._reductions.append(unit**2 * (whole - corrected))
            self._shortfalls.append(unit**2 * (whole - np.maximum(lacking, 0)))

    def each(self, loadings: list[Csr], values: Array) -> list[Array]:
        """Return each term at the rows, given values of all the coefficients."""
        return [part @ values[block] for part, block in zip(loadings, self._blocks, strict=True)]

    def total(self, loadings: list[Csr], values: Array | None = None) -> Array:
        """Return the sum of the terms; by default their posterior mean."""
        return np.sum(self.each(loadings, self.coefficients if values is None else values), axis=0)

    def variances(self, loadings: list[Csr]) -> list[Array]:
        parts = zip(self._priors, loadings, self._reductions, strict=True)
        return [whole - part @ reduction for whole, part, reduction in parts]

    def unrepresented(self, loadings: list[Csr]) -> list[Array]:
        """Return the part of each term's variance that its coefficients do not carry."""
        parts = zip(self._priors, loadings, self._shortfalls, strict=True)
        return [np.maximum(whole - part @ carried, 0) for whole, part, carried in parts]

    def total_variance(self, loadings: list[Csr]) -> Array:
        separate = np.sum(self.variances(loadings), axis=0)
        n, total = len(separate), separate.copy()
        entries = [
            list(
                zip(
                    part.indices.reshape(n, -1).T + block.start,
                    part.data.reshape(n, -1).T,
                    strict=True,
                )
            )
            for part, block in zip(loadings, self._blocks, strict=True)
        ]
        for one, other in combinations(entries, 2):
            for (rows, left), (columns, right) in product(one, other):
                used = np.flatnonzero(left * right)
                total[used] += (
                    2 * (left * right)[used] * self._covariances(rows[used], columns[used])
                )
        return np.maximum(total, 0.01 * separate)

    def _covariances(self, rows: Array, columns: Array) -> Array:
        """Return the covariances of pairs of coefficients. Pairs new to the fit need solves."""
        rows, columns, size = (
            rows + self._first,
            columns + self._first,
            self._first + len(self.coefficients),
        )
        slots = self._sparse.structure.slots(rows, columns)
        found, missing = self._sparse.entries[slots], np.flatnonzero(slots < 0)
        rows, columns = sorted(
            [rows[missing], columns[missing]], key=lambda at: -len(np.unique(at))
        )
        distinct, codes = np.unique(columns, return_inverse=True)
        for start in range(0, len(distinct), width := max(_BLOCK // size, 1)):
            block = sparse.eye_array(size, format="csc")[:, distinct[start : start + width]]
            own = (codes >= start) & (codes < start + width)
            found[missing[own]] = self._sparse.solve(block.toarray())[rows[own], codes[own] - start]
        return self._unit**2 * self._noise * found
