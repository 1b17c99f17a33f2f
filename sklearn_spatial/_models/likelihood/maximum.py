"""Maximum likelihood for any prior and any kind of outcome.

Expectation propagation finds the coefficients along with its sites, which leaves a search over
the parameters of the prior and of the family.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._linalg.filter import EXACT_UNITS
from sklearn_spatial._linalg.newton import Report, silent
from sklearn_spatial._linalg.precision import LagPrior, LagStructure
from sklearn_spatial._linalg.quasi_newton import Iterate, maximise
from sklearn_spatial._models.likelihood.independent import Observations, fit_independent
from sklearn_spatial._models.likelihood.problem import LAG_BOUND, Likelihood, Maximum
from sklearn_spatial._models.likelihood.propagation import Propagation, Relaxed, Sites, Sweep
from sklearn_spatial._types import Array

# With ``max_iter``, this bounds the time on any data.
_SWEEPS_PER_STEP = 30
# A log-likelihood of classes above this means that every label is predicted with certainty.
_CERTAIN = -0.01
# From this many units on, a step shorter than this may interpolate the determinant.
_MANY, _SHORT_STEP = 2_000, 0.1
# The information on the log of a standard deviation: about twice its term's degrees of freedom.
_WEAK = 25.0
# In standard deviations of the noise, and in usual distances from a column's median.
_OUTLYING = 20.0


@dataclass(frozen=True)
class _SearchState:
    """``recent`` has the last iterates, each with the logs of its cavities' variances."""

    sweep: Sweep
    parameters: Array
    log_likelihood: float
    recent: list[tuple[Array, Array]]

    def variances_at(self, u: Array) -> Array:
        """Extrapolate the cavities' variances to ``u``."""
        (last, logs), *earlier = self.recent[::-1]
        if earlier:
            steps = np.array([last - other for other, _ in earlier])
            weights = np.linalg.lstsq(steps.T, u - last, rcond=0.05)[0]
            weights /= max(1.0, np.abs(weights).sum())
            logs = logs + weights @ [logs - before for _, before in earlier]
        return np.exp(logs)


class _ProfileLikelihood:
    """The likelihood at its best β, as a function of the searched parameters."""

    def __init__(self, likelihood: Likelihood, report: Report) -> None:
        self._likelihood, self._report = likelihood, report
        # With one lag: where ``log det B`` was computed, its value and its slope.
        self._known: list[tuple[float, float, float]] = []

    def _interpolate(self, prior: LagPrior, accuracy: float) -> float | None:
        """Give the prior its determinant from two known ones, if that is within ``accuracy``.

        Return a bound on the error. On a map the fourth derivative, for each unit, is under two
        over the cube of the distance to the limit.
        """
        if len(self._known) < 2 or len(self._likelihood.labels.y) < _MANY:
            return None
        lag, limit = prior.lags[0], self._likelihood.limits[0]
        nearest = sorted(sorted(self._known, key=lambda known: abs(known[0] - lag))[:2])
        lags, values, slopes = np.transpose(nearest)
        gaps, margin = np.abs(lags - lag) / limit, 1 - np.abs([*lags, lag]).max() / limit
        error = gaps.prod() * gaps.sum() / (6 * margin**3)
        if error > accuracy / 2 or lags[1] - lags[0] < 1e-4 * limit:
            return None
        cubic = CubicHermiteSpline(lags, values, slopes)
        prior.log_det = float(cubic(lag)), cubic(prior.lags, 1)
        return float(error)

    def _variance_unit(self, parameters: Array) -> float:
        """Without further terms the cavities' variances are nearly proportional to the noise's."""
        return 1.0 if self._likelihood.terms else self._likelihood.labels.prior_noise(parameters)

    def _relaxed(self, propagation: Propagation, u: Array, last: _SearchState) -> Relaxed:
        labels, parameters = propagation.labels, propagation.parameters
        cavity = last.sweep.cavity_mean, self._variance_unit(parameters) * last.variances_at(u)
        sites = Sites.matching(*cavity, labels.tilt(*cavity, parameters))
        return propagation.relax(last.sweep, sites, cavity[1])

    def extrapolate(self, u: Array, last: Iterate[_SearchState]) -> Iterate[_SearchState]:
        """Take a short step to the maximum with the last point's factor."""
        of_prior, parameters, _ = self._likelihood.unsearched(u)
        propagation, state = self._likelihood.propagation(of_prior, parameters), last.state
        sweep = replace(state.sweep, **self._relaxed(propagation, u, state)._asdict())
        gain = float(last.gradient @ (u - last.u)) / 2
        more_penalty = float(propagation.penalty @ (sweep.beta**2 - state.sweep.beta**2)) / 2
        log_likelihood = state.log_likelihood + gain + more_penalty
        state = _SearchState(sweep, parameters, log_likelihood, state.recent)
        return replace(last, u=u, value=last.value + gain, gradient=0 * u, state=state)

    def __call__(
        self, u: Array, last: Iterate[_SearchState] | Sites, accuracy: float
    ) -> Iterate[_SearchState]:
        p = self._likelihood.labels.X.shape[1]
        of_prior, parameters, slopes = self._likelihood.unsearched(u)
        propagation = self._likelihood.propagation(of_prior, parameters)
        prior, noise = propagation.prior, self._variance_unit(parameters)
        error, curvature, recent = None, None, []

        # 1. The last point's factor gives good sites, and after a short step much else holds too.
        sites = last
        if isinstance(last, Iterate):
            sites, recent = self._relaxed(propagation, u, last.state).sites, last.state.recent
            if isinstance(prior, LagPrior) and np.abs(u - last.u).max() < _SHORT_STEP:
                error = self._interpolate(prior, accuracy)
                curvature = None if error is None else last.curvature
        log_det, slope = prior.log_det
        if error is None and len(of_prior) == 1:
            self._known.append((of_prior[0], log_det, slope[0]))

        # 2. Run the sites to convergence.
        assert isinstance(sites, Sites)
        sweep = propagation.run(sites, tol=accuracy, max_sweeps=_SWEEPS_PER_STEP)
        gradient = slopes * propagation.gradient(sweep)[p:]
        sweep.posterior.forget_inverse()
        if curvature is None:
            joint = propagation.curvature(sweep)
            curvature = joint[p:, p:] - joint[p:, :p] @ inverse(joint[:p, :p]) @ joint[:p, p:]
            curvature *= np.outer(slopes, slopes)
        recent = [*recent, (u, np.log(sweep.cavity_variance / noise))][-1 - min(len(u), 2) :]
        state = _SearchState(sweep, parameters, sweep.log_evidence + log_det, recent)
        self._report(f"log-likelihood {state.log_likelihood:.4f} at {of_prior.round(4).tolist()}")
        value = float(state.log_likelihood - 0.5 * propagation.penalty @ sweep.beta**2)
        return Iterate(u, value, gradient, curvature, max(sweep.error, error or 0.0), state)


def fit_likelihood(
    likelihood: Likelihood,
    *,
    max_iter: int = 100,
    tol: float = 1e-4,
    start: Maximum | None = None,
    report: Report = silent,
) -> Maximum:
    """Maximise the likelihood, until neither the search nor any site would move by ``tol``.

    From a ``start``, whose β does not matter, only the nearest maximum is sought.
    """
    labels, graphs = likelihood.labels, likelihood.graphs
    outcome, k = labels.outcome, len(likelihood.limits)
    enough = np.inf if outcome.is_continuous else _CERTAIN
    is_local = start is not None

    # 1. At zero lags the units are independent.
    if start is None:
        start = _without_lags(likelihood)
    if likelihood.is_independent:
        return start
    if start.log_likelihood > enough:  # The features leave nothing for the prior to explain.
        terms = np.where(likelihood.is_variance, likelihood.term_bounds[0], start.terms)
        return replace(start, terms=terms, splines=np.zeros(likelihood.n_spline_coefficients))
    report("ordering the units")

    evaluate = _ProfileLikelihood(likelihood, report)
    options: dict[str, Any] = {"tol": tol, "enough": enough}
    options["extrapolate"] = evaluate.extrapolate if len(labels.y) > EXACT_UNITS else None

    def ascend(point: Iterate[_SearchState], steps: int) -> tuple[Iterate[_SearchState], int, bool]:
        return maximise(evaluate, point, likelihood.bounds, max_iter=steps, **options)

    # 2. Maximise.
    best, n_iter, converged = ascend(
        evaluate(likelihood.searched(start), start.sites, 0.02 if is_local else np.inf), max_iter
    )

    # 3. On similar graphs only the features tell a lag from correlated errors, so there can be
    # a second maximum. Seek it with all the dependence given to the weaker of the two.
    if converged and n_iter < max_iter and not is_local and _has_similar_graphs(graphs):
        pairs = best.u[:k].reshape(2, -1)
        lags = (pairs.argmin(axis=0) == [[0], [1]]) * np.clip(
            pairs.sum(axis=0), -LAG_BOUND, LAG_BOUND
        )
        swapped = evaluate(np.append(lags, best.u[k:]), best, 0.1)
        if swapped.value > best.value - 10 - 0.05 * len(labels.y):
            other, more, has_converged = ascend(swapped, max_iter - n_iter)
            n_iter += more
            if other.value > best.value + 1e-3:
                best, converged = other, has_converged

    # 4. The lag spreads an outlying feature to the neighbours, which makes a narrow maximum near
    # a lag of zero, with a large coefficient. The maximum for the other features may be higher.
    if (
        not is_local
        and likelihood.has_lag
        and (outlying := _outlying_columns(labels, best.state)).any()
    ):
        reduced = replace(likelihood, labels=replace(labels, X=labels.X * ~outlying))
        near = fit_likelihood(reduced, max_iter=max_iter, tol=0.01, report=report)
        other, more, has_converged = ascend(
            evaluate(likelihood.searched(near), near.sites, 0.02), max_iter
        )
        if other.value > best.value + 1e-3:
            best, n_iter, converged = other, more, has_converged

    # 5. A weakly determined variance can have a second maximum at zero.
    for j in k + np.flatnonzero(likelihood.is_variance & (not is_local)):
        at_zero = np.where(np.arange(len(best.u)) == j, likelihood.bounds[0], best.u)
        if best.u[j] > at_zero[j] + 0.1 and best.curvature[j, j] < _WEAK:
            other = evaluate(at_zero, best, 0.02)
            if other.value > best.value - 0.5 and other.gradient[j] < 0:
                other, _, has_converged = ascend(other, max_iter)
                if other.value > best.value + 1e-3:
                    best, converged = other, has_converged

    # The neighbours' features can separate classes that a unit's own do not. Where its own do, a
    # lag may still give a finite coefficient, which then rests on the neighbours alone.
    state, parameters = best.state, best.state.parameters
    separated = start.separated or state.log_likelihood > enough
    lags, terms = np.split(likelihood.unsearched(best.u)[0], [k])
    estimates = state.sweep.beta, lags, parameters, state.sweep.sites
    status = state.log_likelihood, n_iter, converged, bool(separated)
    return Maximum(*estimates, *status, terms, likelihood.splines_in(state.sweep.mean))


def _without_lags(likelihood: Likelihood) -> Maximum:
    labels, outcome = likelihood.labels, likelihood.labels.outcome
    plain = fit_independent(replace(labels, outcome=outcome.plain))
    known, parameters = labels.at(labels.rows), plain.parameters
    if outcome.plain != outcome:
        parameters = np.append(outcome.start(known.y, known.size)[0], parameters)
    mean = labels.X @ plain.beta
    variance = np.full(len(mean), labels.prior_noise(parameters))
    sites = Sites.matching(mean, variance, labels.tilt(mean, variance, parameters))
    estimates = plain.beta, np.zeros(len(likelihood.limits)), parameters, sites
    status = plain.log_likelihood, plain.n_iter, True, plain.separated
    return Maximum(*estimates, *status, terms=likelihood.start_of_terms)


def _outlying_columns(labels: Observations, state: _SearchState) -> Array:
    """Mark the columns in which a value lies far from all others, and far outweighs the noise."""
    noise = labels.outcome.noise(state.parameters)
    outlying = np.ptp(labels.X, axis=0) * np.abs(state.sweep.beta) > _OUTLYING * np.sqrt(
        noise.variance + noise.own
    )
    for j in np.flatnonzero(outlying):
        gaps = np.abs(labels.X[:, j] - np.median(labels.X[:, j]))
        outlying[j] = gaps.max() > _OUTLYING * np.quantile(gaps[gaps > 0], 0.95)
    return outlying


def _has_similar_graphs(graphs: LagStructure | None) -> bool:
    """Whether there are two graphs, and the sparser has most of its links in the other."""
    if graphs is None or len(graphs.matrices) != 2:
        return False
    first, second = graphs.matrices
    return 2 * first.multiply(second).nnz > min(first.nnz, second.nnz)
