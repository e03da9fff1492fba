"""Kernels on vectors and CSR matrices. `loading.compiled` imports them on first use.

NumPy cannot fuse passes over memory, BLAS wakes threads for short loops, SciPy's triangular solve cannot stop at a
block, and its colouring is private. Index arrays are unsigned, which spares numba its test for negative indices.
Sums are this process's share only: callers go through a `Space`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .loading import inlined, kernel

Array = NDArray[Any]
Triple = tuple[Array, Array, Array]  # The row starts, column indices and values of a CSR matrix.

# Entries of a vector that stay in the first-level cache while a basis streams past.
_CHUNK = 2048


@kernel(reorder=True)
def dot(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i] * y[i]
    return total


@kernel(reorder=True)
def weighted_square(x: Array, weights: Array) -> float:
    total = 0.0
    for i in range(x.size):
        total += weights[i] * x[i] * x[i]
    return total


@kernel(reorder=False, allocates=False)
def axpby(a: float, x: Array, b: float, y: Array) -> None:
    """y = a x + b y."""
    for i in range(x.size):
        y[i] = a * x[i] + b * y[i]


@kernel(reorder=True)
def krylov_update(step: float, direction: Array, image: Array, solution: Array, residual: Array) -> float:
    """Move a solution and its residual along a direction; return the residual's sum of squares."""
    total = 0.0
    for i in range(solution.size):
        solution[i] += step * direction[i]
        value = residual[i] - step * image[i]
        residual[i] = value
        total += value * value
    return total


@kernel(reorder=True)
def row_dots(rows: Array, x: Array, out: Array) -> None:
    """out += rows @ x."""
    for start in range(0, x.size, _CHUNK):
        piece = x[start : start + _CHUNK]
        for k in range(rows.shape[0]):
            row = rows[k, start : start + _CHUNK]
            total = 0.0
            for i in range(piece.size):
                total += row[i] * piece[i]
            out[k] += total


@kernel(reorder=False)
def add_rows(rows: Array, weights: Array, out: Array) -> None:
    """out += weights @ rows."""
    for start in range(0, out.size, _CHUNK):
        piece = out[start : start + _CHUNK]
        for k in range(rows.shape[0]):
            row = rows[k, start : start + _CHUNK]
            weight = weights[k]
            for i in range(piece.size):
                piece[i] += weight * row[i]


@inlined
def row_dot(indices: Array, data: Array, x: Array, start: int, stop: int) -> float:
    """Part of a sparse row times x. Four sums run side by side, as one would keep a long row waiting for each term."""
    k, end, one, four = np.uint64(start), np.uint64(stop), np.uint64(1), np.uint64(4)
    a = b = c = d = x.dtype.type(0)
    while k + four <= end:
        a += data[k] * x[indices[k]]
        b += data[k + one] * x[indices[k + one]]
        c += data[k + one + one] * x[indices[k + one + one]]
        d += data[k + four - one] * x[indices[k + four - one]]
        k += four
    while k < end:
        a += data[k] * x[indices[k]]
        k += one
    return a + b + (c + d)


@kernel(reorder=False, allocates=False)
def csr_product(indptr: Array, indices: Array, data: Array, x: Array, out: Array) -> None:
    """out = A x."""
    for i in range(out.size):
        out[i] = row_dot(indices, data, x, indptr[i], indptr[i + 1])


@kernel(reorder=False, allocates=False)
def csr_adjoint(indptr: Array, indices: Array, data: Array, x: Array, out: Array, first: int) -> None:
    """out = the entries of Aᵀ x from the `first` on."""
    for j in range(out.size):
        out[j] = 0.0
    for i in range(x.size):
        value = x[i]
        for k in range(indptr[i], indptr[i + 1]):
            place = np.uint64(indices[k] - first)  # One that is negative wraps round.
            if place < np.uint64(out.size):
                out[place] += data[k] * value


@kernel(reorder=False, allocates=False)
def bandwidths(indptr: Array, indices: Array, start: int, stop: int) -> tuple[int, int]:
    """The least and the largest of column − row, in these rows."""
    least, largest = 1 << 62, -(1 << 62)
    for i in range(start, stop):
        for k in range(indptr[i], indptr[i + 1]):
            least, largest = min(least, indices[k] - i), max(largest, indices[k] - i)
    return least, largest


@kernel(reorder=False, allocates=False)
def read_diagonal(indptr: Array, indices: Array, data: Array, out: Array, start: int, stop: int) -> None:
    for i in range(start, stop):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            total += data[k] if indices[k] == i else 0.0
        out[i] = total


@kernel(reorder=False, allocates=False)
def shift_diagonal(
    indptr: Array, indices: Array, data: Array, diagonal: Array, out: Array, start: int, stop: int
) -> int:
    """These rows of A + diag(diagonal), in A's pattern. It returns how many of their entries are on the diagonal."""
    count = 0
    for i in range(start, stop):
        for k in range(indptr[i], indptr[i + 1]):
            out[k] = data[k] + (diagonal[i] if indices[k] == i else 0.0)
            count += indices[k] == i
    return count


@kernel(reorder=False, allocates=False)
def add_diagonal(indptr: Array, indices: Array, data: Array, diagonal: Array, out: tuple[Array, Array, Array]) -> None:
    """out = A + diag(diagonal). A row without a diagonal entry gets one, in its sorted place."""
    (starts, columns, values), count = out, 0
    for i in range(diagonal.size):
        found = False
        for k in range(indptr[i], indptr[i + 1]):
            found |= indices[k] == i
        for k in range(indptr[i], indptr[i + 1]):
            if not found and indices[k] > i:
                columns[count], values[count], found = i, diagonal[i], True
                count += 1
            columns[count], values[count] = indices[k], data[k] + diagonal[i] if indices[k] == i else data[k]
            count += 1
        if not found:
            columns[count], values[count] = i, diagonal[i]
            count += 1
        starts[i + 1] = count


@kernel(reorder=False)
def colour_columns(row_starts: Array, columns: Array, column_starts: Array, rows: Array, colours: Array) -> None:
    """Each column with an entry takes the least colour that none sharing a row has. `colours` comes filled with −1."""
    taken_for = np.full(colours.size + 2, -1, np.int64)
    for j in range(colours.size):
        if column_starts[j] == column_starts[j + 1]:
            continue
        for k in range(column_starts[j], column_starts[j + 1]):
            for entry in range(row_starts[rows[k]], row_starts[rows[k] + 1]):
                taken_for[colours[columns[entry]] + 1] = j
        colour = 0
        while taken_for[colour + 1] == j:
            colour += 1
        colours[j] = colour


@kernel(reorder=False, allocates=False)
def substitute(below: Triple, inverse_diagonal: Array, x: Array, start: int, stop: int) -> None:
    """Take from some rows of x what the earlier ones give them, and divide by the diagonal."""
    indptr, indices, data = below
    for i in range(np.uint64(start), np.uint64(stop)):
        total = x[i]
        for k in range(indptr[i], indptr[i + np.uint64(1)]):
            total -= data[k] * x[indices[k]]
        x[i] = total * inverse_diagonal[i]


@kernel(reorder=False, allocates=False)
def substitute_back(below: Triple, inverse_diagonal: Array, x: Array, start: int, stop: int) -> None:
    """The transpose of `forward`."""
    indptr, indices, data = below
    for count in range(stop - start):
        i = np.uint64(stop - 1 - count)
        x[i] = value = x[i] * inverse_diagonal[i]
        for k in range(indptr[i], indptr[i + np.uint64(1)]):
            x[indices[k]] -= data[k] * value
