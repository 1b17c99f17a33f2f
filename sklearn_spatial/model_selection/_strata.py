"""Blocks of the map, assigned so that each fold has its share of every class."""

from typing import Any

import numpy as np
from scipy import sparse

from sklearn_spatial._graph.links import groups_of
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._rows.frames import as_pandas
from sklearn_spatial._rows.labels import read_labels
from sklearn_spatial._types import Array, Csr

MOST_STRATA = 100


def read_classes(y: Any) -> tuple[Array, Array]:
    """Return each row's class as a code, -1 where it is missing, and the classes."""
    if y is None:
        raise ValueError("stratify=True needs the classes: call split(X, y).")
    labels = np.asarray(as_pandas(y))
    if labels.size != len(labels):
        raise ValueError(f"stratify=True needs one class a row, but y has shape {labels.shape}.")
    codes, levels, _ = read_labels(labels.ravel(), "y")
    classes = np.asarray(levels)
    if len(classes) > MOST_STRATA or (classes.dtype.kind == "f" and (classes % 1).any()):
        raise ValueError(
            f"stratify=True needs at most {MOST_STRATA} classes, but y has {len(classes):,} values "
            "and looks continuous. Leave stratify out, or make the folds from a few bins, as in "
            "cv=list(splitter.split(X, pd.qcut(y, 5)))."
        )
    return codes, classes


def class_counts(groups: Array, codes: Array) -> Csr:
    """Count the rows of each group by class. Those without a class have the last column."""
    width = codes.max() + 2
    shape = (groups.max() + 1, width)
    return sparse.coo_array((np.ones(len(codes)), (groups, codes % width)), shape=shape).tocsr()


def refine(blocks: Array, points: Array, counts: Csr, parts: int) -> Array:
    """Halve blocks until none holds more than one fold's share of a class's places."""
    present = (counts > 0).astype(float)
    most = np.maximum(present.sum(axis=0) // parts, 1)
    pending, done = groups_of(blocks), []
    while pending:
        places = pending.pop()
        held = present[places]
        excess = held.sum(axis=0) / most
        if excess.max() <= 1:
            done.append(places)
            continue
        members = held[:, [excess.argmax()]].toarray()[:, 0]
        axis = points[places[members > 0]].std(axis=0).argmax()
        order = lexical_order([points[places, axis]], len(places))
        at = np.flatnonzero(members[order])
        halves = np.split(places[order], [(at[len(at) // 2 - 1] + at[len(at) // 2] + 1) // 2])
        pending += map(np.sort, halves)
    refined = np.empty_like(blocks)
    refined[np.concatenate(done)] = np.repeat(np.arange(len(done)), list(map(len, done)))
    return refined


def assign_by_class(counts: Csr, parts: int, random: Any) -> Array:
    """Give each block to the fold that most lacks its classes. The rarest classes go first."""
    n, width = counts.shape
    shares = counts.data / counts.sum(axis=0)[counts.indices]
    n_blocks = np.bincount(counts.indices, minlength=width)
    starts, stops = counts.indptr[:-1], counts.indptr[1:]
    weights = np.maximum.reduceat(shares, starts) * random.uniform(1, 2, n)
    order = np.lexsort((-weights, np.minimum.reduceat(n_blocks[counts.indices], starts)))
    # Filling a gap outweighs any gain in balance, and the more so the rarer the class.
    priority = 10 + 10 * n / np.maximum(n_blocks, 1)
    folds, held = np.empty(n, dtype=np.intp), np.zeros((width, parts))
    for block in order:
        classes, share = (each[starts[block] : stops[block]] for each in (counts.indices, shares))
        current = held[classes]
        folds[block] = np.argmin(share @ current - priority[classes] @ (current == 0))
        held[classes, folds[block]] += share
    return folds
