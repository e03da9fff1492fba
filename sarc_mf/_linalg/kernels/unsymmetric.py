"""The numba kernel of a multifrontal L D U without pivoting. It stores L and Uᵀ as the L D Lᵀ stores its L."""

import numpy as np

from .basic import Array
from .loading import kernel, subroutine
from .multifrontal import ASSEMBLY_WORK, BLAS_WORK, PANEL, PAUSE_WORK, TILE, Arrays, multiply, subtract


@subroutine
def _update_ldu(front: Array, buffer: Array, first: int, last: int) -> None:
    """Apply the finished rows from `first` to `last` to all that follows them."""
    count, rest = last - first, front.shape[0] - last
    if rest * rest * count < BLAS_WORK // 2:
        for i in range(last, front.shape[0]):
            for k in range(first, last):
                subtract(front[i, last:], front[i, k], front[k, last:])
        return
    left = buffer[: rest * count].reshape((rest, count))
    right = buffer[rest * count : 2 * rest * count].reshape((rest, count))
    for i in range(rest):
        for k in range(count):
            left[i, k], right[i, k] = front[last + i, first + k], front[first + k, last + i]
    for top in range(0, rest, TILE):
        for side in range(0, rest, TILE):
            height, width = min(TILE, rest - top), min(TILE, rest - side)
            product = buffer[2 * rest * count :][: height * width].reshape((height, width))
            multiply(left[top : top + height], right[side : side + width], product)
            for i in range(height):
                subtract(front[last + top + i, last + side : last + side + width], 1.0, product[i])


@subroutine
def _eliminate_ldu(front: Array, buffer: Array, first: int, stop: int, inverse: Array) -> None:
    """One panel. This leaves L below the diagonal, and D U on and above it."""
    size, start, last = np.uint64(front.shape[0]), np.uint64(first), np.uint64(stop)
    for i in range(start, size):
        end = size if i < last else last
        for k in range(start, i if i < last else last):
            front[i, k] = factor = front[i, k] * inverse[k, 0]
            for j in range(k + np.uint64(1), end):
                front[i, j] -= factor * front[k, j]
        if i < last:
            inverse[i, 0], inverse[i, 1] = 1 / front[i, i], 0.0
    _update_ldu(front, buffer, first, stop)


@subroutine
def _assemble_ldu(matrix: Arrays, span: tuple[int, int], waiting: Array, names: Array, named: int, work: Arrays) -> int:
    """List a front's variables, and add up its entries. Returns its size."""
    (indptr, indices, above, below), (place, places, _, stack, room, _), own, size = matrix, work, names[named:], 0
    for i in range(span[0], span[1]):
        own[size], place[i], size = i, size, size + 1
    for child in range(waiting.shape[0] - 1, -1, -1):
        for i in names[waiting[child, 0] : waiting[child, 0] + waiting[child, 1]]:
            if place[i] < 0:
                own[size], place[i], size = i, size, size + 1
    for i in indices[indptr[span[0]] : indptr[span[1]]]:
        if place[i] < 0:
            own[size], place[i], size = i, size, size + 1
    for k in range(size * size):
        room[k] = 0.0
    front = room[: size * size].reshape((size, size))
    for i in range(span[0], span[1]):
        for k in range(indptr[i], indptr[i + 1]):
            front[place[i], place[indices[k]]] += above[k]
            front[place[indices[k]], place[i]] += below[k]
    for child in range(waiting.shape[0]):
        first, count, at = np.uint64(waiting[child, 0]), np.uint64(waiting[child, 1]), np.uint64(waiting[child, 2])
        for t in range(count):
            places[t] = place[names[first + t]]
        for t in range(count):
            for u in range(count):
                front[places[t], places[u]] += stack[at + t * count + u]
    for i in own[:size]:
        place[i] = -1
    return size


@kernel(reorder=True, allocates=False)
def factorise_ldu(matrix: Arrays, tree: Arrays, out: Arrays, work: Arrays, at: Array) -> bool:
    """`matrix` is the pattern of an upper triangle, with the values there and at their mirror images.

    The other arguments are as for the symmetric kernel, and `at` starts as 7 zeros. True if the stack is too short.
    """
    (starts, children, parents), (lower, upper, names, shapes, inverse) = tree, out
    _, _, blocks, stack, room, scratch = work
    s, stored, top, named, depth, size, first = at[0], at[1], at[2], at[3], at[4], at[5], at[6]
    spent, is_short = 0, False
    while s < children.size and spent < PAUSE_WORK:
        pivots = starts[s + 1] - starts[s]
        if not size:
            lowest = depth - children[s]
            size = _assemble_ldu(matrix, (starts[s], starts[s + 1]), blocks[lowest:depth], names, named, work)
            top, depth = blocks[lowest, 2] if lowest < depth else top, lowest
            spent += ASSEMBLY_WORK * size * size
        if top + (size - pivots) ** 2 > stack.size:
            is_short = True
            break
        front, stop = room[: size * size].reshape((size, size)), min(first + PANEL, pivots)
        _eliminate_ldu(front, scratch, first, stop, inverse[starts[s] :])
        first, spent = stop, spent + 2 * (size - first) ** 2 * (stop - first)
        if first < pivots:
            continue
        for k in range(pivots):
            for j in range(k + 1, size):
                lower[stored], upper[stored], stored = front[j, k], inverse[starts[s] + k, 0] * front[k, j], stored + 1
        if parents[s] >= 0:
            blocks[depth, 0], blocks[depth, 1], blocks[depth, 2], depth = named + pivots, size - pivots, top, depth + 1
            for row in range(np.uint64(pivots), np.uint64(size)):
                for column in range(np.uint64(pivots), np.uint64(size)):
                    stack[np.uint64(top)], top = front[row, column], top + 1
        shapes[s, 0], shapes[s, 1] = size, pivots
        s, named, size, first = s + 1, named + size, 0, 0
    at[0], at[1], at[2], at[3], at[4], at[5], at[6] = s, stored, top, named, depth, size, first
    return is_short
