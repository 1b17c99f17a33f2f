"""Real data that need no download, and generators for the papers' designs."""

from sklearn_spatial.datasets._real import load_baltimore, load_lucas_county
from sklearn_spatial.datasets._simulate import make_spatial_classification

__all__ = ["load_baltimore", "load_lucas_county", "make_spatial_classification"]
