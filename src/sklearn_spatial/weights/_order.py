"""Orders of units that do not depend on the order in which rows arrive."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from sklearn_spatial._compile import kernel
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._graph import from_links, positions_in

# Below this size everything fits in the cache, and any order will do.
LOCAL_ABOVE = 3_000


def lexical_order(keys: Iterable[Array], n: int) -> Array:
    """Sort by the first key, then by the next, and at last by position.

    Keys are drawn only while ties remain, so that they may be costly to make.
    """
    order = np.arange(n)
    tied, run = order.copy(), None
    for key in keys:
        if run is None:
            values = np.ascontiguousarray(key)
            order = np.argsort(values)
            values = values[order]
            same = values[1:] == values[:-1]
        else:
            values = key[order[tied]]
            within = np.lexsort((values, run))
            order[tied], values = order[tied][within], values[within]
            same = (values[1:] == values[:-1]) & (run[1:] == run[:-1])
        if not same.any():
            return order
        follows = np.append(False, same)
        still = follows | np.append(same, False)
        tied, run = tied[still], np.cumsum(~follows)[still]
    if run is not None:
        order[tied] = order[tied][np.lexsort((order[tied], run))]
    return order


def label_ranks(labels: pd.Index) -> Array:
    """Number labels in sorted order, equal ones alike."""
    try:
        return pd.factorize(labels, sort=True)[0]
    except TypeError:  # Labels of mixed types have no order, but their text has.
        return pd.factorize(labels.map(repr), sort=True)[0]


@kernel
def _seed_cells(indptr: Array, indices: Array, data: Array, visit: Array, hub: int) -> Array:
    """Make a cell of each node whose neighbours are mostly free, with those neighbours."""
    cell = np.full(len(visit), -1, dtype=np.int32)
    count = 0
    for node in visit:
        if cell[node] >= 0:
            continue
        links = free = 0
        for link in range(indptr[node], indptr[node + 1]):
            if data[link] != 0 and indices[link] != node:
                links += 1
                free += cell[indices[link]] < 0
        if links > hub or 2 * free < links:
            continue
        cell[node] = count
        for link in range(indptr[node], indptr[node + 1]):
            if data[link] != 0 and cell[indices[link]] < 0:
                cell[indices[link]] = count
        count += 1
    return cell


@kernel
def _finish_cells(
    indptr: Array, indices: Array, data: Array, seeded: Array, weighted: bool
) -> tuple[Array, Array, Array, Array]:
    """Put each free node in the cell it has most links to, and list links between cells."""
    cell = seeded.copy()
    strength = np.zeros(seeded.max() + 1, dtype=np.float32)
    met = np.empty(len(strength), dtype=np.int32)
    focal = np.empty(len(indices), dtype=np.int32)
    neighbour = np.empty(len(indices), dtype=np.int32)
    weight = np.empty(len(indices), dtype=np.float64)
    size = 0
    for node in range(len(cell)):
        count = 0
        for link in range(indptr[node], indptr[node + 1]):
            other = seeded[indices[link]]
            if other >= 0 and data[link] != 0:
                if strength[other] == 0:
                    met[count] = other
                    count += 1
                strength[other] += data[link] if weighted else 1.0
        own = seeded[node]
        if own < 0:
            for other in met[:count]:
                if own < 0 or (strength[other], -other) > (strength[own], -own):
                    own = other
            cell[node] = own
        for other in met[:count]:
            if other != own:
                focal[size], neighbour[size], weight[size] = own, other, strength[other]
                size += 1
            strength[other] = 0
    return cell, focal[:size], neighbour[:size], weight[:size]


@kernel
def _group_by(key: Array, visit: Array) -> Array:
    """Counting sort of ``visit`` by ``key``, which keeps the order of equals."""
    starts = np.zeros(len(key) + 1, dtype=np.int32)
    for value in key:
        starts[value + 1] += 1
    for value in range(len(key)):
        starts[value + 1] += starts[value]
    order = np.empty_like(visit)
    for node in visit:
        order[starts[key[node]]] = node
        starts[key[node]] += 1
    return order


@kernel
def _chain(indptr: Array, indices: Array, data: Array, order: Array, key: Array) -> None:
    """Reorder the nodes within each cell so that each adjoins those just before it."""
    pull = np.zeros(len(order))
    for at in range(len(order)):
        best = at
        for later in range(at + 1, min(at + 64, len(order))):
            if key[order[later]] != key[order[at]]:
                break
            if pull[order[later]] > pull[order[best]]:
                best = later
        order[at], order[best] = order[best], order[at]
        # The latest node to touch another pulls hardest; its weight settles ties.
        for link in range(indptr[order[at]], indptr[order[at] + 1]):
            pull[indices[link]] = at + 1 + data[link] / (1 + data[link])


def local_order(graph: Csr, visit: Array, coarse: bool = False) -> Array:
    """Order a graph's nodes so that runs of any length are compact patches.

    Nodes are gathered in cells, the cells in larger ones, and so on. The result depends
    on the links and on the order ``visit``, but not on how the nodes are numbered.
    """
    n = len(visit)
    arrays = (graph.indptr, graph.indices, graph.data)
    seeded = _seed_cells(*arrays, visit, 50 + 10 * graph.nnz // n)
    cell, focal, neighbour, weight = _finish_cells(*arrays, seeded, coarse)
    count = int(seeded.max()) + 1
    cell[cell < 0] = count
    if 1 < count < n and len(focal) and (not coarse or count < 0.98 * n):
        cells = from_links(focal, neighbour, weight, count + 1)
        cell_order = local_order(cells + cells.T, np.arange(count + 1), coarse=True)
        cell = positions_in(cell_order, count + 1)[cell]
    order = _group_by(cell, visit)
    if coarse:
        _chain(*arrays, order, cell)
    return order
