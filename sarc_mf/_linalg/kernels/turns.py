"""How threads inside one kernel share a list of tasks, some of which must wait for earlier ones.

Waking a thread from Python takes as long as a small task, and numba has no atomic operations of its own on a CPU.
"""

import ctypes
import sys
from typing import Any

from .basic import Array
from .loading import import_quietly, inlined

# Places among the counters, a cache line apart.
_TAKEN = 0
_DONE = 8

# After this many looks, a thread that waits offers its core to others, as the one that it waits for may need it.
_LOOKS = 512
_YIELD = "sarc_mf_yield"
_yield = ctypes.CDLL("kernel32").SwitchToThread if sys.platform == "win32" else ctypes.CDLL(None).sched_yield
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
