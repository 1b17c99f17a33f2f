"""Maps, and dense views of layouts, for the tests of weights."""

import numpy as np
import pandas as pd

from sklearn_spatial._data.training import read_training_data

XY = ["x", "y"]
AB = ["a", "b"]


def make_map(n=120, seed=0, kind="uniform"):
    """Features a and b at places x and y: scattered, on an inexact grid, or crowded."""
    rng = np.random.default_rng(seed)
    places = rng.random((n, 2))
    if kind == "grid":
        side = int(np.ceil(np.sqrt(n)))
        places = np.column_stack(np.divmod(rng.permutation(n), side)) / side + 1234.1
    if kind == "crowded":
        places = places[np.where(rng.random(n) < 0.4, rng.integers(0, 3, n), np.arange(n))]
    return pd.DataFrame(np.hstack([rng.normal(size=(n, 2)), places]), columns=AB + XY)


def by_row(training, name="W"):
    """Return a training's graph in the order of the rows of X."""
    units = np.argsort(training.order)
    return training.graphs[name][units][:, units]


def links(X, W, **options):
    return by_row(read_training_data(X, None, {"W": W}, **options)).toarray()


def standardised(matrix):
    sums = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(sums > 0, sums, 1)


def dense(graph):
    """Return a libpysal Graph as a matrix, from its list of edges."""
    edges, ids = graph.adjacency.reset_index(), graph.unique_ids
    matrix = np.zeros((graph.n, graph.n))
    matrix[ids.get_indexer(edges.focal), ids.get_indexer(edges.neighbor)] = edges.weight
    return matrix
