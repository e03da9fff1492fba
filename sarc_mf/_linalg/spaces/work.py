"""The tally of work done, and the signals that cut an inner loop short."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from .clock import Clock
from .team import ALONE, Team

NO_MEMORY = "the factors do not fit in memory"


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


class Indefinite(SolveFailure):
    """A matrix has shown eigenvalues of both signs to a method that needs one."""


class NonFinite(Exception):
    """A user's function, named by the argument, gave NaN or infinity."""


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
