"""What the two ways of predicting have in common."""

from dataclasses import dataclass

from sklearn_spatial._data.training import Units
from sklearn_spatial._types import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QueryBatch(Units):
    """Rows to predict, matched to the training units."""

    origin: Array  # Each unit's position among the training units, or -1 if it is new.
