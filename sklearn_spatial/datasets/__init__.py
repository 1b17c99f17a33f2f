"""Real data that need no download, and generators for the papers' designs."""

from sklearn_spatial.datasets._latent import (
    make_spatial_censored,
    make_spatial_counts,
    make_spatial_nugget,
    make_spatial_ordered,
)
from sklearn_spatial.datasets._local_lag import (
    make_local_lag_classification,
    make_local_lag_regression,
)
from sklearn_spatial.datasets._panel import make_spatial_panel
from sklearn_spatial.datasets._real import load_baltimore, load_lucas_county
from sklearn_spatial.datasets._simulate import make_spatial_classification

__all__ = [
    "load_baltimore",
    "load_lucas_county",
    "make_local_lag_classification",
    "make_local_lag_regression",
    "make_spatial_censored",
    "make_spatial_classification",
    "make_spatial_counts",
    "make_spatial_nugget",
    "make_spatial_ordered",
    "make_spatial_panel",
]
