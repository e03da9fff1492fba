"""Loading numba and pyamg on first use, and compiling kernels."""

import functools
import importlib
import logging
import pickle
import threading
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from types import ModuleType, SimpleNamespace
from typing import Any

# Below this length a kernel saves less than its loading costs, so small problems never touch numba.
COMPILED_SIZE = 4000

_COMPILING = "Compiling kernels, which takes some seconds. They are then cached; `sarc-mf compile` does it beforehand."
_IMPORTING = threading.RLock()
# The time that this process has spent on compiling kernels and on loading them; whether it has said that it compiles;
# and whether the cache has worked.
COMPILATION = SimpleNamespace(seconds=0.0, is_announced=False, is_cached=True)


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
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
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
