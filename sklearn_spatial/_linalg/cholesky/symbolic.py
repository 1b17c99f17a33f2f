"""Where a sparse Cholesky factor has entries: worked out once, used by every factorisation.

Columns with (nearly) the same rows form a *panel*, a dense row-major block whose first
rows are its own columns. All arithmetic is then products of dense blocks.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sklearn_spatial._compile import kernel, over_rows
from sklearn_spatial._graph.memory import memory_limit
from sklearn_spatial._linalg.cholesky.ordering import fill_reducing_order
from sklearn_spatial._types import Array, Csr

# Wide enough for BLAS to reach its peak, narrow enough for plain loops on the diagonal block.
_WIDEST_PANEL = 128
# A factor with fewer entries than this takes less time than starting threads.
_FEW_ENTRIES = 400_000
_TASKS = 16
# Up to this many rows a dense factor is as quick, and needs no compiled loop.
DENSE_ROWS = 300
# Eight gigabytes.
MOST_ENTRIES = 1_000_000_000


class FactorTooLarge(ValueError):
    """Raised before a factor is allocated. Its text is what the factor would need."""

    @classmethod
    def of(cls, entries: int) -> "FactorTooLarge":
        return cls(f"{8e-9 * entries:.3g} GB")


class Panels(NamedTuple):
    """The factor's layout. Rows and columns are numbered in elimination order."""

    order: Array  # column c is unit order[c]
    position: Array  # unit u is column position[u]
    first: Array  # panel s has columns first[s]:first[s + 1]
    owner: Array  # the panel of each column
    row_start: Array  # panel s has rows[row_start[s]:row_start[s + 1]], ascending
    rows: Array
    start: Array  # and values[start[s]:start[s + 1]]
    source_start: Array  # sources[source_start[s]:source_start[s + 1]] update panel s
    sources: Array


@dataclass(frozen=True)
class Structure:
    """A factor's layout, and its panels in groups that threads can work on."""

    panels: Panels
    # The groups of one stage are independent of each other, and depend on the earlier stages.
    stages: list[list[Array]]
    is_dense: bool = False

    def slots(self, rows: Array, columns: Array) -> Array:
        """Return where the values of some entries, or of their mirror images, are kept.

        An entry outside the pattern gets -1.
        """
        rows, columns = self.panels.position[rows], self.panels.position[columns]
        if self.is_dense:
            return np.maximum(rows, columns) * len(self.panels.order) + np.minimum(rows, columns)
        slots = np.empty(len(rows), np.int64)
        over_rows(
            lambda a, b: _find_slots(self.panels, rows[a:b], columns[a:b], slots[a:b]),
            len(rows),
            65_536,
        )
        return slots

    @cached_property
    def operations(self) -> float:
        """About how many multiplications a factorisation takes."""
        return float(np.diff(self.panels.first) @ np.diff(self.panels.row_start) ** 2.0)

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal's slots."""
        units = np.arange(len(self.panels.order))
        return self.slots(units, units)


def analyse(pattern: Csr) -> Structure:
    """Lay out the factor of any matrix whose entries lie within a symmetric ``pattern``."""
    if (n := pattern.shape[0]) <= DENSE_ROWS:
        units, ends = np.arange(n), np.array([0, n])
        whole = Panels(units, units, ends, 0 * units, ends, units, n * ends, 0 * ends, ends[:0])
        return Structure(whole, [], is_dense=True)
    indptr, indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32, copy=False)
    order = fill_reducing_order(pattern).astype(np.int64)
    parent, below = _elimination_tree(indptr, indices, order, _inverse(order))
    # A fit holds two factors and an inverse.
    if below.sum() > min(MOST_ENTRIES, memory_limit() / 24):
        raise FactorTooLarge.of(int(below.sum()))

    # Numbering each subtree consecutively leaves the fill as it is and lets columns merge.
    renumbered = _postorder(parent)
    old = _inverse(renumbered)
    order, below = order[old], below[old]
    parent = np.where(parent[old] < 0, -1, renumbered[parent[old]])
    position = _inverse(order)

    first = _merge_columns(parent, below, _WIDEST_PANEL)
    widths, last = np.diff(first), first[1:] - 1
    owner = np.repeat(np.arange(len(widths)), widths)
    panel_parent = np.where(parent[last] < 0, -1, owner[parent[last]])
    heights = widths + below[last]
    row_start = _offsets(heights)
    rows = _panel_rows(indptr, indices, order, position, owner, panel_parent, row_start)
    source_start, sources = _sources(rows, heights, owner)
    start = _offsets(heights * widths)
    panels = Panels(order, position, first, owner, row_start, rows, start, source_start, sources)

    if start[-1] < _FEW_ENTRIES:
        return Structure(panels, [[np.arange(len(widths))]])
    task = _share_out(panel_parent, widths * heights * (heights + 100.0), _TASKS)
    subtrees = [np.flatnonzero(task == k) for k in np.unique(task[task >= 0])]
    stages = [subtrees, *_chains_by_height(panel_parent, np.flatnonzero(task < 0))]
    return Structure(panels, [stage for stage in stages if stage])


def _chains_by_height(parent: Array, top: Array) -> list[list[Array]]:
    """Split the elimination tree's top into paths without branches, grouped by their height."""
    below: dict[int, list[tuple[int, list[int]]]] = {}
    stages: dict[int, list[list[int]]] = {}
    for panel in top:
        children = below.pop(panel, [])
        if len(children) == 1:
            height, chain = children[0]
        else:
            height, chain = 1 + max((each for each, _ in children), default=0), []
            stages.setdefault(height, []).append(chain)
        chain.append(panel)
        below.setdefault(parent[panel], []).append((height, chain))
    return [[np.array(chain) for chain in stages[height]] for height in sorted(stages)]


def _inverse(permutation: Array) -> Array:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _offsets(sizes: Array) -> Array:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _sources(rows: Array, heights: Array, owner: Array) -> tuple[Array, Array]:
    """List, for each panel, the earlier panels that have a row among its columns."""
    source, target = np.repeat(np.arange(len(heights)), heights), owner[rows]
    new = source != target
    new[1:] &= (target[1:] != target[:-1]) | (source[1:] != source[:-1])
    source, target = source[new], target[new]
    counts = np.bincount(target, minlength=len(heights))
    return _offsets(counts), source[np.argsort(target, kind="stable")]


@kernel
def _find_slots(panels: Panels, rows: Array, columns: Array, slots: Array) -> None:
    for k in range(len(slots)):
        row, column = max(rows[k], columns[k]), min(rows[k], columns[k])
        s = panels.owner[column]
        first, width = panels.first[s], panels.first[s + 1] - panels.first[s]
        line = at = panels.row_start[s]
        # A binary search, in the form that has no branch to mispredict.
        count = panels.row_start[s + 1] - at
        while count > 1:
            line += (count >> 1) * (panels.rows[np.uint64(line + (count >> 1))] <= row)
            count -= count >> 1
        slot = panels.start[s] + (line - at) * width + column - first
        slots[k] = slot if panels.rows[line] == row else -1


@kernel
def _elimination_tree(
    indptr: Array, indices: Array, order: Array, position: Array
) -> tuple[Array, Array]:
    """Return each column's parent (-1 for a root) and its number of entries below the diagonal."""
    n = len(order)
    parent, below, seen = np.full(n, -1), np.zeros(n, np.int64), np.full(n, -1)
    for row in range(n):
        for entry in range(indptr[order[row]], indptr[order[row] + 1]):
            column = position[indices[entry]]
            while column < row and seen[column] != row:
                seen[column] = row
                below[column] += 1
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
    return parent, below


@kernel
def _postorder(parent: Array) -> Array:
    """Return new numbers under which every subtree is a range that ends with its root."""
    n = len(parent)
    size = np.full(n, 1)
    for column in range(n):
        if parent[column] >= 0:
            size[parent[column]] += size[column]
    number = np.full(n, 0)
    free = np.full(n + 1, n - 1)  # The last slot, reached by parent -1, serves the roots.
    for column in range(n - 1, -1, -1):
        number[column] = free[parent[column]]
        free[parent[column]] -= size[column]
        free[column] = number[column] - 1
    return number


@kernel
def _merge_columns(parent: Array, below: Array, widest: int) -> Array:
    """Return the panels' first columns. Narrow panels accept more stored zeros than wide ones."""
    n = len(parent)
    first, entries = np.full(n + 1, 0), np.full(n, 0)
    count = 0
    for column in range(n):
        first[count], entries[count] = column, below[column] + 1
        while count > 0 and 0 <= parent[first[count] - 1] <= column:
            width = column + 1 - first[count - 1]
            needed = entries[count - 1] + entries[count]
            stored = width * (width + 1) // 2 + width * below[column]
            if width > widest or stored - needed > 96 + 0.08 * stored:
                break
            count -= 1
            entries[count] = needed
        count += 1
    first[count] = n
    return first[: count + 1]


@kernel
def _panel_rows(
    indptr: Array,
    indices: Array,
    order: Array,
    position: Array,
    owner: Array,
    panel_parent: Array,
    row_start: Array,
) -> Array:
    rows = np.empty(row_start[-1], np.int32)
    filled, seen = row_start.copy(), np.full(len(panel_parent), -1)
    for row in range(len(order)):
        rows[filled[owner[row]]] = row
        filled[owner[row]] += 1
        for entry in range(indptr[order[row]], indptr[order[row] + 1]):
            panel = owner[position[indices[entry]]]
            while panel < owner[row] and seen[panel] != row:
                seen[panel] = row
                rows[filled[panel]] = row
                filled[panel] += 1
                panel = panel_parent[panel]
    return rows


@kernel
def _share_out(parent: Array, work: Array, tasks: int) -> Array:
    """Give whole subtrees to tasks of similar work; the panels above them get -1."""
    limit = work.sum() / tasks
    for panel in range(len(parent)):
        if parent[panel] >= 0:
            work[parent[panel]] += work[panel]
    task = np.full(len(parent), -1)
    given = 0.0
    for panel in range(len(parent) - 1, -1, -1):
        if parent[panel] >= 0 and task[parent[panel]] >= 0:
            task[panel] = task[parent[panel]]
        elif work[panel] <= 2 * limit:
            task[panel] = int(given / limit)
            given += work[panel]
    return task
