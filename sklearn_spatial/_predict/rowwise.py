"""Scoring rows one by one: each gets what it would in a call of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from sklearn_spatial._compile import in_background, in_threads, thread_count
from sklearn_spatial._data.matching import Matcher, QueryRows
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._graph.links import groups_of
from sklearn_spatial._predict.query import QueryBatch
from sklearn_spatial._predict.query_weights import Links, query_links
from sklearn_spatial._rows.fields import POINTS
from sklearn_spatial._types import Array
from sklearn_spatial.weights._source import take

# A chunk has at most this many rows, and about this many links.
_ROWS, _LINKS = 32_768, 1_000_000


def is_rowwise(training: TrainingData, new_rows: str, conditional: bool = True) -> bool:
    """Tell whether the rows of a call are scored apart from each other.

    Points can be asked for at any density, so by default they are.
    """
    if new_rows not in ("auto", "alone", "together"):
        raise ValueError(f'new_rows must be "auto", "alone" or "together"; got {new_rows!r}.')
    sources = [training.sources[name] for name in training.graphs]
    on_points = all(each.has_points and each.fields["coords"].kind == POINTS for each in sources)
    return bool(sources) and (
        new_rows == "alone" or (new_rows == "auto" and conditional and on_points)
    )


def representatives(matcher: Matcher, labelled: Array) -> Array:
    """Return for each unit the one that is scored for its group of indistinguishable units.

    That is a ``labelled`` one if any is, so that hiding its fold hides them all.
    """
    groups, n = matcher.groups, len(labelled)
    first = np.full(n, n)
    np.minimum.at(first, groups[labelled], np.flatnonzero(labelled))
    return np.where(first[groups] < n, first[groups], groups)


def shared_folds(matcher: Matcher, folds: Array) -> Array:
    """Put indistinguishable units in one fold, so that they are hidden together."""
    return np.where(folds < 0, folds, folds[representatives(matcher, folds >= 0)])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RowwiseBatch(QueryBatch):
    """Rows of one period that are not linked to each other: all training units, or all new."""

    matcher: Matcher
    units: Array | None  # Positions among the training units; None for new rows.
    links: dict[str, Links]  # Of new rows, in each graph.
    period: int  # The period whose parameters the rows take.
    named: Array  # The unit that each row's id or index label names, or -1.
    positions: Array  # The rows of X.
    shares: Array  # The weight of this batch's result in each row's prediction.

    @property
    def training(self) -> TrainingData:
        return self.matcher.training

    @cached_property
    def _totals(self) -> Array:
        return np.sum([links.totals for links in self.links.values()], axis=0)

    @cached_property
    def spatial_weight(self) -> Array:
        """How far each new row may borrow from its neighbours, from 0 to 1."""
        weight = np.min([links.nearness for links in self.links.values()], axis=0)
        # Without islands to learn from, the model says nothing of a unit without neighbours.
        return weight if self.training.has_islands else weight * (self._totals > 0)

    def mean(self, values: Array, default: Array | float = 0.0) -> Array:
        """Return the mean of the units' values over each new row's neighbours in all graphs."""
        sums = sum(links.forward @ values for links in self.links.values())
        totals = self._totals.reshape(-1, *[1] * (values.ndim - 1))
        return np.divide(sums, totals, out=np.full(np.shape(sums), default), where=totals > 0)


def _in_patches(training: TrainingData, query: QueryRows, rows: Array) -> Array:
    """Order many rows by patches of the map, so that successive searches share the cache."""
    name = next((name for name, source in training.sources.items() if source.has_points), None)
    if name is None or len(rows) <= _ROWS:
        return rows
    cell = np.zeros(len(rows), dtype=np.uint16)
    for axis in query.inputs[name]["coords"].T[:2]:
        values = axis[rows]
        low, high = np.quantile(values[:: 1 + len(rows) // 1_000], [0.001, 0.999])
        steps = np.clip((values - low) * (255 / (high - low or 1)), 0, 255)
        cell = cell * np.uint16(256) + steps.astype(np.uint16)
    return rows[np.argsort(cell, kind="stable")]


def chunks(training: TrainingData, query: QueryRows, rows: Array) -> list[Array]:
    """Cut some ``rows`` of a batch into chunks, each within one period."""
    period_codes = query.period_codes
    links = sum(graph.nnz for graph in training.graphs.values()) / len(training.order)
    size = int(np.clip(_LINKS / max(links, 1), 256, _ROWS))
    rows = _in_patches(training, query, rows)
    whole = period_codes is None or not len(rows)
    parts = [rows] if whole else [rows[group] for group in groups_of(period_codes[rows])]  # type: ignore[index]
    return [part[start : start + size] for part in parts for start in range(0, len(part), size)]


def rowwise_batch(
    matcher: Matcher,
    query: QueryRows,
    chunk: Array,
    units: Array | None,
    named: Array,
    shares: Array,
) -> RowwiseBatch:
    """Return a chunk of a batch as these ``units``, or as new rows with their links."""
    training = matcher.training
    period_codes, codes = query.period_codes, training.period_codes
    code = 0 if period_codes is None else int(period_codes[chunk[0]])
    inputs = {name: take(each, chunk) for name, each in query.inputs.items()}
    features, links = query.features[chunk], {}
    if units is None:
        links = {name: query_links(matcher, name, inputs[name], code) for name in training.graphs}
    if training.lagged and units is None:
        features = np.hstack([features, links[training.lag_graph].forward @ training.to_lag])
    elif training.lagged:
        features = np.hstack([features, training.features[units, features.shape[1] :]])
    period = 0 if codes is None else min(code, int(codes[-1]))
    periods = None if codes is None else np.full(len(chunk), period)
    graphs = {name: each.forward for name, each in links.items()}
    return RowwiseBatch(
        features=features,
        graphs=graphs,
        row_sums={},
        period_codes=periods,
        sources=training.sources,
        inputs=inputs,
        columns=take(query.columns, chunk),
        origin=np.full(len(chunk), -1) if units is None else units,
        matcher=matcher,
        units=units,
        links=links,
        period=period,
        named=named,
        positions=chunk,
        shares=shares,
    )


def score_rowwise(
    matcher: Matcher,
    X: Any,
    score: Callable[[RowwiseBatch], Array],
    labelled: Array | None,
    verbose: int = 0,
    threads: bool = False,
    cache_filler: Callable[[], Any] | None = None,
) -> Array:
    """Return ``score`` for each row of ``X``.

    A row that matches a training unit only in part is scored as that unit and as a new one, and
    gets the weighted mean. Given which units are ``labelled``, a row is scored as the
    representative of its unit's group. ``cache_filler`` fills a cache that new rows need, while
    their neighbours are sought.
    """
    from tqdm.auto import tqdm

    training = matcher.training
    query = matcher.read(X, repeats=True)
    units, weights, named = matcher.match_rowwise(query)
    if labelled is not None and weights.any():
        units = matcher.groups[units]
        if not labelled[units[weights > 0]].all():
            units = representatives(matcher, labelled)[units]
    shares = [*zip(weights.T, units.T, strict=True), (1 - weights.sum(axis=1), None)]
    jobs = [
        (rows, share, own)
        for share, own in shares
        for rows in chunks(training, query, np.flatnonzero(share > 0))
    ]

    def work(job: tuple[Array, Array, Array | None]) -> Array:
        rows, share, own = job
        own = None if own is None else own[rows]
        batch = rowwise_batch(matcher, query, rows, own, named[rows], share[rows])
        return (score(batch).T * batch.shares).T

    result, total = np.zeros(0), sum(len(job[0]) for job in jobs)
    bar = tqdm(desc="Predicting", total=total, unit=" rows", disable=not verbose)
    with bar, in_background(cache_filler if any(own is None for *_, own in jobs) else None):
        for group in _rounds(jobs, threads):
            for (rows, *_), found in zip(group, in_threads(work, group), strict=True):
                if not len(result):
                    result = np.zeros((len(units), *found.shape[1:]))
                result[rows] += found
                bar.update(len(rows))
    return result


def _rounds(jobs: list[Any], threads: bool) -> Iterator[list[Any]]:
    """Group the chunks to score at once. The first of a kind makes the tables that all need."""
    for _, kind in groupby(jobs, key=lambda job: id(job[1])):
        first, *rest = kind
        size = 4 * thread_count() if threads else 1
        yield [first]
        yield from (rest[start : start + size] for start in range(0, len(rest), size))
