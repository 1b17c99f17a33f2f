"""Which columns of ``X`` an estimator reads, found from its public parameters."""

import re
from collections.abc import Hashable, Iterator
from typing import Any, TypedDict

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from sklearn_spatial._rows.columns import COLUMN_PARAMETERS
from sklearn_spatial._rows.fields import names_in

# The parameters of our estimators, recipes and fields that name columns of X.
_ROLES = {
    "aside": (
        *("coords", "exclude_same", "region", "exact", "block", "size", "period", "cluster"),
        *COLUMN_PARAMETERS,
    ),
    "features": (
        *("formula", "durbin", "smooth", "endogenous", "local_features", "similar", "columns"),
    ),
}
_GRIDS = ("param_grid", "param_distributions")


class ColumnsRead(TypedDict):
    """The names or positions that some estimators read. A dictionary, since it is stored."""

    aside: list[Hashable]  # Read as they are in X, and no features.
    features: list[Hashable]  # Features, which must be found under these names.
    compared: list[Hashable]  # Those of them by which a recipe finds similar units.
    is_spatial: bool  # Whether the index and the geometry are read too.


def parameters(value: Any, name: str = "", owner: Any = None) -> Iterator[tuple[Any, str, Any]]:
    """Yield the owner, name and value of every parameter, through nested estimators and grids."""
    yield owner, name, value
    if hasattr(value, "get_params") and not isinstance(value, type):
        for key, item in value.get_params(deep=False).items():
            yield from parameters(item, key, value)
    elif name in _GRIDS:
        for grid in [value] if isinstance(value, dict) else value:
            for key, candidates in grid.items():
                for item in candidates if isinstance(candidates, list | tuple) else []:
                    yield from parameters(item, key.rpartition("__")[2], owner.estimator)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from [] if np.isscalar(item) else parameters(item)


def _is_ours(value: Any) -> bool:
    modules = (cls.__module__.partition(".")[0] for cls in type(value).__mro__)
    return "sklearn_spatial" in modules and not isinstance(value, Pipeline)


def _named(value: Any) -> list[Hashable]:
    if isinstance(value, dict):
        return [name for item in value.values() for name in _named(item)]
    names = [] if isinstance(value, bool) else names_in(value) or []
    # A list with repeats holds each row's label, as ``cluster`` may.
    return names if len(names) <= len(set(names)) + 1 else []


def _selected(selection: Any) -> list[Hashable]:
    """Return what a ``ColumnTransformer`` selects. A 0 stands for any use of positions."""
    if callable(selection):
        return [""]  # A name that no column has: the selector needs a frame.
    items = [0] if isinstance(selection, slice) else np.ravel(selection).tolist()
    return [item if isinstance(item, str) else 0 for item in items]


def columns_read(*estimators: Any) -> ColumnsRead:
    """Return the columns that some estimators, or weights given to ``fit``, read."""
    found = ColumnsRead(aside=[], features=[], compared=[], is_spatial=False)
    for owner, name, value in parameters(list(estimators)):
        found["is_spatial"] |= _is_ours(value)
        if isinstance(value, FrozenEstimator):
            found["features"] += list(getattr(value, "feature_names_in_", []))
        elif isinstance(value, ColumnTransformer):
            found["features"] += [key for *_, keys in value.transformers for key in _selected(keys)]
        elif not _is_ours(owner):
            continue
        elif name == "formula" and isinstance(value, str):
            words = re.findall(r"""`(.*?)`|Q\(\s*["'](.*?)["']|([^\W\d][\w.]*)""", value)
            found["features"] += ["".join(groups) for groups in words]
        elif name in _ROLES["aside"]:
            found["aside"] += _named(value)
        elif name in _ROLES["features"]:
            found["features"] += _named(value)
            found["compared"] += _named(value) * (name == "similar")
    return found


def union(first: ColumnsRead, second: ColumnsRead) -> ColumnsRead:
    return ColumnsRead(
        aside=list(dict.fromkeys(first["aside"] + second["aside"])),
        features=list(dict.fromkeys(first["features"] + second["features"])),
        compared=first["compared"] + second["compared"],
        is_spatial=first["is_spatial"] or second["is_spatial"],
    )
