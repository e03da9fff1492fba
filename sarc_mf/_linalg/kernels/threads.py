"""Helper threads, for kernels that release the interpreter's lock.

Work is divided by its size alone, so results do not depend on the number of threads. numba's own threading is not
used: it doubles compile time, and its pool does not survive `fork`.
"""

import contextlib
import functools
import math
import os
import queue
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

# A part has at least this many entries, or it would end before a thread has woken.
PART_ENTRIES, _MOST_PARTS = 150_000, 16
# One core can stream a shorter vector about as fast as the memory allows.
SHARED_SIZE = 6 * PART_ENTRIES
# Threads that are already inside one kernel can share tasks of this many entries. Each is woken for the second number.
TASK_ENTRIES, _THREAD_ENTRIES = 25_000, 100_000
_SETTINGS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
_BLAS_SETTINGS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")  # These limit BLAS alone.
CONTROL_GROUP = Path("/sys/fs/cgroup")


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


class _Job:
    """Calls that any thread may take, one at a time."""

    def __init__(self, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> None:
        self._function, self._waiting = function, list(enumerate(calls))[::-1]
        self.results: list[Any] = [None] * len(calls)
        self.errors: list[BaseException] = []
        self.settings: Any = np.geterr()  # They are the calling thread's own.

    def work(self) -> None:
        try:
            while not self.errors:
                try:
                    place, arguments = self._waiting.pop()
                except IndexError:
                    return
                self.results[place] = self._function(*arguments)
        except BaseException as error:
            self.errors.append(error)


class _Helper:
    """A thread that sleeps between jobs."""

    def __init__(self) -> None:
        self._job: _Job | None = None
        self._bell: queue.SimpleQueue[bool] = queue.SimpleQueue()  # It rings False to stop the thread.
        self._busy = threading.Lock()
        self._thread = threading.Thread(target=self._serve, name="sarc_mf helper", daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        while self._bell.get():
            with self._busy:
                if (job := self._job) is not None:
                    with np.errstate(**job.settings):
                        job.work()
                del job  # It holds the caller's arrays.

    def offer(self, job: _Job) -> None:
        self._job = job
        self._bell.put(True)

    def withdraw(self) -> None:
        """Wait for any call that it is in. One that has not yet woken is not waited for."""
        self._job = None
        with self._busy:
            pass

    def stop(self) -> None:
        self._bell.put(False)
        self._thread.join()


class _Pool:
    def __init__(self) -> None:
        self._helpers: list[_Helper] = []
        self._owner = threading.Lock()

    def run(self, job: _Job, count: int) -> None:
        """A caller that finds the pool in use works alone."""
        if not self._owner.acquire(blocking=False):
            return job.work()
        try:
            helpers = self._first(count)
            for helper in helpers:
                helper.offer(job)
            job.work()
        finally:
            try:
                for helper in self._helpers[:count]:
                    helper.withdraw()
            finally:
                self._owner.release()

    def _first(self, count: int) -> list[_Helper]:
        try:
            while len(self._helpers) < count:
                self._helpers.append(_Helper())
        except RuntimeError:  # The system allows no more threads.
            pass
        return self._helpers[:count]

    def before_fork(self) -> None:
        """A child would get the helpers' locks without their threads. New ones start when they are needed."""
        self._owner.acquire()
        while self._helpers:
            self._helpers.pop().stop()

    def after_fork(self) -> None:
        self._owner.release()


_POOL = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_POOL.before_fork, after_in_parent=_POOL.after_fork, after_in_child=_POOL.after_fork)


def each(function: Callable[..., T], calls: Sequence[tuple[Any, ...]]) -> list[T]:
    """The results of calls that write to different places. An error in any is raised here."""
    if len(calls) < 2 or (threads := allowed_threads()) < 2:
        return [function(*arguments) for arguments in calls]
    _POOL.run(job := _Job(function, calls), min(threads, len(calls)) - 1)
    if job.errors:
        raise job.errors.pop(0)
    return job.results


def entrywise(function: Callable[..., T], size: int, *arguments: Any) -> list[T]:
    """A function of arrays of this size, part by part. Numbers are passed whole."""
    if size < SHARED_SIZE:
        return [function(*arguments)]
    parts = slices(size, count_parts(size / 2))
    return each(function, [tuple(a[part] if hasattr(a, "__len__") else a for a in arguments) for part in parts])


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
