"""From the user's rows and weights to the units of a fit."""

from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from sklearn_spatial._compile import over_rows
from sklearn_spatial._data.identity import canonical_order, find_copies, id_source, looks_resampled
from sklearn_spatial._graph.links import positions_in, subgraph
from sklearn_spatial._graph.memory import FEWER_LINKS, explaining_memory
from sklearn_spatial._graph.neighbours import tree_of
from sklearn_spatial._graph.order import LOCAL_ABOVE, local_order
from sklearn_spatial._rows.clusters import read_clusters
from sklearn_spatial._rows.columns import NamedColumns, attributes_of, column_names, read_columns
from sklearn_spatial._rows.durbin import lagged_features
from sklearn_spatial._rows.formula import Formula
from sklearn_spatial._rows.ids import RowKeys, check_target_index
from sklearn_spatial._rows.periods import first_periods
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._source import Source, UnitInputs, take

_FEWER_FEATURES = "Use fewer features or rows: a fit needs several copies."


class Encoder(Protocol):
    """A record that turns the user's columns into features."""

    names: list[str]

    def features(self, rows: Rows) -> Array: ...


# Learns an encoder from the training rows, and the positions of the columns that it may use.
Encode = Callable[[Rows, list[int]], Encoder]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Units:
    """Arrays in unit order. They are to be read only, since batches share them with the fit."""

    features: Array
    graphs: dict[str, Csr]
    row_sums: dict[str, Array]  # Before standardising.
    period_codes: Array | None
    sources: dict[str, Source]
    inputs: dict[str, UnitInputs]
    # For each parameter that names columns of X, such as exposure: an array (units, names).
    columns: dict[str, Array] = field(default_factory=dict)

    def coordinates(self, name: str) -> Array | None:
        """Return the points of a recipe in a Euclidean space, or None if it has none."""
        source = self.sources.get(name)
        return source.points(self.inputs[name]) if source and source.has_points else None


@record("layout", formerly={"facts": "inputs"})
@dataclass(frozen=True, eq=False, repr=False)
class TrainingData(Units):
    """The units of a fit. In a panel, those of one period are consecutive."""

    order: Array  # Unit u is row order[u] of X.
    feature_names: list[str]
    feature_columns: list[int]
    periods: Array | None
    period: Hashable | None
    standardize: bool
    index: pd.Index | None  # Of X, in the order of its rows.
    copies: Array | None  # For each unit, the first that is the same row; None without repeats.
    encoder: Any = None  # An Encoder, if the features are not the columns as they are.
    clusters: Array | None = None  # A code for each unit, if the user gave clusters.
    # The own columns whose lags on ``lag_graph`` are the last features.
    lagged: list[int] = field(default_factory=list)
    lag_graph: str = "W"
    # The target, or each unit's class as the solver numbers it. NaN or -1 if it does not count.
    y: Array = field(default_factory=lambda: np.zeros(0))
    # Sample weights times class weights, zero where the target does not count. None if not given.
    weights: Array | None = None
    classes: Array | None = None  # The sorted labels of a classifier.
    # The solver's number for each of the classes.
    ranks: Array = field(default_factory=lambda: np.zeros(0, int))
    # The positions of the classes in the order of an ordered categorical, if y was one.
    class_order: Array | None = None
    # The names, and for labels the levels, of each entry of ``columns``.
    named_columns: dict[str, NamedColumns] = field(default_factory=dict)

    @cached_property
    def labelled(self) -> Array:
        """Whether each unit's target counts: it is known, and has a weight."""
        return ~np.isnan(self.y) if self.y.dtype.kind == "f" else self.y >= 0

    @property
    def is_weighted(self) -> bool:
        """Whether the targets that count do so unequally."""
        return self.weights is not None and bool(np.ptp(self.weights[self.weights > 0]) > 0)

    @property
    def table_order(self) -> Array:
        """The positions of the classes in the order of tables and plots."""
        return np.arange(len(self.ranks)) if self.class_order is None else self.class_order

    @property
    def classes_in_order(self) -> list[Any]:
        """The labels of the classes, in the order of tables and plots."""
        return [] if self.classes is None else self.classes[self.table_order].tolist()

    @property
    def class_counts(self) -> Array:
        """The number of units whose label counts, for each of the sorted classes."""
        return np.bincount(self.y[self.labelled], minlength=len(self.ranks))[self.ranks]

    @cached_property
    def linked(self) -> list[str]:
        """The names of the weights that have links among the training units."""
        return [name for name, graph in self.graphs.items() if graph.nnz]

    def explaining_memory(self) -> AbstractContextManager[None]:
        """Return a context in which a ``MemoryError`` gets the size of the problem, and a cure."""
        (n, width), links = self.features.shape, sum(each.nnz for each in self.graphs.values())
        classes = f", {len(self.ranks):,} classes" * (len(self.ranks) > 2)
        return explaining_memory(
            f"fit {n:,} units with {width:,} features{classes} and {links:,} links",
            FEWER_LINKS
            if 3 * links > n * width
            else f"Use fewer features{', classes' * bool(classes)} or rows.",
        )

    @property
    def own_features(self) -> Array:
        """The features without the neighbours' means."""
        return self.features[:, : self.features.shape[1] - len(self.lagged)]

    @cached_property
    def attributes(self) -> Array:
        """The own features and the named columns, by which rows are matched to units."""
        return attributes_of(self.own_features, self.columns)

    @cached_property
    def to_lag(self) -> Array:
        """The own features whose neighbours' means are features too."""
        return self.own_features[:, self.lagged]

    @cached_property
    def has_islands(self) -> bool:
        """Whether some unit has no neighbour in any graph."""
        return not np.sum([*self.row_sums.values()], axis=0).all()

    def with_lags(self, own: Array, graphs: Mapping[str, Csr]) -> Array:
        """Append the neighbours' means to the own features of all the units of ``graphs``."""
        return (
            np.hstack([own, graphs[self.lag_graph] @ own[:, self.lagged]]) if self.lagged else own
        )

    def features_of(self, rows: Rows) -> Array:
        """Return the features of later rows, read as those of the fit were."""
        if self.encoder is not None:
            return self.encoder.features(rows)
        return rows.features(self.feature_columns)


def read_training_data(
    X: Any,
    y: Any,
    weights: Mapping[str, Any],
    *,
    standardize: bool = True,
    period: Hashable | None = None,
    cluster: Any = None,
    formula: str | None = None,
    durbin: Any = False,
    fit_intercept: bool = True,
    encode: Encode | None = None,
    columns: Mapping[str, Any] | None = None,
) -> TrainingData:
    """Match the rows of ``X`` to units, and build the graphs among them.

    ``weights`` maps parameter names to a fixed graph, a recipe or None. ``y`` serves only
    to check the rows' identity. ``columns`` maps any of `COLUMN_PARAMETERS` to its value.
    """
    rows = Rows(X)
    period_codes, periods = (None, None) if period is None else first_periods(rows, period)
    row_keys = RowKeys(rows, period, period_codes)
    sources: dict[str, Source] = {}
    inputs: dict[str, UnitInputs] = {}
    for name, value in weights.items():
        if value is not None:
            sources[name], inputs[name] = Source.open(name, value, row_keys)
    check_target_index(rows, y, [item for each in sources.values() for item in each.id_sets()])

    taken = [column for source in sources.values() for column in source.columns(rows)]
    if period is not None:
        taken.append(rows.position(period, "period"))
    clusters, cluster_columns = read_clusters(rows, cluster)
    named = {
        key: NamedColumns.learn(key, listed, rows)
        for key, value in (columns or {}).items()
        if (listed := column_names(key, value))
    }
    taken += [rows.position(name, key) for key, each in named.items() for name in each.names]
    named_values = read_columns(named.values(), rows, fit=True)
    free = rows.feature_columns(taken + cluster_columns)
    terms = None if formula is None else Formula.learn(formula, rows, free, fit_intercept)
    encoder = terms if encode is None else encode(rows, free)
    names = rows.feature_names(free) if encoder is None else encoder.names
    gigabytes = 8 * rows.n * len(names) / 1e9
    task = f"hold {rows.n:,} rows of {len(names):,} features, {gigabytes:,.1f} GB a copy"
    with explaining_memory(task, _FEWER_FEATURES):
        features = rows.features(free) if encoder is None else encoder.features(rows)
    lagged = lagged_features(durbin, names, rows, terms)
    lag_graph = next((name for name in ("W", "error_W", "M") if name in sources), "")
    if lagged and not lag_graph:
        raise ValueError("durbin adds the neighbours' means, and the model has no weights: give W.")

    attributes = attributes_of(features, named_values)
    order = canonical_order(attributes, sources, inputs, period_codes, rows.index)
    copies = None
    if sources and id_source(sources) is None:
        copies = find_copies(order, attributes, sources, inputs, period_codes, rows.index)
    if copies is not None and rows.index is None and not looks_resampled(copies, y):
        copies = None
    linked = {
        name: source.link(inputs[name], order, period_codes, copies)
        for name, source in sources.items()
        if source.has_links
    }
    if rows.n > LOCAL_ABOVE:
        order = _order_for_locality(order, linked, sources, inputs)
    if period_codes is not None:
        order = order[np.argsort(period_codes[order], kind="stable")]

    graphs, row_sums = {}, {}
    for name in list(linked):
        graph, nodes = linked.pop(name)
        with explaining_memory(f"copy the {graph.nnz:,} links of {name}", FEWER_LINKS):
            graphs[name], row_sums[name] = subgraph(graph, nodes[order], standardize)
    for source in sources.values():
        if source.graph is not None:
            complete = period_codes is None and source.graph.shape[0] == rows.n
            source.graph = None if complete else source.graph.copy()

    unit_of_row = positions_in(order, rows.n)
    with explaining_memory(task, _FEWER_FEATURES):
        features = _reorder(features, order, unit_of_row)
        if lagged:
            features = np.hstack([features, graphs[lag_graph] @ features[:, lagged]])
    return TrainingData(
        features=features,
        graphs=graphs,
        row_sums=row_sums,
        period_codes=None if period_codes is None else period_codes[order],
        sources=sources,
        inputs={name: take(known, order) for name, known in inputs.items()},
        order=order,
        feature_names=names + [f"lag({names[k]})" for k in lagged],
        feature_columns=free if terms is None else terms.columns,
        periods=periods,
        period=period,
        standardize=bool(standardize),
        index=None if rows.index is None else rows.index.copy(deep=True),
        copies=None if copies is None else unit_of_row[copies[order]],
        encoder=encoder,
        clusters=None if clusters is None else clusters[order],
        lagged=lagged,
        lag_graph=lag_graph or "W",
        columns=take(named_values, order),
        named_columns=named,
    )


def _order_for_locality(
    order: Array,
    linked: dict[str, tuple[Csr, Array]],
    sources: dict[str, Source],
    inputs: dict[str, UnitInputs],
) -> Array:
    """Follow the first graph that has links, so that all its forms give the same order."""
    for graph, nodes in linked.values():
        if graph.nnz and graph.shape[0] == len(order):
            return positions_in(nodes, len(order))[
                local_order(graph, nodes[order].astype(np.intp))
            ].astype(np.intp)
        if graph.nnz:
            return local_order(subgraph(graph, nodes)[0], order)
    for name, source in sources.items():
        if source.has_points:
            return order[tree_of(source.points(inputs[name])[order]).indices]
    return order


def _reorder(features: Array, order: Array, unit_of_row: Array) -> Array:
    result = np.empty(features.shape)

    def move(start: int, stop: int) -> None:
        if features.flags.c_contiguous:
            np.take(features, order[start:stop], axis=0, out=result[start:stop], mode="clip")
        else:  # A frame's values lie column by column, and are best read in sequence.
            result[unit_of_row[start:stop]] = np.ascontiguousarray(features[start:stop])

    over_rows(move, len(features))
    return result
