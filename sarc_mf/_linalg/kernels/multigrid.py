"""The numba kernels that set up multigrid. `basic` gives the conventions."""

import numpy as np

from .basic import Array, Triple
from .loading import kernel


@kernel(reorder=False, allocates=False)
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


@kernel(reorder=False, allocates=False)
def interpolation(
    matrix: Triple,
    starts: Array,
    columns: Array,
    number: Array,
    place: Array,
    start: int,
    out: Triple,
) -> None:
    """Classical interpolation (Ruge and Stüben, 1987) into the CSR arrays `out`, for the rows from `start` on.

    A fine point's row of A is solved for that point. Each strong fine neighbour is replaced by its
    own average over the row's strong coarse neighbours, and all else is lumped on the diagonal.
    `number` is each point's coarse index, or −1. `place` is scratch, filled with −1.
    """
    indptr, indices, data = matrix
    out_indptr, out_indices, weights = out
    count = 0
    for i in range(start, start + out_indptr.size - 1):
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
        out_indptr[i + 1 - start] = count


@kernel(reorder=False, allocates=False)
def galerkin(
    restriction: Triple, matrix: Triple, prolongation: Triple, lanes: tuple[int, ...], scratch: Triple, out: Triple
) -> bool:
    """out = R A P, or False if `out` is too short. SciPy's two products take twice as long.

    An entry of A has a value for each of the `lanes`, whose number is fixed at compilation. `scratch` has zeros: such
    an entry for each column of A, a place for each, and a place for each column of P.
    """
    (r_starts, r_columns, r_weights), (indptr, indices, data) = restriction, matrix
    (p_starts, p_columns, p_weights), (starts, columns, values) = prolongation, out
    (row, marks, places), width, one = scratch, np.uint64(len(lanes)), np.uint64(1)
    touched, seen, count = marks[0], marks[1], np.uint64(0)
    for i in range(starts.size - 1):
        found, first = np.uint64(0), count
        for q in range(r_starts[i], r_starts[i + 1]):  # One row of R A ...
            weight = r_weights[q]
            for k in range(indptr[r_columns[q]], indptr[r_columns[q] + one]):
                j = indices[k]
                touched[found], found, seen[j] = j, found + np.uint64(not seen[j]), 1
                for b in range(width):
                    row[width * j + b] += weight * data[width * k + b]
        for t in range(found):  # ... times P.
            j = touched[t]
            for k in range(p_starts[j], p_starts[j + one]):
                column, weight = p_columns[k], p_weights[k]
                if places[column] <= first:
                    if count == columns.size:
                        return False
                    places[column], columns[count] = count + one, column
                    for b in range(width):
                        values[width * count + b] = 0.0
                    count += one
                for b in range(width):
                    values[width * (places[column] - one) + b] += weight * row[width * j + b]
            seen[j] = 0
            for b in range(width):
                row[width * j + b] = 0.0
        starts[i + 1] = count
    return True


@kernel(reorder=False, allocates=False)
def permute_rows(matrix: Triple, order: Array, position: Array, is_kept: Array, out: Triple) -> None:
    """out = A[order], with column j renamed position[j], and with the rows emptied that are not kept."""
    indptr, indices, data = matrix
    count = 0
    for i in range(order.size):
        for k in range(indptr[order[i]], indptr[order[i] + is_kept[i]]):
            out[1][count], out[2][count] = position[indices[k]], data[k]
            count += 1
        out[0][i + 1] = count


@kernel(reorder=False, allocates=False)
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


@kernel(reorder=False, allocates=False)
def find_separators(indptr: Array, indices: Array, parts: Array, out: Array) -> bool:
    """Of each entry that joins two parts, mark the end in the later one. True if any entry then has two marked ends."""
    touch = False
    for i in range(out.size):
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            if parts[i] != parts[j]:
                out[i if parts[i] > parts[j] else np.int64(j)] = True
    for i in range(out.size):
        if out[i]:
            for k in range(indptr[i], indptr[i + 1]):
                touch |= out[indices[k]] and parts[i] != parts[indices[k]]
    return touch


@kernel(reorder=False, allocates=False)
def negative_transpose(matrix: Triple, out: Triple) -> None:
    """out = −Aᵀ. Its row starts come filled with zeros, and have a spare place at the end."""
    (indptr, indices, data), (starts, columns, values) = matrix, out
    for k in range(indices.size):
        starts[indices[k] + 2] += 1
    for j in range(2, starts.size):
        starts[j] += starts[j - 1]
    for i in range(indptr.size - 1):
        for k in range(indptr[i], indptr[i + 1]):
            at = starts[indices[k] + 1]
            columns[at], values[at], starts[indices[k] + 1] = i, -data[k], at + 1
