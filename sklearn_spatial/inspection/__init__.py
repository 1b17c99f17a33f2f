"""What a fitted model says of each variable, of changes to some units, and of groups of rows."""

from sklearn_spatial.inspection._average import average_prediction
from sklearn_spatial.inspection._effects import effects
from sklearn_spatial.inspection._scenario import scenario
from sklearn_spatial.inspection._terms import terms

__all__ = ["average_prediction", "effects", "scenario", "terms"]
