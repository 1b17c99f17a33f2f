"""A graph or a recipe, bound to the rows that it was first given."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sklearn_spatial._graph.links import (
    csr,
    groups_of,
    positions_in,
    subgraph,
    without_links_inside,
)
from sklearn_spatial._graph.memory import FEWER_LINKS, explaining_memory
from sklearn_spatial._graph.neighbours import on_sphere
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._rows.coordinate_checks import (
    warn_if_colocated,
    warn_if_degrees_on_plane,
    warn_if_stretched,
    warn_of_unlikely_coordinates,
)
from sklearn_spatial._rows.fields import OUTLINES, SHAPES, Field, codes_of, names_in, table_columns
from sklearn_spatial._rows.geometry import centroids, check_degrees, grid_rounding
from sklearn_spatial._rows.ids import RowKeys, UnitIds, label_ranks
from sklearn_spatial._rows.periods import warn_if_stacked
from sklearn_spatial._rows.remote import fetch
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._fixed import check_has_positions, read_graph
from sklearn_spatial.weights._memo import link_once

# What weights need to know of each unit, such as its coordinates, its polygon or its group.
UnitInputs = dict[str, Array]


def take(inputs: UnitInputs, units: Array) -> UnitInputs:
    return {name: values.take(units, axis=0) for name, values in inputs.items()}


@record("source", formerly={"roster": "unit_ids"})
@dataclass
class Source:
    """Reads what the weights need to know of rows, and links units from those inputs.

    For a fixed graph the one input is ``"node"``. A recipe has one for each of its fields,
    and ``"node"`` too if any of them is a table.
    """

    unit_ids: UnitIds | None = None
    graph: Csr | None = None  # All of a fixed graph, for as long as new units can come.
    recipe: Any = None  # A copy without tables; None for a graph, and for bare locations.
    fields: dict[str, Field] = field(default_factory=dict)
    learned: UnitInputs = field(default_factory=dict)
    spherical: bool = False

    @classmethod
    def open(
        cls, name: str, weights: Any, row_keys: RowKeys, among: bool = True
    ) -> tuple["Source", UnitInputs]:
        """Bind weights to the training rows, and return their inputs.

        ``among`` says that the rows are to be linked to each other.
        """
        weights = fetch(weights)
        if not hasattr(weights, "_link"):
            ids, graph = read_graph(weights, name, row_keys.labels())
            if row_keys.rows.index is None:
                check_has_positions(weights, ids, name)
            source = cls(UnitIds.open(name, ids, graph.shape[0], row_keys), graph)
            return source, source.read(row_keys)
        weights._check()
        linkless = not weights._has_links
        if linkless and name in ("W", "M", "error_W"):
            raise ValueError(
                f"{name} is a {type(weights).__name__}, which links no units. Give it to a "
                "likelihood class by keyword, as in SpatialLogitML(field=MaternField(...))."
            )
        spherical = getattr(weights, "metric", None) == "haversine"
        fields = {
            key: Field.open(
                name if linkless else f"{name}.{key}",
                kind,
                getattr(weights, key),
                row_keys,
                spherical,
            )
            for key, kind in weights._fields().items()
        }
        source = cls(
            unit_ids=next((item.unit_ids for item in fields.values() if item.unit_ids), None),
            recipe=None if linkless else weights._for_fit(),
            fields=fields,
            spherical="coords" in fields and fields["coords"].geographic,
        )
        inputs = source.read(row_keys)
        if "coords" in fields:
            warn_of_unlikely_coordinates(fields["coords"], inputs["coords"])
        if "coords" in fields and (among or not linkless):
            warn_if_degrees_on_plane(fields["coords"], inputs["coords"])
        if "coords" in fields and not linkless:
            source.recipe._rounding = grid_rounding(inputs["coords"], source.spherical)
            if weights._limit and not getattr(weights, "adaptive", False):
                warn_if_stretched(fields["coords"], inputs["coords"], weights._limit)
            if among and row_keys.period_codes is None:
                groups = codes_of(inputs["exclude_same"]) if "exclude_same" in inputs else None
                warn_if_stacked(name, row_keys.rows, inputs["coords"], groups)
            if among and (k := weights._nearest):
                warn_if_colocated(name, inputs["coords"], row_keys.period_codes, k)
        source.learned = weights._learn(source._with_points(inputs), source.spherical)
        return source, inputs

    @property
    def has_links(self) -> bool:
        return self.recipe is not None or not self.fields

    @property
    def has_points(self) -> bool:
        return "coords" in self.fields

    @cached_property
    def reversed_graph(self) -> Csr:
        return sparse.csr_array(self.graph).T.tocsr()

    def id_sets(self) -> list[UnitIds]:
        listed = [item.unit_ids for item in self.fields.values()] or [self.unit_ids]
        return [unit_ids for unit_ids in listed if unit_ids is not None]

    def columns(self, rows: Rows) -> Iterator[int | None]:
        """Yield the positions of the columns of ``X`` that are not features."""
        for key, item in self.fields.items():
            if self.recipe is None or key not in self.recipe._also_features:
                yield from (rows.position(name, item.name) for name in item.names or [])

    def read(self, row_keys: RowKeys) -> UnitInputs:
        if self.unit_ids is not None and not self.fields:
            return {"node": self.unit_ids.match(row_keys)}
        inputs = {}
        for key, item in self.fields.items():
            inputs[key], nodes = item.read(row_keys)
            if item.kind in (SHAPES, OUTLINES):
                inputs["shapes"], inputs[key] = (
                    inputs[key],
                    centroids(inputs[key][:, 0], stored=True),
                )
            if nodes is not None:
                inputs.setdefault("node", nodes)
        if self.spherical:
            check_degrees(inputs["coords"], self.fields["coords"].name)
        return inputs

    def points(self, inputs: UnitInputs) -> Array:
        """Return the locations in a Euclidean space."""
        return on_sphere(inputs["coords"]) if self.spherical else inputs["coords"]

    def _with_points(self, inputs: UnitInputs) -> UnitInputs:
        return {**inputs, "points": self.points(inputs)} if self.has_points else inputs

    def link(
        self,
        inputs: UnitInputs,
        order: Array,
        period_codes: Array | None = None,
        copies: Array | None = None,
    ) -> tuple[Csr, Array]:
        """Return a graph, and the node in it of each unit. It may have other nodes too.

        ``order`` breaks ties where the units have no ids. Links stay within a period, and
        never join two units that are copies of one row.
        """
        if self.graph is not None and period_codes is None:
            return self.graph, inputs["node"]
        if self.unit_ids is not None and not self.unit_ids.bare:
            order = np.argsort(self.unit_ids.ranks[inputs["node"]])
        pieces = [order]
        if period_codes is not None:
            pieces = [order[group] for group in groups_of(period_codes[order])]
            order = np.concatenate(pieces)
        blocks = [self._link_period(take(inputs, units)) for units in pieces]
        graph = blocks[0]
        if len(blocks) > 1:
            graph = sparse.block_diag(blocks, format="csr")
            graph = csr(graph.data, graph.indices, graph.indptr)
        if copies is not None:
            graph = without_links_inside(graph, copies[order])
        return graph, positions_in(order, len(order))

    def _link_period(self, inputs: UnitInputs) -> Csr:
        if self.recipe is None:
            return subgraph(self.graph, inputs["node"])[0]
        known = {**self._with_points(inputs), **self.learned}
        with explaining_memory(f"link {len(next(iter(inputs.values()))):,} units", FEWER_LINKS):
            graph = link_once(self.recipe, known, self.spherical)
        if "exclude_same" in inputs:
            graph = without_links_inside(graph, codes_of(inputs["exclude_same"]))
        return graph


def link_rows(recipe: Any, X: Any) -> tuple[pd.Index, Csr]:
    """Return the ids of the rows of ``X``, and a recipe's links among them in that order."""
    rows = Rows(all_units(recipe) if X is None else X)
    source, inputs = Source.open(type(recipe).__name__, recipe, RowKeys(rows))

    def keys() -> Iterator[Array]:
        # The order of a fit, except that a look at the graph needs no usable features.
        for column in rows.feature_columns(list(source.columns(rows))):
            try:
                yield rows.features([column])[:, 0]
            except (TypeError, ValueError):
                continue
        if rows.index is not None:
            yield label_ranks(rows.index)

    graph, nodes = source.link(inputs, lexical_order(keys(), rows.n))
    ids = pd.RangeIndex(rows.n) if rows.index is None else rows.index
    return ids, subgraph(graph, nodes)[0]


def all_units(recipe: Any) -> pd.DataFrame:
    """Return a frame without columns that has a row for each unit of a recipe's table."""
    key, kind = next(iter(recipe._fields().items()))
    table = fetch(getattr(recipe, key))
    if table is None or names_in(table) is not None:
        raise ValueError(f"{key} is not a table of all units, so build needs X.")
    ids, columns = table_columns(table, key, kind)
    return pd.DataFrame(index=range(len(next(iter(columns.values())))) if ids is None else ids)
