"""What the two models with a lag that varies over the map share."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sklearn_spatial._data.places import Locations
from sklearn_spatial._data.training import Units
from sklearn_spatial._estimators.one_lag import OneLagModel
from sklearn_spatial._estimators.parameters import FLAG, RULES, one_of
from sklearn_spatial._estimators.prediction import Predictor
from sklearn_spatial._estimators.record import Fit, LocalPart
from sklearn_spatial._linalg.newton import Report
from sklearn_spatial._models.local.bandwidth import Smoothing
from sklearn_spatial._models.local.errors import LocalErrors, Noise, constant_lag_test, local_errors
from sklearn_spatial._models.local.mixed import Surface
from sklearn_spatial._models.local.windows import Windows
from sklearn_spatial._types import Array
from sklearn_spatial.weights._recipe import Recipe

PASSAGES = {
    "local": """\
coords : table of locations, or names in ``X``, optional
    Where the units are, in the forms that a recipe's ``coords`` takes. By default the
    recipe's own, or the geometry column of ``X``.
bandwidth : float or "cv", default="cv"
    The h of the window ``exp(-(distance / h)²)``, in the unit of the coordinates (metres
    on the sphere), or ``"cv"`` to choose it by cross-validation.
adaptive : bool, default=False
    Whether ``bandwidth`` counts neighbours: h is then the distance to the last of them.
local_intercept : bool, default=True
    Whether the intercept varies too. Without it, every regional difference in the
    target's level is put down to the lag.
metric : {"euclidean", "haversine"}, optional
    How ``coords`` is measured; ``"haversine"`` takes longitude and latitude in degrees.
    By default the recipe's metric, or else Euclidean.""",
    "local_attributes": """\
rho_ : ndarray of shape (n_samples,)
    The lag at each row of ``X``; zeros without ``W``.
rho_se_ : ndarray of shape (n_samples,)
    Its error: that of sampling, joined with an estimate of the bias of smoothing.
bandwidth_ : float
    The bandwidth used: a count if ``adaptive``, and infinite without ``W``.""",
}

# Errors are computed when first asked for, and are no part of a stored model.
_ERRORS: WeakKeyDictionary[Surface, LocalErrors] = WeakKeyDictionary()


def _is_bandwidth(value: Any) -> bool:
    if isinstance(value, str):
        return value == "cv"
    return isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0


def quartiles(values: Array) -> str:
    """Return the least value, the quartiles and the greatest, for a summary."""
    return ", ".join(f"{q:.3g}" for q in np.quantile(values, [0, 0.25, 0.5, 0.75, 1]))


_QUADRATIC = (
    " The quadratic moment overstates a strong lag when the target's mean is far from zero; "
    "intervals then covered as little as 56%. Compare with quadratic=False."
)


class LocalLagModel(OneLagModel, Predictor):
    """A model whose estimate has a ``LocalPart``, unless there are no links."""

    _rules = RULES | {
        "bandwidth": (_is_bandwidth, 'a positive number or "cv"'),
        "adaptive": FLAG,
        "local_intercept": FLAG,
        "metric": one_of(None, "euclidean", "haversine"),
        "link": one_of("logit", "probit"),
    }

    W: Any
    coords: Any
    metric: str | None

    @property
    def _surface(self) -> Any:
        local = self._fit.estimate.local
        return None if local is None else local.surface

    @property
    def _lag_unit(self) -> float:
        """What a lag of one in the surface stands for."""
        return float(self._fit.estimate.local.to_params[-1, -1])

    def _noise(self) -> Noise | None:
        """Return how the noise is correlated; None if it is independent."""
        return None

    def _weights(self) -> Array | None:
        """Return weights that add up to their worth in equal ones, as the priors assume."""
        weights = self._fit.weights
        if weights is None or not np.ptp(weights):
            return None
        weights = weights / weights.max()
        return weights * weights.sum() / (weights @ weights)

    def _varying_terms(self) -> list[str]:
        return ["lag"] * bool(self._fit.linked) + ["intercept"] * self._fit.settings[
            "local_intercept"
        ]

    def _reported_lags(self, deviations: Array) -> Array:
        return self._fit.estimate.params[-1] + self._lag_unit * deviations[:, -1]

    @contextmanager
    def _fitting_locally(self, X: Any, y: Any, W: Any, sample_weight: Any) -> Iterator[Fit]:
        weights = self.W if W is None else W
        places = None
        if self.coords is not None or not (weights is None or isinstance(weights, Recipe)):
            metric = self.metric or getattr(weights, "metric", "euclidean")
            places = Locations(self.coords, metric)
        # Only a keyword that is not None overrides the constructor's parameter.
        located = {} if places is None else {"coords": places}
        with self._fitting(X, y, sample_weight, W=W, **located) as fit:
            self.bandwidth_, self.rho_ = np.inf, np.zeros(len(fit.y))
            yield fit

    @staticmethod
    def _points(units: Units) -> Array:
        points = units.coordinates("coords" if "coords" in units.sources else "W")
        if points is None:
            raise ValueError(
                "A local lag needs each unit's location, and the recipe in W has none. Pass "
                "coords: a table of locations, or the names of the columns that hold them."
            )
        return points

    def _smoothing(self, report: Report) -> Smoothing:
        given, adaptive = self._fit.settings["bandwidth"], self._fit.settings["adaptive"]
        if adaptive and given != "cv" and not (given >= 1 and float(given).is_integer()):
            raise ValueError(
                f"With adaptive=True the bandwidth counts neighbours, so it must be a whole "
                f"number. Got {given!r} instead."
            )
        local = self._fit.settings["local_intercept"]
        windows = Windows(self._points(self._fit.training))
        return Smoothing(windows, None if given == "cv" else float(given), adaptive, local, report)

    def _keep(self, local: LocalPart, params: Array, bandwidth: float) -> None:
        self._fit.estimate.local, self._fit.estimate.params = local, params
        self.rho_[self._fit.training.order] = self._reported_lags(local.surface.deviations)
        self.bandwidth_ = bandwidth

    def _deviations(self, units: Units, origin: Array) -> Array:
        """Return δ for units whose position among the training units is ``origin``."""
        points, deviations = self._points(units), self._surface.deviations[origin]
        new = (origin < 0) | (points != self._surface.points[origin]).any(axis=1)
        if new.any():
            deviations[new] = self._surface.at(points[new])
        return deviations

    def _lags_of(self, X: Any) -> Array:
        """Return the lag that ``rho_`` would hold for each row of ``X``, new places included."""
        batch = self._join(X, 0.0)
        if self._surface is None:
            return np.zeros(len(batch.rows))
        return self._reported_lags(self._deviations(batch, batch.origin))[batch.rows]

    def _errors(self, surface: Surface) -> LocalErrors:
        if surface not in _ERRORS:
            _ERRORS[surface] = local_errors(surface, self._noise())
        return _ERRORS[surface]

    @property
    def rho_se_(self) -> Array:
        """The standard error of each row's lag, computed when first asked for."""
        check_is_fitted(self)
        errors = np.zeros(len(self.rho_))
        if self._fit.linked:
            scale = self._lag_unit
            errors[self._fit.training.order] = scale * self._errors(self._surface).total[:, -1]
            if not self._fit.estimate.identified:
                errors = np.maximum(errors, np.sqrt(self._inference().covariance[-1, -1]))
        return errors

    def _covariance(self) -> Array:
        if self._surface is None:
            return super()._covariance()
        to_params = self._fit.estimate.local.to_params
        return to_params @ self._errors(self._surface).covariance @ to_params.T

    def _local_facts(self) -> dict[str, str]:
        if self._surface is None:
            return {}
        settings = self._fit.settings
        size = (
            f"{self.bandwidth_:,} neighbours" if settings["adaptive"] else f"{self.bandwidth_:.4g}"
        )
        multiplier = self._surface.spread * self._lag_unit
        facts = {
            "Bandwidth": size + ", by cross-validation" * (settings["bandwidth"] == "cv"),
            "Varies over the map": ", ".join(self._varying_terms()),
            "Local degrees of freedom": f"{self._errors(self._surface).degrees:.1f}",
        }
        if not self._fit.linked:
            return facts
        return facts | {
            "Shrinkage of the lag (prior sd)": f"{multiplier:.2g}",
            "Local lag (min, quartiles, max)": quartiles(self.rho_),
            "Test of a constant lag": str(constant_lag_test(self._surface, self._noise())),
        }

    def _cautions(self, inference: Any) -> list[str]:
        cautions = super()._cautions(inference)
        if self._fit.linked:
            cautions.append(
                "Local errors include an estimate of the bias of smoothing; those in the tables do "
                "not. In simulations, 95% intervals for the local lag covered under 90% where the "
                "lag jumps, and where a local intercept hides its variation."
                + _QUADRATIC
                * bool(self._fit.settings.get("quadratic"))
            )
        if self._surface is not None and self._surface.is_starved():
            cautions.append(
                "Most windows hold no unit but their own. Is the bandwidth in the unit of the "
                'coordinates? Widen it, or use bandwidth="cv".'
            )
        return cautions
