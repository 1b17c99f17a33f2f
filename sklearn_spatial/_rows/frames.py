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


def _series(column: Any) -> pd.Series:
    """Convert without pyarrow, which the libraries' own ``to_pandas`` need."""
    dtype, values = column.dtype, None
    if dtype == nw.Enum:
        values = pd.Categorical(column.to_list(), list(dtype.categories), ordered=True)
    elif dtype == nw.Categorical:
        values = pd.Categorical(column.to_list())
    elif column.null_count() and (dtype.is_integer() or dtype == nw.Boolean):
        values = pd.array(column.to_list())  # As floats, long ids would run together.
    return pd.Series(column.to_numpy() if values is None else values, name=column.name)
