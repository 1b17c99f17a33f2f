"""Inference for a model with constant lags, each piece computed when first asked for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from sklearn_spatial._inference import specification
from sklearn_spatial._inference.sandwich import cluster_counts, too_few_clusters
from sklearn_spatial._inference.specification import ChiSquare
from sklearn_spatial._inference.summary import quoted
from sklearn_spatial._linalg.algebra import independent_columns
from sklearn_spatial._models.gmm.conditions import Conditions, PeriodConditions
from sklearn_spatial._models.gmm.control_function import first_stage_error
from sklearn_spatial._models.gmm.copula import Copula
from sklearn_spatial._models.gmm.influence import Influence
from sklearn_spatial._models.gmm.linearized import jacobians_at_zero
from sklearn_spatial._models.gmm.marginal import UnlaggedFit, fit_unlagged, local_likelihood
from sklearn_spatial._models.gmm.problem import Index, Period, Problem
from sklearn_spatial._models.gmm.sampling import Sampling
from sklearn_spatial._models.gmm.simulation import LARGE
from sklearn_spatial._models.linear.endogenous import (
    EXOGENEITY,
    STRENGTH,
    FirstStage,
    exogeneity_test,
)
from sklearn_spatial._regression.choices import Choice
from sklearn_spatial._regression.design import Design
from sklearn_spatial._regression.instruments import Instruments, of_large_factor
from sklearn_spatial._regression.regressors import Regressors
from sklearn_spatial._types import Array

# From about this many columns on, the bias of weak instruments is a standard error or more.
_MANY_FEATURES = 30


def _constant_only(regressors: Regressors, design: Design) -> Regressors:
    return regressors.transformed(lambda X: X * (np.arange(X.shape[1]) < design.n_intercepts))


class MomentInference:
    """The covariance and the tests of an estimate from moment conditions."""

    def __init__(
        self,
        problem: Problem,
        theta: Array,
        influence: Callable[["MomentInference"], list[Influence]],
        *,
        cov_type: str,
        seed: int,
        clusters: Array | None = None,
        is_weighted: bool = False,
        first_stage: FirstStage | None = None,
    ) -> None:
        self.problem, self.theta, self.design = problem, theta, problem.design
        self._influence, self._cov_type, self._seed = influence, cov_type, seed
        self._clusters, self._is_weighted, self.first_stage = clusters, is_weighted, first_stage
        self._has_lag = problem.has_links[:, : len(problem.filter.lagged)]
        # A covariance is a sum over units, so on a large map an approximate σ is enough.
        self.approximate = max(period.filter.n for period in problem.periods) > LARGE

    @cached_property
    def indices(self) -> list[Index]:
        return self.problem.indices_at(self.theta)

    @cached_property
    def plain(self) -> UnlaggedFit:
        return fit_unlagged(self.problem)

    @cached_property
    def _null_log_likelihood(self) -> float:
        problem = self.problem
        if problem.periods[0].available is not None:
            # With unequal choice sets, the intercepts alone have no closed form.
            constants = [
                _constant_only(period.regressors, self.design) for period in problem.periods
            ]
            return fit_unlagged(
                replace(problem, penalty=0 * problem.penalty), constants
            ).log_likelihood
        counts = np.array([period.counts for period in problem.periods])
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
        return float(special.xlogy(counts, shares).sum())

    @property
    def has_signal(self) -> bool:
        """Whether the features matter clearly enough to identify a lag."""
        period = self.problem.periods[0]
        count = period.regressors.size - self.design.n_intercepts * period.n_indices
        return specification.has_signal(
            self.plain.log_likelihood - self._null_log_likelihood, count
        )

    @property
    def is_robust(self) -> bool:
        """Whether the covariance rests on observed residuals."""
        return self._is_weighted or self._clusters is not None or self._cov_type == "independent"

    @cached_property
    def working_indices(self) -> list[Index]:
        """The indices that a covariance rests on."""
        return (
            self.problem.indices_at(self.theta, approximate=True)
            if self.approximate
            else self.indices
        )

    @cached_property
    def _sampling(self) -> Sampling:
        periods, theta = self.problem.periods, self.theta
        choices: list[Choice]
        if self.approximate and "working_indices" not in vars(self):
            choices = [period.approximate_choice(theta) for period in periods]
        else:
            choices = [index.choice for index in self.working_indices]
        lags = [period.lags(theta) for period in periods]
        copula = Copula(periods, choices, lags, self._seed, self._clusters)
        return Sampling(copula, self._cov_type, self._is_weighted)

    @cached_property
    def _first_stage_error(self) -> Callable[[Sequence[Influence], Sequence[Index]], Array]:
        assert self.first_stage is not None
        graphs = [graph.matrix for graph in self.problem.filter.graphs]
        graph = graphs[0] if graphs and self._cov_type == "spatial" else None
        return first_stage_error(self.first_stage, self.problem, self.theta, self._clusters, graph)

    def _covariance_of(self, influences: Sequence[Influence]) -> Array:
        if self.first_stage is None:
            return self._sampling.covariance(influences)
        added = self._first_stage_error(influences, self.working_indices)
        return self._sampling.covariance(influences) + added

    def _cluster_counts(self, periods: Sequence[Period]) -> list[int]:
        counted = np.zeros(self.problem.filter.n, bool)
        for period in periods:
            counted[period.rows] = period.weigh(np.ones(len(period.y))) > 0
        return cluster_counts(self._clusters, counted)

    @cached_property
    def unidentified(self) -> Array:
        """Where in theta the lags are that are estimated, but that the features cannot identify."""
        problem = self.problem
        lags = np.unique(problem.lag_positions[:, : self._has_lag.shape[1]][self._has_lag])
        if not len(lags) or not self.has_signal:
            return lags
        plain = self.plain
        jacobians = jacobians_at_zero(problem, plain)
        curvature = local_likelihood(problem, plain.theta, plain.choices, jacobians, True).curvature
        return lags[~independent_columns(curvature)[lags]]

    @cached_property
    def covariance(self) -> Array:
        """The covariance of theta."""
        covariance, lags = self._covariance_of(self._influence(self)), self.unidentified
        limits = self.problem.limits[lags - self.problem.n_beta]
        return specification.widen(covariance, self.theta, lags, limits)

    @cached_property
    def _instruments(self) -> list[Instruments]:
        return self.problem.instruments()

    @cached_property
    def overidentification(self) -> ChiSquare:
        """The test that the residuals are unrelated to the features and their lags."""
        problem, parts, influences = self.problem, [], []
        for period, index, own in zip(
            problem.periods, self.indices, self._instruments, strict=True
        ):
            if self.first_stage is not None:
                own = Instruments([*own.blocks, self.first_stage.outside[period.rows]])
            # Absent classes have no moments, and those of the others sum to zero.
            free = np.eye(period.n_indices)[:, np.flatnonzero(period.counts)[1:] - 1]
            Z = Regressors.of(own.blocks, period.n_indices)
            parts.append(PeriodConditions(period, Z, np.kron(own.basis, free)))
            influences.append(Influence.of(period, Z, (index.choice, parts[-1].root)))
        moments, slopes = Conditions(problem, parts).linear(
            [index.choice for index in self.indices], [index.jacobian for index in self.indices]
        )
        # The intercept of an absent class moves nothing, and λ has a moment of its own.
        slopes[:, np.abs(slopes).max(axis=0, initial=0) < 1e-7] = 0
        slopes[:, problem.lag_positions[:, len(problem.filter.lagged) :]] = 0
        test = specification.overidentification(moments, slopes, self._joint_covariance(influences))
        # With few clusters the covariance is block-diagonal, so each period must support its own.
        counts = [self._cluster_counts([each]) for each in problem.periods if each.counts.any()]
        least = int(np.median(np.min(counts, axis=1))) if counts[0] else 0
        reason = too_few_clusters(least, np.ceil(test.degrees / len(counts)), is_score=True)
        return ChiSquare(omitted=reason) if reason else test

    def _joint_covariance(self, influences: list[Influence]) -> Array:
        """Return the joint covariance of statistics of which each period has its own."""
        sizes = [part.response.shape[1] for part in influences]
        periods = np.repeat(np.arange(len(sizes)), sizes)
        places = np.eye(len(periods))
        wide = [
            replace(part, response=part.response @ places[periods == t])
            for t, part in enumerate(influences)
        ]
        # Between periods, the covariances of many moments are too noisy to invert, and are shrunk.
        count = min(self._cluster_counts(self.problem.periods), default=1)
        kept = max(0.0, 1 - 5 * len(periods) / min(count, 1_000))
        return self._covariance_of(wide) * np.where(periods == periods[:, None], 1, kept)

    @cached_property
    def instrument_strength(self) -> float:
        """The smallest first-stage F among the lags, with the classes pooled."""
        strengths = []
        for t, g in np.argwhere(self._has_lag):
            period = self.problem.periods[t]
            outcomes = period.y[:, None] == np.arange(period.n_indices == 1, len(period.counts))
            outcomes = outcomes if period.weights is None else period.centred_outcomes()
            graph, instruments = period.filter.lagged[g], self._instruments[t]
            n_fitted = int(of_large_factor(period.X[:, self.design.n_intercepts :]).sum())
            strengths.append(
                specification.first_stage_f(period.X, instruments, graph, outcomes, n_fitted)
            )
        return min(strengths)

    @property
    def _is_overidentified(self) -> bool:
        stage = self.first_stage
        has_spare = stage is not None and stage.outside.shape[1] > len(stage.positions)
        return has_spare or bool(self._has_lag.any())

    def facts(self) -> dict[str, str]:
        counts = " by ".join(f"{count:,}" for count in self._cluster_counts(self.problem.periods))
        clustered = f", {counts} clusters" * bool(counts)
        fitted = self.problem.log_likelihood([index.choice for index in self.indices])
        explained = 1 - fitted / self._null_log_likelihood if self._null_log_likelihood else 0.0
        facts = {"Covariance": self._cov_type + clustered}
        facts["Pseudo R² (McFadden, unconditional)"] = quoted(explained, ".4f")
        if self._is_overidentified:
            facts["Over-identification (Hansen J)"] = quoted(self.overidentification)
        if self._has_lag.any():
            facts["Instrument strength (first-stage F)"] = quoted(self.instrument_strength, ".1f")
        if (first_stage := self.first_stage) is not None:
            at = self.problem.n_beta - 1 - np.arange(len(first_stage.positions))
            facts[STRENGTH] = quoted(first_stage.strength(self._clusters), ".1f")
            facts[EXOGENEITY] = quoted(
                exogeneity_test(self.theta[at], self.covariance[np.ix_(at, at)])
            )
        return facts

    def cautions(self) -> list[str]:
        cautions = []
        if self._has_lag.any():
            cautions = specification.instrument_cautions(
                len(self.unidentified) > 0,
                self.overidentification,
                self.instrument_strength,
                self._cov_type,
            )
        if specification.WEAK_CAUTION in cautions and self.design.matrix.shape[1] > _MANY_FEATURES:
            cautions.append(specification.MANY_FEATURES_CAUTION)
        if (first_stage := self.first_stage) is not None:
            cautions += first_stage.cautions(self._clusters)
            cautions += (
                first_stage.invalid(self.overidentification) if self._is_overidentified else []
            )
        if self._clusters is None and len(self.problem.periods) > 1:
            cautions.append(
                "No place is known to recur, so the errors take the periods as independent. If "
                "the same units are observed again, name the column of their ids in cluster=."
            )
        return cautions
