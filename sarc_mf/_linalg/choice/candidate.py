"""What a candidate for projecting with a Jacobian is told, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..direct.forecast import Forecast
from ..operators.base import Operator
from ..projectors.base import Projector
from ..spaces.space import Space
from ..spaces.vectors import Vector
from ..spaces.work import Work

LinearSolver = Literal["auto", "direct", "iterative"]

# The cost of an outer iteration, in products with the Jacobian. Only a factorisation's can be forecast from
# the matrix; the others are typical figures, which rank the candidates.
DENSE_KKT_COST = 50.0
MATCHING_COST, LEAST_KKT_COST, STATE_CONTROL_COST, KKT_MULTIGRID_COST = 1e2, 2e2, 5e2, 8.3e2
THIN_CONTROL_COST = 4e2  # Of KKT multigrid with a diagonal Hessian, where no matching would shorten Lanczos.
MATCHED_BARRIER_COST = 1e4  # Matching follows a barrier on the state only roughly.
LEAST_FACTORS_COST = 1e6  # Factors of J alone leave Lanczos without a preconditioner.
UNPRECONDITIONED_LANCZOS_COST, LSQR_COST = 1e11, 1e12


@dataclass(frozen=True)
class Hints:
    """What a candidate may want to know of the point. The functions are called only if it does."""

    space: Space  # Whose norm the projections take.
    preconditioner: Callable[[], Operator | None] = lambda: None  # For the iterative projector.
    hessian: Callable[[], Operator | None] = lambda: None  # For the matching preconditioner.
    harmless: float = 0.0  # See `rank_threshold`.
    slow: Callable[[], None] = lambda: None  # Told of a long iteration. It raises `SolveFailure` if there is a remedy.
    copies: tuple[str, ...] = ()  # The operators that have sparse copies.
    gradient: Vector | None = None  # Of the user's objective, with any barrier.
    bounded: np.ndarray | None = None  # The variables whose weight in the Hessian a barrier may raise without limit ...
    barrier: Vector | None = None  # ... and what it adds here.
    has_logarithms: bool = False  # Whether any limit does more than fix a variable.
    metric: Space | None = None  # With a barrier, what `space` would be without it.


class Candidate(ABC):
    """One kind of projector, with what it keeps from one Jacobian to the next."""

    least_cost: float  # A candidate is not asked for its cost if another is already below this.
    is_direct = False
    # A direct one waits for LSQR to prove slow, if its factors would fill and no barrier makes that a certainty.
    may_wait, is_waiting = True, False
    reason: str  # Why it is the cheapest, when it is.

    def __init__(self, rows: Space, work: Work, choice: LinearSolver) -> None:
        self._rows, self._work, self._choice = rows, work, choice

    def _waits(self, found: Forecast, hints: Hints) -> bool:
        self.is_waiting = self.may_wait and found.is_shallow and hints.bounded is None and self._choice == "auto"
        return self.is_waiting

    @abstractmethod
    def cost(self, jacobian: Any, hints: Hints) -> float:
        """Infinite if it does not apply."""

    @abstractmethod
    def build(self, jacobian: Any, hints: Hints) -> Projector:
        """The projector, or `SolveFailure`."""
