"""Maximum likelihood for a lag, correlated errors or both, with any kind of outcome.

Expectation propagation finds the coefficients along with its sites, which leaves a search over
the lags and the outcome's parameters. A lag is searched as ``atanh(lag / limit)``, where the
likelihood is closer to a parabola and the stable region has no boundary nearby.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from sklearn_spatial._linalg.algebra import inverse, inverse_root
from sklearn_spatial._linalg.filter import EDGE, SpatialFilter
from sklearn_spatial._linalg.newton import Report, silent
from sklearn_spatial._linalg.precision import LagPrior, LagStructure
from sklearn_spatial._linalg.quasi_newton import Iterate, maximise
from sklearn_spatial._models.likelihood.independent import Observations, fit_independent
from sklearn_spatial._models.likelihood.propagation import Propagation, Sites, Sweep
from sklearn_spatial._types import Array

_BOUND = float(np.arctanh(EDGE))
# With ``max_iter``, this bounds the time on any data.
_SWEEPS_PER_STEP = 30
# A log-likelihood of classes above this means that every label is predicted with certainty.
_CERTAIN = -0.01
# From this many units on, a step shorter than this may interpolate the determinant.
_MANY, _SHORT_STEP = 2_000, 0.1
# In standard deviations of the noise, and in usual distances from a column's median.
_OUTLYING = 20.0


@dataclass(frozen=True)
class Likelihood:
    """Labels, and the ``graphs`` of their prior, if any. Each lag's size is under its limit."""

    labels: Observations
    graphs: LagStructure | None
    limits: Array

    @cached_property
    def estimated(self) -> Array:
        """Which of β, the lags and the outcome's parameters the labels say anything of."""
        labels, parts = self.labels, [self.labels.X[self.labels.rows].any(axis=0)]
        if self.graphs is not None:
            links = self.graphs.by_group([np.diff(graph.indptr) for graph in self.graphs.matrices])
            parts.append(links[labels.rows].any(axis=0))
        return np.concatenate([*parts, np.ones(len(labels.outcome.labels), bool)])

    @classmethod
    def on(
        cls, labels: Observations, family: SpatialFilter, groups: Array | None = None
    ) -> "Likelihood":
        """Put labels on a filter's graphs, with lags of their own for each of the ``groups``."""
        if not family.graphs:
            return cls(labels, None, np.zeros(0))
        graphs = LagStructure(
            [graph.matrix for graph in family.graphs], family.errors is not None, groups
        )
        return cls(labels, graphs, np.repeat(family.limits, graphs.n_groups))

    def propagation(self, of_prior: Array, of_family: Array) -> Propagation:
        """Return the labels under the prior, at given parameters."""
        assert self.graphs is not None
        return Propagation(LagPrior(self.graphs, of_prior), self.labels, of_family)

    @cached_property
    def bounds(self) -> Array:
        """A row of lower and a row of upper bounds on the searched parameters."""
        outcome, of_lags = (
            self.labels.outcome,
            np.outer([-_BOUND, _BOUND], np.ones(len(self.limits))),
        )
        return np.hstack([of_lags, outcome.searched(outcome.bounds)])

    def searched(self, maximum: "Maximum") -> Array:
        """Return the parameters on the scale of the search."""
        of_family = self.labels.outcome.searched(maximum.parameters)
        return np.append(np.arctanh(maximum.lags / self.limits), of_family)

    def unsearched(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the prior's parameters, the family's, and the derivatives of all in ``u``."""
        share = np.tanh(u[: len(self.limits)])
        of_family, slopes = self.labels.outcome.unsearched(u[len(self.limits) :])
        return self.limits * share, of_family, np.append(self.limits * (1 - share**2), slopes)


@dataclass(frozen=True)
class Maximum:
    """A maximum of the likelihood. β and ``parameters`` are on the outcome's working scale."""

    beta: Array
    lags: Array
    parameters: Array
    sites: Sites
    log_likelihood: float
    n_iter: int = 0
    converged: bool = True
    separated: bool = False

    @property
    def theta(self) -> Array:
        return np.concatenate([self.beta, self.lags, self.parameters])


@dataclass(frozen=True)
class _SearchState:
    """``recent`` has the last iterates, each with the logs of its cavities' variances."""

    sweep: Sweep
    parameters: Array
    log_likelihood: float
    recent: list[tuple[Array, Array]]

    def variances_at(self, u: Array) -> Array:
        """Extrapolate to ``u``. Variances are in units of the noise that spreads."""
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

    def __call__(
        self, u: Array, last: Iterate[_SearchState] | Sites, accuracy: float
    ) -> Iterate[_SearchState]:
        labels, p = self._likelihood.labels, self._likelihood.labels.X.shape[1]
        lags, parameters, slopes = self._likelihood.unsearched(u)
        propagation = self._likelihood.propagation(lags, parameters)
        prior, noise = propagation.prior, labels.outcome.noise(parameters).variance
        error, curvature, recent = None, None, []

        # 1. The last point's factor gives good sites, and after a short step much else holds too.
        sites = last
        if isinstance(last, Iterate):
            cavity = last.state.sweep.cavity_mean, noise * last.state.variances_at(u)
            sites = Sites.matching(*cavity, labels.tilt(*cavity, parameters))
            sites, recent = propagation.relax(last.state.sweep, sites, cavity[1]), last.state.recent
            if isinstance(prior, LagPrior) and np.abs(u - last.u).max() < _SHORT_STEP:
                error = self._interpolate(prior, accuracy)
                curvature = None if error is None else last.curvature
        log_det, slope = prior.log_det
        if error is None and len(lags) == 1:
            self._known.append((lags[0], log_det, slope[0]))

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
        self._report(f"log-likelihood {state.log_likelihood:.4f} at {lags.round(4).tolist()}")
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
    if graphs is None or start.log_likelihood > enough:
        return start
    report("ordering the units")

    evaluate = _ProfileLikelihood(likelihood, report)

    def ascend(point: Iterate[_SearchState], steps: int) -> tuple[Iterate[_SearchState], int, bool]:
        return maximise(evaluate, point, likelihood.bounds, max_iter=steps, tol=tol, enough=enough)

    # 2. Maximise.
    best, n_iter, converged = ascend(
        evaluate(likelihood.searched(start), start.sites, 0.02 if is_local else np.inf), max_iter
    )

    # 3. On similar graphs only the features tell a lag from correlated errors, so there can be
    # a second maximum. Seek it with all the dependence given to the weaker of the two.
    if converged and n_iter < max_iter and not is_local and _has_similar_graphs(graphs):
        pairs = best.u[:k].reshape(2, -1)
        lags = (pairs.argmin(axis=0) == [[0], [1]]) * np.clip(pairs.sum(axis=0), -_BOUND, _BOUND)
        swapped = evaluate(np.append(lags, best.u[k:]), best, 0.1)
        if swapped.value > best.value - 10 - 0.05 * len(labels.y):
            other, more, has_converged = ascend(swapped, max_iter - n_iter)
            n_iter += more
            if other.value > best.value + 1e-3:
                best, converged = other, has_converged

    # 4. The lag spreads an outlying feature to the neighbours, which makes a narrow maximum near
    # a lag of zero, with a large coefficient. The maximum for the other features may be higher.
    has_lag = len(graphs.matrices) > graphs.has_errors
    if not is_local and has_lag and (outlying := _outlying_columns(labels, best.state)).any():
        reduced = replace(likelihood, labels=replace(labels, X=labels.X * ~outlying))
        near = fit_likelihood(reduced, max_iter=max_iter, tol=0.01, report=report)
        other, more, has_converged = ascend(
            evaluate(likelihood.searched(near), near.sites, 0.02), max_iter
        )
        if other.value > best.value + 1e-3:
            best, n_iter, converged = other, more, has_converged

    # The neighbours' features can separate classes that a unit's own do not, and the reverse.
    state, parameters = best.state, best.state.parameters
    separated = state.log_likelihood > enough
    if start.separated and not separated:
        root = inverse_root(labels.X.T @ labels.X)
        least = np.linalg.eigvalsh(root.T @ state.sweep.on_beta @ root).min(initial=1.0)
        separated = least * outcome.latent_scale(parameters) ** 2 < 1e-3
    estimates = state.sweep.beta, likelihood.unsearched(best.u)[0], parameters
    return Maximum(
        *estimates, state.sweep.sites, state.log_likelihood, n_iter, converged, bool(separated)
    )


def _without_lags(likelihood: Likelihood) -> Maximum:
    labels, outcome = likelihood.labels, likelihood.labels.outcome
    plain = fit_independent(replace(labels, outcome=outcome.plain))
    known, parameters = labels.at(labels.rows), plain.parameters
    if outcome.plain != outcome:
        parameters = np.append(outcome.start(known.y, known.size)[0], parameters)
    mean = labels.X @ plain.beta
    variance = np.full(len(mean), max(outcome.noise(parameters).variance, 1e-12))
    sites = Sites.matching(mean, variance, labels.tilt(mean, variance, parameters))
    estimates = plain.beta, np.zeros(len(likelihood.limits)), parameters
    return Maximum(*estimates, sites, plain.log_likelihood, plain.n_iter, True, plain.separated)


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


def _has_similar_graphs(graphs: LagStructure) -> bool:
    """Whether there are two graphs, and the sparser has most of its links in the other."""
    if len(graphs.matrices) != 2:
        return False
    first, second = graphs.matrices
    return 2 * first.multiply(second).nnz > min(first.nnz, second.nnz)
