"""The numba kernels of a multifrontal LDLᵀ factorisation with threshold pivoting (Duff and Reid, 1983).

A front is a square C array of which the upper triangle is used, with its fully summed rows first. Row k of a finished
front is column k of L. Pivots are 1 × 1 or 2 × 2, and a row that has no stable one is left for the parent front.
"""

import functools

import numpy as np

from .basic import Array
from .loading import kernel, subroutine

# Pivots are gathered into panels this wide, whose update of the front is a product of matrices. It is made in tiles
# that stay in the cache, and are too small for BLAS to wake its threads.
PANEL, TILE = 48, 72
# BLAS pays from this many operations in an update.
BLAS_WORK = 20_000
# Up to this size, a front gains nothing from panels.
_SMALL_FRONT = 32
# A 1 × 1 pivot whose multipliers are below the first is taken at once, and none may have them above the second.
_GOOD_GROWTH, _MOST_GROWTH = 20.0, 1e5


@functools.partial(subroutine, allocates=True)
def multiply(left: Array, right: Array, out: Array) -> None:
    np.dot(left, right.T, out)


@subroutine
def subtract(target: Array, factor: float, source: Array) -> None:
    for j in range(target.size):
        target[j] -= factor * source[j]


@subroutine
def _copy(target: Array, source: Array) -> None:
    for j in range(target.size):
        target[j] = source[j]


@subroutine
def _current_row(front: Array, panel: Array, first: int, k: int, p: int, out: Array) -> None:
    """Row p from column k on, with the pending updates of pivots `first` to k. `panel` holds their rows of D Lᵀ."""
    for j in range(k, p):
        out[j] = front[j, p]
    _copy(out[p:], front[p, p:])
    for b in range(first, k):
        if front[b, p] != 0:
            subtract(out[k:], front[b, p], panel[b - first, k:])


@subroutine
def _largest(row: Array, start: int, stop: int, p: int, q: int) -> tuple[float, int]:
    """Outside columns p and q."""
    size, place = 0.0, -1
    for j in range(start, stop):
        if abs(row[j]) > size and j != p and j != q:
            size, place = abs(row[j]), j
    return size, place


@subroutine
def _swap(front: Array, panel: Array, rows: Array, names: Array, pending: int, k: int, p: int) -> None:
    """Exchange variables k < p."""
    for j in range(k):
        front[j, k], front[j, p] = front[j, p], front[j, k]
    for j in range(k + 1, p):
        front[k, j], front[j, p] = front[j, p], front[k, j]
    for j in range(p + 1, front.shape[0]):
        front[k, j], front[p, j] = front[p, j], front[k, j]
    for b in range(pending):
        panel[b, k], panel[b, p] = panel[b, p], panel[b, k]
    for b in range(2):
        rows[b, k], rows[b, p] = rows[b, p], rows[b, k]
    front[k, k], front[p, p] = front[p, p], front[k, k]
    names[k], names[p] = names[p], names[k]


@subroutine
def _update(front: Array, panel: Array, buffer: Array, first: int, k: int) -> None:
    """Apply the pending pivots to the rest of the front."""
    size, count = front.shape[0], k - first
    rest = size - k
    if rest * rest * count < BLAS_WORK:
        for i in range(k, size):
            for b in range(count):
                subtract(front[i, i:], front[first + b, i], panel[b, i:])
        return
    left = buffer[: rest * count].reshape((rest, count))
    right = buffer[rest * count : 2 * rest * count].reshape((rest, count))
    for i in range(rest):
        for b in range(count):
            left[i, b], right[i, b] = front[first + b, k + i], panel[b, k + i]
    for top in range(0, rest, TILE):
        for side in range(top, rest, TILE):
            height, width = min(TILE, rest - top), min(TILE, rest - side)
            product = buffer[2 * rest * count :][: height * width].reshape((height, width))
            multiply(left[top : top + height], right[side : side + width], product)
            for i in range(height):  # A tile on the diagonal spills into the lower triangle, which is never read.
                subtract(front[k + top + i, k + side : k + side + width], 1.0, product[i])


@subroutine
def _choose(front: Array, panel: Array, rows: Array, first: int, k: int, summed: int) -> tuple[int, int]:
    """A stable pivot (p, q), with q = −1 if it is 1 × 1 and p = −1 if there is none. `rows` gets its current rows."""
    size = front.shape[0]
    for p in range(k, summed):
        _current_row(front, panel, first, k, p, rows[0])
        a, (inner, q), (outer, _) = (
            rows[0, p],
            _largest(rows[0], k, summed, p, p),
            _largest(rows[0], summed, size, p, p),
        )
        single = max(inner, outer) / abs(a) if a != 0 else np.inf
        if single > _GOOD_GROWTH and q >= 0:
            _current_row(front, panel, first, k, q, rows[1])
            b, c = rows[0, q], rows[1, q]
            one, two = _largest(rows[0], k, size, p, q)[0], _largest(rows[1], k, size, p, q)[0]
            determinant = abs(a * c - b * b)
            growth = max(abs(c) * one + abs(b) * two, abs(b) * one + abs(a) * two)
            if determinant > 1e-3 * b * b and growth <= determinant * min(single, _MOST_GROWTH):
                return p, q
        if single <= _MOST_GROWTH:
            return p, -1
    return -1, -1


@subroutine
def _eliminate_in_order(front: Array, summed: int, inverse: Array) -> tuple[np.int64, int]:
    """The same as `_eliminate`, without its overhead, for as long as the next one or two rows make a good pivot."""
    size, one, k, negative = np.uint64(front.shape[0]), np.uint64(1), np.uint64(0), 0
    while k < np.uint64(summed):
        after, a, largest = k + one, front[k, k], 0.0
        for j in range(after + one, size):
            largest = max(largest, abs(front[k, j]))
        b = front[k, after] if after < size else 0.0
        if max(largest, abs(b)) < _GOOD_GROWTH * abs(a):
            inverse[k, 0], inverse[k, 1] = 1 / a, 0.0
            negative += a < 0
            for i in range(after, size):
                factor = front[k, i] * inverse[k, 0]
                for j in range(i, size):
                    front[i, j] -= factor * front[k, j]
                front[k, i] = factor
            k = after
            continue
        if after == np.uint64(summed):
            break
        c, other = front[after, after], 0.0
        for j in range(after + one, size):
            other = max(other, abs(front[after, j]))
        determinant = a * c - b * b
        growth = max(abs(c) * largest + abs(b) * other, abs(b) * largest + abs(a) * other)
        if not (abs(determinant) > 1e-3 * b * b and growth <= _GOOD_GROWTH * abs(determinant)):
            break
        negative += 1 if determinant < 0 else 2 * (a < 0)
        a, b, c = c / determinant, -b / determinant, a / determinant
        inverse[k, 0], inverse[k, 1], inverse[after, 0], inverse[after, 1], front[k, after] = a, b, c, 0.0, 0.0
        for i in range(after + one, size):
            first, second = a * front[k, i] + b * front[after, i], b * front[k, i] + c * front[after, i]
            for j in range(i, size):
                front[i, j] -= first * front[k, j] + second * front[after, j]
            front[k, i], front[after, i] = first, second
        k = after + one
    return np.int64(k), negative


@subroutine
def _eliminate(front: Array, scratch: Array, names: Array, summed: int, inverse: Array) -> tuple[int, int]:
    """Factorise what can be of the first `summed` rows. Returns their number, and how many eigenvalues are negative.

    `inverse` gets the diagonal and the superdiagonal of D⁻¹.
    """
    size = front.shape[0]
    k, negative = _eliminate_in_order(front, summed if size <= _SMALL_FRONT else 0, inverse)
    if k == summed:
        return k, negative
    rows, panel = (
        scratch[: 2 * size].reshape((2, size)),
        scratch[2 * size : (PANEL + 3) * size].reshape((PANEL + 1, size)),
    )
    buffer, first = scratch[(PANEL + 3) * size :], k
    while k < summed:
        p, q = _choose(front, panel, rows, first, k, summed)
        if p < 0:
            break
        if p != k:
            _swap(front, panel, rows, names, k - first, k, p)
        if q < 0:
            pivot = 1 / rows[0, k]
            inverse[k, 0], inverse[k, 1] = pivot, 0.0
            negative += pivot < 0
            for j in range(k + 1, size):
                panel[k - first, j], front[k, j] = rows[0, j], pivot * rows[0, j]
            k += 1
        else:
            q = p if q == k else q
            if q != k + 1:
                _swap(front, panel, rows, names, k - first, k + 1, q)
            determinant = rows[0, k] * rows[1, k + 1] - rows[0, k + 1] * rows[0, k + 1]
            a, b, c = rows[1, k + 1] / determinant, -rows[0, k + 1] / determinant, rows[0, k] / determinant
            inverse[k, 0], inverse[k, 1], inverse[k + 1, 0], inverse[k + 1, 1], front[k, k + 1] = a, b, c, 0.0, 0.0
            negative += 1 if determinant < 0 else 2 * (a < 0)
            for j in range(k + 2, size):
                panel[k - first, j], panel[k + 1 - first, j] = rows[0, j], rows[1, j]
                front[k, j], front[k + 1, j] = a * rows[0, j] + b * rows[1, j], b * rows[0, j] + c * rows[1, j]
            k += 2
        if k - first >= PANEL:
            _update(front, panel, buffer, first, k)
            first = k
    _update(front, panel, buffer, first, k)
    return k, negative


@subroutine
def _pack(front: Array, start: int, stop: int, offset: int, out: Array, at: int) -> int:
    """Append some rows to `out`, each from `offset` past its diagonal."""
    for i in range(start, stop):
        first, length = np.uint64(i + offset), np.uint64(front.shape[0] - i - offset)
        for j in range(length):
            out[np.uint64(at) + j] = front[np.uint64(i), first + j]
        at += front.shape[0] - i - offset
    return at


@kernel(reorder=True, allocates=False)
def factorise(
    upper: tuple[Array, Array, Array],
    tree: tuple[Array, Array],
    out: tuple[Array, Array, Array, Array],
    work: tuple[Array, ...],
) -> tuple[int, int]:
    """Factorise the matrix whose upper triangle is `upper`, in CSR.

    Front s owns the variables from `starts[s]`, and follows the subtrees of its `children[s]` children. `values` gets
    L front by front, `names` each front's variables, and `shapes` their number and that of its pivots. It returns the
    numbers of pivots and of negative eigenvalues, or −1 if an array is too short. `place` comes filled with −1.
    """
    (indptr, indices, data), (starts, children), (values, names, shapes, inverse) = upper, tree, out
    # A row of `blocks` is an update that waits on `stack`: where its names are, how many, how many are fully summed,
    # and where its numbers are.
    place, places, blocks, stack, room, scratch = work
    depth = top = stored = named = done = negative = 0
    for s in range(children.size):
        # The variables: its own, those that its children have left, and then all that they touch.
        lowest, most = depth - children[s], starts[s + 1] - starts[s] + indptr[starts[s + 1]] - indptr[starts[s]]
        for child in range(lowest, depth):
            most += blocks[child, 1]
        if named + most > names.size:
            return -1, -1
        own, size = names[named:], 0
        for i in range(starts[s], starts[s + 1]):
            own[size], place[i], size = i, size, size + 1
        for child in range(lowest, depth):
            for i in names[blocks[child, 0] : blocks[child, 0] + blocks[child, 2]]:
                own[size], place[i], size = i, size, size + 1
        summed = size
        for child in range(depth - 1, lowest - 1, -1):
            for i in names[blocks[child, 0] : blocks[child, 0] + blocks[child, 1]]:
                if place[i] < 0:
                    own[size], place[i], size = i, size, size + 1
        for i in indices[indptr[starts[s]] : indptr[starts[s + 1]]]:
            if place[i] < 0:
                own[size], place[i], size = i, size, size + 1

        if size * size > min(room.size, stack.size - top) or stored + summed * size > values.size:
            return -1, -1
        front = room[: size * size].reshape((size, size))
        for i in range(size):
            for j in range(np.uint64(i), np.uint64(size)):
                front[np.uint64(i), j] = 0.0
        for i in range(starts[s], starts[s + 1]):
            for k in range(indptr[i], indptr[i + 1]):
                front[place[i], place[indices[k]]] += data[k]
        for child in range(lowest, depth):
            first, count, at = np.uint64(blocks[child, 0]), np.uint64(blocks[child, 1]), np.uint64(blocks[child, 3])
            for t in range(count):
                places[t] = place[names[first + t]]
            for t in range(count):
                row = places[t]
                for u in range(t, count):
                    front[min(row, places[u]), max(row, places[u])] += stack[at + u - t]
                at += count - t
        for i in own[:size]:
            place[i] = -1
        top, depth = blocks[lowest, 3] if lowest < depth else top, lowest

        pivots, more = _eliminate(front, scratch, own, summed, inverse[done:])
        stored = _pack(front, 0, pivots, 1, values, stored)
        if size > summed:  # Otherwise it is a root, where a row without a pivot shows a singular matrix.
            blocks[depth, 0], blocks[depth, 1] = named + pivots, size - pivots
            blocks[depth, 2], blocks[depth, 3] = summed - pivots, top
            top, depth = _pack(front, pivots, size, 0, stack, top), depth + 1
        shapes[s, 0], shapes[s, 1] = size, pivots
        named, done, negative = named + size, done + pivots, negative + more
    return done, negative
