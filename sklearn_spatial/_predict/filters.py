"""A model's spatial filter, on the training units or on a batch of rows."""

from typing import Any

from sklearn_spatial._data.training import TrainingData, Units
from sklearn_spatial._linalg.filter import SpatialFilter
from sklearn_spatial._linalg.graph import LagGraph


def lag_graphs(training: TrainingData, units: Units | None = None) -> dict[str, LagGraph]:
    """Return the graphs that have links in training: among its units, or among ``units``."""
    units = units or training
    return {name: LagGraph(units.graphs[name], units.row_sums[name]) for name in training.linked}


def spatial_filter(
    training: TrainingData, settings: dict[str, Any], units: Units | None = None
) -> SpatialFilter:
    """Return the filter on those graphs, with the kind of inverse that the settings name."""
    graphs, n = lag_graphs(training, units), len((units or training).features)
    errors = graphs.pop("error_W", None)
    options = {name: settings[name] for name in ("inverse", "series_order") if name in settings}
    return SpatialFilter(n, list(graphs.values()), errors, **options)
