"""Cloning that shares large tables, and pickling that keeps only what is used of them."""

from typing import Any

import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_spatial._rows.fields import names_in
from sklearn_spatial._rows.remote import is_future
from sklearn_spatial._rows.table import Rows

# The parameters that take locations or a graph, perhaps in a frame that holds much else.
_TABLES = ("coords", "places", "target", "contiguity", "W", "M", "error_W")


def _is_data(value: Any) -> bool:
    """Tell a graph or a table from a setting or a nested estimator."""
    if hasattr(value, "get_params"):
        return False
    from_libpysal = any(cls.__module__.startswith("libpysal.") for cls in type(value).__mro__)
    return from_libpysal or is_future(value) or hasattr(value, "shape")


def clone_sharing_weights(estimator: Any) -> Any:
    """Clone an estimator or a recipe without copying its graphs and tables."""
    parameters = estimator.get_params(deep=False)
    shared = {name: value for name, value in parameters.items() if _is_data(value)}
    # scikit-learn clones a copy without the tables, and so keeps its own settings too.
    shell = object.__new__(type(estimator))
    vars(shell).update(vars(estimator), **dict.fromkeys(shared))
    clone = BaseEstimator.__sklearn_clone__(shell)
    vars(clone).update(shared)
    return clone


def without_extras(state: dict[str, Any]) -> dict[str, Any]:
    """Return a state whose tables hold only ids, locations and links.

    The other columns of a GeoDataFrame, such as owners' names, must not travel with a model.
    """
    own = state.get("coords", getattr(state.get("W"), "coords", None))
    axes = names_in(own) or list(getattr(own, "columns", ()))
    lean = {name: _used_part(state[name], axes) for name in _TABLES if name in state}
    return {**state, **lean}


def _used_part(table: Any, axes: list[Any]) -> Any:
    columns = list(getattr(table, "columns", ()))
    if not columns or not getattr(table, "shape", (0,))[0] or is_future(table):
        return table
    if "focal" in columns and "neighbor" in columns:
        used = [name for name in columns if name in ("focal", "neighbor", "weight")]
    elif isinstance(table, pd.DataFrame) and (shapes := Rows(table).geometry_name()) is not None:
        used = [shapes]
    elif axes and all(isinstance(axis, str) and axis in columns for axis in axes):
        used = [name for name in columns if name in axes]
    else:
        return table
    return table if used == columns else table[used]
