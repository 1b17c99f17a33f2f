"""Tables that set several fits side by side."""

from sklearn_spatial.reporting._table import model_table

__all__ = ["model_table"]
