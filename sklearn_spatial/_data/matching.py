"""Which training units the rows to predict are."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.identity import (
    equal_to_rounding,
    id_keys,
    id_source,
    same_place,
    sites,
    spreads,
)
from sklearn_spatial._data.lost_index import check_ids_are_meant
from sklearn_spatial._data.neighbour_search import NeighbourSearch
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._data.unit_index import LocatedRows, UnitIndex
from sklearn_spatial._graph.links import csr
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._rows.columns import attributes_of, read_columns
from sklearn_spatial._rows.coordinate_checks import warn_if_off_the_map
from sklearn_spatial._rows.ids import RowKeys
from sklearn_spatial._rows.periods import later_periods
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._source import UnitInputs


@dataclass
class QueryRows:
    """The rows to predict, read as those of the fit were."""

    index: pd.Index | None
    period_codes: Array | None
    features: Array
    inputs: dict[str, UnitInputs]
    columns: dict[str, Array]
    attributes: Array


class Matcher:
    """Finds rows among the training units. It builds each search structure at its first use."""

    def __init__(self, training: TrainingData) -> None:
        self.training, self.n = training, len(training.order)
        self._id_source = id_source(training.sources)

    def read(self, X: Any, repeats: bool = False) -> QueryRows:
        """Take ``X`` apart. With ``repeats``, it may give an id twice."""
        training, rows = self.training, Rows(X)
        period_codes = None
        if training.periods is not None:
            period_codes = later_periods(rows, training.period, training.periods)
        row_keys = RowKeys(rows, training.period, period_codes, repeats)
        inputs = {name: source.read(row_keys) for name, source in training.sources.items()}
        for name, extent in self._extents.items():
            warn_if_off_the_map(training.sources[name].points(inputs[name]), extent)
        features = training.features_of(rows)
        columns = read_columns(training.named_columns.values(), rows)
        attributes = attributes_of(features, columns)
        return QueryRows(rows.index, period_codes, features, inputs, columns, attributes)

    def match_jointly(self, query: QueryRows, trust_labels: bool = True) -> tuple[Array, Array]:
        """Return each row's training unit or -1, and the units whose outcomes must be hidden.

        With ``trust_labels``, a row just beside the unit that has its index label is that unit.
        """
        none = np.empty(0, dtype=np.intp)
        if not self.training.sources:
            return np.full(len(query.features), -1), none
        if self._id_source is not None:
            return self._by_id(query, self._id_source), none
        return self._by_location(self._observations(query, trust_labels))

    def match_rowwise(self, query: QueryRows) -> tuple[Array, Array, Array]:
        """Return a few units for each row, their weights, and the unit that its label names or -1.

        What a row's weights lack of one is the weight of its being a new observation. Without
        ids, the index only tells co-located units apart.
        """
        if self._id_source is not None:
            units = self._by_id(query, self._id_source)
            return units[:, None], (units[:, None] >= 0) * 1.0, units
        rows, index = self._observations(query, trust_labels=False), self._index
        found, first = index.at_known_locations(rows)
        similar, weight = index.most_similar(first, rows.attributes[found])
        shape = len(rows.places), weight.shape[1]
        units, weights, named = np.full(shape, -1, np.int32), np.zeros(shape), np.full(shape[0], -1)
        units[found], weights[found] = similar, weight
        # Rows that all equal some unit need no index, which may be a new one.
        if index.often_colocated and not self.is_unchanged(query, found, similar[:, 0]).all():
            labelled, own = self._by_label(rows)
            # Tools that stack or mask rows number them anew, which puts labels at wrong locations.
            if (index.label_codes(rows.take(np.setdiff1d(found, labelled))) < 0).all():
                named[labelled] = units[labelled, 0] = own
                weights[labelled] = np.eye(shape[1])[0]
        return units, weights, named

    def is_unchanged(self, query: QueryRows, rows: Array, units: Array) -> Array:
        """Tell which rows have the attributes of their units, up to rounding."""
        given, known = query.attributes[rows], self.training.attributes[units]
        same = np.all(given == known, 1)
        same[~same] = np.all(equal_to_rounding(given[~same], known[~same], self._spread), 1)
        return same

    def moved(self, name: str, query: QueryRows, known: Array, units: Array) -> Array:
        """Return the ``known`` rows that give their unit another location, group or the like."""
        moved = np.zeros(len(known), dtype=bool)
        for key, field in self.training.sources[name].fields.items():
            if field.names is not None and len(known):
                new, old = query.inputs[name][key][known], self.training.inputs[name][key]
                old = old[units[known]]
                moved |= (new != old).any(1) if old.dtype == object else ~same_place(new, old)
        return known[moved]

    @cached_property
    def groups(self) -> Array:
        """For each unit, the first of those that cannot be told from it row by row."""
        return self._index.groups if self._id_source is None else np.arange(self.n)

    @cached_property
    def searches(self) -> dict[str, list[NeighbourSearch]]:
        """For each graph and each period, the search for the neighbours of new rows."""
        codes = self.training.period_codes
        ends = [0, self.n] if codes is None else np.searchsorted(codes, range(codes[-1] + 2))
        return {
            name: [NeighbourSearch(self.training, name, slice(*each)) for each in pairwise(ends)]
            for name in self.training.graphs
        }

    @cached_property
    def undirected_graph(self) -> Csr:
        """The links of all the graphs, in both directions."""
        links: Any = sum(graph + graph.T for graph in self.training.graphs.values())
        return csr(links.data, links.indices, links.indptr)

    @cached_property
    def _index(self) -> UnitIndex:
        training = self.training
        labels = None if training.index is None else training.index[training.order]
        places = sites(training.sources, training.inputs)
        return UnitIndex(LocatedRows(places, training.period_codes, training.attributes, labels))

    @cached_property
    def _ids(self) -> pd.Index:
        return pd.Index(
            id_keys(self.training.inputs[str(self._id_source)], self.training.period_codes)
        )

    @cached_property
    def _spread(self) -> Array:
        return spreads(self.training.attributes)

    @cached_property
    def _extents(self) -> dict[str, Array]:
        """The corners of the bounding box, for each recipe whose coordinates are in ``X``."""
        return {
            name: np.array([[each.min(), each.max()] for each in source.points(inputs).T]).T
            for name, source in self.training.sources.items()
            for inputs in [self.training.inputs[name]]
            if source.has_points and source.fields["coords"].names is not None
        }

    def _by_id(self, query: QueryRows, name: str) -> Array:
        units = self._ids.get_indexer(id_keys(query.inputs[name], query.period_codes))
        known = np.flatnonzero(units >= 0)
        if not (unchanged := self.is_unchanged(query, known, units[known])).all():
            given = query.index, query.attributes[known], units[known]
            check_ids_are_meant(self.training, name, *given, unchanged)
        return units

    def _observations(self, query: QueryRows, trust_labels: bool) -> LocatedRows:
        """Move rows that rounding has displaced back to their units, and describe all rows."""
        training, labels = self.training, query.index
        places = sites(training.sources, query.inputs)
        rows = LocatedRows(places, query.period_codes, query.attributes, labels)
        if any(source.has_points for source in training.sources.values()):
            found, units = self._index.displaced(
                rows if trust_labels else rows._replace(labels=None)
            )
            for name, inputs in query.inputs.items() if len(found) else []:
                for key in {"coords", "shapes"} & set(inputs):
                    inputs[key][found] = training.inputs[name][key][units]
        return rows  # Its places are the array of coordinates that was just corrected.

    def _by_label(self, rows: LocatedRows) -> tuple[Array, Array]:
        """Pair rows with the units at their location that have their label, or their position."""
        units, order = self._index.units, self.training.order
        if (rows.labels is None or units.labels is None) and len(rows.places) == self.n:
            codes = rows.period_codes
            in_period = codes is None or np.array_equal(codes[order], units.period_codes)  # type: ignore[arg-type]
            if in_period and same_place(rows.places[order], units.places).all():
                return order, np.arange(self.n)
        return self._index.with_same_label(rows)

    def _by_location(self, rows: LocatedRows) -> tuple[Array, Array]:
        """Match by label and attributes, then by either, and last by location alone."""
        index, n, copies = self._index, self.n, self.training.copies
        units = np.full(len(rows.places), n)
        labelled, own = self._by_label(rows)
        own = own if copies is None else copies[own]
        unchanged = index.is_unchanged(rows.attributes[labelled], own)
        np.minimum.at(units, labelled[unchanged], own[unchanged])

        rest = np.flatnonzero(units == n)
        found, alike = index.with_same_attributes(rows.take(rest))
        alike = alike if copies is None else copies[alike]
        np.minimum.at(units, rest[found], alike)
        # A row that could be any of several units is conditioned on none of them.
        hidden = alike[alike != units[rest[found]]]

        changed = units[labelled] == n
        rest = np.setdiff1d(np.flatnonzero(units == n), labelled[changed])
        found, located, ambiguous = index.with_same_location(rows.take(rest))
        found, own = np.append(labelled[changed], rest[found]), np.append(own[changed], located)
        if len(found):
            # A unit takes the attributes of one row only. Other rows that match it become new
            # observations, and its outcome is hidden from them.
            free = ~np.isin(own, units)
            hidden = np.concatenate([hidden, own[~free | pd.Index(own).duplicated()], ambiguous])
            found, own = found[free], own[free]
            order = lexical_order([own, *rows.attributes[found].T], len(found))
            first = order[np.unique(own[order], return_index=True)[1]]
            np.minimum.at(units, found[first], own[first])
        return np.where(units < n, units, -1), hidden
