"""Pictures, in the manner of scikit-learn's ``Display`` classes. Drawing needs matplotlib."""

from sklearn_spatial.plot._comparison import ComparisonDisplay
from sklearn_spatial.plot._effects import EffectsDisplay
from sklearn_spatial.plot._graph import GraphDisplay
from sklearn_spatial.plot._map import MapDisplay
from sklearn_spatial.plot._search import SearchDisplay
from sklearn_spatial.plot._terms import TermDisplay

__all__ = [
    "ComparisonDisplay",
    "EffectsDisplay",
    "GraphDisplay",
    "MapDisplay",
    "SearchDisplay",
    "TermDisplay",
]
