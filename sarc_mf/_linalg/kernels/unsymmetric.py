"""The numba kernel of a multifrontal L D U without pivoting. It stores L and Uᵀ as `multifrontal` stores its L."""

import numpy as np

from .basic import Array
from .loading import kernel, subroutine
from .multifrontal import BLAS_WORK, PANEL, TILE, multiply, subtract


@subroutine
def _update(front: Array, buffer: Array, first: int, last: int) -> None:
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
def _eliminate(front: Array, buffer: Array, pivots: int, inverse: Array) -> None:
    """This leaves L below the diagonal, and D U on and above it."""
    size = np.uint64(front.shape[0])
    for first in range(0, pivots, PANEL):
        start, last = np.uint64(first), np.uint64(min(first + PANEL, pivots))
        for i in range(start, size):
            end = size if i < last else last
            for k in range(start, i if i < last else last):
                front[i, k] = factor = front[i, k] * inverse[k, 0]
                for j in range(k + np.uint64(1), end):
                    front[i, j] -= factor * front[k, j]
            if i < last:
                inverse[i, 0], inverse[i, 1] = 1 / front[i, i], 0.0
        _update(front, buffer, first, min(first + PANEL, pivots))


@kernel(reorder=True, allocates=False)
def factorise(
    matrix: tuple[Array, ...], tree: tuple[Array, Array], out: tuple[Array, ...], work: tuple[Array, ...]
) -> bool:
    """`matrix` is the pattern of an upper triangle, with the values there and at their mirror images.

    The other arguments are as for the symmetric kernel. False if the stack is too short.
    """
    (indptr, indices, above, below), (starts, children), (lower, upper, names, shapes, inverse) = matrix, tree, out
    place, places, blocks, stack, room, scratch = work
    depth = top = stored = named = 0
    for s in range(children.size):
        own, size, lowest, pivots = names[named:], 0, depth - children[s], starts[s + 1] - starts[s]
        for i in range(starts[s], starts[s + 1]):
            own[size], place[i], size = i, size, size + 1
        for child in range(depth - 1, lowest - 1, -1):
            for i in names[blocks[child, 0] : blocks[child, 0] + blocks[child, 1]]:
                if place[i] < 0:
                    own[size], place[i], size = i, size, size + 1
        for i in indices[indptr[starts[s]] : indptr[starts[s + 1]]]:
            if place[i] < 0:
                own[size], place[i], size = i, size, size + 1
        if top + size * size > stack.size:
            return False

        for k in range(size * size):
            room[k] = 0.0
        front = room[: size * size].reshape((size, size))
        for i in range(starts[s], starts[s + 1]):
            for k in range(indptr[i], indptr[i + 1]):
                front[place[i], place[indices[k]]] += above[k]
                front[place[indices[k]], place[i]] += below[k]
        for child in range(lowest, depth):
            first, count, at = np.uint64(blocks[child, 0]), np.uint64(blocks[child, 1]), np.uint64(blocks[child, 2])
            for t in range(count):
                places[t] = place[names[first + t]]
            for t in range(count):
                for u in range(count):
                    front[places[t], places[u]] += stack[at + t * count + u]
        for i in own[:size]:
            place[i] = -1
        top, depth = blocks[lowest, 2] if lowest < depth else top, lowest

        _eliminate(front, scratch, pivots, inverse[starts[s] :])
        for k in range(pivots):
            for j in range(k + 1, size):
                lower[stored], upper[stored], stored = front[j, k], inverse[starts[s] + k, 0] * front[k, j], stored + 1
        if size > pivots:
            blocks[depth, 0], blocks[depth, 1], blocks[depth, 2], depth = named + pivots, size - pivots, top, depth + 1
            for row in range(np.uint64(pivots), np.uint64(size)):
                for column in range(np.uint64(pivots), np.uint64(size)):
                    stack[np.uint64(top)], top = front[row, column], top + 1
        shapes[s, 0], shapes[s, 1], named = size, pivots, named + size
    return True
