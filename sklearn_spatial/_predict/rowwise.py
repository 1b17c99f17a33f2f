"""Scoring rows one by one: each gets what it would in a call of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from sklearn_spatial._compile import in_threads, thread_count
from sklearn_spatial._data.matching import Matcher, QueryRows
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._graph.links import groups_of
from sklearn_spatial._predict.query import QueryBatch
from sklearn_spatial._predict.query_weights import Links, links_across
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
    """Return for each unit the one that is scored for it, among those that count as one.

    That is a ``labelled`` one if any is, so that hiding its fold hides them all.
    """
    twins, n = matcher.twins, len(labelled)
    first = np.full(n, n)
    np.minimum.at(first, twins[labelled], np.flatnonzero(labelled))
    return np.where(first[twins] < n, first[twins], twins)


def shared_folds(matcher: Matcher, folds: Array) -> Array:
    """Put units that count as one in one fold, so that they are hidden together."""
    return np.where(folds < 0, folds, folds[representatives(matcher, folds >= 0)])


@dataclass(eq=False, repr=False)
class RowwiseBatch(QueryBatch):
    """Rows of one period that do not see each other: all training units, or all new."""

    training: TrainingData
    units: Array | None  # Positions in the layout; None for new rows.
    links: dict[str, Links]  # Of new rows, in each graph.
    period: int  # The period whose parameters the rows take.
    named: Array | None = None  # The very unit that each row's label names, or -1.

    @cached_property
    def _totals(self) -> Array:
        return np.sum([links.totals for links in self.links.values()], axis=0)

    @cached_property
    def trust(self) -> Array:
        """How far each new row may borrow from its neighbours, from 0 to 1."""
        trust = np.min([links.nearness for links in self.links.values()], axis=0)
        # Without islands to learn from, the model says nothing of a unit without neighbours.
        sums = self.training.row_sums.values()
        has_islands = self.training.cached("islands", lambda: not np.sum([*sums], axis=0).all())
        return trust if has_islands else trust * (self._totals > 0)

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
    for axis in query.facts[name]["coords"].T[:2]:
        values = axis[rows]
        low, high = np.quantile(values[:: 1 + len(rows) // 1_000], [0.001, 0.999])
        steps = np.clip((values - low) * (255 / (high - low or 1)), 0, 255)
        cell = cell * np.uint16(256) + steps.astype(np.uint16)
    return rows[np.argsort(cell, kind="stable")]


def chunks(training: TrainingData, query: QueryRows, rows: Array) -> list[Array]:
    """Cut some ``rows`` of a batch into chunks, each within one period."""
    slices = query.claim.slices
    links = sum(graph.nnz for graph in training.graphs.values()) / len(training.order)
    size = int(np.clip(_LINKS / max(links, 1), 256, _ROWS))
    rows = _in_patches(training, query, rows)
    whole = slices is None or not len(rows)
    parts = [rows] if whole else [rows[group] for group in groups_of(slices[rows])]  # type: ignore[index]
    return [part[start : start + size] for part in parts for start in range(0, len(part), size)]


def place(
    training: TrainingData, query: QueryRows, chunk: Array, units: Array | None = None
) -> RowwiseBatch:
    """Return a chunk of a batch as these ``units``, or as new rows with their links."""
    slices, codes = query.claim.slices, training.period_codes
    code = 0 if slices is None else int(slices[chunk[0]])
    facts = {name: take(each, chunk) for name, each in query.facts.items()}
    features, links = query.features[chunk], {}
    if units is None:
        links = {name: links_across(training, name, facts[name], code) for name in training.graphs}
    if training.lagged and units is None:
        lagged = training.cached("lagged", lambda: training.own_features[:, training.lagged])
        features = np.hstack([features, links[training.lag_graph].forward @ lagged])
    elif training.lagged:
        features = np.hstack([features, training.features[units, features.shape[1] :]])
    period = 0 if codes is None else min(code, int(codes[-1]))
    periods = None if codes is None else np.full(len(chunk), period)
    graphs = {name: each.forward for name, each in links.items()}
    return RowwiseBatch(
        features,
        graphs,
        {},
        periods,
        training.sources,
        facts,
        take(query.columns, chunk),
        np.full(len(chunk), -1) if units is None else units,
        training,
        units,
        links,
        period,
    )


def score_rowwise(
    matcher: Matcher,
    X: Any,
    score: Callable[[RowwiseBatch], Array],
    labelled: Array | None,
    verbose: int = 0,
    threads: bool = False,
) -> Array:
    """Return ``score`` for each row of ``X``.

    A row that is a training unit only to a degree is scored as that unit and as a new one,
    and gets the weighted mean. Given which units are ``labelled``, a row is scored as the one that
    stands for its unit's twins.
    """
    from tqdm.auto import tqdm

    training = matcher.training
    query = matcher.read(X, repeats=True)
    units, degree, by_name = matcher.identify_each(query)
    named = np.where(by_name, units[:, 0], -1)
    if labelled is not None and degree.any():
        units = training.cached("twins", lambda: representatives(matcher, labelled))[units]
    shares = [*zip(degree.T, units.T, strict=True), (1 - degree.sum(axis=1), None)]
    jobs = [
        (rows, share, own)
        for share, own in shares
        for rows in chunks(training, query, np.flatnonzero(share > 0))
    ]

    def work(job: tuple[Array, Array, Array | None]) -> Array:
        rows, share, own = job
        batch = place(training, query, rows, None if own is None else own[rows])
        batch.named = named[rows]
        return (score(batch).T * share[rows]).T

    result, total = np.zeros(0), sum(len(job[0]) for job in jobs)
    with tqdm(desc="Predicting", total=total, unit=" rows", disable=not verbose) as bar:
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
