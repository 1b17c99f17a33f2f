"""Extremely randomised trees with a value for every class in each leaf, as plain arrays.

The method is that of Geurts, Ernst and Wehenkel, "Extremely randomized trees". They are grown
here because scikit-learn has no public way to read its fast boosted trees, and a stored model
must not hold its objects.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sklearn_spatial._compile import kernel
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

MAX_CODE = 65_535  # Columns, cuts and node numbers are integers up to this.
_LEAF = -1
_STEPS = 2_048
# In a prediction, a split on a feature is a linear ramp of this half-width, in deviations.
_RAMP = 0.08


def quantise(table: Array) -> Array:
    """Turn values within ±16 into whole numbers."""
    return np.ascontiguousarray(np.clip(np.rint((table + 16) * _STEPS), 0, MAX_CODE), np.uint16)


Tree = tuple[Array, Array]  # Its nodes, and its leaves' values.


@kernel
def _split_node(
    columns: Array, rows: Array, targets: Array, tried: Array, min_leaf: int, ridge: float
) -> tuple[int, int]:
    """Cut each ``tried`` column at random, and return the best column with its cut.

    ``targets`` holds the rows' gradients, one row for each output, and then their weights.
    """
    values, side = np.empty(len(rows), np.uint16), np.empty(len(rows), np.float32)
    totals = np.zeros(len(targets))
    for k in range(len(targets)):
        for i in range(len(rows)):
            totals[k] += targets[k, i]
    best, chosen = -1.0, (_LEAF, 0)
    for column in tried:
        low, high = np.uint16(MAX_CODE), np.uint16(0)
        for i in range(len(rows)):
            values[i] = columns[column, rows[i]]
        for i in range(len(rows)):
            low, high = min(low, values[i]), max(high, values[i])
        cut = np.uint16(low + np.random.random() * (high - low))
        count, weight = np.float32(0), np.float32(0)
        for i in range(len(rows)):
            side[i] = values[i] <= cut
            count += side[i]
            weight += side[i] * targets[-1, i]
        if min(count, len(rows) - count) < min_leaf:
            continue
        gain = 0.0
        for k in range(len(targets) - 1):
            left = np.float32(0)
            for i in range(len(rows)):
                left += side[i] * targets[k, i]
            right = totals[k] - left
            gain += left**2 / (weight + ridge) + right**2 / (totals[-1] - weight + ridge)
        if gain > best * (1 + 1e-5):  # Rounding must not choose between equal cuts.
            best, chosen = gain, (int(column), int(cut))
    return chosen


@kernel
def grow(
    columns: Array,
    rows: Array,
    gradients: Array,
    curvatures: Array,
    candidates: Array,
    shape: tuple[int, int, int],
    ridge: float,
    seed: int,
) -> Tree:
    """Grow a tree on some ``rows``, whose derivatives are outputs x rows.

    ``shape`` is the greatest depth, the fewest rows in a leaf, and the number of cuts tried at
    a node, in columns drawn from ``candidates``. A node is its column, its cut, and the number
    of its first child or of its leaf. Its value is a Newton step, shrunk towards its parent's.
    """
    np.random.seed(seed)
    depth, min_leaf, tries = shape
    outputs = len(gradients)
    size = min(2 * (len(rows) // min_leaf) + 1, MAX_CODE, 2 << min(depth, 16))
    nodes, values = np.zeros((size, 3), np.uint16), np.zeros((size, outputs), np.float32)
    spans = np.zeros((size, 4), np.int64)  # Start, stop, depth and parent.
    leaves, order = np.empty(size, np.int64), np.arange(len(rows))
    buffer, node_rows = np.empty((outputs + 1) * len(rows), np.float32), np.empty_like(rows)
    tried = np.empty(tries, np.int64)
    spans[0, 1], node, n_nodes, n_leaves = len(rows), 0, 1, 0
    while node < n_nodes:
        start, stop, level, parent = spans[node]
        size = stop - start
        targets = buffer[: (outputs + 1) * size].reshape(outputs + 1, size)
        targets[-1] = 0
        for k in range(outputs):
            above, gradient, curvature = values[parent, k], 0.0, 0.0
            for i in range(size):
                at = order[start + i]
                targets[k, i] = gradients[k, at]
                targets[-1, i] += curvatures[k, at]
                gradient += gradients[k, at]
                curvature += curvatures[k, at]
            values[node, k] = (gradient + ridge * above) / (curvature + ridge)
        column, cut = _LEAF, 0
        if level < depth and size >= 2 * min_leaf and n_nodes + 2 <= len(nodes):
            for i in range(size):
                node_rows[i] = rows[order[start + i]]
            for i in range(tries):
                tried[i] = candidates[int(np.random.random() * len(candidates))]
            column, cut = _split_node(columns, node_rows[:size], targets, tried, min_leaf, 1e-3)
        if column == _LEAF:
            nodes[node, 0], nodes[node, 2], leaves[n_leaves] = MAX_CODE, n_leaves, node
            n_leaves += 1
        else:
            middle = start
            for i in range(start, stop):
                at = order[i]
                order[i], order[middle] = order[middle], at
                middle += columns[column, rows[at]] <= cut
            nodes[node, 0], nodes[node, 1], nodes[node, 2] = column, cut, n_nodes
            for first, last in ((start, middle), (middle, stop)):
                spans[n_nodes, 0], spans[n_nodes, 1] = first, last
                spans[n_nodes, 2], spans[n_nodes, 3] = level + 1, node
                n_nodes += 1
        node += 1
    return nodes[:n_nodes].copy(), values[leaves[:n_leaves]]


@kernel
def add_leaves(nodes: Array, values: Array, columns: Array, sums: Array) -> None:
    """Add to each row of ``sums`` the value of its leaf in one tree."""
    at = np.zeros(64, np.uint16)
    for start in range(0, len(sums), len(at)):
        size, moving = min(len(at), len(sums) - start), True
        at[:] = 0
        # Rows descend side by side and without branches, which lets the processor overlap them.
        while moving:
            moving = False
            for i in range(size):
                column, inner = nodes[at[i], 0], nodes[at[i], 0] != MAX_CODE
                right = columns[column * inner, start + i] > nodes[at[i], 1]
                at[i] += inner * (nodes[at[i], 2] + right - at[i])
                moving |= inner
        for i in range(size):
            for k in range(values.shape[1]):
                sums[start + i, k] += values[nodes[at[i], 2], k]


@kernel
def _add_smoothed_leaves(
    nodes: Array, values: Array, starts: Array, rows: Array, ramps: Array, sums: Array
) -> None:
    """Add all trees' leaves. A row within its ramp of a cut goes down both sides."""
    stack, shares = np.empty(64, np.int64), np.empty(64)
    for root, first_leaf in starts:
        for i in range(len(rows)):
            at, share, depth = root, 1.0, 0
            while True:
                column = nodes[at, 0]
                if column != MAX_CODE:
                    gap, ramp = rows[i, column] - (nodes[at, 1] + 0.5), ramps[i, column]
                    at = root + nodes[at, 2]
                    if abs(gap) < ramp:
                        stack[depth], shares[depth] = at + 1, share * (0.5 + 0.5 * gap / ramp)
                        share -= shares[depth]
                        depth += 1
                    else:
                        at += gap > 0
                    continue
                for k in range(values.shape[1]):
                    sums[i, k] += share * values[first_leaf + nodes[at, 2], k]
                if not depth:
                    break
                depth -= 1
                at, share = stack[depth], shares[depth]


@record("stacking_trees")
@dataclass(frozen=True)
class Trees:
    """Trees whose leaves are added up, stored compactly. Nodes are listed level by level."""

    is_leaf: Array  # A bit for each node.
    columns: Array
    cuts: Array
    values: Array  # Leaves x outputs, in ``unit``s.
    starts: Array  # Each tree's first node and first leaf.
    unit: float

    @classmethod
    def of(cls, trees: list[Tree], factor: float) -> Self:
        """Pack some trees, with their values multiplied by ``factor``."""
        nodes, values = map(np.concatenate, zip(*trees, strict=True))
        sizes = np.array([[len(part) for part in tree] for tree in trees])
        unit = float(np.abs(values).max()) / 127 or 1.0
        is_leaf = nodes[:, 0] == MAX_CODE
        columns, cuts = nodes[~is_leaf, 0], nodes[~is_leaf, 1]
        return cls(
            np.packbits(is_leaf),
            columns.astype(np.min_scalar_type(columns.max(initial=0))),
            cuts,
            np.rint(values / unit).astype(np.int8),
            np.cumsum(sizes, axis=0) - sizes,
            unit * factor,
        )

    @cached_property
    def _nodes(self) -> Array:
        is_leaf = np.unpackbits(self.is_leaf, count=len(self.cuts) + len(self.values)) > 0
        firsts = np.repeat(self.starts, np.diff(self.starts[:, 0], append=len(is_leaf)), axis=0)
        leaves = np.cumsum(is_leaf) - is_leaf - firsts[:, 1]
        splits = np.arange(len(is_leaf)) - firsts[:, 0] - leaves
        nodes = np.full((len(is_leaf), 3), MAX_CODE, np.uint16)
        nodes[~is_leaf, 0], nodes[~is_leaf, 1] = self.columns, self.cuts
        nodes[:, 2] = np.where(is_leaf, leaves, 2 * splits + 1)
        return nodes

    def sums(self, table: Array, n_smoothed: int) -> Array:
        """Return rows x outputs. They are continuous in the first ``n_smoothed`` columns.

        Those hold ``arcsinh(2 z)``, for standard scores z.
        """
        sums = np.zeros((len(table), self.values.shape[1]))
        ramps = np.zeros(table.shape)
        ramps[:, :n_smoothed] = 2 * _RAMP * _STEPS / np.cosh(table[:, :n_smoothed])
        _add_smoothed_leaves(self._nodes, self.values, self.starts, quantise(table), ramps, sums)
        return self.unit * sums
