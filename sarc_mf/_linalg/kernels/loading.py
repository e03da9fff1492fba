"""Running kernels: loading numba on first use, compiling and caching them, and sharing them among helper threads.

Work is divided by its size alone, so results do not depend on the number of threads. numba's own threading is not
used: it doubles compile time, and its pool does not survive `fork`.
"""

import contextlib
import functools
import importlib
import logging
import math
import os
import pickle
import sys
import threading
import warnings
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from time import perf_counter
from types import ModuleType, SimpleNamespace
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

# A part has at least this many entries, or it would end before a thread has woken.
PART_ENTRIES = 150_000
_MOST_PARTS = 16
# One core can stream a shorter vector about as fast as the memory allows.
SHARED_SIZE = 6 * PART_ENTRIES
# Threads that are already inside one kernel can share tasks of this many entries.
TASK_ENTRIES = 25_000
# One is woken for each so many.
_THREAD_ENTRIES = 100_000
_SETTINGS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
_BLAS_SETTINGS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")  # These limit BLAS alone.
CONTROL_GROUP = Path("/sys/fs/cgroup")

# Below this length a kernel saves less than its loading costs, so small problems never touch numba.
COMPILED_SIZE = 4000

_COMPILING = "Compiling kernels, which takes some seconds. They are then cached; `sarc-mf compile` does it beforehand."
_IMPORTING = threading.RLock()
# The time that this process has spent on compiling kernels and on loading them; whether it has said that it compiles;
# whether the cache has worked; and whether a solve has run on a GPU.
COMPILATION = SimpleNamespace(seconds=0.0, is_announced=False, is_cached=True, has_used_gpu=False)


def count_parts(entries: float, least: int = PART_ENTRIES) -> int:
    """A power of two."""
    return min(1 << max(int(entries // least).bit_length() - 1, 0), _MOST_PARTS)


@functools.lru_cache(maxsize=256)
def slices(size: int, parts: int) -> tuple[slice, ...]:
    return tuple(slice(size * k // parts, size * (k + 1) // parts) for k in range(parts))


@functools.cache
def _quota() -> float:
    """The cores' worth of time that a container is allowed, under either version of Linux's control groups."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            time, period = map(int, " ".join((CONTROL_GROUP / name).read_text() for name in names).split())
            return time / period if time > 0 else math.inf
    return math.inf


@functools.cache
def _blas() -> Any:
    return sys.modules["threadpoolctl"].ThreadpoolController().select(user_api="blas")


def allowed_threads() -> int:
    """The cores that this process may use, unless a setting asks for fewer. `threadpoolctl` shows in BLAS's number."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = (os.environ.get(name, "").partition(",")[0].strip() for name in _SETTINGS)
    limits = [cores, _quota(), *(int(each) for each in asked if each.isdecimal())]
    if "threadpoolctl" in sys.modules:
        own_settings = [os.environ.get(name) for name in _BLAS_SETTINGS]
        counts = (each.num_threads for each in _blas().lib_controllers)
        limits += [count for count in counts if str(count) not in own_settings]
    return max(int(min(limits)), 1)


# One for each number of helpers that has been allowed. Their threads start when they are needed.
_POOLS: dict[int, ThreadPoolExecutor] = {}


def _stop_helpers() -> None:
    """A child would get their locks without their threads."""
    while _POOLS:
        _POOLS.popitem()[1].shutdown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_stop_helpers, after_in_child=_POOLS.clear)


def each(function: Callable[..., T], calls: Sequence[tuple[Any, ...]]) -> list[T]:
    """The results of calls that write to different places. An error in any is raised here."""
    if len(calls) < 2 or (helpers := allowed_threads() - 1) < 1:
        return [function(*arguments) for arguments in calls]
    results: list[Any] = [None] * len(calls)
    offers: list[Future[None]] = []
    waiting, settings = iter(list(enumerate(calls))), np.geterr()

    def work() -> None:
        for place, arguments in waiting:
            results[place] = function(*arguments)

    def help_out() -> None:
        with np.errstate(**settings):
            work()

    pool = _POOLS.get(helpers) or _POOLS.setdefault(helpers, ThreadPoolExecutor(helpers, "sarc_mf helper"))
    try:
        with contextlib.suppress(RuntimeError):  # The system allows no more threads, or Python is shutting down.
            offers += (pool.submit(help_out) for _ in range(min(helpers, len(calls) - 1)))
        work()
    finally:  # A helper that has not yet woken is not waited for.
        errors = [offer.exception() for offer in offers if not offer.cancel()]
    for error in filter(None, errors):
        raise error
    return results


def entrywise(function: Callable[..., T], size: int, *arguments: Any) -> list[T]:
    """A function of arrays of this size, part by part. Numbers are passed whole."""
    if size < SHARED_SIZE:
        return [function(*arguments)]
    parts = slices(size, count_parts(size))
    return each(function, [tuple(a[part] if hasattr(a, "__len__") else a for a in arguments) for part in parts])


def by_rows(function: Callable[..., T], rows: int, entries: int, *arguments: Any) -> list[T]:
    """A kernel whose last arguments are a range of a matrix's rows, band by band."""
    return each(function, [(*arguments, band.start, band.stop) for band in slices(rows, count_parts(entries))])


class Schedule:
    """Tasks for a kernel that takes them in `turns`. Those of one phase are independent, and wait for all before."""

    def __init__(self, phases: Sequence[Sequence[tuple[int, ...]]], entries: int) -> None:
        counts = [len(phase) for phase in phases]
        self._tasks = np.array([task for phase in phases for task in phase], np.int64)
        self._needs = np.repeat(np.cumsum(counts, dtype=np.int64) - counts, counts)
        self._threads = min(max(counts), count_parts(entries, _THREAD_ENTRIES))
        self._patience = 2 * entries + self._needs.size  # A look takes about half as long as an entry.

    def run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        counters = np.zeros(16, np.int64)
        each(kernel, [(self._tasks, self._needs, counters, self._patience, *arguments)] * self._threads)


def _counted(load: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        before, start = COMPILATION.seconds, perf_counter()
        try:
            return load(*arguments)
        finally:  # A nested call has added its part already.
            COMPILATION.seconds = max(COMPILATION.seconds, before + perf_counter() - start)

    return call


def _announced(load: Callable[..., Any]) -> Callable[..., Any]:
    """numba reports an event only for a kernel that is not in its cache."""
    events = import_quietly("numba.core.event")

    class Announcer(events.Listener):  # type: ignore[name-defined]
        def on_start(self, event: Any) -> None:
            if not COMPILATION.is_announced:
                COMPILATION.is_announced = True
                logging.getLogger("sarc_mf").info(_COMPILING)

        def on_end(self, event: Any) -> None:
            pass

    def call(*arguments: Any) -> Any:
        with events.install_listener("numba:compile", Announcer()):
            return load(*arguments)

    return call


@functools.cache
def import_quietly(name: str) -> ModuleType:
    """Import a heavy dependency, and take back the warning filters that it adds.

    `warnings.catch_warnings` would swap the list of filters, which is not safe among threads.
    """
    with _IMPORTING:
        filters: Any = warnings.filters
        before = list(filters)
        try:
            return _counted(importlib.import_module)(name)
        finally:
            filters[:] = before


@functools.cache
def compiled(module: str = "basic") -> ModuleType:
    """A module of numba kernels in this folder."""
    return import_quietly(f"{__package__}.{module}")


@functools.cache
def _cache_tag() -> str:
    """A digest of the kernels' sources and of numba's version, which keeps their cached code apart.

    numba watches only a kernel's own file, and would miss a change in one that it calls.
    It also writes its index before the code, so a second process could load what another version left in that file.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")) if path.stem != "gpu")
    version = import_quietly("numba").__version__
    return f"{zlib.crc32(sources + version.encode()):08x}"


def _cached_apart(dispatcher: Any) -> Callable[[Any], Any]:
    """Its `compile`, with files of their own for each signature and processor.

    numba numbers a kernel's files without a lock, so two processes could take one number for different code.
    """
    load, function = dispatcher.compile, dispatcher.py_func
    name = function.__qualname__

    def call(signature: Any) -> Any:
        with import_quietly("numba.core.compiler_lock").global_compiler_lock:
            variant = repr((signature, dispatcher.targetctx.codegen().magic_tuple()))
            function.__qualname__ = f"{name}_{zlib.crc32(variant.encode()):08x}"
            dispatcher.enable_caching()
            return load(signature)

    return call


def kernel(*, reorder: bool, allocates: bool = True) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first call. `reorder` lets sums be vectorised, which pays only in long loops.

    A kernel that never `allocates` is spared numba's counting of references, which costs more than a short loop.
    Where numba's cache on disk cannot be written or read, every process compiles for itself.
    """
    flags = {"contract", "reassoc"} if reorder else {"contract"}
    settings = {"fastmath": flags, "nogil": True, "error_model": "numpy", "_nrt": allocates, "no_cfunc_wrapper": True}

    def jit(function: Callable[..., Any], cache: bool = False) -> Any:
        dispatcher = import_quietly("numba").njit(function, cache=cache, **settings)
        if dispatcher is not function:  # As it is with NUMBA_DISABLE_JIT.
            load = _cached_apart(dispatcher) if cache else dispatcher.compile
            dispatcher.compile = _counted(_announced(load))
        return dispatcher

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            function.__qualname__ += f"_{_cache_tag()}"  # The cache's files take this name.
            dispatcher = jit(function, cache=True)
        except (RuntimeError, OSError):
            COMPILATION.is_cached = False
            return jit(function)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            nonlocal dispatcher
            try:
                return dispatcher(*arguments)
            except (OSError, EOFError, pickle.UnpicklingError):  # From the cache, before the kernel has run.
                dispatcher, COMPILATION.is_cached = jit(function), False
                return dispatcher(*arguments)

        return call

    return decorate


def subroutine(function: Callable[..., Any], allocates: bool = False) -> Any:
    """A function for kernels to call, which is compiled into them."""
    settings = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy", "no_cpython_wrapper": True}
    return import_quietly("numba").njit(function, no_cfunc_wrapper=True, _nrt=allocates, **settings)


def inlined(function: Callable[..., Any]) -> Any:
    """A subroutine that is too short to be called."""
    return import_quietly("numba").njit(function, inline="always")
