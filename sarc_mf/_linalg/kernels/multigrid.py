"""The numba kernels that set up and run multigrid. `basic` gives the conventions."""

import numpy as np

from .basic import Array, row_dot
from .loading import inlined, kernel

Triple = tuple[Array, Array, Array]  # The row starts, column indices and values of a CSR matrix.

_ONE = np.uint64(1)  # Keeps an unsigned index unsigned.


@kernel(reorder=False)
def strong_connections(indptr: Array, indices: Array, data: Array, share: float, starts: Array, columns: Array) -> None:
    """The pattern of the off-diagonal entries that are at least `share` of their row's most negative."""
    count = 0
    for i in range(starts.size - 1):
        least = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] != i and data[k] < least:
                least = data[k]
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] != i and data[k] < 0 and data[k] <= share * least:
                columns[count] = indices[k]
                count += 1
        starts[i + 1] = count


@kernel(reorder=False)
def interpolation(
    matrix: Triple,
    starts: Array,
    columns: Array,
    number: Array,
    place: Array,
    out: Triple,
) -> None:
    """Classical interpolation (Ruge and Stüben, 1987) into the CSR arrays `out`.

    A fine point's row of A is solved for that point. Each strong fine neighbour is replaced by its
    own average over the row's strong coarse neighbours, and all else is lumped on the diagonal.
    `number` is each point's coarse index, or −1. `place` is scratch, filled with −1.
    """
    indptr, indices, data = matrix
    out_indptr, out_indices, weights = out
    count = 0
    for i in range(number.size):
        first = count
        if number[i] >= 0:
            out_indices[count], weights[count] = number[i], 1.0
            count += 1
        else:
            for k in range(starts[i], starts[i + 1]):
                j = columns[k]
                if number[j] >= 0:
                    place[j], out_indices[count], weights[count] = count, number[j], 0.0
                    count += 1
                else:
                    place[j] = -2 - i  # Marks a strong fine neighbour of this row.
            diagonal = 0.0
            for k in range(indptr[i], indptr[i + 1]):
                j, total = indices[k], 0.0
                if place[j] >= first:
                    weights[place[j]] += data[k]
                    continue
                if place[j] == -2 - i:
                    for p in range(indptr[j], indptr[j + 1]):
                        if place[indices[p]] >= first and data[p] < 0:
                            total += data[p]
                if total == 0:
                    diagonal += data[k]
                    continue
                for p in range(indptr[j], indptr[j + 1]):
                    if place[indices[p]] >= first and data[p] < 0:
                        weights[place[indices[p]]] += data[k] * data[p] / total
            for k in range(first, count):
                weights[k] = -weights[k] / diagonal if diagonal > 0 else 0.0
        out_indptr[i + 1] = count


@kernel(reorder=False)
def permute_rows(matrix: Triple, order: Array, position: Array, out: Triple) -> None:
    """out = A[order], with column j renamed position[j]."""
    indptr, indices, data = matrix
    count = 0
    for i in range(order.size):
        for k in range(indptr[order[i]], indptr[order[i] + 1]):
            out[1][count], out[2][count] = position[indices[k]], data[k]
            count += 1
        out[0][i + 1] = count


@kernel(reorder=False)
def split_rows(
    matrix: Triple,
    order: Array,
    position: Array,
    scale: float,
    lower: Triple,
    upper: Triple,
    inverse_diagonal: Array,
) -> None:
    """Fill the outputs with the strict triangles and inverse diagonal of scale·A, renumbered by `order`.

    `position` is the inverse of `order`. The outputs must have room for every entry.
    """
    indptr, indices, data = matrix
    below = above = 0
    for i in range(order.size):
        row = order[i]
        for k in range(indptr[row], indptr[row + 1]):
            j = position[indices[k]]
            if j < i:
                lower[1][below] = j
                lower[2][below] = scale * data[k]
                below += 1
            elif j > i:
                upper[1][above] = j
                upper[2][above] = scale * data[k]
                above += 1
            else:
                inverse_diagonal[i] = 1 / (scale * data[k])
        lower[0][i + 1] = below
        upper[0][i + 1] = above


@kernel(reorder=False)
def gather(x: Array, order: Array, scale: float, offset: float, out: Array) -> None:
    """out = scale·x[order] + offset, in the precision of `out`."""
    for i in range(order.size):
        out[i] = scale * x[order[i]] + offset


@kernel(reorder=False)
def find_separator(indptr: Array, indices: Array, out: Array) -> None:
    """Mark both ends of every entry that joins the first half of the rows to the second."""
    half = out.size // 2
    for i in range(out.size):
        for k in range(indptr[i], indptr[i + 1]):
            if (i < half) != (indices[k] < half):
                out[i] = out[indices[k]] = True


@kernel(reorder=False, allocates=False)
def sweep_from_zero(lower: Triple, inverse_diagonal: Array, rhs: Array, x: Array, start: int, stop: int) -> None:
    """A forward Gauss-Seidel sweep over some rows, from x = 0. It leaves the residual −U x."""
    indptr, indices, data = lower
    for i in range(np.uint64(start), np.uint64(stop)):
        x[i] = (rhs[i] - row_dot(indices, data, x, indptr[i], indptr[i + _ONE])) * inverse_diagonal[i]


@kernel(reorder=False, allocates=False)
def restrict(upper: Triple, prolongation: Triple, x: Array, coarse_rhs: Array, start: int, stop: int) -> None:
    """coarse_rhs += Pᵀ(−U x), over some rows."""
    indptr, indices, data = upper
    starts, columns, weights = prolongation
    for i in range(np.uint64(start), np.uint64(stop)):
        if indptr[i] == indptr[i + _ONE]:
            continue
        total = -row_dot(indices, data, x, indptr[i], indptr[i + _ONE])
        for k in range(starts[i], starts[i + _ONE]):
            coarse_rhs[columns[k]] += weights[k] * total


@kernel(reorder=False, allocates=False)
def prolong(prolongation: Triple, coarse_x: Array, x: Array, start: int, stop: int) -> None:
    """x += P coarse_x, over some rows."""
    starts, columns, weights = prolongation
    for i in range(np.uint64(start), np.uint64(stop)):
        x[i] += row_dot(columns, weights, coarse_x, starts[i], starts[i + _ONE])


@inlined
def _row_dot_back(indices: Array, data: Array, x: Array, start: int, stop: int) -> float:
    """As `row_dot`, from the end. Memory is fetched ahead only if the rows and their entries run the same way."""
    first, k, four = np.uint64(start), np.uint64(stop), np.uint64(4)
    a = b = c = d = x.dtype.type(0)
    while k >= first + four:
        k -= four
        d += data[k + four - _ONE] * x[indices[k + four - _ONE]]
        c += data[k + _ONE + _ONE] * x[indices[k + _ONE + _ONE]]
        b += data[k + _ONE] * x[indices[k + _ONE]]
        a += data[k] * x[indices[k]]
    while k > first:
        k -= _ONE
        a += data[k] * x[indices[k]]
    return a + b + (c + d)


@kernel(reorder=False, allocates=False)
def sweep_back(
    lower: Triple, upper: Triple, inverse_diagonal: Array, rhs: Array, x: Array, start: int, stop: int
) -> None:
    """A backward Gauss-Seidel sweep over some rows."""
    lower_indptr, lower_indices, lower_data = lower
    indptr, indices, data = upper
    for count in range(stop - start):
        i = np.uint64(stop - 1 - count)
        total = rhs[i] - _row_dot_back(lower_indices, lower_data, x, lower_indptr[i], lower_indptr[i + _ONE])
        x[i] = (total - _row_dot_back(indices, data, x, indptr[i], indptr[i + _ONE])) * inverse_diagonal[i]
