"""The team of an MPI communicator."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .team import T, Team
from .work import NonFinite

# The types under which one rank's exception reaches the others; any other becomes a RuntimeError.
_PASSED_ON: tuple[type[BaseException], ...] = (
    NonFinite,
    KeyboardInterrupt,
    FileExistsError,
    FileNotFoundError,
    OSError,
    TypeError,
    ValueError,
    BaseException,
)


class Ranks(Team):
    """The ranks of an mpi4py communicator.

    Each reduction also carries two flags: whether any rank has met an error, and whether any has
    passed the deadline. Agreeing on those therefore costs no message of its own.
    """

    distributed = True  # Even with one rank, so that a program does not change with their number.

    def __init__(self, comm: Any, deadline: float = math.inf) -> None:
        self._comm, self._deadline = comm, deadline
        self.rank, self.ranks = comm.Get_rank(), comm.Get_size()
        self._error: BaseException | None = None
        self._late = False
        self._waiting: list[Callable[[], None]] | None = None

    def sums(self, parts: np.ndarray) -> np.ndarray:
        self.reductions += 1
        mine = np.append(parts, [self._error is not None, time.perf_counter() > self._deadline])
        totals = np.empty_like(mine)
        self._comm.Allreduce(mine, totals)
        self._late = bool(totals[-1])
        if totals[-2]:
            self._raise_everywhere()
        return totals[:-2]

    def sum(self, part: float) -> float:
        return float(self.sums(np.array([part], dtype=np.float64))[0])

    def least(self, value: float) -> float:
        from mpi4py import MPI

        self.reductions += 1
        return self._comm.allreduce(value, op=MPI.MIN)

    def first(self, value: T) -> T:
        return self._comm.bcast(value)

    def together(self, action: Callable[[], T]) -> T:
        results, outer = [], self._waiting
        waiting = self._waiting = []
        try:
            results.append(action())
        except BaseException as error:
            self._note(error)
        self._waiting = outer
        self.sum(0.0)
        for each in waiting:
            self.afterwards(each)
        return results[0]

    def afterwards(self, action: Callable[[], None]) -> None:
        if self._waiting is None:
            action()
        else:
            self._waiting.append(action)

    def eventually(self, action: Callable[[], np.ndarray], size: int) -> np.ndarray:
        try:
            return action()
        except BaseException as error:
            self._note(error)
            return np.zeros(size)

    def restart(self, deadline: float) -> None:
        self.reductions, self._deadline, self._late = 0, deadline, False

    def is_past(self, deadline: float) -> bool:
        return self._late

    def _note(self, error: BaseException) -> None:
        if self._error is None or isinstance(self._error, NonFinite):
            self._error = error

    def _raise_everywhere(self) -> None:
        """A rank raises its own exception, and the others one of the nearest built-in type that names it.

        Non-finite values are the same `NonFinite` on all, as the method goes on after those.
        """
        error, self._error = self._error, None
        report = None
        if error is not None:
            kind = next(each for each in type(error).__mro__ if each in _PASSED_ON)
            report = (_PASSED_ON.index(kind), type(error).__name__, str(error))
        reports = [(rank, *each) for rank, each in enumerate(self._comm.allgather(report)) if each]
        rank, index, name, text = max(reports, key=lambda each: _PASSED_ON[each[1]] is not NonFinite)
        if (kind := _PASSED_ON[index]) is NonFinite:
            raise NonFinite(str(text))
        if error is not None and not isinstance(error, NonFinite):
            raise error
        raise (RuntimeError if kind is BaseException else kind)(f"rank {rank} raised {name}: {text}")


def team_of(comm: Any, deadline: float = math.inf) -> Team:
    return Team() if comm is None else Ranks(comm, deadline)
