"""The tally of work and time, and the signals that cut an inner loop short. No decision reads the clock.

Where the time of a solve goes. It is only reported: no decision reads it.
"""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, TypeVar, cast

from ..kernels.loading import COMPILATION
from .team import ALONE, Team

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable[..., Any])
SET_UP = "set-up"
SOLVES = "linear solves"
CHECKS = "final checks"
COMPILING = "compilation"
OTHER = "other"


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
    recovery_products: int = 0  # The products, of those counted above, that went into sparse copies of operators.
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
