"""Inference for likelihood estimates, from the observed information."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from sklearn_spatial._inference import specification
from sklearn_spatial._inference.specification import ChiSquare
from sklearn_spatial._inference.summary import quoted
from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._linalg.gaussian import BorderedGaussian
from sklearn_spatial._models.likelihood.independent import IndependentFit, fit_independent
from sklearn_spatial._models.likelihood.problem import Likelihood, Maximum
from sklearn_spatial._models.likelihood.propagation import Propagation, Sweep
from sklearn_spatial._models.likelihood.reported import Reported
from sklearn_spatial._regression.design import Design
from sklearn_spatial._types import Array

# The step in an index, or in a lag as a share of its distance to the limit. It is also the
# differences' relative error.
_NUDGE = 1e-3
_MAX_SWEEPS = 200
# Along a direction with less information than this the classes are separated, and differences
# would hold only rounding error.
_FLAT = 1e-3
_NO_INFORMATION = 1e-8
# Beyond this many units times coefficients, the coefficients' own curvature is not measured.
_MEASURED = 10_000
_Z_95 = float(special.ndtri(0.975))


def information_criteria(likelihood: Likelihood, maximum: Maximum) -> tuple[float, float]:
    """Return AIC and BIC."""
    deviance, count = -2 * float(maximum.log_likelihood), int(likelihood.estimated.sum())
    n = len(likelihood.labels.y[likelihood.labels.rows])
    return deviance + 2 * count, deviance + float(np.log(n)) * count


class LikelihoodInference:
    """Inference for a maximum of the likelihood. ``places`` numbers the units of a panel."""

    def __init__(
        self, likelihood: Likelihood, design: Design, maximum: Maximum, places: Array | None
    ) -> None:
        self.likelihood, self.design, self.maximum = likelihood, design, maximum
        self.theta, self.outcome, self._places = maximum.theta, likelihood.labels.outcome, places

    def split(self, theta: Array) -> list[Array]:
        """Return β, the prior's parameters and the family's. The lags are by graph, then period."""
        maximum = self.maximum
        sizes = len(maximum.beta), len(maximum.of_prior), len(maximum.parameters)
        return np.split(theta, np.cumsum(sizes))[:3]

    @cached_property
    def reported(self) -> Reported:
        return Reported(self.likelihood, self.design, self.maximum)

    @cached_property
    def _plain(self) -> IndependentFit:
        return fit_independent(replace(self.likelihood.labels, outcome=self.outcome.plain))

    @cached_property
    def _null(self) -> IndependentFit:
        labels = self.likelihood.labels
        constants = labels.X[:, : self.design.n_intercepts]
        return fit_independent(replace(labels, X=constants, outcome=self.outcome.plain, ridge=0.0))

    def _propagation(self, theta: Array) -> Propagation:
        return self.likelihood.propagation(*self.split(theta)[1:])

    @cached_property
    def _centre(self) -> tuple[Propagation, Sweep]:
        propagation = self._propagation(self.theta)
        is_noisy = self.outcome.is_continuous or bool(self.likelihood.terms)
        tol = (10 if is_noisy else 1) * 0.1 * _NUDGE**2
        return propagation, propagation.run(self.maximum.sites, tol=tol, max_sweeps=_MAX_SWEEPS)

    def _steps(self) -> tuple[Array, Array]:
        """Return a step in each parameter of prior and family, and its longest possible interval.

        Steps lead away from the nearer bound. A parameter with a step of zero is held fixed: a
        spline's smoothness, and the range of a field that has no variance. The length of an
        interval is in steps, and zero for a parameter that cannot sit at a bound.
        """
        likelihood, maximum, family = self.likelihood, self.maximum, self.outcome
        u = likelihood.searched_terms(maximum.terms)
        low, high = likelihood.searched_terms(likelihood.term_bounds)
        of_terms = likelihood.unsearched_terms(u)[1] * np.where(u > (low + high) / 2, -1, 1)
        longest_terms = np.where(likelihood.is_variance, 100.0, high - low)
        of_terms[~likelihood.has_error(maximum.terms)] = 0
        of_family = np.where(maximum.parameters > family.bounds.mean(axis=0), -0.2, 0.2)
        longest_family = np.maximum(np.ptp(family.bounds, axis=0), 1.0) / 0.2
        longest_family[int(family.scale_may_vanish) :] = 0
        steps = likelihood.limits - np.abs(maximum.lags), of_terms, of_family
        longest = 0 * maximum.lags, longest_terms * (of_terms != 0), longest_family
        return np.concatenate(steps), np.concatenate(longest)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of theta.

        The sites move with the parameters, so the Hessian comes from differences of the analytic
        gradient with the sites converged again.
        """
        likelihood = self.likelihood
        if likelihood.is_independent:
            return inverse(self._plain.curvature)
        at_estimate, centre = self._centre
        X, p, (_, *others) = self.design.matrix, len(centre.beta), self.split(self.theta)
        origin, guess = at_estimate.gradient(centre), at_estimate.curvature(centre)
        centre.posterior.forget_inverse()

        # 1. Directions along which the estimates are nearly uncorrelated, so that inverting does
        # not magnify the differences' error. Only the last ones need a new prior.
        along_beta, (steps, longest) = np.linalg.eigh(guess[:p, :p])[1], self._steps()
        size = self.outcome.latent_scale(self.maximum.parameters)
        along_beta *= size / np.maximum(np.abs(X @ along_beta).max(axis=0, initial=0), 1e-6)
        directions = linalg.block_diag(along_beta.reshape(p, p), np.diag(steps))
        directions[:p, p:] = -inverse(guess[:p, :p]) @ guess[:p, p:] @ directions[p:, p:]
        information = directions.T @ guess @ directions
        known = np.flatnonzero(np.append(np.diag(information)[:p] > _FLAT, steps))
        splines = likelihood.splines_in(centre.mean)
        spline_slopes = likelihood.splines_in(centre.mean_slopes) @ directions[:p]

        # 2. The decrease in the gradient along each.
        for k in known if X.size <= _MEASURED else known[known >= p]:
            theta = np.concatenate([centre.beta, *others]) + _NUDGE * directions[:, k]
            nudged = at_estimate if k < p else self._propagation(theta)
            sweep = nudged.sweep(centre.sites, theta[:p])
            tol = max(_NUDGE * sweep.error, 3 * centre.error)
            sites = nudged.relax(sweep, sweep.updated, sweep.cavity_variance, theta[:p]).sites
            del sweep
            sweep = nudged.run(sites, tol=tol, max_sweeps=_MAX_SWEEPS, beta=theta[:p])
            decrease = (origin - nudged.gradient(sweep)) @ directions[:, known] / _NUDGE
            information[known, k] = information[k, known] = decrease
            spline_slopes[:, k] = (likelihood.splines_in(sweep.mean) - splines) / _NUDGE
        for k in (p + np.flatnonzero(longest)).tolist():
            _bound_variance(information, k, -origin @ directions[:, k], longest[k - p])

        # 3. Where the likelihood is not concave, as on the boundary, it tells nothing.
        free = np.append(np.ones(p, bool), steps != 0)
        values, vectors = np.linalg.eigh(information[np.ix_(free, free)])
        root = np.vstack([directions * likelihood.estimated[:, None], spline_slopes])[:, free]
        root = root @ vectors / np.sqrt(np.maximum(values, _NO_INFORMATION))

        # 4. The splines' coefficients follow the estimates, and have a posterior variance too.
        covariance, first = root @ root.T, len(directions)
        covariance[first:, first:] += self.spline_covariance
        return covariance

    @cached_property
    def spline_covariance(self) -> Array:
        """The posterior covariance of the splines' coefficients, given all the parameters."""
        if not len(self.maximum.splines):
            return np.zeros((0, 0))
        posterior = self._centre[1].posterior
        assert isinstance(posterior, BorderedGaussian)
        root = self.likelihood.splines_in(posterior.low_rank)
        return self.likelihood.labels.prior_noise(self.maximum.parameters) * root @ root.T

    @property
    def has_signal(self) -> bool:
        """Whether the features matter clearly enough to identify a lag."""
        gain = self._plain.log_likelihood - self._null.log_likelihood
        return specification.has_signal(gain, self.design.features.shape[1])

    def _marginal_log_likelihood(self) -> float:
        """Return the sum of the labels' log-probabilities, each given the features alone."""
        likelihood, maximum, labels = self.likelihood, self.maximum, self.likelihood.labels
        if likelihood.is_independent:
            return maximum.log_likelihood
        prior, linear = self._centre[0].prior, labels.X @ maximum.beta
        if len(maximum.splines):
            linear += likelihood.joint.basis @ maximum.splines
            terms = np.where(likelihood.is_smoothness, likelihood.term_bounds[0], maximum.terms)
            prior = likelihood.prior(np.append(maximum.lags, terms), maximum.parameters)
        mean = prior.solve_root(prior.whiten(linear))[: len(linear)]
        variance = prior.posterior(0 * mean).variances * self.likelihood.labels.prior_noise(
            maximum.parameters
        )
        return float(labels.tilt(mean, variance, maximum.parameters).log_mass.sum())

    @cached_property
    def persistence(self) -> float:
        """How alike a place's residuals are over the periods, as a standard normal statistic."""
        labels, maximum = self.likelihood.labels, self.maximum
        if self._places is None:
            return 0.0
        if self.likelihood.is_independent:
            variance = np.full(len(labels.X), self.outcome.noise(maximum.parameters).variance)
            residuals = labels.tilt(labels.X @ maximum.beta, variance, maximum.parameters).gradient
        else:
            residuals = self._centre[1].residual[: len(labels.y)]
        products = np.bincount(self._places, residuals) ** 2
        products -= np.bincount(self._places, residuals**2)
        return float(products.sum() / (np.linalg.norm(products) or 1.0))

    def facts(self) -> dict[str, str]:
        maximum = self.maximum
        aic, bic = information_criteria(self.likelihood, maximum)
        facts = {"Covariance": "observed information"}
        if not self.outcome.is_continuous:
            null = self._null.log_likelihood
            explained = 1 - self._marginal_log_likelihood() / null if null else 0.0
            facts["Pseudo R² (McFadden, unconditional)"] = quoted(explained, ".4f")
        if not self.likelihood.is_independent:
            gain = max(maximum.log_likelihood - self._plain.log_likelihood, 0.0)
            ratio = ChiSquare(2 * gain, len(self.likelihood.estimated) - len(self._plain.curvature))
            facts[f"Likelihood ratio to plain {self.outcome.name}"] = quoted(ratio)
        facts["Log-likelihood"] = quoted(maximum.log_likelihood, ".2f")
        return facts | {"BIC": quoted(bic, ".2f"), "AIC": quoted(aic, ".2f")}

    def cautions(self) -> list[str]:
        limits, cautions = self.likelihood.limits, []
        if self.likelihood.has_lag and not self.has_signal:
            cautions.append(
                "The features carry no spatial signal, so the lag is not identified apart from "
                "correlated errors: it measures only how alike neighbours' outcomes are. Do not "
                "interpret it as influence, or trust the indirect effects."
            )
        errors = self.split(np.sqrt(np.diag(self.covariance)))[1]
        if np.any(errors[: len(limits)] > 0.25 * limits):
            cautions.append(
                "A spatial parameter is poorly identified: its interval is about half as wide as "
                "the stable region, or wider."
            )
        if self.persistence > 2.5:
            cautions.append(
                f"A place's residuals persist from period to period (z = {self.persistence:.1f}). "
                "The likelihood takes the periods as independent, so its intervals are too short. "
                "Give each place an intercept: name its id in random_effects. The GMM classes and "
                "SpatialLagRegressor instead cluster their errors by place."
            )
        return cautions


def _bound_variance(information: Array, k: int, slope: float, longest: float) -> None:
    """Give parameter ``k`` the variance that the profile likelihood's 95% interval implies.

    At an end of its range the likelihood falls at a ``slope``, which confines the parameter more
    than the curvature does. Where it is flat, the interval is still no longer than ``longest``.
    """
    others = np.arange(len(information)) != k
    cross = information[others, k]
    shared = cross @ inverse(information[np.ix_(others, others)]) @ cross
    curvature, slope = max(information[k, k] - shared, 0.0), max(slope, 0.0)
    # The reciprocal of the length at which slope * length + curvature * length² / 2 = z² / 2.
    reciprocal = (slope + np.sqrt(slope**2 + curvature * _Z_95**2)) / _Z_95**2
    information[k, k] = shared + (_Z_95 * max(reciprocal, 1 / longest)) ** 2
