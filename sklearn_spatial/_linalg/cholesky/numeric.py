"""Factorise, solve, and invert on the factor's pattern.

A panel holds the *inverse* of its triangular diagonal block, so that every step is a
matrix product, which numba hands to BLAS.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from sklearn_spatial._compile import blas_threads_for, in_threads, kernel
from sklearn_spatial._linalg.cholesky.symbolic import Panels, Structure
from sklearn_spatial._types import Array

# Up to this many columns are solved sooner one by one.
_FEW_COLUMNS = 4


def factorise(structure: Structure, values: Array) -> "Factor | DenseFactor":
    """Factorise the matrix whose lower triangle is at its slots in ``values``, which are lost."""
    return (DenseFactor if structure.is_dense else Factor)(structure, values)


def squares_times(structure: Structure, values: Array, x: Array) -> Array:
    """Return ``Σⱼ Zᵢⱼ² xⱼ`` over j ≠ i, for the entries of a symmetric Z that have slots."""
    panels, total = structure.panels, np.zeros(len(x))
    _add_squares(panels, values, x[panels.order], total)
    return total[panels.position]


class DenseFactor:
    """The factor of a matrix that is too small to be worth compiling for."""

    def __init__(self, structure: Structure, values: Array) -> None:
        square = values.reshape(len(structure.panels.order), -1).T
        self._upper = linalg.cholesky(square, overwrite_a=True, check_finite=False)
        self.log_det = 2 * float(np.log(np.diag(self._upper)).sum())

    def solve(self, right: Array) -> Array:
        return linalg.cho_solve((self._upper, False), right, check_finite=False)

    def invert(self, overwrite: bool = False) -> Array:
        return linalg.lapack.dpotri(self._upper, overwrite_c=overwrite)[0].T.ravel()


class Factor:
    """``L`` with ``LL' = matrix``."""

    def __init__(self, structure: Structure, values: Array) -> None:
        self._structure, self._values = structure, values

        def eliminate(group: Array) -> float:
            return _factorise(structure.panels, group, values)

        self.log_det = sum(sum(self._run(eliminate, stage)) for stage in structure.stages)
        if not np.isfinite(self.log_det):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")

    def solve(self, right: Array) -> Array:
        """Solve for a vector, or for the columns of an array."""
        if right.ndim == 2 and 1 < right.shape[1] <= _FEW_COLUMNS:
            return np.column_stack([self.solve(column) for column in right.T])
        panels = self._structure.panels
        solution = np.ascontiguousarray(right.take(panels.order, axis=0))
        if solution.size == len(right):
            _substitute_vector(panels, self._values, solution.ravel())
        elif solution.size:
            _substitute(panels, self._values, solution)
        return solution.take(panels.position, axis=0)

    def invert(self, overwrite: bool = False) -> Array:
        """Return the inverse's entries at the factor's slots, maybe in place of the factor."""
        structure = self._structure
        inverse = self._values if overwrite else np.empty(len(self._values))

        def recur(group: Array) -> None:
            _invert(structure.panels, group, self._values, inverse)

        for stage in reversed(structure.stages):
            self._run(recur, stage)
        return inverse

    def _run(self, work: Callable[[Array], Any], stage: list[Array]) -> list[Any]:
        """Run a stage's groups in threads. A single group of a large factor uses BLAS's threads."""
        if len(stage) > 1:
            return in_threads(work, stage)
        with blas_threads_for(self._structure.operations):
            return [work(stage[0])]


@kernel
def _panel(panels: Panels, values: Array, s: int) -> tuple[Array, Array]:
    rows = panels.rows[panels.row_start[s] : panels.row_start[s + 1]]
    block = values[panels.start[s] : panels.start[s + 1]]
    return rows, block.reshape(len(rows), panels.first[s + 1] - panels.first[s])


@kernel
def _scratch(panels: Panels) -> Array:
    """Return a buffer for any panel's rows by any panel's columns."""
    height = width = 0
    for s in range(len(panels.first) - 1):
        height = max(height, panels.row_start[s + 1] - panels.row_start[s])
        width = max(width, panels.first[s + 1] - panels.first[s])
    return np.empty(height * width)


@kernel
def _product(left: Array, right: Array, buffer: Array) -> Array:
    out = buffer[: left.shape[0] * right.shape[1]].reshape(left.shape[0], right.shape[1])
    np.dot(left, right, out)
    return out


@kernel
def _seek(rows: Array, row: int, low: int) -> int:
    """Return the first place from ``low`` on whose entry is at least ``row``."""
    high = len(rows)
    if low < high and rows[low] >= row:
        return low
    while low < high:
        middle = (low + high) >> 1
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _invert_root(block: Array, work: Array) -> float:
    """Replace a panel's diagonal block by the inverse of its Cholesky factor; return log det."""
    width = block.shape[1]
    log_det = 0.0
    for i in range(width):
        line = block[i]
        # The rows above are inverted already, so row i of the factor is a product with them.
        pivot = line[i]
        for j in range(i):
            total = 0.0
            for k in range(j + 1):
                total += block[j, k] * line[k]
            work[j] = total
            pivot -= total * total
        log_det += np.log(pivot)
        scale = 1.0 / np.sqrt(pivot)
        for k in range(width):
            line[k] = 0.0
        for j in range(i):
            weight = scale * work[j]
            for k in range(j + 1):
                line[k] -= weight * block[j, k]
        line[i] = scale
    return log_det


@kernel
def _factorise(panels: Panels, group: Array, values: Array) -> float:
    """Compute a group's panels. Each gathers its own updates, so threads never collide."""
    place = np.empty(len(panels.order), np.uint32)
    buffer = _scratch(panels)
    columns = np.empty(len(panels.order), np.uint32)
    log_det = 0.0
    for s in group:
        rows, block = _panel(panels, values, s)
        first, width = panels.first[s], block.shape[1]
        for i in range(len(rows)):
            place[rows[i]] = i
        for source in panels.sources[panels.source_start[s] : panels.source_start[s + 1]]:
            source_rows, source_block = _panel(panels, values, source)
            low = _seek(source_rows, first, source_block.shape[1])
            high = _seek(source_rows, first + width, low)
            update = _product(source_block[low:], source_block[low:high].T, buffer)
            for j in range(high - low):
                columns[j] = source_rows[low + j] - first
            for i in range(len(update)):
                target = place[source_rows[low + i]]
                if high - low == width:
                    for j in range(width):
                        block[target, j] -= update[i, j]
                else:
                    for j in range(high - low):
                        block[target, columns[j]] -= update[i, j]

        log_det += _invert_root(block, buffer)
        if len(rows) > width:
            _store(_product(block[width:], block[:width].T, buffer), block[width:])
    return log_det


@kernel
def _store(source: Array, target: Array) -> None:
    # Slice assignment would do, but it is slower and takes seconds to compile.
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@kernel
def _subtract(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] -= source[i, j]


@kernel
def _substitute(panels: Panels, values: Array, x: Array) -> None:
    """Overwrite ``x`` with ``L'⁻¹ L⁻¹ x``."""
    count, k = len(panels.first) - 1, x.shape[1]
    buffer, gathered = np.empty(x.size), np.empty(x.shape)
    for s in range(count):
        rows, block = _panel(panels, values, s)
        own, width = x[panels.first[s] : panels.first[s + 1]], block.shape[1]
        _store(_product(block[:width], own, buffer), own)
        if len(rows) > width:
            update = _product(block[width:], own, buffer)
            for i in range(len(update)):
                row = rows[width + i]
                for j in range(k):
                    x[row, j] -= update[i, j]
    for s in range(count - 1, -1, -1):
        rows, block = _panel(panels, values, s)
        own, width = x[panels.first[s] : panels.first[s + 1]], block.shape[1]
        if len(rows) > width:
            for i in range(len(rows) - width):
                row = rows[width + i]
                for j in range(k):
                    gathered[i, j] = x[row, j]
            _subtract(_product(block[width:].T, gathered[: len(rows) - width], buffer), own)
        _store(_product(block[:width].T, own, buffer), own)


@kernel
def _substitute_vector(panels: Panels, values: Array, x: Array) -> None:
    """Do the same for one vector, where a call of BLAS would cost more than its product.

    Unsigned indices spare the test for negative ones, and let the loops vectorise.
    """
    count, own = len(panels.first) - 1, np.empty(len(x))
    for s in range(count):
        first, width = np.uint64(panels.first[s]), np.uint64(panels.first[s + 1] - panels.first[s])
        at, lines = np.uint64(panels.start[s]), panels.row_start[s : s + 2]
        for j in range(width):
            own[j] = x[first + j]
        for line in range(lines[0], lines[1]):
            row, total = np.uint32(panels.rows[line]), 0.0
            if row < first + width:
                for j in range(width):
                    total += values[at + j] * own[j]
                x[row] = total
            else:
                for j in range(width):
                    total += values[at + j] * x[first + j]
                x[row] -= total
            at += width
    # Reading the values strictly backwards lets the processor fetch them ahead.
    for s in range(count - 1, -1, -1):
        first, width = np.uint64(panels.first[s]), np.uint64(panels.first[s + 1] - panels.first[s])
        at, lines = np.uint64(panels.start[s + 1]), panels.row_start[s : s + 2]
        for j in range(width):
            own[j], x[first + j] = x[first + j], 0.0
        for line in range(lines[1] - 1, lines[0] - 1, -1):
            row, at = np.uint32(panels.rows[line]), at - width
            if row < first + width:
                value = own[row - first]
                for j in range(width):
                    x[first + j] += values[at + j] * value
            else:
                value = x[row]
                for j in range(width):
                    own[j] -= values[at + j] * value


@kernel
def _gather(panels: Panels, values: Array, rows: Array, out: Array, columns: Array) -> None:
    """Copy ``Z[rows, rows[:span]]`` of a symmetric Z into ``out``, which has ``span`` columns."""
    span, low = out.shape[1], 0
    while low < span:
        owner = panels.owner[rows[low]]
        first, width = panels.first[owner], panels.first[owner + 1] - panels.first[owner]
        line, end = panels.row_start[owner], panels.row_start[owner + 1]
        corner, high = panels.start[owner] - line * width, low
        while high < span and rows[high] < first + width:
            columns[high - low] = rows[high] - first
            high += 1
        count, offset = np.uint64(high - low), np.uint64(low)
        for i in range(low, len(rows)):
            while line < end and panels.rows[np.uint64(line)] < rows[i]:
                line += 1
            at = np.uint64(corner + line * width)
            if high - low == width:
                for j in range(count):
                    out[i, offset + j] = values[at + j]
            else:
                for j in range(count):
                    out[i, offset + j] = values[at + columns[j]]
        for j in range(offset, offset + count):
            for i in range(np.uint64(high), np.uint64(span)):
                out[j, i] = out[i, j]
        low = high


@kernel
def _invert(panels: Panels, group: Array, factor: Array, values: Array) -> None:
    """Fill a group's panels with the inverse Z, by Takahashi's recurrences.

    ``values`` may be ``factor`` itself.
    With D the diagonal block, R the rows below it and G = L[R] D⁻¹:
    Z[R, own] = -Z[R, R] G, and Z[own, own] = D'⁻¹ D⁻¹ - G' Z[R, own].
    """
    buffer, gain_buffer, known_buffer = _scratch(panels), _scratch(panels), _scratch(panels)
    columns = np.empty(len(panels.order), np.uint32)
    widest = np.diff(panels.first).max()
    for turn in range(len(group) - 1, -1, -1):
        rows, block = _panel(panels, values, group[turn])
        width = block.shape[1]
        own, lower, rows = block[:width], block[width:], rows[width:]
        root = _panel(panels, factor, group[turn])[1]
        gain = _product(root[width:], root[:width], gain_buffer)
        _store(_product(root[:width].T, root[:width], buffer), own)
        if len(rows) == 0:
            continue
        lower.fill(0.0)

        # Z[R, R] lies in later panels. Take as many of its columns at a time as a panel can have.
        low = 0
        while low < len(rows):
            height, high = len(rows) - low, min(low + widest, len(rows))
            span = high - low
            known = known_buffer[: height * span].reshape(height, span)
            _gather(panels, values, rows[low:], known, columns)
            _subtract(_product(known, gain[low:high], buffer), lower[low:])
            if height > span:
                _subtract(_product(known[span:].T, gain[high:], buffer), lower[low:high])
            low = high
        _subtract(_product(gain.T, lower, buffer), own)


@kernel
def _add_squares(panels: Panels, values: Array, x: Array, total: Array) -> None:
    for s in range(len(panels.first) - 1):
        first, width = np.uint64(panels.first[s]), np.uint64(panels.first[s + 1] - panels.first[s])
        at = np.uint64(panels.start[s])
        for line in range(panels.row_start[s], panels.row_start[s + 1]):
            row, own = np.uint64(panels.rows[line]), 0.0
            value = x[row]
            for j in range(min(width, row - first)):
                own += values[at + j] ** 2 * x[first + j]
                total[first + j] += values[at + j] ** 2 * value
            total[row] += own
            at += width
