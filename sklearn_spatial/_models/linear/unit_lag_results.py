"""What the linear model shares with the local ones: one graph, and a lag for each unit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.training import TrainingData, Units
from sklearn_spatial._inference import specification
from sklearn_spatial._inference.curves import Curve
from sklearn_spatial._inference.multiplier import Multiplier, VaryingMultiplier
from sklearn_spatial._inference.response import Response, design_maps
from sklearn_spatial._inference.results import LagResults, Terms, flat_labels
from sklearn_spatial._inference.sandwich import saturating_terms
from sklearn_spatial._linalg.filter import Operator
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.varying import varying_filter
from sklearn_spatial._predict.filters import lag_graphs
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._regression.design import Design, make_design
from sklearn_spatial._types import Array


def design_of(
    training: TrainingData, settings: dict[str, Any], features: Array | None = None
) -> Design:
    """Return the design of the training features, or of others, with an intercept by period."""
    codes, labelled, weights = training.period_codes, training.labelled, training.weights
    weights = 1.0 * labelled if weights is None and not labelled.all() else weights
    return make_design(
        training.features if features is None else features,
        settings.get("fit_intercept", True),
        weights,
        codes,
        keep_aliased=np.inf > settings.get("C", np.inf),
    ).by_period(codes, labelled if weights is None else weights)


def on_user_scale(training: TrainingData, design: Design, theta: Array) -> tuple[Any, Array]:
    """Return the intercept, or each period's, and the coefficients."""
    beta, k = design.to_user @ theta[: design.matrix.shape[1]], design.n_intercepts
    if training.periods is None:
        return float(beta[:k].sum()), beta[k:]
    return beta[:k] if k else np.zeros(len(training.periods)), beta[k:]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UnitLagResults(LagResults):
    """Theta holds the design's β and then the mean lag, or the lag of each period."""

    # The covariance of theta if no coefficient varies, and the errors are independent.
    constant_covariance: Array
    is_identified: bool  # Whether the features say anything of the lag.

    @cached_property
    def graph(self) -> LagGraph | None:
        return lag_graphs(self.training).get("W")

    def operators(self, batch: JointBatch) -> Iterator[tuple[slice, Operator]]:
        lags = self.unit_lags(batch, batch.origin)["W"]
        yield slice(0, len(lags)), varying_filter(lag_graphs(self.training, batch).get("W"), lags)

    def self_influence(self, sources: Array) -> Array:
        """Return what the own targets of some training units added to their local coefficients."""
        return np.zeros(len(sources))

    def index_shifts(self, units: Units, origin: Array) -> Array | None:
        """Return what each unit's place adds to the index of a classifier."""
        return None

    def local_slopes(self, units: Units, origin: Array) -> tuple[list[int], Array]:
        """Return the features whose coefficients vary, and each unit's less their means."""
        return [], np.zeros((len(origin), 0))

    @cached_property
    def design(self) -> Design:
        return design_of(self.training, self.settings)

    def sampling_covariance(self) -> Array:
        """Return the covariance of theta, taking the lag to be identified."""
        return self.constant_covariance

    @cached_property
    def covariance(self) -> Array:
        covariance = self.sampling_covariance()
        if self.graph is None or self.is_identified:
            return covariance
        lags = np.arange(self.design.matrix.shape[1], len(self.theta))
        return specification.widen(covariance, self.theta, lags, 1 / self.graph.radius)

    @property
    def terms(self) -> Terms:
        labels = flat_labels(self.training, self.design.has_intercept, self.has_period_lags)
        to_user = self.design.parameter_map(len(self.theta) - self.design.matrix.shape[1])
        marked = saturating_terms(self.training, self.design.has_intercept)
        lacking = np.append(np.full(self.design.n_intercepts, marked[0]), marked[1:])
        return Terms(labels, to_user[: len(labels)], np.flatnonzero(lacking))

    def coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = super().coefficient_table(alpha)
        if self.graph is None or self.is_identified:
            return table
        rows = np.arange(len(self.design.to_user), len(table))
        return specification.with_stable_region(table, rows, 1 / self.graph.radius)

    def response_at(self, theta: Array, curve: Curve) -> Response:
        first = self.design.matrix.shape[1]

        def multiplier(batch: JointBatch, precise: bool) -> Multiplier:
            positions = np.full(len(batch.origin), first)
            if len(theta) > first + 1:
                positions += batch.period_codes
            graph = lag_graphs(self.training, batch).get("W")
            lags = self.unit_lags(batch, batch.origin)["W"]
            shifts = self.index_shifts(batch, batch.origin)
            return VaryingMultiplier(graph, lags, positions, precise, shifts)

        periods = self.training.periods
        maps = design_maps(self.design, len(theta), 1 if periods is None else len(periods))
        return Response(
            theta, *maps, curve, multiplier, self.linear_predictor, None, self.local_slopes
        )

    def cautions(self) -> list[str]:
        is_due = self.graph is not None and not self.is_identified
        return [specification.UNIDENTIFIED_CAUTION] * is_due
