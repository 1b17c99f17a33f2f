"""Products and triangular solves of a sparse matrix with a block of columns.

Blocks are C-ordered, so the work for one link runs along a row and vectorises.
"""

import numpy as np
from scipy import sparse

from sklearn_spatial._compile import kernel, over_rows
from sklearn_spatial._types import Array, Csr

# Up to this many units, no loop is worth compiling.
TINY = 300


@kernel
def _sweep(
    indptr: Array,
    indices: Array,
    data: Array,
    lag: float,
    stride: float,
    base: Array,
    source: Array,
    out: Array,
    start: int,
    stop: int,
    step: int,
) -> float:
    """Set ``out = base + lag * W @ source`` row by row; return the largest change.

    When ``out`` is ``source`` this is a Gauss-Seidel sweep, and with a triangular matrix a
    solve. Each row moves by ``stride`` times its change, which is measured in the Euclidean norm.
    An empty ``base`` stands for zero.
    """
    width = source.shape[1]
    total = np.zeros(width, out.dtype)
    weight, beyond = out.dtype.type(lag), out.dtype.type(stride - 1)
    has_base = base.shape[0] > 0
    largest = 0.0
    if width == 1:
        x, y, constant = source.ravel(), out.ravel(), base.ravel()
        for i in range(start, stop, step):
            row, single = np.uint32(i), out.dtype.type(0)
            for e in range(np.uint64(indptr[row]), np.uint64(indptr[row + np.uint32(1)])):
                single += data[e] * x[np.uint32(indices[e])]
            value = weight * single
            if has_base:
                value += constant[row]
                largest = max(largest, abs(value - y[row]))
                value += beyond * (value - y[row])
            y[row] = value
        return largest
    for i in range(start, stop, step):
        link, end = np.int64(indptr[i]), np.int64(indptr[i + 1])
        # Four links at a time, to load and store the running total less often.
        while link + 4 <= end:
            a, b, c, d = data[link], data[link + 1], data[link + 2], data[link + 3]
            p, q = np.uint32(indices[link]), np.uint32(indices[link + 1])
            r, s = np.uint32(indices[link + 2]), np.uint32(indices[link + 3])
            for k in range(width):
                total[k] += (
                    a * source[p, k] + b * source[q, k] + c * source[r, k] + d * source[s, k]
                )
            link += 4
        while link < end:
            a, p = data[link], np.uint32(indices[link])
            for k in range(width):
                total[k] += a * source[p, k]
            link += 1
        row = np.uint32(i)
        change = out.dtype.type(0)
        if has_base:
            for k in range(width):
                value = base[row, k] + weight * total[k]
                move = value - out[row, k]
                change += move * move
                out[row, k] = value + beyond * move
                total[k] = 0
        else:
            for k in range(width):
                out[row, k] = weight * total[k]
                total[k] = 0
        largest = max(largest, change)
    return np.sqrt(largest)


def as_block(values: Array) -> Array:
    """Return ``values`` as the two-dimensional, writable float array that kernels take."""
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    return np.require(values.reshape(len(values), -1), dtype, ["C", "W"])


class SparseRows:
    """A CSR matrix that works in the precision of the block it is given."""

    def __init__(self, matrix: Csr) -> None:
        self._indptr = np.require(matrix.indptr, np.int32, ["C", "W"])
        self._indices = np.require(matrix.indices, np.int32, ["C", "W"])
        self._data = {np.dtype(np.float64): np.require(matrix.data, np.float64, ["C", "W"])}
        self.n = matrix.shape[0]

    def arrays(self, dtype: np.dtype) -> tuple[Array, Array, Array]:
        """Return ``indptr``, ``indices`` and ``data`` in the types that kernels are built for."""
        if dtype not in self._data:
            self._data[dtype] = self._data[np.dtype(np.float64)].astype(dtype)
        return self._indptr, self._indices, self._data[dtype]

    def times(self, values: Array) -> Array:
        """Return ``W @ values``."""
        source = as_block(values)
        if self.n <= TINY:
            matrix = sparse.csr_array(self.arrays(source.dtype)[::-1], (self.n, len(source)))
            return (matrix @ source).reshape(self.n, *values.shape[1:])
        out = np.empty((self.n, source.shape[1]), source.dtype)
        arrays, zero = self.arrays(source.dtype), source[:0]
        over_rows(
            lambda a, b: _sweep(*arrays, 1.0, 1.0, zero, source, out, a, b, 1), self.n, 65_536
        )
        return out.reshape(self.n, *values.shape[1:])

    def relax(
        self, lag: float, base: Array, block: Array, stride: float = 1.0, *, backward: bool = False
    ) -> float:
        """Sweep ``block = base + lag * W @ block`` once, in place; return the largest change."""
        rows = (self.n - 1, -1, -1) if backward else (0, self.n, 1)
        return _sweep(*self.arrays(block.dtype), float(lag), stride, base, block, block, *rows)
