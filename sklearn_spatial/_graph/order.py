"""Orders of units that do not depend on the order in which rows arrive."""

from collections.abc import Iterable

import numpy as np

from sklearn_spatial._compile import kernel, over_rows
from sklearn_spatial._graph.links import from_links, positions_in
from sklearn_spatial._types import Array, Csr

# Below this size everything fits in the cache, and any order will do.
LOCAL_ABOVE = 3_000


def _roughly_sorted(values: Array, run: Array) -> tuple[Array, Array]:
    """Sort by run and by the values' leading bits; tell which neighbours agree in those.

    NumPy sorts integers several times faster than it finds their order, so each carries
    its own position in its last bits.
    """
    position_bits, run_bits = len(values).bit_length(), int(run[-1]).bit_length() + 1
    bits = (values + 0.0).astype(np.float64, copy=False).view(np.int64)
    flips = bits >> 63
    flips |= np.int64(-(2**63))
    bits ^= flips
    packed = bits.view(np.uint64)
    packed >>= np.uint64(run_bits + position_bits)
    if run[-1]:
        packed |= run.astype(np.uint64) << np.uint64(64 - run_bits - position_bits)
    packed <<= np.uint64(position_bits)
    packed |= np.arange(len(values), dtype=np.uint64)
    packed.sort()
    within = (packed & np.uint64(2**position_bits - 1)).view(np.int64)
    packed >>= np.uint64(position_bits)
    return within, packed[1:] == packed[:-1]


def lexical_order(keys: Iterable[Array], n: int) -> Array:
    """Sort by the first key, then by the next, and at last by position.

    Keys are drawn only while ties remain, so that they may be costly to make.
    """
    order = tied = unsorted = np.arange(n)
    run = np.zeros(n, dtype=np.int64)
    for key in keys:
        for rough in (True, False) if len(tied) > 2_000 else (False,):
            values = np.ascontiguousarray(key) if order is unsorted else key[order[tied]]
            same_run = run[1:] == run[:-1]
            if not (same_run & (values[1:] != values[:-1])).any():
                break
            if rough:
                within, same = _roughly_sorted(values, run)
            else:
                within = np.lexsort((values, run))
                same = same_run & (values[within[1:]] == values[within[:-1]])
            if order is unsorted:
                order = within
            else:
                order[tied] = order[tied[within]]
            if not same.any():
                return order
            follows = np.append(False, same)
            still = np.flatnonzero(follows | np.append(same, False))
            tied, run = tied[still], np.cumsum(~follows[still])
    return order


@kernel
def _seed_cells(indptr: Array, indices: Array, visit: Array, hub: int, cell: Array) -> int:
    """Make a cell of each node whose neighbours are mostly free, with those neighbours.

    A free node's ``cell`` is -1. Return the number of cells.
    """
    count = 0
    for at in range(len(visit)):
        node = np.uint32(visit[at])
        if cell[node] >= 0:
            continue
        links = free = 0
        for link in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
            if indices[link] != node:
                links += 1
                free += cell[np.uint32(indices[link])] < 0
        if links > hub or 2 * free < links:
            continue
        cell[node] = count
        for link in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
            other = np.uint32(indices[link])
            cell[other] = count if cell[other] < 0 else cell[other]
        count += 1
    return count


@kernel
def _finish_cells(
    graph: tuple[Array, Array, Array],
    seeded: Array,
    cell: Array,
    scratch: tuple[Array, Array, Array],
    out: tuple[Array, Array, Array],
) -> int:
    """Put each free node in the cell it has most links to, and list links between cells.

    ``graph`` and ``cell`` cover a range of nodes, and ``seeded`` all. Without weights, links
    count equally. Return the length of the list.
    """
    (indptr, indices, data), (met_by_link, strength, met) = graph, scratch
    focal, neighbour, weight = out
    # In a loop of their own, the cache misses overlap.
    for link in range(len(indices)):
        met_by_link[link] = seeded[np.uint32(indices[link])] + 1
    size = np.uint64(0)
    for node in range(len(cell)):
        found = np.uint64(0)
        # Cells count from 1 here. Free neighbours go to 0, which is never new: no branch is needed.
        strength[0] = 1
        for link in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
            other = met[found] = met_by_link[link]
            found += np.uint64(strength[other] == 0)
            strength[other] += data[link] if len(data) else 1.0
        own = np.uint32(cell[node] + 1)
        if own == 0:
            strength[0] = 0
            for at in range(found):
                lead = strength[met[at]] - strength[own]
                own = met[at] if lead > 0 or (lead == 0 and met[at] < own) else own
            cell[node] = np.int32(own) - 1
        for at in range(found):
            other = met[at]
            focal[size], neighbour[size], weight[size] = own - 1, other - 1, strength[other]
            size += np.uint64(other != own)
            strength[other] = 0
    return int(size)


def _group_by(key: Array, visit: Array) -> Array:
    """Sort ``visit`` by ``key``, keeping the order of equals."""
    packed = key.take(visit).astype(np.int64)
    packed <<= 32
    packed |= np.arange(len(visit))
    packed.sort()
    packed &= 0xFFFFFFFF
    return visit.take(packed)


@kernel
def _chain(
    indptr: Array, indices: Array, data: Array, order: Array, key: Array, priority: Array
) -> None:
    """Reorder the nodes within each cell so that each adjoins those just before it."""
    for at in range(len(order)):
        best = at
        for later in range(at + 1, min(at + 64, len(order))):
            if key[order[later]] != key[order[at]]:
                break
            if priority[order[later]] > priority[order[best]]:
                best = later
        order[at], order[best] = order[best], order[at]
        # Neighbours of the latest node come first, and the link's weight breaks ties.
        for link in range(indptr[order[at]], indptr[order[at] + 1]):
            priority[indices[link]] = at + 1 + data[link] / (1 + data[link])


def local_order(graph: Csr, visit: Array, coarse: bool = False) -> Array:
    """Order a graph's nodes so that runs of any length are compact patches.

    Nodes are gathered in cells, the cells in larger ones, and so on. The result depends
    on the links and on the order ``visit``, but not on how the nodes are numbered.
    """
    n = len(visit)
    if not coarse and graph.nnz and graph.data.min() == 0:
        graph = graph.copy()
        graph.eliminate_zeros()
    seeded = np.full(n, -1, dtype=np.int32)
    count = _seed_cells(graph.indptr, graph.indices, visit, 50 + 10 * graph.nnz // n, seeded)
    cell = seeded.copy()

    def finish(start: int, stop: int) -> list[Array]:
        indptr = graph.indptr[start : stop + 1]
        indices, data = (each[indptr[0] : indptr[-1]] for each in (graph.indices, graph.data))
        room = len(indices) + 1
        met_by_link, met = np.empty(room, np.uint32), np.empty(count + 2, np.uint32)
        scratch = met_by_link, np.zeros(count + 1, np.float32), met
        out = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.float32)
        part = indptr - indptr[0], indices, data if coarse else data[:0]
        size = _finish_cells(part, seeded, cell[start:stop], scratch, out)
        return [each[:size] for each in out]

    between = over_rows(finish, n, max(16_384, n // 32))
    focal, neighbour, weight = map(np.concatenate, zip(*between, strict=True))
    cell[cell < 0] = count
    if 1 < count < n and len(focal) and (not coarse or count < 0.98 * n):
        cells = from_links(focal, neighbour, weight, count + 1)
        cell_order = local_order(cells + cells.T, np.arange(count + 1), coarse=True)
        cell = positions_in(cell_order, count + 1)[cell]
    order = _group_by(cell, visit)
    if coarse:
        _chain(graph.indptr, graph.indices, graph.data, order, cell, np.zeros(n))
    return order
