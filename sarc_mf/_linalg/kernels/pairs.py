"""The numba kernels of multigrid for a matrix of 2 × 2 blocks. pyamg's block routines cannot leave nodes out.

A block matrix is CSR with four values to an entry, and a vector has two columns. Rows need not be sorted.
"""

import numpy as np

from .basic import Array, Triple
from .loading import kernel


@kernel(reorder=False, allocates=False)
def interleave(parts: tuple[Triple, ...], order: Array, position: Array, place: Array, out: Triple) -> None:
    """Four scalar matrices, row by row, as one of blocks, renumbered by `order`. `place` comes filled with −1."""
    starts, columns, blocks = out
    count = 0
    for i in range(order.size):
        first, row = count, order[i]
        for part in range(4):
            indptr, indices, data = parts[part]
            for k in range(indptr[row], indptr[row + np.uint32(1)]):
                j = position[indices[k]]
                if place[j] < first:
                    place[j], columns[count] = count, j
                    for b in range(4):
                        blocks[count, b] = 0.0
                    count += 1
                blocks[np.uint64(place[j]), part] = data[k]
        starts[i + 1] = count


@kernel(reorder=False, allocates=False)
def injecting(prolongation: Triple, source: Array, out: Triple) -> None:
    """The prolongation, with each row that has a `source` other than −1 copying that coarse node instead."""
    (indptr, indices, weights), count = prolongation, 0
    for i in range(source.size):
        if source[i] >= 0:
            out[1][count], out[2][count] = source[i], 1.0
            count += 1
        else:
            for k in range(indptr[i], indptr[i + 1]):
                out[1][count], out[2][count] = indices[k], weights[k]
                count += 1
        out[0][i + 1] = count


@kernel(reorder=False, allocates=False)
def split(matrix: Triple, lower: Triple, upper: Triple, inverse: Array) -> None:
    """Fill in the strict triangles, and the inverse of each diagonal block."""
    indptr, indices, data = matrix
    below = above = 0
    for i in range(inverse.shape[0]):
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] < i:
                lower[1][below] = indices[k]
                for b in range(4):
                    lower[2][below, b] = data[k, b]
                below += 1
            elif indices[k] > i:
                upper[1][above] = indices[k]
                for b in range(4):
                    upper[2][above, b] = data[k, b]
                above += 1
            else:
                scale = 1 / (data[k, 0] * data[k, 3] - data[k, 1] * data[k, 2])
                inverse[i, 0], inverse[i, 1] = scale * data[k, 3], -scale * data[k, 1]
                inverse[i, 2], inverse[i, 3] = -scale * data[k, 2], scale * data[k, 0]
        lower[0][i + 1], upper[0][i + 1] = below, above


@kernel(reorder=False, allocates=False)
def descend(level: tuple[Triple, Triple, Array, Array, Triple], rhs: Array, x: Array, coarse_rhs: Array) -> None:
    """A forward Gauss-Seidel sweep from zero over the nodes that are not kept, and the restriction of its residual."""
    (l_starts, l_columns, l_blocks), (u_starts, u_columns, u_blocks), inverse, kept, (starts, columns, weights) = level
    for i in range(kept.size):
        a, b = rhs[i, 0], rhs[i, 1]
        for k in range(l_starts[i], l_starts[i + 1]):
            y, z = x[l_columns[k], 0], x[l_columns[k], 1]
            a -= l_blocks[k, 0] * y + l_blocks[k, 1] * z
            b -= l_blocks[k, 2] * y + l_blocks[k, 3] * z
        if kept[i]:
            x[i, 0] = x[i, 1] = 0.0
            coarse_rhs[columns[starts[i]], 0] += a
            coarse_rhs[columns[starts[i]], 1] += b
        else:
            x[i, 0], x[i, 1] = inverse[i, 0] * a + inverse[i, 1] * b, inverse[i, 2] * a + inverse[i, 3] * b
    for i in range(kept.size):
        if u_starts[i] == u_starts[i + 1]:
            continue
        a = b = 0.0
        for k in range(u_starts[i], u_starts[i + 1]):
            y, z = x[u_columns[k], 0], x[u_columns[k], 1]
            a -= u_blocks[k, 0] * y + u_blocks[k, 1] * z
            b -= u_blocks[k, 2] * y + u_blocks[k, 3] * z
        for k in range(starts[i], starts[i + 1]):
            coarse_rhs[columns[k], 0] += weights[k] * a
            coarse_rhs[columns[k], 1] += weights[k] * b


@kernel(reorder=False, allocates=False)
def ascend(level: tuple[Triple, Triple, Array, Array, Triple], rhs: Array, x: Array, coarse_x: Array) -> None:
    """Add the coarse correction, and sweep backwards."""
    (l_starts, l_columns, l_blocks), (u_starts, u_columns, u_blocks), inverse, kept, (starts, columns, weights) = level
    for node in range(kept.size):
        a, b = x[node, 0], x[node, 1]
        for k in range(starts[node], starts[node + 1]):
            a += weights[k] * coarse_x[columns[k], 0]
            b += weights[k] * coarse_x[columns[k], 1]
        x[node, 0], x[node, 1] = a, b
    for count in range(kept.size):
        i, after = np.uint64(kept.size - 1 - count), np.uint64(kept.size - count)
        if kept[i]:
            continue
        a, b = rhs[i, 0], rhs[i, 1]
        for k in range(l_starts[i], l_starts[after]):
            y, z = x[l_columns[k], 0], x[l_columns[k], 1]
            a -= l_blocks[k, 0] * y + l_blocks[k, 1] * z
            b -= l_blocks[k, 2] * y + l_blocks[k, 3] * z
        for k in range(u_starts[i], u_starts[after]):
            y, z = x[u_columns[k], 0], x[u_columns[k], 1]
            a -= u_blocks[k, 0] * y + u_blocks[k, 1] * z
            b -= u_blocks[k, 2] * y + u_blocks[k, 3] * z
        x[i, 0], x[i, 1] = inverse[i, 0] * a + inverse[i, 1] * b, inverse[i, 2] * a + inverse[i, 3] * b


@kernel(reorder=False, allocates=False)
def gather(first: Array, second: Array, order: Array, out: Array) -> None:
    for i in range(order.size):
        out[i, 0], out[i, 1] = first[order[i]], second[order[i]]


@kernel(reorder=False, allocates=False)
def scatter(x: Array, position: Array, first: Array, second: Array) -> None:
    for i in range(position.size):
        first[i], second[i] = x[position[i], 0], x[position[i], 1]
