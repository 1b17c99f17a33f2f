"""A likelihood to maximise, the scale on which it is searched, and its maximum.

A lag is searched as ``atanh(lag / limit)``, where the likelihood is closer to a parabola and the
stable region has no boundary nearby. A variance is searched in logs, down to a small value below
which the search is nearly linear, so that zero is an ordinary point.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sklearn_spatial._linalg.cholesky.symbolic import Structure
from sklearn_spatial._linalg.filter import EDGE, SpatialFilter
from sklearn_spatial._linalg.precision import LagPrior, LagStructure
from sklearn_spatial._linalg.prior import LatentPrior
from sklearn_spatial._linalg.prior_joint import JointPrior, JointStructure
from sklearn_spatial._linalg.prior_terms import Term
from sklearn_spatial._models.likelihood.families.base import LEAST_VARIANCE
from sklearn_spatial._models.likelihood.independent import Observations
from sklearn_spatial._models.likelihood.propagation import Propagation, Sites
from sklearn_spatial._types import Array

LAG_BOUND = float(np.arctanh(EDGE))
# A term's variance. At the largest, the term all but determines a discrete outcome.
_SMALL_VARIANCE, _FIRST_VARIANCE, LARGEST_VARIANCE = 0.01, 0.3, 100.0


@dataclass(frozen=True)
class Maximum:
    """A maximum of the likelihood, on the family's working scale."""

    beta: Array
    lags: Array
    parameters: Array  # The family's.
    sites: Sites
    log_likelihood: float
    n_iter: int = 0
    converged: bool = True
    separated: bool = False
    # The parameters of the further terms, and the posterior mean of the splines' coefficients.
    terms: Array = field(default_factory=lambda: np.zeros(0))
    splines: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def of_prior(self) -> Array:
        return np.append(self.lags, self.terms)

    @property
    def theta(self) -> Array:
        return np.concatenate([self.beta, self.of_prior, self.parameters, self.splines])


@dataclass(frozen=True)
class Likelihood:
    """Labels, and the graphs and further terms of their prior.

    Each lag's size is under its limit. The terms' loadings have been multiplied by ``unit``.
    """

    labels: Observations
    graphs: LagStructure | None
    limits: Array
    terms: tuple[Term, ...] = ()
    unit: float = 1.0

    @classmethod
    def on(
        cls, labels: Observations, filter_: SpatialFilter, groups: Array | None = None
    ) -> "Likelihood":
        """Put labels on a filter's graphs, with lags of their own for each of the ``groups``."""
        if not filter_.graphs:
            return cls(labels, None, np.zeros(0))
        matrices = [graph.matrix for graph in filter_.graphs]
        graphs = LagStructure(matrices, filter_.errors is not None, groups)
        return cls(labels, graphs, np.repeat(filter_.limits, graphs.n_groups))

    @property
    def is_independent(self) -> bool:
        return self.graphs is None and not self.terms

    @property
    def has_lag(self) -> bool:
        return self.graphs is not None and len(self.graphs.matrices) > self.graphs.has_errors

    @cached_property
    def joint(self) -> JointStructure:
        return JointStructure(self.graphs, self.terms)

    @property
    def factor(self) -> Structure | None:
        """The layout of the sparse factor that each sweep computes, if there is one."""
        if self.terms and self.joint.sparse_terms:
            return self.joint.expansion.structure
        return None if self.graphs is None else self.graphs.structure

    @cached_property
    def is_variance(self) -> Array:
        """Which of the terms' parameters are variances. The others are logs of ranges."""
        return self.joint.is_variance[len(self.limits) :] if self.terms else np.zeros(0, bool)

    @cached_property
    def is_smoothness(self) -> Array:
        """Which of the terms' parameters belong to splines. They are the last."""
        count = sum(term.is_dense for term in self.terms)
        return np.arange(len(self.is_variance))[::-1] < count

    def is_zero(self, terms: Array) -> Array:
        """Mark the terms' variances that are at their lower bound."""
        return self.is_variance & (terms < 1.01 * self.term_bounds[0])

    def has_error(self, terms: Array) -> Array:
        """Mark all but the splines' variances, and the range of a field without a variance."""
        is_idle_range = ~self.is_variance & np.roll(self.is_zero(terms), -1)
        return ~self.is_smoothness & ~is_idle_range

    @cached_property
    def estimated(self) -> Array:
        """Which of β and the parameters of prior and family the labels say anything of."""
        labels, parts = self.labels, [self.labels.X[self.labels.rows].any(axis=0)]
        if self.graphs is not None:
            links = self.graphs.by_group([np.diff(graph.indptr) for graph in self.graphs.matrices])
            parts.append(links[labels.rows].any(axis=0))
        others = len(self.is_variance) + len(labels.outcome.labels)
        return np.concatenate([*parts, np.ones(others, bool)])

    @property
    def n_spline_coefficients(self) -> int:
        return sum(term.size for term in self.terms if term.is_dense)

    def splines_in(self, latent: Array) -> Array:
        """Return the rows of the splines' coefficients, which end the latent vector."""
        return latent[len(latent) - self.n_spline_coefficients :].copy()

    def prior(self, of_prior: Array, of_family: Array) -> LatentPrior:
        if self.terms:
            return JointPrior(self.joint, of_prior, self.labels.prior_noise(of_family))
        assert self.graphs is not None
        return LagPrior(self.graphs, of_prior)

    def propagation(self, of_prior: Array, of_family: Array) -> Propagation:
        """Return the labels under the prior, at given parameters."""
        return Propagation(self.prior(of_prior, of_family), self.labels, of_family)

    @cached_property
    def term_bounds(self) -> Array:
        """A row of lower and a row of upper bounds on the terms' parameters."""
        of_variance = np.array([[LEAST_VARIANCE], [LARGEST_VARIANCE]])
        parts = [part for term in self.terms for part in (term.shape_bounds, of_variance)]
        return np.hstack([np.zeros((2, 0)), *parts])

    @property
    def start_of_terms(self) -> Array:
        """Moderate variances, and a range of a few times the shortest."""
        low, high = self.term_bounds
        ranges = np.minimum(low + 1.6, (low + high) / 2)
        return np.where(self.is_variance, _FIRST_VARIANCE, ranges)

    def searched_terms(self, terms: Array) -> Array:
        return np.where(self.is_variance, 0.5 * np.log(np.abs(terms) + _SMALL_VARIANCE), terms)

    def unsearched_terms(self, u: Array) -> tuple[Array, Array]:
        """Undo `searched_terms`, and return the slopes too."""
        shifted = np.exp(2 * u * self.is_variance)
        terms = np.where(self.is_variance, shifted - _SMALL_VARIANCE, u)
        return np.clip(terms, *self.term_bounds), np.where(self.is_variance, 2 * shifted, 1.0)

    @cached_property
    def bounds(self) -> Array:
        """A row of lower and a row of upper bounds on the searched parameters."""
        family, of_lags = self.labels.outcome, np.outer([-1, 1], LAG_BOUND + 0 * self.limits)
        of_terms = self.searched_terms(self.term_bounds)
        return np.hstack([of_lags, of_terms, family.searched(family.bounds)])

    def searched(self, maximum: Maximum) -> Array:
        """Return the parameters on the scale of the search."""
        of_terms = self.searched_terms(np.clip(maximum.terms, *self.term_bounds))
        of_family = self.labels.outcome.searched(maximum.parameters)
        return np.concatenate([np.arctanh(maximum.lags / self.limits), of_terms, of_family])

    def unsearched(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the prior's parameters, the family's, and the derivatives of all in ``u``."""
        lags, terms, others = np.split(u, np.cumsum([len(self.limits), len(self.is_variance)]))
        shares, (terms, term_slopes) = np.tanh(lags), self.unsearched_terms(terms)
        of_family, family_slopes = self.labels.outcome.unsearched(others)
        slopes = np.concatenate([self.limits * (1 - shares**2), term_slopes, family_slopes])
        return np.append(self.limits * shares, terms), of_family, slopes
