"""The one private record that an estimator keeps of its fit. It is all that is stored."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sklearn_spatial._data.panel import places_of
from sklearn_spatial._data.training import TrainingData, Units
from sklearn_spatial._linalg.filter import SpatialFilter
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._models.gmm.separation import separating_features
from sklearn_spatial._models.local.mixed import Surface
from sklearn_spatial._regression.plain import SEPARATION
from sklearn_spatial._rows.table import examples
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array


@record("fit")
@dataclass(eq=False, repr=False)
class Fit:
    """Arrays are in the order of the layout's units."""

    training: TrainingData
    # The parameters as they were, so that a later ``set_params`` cannot mix two models.
    settings: dict[str, Any]
    seed: int
    troubles: list[str] = field(default_factory=list)
    # The target, or each unit's class as the solver numbers it. NaN or -1 if it does not count.
    y: Array = field(default_factory=lambda: np.zeros(0))
    # The solver's number for each of ``classes_``.
    ranks: Array = field(default_factory=lambda: np.zeros(0, int))
    estimate: Any = None  # A record of the class's own kind.
    labels: Any = None  # What was learnt of the neighbours' labels.
    # Sample weights times class weights, zero where the target does not count. None if not given.
    weights: Array | None = None
    # The positions in ``classes_`` in the order of an ordered categorical, if y was one.
    class_order: Array | None = None

    @property
    def labelled(self) -> Array:
        """Whether each unit's target counts: it is known, and has a weight."""
        return ~np.isnan(self.y) if self.y.dtype.kind == "f" else self.y >= 0

    @property
    def is_weighted(self) -> bool:
        """Whether the targets that count do so unequally."""
        return self.weights is not None and bool(np.ptp(self.weights[self.weights > 0]) > 0)

    @property
    def shown(self) -> Array:
        """The positions in ``classes_`` in the order of tables and plots."""
        return np.arange(len(self.ranks)) if self.class_order is None else self.class_order

    @cached_property
    def clusters(self) -> Array | None:
        """A code for each unit: the user's clusters, or else a panel's places."""
        return (
            places_of(self.training) if self.training.clusters is None else self.training.clusters
        )

    @property
    def n_clusters(self) -> int:
        """The clusters in which some target counts."""
        counted = self.labelled if self.weights is None else self.weights > 0
        return 0 if self.clusters is None else len(np.unique(self.clusters[counted]))

    @cached_property
    def linked(self) -> list[str]:
        """The weights that have links among the training units."""
        return [name for name, graph in self.training.graphs.items() if graph.nnz]

    def graphs(self, units: Units | None = None) -> dict[str, LagGraph]:
        """Return those weights among the training units, or among ``units``."""
        units = units or self.training
        return {name: LagGraph(units.graphs[name], units.row_sums[name]) for name in self.linked}

    def filter(self, units: Units | None = None) -> SpatialFilter:
        graphs, n = self.graphs(units), len((units or self.training).features)
        errors = graphs.pop("error_W", None)
        options = {k: self.settings[k] for k in ("inverse", "series_order") if k in self.settings}
        return SpatialFilter(n, list(graphs.values()), errors, **options)

    def warn(self, message: str, category: type[Warning] = UserWarning) -> None:
        """Warn now, and again in the summary."""
        if message == SEPARATION and self.y.dtype.kind != "f":
            training, intercept = self.training, self.settings.get("fit_intercept", True)
            marked = separating_features(
                training.features, self.y, training.period_codes, intercept
            )
            if names := np.array(training.feature_names)[marked].tolist():
                message += f" The features are {examples(names, 12)}."
        self.troubles.append(message)
        warnings.warn(message, category, stacklevel=4)


@record("choice_estimate")
@dataclass(eq=False)
class ChoiceEstimate:
    """A model of classes with constant lags."""

    theta: Array
    lags: Array  # By period and graph.
    strength: float  # The lags' joint reach, as that of one lag on standardised weights.
    anchor: Array | None = None  # Where GMM's last conditions were set.
    replaced: bool = False  # Whether the marginal fit stands in for a linearised one.
    sites: Any = None  # A likelihood's.


@record("linear_part")
@dataclass(eq=False)
class LinearPart:
    """What a linear model predicts with: the estimate, unless that is unstable."""

    first_stage: float
    stable: Array
    intercept: Any = 0.0  # In a panel, one for each period.
    coef: Any = None
    island_level: float = 0.0
    lags: Array | None = None  # Each period's, if they are not pooled.

    def mean(self, features: Array, codes: Array | None) -> Array:
        """Return ``α + Xβ`` for units in the periods ``codes``."""
        return features @ self.coef + (self.intercept if codes is None else self.intercept[codes])

    def lag(self, n: int, codes: Array | None) -> Array:
        """Return the lag of each of n units in the periods ``codes``."""
        return np.full(n, self.stable[-1]) if self.lags is None else self.lags[codes]


@record("local_part")
@dataclass(eq=False)
class LocalPart:
    """What varies over the map. ``to_params`` takes the surface's γ to the estimate's params."""

    surface: Surface
    to_params: Array
    own_part: Array  # What each unit's own target adds to its fitted value, through its window.
    # The regressor's lagged target, or the index at which the classifier was last linearised.
    expanded_at: Array
    # The features whose coefficients vary, and the matrix that takes the surface's δ to the
    # departures of the user's intercept and of those coefficients.
    features: list[int] = field(default_factory=list)
    to_user: Array | None = None


@record("one_lag_estimate")
@dataclass(eq=False)
class OneLagEstimate:
    """A linear model, or one whose lag varies. ``params`` are the design's β and the mean lag."""

    params: Array
    covariance: Array  # With nothing local.
    identified: bool
    strength: float = 0.0  # The largest lag, as a share of its limit.
    linear: Any = None  # A regressor's LinearPart.
    local: Any = None  # A local model's LocalPart, if it has links.
