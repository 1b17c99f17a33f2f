"""Cutting, renumbering and standardising sparse graphs."""

import numpy as np
from scipy import sparse

from sklearn_spatial._compile import kernel, over_rows
from sklearn_spatial._types import Array, Csr

_SHORT_ROW, _LONG_ROW = 16, 512
_LARGEST = 2**31 - 1
# Fewer links are assembled sooner by NumPy than a loop for them is loaded or compiled.
_FEW_LINKS = 20_000

Fetched = tuple[Array, Array]  # Columns and weights.
Part = tuple[Csr, Array, Array, Array]


def csr(data: Array, indices: Array, indptr: Array) -> Csr:
    """Wrap the arrays of a square graph, in the types that the kernels expect."""
    n = len(indptr) - 1
    if indptr[-1] > _LARGEST:
        raise ValueError(
            f"The graph has {indptr[-1]:,} links, and at most {_LARGEST:,} are supported. "
            "Give each unit fewer neighbours."
        )
    arrays = (
        np.ascontiguousarray(data, dtype=np.float64),
        np.ascontiguousarray(indices, dtype=np.int32),
        np.ascontiguousarray(indptr, dtype=np.int32),
    )
    return sparse.csr_array(arrays, shape=(n, n))


def from_links(focal: Array, neighbour: Array, weight: Array | None, n: int) -> Csr:
    """Return the graph with the given links; repeated links add up."""
    weight = np.ones(len(focal)) if weight is None else weight
    graph = sparse.coo_array((weight, (focal, neighbour)), shape=(n, n)).tocsr()
    return csr(graph.data, graph.indices, graph.indptr)


@kernel
def _fill_both_ways(pairs: Array, weight: Array, at: Array, indices: Array, data: Array) -> None:
    for pair in range(len(pairs)):
        for end in range(2):
            unit = pairs[pair, end]
            indices[at[unit]] = pairs[pair, 1 - end]
            if len(weight):
                data[at[unit]] = weight[pair]
            at[unit] += 1


def from_pairs(pairs: Array, weight: Array | None, n: int) -> Csr:
    """Return the graph that links each row of ``pairs`` both ways. Its rows are not sorted."""
    pairs = np.ascontiguousarray(pairs, dtype=np.int64)
    indptr = np.append(0, np.cumsum(np.bincount(pairs.ravel(), minlength=n)))
    indices, data = np.empty(pairs.size, dtype=np.int32), np.ones(pairs.size)
    _fill_both_ways(pairs, np.empty(0) if weight is None else weight, indptr.copy(), indices, data)
    return csr(data, indices, indptr)


def groups_of(codes: Array) -> list[Array]:
    """Return the positions that hold each code, all in increasing order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def focal_units(graph: Csr) -> Array:
    """Return the row of each stored link."""
    return np.repeat(np.arange(graph.shape[0], dtype=np.int32), np.diff(graph.indptr))


def pattern_of(matrix: Csr) -> Csr:
    """Return the matrix with a one at each stored entry, so that no sum or product cancels."""
    ones = np.ones(matrix.nnz, np.float32)
    return sparse.csr_array((ones, matrix.indices, matrix.indptr), matrix.shape)


def common_weight(graph: Csr) -> float:
    """Return the weight that all stored links have, or 0 if they differ."""
    data = graph.data
    equal = len(data) and all((some == data[0]).all() for some in (data[:1_000], data))
    return float(data[0]) if equal else 0.0


def positions_in(chosen: Array, n: int) -> Array:
    """Return where each of ``0..n-1`` stands in ``chosen``, or -1."""
    positions = np.full(n, -1, dtype=np.int32)
    positions[chosen] = np.arange(len(chosen), dtype=np.int32)
    return positions


def ranges(starts: Array, lengths: Array) -> Array:
    """Concatenate the ranges ``start..start + length``."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1] if len(ends) else 0)


def neighbours_of(graph: Csr, units: Array) -> Array:
    """Return the neighbours of ``units``, with repeats."""
    starts = graph.indptr[units]
    return graph.indices[ranges(starts, graph.indptr[units + 1] - starts)]


@kernel
def _sort_long_row(columns: Array, data: Array, first: int, last: int) -> None:
    """Shell sort, after which the weights of a repeated link go to its last place."""
    gap = 1
    while gap < (last - first) // 9:
        gap = 3 * gap + 1
    while gap > 0:
        for at in range(first + gap, last):
            column, weight = columns[at], data[at]
            to = at
            while to - gap >= first and columns[to - gap] > column:
                columns[to], data[to] = columns[to - gap], data[to - gap]
                to -= gap
            columns[to], data[to] = column, weight
        gap //= 3
    for at in range(first + 1, last):
        if columns[at] == columns[at - 1]:
            data[at] += data[at - 1]
            data[at - 1] = 0.0


@kernel
def _fetch_rows(
    old: tuple[Array, Array], new_column: Array, begins: Array, lengths: Array, out: Fetched
) -> None:
    """Copy some rows end to end, and renumber their columns. Without old weights, copy none.

    The loops are short and separate so that the processor can overlap their cache misses.
    """
    (old_indices, old_data), (columns, weights) = old, out
    at, has_weights = np.uint64(0), len(old_data) > 0
    for row in range(len(begins)):
        for link in range(np.uint64(begins[row]), np.uint64(begins[row] + lengths[row])):
            columns[at] = old_indices[link]
            if has_weights:
                weights[at] = old_data[link]
            at += np.uint64(1)
    for link in range(len(columns)):
        columns[link] = new_column[np.uint32(columns[link])]


@kernel
def _place_rows(
    fetched: Fetched,
    rows: Array,
    target: tuple[Array, Array, Array],
    standardize: bool,
    sums: Array,
    padded: Array,
) -> None:
    """Sort fetched rows into their places; a link that is left out gets a zero weight."""
    columns, weights = fetched
    data, indices, indptr = target
    at = 0
    for row in rows:
        first, last = indptr[row], indptr[row + 1]
        length = last - first
        width = (length + _SHORT_ROW - 1) // _SHORT_ROW * _SHORT_ROW
        clashes = length > _LONG_ROW or at + width > len(columns)
        if not clashes:
            # Counting the smaller columns sorts a row without a branch to mispredict.
            for step in range(width):
                padded[step] = columns[np.uint64(at + step)] | (_LARGEST if step >= length else 0)
                padded[step] &= _LARGEST
            drift = np.int64(0)
            for step in range(length):
                smaller = np.int32(0)
                if width == _SHORT_ROW:  # A loop of fixed length is unrolled.
                    for other in range(_SHORT_ROW):
                        smaller += np.int32(padded[other] < padded[step])
                else:
                    for other in range(width):
                        smaller += np.int32(padded[other] < padded[step])
                to, link = np.uint64(first + smaller), np.uint64(at + step)
                indices[to], data[to] = columns[link], weights[link]
                drift += smaller - step
            clashes = drift != 0  # Equal columns have taken one place.
        if clashes:
            for step in range(length):
                indices[first + step], data[first + step] = columns[at + step], weights[at + step]
            _sort_long_row(indices, data, first, last)
        total = 0.0
        for slot in range(np.uint64(first), np.uint64(last)):
            if indices[slot] < 0 or indices[slot] == row:
                indices[slot], data[slot] = 0, 0.0
            total += data[slot]
        if standardize and total > 0:
            for slot in range(np.uint64(first), np.uint64(last)):
                data[slot] /= total
        sums[row] = total
        at += length


def assemble(parts: list[Part], n: int, standardize: bool = False) -> tuple[Csr, Array]:
    """Build a clean graph of ``n`` units from the rows of others, and give its row sums.

    Each part is a graph, the rows to take from it, their new numbers, and the new number of
    each of its columns, with -1 for those to leave out. The result has sorted indices, and
    no diagonal, repeated link or stored zero.
    """
    indptr, spans = np.zeros(n + 1, dtype=np.int64), []
    for graph, nodes, rows, _ in parts:
        begins = graph.indptr.take(nodes)
        spans.append((begins, graph.indptr[1:].take(nodes) - begins))
        indptr[1:][rows] = spans[-1][1]
    np.cumsum(indptr, out=indptr)
    if indptr[-1] < _FEW_LINKS:
        return _assemble_few(parts, spans, n, standardize)
    target = (np.empty(indptr[-1]), np.empty(indptr[-1], dtype=np.int32), indptr)
    sums = np.zeros(n)

    def move(graph: Csr, rows: Array, new_column: Array, begins: Array, lengths: Array) -> None:
        # Equal weights need not be fetched, which spares two cache misses in three.
        common = common_weight(graph) if 4 * len(rows) > graph.shape[0] else 0.0
        old = graph.indices, graph.data[:0] if common else graph.data

        def work(start: int, stop: int) -> None:
            some, size = slice(start, stop), lengths[start:stop].sum()
            fetched = np.empty(size, dtype=np.int32), np.full(size, common)
            _fetch_rows(old, new_column, begins[some], lengths[some], fetched)
            scratch = np.empty(_LONG_ROW, dtype=np.int32)
            _place_rows(fetched, rows[some], target, bool(standardize), sums, scratch)

        over_rows(work, len(rows), chunk=4_096)

    for (graph, _, rows, new_column), span in zip(parts, spans, strict=True):
        move(graph, rows.astype(np.int64, copy=False), new_column, *span)
    result = csr(*target)
    if result.nnz and result.data.min() == 0:
        result.eliminate_zeros()
    return result, sums


def _assemble_few(
    parts: list[Part], spans: list[tuple[Array, Array]], n: int, standardize: bool
) -> tuple[Csr, Array]:
    links = [(np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int32), np.empty(0))]
    for (graph, _, rows, new_column), (begins, lengths) in zip(parts, spans, strict=True):
        at = ranges(begins, lengths)
        links.append((np.repeat(rows, lengths), new_column[graph.indices[at]], graph.data[at]))
    focal, neighbour, weight = map(np.concatenate, zip(*links, strict=True))
    kept = (neighbour >= 0) & (neighbour != focal) & (weight != 0)
    result = from_links(focal[kept], neighbour[kept], weight[kept], n)
    sums = result @ np.ones(n)
    if standardize:
        result.data /= np.repeat(sums, np.diff(result.indptr))
    return result, sums


def subgraph(graph: Csr, nodes: Array, standardize: bool = False) -> tuple[Csr, Array]:
    """Return the graph among ``nodes``, numbered in their order, and its row sums."""
    part = (graph, nodes, np.arange(len(nodes)), positions_in(nodes, graph.shape[0]))
    return assemble([part], len(nodes), standardize)


def without_links_inside(graph: Csr, groups: Array) -> Csr:
    """Drop the links between units that have the same group code."""
    data = np.where(groups[focal_units(graph)] == groups[graph.indices], 0.0, graph.data)
    return csr(data, graph.indices, graph.indptr)


@kernel
def reachable(graphs: tuple[tuple[Array, ...], ...], steps_left: Array, hops: int) -> Array:
    """Return the units within reach, given how many steps each seed may still take.

    A step follows a link of any of the ``graphs``, each given by its ``indptr`` and ``indices``.
    ``steps_left`` is -1 away from the seeds, and is overwritten.
    """
    queue = np.empty(len(steps_left), dtype=np.int64)
    head = tail = 0
    for steps in (hops, hops - 1):
        for unit in range(len(steps_left)):
            if steps >= 0 and steps_left[unit] == steps:
                queue[tail] = unit
                tail += 1
    while head < tail:
        unit = queue[head]
        head += 1
        if steps_left[unit] <= 0:
            continue
        for indptr, indices in graphs:
            for other in indices[indptr[unit] : indptr[unit + 1]]:
                if steps_left[other] < 0:
                    steps_left[other] = steps_left[unit] - 1
                    queue[tail] = other
                    tail += 1
    return queue[:tail]
