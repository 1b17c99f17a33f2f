"""Placing rows to predict among the units of a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._graph import assemble, csr, neighbours_of, positions_in, spread
from sklearn_spatial.weights._identity import (
    canonical_order,
    equal_to_rounding,
    id_source,
    same_place,
    sites,
    spreads,
)
from sklearn_spatial.weights._ids import Claim
from sklearn_spatial.weights._order import LOCAL_ABOVE, label_ranks, lexical_order, local_order
from sklearn_spatial.weights._periods import later_periods
from sklearn_spatial.weights._recipe import Facts
from sklearn_spatial.weights._recognition import Recogniser
from sklearn_spatial.weights._rows import Rows
from sklearn_spatial.weights._sources import take
from sklearn_spatial.weights._traps import check_fresh_index, check_lost_index, check_reordered
from sklearn_spatial.weights._units import Scene
from sklearn_spatial.weights._vicinity import Vicinity, around_nodes

if TYPE_CHECKING:
    from sklearn_spatial.weights._layout import Layout

Cached = TypeVar("Cached")

# With more new units than one in this many, linking everything again is cheaper.
_FEW = 100


@dataclass
class _Batch:
    """The rows to predict."""

    claim: Claim
    features: Array
    facts: dict[str, Facts]


@dataclass
class _Patch:
    """A graph that holds the new links of some units. Units from n on are the new ones."""

    graph: Csr
    unit_of_node: Array  # -1 for nodes that are no part of the scene.
    redone: Array  # The nodes whose rows replace the layout's.
    local: bool


class Joiner:
    """Builds the scenes of one layout."""

    def __init__(self, layout: "Layout", cache: dict[Any, Any]) -> None:
        self.layout, self._cache = layout, cache
        self.n = len(layout.order)

    def _cached(self, key: Any, make: Callable[[], Cached]) -> Cached:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def join(self, X: Any, hops: int | None) -> Scene:
        layout, n = self.layout, self.n
        batch = self._read(X)
        units, silenced = self._identify(batch)
        known = np.flatnonzero(units >= 0)
        new = np.flatnonzero(units < 0)
        if len(new) > 1:
            order = canonical_order(batch.features, layout.sources, batch.facts, batch.claim)
            new = order[units[order] < 0]
        units[new] = n + np.arange(len(new))

        moved = {name: self._moved(name, batch, known, units) for name in layout.sources}
        patches = {
            name: self._patch(name, batch, new, moved[name], units)
            for name in layout.graphs
            if len(new) or len(moved[name])
        }
        kept = self._within(hops, units[known], patches)
        members = self._arrange(kept, batch, new, patches)
        position = positions_in(members, n + len(new))
        graphs, row_sums = self._graphs(members, position, patches)

        origin = np.where(members < n, members, -1)
        rows = position[units].astype(np.intp)
        labelled = origin >= 0
        if layout.copies is not None:
            labelled &= layout.copies[origin] == origin
        silenced = position[np.concatenate([silenced, *(units[each] for each in moved.values())])]
        labelled[silenced[silenced >= 0]] = False

        def merge(old: Array, given: Array, changed: Array) -> Array:
            values = np.take(old, origin, axis=0)
            values[rows[changed]] = given[changed]
            return values

        # Features that are equal to rounding stay as they were: copies cannot then disagree.
        features = merge(layout.features, batch.features, np.flatnonzero(~labelled[rows]))
        codes = None
        if layout.period_codes is not None and batch.claim.slices is not None:
            codes = merge(layout.period_codes, batch.claim.slices, new)
            codes = np.minimum(codes, layout.period_codes[-1])
        facts = {
            name: {
                key: merge(values, batch.facts[name][key], np.append(new, moved[name]))
                for key, values in layout.facts[name].items()
            }
            for name in layout.sources
        }
        return Scene(
            features, graphs, row_sums, codes, layout.sources, facts, rows, origin, labelled
        )

    def _read(self, X: Any) -> _Batch:
        layout, rows = self.layout, Rows(X)
        slices = None
        if layout.periods is not None:
            slices = later_periods(rows, layout.period, layout.periods)
        claim = Claim(rows, layout.period, slices)
        facts = {name: source.read(claim) for name, source in layout.sources.items()}
        return _Batch(claim, rows.features(layout.feature_columns), facts)

    @property
    def _spread(self) -> Array:
        return self._cached("spread", lambda: spreads(self.layout.features))

    def _unchanged(self, features: Array, units: Array) -> Array:
        return np.all(equal_to_rounding(features, self.layout.features[units], self._spread), 1)

    def _identify(self, batch: _Batch) -> tuple[Array, Array]:
        """Return each row's training unit or -1, and the units whose labels must not count."""
        if not self.layout.sources:
            return np.full(len(batch.features), -1), np.empty(0, dtype=np.intp)
        name = id_source(self.layout.sources)
        return self._by_place(batch) if name is None else self._by_id(batch, name)

    def _by_id(self, batch: _Batch, name: str) -> tuple[Array, Array]:
        layout, roster = self.layout, self.layout.sources[name].roster
        assert roster is not None

        def keys(facts: Facts, slices: Array | None) -> Array:
            return facts["node"] + (0 if slices is None else slices * len(roster.ids))

        fitted = self._cached(
            "ids", lambda: pd.Index(keys(layout.facts[name], layout.period_codes))
        )
        units = fitted.get_indexer(keys(batch.facts[name], batch.claim.slices))
        given, known = batch.features[units >= 0], units[units >= 0]
        unchanged = self._unchanged(given, known)
        if not unchanged.all():
            index = batch.claim.rows.index
            if index is None and layout.index is not None:
                check_lost_index(roster, fitted.to_numpy()[np.argsort(layout.order)], unchanged)
            features = layout.features
            check_reordered(roster, index, given, features, unchanged)
            indexes = (layout.index, index)
            check_fresh_index(roster, indexes, given, features[known], features, self._spread)
        return units, known[~unchanged]

    @property
    def _sites(self) -> Array:
        return self._cached("sites", lambda: sites(self.layout.sources, self.layout.facts))

    @property
    def _recogniser(self) -> Recogniser:
        def make() -> Recogniser:
            layout = self.layout
            labels = None if layout.index is None else layout.index[layout.order]
            return Recogniser(self._sites, layout.period_codes, layout.features, labels)

        return self._cached("recogniser", make)

    def _return_strays(self, batch: _Batch) -> None:
        """Put rows that rounding has moved back at their units' places."""
        layout, claim = self.layout, batch.claim
        if not any(source.has_points for source in layout.sources.values()):
            return
        places = sites(layout.sources, batch.facts)
        rows, hosts = self._recogniser.strays(
            places, claim.slices, batch.features, claim.rows.index
        )
        for name, facts in batch.facts.items():
            for key in {"coords", "shapes"} & set(facts):
                facts[key][rows] = layout.facts[name][key][hosts]

    def _namesakes(self, batch: _Batch, places: Array) -> tuple[Array, Array]:
        """Pair rows with the units at their place that have their label, or their position."""
        layout, slices, index = self.layout, batch.claim.slices, batch.claim.rows.index
        if (index is None or layout.index is None) and len(places) == self.n:
            in_period = slices is None or np.array_equal(slices[layout.order], layout.period_codes)  # type: ignore[arg-type]
            if in_period and same_place(places[layout.order], self._sites).all():
                return layout.order, np.arange(self.n)
        return self._recogniser.namesakes(places, slices, index)

    def _by_place(self, batch: _Batch) -> tuple[Array, Array]:
        layout, features, slices = self.layout, batch.features, batch.claim.slices
        self._return_strays(batch)
        places = sites(layout.sources, batch.facts)

        def about(rows: Array) -> tuple[Array, Array | None, Array]:
            return places[rows], None if slices is None else slices[rows], features[rows]

        named_rows, named_units = self._namesakes(batch, places)
        if layout.copies is not None:
            named_units = layout.copies[named_units]
        units = np.full(len(features), self.n)
        unchanged = self._unchanged(features[named_rows], named_units)
        np.minimum.at(units, named_rows[unchanged], named_units[unchanged])

        rest = np.flatnonzero(units == self.n)
        rows, alike = self._recogniser.lookalikes(*about(rest))
        rows = rest[rows]
        if layout.copies is not None:
            alike = layout.copies[alike]
        np.minimum.at(units, rows, alike)
        # A row that could be any of several units must hear from none of them.
        silenced = alike[alike != units[rows]]

        altered = units[named_rows] == self.n
        rows, claimed = named_rows[altered], named_units[altered]
        rest = np.setdiff1d(np.flatnonzero(units == self.n), rows)
        heirs, seats, residents = self._recogniser.successors(*about(rest))
        rows, claimed = np.append(rows, rest[heirs]), np.append(claimed, seats)
        if len(rows):
            silenced = np.concatenate([silenced, claimed, residents])
            # A unit takes the features of one row only; any other claimants are new units.
            free = ~np.isin(claimed, units)
            rows, claimed = rows[free], claimed[free]
            order = lexical_order([claimed, *features[rows].T], len(rows))
            first = order[np.unique(claimed[order], return_index=True)[1]]
            np.minimum.at(units, rows[first], claimed[first])
        return np.where(units < self.n, units, -1), silenced

    def _moved(self, name: str, batch: _Batch, known: Array, units: Array) -> Array:
        """Return the rows that give a training unit another location, group or the like."""
        moved = np.zeros(len(known), dtype=bool)
        for key, field in self.layout.sources[name].fields.items():
            if field.names is not None and len(known):
                given, old = (
                    batch.facts[name][key][known],
                    self.layout.facts[name][key][units[known]],
                )
                moved |= (given != old).any(1) if old.dtype == object else ~same_place(given, old)
        return known[moved]

    def _affected(self, name: str, batch: _Batch, new: Array) -> tuple[Array, Array] | None:
        """Return the units whose links the new ones may change, and all that those may need."""
        layout, source = self.layout, self.layout.sources[name]
        if layout.periods is not None or len(new) * _FEW > self.n:
            return None
        facts, added = layout.facts[name], take(batch.facts[name], new)
        if source.graph is not None:
            size = source.graph.shape[0]
            unit_of_node = self._cached(("nodes", name), lambda: positions_in(facts["node"], size))
            return around_nodes(source, unit_of_node, added["node"])
        if not source.has_points:
            return None
        vicinity = self._cached(("vicinity", name), lambda: Vicinity(source, source.points(facts)))
        return vicinity.around(source.points(added))

    def _patch(self, name: str, batch: _Batch, new: Array, moved: Array, units: Array) -> _Patch:
        layout, n, slices = self.layout, self.n, batch.claim.slices
        affected = None if len(moved) else self._affected(name, batch, new)
        if affected is not None:
            redone, context = affected
        elif slices is None or layout.period_codes is None:
            redone = context = np.arange(n)
        else:
            changing = np.isin(layout.period_codes, slices[np.append(new, moved)])
            redone = context = np.flatnonzero(changing)
        members = np.append(context, n + np.arange(len(new)))

        facts = {}
        for key, values in layout.facts[name].items():
            facts[key] = np.concatenate([values[context], batch.facts[name][key][new]])
            facts[key][np.searchsorted(context, units[moved])] = batch.facts[name][key][moved]
        if slices is not None and layout.period_codes is not None:
            slices = np.append(layout.period_codes[context], slices[new])
        copies = None
        if layout.copies is not None:
            copies = np.append(layout.copies[context], members[len(context) :])
        order = self._tie_order(batch, context, new)
        graph, nodes = layout.sources[name].link(facts, order, slices, copies)

        unit_of_node = np.full(graph.shape[0], -1)
        unit_of_node[nodes] = members
        rows = np.append(np.searchsorted(context, redone), len(context) + np.arange(len(new)))
        return _Patch(graph, unit_of_node, nodes[rows], affected is not None)

    def _tie_order(self, batch: _Batch, context: Array, new: Array) -> Array:
        """Order units as a fit on them all would. A scenario's features move no link."""
        layout, index = self.layout, batch.claim.rows.index

        def keys() -> Any:
            for old, given in zip(layout.features.T, batch.features.T, strict=True):
                yield np.append(old[context], given[new])
            name = id_source(layout.sources)
            if name is not None:
                nodes = np.append(
                    layout.facts[name]["node"][context], batch.facts[name]["node"][new]
                )
                yield layout.sources[name].roster.ranks[nodes]  # type: ignore[union-attr]
            elif layout.index is not None and index is not None:
                yield label_ranks(layout.index[layout.order[context]].append(index[new]))
            else:
                yield np.append(layout.order[context], self.n + np.arange(len(new)))

        return lexical_order(keys(), len(context) + len(new))

    def _within(self, hops: int | None, known: Array, patches: dict[str, _Patch]) -> Array:
        """Return the training units that the scene needs."""
        n, graphs = self.n, self.layout.graphs
        if hops is None or not all(patch.local for patch in patches.values()):
            return np.arange(n)
        if not graphs or len(known) == n:
            return np.unique(known)

        def either_way() -> Csr:
            links = sum(graph + graph.T for graph in graphs.values())
            return csr(links.data, links.indices, links.indptr)  # type: ignore[union-attr]

        steps_left = np.full(n, -1, dtype=np.int32)
        for patch in patches.values():
            focal, neighbour = _links_of(patch)
            touching = np.append(focal[neighbour >= n], neighbour[focal >= n])
            steps_left[touching[touching < n]] = hops - 1
        steps_left[known] = hops
        links = self._cached("either way", either_way)
        return np.sort(spread(links.indptr, links.indices, steps_left, int(hops)))

    def _arrange(self, kept: Array, batch: _Batch, new: Array, patches: dict[str, _Patch]) -> Array:
        """Return the units of the scene, each new one beside a neighbour if there are many."""
        n, slices, codes = self.n, batch.claim.slices, self.layout.period_codes
        members = np.append(kept, n + np.arange(len(new)))
        if len(members) > LOCAL_ABOVE and len(new) and patches:
            patch = next(iter(patches.values()))
            if 2 * len(new) > len(kept):
                graph = self._graphs(members, positions_in(members, n + len(new)), patches)[0]
                members = members[local_order(next(iter(graph.values())), np.arange(len(members)))]
            else:
                focal, neighbour = _links_of(patch, patch.redone[-len(new) :])
                beside = np.full(len(new), n)
                np.minimum.at(beside, focal - n, neighbour)
                members = members[np.argsort(np.append(kept, beside), kind="stable")]
        if slices is not None and codes is not None:
            members = members[np.argsort(np.append(codes, slices[new])[members], kind="stable")]
        return members

    def _graphs(
        self, members: Array, position: Array, patches: dict[str, _Patch]
    ) -> tuple[dict[str, Csr], dict[str, Array]]:
        layout, n = self.layout, self.n
        graphs, row_sums = dict(layout.graphs), dict(layout.row_sums)
        whole = len(members) == n == len(position)
        for name, old in layout.graphs.items():
            patch = patches.get(name)
            if patch is None and whole:
                continue
            reuse, parts = members < n, []
            if patch is not None:
                columns = np.where(patch.unit_of_node >= 0, position[patch.unit_of_node], -1)
                nodes = patch.redone[columns[patch.redone] >= 0]
                parts.append((patch.graph, nodes, columns[nodes], columns))
                reuse[columns[nodes]] = False
            rows = np.flatnonzero(reuse)
            parts.append((old, members[rows], rows, position))
            graphs[name], row_sums[name] = assemble(parts, len(members), layout.standardize)
            if layout.standardize:  # The layout's rows were divided by their sums already.
                row_sums[name][rows] *= layout.row_sums[name][members[rows]]
        return graphs, row_sums


def _links_of(patch: _Patch, nodes: Array | None = None) -> tuple[Array, Array]:
    """Return both ends, as units, of the links from some nodes; by default those redone."""
    graph, nodes = patch.graph, patch.redone if nodes is None else nodes
    lengths = graph.indptr[nodes + 1] - graph.indptr[nodes]
    focal = np.repeat(patch.unit_of_node[nodes], lengths)
    neighbour = patch.unit_of_node[neighbours_of(graph, nodes)]
    return focal[neighbour >= 0], neighbour[neighbour >= 0]
