"""What all layers of a solve share: the team of processes, the tally of work and time, and the signals."""

import contextlib
import functools
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from .device import HOST, Device
from .kernels.loading import COMPILATION

T = TypeVar("T")

Method = TypeVar("Method", bound=Callable[..., Any])
SET_UP = "set-up"
SOLVES = "linear solves"
CHECKS = "final checks"
COMPILING = "compilation"
OTHER = "other"


class Team:
    """One process alone. `Ranks` is the team of an MPI communicator."""

    rank, ranks = 0, 1
    distributed = False
    reductions = 0
    device = HOST  # Where its vectors are.

    def __init__(self, device: Device = HOST) -> None:
        self.device = device

    def sums(self, parts: np.ndarray) -> np.ndarray:
        """Entry by entry, in one reduction."""
        return parts

    def each_sum(self, *parts: Any) -> list[float]:
        """Of numbers that may be on a GPU, in one reduction."""
        return self.sums(np.array([float(part) for part in parts])).tolist()

    def sum(self, part: float) -> float:
        return float(part)

    def all(self, flag: Any) -> bool:
        return not self.sum(float(not flag))

    def least(self, value: float) -> float:
        return value

    def first(self, value: T) -> T:
        """Rank 0's value."""
        return value

    def together(self, action: Callable[[], T]) -> T:
        """Do something that may raise on one member only, so that it raises on all."""
        return action()

    def afterwards(self, action: Callable[[], None]) -> None:
        """Do something collective. Within `together`, it waits until no member has raised."""
        action()

    def eventually(self, action: Callable[[], np.ndarray], size: int) -> np.ndarray:
        """As `together`, but an error may wait for the next reduction, and zeros stand in until then."""
        return action()

    def restart(self, deadline: float) -> None:
        """For another solve."""
        self.reductions = 0

    def is_past(self, deadline: float) -> bool:
        return time.perf_counter() > deadline


ALONE = Team()


class Shares(NamedTuple):
    """A few entries, of which each member of a team owns some."""

    team: Team
    total: int
    own: slice

    @classmethod
    def of(cls, count: int, team: Team) -> "Shares":
        """`count` is this member's."""
        ends = np.cumsum(team.sums(count * np.eye(1, team.ranks, team.rank).ravel())).astype(np.int64)
        return cls(team, int(ends[-1]), slice(ends[team.rank] - count, ends[team.rank]))

    def units(self) -> np.ndarray:
        """This member's part of each unit vector."""
        return np.eye(self.total)[:, self.own]

    def gathered(self, values: np.ndarray) -> np.ndarray:
        whole = np.zeros(self.total)
        whole[self.own] = values
        return self.team.sums(whole)


class Clock:
    """Each moment counts for one activity: the innermost, except that the final checks include their own algebra."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._activity: str | None = None  # None while the solver is not running.
        self._since, self._compiled = 0.0, 0.0

    def _turn_to(self, activity: str | None) -> None:
        now, compiled = perf_counter(), COMPILATION.seconds
        if self._activity is not None:
            spent = now - self._since
            if compiled != self._compiled:
                self.seconds[COMPILING] += min(compiled - self._compiled, spent)
                spent = max(spent - (compiled - self._compiled), 0.0)
            self.seconds[self._activity] += spent
        self._activity, self._since, self._compiled = activity, now, compiled

    def run(self, activity: str, function: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        outer = self._activity
        if outer is activity or (outer is CHECKS and activity in (SET_UP, SOLVES)):
            return function(*arguments, **keywords)
        self._turn_to(activity)
        try:
            return function(*arguments, **keywords)
        finally:
            self._turn_to(outer)

    @contextlib.contextmanager
    def during(self, activity: str) -> Iterator[None]:
        outer = self._activity
        self._turn_to(activity)
        try:
            yield
        finally:
            self._turn_to(outer)

    def read(self) -> dict[str, float]:
        self._turn_to(self._activity)
        return dict(self.seconds)


def timed(activity: str) -> Callable[[Method], Method]:
    """For a method of an object that has a `_work`."""

    def decorate(method: Method) -> Method:
        @functools.wraps(method)
        def run(self: Any, *arguments: Any, **keywords: Any) -> Any:
            return self._work.clock.run(activity, method, self, *arguments, **keywords)

        return cast(Method, run)

    return decorate


@dataclass
class Counts:
    """Machine-independent measures of the work in one solve."""

    objective: int = 0
    gradient: int = 0
    constraints: int = 0
    jacobian: int = 0
    hessian: int = 0
    jacobian_products: int = 0
    hessian_products: int = 0
    preconditioner_products: int = 0
    lanczos_steps: int = 0
    krylov_iterations: int = 0
    v_cycles: int = 0
    multigrid_setups: int = 0
    factorisations: int = 0
    reductions: int = 0
    check_evaluations: int = 0  # The points, of those counted above, at which derivatives were checked.
    recovery_products: int = 0  # The products, of those counted above, that went into sparse matrices of operators.
    sparse_copies: int = 0
    solve_state: int = 0

    def tally(self, name: str) -> Callable[[], None]:
        """A function that adds one to a count."""
        return lambda: setattr(self, name, getattr(self, name) + 1)


class SolveFailure(Exception):
    """A linear system could not be solved by the method in hand."""


class TooLarge(SolveFailure):
    """Factors would not fit in memory."""


class Indefinite(SolveFailure):
    """A matrix has shown eigenvalues of both signs to a method that needs one."""


class NonFinite(Exception):
    """A user's function gave NaN or infinity."""

    def __init__(self, function: str) -> None:
        super().__init__(function)
        self.function = function


class OutOfTime(Exception):
    """The time limit has passed."""


class OutOfEvaluations(OutOfTime):
    """The limit on evaluations has been reached. It cuts work short just as the time limit does."""


@dataclass
class Work:
    """The counts, the deadline and the clock that all layers of one solve share."""

    counts: Counts = field(default_factory=Counts)
    deadline: float = math.inf
    team: Team = ALONE
    clock: Clock = field(default_factory=Clock)
    most_evaluations: float = math.inf
    parent: "Work | None" = None  # Whose deadline holds instead.

    def restart(self, deadline: float) -> None:
        """For another solve. The caches of the last one hold this object, and its counts."""
        vars(self.counts).update(vars(Counts()))
        self.clock.seconds.clear()
        self.deadline = deadline
        self.team.restart(deadline)

    def require_evaluation(self) -> None:
        if self.counts.objective >= self.most_evaluations:
            raise OutOfEvaluations

    def count_evaluation(self) -> None:
        """Before each call of the objective."""
        self.require_evaluation()
        self.counts.objective += 1

    @contextlib.contextmanager
    def unlimited(self) -> Iterator[None]:
        """For what a result needs, after a limit has ended the solve."""
        limits, self.deadline, self.most_evaluations = (self.deadline, self.most_evaluations), math.inf, math.inf
        try:
            yield
        finally:
            self.deadline, self.most_evaluations = limits

    def aside(self, team: Team = ALONE) -> "Work":
        """For work that has the same deadline, and is not counted."""
        return Work(team=team, parent=self.parent or self)

    def untallied(self) -> "Work":
        """The same within one process, which under MPI must not stop by itself."""
        return Work() if self.team.distributed else self.aside()

    def is_late(self) -> bool:
        deadline = (self.parent or self).deadline
        return deadline < math.inf and self.team.is_past(deadline)

    def check_time(self) -> None:
        if self.is_late():
            raise OutOfTime

    def krylov_iteration(self) -> None:
        self.counts.krylov_iterations += 1
        self.check_time()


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
