"""The coefficients that vary over the map, which the local regressor and classifier both hold."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sklearn_spatial._data.training import TrainingData, Units
from sklearn_spatial._graph.neighbours import tree_of
from sklearn_spatial._inference.specification import ChiSquare
from sklearn_spatial._inference.summary import quoted
from sklearn_spatial._models.linear.unit_lag_results import UnitLagResults
from sklearn_spatial._models.local.errors import LocalErrors
from sklearn_spatial._models.local.mixed import Surface
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array


@record("local_part")
@dataclass(frozen=True, eq=False)
class LocalPart:
    """What varies over the map. ``to_params`` takes the surface's γ to theta."""

    surface: Surface
    to_params: Array
    own_part: Array  # What each unit's own target adds to its fitted value, through its window.
    # The regressor's lagged target, or the index at which the classifier was last linearised.
    expanded_at: Array
    # The features whose coefficients vary, and the matrix that takes the surface's δ to the
    # departures of the user's intercept and of those coefficients.
    features: list[int] = field(default_factory=list)
    to_user: Array | None = None

    @property
    def lag_unit(self) -> float:
        """What a lag of one in the surface stands for."""
        return float(self.to_params[-1, -1])

    def deviations(self, units: Units, origin: Array) -> Array:
        """Return δ for units whose position among the training units is ``origin``."""
        points, deviations = points_of(units), self.surface.deviations[origin]
        new = (origin < 0) | (points != self.surface.points[origin]).any(axis=1)
        if new.any():
            deviations[new] = self.surface.at(points[new])
        return deviations

    def self_influence(self, sources: Array) -> Array:
        return np.where(sources < 0, 0.0, self.own_part[sources])


def points_of(units: Units) -> Array:
    """Return the units' locations, in a Euclidean space."""
    points = units.coordinates("coords" if "coords" in units.sources else "W")
    if points is None:
        raise ValueError(
            "A local lag needs each unit's location, and the recipe in W has none. Pass "
            "coords: a table of locations, or the names of the columns that hold them."
        )
    return points


def effective_weights(training: TrainingData) -> Array | None:
    """Return unequal weights, scaled to sum to the effective sample size as the priors assume."""
    if training.weights is None or not np.ptp(training.weights):
        return None
    weights = training.weights / training.weights.max()
    return weights * weights.sum() / (weights @ weights)


def in_row_order(results: UnitLagResults, values: Array) -> Array:
    """Return the training units' values in the order of the rows of ``X``."""
    return values[np.argsort(results.training.order)]


def lag_errors(results: UnitLagResults, local: LocalPart, errors: LocalErrors) -> Array:
    """Return the standard error of each training unit's lag."""
    found = local.lag_unit * errors.total[:, -1]
    return found if results.is_identified else np.maximum(found, results.covariance[-1, -1] ** 0.5)


def errors_at(
    local: LocalPart, errors: LocalErrors, scales: Array, units: Units, rows: Any
) -> Array:
    """Return the error of the local terms at the training unit nearest to each row.

    The rows of the local regression were multiplied by ``scales``.
    """
    nearest = tree_of(local.surface.points).query(points_of(units)[rows])[1]
    terms = local.surface.problem.local_regressors * errors.total / scales[:, None]
    return np.linalg.norm(terms[nearest], axis=1)[:, None]


def quartiles(values: Array) -> str:
    """Return the least value, the quartiles and the greatest, for a summary."""
    return ", ".join(f"{q:.3g}" for q in np.quantile(values, [0, 0.25, 0.5, 0.75, 1]))


def window_facts(
    results: UnitLagResults, local: LocalPart, bandwidth: float, errors: LocalErrors
) -> dict[str, str]:
    """Return the summary's lines on the windows, and on what varies in them."""
    settings, training = results.settings, results.training
    size = f"{bandwidth:,} neighbours" if settings["adaptive"] else f"{bandwidth:.4g}"
    varying = ["lag"] * bool(training.linked) + ["intercept"] * settings["local_intercept"]
    varying += [training.feature_names[k] for k in local.features]
    return {
        "Bandwidth": size + ", by cross-validation" * (settings["bandwidth"] == "cv"),
        "Varies over the map": ", ".join(varying),
        "Local degrees of freedom": quoted(errors.degrees, ".1f"),
    }


def lag_facts(local: LocalPart, lags: Array, test: ChiSquare) -> dict[str, str]:
    """Return the summary's lines on the local lag."""
    return {
        "Shrinkage of the lag (prior sd)": quoted(local.surface.spread * local.lag_unit, ".2g"),
        "Local lag (min, quartiles, max)": quartiles(lags),
        "Test of a constant lag": quoted(test),
    }


def local_cautions(results: UnitLagResults, local: LocalPart) -> list[str]:
    applies = {
        "Local errors include an estimate of the bias of smoothing; those in the tables do not. "
        "In simulations, 95% intervals for the local lag covered under 90% where the lag jumps, "
        "and where a local intercept hides its variation.": results.graph is not None,
        "The lag is strong, and the quadratic moment then overstates it if the neighbours are many "
        "or the target's mean is far from zero, so that its intervals cover too rarely. Compare "
        "with quadratic=False.": (
            local.surface.problem.evidence is not None and results.theta[-1] > 0.4 * local.lag_unit
        ),
        "Most windows hold no unit but their own. Is the bandwidth in the unit of the "
        'coordinates? Widen it, or use bandwidth="cv".': local.surface.has_empty_windows(),
    }
    return [text for text, is_due in applies.items() if is_due]
