"""Frames of other libraries, such as polars, read column by column."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse


def as_pandas(table: Any) -> Any:
    """Return another library's frame or series as pandas, and anything else as it is.

    Its index numbers the rows, and does not identify them.
    """
    if isinstance(table, pd.DataFrame | pd.Series | np.ndarray) or sparse.issparse(table):
        return table
    wrapped = nw.from_native(table, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError(f"A {type(table).__name__} is lazy. Collect or compute it first.")
    if isinstance(wrapped, nw.Series):
        return _series(wrapped)
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({each.name: _series(each) for each in wrapped.iter_columns()})
    return table


def as_series(column: Any) -> pd.Series:
    """Return one column of any library as a Series. An Arrow dictionary becomes a categorical."""
    if hasattr(getattr(column, "type", None), "ordered"):  # An array of pyarrow's own.
        return column.to_pandas()
    column = as_pandas(column)
    if not isinstance(column, pd.Series):
        is_listed = isinstance(column, list | tuple)
        return as_series(pd.Series(column, dtype=object if is_listed else None))
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered"):
        return as_series(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)
    return column


def _series(column: Any) -> pd.Series:
    """Convert without pyarrow, which the libraries' own ``to_pandas`` need."""
    dtype, values = column.dtype, None
    if hasattr(getattr(column.to_native(), "type", None), "ordered"):
        values = as_series(column.to_native())
    elif dtype == nw.Enum:
        values = pd.Categorical(column.to_list(), list(dtype.categories), ordered=True)
    elif dtype == nw.Categorical:
        values = pd.Categorical(column.to_list())
    elif column.null_count() and (dtype.is_integer() or dtype == nw.Boolean):
        values = pd.array(column.to_list())  # As floats, long ids would run together.
    return pd.Series(column.to_numpy() if values is None else values, name=column.name)
