"""What the linear lag model and the models whose lag varies share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_spatial._data.training import Units
from sklearn_spatial._estimators.labels import flat_labels
from sklearn_spatial._estimators.tables import Tabulated, Terms
from sklearn_spatial._inference import specification
from sklearn_spatial._inference.curves import Curve
from sklearn_spatial._inference.multiplier import Multiplier, VaryingMultiplier
from sklearn_spatial._inference.response import Response, design_maps
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._regression.design import Design, make_design
from sklearn_spatial._types import Array


@dataclass(frozen=True)
class OneLagInference:
    design: Design
    theta: Array
    covariance: Array
    facts: Callable[[], dict[str, str]]
    cautions: Callable[[], list[str]] = list


class OneLagModel(Tabulated):
    """A model whose estimate is a ``OneLagEstimate``."""

    def _curve(self) -> Curve:
        return Curve()

    def _shifts(self, batch: JointBatch) -> Array | None:
        """Return what each unit's place adds to its index."""
        return None

    def _departures_of(self, units: Units, origin: Array) -> tuple[list[int], Array]:
        """Return the features whose coefficients vary, and each unit's less their means."""
        return [], np.zeros((len(origin), 0))

    def _fit_facts(self, design: Design) -> dict[str, str]:
        raise NotImplementedError

    def _covariance(self) -> Array:
        """Return the covariance of the estimate's params."""
        return self._fit.estimate.covariance

    def _cautions(self, inference: Any) -> list[str]:
        is_due = bool(self._fit.linked) and not self._fit.estimate.identified
        return [specification.UNIDENTIFIED_CAUTION] * is_due

    def _graph(self) -> LagGraph | None:
        return self._fit.graphs().get("W")

    def _design(self, features: Array | None = None) -> Design:
        fit, codes = self._fit, self._fit.training.period_codes
        weights = (
            fit.weights if fit.weights is not None or fit.labelled.all() else 1.0 * fit.labelled
        )
        has_intercept, C = fit.settings.get("fit_intercept", True), fit.settings.get("C", np.inf)
        features = fit.training.features if features is None else features
        design = make_design(features, has_intercept, weights, codes, keep_aliased=np.inf > C)
        return design.by_period(codes, fit.labelled if weights is None else weights)

    def _split(self, design: Design, params: Array) -> tuple[Any, Array]:
        """Return the intercept, or each period's, and the coefficients, on the user's scale."""
        beta, k = design.to_user @ params[: design.matrix.shape[1]], design.n_intercepts
        if (periods := self._fit.training.periods) is not None:
            return (beta[:k] if k else np.zeros(len(periods))), beta[k:]
        return float(beta[:k].sum()), beta[k:]

    def _inference(self) -> OneLagInference:
        estimate, covariance, graph = self._fit.estimate, self._covariance(), self._graph()
        design = self._design()
        if graph is not None and not estimate.identified:
            lags = np.arange(design.matrix.shape[1], len(estimate.params))
            covariance = specification.widen(covariance, estimate.params, lags, 1 / graph.radius)
        return OneLagInference(design, estimate.params, covariance, lambda: self._fit_facts(design))

    def _terms(self, inference: Any) -> Terms:
        design = inference.design
        labels = flat_labels(self._fit, design.has_intercept)
        to_user = design.parameter_map(len(inference.theta) - design.matrix.shape[1])
        return Terms(labels, to_user[: len(labels)])

    def _response(self, inference: Any) -> Response:
        fit, design, linear = self._fit, inference.design, self._fit.estimate.linear
        theta, first = inference.theta if linear is None else linear.stable, design.matrix.shape[1]

        def multiplier(batch: JointBatch, precise: bool) -> Multiplier:
            positions = np.full(len(batch.origin), first)
            if len(theta) > first + 1:
                positions += batch.period_codes
            lags, graph = self._lags(batch, batch.origin)["W"], fit.graphs(batch).get("W")
            return VaryingMultiplier(graph, lags, positions, precise, self._shifts(batch))

        n_periods = 1 if fit.training.periods is None else len(fit.training.periods)
        maps = design_maps(design, len(theta), n_periods)
        return Response(
            theta, *maps, self._curve(), multiplier, self._own_part, None, self._departures_of
        )
