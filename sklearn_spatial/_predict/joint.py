"""Rows that are predicted jointly: they are neighbours of each other too."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_spatial._data.identity import canonical_order, id_source
from sklearn_spatial._data.matching import Matcher, QueryRows
from sklearn_spatial._data.training import TrainingData, Units
from sklearn_spatial._graph.links import assemble, neighbours_of, positions_in, reachable
from sklearn_spatial._graph.order import LOCAL_ABOVE, lexical_order, local_order
from sklearn_spatial._predict.query import QueryBatch
from sklearn_spatial._rows.ids import label_ranks
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._source import take

# With more new units than one in this many, linking everything again is cheaper.
_FEW = 100


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointBatch(QueryBatch):
    """Training units and the rows to predict, with the graph among them all."""

    rows: Array  # Row r of X is unit rows[r]. Copies of a training row share its unit.
    labelled: Array  # Training units whose label counts.
    observed: Array  # The features that the labels were observed with: ``features`` if no change.
    observed_columns: dict[str, Array]  # Likewise for ``columns``.


def training_batch(training: TrainingData) -> JointBatch:
    """Return the training units, as they were trained, as a batch with a row for each."""
    units = np.arange(len(training.order))
    labelled = units == (units if training.copies is None else training.copies)
    shared = {name: getattr(training, name) for name in Units.__annotations__}
    return JointBatch(
        **shared,
        rows=units,
        origin=units,
        labelled=labelled,
        observed=training.features,
        observed_columns=training.columns,
    )


def join(matcher: Matcher, X: Any, *, hops: int | None = None) -> JointBatch:
    """Place the rows of ``X`` among the training units.

    With ``hops``, training units more than that many links from every row, in either
    direction, may be left out. Rows at the boundary are then standardised over what is left.
    """
    return _Joiner(matcher, matcher.read(X)).batch(hops)


@dataclass
class _Patch:
    """A graph that holds the new links of some units. Units from n on are the new ones."""

    graph: Csr
    unit_of_node: Array  # -1 for nodes that are no part of the batch.
    relinked: Array  # The nodes whose rows replace the training graph's.
    local: bool


class _Joiner:
    """Builds the joint batch of some rows. The new ones are numbered after the training units."""

    def __init__(self, matcher: Matcher, query: QueryRows) -> None:
        self.matcher, self.training, self.n, self.query = (
            matcher,
            matcher.training,
            matcher.n,
            query,
        )
        self.units, self.hidden = matcher.match_jointly(query)
        self.known, self.new = np.flatnonzero(self.units >= 0), np.flatnonzero(self.units < 0)
        if len(self.new) > 1:
            sources = self.training.sources
            order = canonical_order(
                query.attributes, sources, query.inputs, query.period_codes, query.index
            )
            self.new = order[self.units[order] < 0]
        self.units[self.new] = self.n + np.arange(len(self.new))

    def batch(self, hops: int | None) -> JointBatch:
        matcher, training, n, query = self.matcher, self.training, self.n, self.query
        units, known, new = self.units, self.known, self.new
        moved = {name: matcher.moved(name, query, known, units) for name in training.sources}
        patches = {
            name: self._patch(name, moved[name])
            for name in training.graphs
            if len(new) or len(moved[name])
        }
        kept = self._within(None if hops is None else hops + bool(training.lagged), patches)
        members = self._arrange(kept, patches)
        position = positions_in(members, n + len(new))
        graphs, row_sums = self._graphs(members, position, patches)

        origin = np.where(members < n, members, -1)
        rows = position[units].astype(np.intp)
        labelled = origin >= 0
        if training.copies is not None:
            labelled &= training.copies[origin] == origin
        hidden = position[np.concatenate([self.hidden, *(units[each] for each in moved.values())])]
        labelled[hidden[hidden >= 0]] = False

        def merge(old: Array, given: Array, changed: Array) -> Array:
            values = np.take(old, origin, axis=0)
            values[rows[changed]] = given[changed]
            return values

        changed = known[(query.features[known] != training.own_features[units[known]]).any(axis=1)]
        features = observed = training.with_lags(
            merge(training.own_features, query.features, new), graphs
        )
        if len(changed):
            own = merge(training.own_features, query.features, np.append(new, changed))
            features = training.with_lags(own, graphs)
        codes = None
        if training.period_codes is not None and query.period_codes is not None:
            codes = merge(training.period_codes, query.period_codes, new)
            codes = np.minimum(codes, training.period_codes[-1])
        inputs = {
            name: {
                key: merge(values, query.inputs[name][key], np.append(new, moved[name]))
                for key, values in training.inputs[name].items()
            }
            for name in training.sources
        }
        columns, observed_columns = (
            {key: merge(training.columns[key], given, some) for key, given in query.columns.items()}
            for some in (np.append(new, known), new)
        )
        return JointBatch(
            features=features,
            graphs=graphs,
            row_sums=row_sums,
            period_codes=codes,
            sources=training.sources,
            inputs=inputs,
            columns=columns,
            origin=origin,
            rows=rows,
            labelled=labelled,
            observed=observed,
            observed_columns=observed_columns,
        )

    def _patch(self, name: str, moved: Array) -> _Patch:
        """Link the new rows, and link again the units that they or the ``moved`` rows affect."""
        query, new, units = self.query, self.new, self.units
        training, n, period_codes = self.training, self.n, query.period_codes
        affected = None
        if training.periods is None and not len(moved) and len(new) * _FEW <= n:
            affected = self.matcher.searches[name][0].affected_by(take(query.inputs[name], new))
        if affected is not None:
            relinked, context = affected
        elif period_codes is None or training.period_codes is None:
            relinked = context = np.arange(n)
        else:
            changing = np.isin(training.period_codes, period_codes[np.append(new, moved)])
            relinked = context = np.flatnonzero(changing)
        members = np.append(context, n + np.arange(len(new)))

        inputs = {}
        for key, values in training.inputs[name].items():
            inputs[key] = np.concatenate([values[context], query.inputs[name][key][new]])
            inputs[key][np.searchsorted(context, units[moved])] = query.inputs[name][key][moved]
        if period_codes is not None and training.period_codes is not None:
            period_codes = np.append(training.period_codes[context], period_codes[new])
        copies = None
        if training.copies is not None:
            copies = np.append(training.copies[context], members[len(context) :])
        order = self._tie_order(context)
        graph, nodes = training.sources[name].link(inputs, order, period_codes, copies)

        unit_of_node = np.full(graph.shape[0], -1)
        unit_of_node[nodes] = members
        rows = np.append(np.searchsorted(context, relinked), len(context) + np.arange(len(new)))
        return _Patch(graph, unit_of_node, nodes[rows], affected is not None)

    def _tie_order(self, context: Array) -> Array:
        """Order units as a fit on them all would. A scenario's features move no link."""
        training, query, new = self.training, self.query, self.new
        index = query.index

        def keys() -> Any:
            for old, given in zip(training.attributes.T, query.attributes.T, strict=True):
                yield np.append(old[context], given[new])
            name = id_source(training.sources)
            if name is not None:
                nodes = np.append(
                    training.inputs[name]["node"][context], query.inputs[name]["node"][new]
                )
                yield training.sources[name].unit_ids.ranks[nodes]  # type: ignore[union-attr]
            elif training.index is not None and index is not None:
                yield label_ranks(training.index[training.order[context]].append(index[new]))
            else:
                yield np.append(training.order[context], self.n + np.arange(len(new)))

        return lexical_order(keys(), len(context) + len(new))

    def _within(self, hops: int | None, patches: dict[str, _Patch]) -> Array:
        """Return the training units that the batch needs."""
        n, graphs, known = self.n, self.training.graphs, self.units[self.known]
        if hops is None or not all(patch.local for patch in patches.values()):
            return np.arange(n)
        if not graphs or len(known) == n:
            return np.unique(known)

        steps_left = np.full(n, -1, dtype=np.int32)
        for patch in patches.values():
            focal, neighbour = _links_of(patch)
            touching = np.append(focal[neighbour >= n], neighbour[focal >= n])
            steps_left[touching[touching < n]] = hops - 1
        steps_left[known] = hops
        links = self.matcher.undirected_graph
        return np.sort(reachable(((links.indptr, links.indices),), steps_left, int(hops)))

    def _arrange(self, kept: Array, patches: dict[str, _Patch]) -> Array:
        """Return the units of the batch, each new one beside a neighbour if there are many."""
        n, new = self.n, self.new
        period_codes, codes = self.query.period_codes, self.training.period_codes
        members = np.append(kept, n + np.arange(len(new)))
        if len(members) > LOCAL_ABOVE and len(new) and patches:
            patch = next(iter(patches.values()))
            if 2 * len(new) > len(kept):
                graph = self._graphs(members, positions_in(members, n + len(new)), patches)[0]
                members = members[local_order(next(iter(graph.values())), np.arange(len(members)))]
            else:
                focal, neighbour = _links_of(patch, patch.relinked[-len(new) :])
                beside = np.full(len(new), n)
                np.minimum.at(beside, focal - n, neighbour)
                members = members[np.argsort(np.append(kept, beside), kind="stable")]
        if period_codes is not None and codes is not None:
            members = members[
                np.argsort(np.append(codes, period_codes[new])[members], kind="stable")
            ]
        return members

    def _graphs(
        self, members: Array, position: Array, patches: dict[str, _Patch]
    ) -> tuple[dict[str, Csr], dict[str, Array]]:
        training, n = self.training, self.n
        graphs, row_sums = dict(training.graphs), dict(training.row_sums)
        whole = len(members) == n == len(position)
        for name, old in training.graphs.items():
            patch = patches.get(name)
            if patch is None and whole:
                continue
            reuse, parts = members < n, []
            if patch is not None:
                columns = np.where(patch.unit_of_node >= 0, position[patch.unit_of_node], -1)
                nodes = patch.relinked[columns[patch.relinked] >= 0]
                parts.append((patch.graph, nodes, columns[nodes], columns))
                reuse[columns[nodes]] = False
            rows = np.flatnonzero(reuse)
            parts.append((old, members[rows], rows, position))
            graphs[name], row_sums[name] = assemble(parts, len(members), training.standardize)
            if training.standardize:  # The training rows were divided by their sums already.
                row_sums[name][rows] *= training.row_sums[name][members[rows]]
        return graphs, row_sums


def _links_of(patch: _Patch, nodes: Array | None = None) -> tuple[Array, Array]:
    """Return both ends, as units, of the links from some nodes; by default those relinked."""
    graph, nodes = patch.graph, patch.relinked if nodes is None else nodes
    lengths = graph.indptr[nodes + 1] - graph.indptr[nodes]
    focal = np.repeat(patch.unit_of_node[nodes], lengths)
    neighbour = patch.unit_of_node[neighbours_of(graph, nodes)]
    return focal[neighbour >= 0], neighbour[neighbour >= 0]
