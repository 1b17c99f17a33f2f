"""Colours for probing: units of one colour lie far apart on the graph.

Units come in an order in which short runs are compact patches. The runs are coloured, and
a unit's colour is its run's colour together with its place in the run, so the cost falls as
the number of colours grows.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from sklearn_spatial._compile import kernel
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._types import Array, Csr

_RUN_COLOURS = 32


@kernel
def _colour_runs(
    indptr: Array, indices: Array, data: Array, n_colours: int, hub_degree: int
) -> Array:
    """Give each node the colour that a short random walk from it is least likely to reach."""
    n = len(indptr) - 1
    colours = np.full(n, n_colours, np.int32)
    reached = np.full(n, -1, np.int32)
    weight = np.zeros(n, np.float32)
    exposure = np.zeros(n_colours + 1, np.float32)
    queue = np.empty(n_colours, np.int32)
    for node in range(n):
        queue[0], reached[node], weight[node] = node, node, 1
        exposure[:] = 0
        head, size = 0, 1
        while head < size:
            current = queue[head]
            head += 1
            if indptr[current + 1] - indptr[current] > hub_degree and current != node:
                continue
            passed = np.float32(0.3) * weight[current]
            for link in range(indptr[current], indptr[current + 1]):
                other = np.uint32(indices[np.uint32(link)])
                share = passed * data[np.uint32(link)]
                exposure[np.uint32(colours[other])] += share
                if reached[other] == node:
                    weight[other] += share
                elif size < len(queue):
                    queue[size], reached[other], weight[other] = other, node, share
                    size += 1
        best = node % n_colours
        for colour in range(n_colours):
            if exposure[colour] < exposure[best]:
                best = colour
        colours[node] = best
    return colours


def _run_graph(matrices: Sequence[Csr], length: int) -> Csr:
    n = matrices[0].shape[0]
    count = -(-n // length)
    starts = np.append(np.arange(0, n, length), n)
    total = sparse.csr_array((count, count), dtype=np.float32)
    for matrix in matrices:
        links = (
            np.abs(matrix.data, dtype=np.float32),
            matrix.indices // length,
            matrix.indptr[starts],
        )
        # The product merges repeated links without sorting them.
        total += sparse.csr_array(links, (count, count)) @ sparse.eye_array(
            count, dtype=np.float32, format="csr"
        )
    total = (total + total.T).tocsr()
    total.data /= np.repeat(np.maximum(total.sum(axis=1), 1e-30), np.diff(total.indptr))
    return total


def distant_colours(graphs: Sequence[LagGraph], n_colours: int) -> Array:
    """Colour the units with ``n_colours`` (a multiple of 32), and one more for each hub."""
    n, length = graphs[0].n, n_colours // _RUN_COLOURS
    runs = _run_graph([graph.matrix for graph in graphs], length)
    hub_degree = 50 + 10 * runs.nnz // runs.shape[0]
    indptr, indices = runs.indptr.astype(np.int32), runs.indices.astype(np.int32)
    run_colours = _colour_runs(indptr, indices, runs.data, _RUN_COLOURS, hub_degree)
    colours = (run_colours[:, None] * length + np.arange(length)).ravel()[:n]

    # A hub is close to every colour.
    hubs = np.unique(np.concatenate([graph.hubs for graph in graphs]))
    colours[hubs] = n_colours + np.arange(len(hubs))
    return colours
