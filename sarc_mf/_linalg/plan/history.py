"""What the choice of solver is told: hints about a point, and what has failed or proved slow in the solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from ..operators.base import Operator
from ..spaces.space import Space
from ..spaces.vectors import Vector

LinearSolver = Literal["auto", "direct", "iterative"]

# The formulations, by the names that their projectors report.
MATCHING = "matching"
STATE_CONTROL = "state/control"
DENSE_KKT = "dense KKT factors"
KKT_FACTORS = "KKT factors"
KKT_MULTIGRID = "KKT multigrid"
FACTORISED = "factorised"
ITERATIVE = "iterative"
WITH_BLOCKS = (STATE_CONTROL, MATCHING)
# This can fail too.
BLOCK_SEARCH = "the search for a state block"

# The ways to be slow.
COSTLIER_THAN_SPARSE = "a Lanczos run has cost more than solving with the KKT matrix should"
COSTLIER_THAN_DENSE = "a Lanczos run has cost more than dense factors would"
SLOW_KRYLOV = "iterations without factors were slow"


@dataclass(frozen=True)
class Hints:
    """The functions are called only if their answer is needed."""

    space: Space  # Whose norm the projections take.
    preconditioner: Callable[[], Operator | None] = lambda: None  # For the iterative projector.
    hessian: Callable[[], Operator | None] = lambda: None  # None if no solver may be built on it.
    rank_tolerance: float = 0.0  # See `rank_threshold`.
    slow: Callable[[], None] = lambda: None  # Told of a long iteration. It raises `Switch` if it has a remedy.
    bounded: np.ndarray | None = None  # The variables whose weight in the Hessian a barrier may raise without limit ...
    barrier: Vector | None = None  # ... and what it adds here.
    has_logarithms: bool = False  # Whether any bound does more than fix a variable.
    metric: Space | None = None  # With a barrier, what `space` would be without it.


@dataclass(frozen=True)
class History:
    failed: frozenset[str] = frozenset()  # What has failed is not used again.
    slow: frozenset[str] = frozenset()
    recovered: frozenset[str] = frozenset()  # The operators that have sparse copies.
    dropped_block_methods: frozenset[str] = frozenset()  # Each as "block: method".
    is_indefinite: bool = False  # Whether Gauss-Newton steps have stood in for negative curvature.
    state_failures: int = 0
    pause: int = 0  # The points to go before the state block is tried again.
    cause: str = ""  # Of the latest switch.

    def at_new_point(self) -> Self:
        if not self.pause:
            return self
        return replace(self, pause=self.pause - 1, cause=self.cause if self.pause > 1 else "")

    def before_latest_point(self) -> Self:
        """For making that point again, as a resumed solve does."""
        return replace(self, pause=self.pause + 1) if self.pause else self

    def failing(self, name: str) -> Self:
        cause, count = f"the {name} path has failed", self.state_failures
        if name == STATE_CONTROL:  # A block may be singular at one point only.
            return replace(self, state_failures=count + 1, pause=4 ** min(count, 30), cause=cause)
        return replace(self, failed=self.failed | {name}, cause=cause)

    def slowed(self, how: str) -> Self:
        return replace(self, slow=self.slow | {how}, cause=how)

    def with_recovered(self, operators: frozenset[str]) -> Self:
        return self if operators == self.recovered else replace(self, recovered=operators)


class Switch(Exception):
    """Cuts an iteration short, because another solver would do better. Nothing has gone wrong."""

    def __init__(self, slow: str = "") -> None:
        """`slow` is the way in which this solver is. Without it, an operator has been recovered."""
        super().__init__(slow)
        self.slow = slow
