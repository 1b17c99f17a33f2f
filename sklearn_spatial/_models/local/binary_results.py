"""The results of the logit or probit whose lag and intercept vary over the map."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sklearn_spatial._data.training import Units
from sklearn_spatial._inference.curves import BinaryCurve
from sklearn_spatial._inference.response import Response
from sklearn_spatial._linalg.varying import LOCAL_EDGE
from sklearn_spatial._models.gmm.copula import Copula
from sklearn_spatial._models.gmm.formulation import make_problem
from sklearn_spatial._models.gmm.influence import Influence
from sklearn_spatial._models.gmm.sampling import Sampling
from sklearn_spatial._models.linear.unit_lag_results import UnitLagResults
from sklearn_spatial._models.local import errors as local_inference
from sklearn_spatial._models.local import results as shared
from sklearn_spatial._models.local.binary import lags_and_shifts, row_scales
from sklearn_spatial._predict.conditioning import Conditioning
from sklearn_spatial._predict.filters import spatial_filter
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.neighbour_labels import NeighbourLabels
from sklearn_spatial._predict.results import label_sources
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._regression.links import residual_scale
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array


@record("local_binary_results")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalBinaryResults(UnitLagResults):
    """``local`` is None if there are no links: then the model is the plain one."""

    local: shared.LocalPart | None = None
    bandwidth: float = np.inf
    conditioning: Conditioning | None = None
    n_iter: int

    def attributes(self) -> dict[str, Any]:
        rho = shared.in_row_order(self, self.estimated_lags)
        own = {"rho_": rho, "bandwidth_": self.bandwidth, "n_iter_": self.n_iter}
        return super().attributes() | own

    def local_lags(self, units: Units, origin: Array) -> Array:
        """Return the lag at each unit's place."""
        if (local := self.local) is None:
            return np.zeros(len(origin))
        deviations, limit = local.deviations(units, origin), local.lag_unit
        return limit * lags_and_shifts(self.theta[-1] / limit, deviations)[0]

    @property
    def estimated_lags(self) -> Array:
        return self.local_lags(self.training, np.arange(len(self.training.y)))

    def unit_lags(self, units: Units, origin: Array) -> dict[str, Array]:
        return {"W": self.local_lags(units, origin)}

    def index_shifts(self, units: Units, origin: Array) -> Array:
        if self.local is None:
            return np.zeros(len(origin))
        return self.local.deviations(units, origin)[:, :-1].sum(axis=1)

    def predict_jointly(self, batch: JointBatch | RowwiseBatch) -> Array:
        mean, sigma = self.reduced_form(batch)
        rows = batch.rows if isinstance(batch, JointBatch) else slice(None)
        index = mean[:, 0] / sigma + self.index_shifts(batch, batch.origin)[rows]
        if not self.is_conditional or self.local is None:
            return index
        sources = label_sources(batch)[rows] if isinstance(batch, JointBatch) else batch.origin
        index = (index - self.local.self_influence(sources))[:, None]
        return (index + self.neighbour_labels.shift(batch, index))[:, 0]

    predict_rowwise = predict_jointly

    def cache_filler(self) -> Callable[[], Any] | None:
        return self.neighbour_labels.cache_filler() if self.is_conditional else None

    @cached_property
    def neighbour_labels(self) -> NeighbourLabels:
        return NeighbourLabels(self.conditioning, self.matcher, self.trained)

    @cached_property
    def noise(self) -> local_inference.Noise:
        """The covariance of weighted sums of the residuals, given correlated neighbours."""
        assert self.local is not None
        training, link, index = self.training, self.link, self.local.expanded_at
        weights, lag_filter = shared.effective_weights(training), spatial_filter(training, {})
        period = make_problem(
            training.features, training.y, link, lag_filter, weights=weights
        ).periods[0]
        copula = Copula([period], [period.choose(index[:, None])], [self.theta[-1:]], self.seed)
        sampling = Sampling(copula, "spatial", training.is_weighted)
        scale = residual_scale(link, index) / row_scales(link, index)
        scale = (scale if weights is None else scale * np.sqrt(weights))[:, None]
        return lambda loadings: sampling.covariance([Influence.of_loadings(loadings * scale)])

    @cached_property
    def _errors(self) -> local_inference.LocalErrors:
        assert self.local is not None
        return local_inference.local_errors(self.local.surface, self.noise)

    def lag_errors(self) -> Array:
        if self.local is None:
            return np.zeros(len(self.training.y))
        return shared.lag_errors(self, self.local, self._errors)

    def local_errors(self, units: Units, rows: Any) -> Array | float:
        if (local := self.local) is None:
            return 0.0
        scales = row_scales(self.link, local.expanded_at, shared.effective_weights(self.training))
        return shared.errors_at(local, self._errors, scales, units, rows)

    def sampling_covariance(self) -> Array:
        if self.local is None:
            return self.constant_covariance
        return self.local.to_params @ self._errors.covariance @ self.local.to_params.T

    @property
    def response(self) -> Response:
        curve = BinaryCurve(self.link, columns=self.training.table_order[1:])
        return self.response_at(self.theta, curve)

    @property
    def model_name(self) -> str:
        return self.link.name

    @property
    def method(self) -> str:
        return f"{'plain' if self.local is None else 'local-likelihood'} {self.link.name}"

    def fit_facts(self) -> dict[str, str]:
        if (local := self.local) is None:
            return {}
        test = local_inference.constant_lag_test(local.surface, self.noise)
        facts = shared.window_facts(self, local, self.bandwidth, self._errors)
        return facts | shared.lag_facts(local, self.estimated_lags, test)

    def cautions(self) -> list[str]:
        if (local := self.local) is None:
            return []
        cautions = super().cautions() + shared.local_cautions(self, local)
        edge = LOCAL_EDGE * local.lag_unit
        if held := np.sum(np.abs(self.estimated_lags) > edge * (1 - 1e-9)):
            cautions.append(
                f"The lag of {held:,} units is held at the boundary, ±{edge:.3g}. Its "
                "standard error does not apply there."
            )
        return cautions
