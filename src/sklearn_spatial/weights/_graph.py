"""Cutting, renumbering and standardising sparse graphs."""

import numpy as np
from scipy import sparse

from sklearn_spatial._compile import kernel, over_rows
from sklearn_spatial._types import Array, Csr


def csr(data: Array, indices: Array, indptr: Array) -> Csr:
    """Wrap the arrays of a square graph, in the types that the kernels expect."""
    n = len(indptr) - 1
    if indptr[-1] > np.iinfo(np.int32).max:
        raise ValueError(
            f"The graph has {indptr[-1]:,} links, and at most 2,147,483,647 are supported. "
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
    graph = sparse.csr_array((weight, (focal, neighbour)), shape=(n, n))
    return csr(graph.data, graph.indices, graph.indptr)


def from_pairs(first: Array, second: Array, weight: Array | None, n: int) -> Csr:
    """Return the graph that links each pair in both directions."""
    weight = None if weight is None else np.tile(weight, 2)
    return from_links(np.append(first, second), np.append(second, first), weight, n)


def groups_of(codes: Array) -> list[Array]:
    """Return the positions that hold each code, all in increasing order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def focal_units(graph: Csr) -> Array:
    """Return the row of each stored link."""
    return np.repeat(np.arange(graph.shape[0], dtype=np.int32), np.diff(graph.indptr))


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
def _sort_links(indices: Array, data: Array, first: int, last: int) -> None:
    """Shell sort: an insertion sort on short rows that also copes with a hub."""
    gap = 1
    while gap < (last - first) // 9:
        gap = 3 * gap + 1
    while gap > 0:
        for at in range(first + gap, last):
            index, weight = indices[at], data[at]
            to = at
            while to - gap >= first and indices[to - gap] > index:
                indices[to], data[to] = indices[to - gap], data[to - gap]
                to -= gap
            indices[to], data[to] = index, weight
        gap //= 3


@kernel
def _move_rows(
    source: tuple[Array, Array, Array],
    target: tuple[Array, Array, Array],
    new_row: Array,
    new_column: Array,
    standardize: bool,
    sums: Array,
    nodes: Array,
) -> None:
    """Copy rows to their new places; slots that stay unused get a zero weight."""
    old_data, old_indices, old_indptr = source
    data, indices, indptr = target
    for node in nodes:
        row = new_row[node]
        first = last = np.int64(indptr[row])
        for link in range(old_indptr[node], old_indptr[node + 1]):
            column = new_column[old_indices[link]]
            if column >= 0 and column != row:
                indices[last], data[last] = column, old_data[link]
                last += 1
        _sort_links(indices, data, first, last)
        total = 0.0
        for link in range(first, last):
            total += data[link]
            if link > first and indices[link] == indices[link - 1]:
                data[link] += data[link - 1]
                data[link - 1] = 0.0
        sums[row] = total
        if standardize and total > 0:
            for link in range(first, last):
                data[link] /= total
        for link in range(last, indptr[row + 1]):
            indices[link], data[link] = 0, 0.0


def assemble(
    parts: list[tuple[Csr, Array, Array]], n: int, standardize: bool = False
) -> tuple[Csr, Array]:
    """Build a clean graph of ``n`` units from the rows of others, and give its row sums.

    Each part is a graph, the new number of each of its rows, and the new number of each
    of its columns, with -1 for those to leave out. No two rows may get the same number.
    The result has sorted indices, and no diagonal, repeated link or stored zero.
    """
    taken = [np.flatnonzero(new_row >= 0) for _, new_row, _ in parts]
    indptr = np.zeros(n + 1, dtype=np.int64)
    for (graph, new_row, _), nodes in zip(parts, taken, strict=True):
        indptr[1:][new_row[nodes]] = graph.indptr[1:][nodes] - graph.indptr[nodes]
    np.cumsum(indptr, out=indptr)
    target = (np.empty(indptr[-1]), np.empty(indptr[-1], dtype=np.int32), indptr)
    sums = np.zeros(n)

    def move(graph: Csr, new_row: Array, new_column: Array, nodes: Array) -> None:
        source = (graph.data, graph.indices, graph.indptr)
        arguments = (source, target, new_row, new_column, bool(standardize), sums)
        over_rows(lambda start, stop: _move_rows(*arguments, nodes[start:stop]), len(nodes))

    for part, nodes in zip(parts, taken, strict=True):
        move(*part, nodes)
    result = csr(*target)
    if not result.data.all():
        result.eliminate_zeros()
    return result, sums


def subgraph(graph: Csr, nodes: Array, standardize: bool = False) -> tuple[Csr, Array]:
    """Return the graph among ``nodes``, numbered in their order, and its row sums."""
    positions = positions_in(nodes, graph.shape[0])
    return assemble([(graph, positions, positions)], len(nodes), standardize)


def without_links_inside(graph: Csr, groups: Array) -> Csr:
    """Drop the links between units that have the same group code."""
    data = np.where(groups[focal_units(graph)] == groups[graph.indices], 0.0, graph.data)
    return csr(data, graph.indices, graph.indptr)


@kernel
def spread(indptr: Array, indices: Array, steps_left: Array, hops: int) -> Array:
    """Return the units within reach, given how many steps each seed may still take.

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
        if steps_left[unit] > 0:
            for other in indices[indptr[unit] : indptr[unit + 1]]:
                if steps_left[other] < 0:
                    steps_left[other] = steps_left[unit] - 1
                    queue[tail] = other
                    tail += 1
    return queue[:tail]
