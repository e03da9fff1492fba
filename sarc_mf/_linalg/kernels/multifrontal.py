"""The kernels of a multifrontal LDLᵀ with threshold pivoting (Duff and Reid, 1983), and of an LDU without pivoting.

A front is a square C array of which the upper triangle is used, with its fully summed rows first. Row k of a finished
front is column k of L; LDU stores Uᵀ alike. Pivots are 1 × 1 or 2 × 2, and a row that has no stable one is delayed.

Whatever the values are, the cost stays near the forecast. A row of zeros is dropped where it stands. A front takes only
so many delayed rows, and the others get a less stable pivot, or a perturbed one (static pivoting: Li and Demmel, 1998).
"""

import functools

import numpy as np

from .basic import Array
from .loading import kernel, subroutine

# Pivots are gathered into panels this wide, whose update of the front is a product of matrices.
PANEL = 48
# That is made in tiles this wide, which stay in the cache and are too small for BLAS to wake its threads.
TILE = 72
# BLAS pays from this many operations in an update.
BLAS_WORK = 20_000
# Up to this size, a front gains nothing from panels.
_SMALL_FRONT = 32
# A 1 × 1 pivot whose multipliers are below this is taken at once.
_GOOD_GROWTH = 20.0
# No pivot may have them above this.
_MOST_GROWTH = 1e5
# Rows that cannot be delayed get a second search with this limit. After that, a pivot is raised until it meets it.
_FORCED_GROWTH = 1e8
# In a row of J, entries below this are what rounding has left of zeros. The matrix is equilibrated.
CANCELLED = 1e-14
# A kernel returns after about this many operations, so that its caller can see the time and Ctrl-C.
PAUSE_WORK = 500_000_000
# Moving an entry of a front takes as long as this many.
ASSEMBLY_WORK = 30
# What `_choose` finds in place of a partner for a 2 × 2 pivot.
_SINGLE = -1
_NULL = -2
_UNSTABLE = -3

Upper = tuple[Array, Array, Array]
Arrays = tuple[Array, ...]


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
def _choose(
    front: Array, panel: Array, rows: Array, span: tuple[int, int, int], p: int, zero: float, search: int
) -> int:
    """The partner of row p in a pivot, or why it has none. `rows` gets the pivot's current rows.

    `span` is the first pending pivot, the next, and the end of the fully summed rows. Entries up to `zero` are none.
    """
    first, k, summed = span
    size, limit = front.shape[0], _FORCED_GROWTH if search else _MOST_GROWTH
    _current_row(front, panel, first, k, p, rows[0])
    a = rows[0, p]
    inner, q = _largest(rows[0], k, summed, p, p)
    largest = max(inner, _largest(rows[0], summed, size, p, p)[0])
    if max(largest, abs(a)) <= zero:
        return _NULL
    single = largest / abs(a) if a != 0 else np.inf
    if single > _GOOD_GROWTH and q >= 0:
        _current_row(front, panel, first, k, q, rows[1])
        b, c = rows[0, q], rows[1, q]
        one, two = _largest(rows[0], k, size, p, q)[0], _largest(rows[1], k, size, p, q)[0]
        determinant = abs(a * c - b * b)
        growth = max(abs(c) * one + abs(b) * two, abs(b) * one + abs(a) * two)
        if determinant > 1e-3 * b * b and growth <= determinant * min(single, limit):
            return q
    if single <= limit:
        return _SINGLE
    if search < 2:
        return _UNSTABLE
    rows[0, p] = np.copysign(largest / limit, a)
    return _SINGLE if abs(a) > zero else _NULL


@subroutine
def _eliminate_in_order(front: Array, summed: int, inverse: Array) -> tuple[np.int64, int]:
    """The same as `_eliminate`, without its overhead, for as long as the next one or two rows make a good pivot."""
    size, one, k, negative = np.uint64(front.shape[0]), np.uint64(1), np.uint64(0), 0
    while k < np.uint64(summed):
        after, a, largest = k + one, front[k, k], 0.0
        for j in range(after + one, size):
            largest = max(largest, abs(front[k, j]))
        b = front[k, after] if after < size else 0.0
        if max(largest, abs(b), _GOOD_GROWTH * CANCELLED) < _GOOD_GROWTH * abs(a):
            inverse[k, 0], inverse[k, 1] = 1 / a, 0.0
            negative += a < 0
            for i in range(after, size):
                factor = front[k, i] * inverse[k, 0]
                for j in range(i, size):
                    front[i, j] -= factor * front[k, j]
                front[k, i] = factor
            k = after
            continue
        if after == np.uint64(summed) or abs(b) <= CANCELLED:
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
def _eliminate(
    front: Array, scratch: Array, names: Array, zeros: Array, summed: int, delays: int, inverse: Array, at: Array
) -> tuple[bool, int]:
    """Factorise the first `summed` rows, but for at most `delays`. Returns whether it has, and the new negative pivots.

    `inverse` gets the diagonal and the superdiagonal of D⁻¹, which are zero for a row that is dropped. `at` holds the
    number of pivots, the next row to try, the rows that have failed in a run and in all, and the work done.
    """
    size, k, p, run, failures, negative = front.shape[0], at[0], at[1], at[2], at[3], 0
    if size <= _SMALL_FRONT and not (k or failures):
        k, negative = _eliminate_in_order(front, summed, inverse)
    if k == summed:
        at[0] = k
        return True, negative
    rows = scratch[: 2 * size].reshape((2, size))
    panel = scratch[2 * size : (PANEL + 3) * size].reshape((PANEL + 1, size))
    buffer, first = scratch[(PANEL + 3) * size :], k
    patience = 4 * summed  # A search ends after this many failures, or when every row has failed in a run.
    while summed - k > (delays if failures >= patience else 0):
        p, search = p if k <= p < summed else k, failures // patience
        q = _choose(front, panel, rows, (first, k, summed), p, zeros[names[p]], search)
        at[4] += (size - k) * PANEL
        if q == _UNSTABLE:
            p, run, failures = p + 1, run + 1, failures + 1
            if run >= summed - k:
                run, failures = 0, (search + 1) * patience
            continue
        if p != k:
            _swap(front, panel, rows, names, k - first, k, p)
        if q < 0:
            pivot = 1 / rows[0, k] if q == _SINGLE else 0.0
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
        p, run = p + 1, 0
        if k - first >= PANEL:
            _update(front, panel, buffer, first, k)
            first, at[4] = k, at[4] + (size - k) * (size - k) * PANEL
            if at[4] >= PAUSE_WORK:
                at[0], at[1], at[2], at[3] = k, p, run, failures
                return False, negative
    _update(front, panel, buffer, first, k)
    at[0], at[4] = k, at[4] + (size - k) * (size - k) * (k - first)
    return True, negative


@subroutine
def _pack(front: Array, start: int, stop: int, offset: int, out: Array, at: int) -> int:
    """Append some rows to `out`, each from `offset` past its diagonal."""
    for i in range(start, stop):
        first, length = np.uint64(i + offset), np.uint64(front.shape[0] - i - offset)
        for j in range(length):
            out[np.uint64(at) + j] = front[np.uint64(i), first + j]
        at += front.shape[0] - i - offset
    return at


@subroutine
def _list_variables(upper: Upper, span: tuple[int, int], waiting: Array, names: Array, own: Array, place: Array) -> int:
    """A front's variables: those in its `span`, those that its children have delayed, and all that they touch."""
    (indptr, indices, _), size = upper, 0
    for i in range(span[0], span[1]):
        own[size], place[i], size = i, size, size + 1
    for child in range(waiting.shape[0]):
        for at in range(waiting[child, 0], waiting[child, 0] + waiting[child, 2]):
            own[size], place[names[at]], size = names[at], size, size + 1
    for child in range(waiting.shape[0] - 1, -1, -1):
        for at in range(waiting[child, 0], waiting[child, 0] + waiting[child, 1]):
            if place[names[at]] < 0:
                own[size], place[names[at]], size = names[at], size, size + 1
    for at in range(indptr[span[0]], indptr[span[1]]):
        if place[indices[at]] < 0:
            own[size], place[indices[at]], size = indices[at], size, size + 1
    return size


@subroutine
def _assemble(front: Array, upper: Upper, span: tuple[int, int], waiting: Array, names: Array, work: Arrays) -> None:
    """Add up the matrix's own rows and the children's updates."""
    (indptr, indices, data), (place, places, stack), size = upper, work, front.shape[0]
    for i in range(size):
        for j in range(np.uint64(i), np.uint64(size)):
            front[np.uint64(i), j] = 0.0
    for i in range(span[0], span[1]):
        for k in range(indptr[i], indptr[i + 1]):
            front[place[i], place[indices[k]]] += data[k]
    for child in range(waiting.shape[0]):
        first, count, at = np.uint64(waiting[child, 0]), np.uint64(waiting[child, 1]), np.uint64(waiting[child, 3])
        for t in range(count):
            places[t] = place[names[first + t]]
        for t in range(count):
            row = places[t]
            for u in range(t, count):
                front[min(row, places[u]), max(row, places[u])] += stack[at + u - t]
            at += count - t


@kernel(reorder=True, allocates=False)
def factorise(
    upper: Upper, tree: Arrays, limits: tuple[Array, Array, int], out: Arrays, work: Arrays, at: Array
) -> int:
    """Go on factorising the matrix whose upper triangle is `upper`, in CSR. `at` keeps the place, from 14 zeros.

    Front s owns the variables from `starts[s]`, and follows the subtrees of its `children[s]` children. It takes up to
    `spare[s]` delayed rows, and none once L has `most_entries`. `values` gets L front by front, `names` each front's
    variables, and `shapes` their number and that of its pivots. `place` comes filled with −1.

    It returns at the end, for a pause, or with the size of the next front if the arrays are too short for that.
    """
    (starts, children, parents), (zeros, spare, most_entries) = tree, limits
    values, names, shapes, inverse = out
    # A row of `blocks` is an update that waits on `stack`: where its names are, how many, how many are fully summed,
    # and where its numbers are.
    place, places, blocks, stack, room, scratch = work
    s = at[0]
    negative = at[1]
    stored = at[2]
    top = at[3]
    named = at[4]
    depth = at[5]
    done = at[6]
    size = at[7]
    summed = at[8]
    search, wanted = at[9:], 0
    search[4] = 0
    while s < children.size and search[4] < PAUSE_WORK:
        own = names[named:]
        if not size:
            span, lowest = (starts[s], starts[s + 1]), depth - children[s]
            waiting, summed = blocks[lowest:depth], span[1] - span[0]
            for child in range(lowest, depth):
                summed += blocks[child, 2]
            if own.size < place.size:
                wanted = 1
                break
            size = _list_variables(upper, span, waiting, names, own, place)
            rows, update = summed * (2 * size - summed - 1) // 2, size * (size + 1) // 2 if parents[s] >= 0 else 0
            if size * size > room.size or stored + rows > values.size or top + update > stack.size:
                wanted = size
            else:
                square = room[: size * size].reshape((size, size))
                _assemble(square, upper, span, waiting, names, (place, places, stack))
            for i in range(size):
                place[own[i]] = -1
            if wanted:
                size = 0
                break
            top, depth = blocks[lowest, 3] if lowest < depth else top, lowest
            search[0] = search[1] = search[2] = search[3] = 0
            search[4] += ASSEMBLY_WORK * size * size

        front = room[: size * size].reshape((size, size))
        delays = spare[parents[s]] if parents[s] >= 0 and stored < most_entries else 0
        is_done, more = _eliminate(front, scratch, own, zeros, summed, delays, inverse[done:], search)
        pivots, negative = search[0], negative + more
        if not is_done:
            break
        stored = _pack(front, 0, pivots, 1, values, stored)
        if parents[s] >= 0:
            blocks[depth, 0], blocks[depth, 1] = named + pivots, size - pivots
            blocks[depth, 2], blocks[depth, 3] = summed - pivots, top
            top, depth = _pack(front, pivots, size, 0, stack, top), depth + 1
            spare[parents[s]] -= summed - pivots
        shapes[s, 0], shapes[s, 1] = size, pivots
        s, named, done, size = s + 1, named + size, done + pivots, 0
    at[0] = s
    at[1] = negative
    at[2] = stored
    at[3] = top
    at[4] = named
    at[5] = depth
    at[6] = done
    at[7] = size
    at[8] = summed
    return wanted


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
