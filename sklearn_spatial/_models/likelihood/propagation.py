"""Expectation propagation under a given prior, for any kind of outcome.

Each label's factor ``p(y | z)`` is replaced by a *site* ``exp(shift * z - precision * z² / 2)``,
tuned until swapping any one site for its label would change neither that unit's mean nor its
variance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._linalg.prior import LatentPrior, Posterior
from sklearn_spatial._models.likelihood.families.base import Tilted
from sklearn_spatial._models.likelihood.independent import NUDGE, Observations
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

# No label removes more of a variance than this; beyond it, rounding would decide the rest.
_MOST_SHRINKAGE = 1 - 1e-6
_LEAST_STEP = 0.1
# `relax` stops after this many rounds, or when one gains this share of what the first did.
_ROUNDS, _LEAST_GAIN = 6, 0.01


@record("sites")
@dataclass(frozen=True)
class Sites:
    """The Gaussian approximations to the labels' likelihoods. A unit without a label has zeros."""

    precision: Array
    shift: Array

    @classmethod
    def matching(cls, mean: Array, variance: Array, tilt: Tilted) -> "Sites":
        """Return the sites that do to ``N(mean, variance)`` what the labels do to its moments."""
        neg_hessian = np.minimum(tilt.neg_hessian, _MOST_SHRINKAGE / variance)
        precision = neg_hessian / (1 - variance * neg_hessian)
        return cls(precision, precision * (mean + variance * tilt.gradient) + tilt.gradient)

    def __getitem__(self, units: Array) -> "Sites":
        return Sites(self.precision[units], self.shift[units])

    def only(self, visible: Array) -> "Sites":
        return Sites(self.precision * visible, self.shift * visible)

    def gradient(self, latent: Array) -> Array:
        """Return the slope of each site's log, at a vector that begins with the units."""
        return self.shift - self.precision * latent[: len(self.shift)]

    def towards(self, other: "Sites", step: float | Array) -> "Sites":
        return Sites(
            self.precision + step * (other.precision - self.precision),
            self.shift + step * (other.shift - self.shift),
        )


@dataclass(frozen=True)
class Sweep:
    """What follows from one set of sites, at the cost of one factorisation."""

    sites: Sites
    posterior: Posterior
    beta: Array
    # The posterior mean's derivative in β, and minus the Hessian in β. Empty if β was given.
    mean_slopes: Array
    on_beta: Array
    # The posterior mean of the latent vector, and that of the whitened noise.
    mean: Array
    residual: Array
    # Each unit's cavity: its distribution given every site but its own.
    cavity_mean: Array
    cavity_variance: Array
    tilt: Tilted
    # The sites that match the tilted moments, and how far each would move its unit's mean and
    # standard deviation, in standard deviations of the cavity and the unit's own noise.
    updated: Sites
    mismatch: Array
    # Without the penalty, and without the prior's determinant, which no site affects.
    log_evidence: float

    @property
    def error(self) -> float:
        return float(np.abs(self.mismatch).max())


class Relaxed(NamedTuple):
    """Sites that were improved without a factor of their own, and what was found with them."""

    sites: Sites
    beta: Array
    mean: Array


class Propagation:
    """Some labels under a prior, at given parameters of the family.

    Without ``beta``, every sweep takes the coefficients that are best for its sites.
    `gradient` and `curvature` are in β, the prior's parameters and the family's.
    """

    def __init__(self, prior: LatentPrior, labels: Observations, parameters: Array) -> None:
        self.prior, self.labels, self.parameters = prior, labels, parameters
        self._noise = labels.outcome.noise(parameters)._replace(
            variance=labels.prior_noise(parameters)
        )
        self.penalty = labels.penalty(parameters) + labels.least_ridge
        self._whitened = prior.whiten(labels.X)
        self._linear_terms = prior.root_transposed.apply(self._whitened)
        self._gram = self._whitened.T @ self._whitened

    @property
    def noise_variance(self) -> float:
        """τ², by which the prior's covariances are multiplied."""
        return self._noise.variance

    def _padded(self, values: Array) -> Array:
        """Extend the units' values to the whole latent vector, with zeros."""
        missing = len(self._whitened) - len(values)
        return np.concatenate([values, np.zeros((missing, *values.shape[1:]))])

    def run(self, sites: Sites, *, tol: float, max_sweeps: int, beta: Array | None = None) -> Sweep:
        """Update all sites at once until they converge, and return the last sweep."""
        step = 1.0
        current = self.sweep(sites, beta)
        for _ in range(1, max_sweeps):
            if current.error < tol:
                break
            before = current.mismatch
            current.posterior.forget_inverse()
            updated = self.relax(current, current.updated, current.cavity_variance, beta).sites
            current = self.sweep(current.sites.towards(updated, step), beta)
            # Neighbours correct the same error together, and overshoot. Take the step that
            # would have cancelled most of the last mismatch.
            change = before - current.mismatch
            best = step * np.vdot(before, change) / max(np.vdot(change, change), 1e-300)
            step = float(np.clip(best, _LEAST_STEP, 1.0))
        return current

    def relax(
        self,
        near: Sweep,
        sites: Sites,
        variance: Array,
        beta: Array | None = None,
        rounds: int = _ROUNDS,
    ) -> Relaxed:
        """Improve sites without a new factor, holding the cavities' ``variance`` fixed.

        That leaves a concave function of the mean and β. The factor of a ``near`` sweep, perhaps
        under another prior, gives a direction almost as good as Newton's for a tenth of the cost.
        """
        root, X, penalty, n = self.prior.root, self._whitened, self.penalty, len(variance)
        is_free, scale, first = beta is None, self.noise_variance, 0.0
        mean, beta = near.mean, near.beta if beta is None else beta
        residual, covariance = root.apply(mean) - X @ beta, inverse(near.on_beta)
        prior_gradient = self.prior.root_transposed.apply(residual) / scale
        for _ in range(rounds):
            on_mean = self._padded(sites.gradient(mean)) - prior_gradient
            on_beta = residual @ X / scale - penalty * beta
            d_mean, d_beta = scale * near.posterior.solve(on_mean), 0 * beta
            if is_free:
                d_beta = covariance @ (on_beta + on_mean @ near.mean_slopes)
                d_mean += near.mean_slopes @ d_beta
            d_residual = root.apply(d_mean) - X @ d_beta
            gain = on_mean @ d_mean + on_beta @ d_beta
            if not gain > 1e-24:
                break
            curvature = d_residual @ d_residual / scale + sites.precision @ d_mean[:n] ** 2
            step = gain / (curvature + penalty @ d_beta**2)
            mean, beta = mean + step * d_mean, beta + step * d_beta
            residual += step * d_residual
            # At the maximum the gradients of the site and of the prior cancel. Until then, the one
            # with more curvature magnifies the mean's error, so the other gets more weight.
            prior_gradient = self.prior.root_transposed.apply(residual) / scale
            site_gradient = sites.gradient(mean - scale * prior_gradient)
            cavity = mean[:n] - variance * site_gradient / (1 + scale * sites.precision), variance
            found = Sites.matching(*cavity, self.labels.tilt(*cavity, self.parameters))
            # A site much narrower than its cavity magnifies that error too, and waits for a sweep.
            is_far = variance * (site_gradient / (1 + scale * sites.precision)) ** 2 > 25
            sites = found.towards(sites, is_far) if is_far.any() else found
            if gain < _LEAST_GAIN * (first := first or gain):
                break
        return Relaxed(sites, beta, mean)

    def sweep(self, sites: Sites, beta: Array | None = None) -> Sweep:
        linear_terms, scale = self._linear_terms, self.noise_variance

        # 1. The Gaussian posterior. Its mean is linear in the coefficients.
        posterior = self.prior.posterior(scale * sites.precision)
        if beta is None:
            solved = posterior.solve(np.column_stack([self._padded(sites.shift), linear_terms]))
            mean_slopes, products = solved[:, 1:], linear_terms.T @ solved
            on_beta = (self._gram - products[:, 1:]) / scale + np.diag(self.penalty)
            beta = inverse(on_beta) @ products[:, 0]
            mean = solved @ np.append(scale, beta)
        else:
            mean_slopes = on_beta = np.zeros((0, 0))
            mean = posterior.solve(scale * self._padded(sites.shift) + linear_terms @ beta)
        variance = scale * posterior.variances
        residual = self.prior.root.apply(mean) - self._whitened @ beta

        # 2. The cavities.
        kept = np.maximum(1 - sites.precision * variance, 1e-12)
        cavity_variance = variance / kept
        site_gradient = sites.gradient(mean)
        cavity_mean = mean[: len(variance)] - cavity_variance * site_gradient
        tilt = self.labels.tilt(cavity_mean, cavity_variance, self.parameters)
        evidence = tilt.log_mass.sum() + 0.5 * (
            cavity_variance @ site_gradient**2 - np.log(kept).sum()
        )
        evidence -= 0.5 * (posterior.log_det + residual @ residual / scale)

        # 3. The sites that would reproduce the labels' effect on the cavities.
        updated = Sites.matching(cavity_mean, cavity_variance, tilt)
        total = cavity_variance + self._noise.own
        moved = np.sqrt(total) * (tilt.gradient - site_gradient)
        narrowed = (1 + total * updated.precision) ** -0.5 - (1 + total * sites.precision) ** -0.5
        moments = posterior, beta, mean_slopes, on_beta, mean, residual
        cavity = cavity_mean, cavity_variance, tilt
        return Sweep(
            sites, *moments, *cavity, updated, np.stack([moved, narrowed]), float(evidence)
        )

    def gradient(self, sweep: Sweep) -> Array:
        """Return the penalised log-likelihood's gradient: the log prior's expected gradient."""
        prior, labels, noise, residual = self.prior, self.labels, self._noise, sweep.residual
        on_beta = self._whitened.T @ residual / noise.variance - self.penalty * sweep.beta
        slopes = prior.residual_slopes(sweep.mean, labels.X @ sweep.beta)
        on_prior = residual @ slopes / noise.variance + prior.traces(sweep.posterior)
        on_prior += prior.log_det[1]
        on_outcome = sweep.tilt.score.copy()
        if labels.outcome.has_scale:
            sites, variance = sweep.sites, sweep.cavity_variance
            neg_hessian = sites.precision / (1 + sites.precision * variance)
            on_variance = 0.5 * (residual @ residual / noise.variance - variance @ neg_hessian)
            on_variance -= prior.noise_slopes @ on_prior
            # The labels' derivative in the variance replaces their sites'. The two agree at
            # convergence, and until then this errs less: with independent units, not at all.
            of_sites = 0.5 * (sites.gradient(sweep.mean) ** 2 - neg_hessian)
            from_noise = noise.variance if prior.noise_slopes.any() else variance
            on_variance += np.sum(from_noise * (sweep.tilt.variance_gradient - of_sites))
            on_outcome[0] += noise.slope / noise.variance * on_variance
            on_outcome[0] += labels.penalty_slope(sweep.beta, self.parameters)
        return np.concatenate([on_beta, on_prior, on_outcome])

    def curvature(self, sweep: Sweep) -> Array:
        """Guess minus the Hessian: the average information, with the sites as observations.

        Each parameter moves the latent mean along one direction and its covariance along another.
        The sweep must have found its own β.
        """
        prior, outcome, noise = self.prior, self.labels.outcome, self._noise
        k = len(prior.parameters)
        deviation = prior.solve_root(sweep.residual)
        shifts, local = self._equivalent_shifts(sweep)
        of_mean = np.column_stack(
            [
                prior.residual_slopes(sweep.mean - deviation, self.labels.X @ sweep.beta),
                prior.root.apply(self._padded(shifts)),
            ]
        )
        of_covariance = prior.covariance_slopes(deviation, sweep.residual)
        if outcome.has_scale:
            own = noise.own_slope * prior.root.apply(self._padded(sweep.tilt.gradient))
            scaling = sweep.residual - of_covariance @ prior.noise_slopes
            scaling *= noise.slope / noise.variance
            of_covariance = np.column_stack([of_covariance, scaling + own])

        columns = np.hstack([of_mean, of_covariance])
        right = prior.root_transposed.apply(columns)
        products = (columns.T @ columns - right.T @ sweep.posterior.solve(right)) / noise.variance
        size, last = of_mean.shape[1], of_covariance.shape[1]
        own = products[:size, :size]
        own[:last, :last] += 0.5 * products[size:, size:]
        own[k:, k:] += local
        cross = (
            self._whitened.T @ of_mean - sweep.mean_slopes.T @ right[:, :size]
        ) / noise.variance
        curvature = np.block([[sweep.on_beta, cross], [cross.T, own]])
        return 0.5 * (curvature + curvature.T)

    def _equivalent_shifts(self, sweep: Sweep) -> tuple[Array, Array]:
        """Return the shift of the mean that acts like each parameter, and the curvature left."""
        tilt, count = sweep.tilt, len(self.parameters)
        shifts, local = np.zeros((len(tilt.gradient), count)), np.zeros((count, count))
        for j in range(self.labels.outcome.has_scale, count):
            nudged = self.parameters + NUDGE * (np.arange(count) == j)
            other = self.labels.tilt(sweep.cavity_mean, sweep.cavity_variance, nudged)
            shifts[:, j] = (tilt.gradient - other.gradient) / (NUDGE * (tilt.neg_hessian + 1e-9))
            local[j] = (tilt.score - other.score) / NUDGE
        local -= shifts.T @ (tilt.neg_hessian[:, None] * shifts)
        values, vectors = np.linalg.eigh(0.5 * (local + local.T))
        return shifts, vectors * np.abs(values) @ vectors.T
