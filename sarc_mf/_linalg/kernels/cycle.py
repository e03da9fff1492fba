"""The numba kernel of a V-cycle. The rows of all levels are numbered through, so that one call can pass them all."""

import numpy as np

from .basic import Array, row_dot
from .loading import inlined, kernel
from .multigrid import Triple
from .turns import finish, take

# What a task does with its rows.
READ, SWEEP, RESIDUAL, RESTRICT, PROLONG, SWEEP_BACK, WRITE = range(7)
# Added to the unit right-hand side, so that decaying tails never become slow subnormal numbers.
_FLOOR = 1e-22
_ONE = np.uint64(1)  # Keeps an unsigned index unsigned.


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
def run(
    tasks: Array,
    needs: Array,
    counters: Array,
    patience: int,
    matrices: tuple[Triple, Triple, Triple, Triple],
    vectors: Array,
    order: Array,
    outside: Array,
    scale: float,
) -> None:
    """Take tasks, each a kind and a range of rows. `outside` is the cycle's argument or result, in another `order`.

    A forward Gauss-Seidel sweep from zero leaves the residual −U x, so the restriction is −Pᵀ.
    """
    lower, upper, prolongation, restriction = matrices
    inverse_diagonal, rhs, x, residual = vectors[0], vectors[1], vectors[2], vectors[3]
    for _ in range(needs.size):
        task = take(needs, counters, patience)
        if task < 0:
            break
        kind, start, stop = tasks[task, 0], np.uint64(tasks[task, 1]), np.uint64(tasks[task, 2])
        if kind == READ:
            for i in range(start, stop):
                rhs[i] = scale * outside[order[i]] + _FLOOR
        elif kind == SWEEP:
            indptr, indices, data = lower
            for i in range(start, stop):
                x[i] = (rhs[i] - row_dot(indices, data, x, indptr[i], indptr[i + _ONE])) * inverse_diagonal[i]
        elif kind <= RESTRICT:
            (indptr, indices, data), source, out = (
                (upper, x, residual) if kind == RESIDUAL else (restriction, residual, rhs)
            )
            for i in range(start, stop):
                out[i] = row_dot(indices, data, source, indptr[i], indptr[i + _ONE])
        elif kind == PROLONG:
            indptr, indices, data = prolongation
            for i in range(start, stop):
                x[i] += row_dot(indices, data, x, indptr[i], indptr[i + _ONE])
        elif kind == SWEEP_BACK:
            (starts, columns, values), (indptr, indices, data) = lower, upper
            for count in range(stop - start):
                k = stop - _ONE - count
                total = rhs[k] - _row_dot_back(columns, values, x, starts[k], starts[k + _ONE])
                x[k] = (total - _row_dot_back(indices, data, x, indptr[k], indptr[k + _ONE])) * inverse_diagonal[k]
        else:
            for i in range(start, stop):
                outside[i] = scale * x[order[i]]
        finish(counters)
