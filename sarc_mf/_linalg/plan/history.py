"""What the choice of solver is told: hints about a point, and what has failed or proved slow in the solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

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
    gradient: Vector | None = None  # Of the user's objective, with any barrier.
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
    points_ignoring_state: int = 0  # In a row, at which the gradient has had no entry for the state.
    cause: str = ""  # Of the latest switch.


@dataclass(frozen=True)
class Failed:
    formulation: str


@dataclass(frozen=True)
class Slow:
    how: str


@dataclass(frozen=True)
class Recovered:
    operators: frozenset[str]


@dataclass(frozen=True)
class NegativeCurvature:
    """Gauss-Newton steps then serve an inverse problem better than a shifted KKT matrix does."""


@dataclass(frozen=True)
class NewPoint:
    ignores_state: bool


Event = Failed | Slow | Recovered | NegativeCurvature | NewPoint


class Switch(Exception):
    """Cuts an iteration short, because this event calls for another solver. Nothing has gone wrong."""

    def __init__(self, event: Event) -> None:
        super().__init__(event)
        self.event = event


def after(history: History, event: Event) -> History:
    match event:
        case NewPoint(ignores_state):
            count = history.points_ignoring_state + 1 if ignores_state else 0
            if not history.pause and count == history.points_ignoring_state:
                return history
            cause = "" if history.pause == 1 else history.cause
            return replace(history, pause=max(history.pause - 1, 0), points_ignoring_state=count, cause=cause)
        case Failed(name) if name == STATE_CONTROL:  # A block may be singular at one point only.
            count = history.state_failures
            return replace(
                history, state_failures=count + 1, pause=4 ** min(count, 30), cause=f"the {name} path has failed"
            )
        case Failed(name):
            return replace(history, failed=history.failed | {name}, cause=f"the {name} path has failed")
        case Slow(how):
            return replace(history, slow=history.slow | {how}, cause=how)
        case Recovered(operators):
            return history if operators == history.recovered else replace(history, recovered=operators)
        case NegativeCurvature():
            return replace(history, is_indefinite=True)


def before_latest_point(history: History) -> History:
    """For making that point again, as a resumed solve does."""
    pause = history.pause + 1 if history.pause else 0
    return replace(history, pause=pause, points_ignoring_state=max(history.points_ignoring_state - 1, 0))
