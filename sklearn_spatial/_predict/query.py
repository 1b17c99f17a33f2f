"""What the two ways of predicting have in common."""

from dataclasses import dataclass

from sklearn_spatial._data.training import Units
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._source import Source, UnitInputs


@dataclass(eq=False, repr=False)
class QueryBatch(Units):
    """Rows to predict, matched to the training units."""

    features: Array
    graphs: dict[str, Csr]
    row_sums: dict[str, Array]
    period_codes: Array | None
    sources: dict[str, Source]
    facts: dict[str, UnitInputs]
    columns: dict[str, Array]
    origin: Array  # Each unit's position among the training units, or -1 if it is new.
