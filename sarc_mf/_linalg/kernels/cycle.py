"""The kernel of a V-cycle. The rows of all levels are numbered through, so that one call can pass them all.

Threads inside it share a list of tasks, as waking one from Python takes as long as a small task. numba has no atomic
operations of its own on a CPU.
"""

import ctypes
import sys
from typing import Any

import numpy as np

from .basic import Array, Triple, row_dot
from .loading import import_quietly, inlined, kernel

# Places among the counters, a cache line apart.
_TAKEN = 0
_DONE = 8

# After this many looks, a thread that waits offers its core to others, as the one that it waits for may need it.
_LOOKS = 512
_YIELD = "sarc_mf_yield"
_yield = ctypes.CDLL("kernel32").SwitchToThread if sys.platform == "win32" else ctypes.CDLL(None).sched_yield

# What a task does with its rows.
READ, SWEEP, RESIDUAL, RESTRICT, PROLONG, SWEEP_BACK, WRITE = range(7)
# Added to the unit right-hand side, so that decaying tails never become slow subnormal numbers.
_FLOOR = 1e-22
_ONE = np.uint64(1)  # Keeps an unsigned index unsigned.


import_quietly("llvmlite.binding").add_symbol(_YIELD, ctypes.cast(_yield, ctypes.c_void_p).value)
_types = import_quietly("numba").types
_give_way = _types.ExternalFunction(_YIELD, _types.int32())

_extending = import_quietly("numba.extending")


@_extending.intrinsic
def _read(_: Any, counters: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counters)(context, builder, values[0]).data
        return builder.load_atomic(builder.gep(data, [values[1]]), "acquire", 8)

    return counters.dtype(counters, counters.dtype), generate


@_extending.intrinsic
def _raise_from(_: Any, counters: Any, place: Any, old: Any) -> Any:
    """Add 1 to a counter if it is still `old`. It returns what the counter was."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counters)(context, builder, values[0]).data
        new = builder.add(values[2], values[2].type(1))
        found = builder.cmpxchg(builder.gep(data, [values[1]]), values[2], new, "acq_rel", "acquire")
        return builder.extract_value(found, 0)

    return counters.dtype(counters, counters.dtype, counters.dtype), generate


if import_quietly("numba").config.DISABLE_JIT:  # The interpreter does not switch threads within these lines.
    _give_way = _yield

    def _read(counters: Any, place: Any) -> Any:
        return counters[place]

    def _raise_from(counters: Any, place: Any, old: Any) -> Any:
        found = counters[place]
        counters[place] += found == old
        return found


@inlined
def take(needs: Array, counters: Array, patience: int) -> int:
    """The next task, once as many are done as it `needs`. It is −1 if none is left, or after `patience` looks.

    A thread waits only for one that has a task. So it may give up, as that one will go on.
    """
    for look in range(1, patience + 1):
        if look % _LOOKS == 0:
            _give_way()
        task = _read(counters, _TAKEN)
        if task == needs.size:
            break
        if _read(counters, _DONE) >= needs[task] and _raise_from(counters, _TAKEN, task) == task:
            return task
    return -1


@inlined
def finish(counters: Array) -> None:
    done = _read(counters, _DONE)
    while _raise_from(counters, _DONE, done) != done:
        done = _read(counters, _DONE)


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
