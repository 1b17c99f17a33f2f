"""Where each row is, for the tools that need no graph."""

from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._rows.fields import OUTLINES, POINTS, Field, table_columns
from sklearn_spatial._rows.geometry import check_degrees
from sklearn_spatial._rows.ids import RowKeys
from sklearn_spatial._rows.remote import fetch
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._types import Array
from sklearn_spatial.weights._recipe import MAX_LINKS, Recipe
from sklearn_spatial.weights._source import Source, UnitInputs, take


class Locations(Recipe):
    """Carries a model's own ``coords`` through the matching of rows to units."""

    _has_links = False
    exclude_same = None
    max_links = MAX_LINKS

    def __init__(self, coords: Any = None, metric: str = "euclidean") -> None:
        self.coords = coords
        self.metric = metric


class _Outlines(Locations):
    def _fields(self) -> dict[str, str]:
        return {"coords": OUTLINES}


def locate(
    rows: Rows, coords: Any, metric: str, outlines: bool = False
) -> tuple[Source, UnitInputs]:
    """Read the rows' locations. As in a panel, several rows may be one unit of a table.

    With ``outlines``, geometries that are more than points are kept, as the input ``"shapes"``.
    """
    labels, positions = rows.index, np.arange(rows.n)
    if labels is not None and isinstance(coords, pd.DataFrame | pd.Series):
        if labels.nlevels > 1 == coords.index.nlevels:
            labels = _unit_level(labels, coords.index)
        if not labels.equals(coords.index):
            positions = labels.unique().get_indexer(labels)
            rows = Rows(pd.DataFrame(index=labels.unique()))
    recipe = (_Outlines if outlines else Locations)(coords, metric)
    source, inputs = Source.open("coords", recipe, RowKeys(rows), among=False)
    return source, take(inputs, positions)


def read_places(source: Source, table: Any, name: str) -> Array:
    """Read a second table of locations as a source's own: in its CRS and its order of axes."""
    columns = table_columns(fetch(table), name, POINTS)[1]
    own = source.fields["coords"]
    axes = own.names or own.titles or []
    if all(isinstance(axis, str) and axis in columns for axis in axes):
        columns = {axis: columns[axis] for axis in axes}
    field = Field(name, POINTS, crs=own.crs, geographic=source.spherical)
    coords = field.read_columns(columns, first=True)
    if field.geographic and not source.spherical:
        raise ValueError(
            f"{name} are in degrees, but {own.name} measures on a plane. If the rows are in "
            f"degrees too, set metric='haversine'; otherwise use {name}.to_crs(...)."
        )
    field.check(coords)
    # One column of geometries holds two coordinates.
    if coords.shape[1] != len(axes) and (len(axes), coords.shape[1]) != (1, 2):
        raise ValueError(
            f"{name} has {coords.shape[1]} columns, but the rows have {max(len(axes), 2)} "
            "coordinates. Give only the locations."
        )
    if source.spherical:
        check_degrees(coords, name)
    return coords


def _unit_level(index: pd.Index, ids: pd.Index) -> pd.Index:
    """Return the level that holds the ids. Periods may pass for ids too, but are fewer."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    named = [level for level in levels if level.name is not None and level.name == ids.name]
    fitting = [level for level in levels if level.isin(ids).all()]
    most = max(level.nunique() for level in levels)
    return next(iter(named + [level for level in fitting if level.nunique() == most]), index)
