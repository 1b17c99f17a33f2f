"""The results of the linear model whose lag, and perhaps other coefficients, vary over the map."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sklearn_spatial._data.training import Units
from sklearn_spatial._linalg.varying import LOCAL_EDGE
from sklearn_spatial._models.linear.results import LinearResults
from sklearn_spatial._models.local import results as shared
from sklearn_spatial._models.local.errors import LocalErrors, constant_lag_test, local_errors
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array


@record("local_linear_results")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalLinearResults(LinearResults):
    """``local`` is None if there are no links and no local features: then nothing varies."""

    local: shared.LocalPart | None
    bandwidth: float

    def attributes(self) -> dict[str, Any]:
        rho = shared.in_row_order(self, self.estimated_lags)
        return super().attributes() | {"rho_": rho, "bandwidth_": self.bandwidth}

    def local_lags(self, units: Units, origin: Array) -> Array:
        """Return the estimated lag at each unit's place, stable or not."""
        if self.local is None:
            return np.zeros(len(origin))
        return self.theta[-1] + self.local.lag_unit * self.local.deviations(units, origin)[:, -1]

    @property
    def estimated_lags(self) -> Array:
        return self.local_lags(self.training, np.arange(len(self.training.y)))

    def _departures(self, local: shared.LocalPart, deviations: Array) -> Array:
        """Return how far the intercept, and then each local coefficient, is from its mean."""
        intercept = local.to_params[:1, -deviations.shape[1] :]
        return deviations @ (intercept if local.to_user is None else local.to_user).T

    def _estimates(
        self, local: shared.LocalPart, units: Units, origin: Array
    ) -> tuple[Array, Array]:
        """Return the local lags, and what the local intercepts and coefficients add."""
        deviations = local.deviations(units, origin)
        departures = self._departures(local, deviations)
        slopes = np.sum(departures[:, 1:] * units.features[:, local.features], axis=1)
        return self.theta[-1] + local.lag_unit * deviations[:, -1], departures[:, 0] + slopes

    def _largest_lag(self, local: shared.LocalPart) -> float:
        return max(LOCAL_EDGE * local.lag_unit, abs(self.stable_theta[-1]))

    def lags_and_levels(self, units: Units, origin: Array) -> tuple[Array, Array]:
        if (local := self.local) is None:
            return super().lags_and_levels(units, origin)
        (estimated, levels), edge = self._estimates(local, units, origin), self._largest_lag(local)
        lags = np.clip(estimated + (self.stable_theta[-1] - self.theta[-1]), -edge, edge)
        # What a clipped lag no longer carries over from the neighbours goes to the intercept.
        if (clipped := lags != estimated).any():
            usual = local.surface.mean_at(shared.points_of(units)[clipped], local.expanded_at)
            levels[clipped] += (estimated - lags)[clipped] * usual
        return lags, levels

    def self_influence(self, sources: Array) -> Array:
        return np.zeros(len(sources)) if self.local is None else self.local.self_influence(sources)

    def local_slopes(self, units: Units, origin: Array) -> tuple[list[int], Array]:
        if (local := self.local) is None:
            return super().local_slopes(units, origin)
        return local.features, self._departures(local, local.deviations(units, origin))[:, 1:]

    def local_coefficients(self) -> Array:
        """Return the coefficients of the local features at each training unit."""
        features, departures = self.local_slopes(self.training, np.arange(len(self.training.y)))
        return self.coef[features] + departures

    def local_coefficient_errors(self) -> Array:
        if (local := self.local) is None or local.to_user is None or not local.features:
            return np.zeros((len(self.training.y), 0))
        # Each coefficient is a multiple of one of the surface's.
        errors = self._errors.total @ local.to_user[1:].T
        errors[:, self.design.aliased[local.features]] = np.nan
        return errors

    def lag_errors(self) -> Array:
        if self.local is None or self.graph is None:
            return np.zeros(len(self.training.y))
        return shared.lag_errors(self, self.local, self._errors)

    def local_errors(self, units: Units, rows: Any) -> Array | float:
        if (local := self.local) is None:
            return 0.0
        weights = shared.effective_weights(self.training)
        roots = np.ones(len(self.training.y)) if weights is None else np.sqrt(weights)
        # The regression is in units of the noise, by which to_params multiplies a coefficient.
        noise = local.to_params[
            0, -2 if self.settings["local_intercept"] else -1 - local.surface.problem.local
        ]
        return shared.errors_at(local, self._errors, np.maximum(roots, 1e-10) / noise, units, rows)

    @cached_property
    def _errors(self) -> LocalErrors:
        assert self.local is not None
        return local_errors(self.local.surface)

    def sampling_covariance(self) -> Array:
        if self.local is None:
            return self.constant_covariance
        return self.local.to_params @ self._errors.covariance @ self.local.to_params.T

    @property
    def residuals(self) -> Array:
        if (local := self.local) is None:
            return super().residuals
        y = self.training.y
        lags, levels = self._estimates(local, self.training, np.arange(len(y)))
        return y - self.design.matrix @ self.theta[:-1] - lags * local.expanded_at - levels

    @property
    def method(self) -> str:
        if self.local is None:
            return "least squares"
        if self.local.surface.problem.evidence is not None:
            return "mixed local GMM, with instruments and a quadratic moment"
        return f"mixed local {super().method}"

    def fit_facts(self) -> dict[str, str]:
        if (local := self.local) is None:
            return self.goodness_of_fit()
        facts = self.goodness_of_fit() | shared.window_facts(
            self, local, self.bandwidth, self._errors
        )
        if self.graph is not None:
            facts |= shared.lag_facts(local, self.estimated_lags, constant_lag_test(local.surface))
        for k, values in zip(local.features, self.local_coefficients().T, strict=True):
            name = self.training.feature_names[k]
            facts[f"Local {name} (min, quartiles, max)"] = shared.quartiles(values)
        return facts

    def cautions(self) -> list[str]:
        if (local := self.local) is None:
            return super().cautions()
        cautions = super().cautions() + shared.local_cautions(self, local)
        edge = self._largest_lag(local)
        if beyond := np.sum(np.abs(self.estimated_lags) > edge * (1 + 1e-6)):
            cautions.append(
                f"The lag of {beyond:,} units is beyond ±{edge:.3g}. Predictions and effects "
                "cut it there, to stay stable."
            )
        return cautions
