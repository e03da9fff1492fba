"""Everything that one outer iteration hands to the next, or one solve to the next.

The phases of a solve. Each owns its counters, and says what follows it.
Optimality ── normal steps stop helping ──→ Restoration, which holds a `State` ── the violation is halved ──→ Optimality
Optimality ── tol is met, at negative curvature ──→ LeavingSaddle ── a step is accepted ──→ Optimality
"""

import math
from dataclasses import dataclass
from typing import Protocol, Self

from ..._api.result import Status
from ..._data.records import replace
from ..._data.saved import Record, Saved
from ..._evaluation.evaluator import Evaluator
from ..._linalg.operators.base import Operator, named_blocks
from ..._linalg.plan.history import History
from ..._linalg.spaces.space import Space
from ..._linalg.spaces.vectors import EPS, Vector
from ..acceptance.funnel import MeritFunction
from ..acceptance.step_control import StepControl
from ..hessians.quasi_newton import Approximation
from ..points.lineariser import Lineariser
from ..points.point import Point, Step, Verdict
from ..subproblems import Forcing, Subproblems
from .evidence import Evidence, Incumbent, Origin
from .goal import Goal

# Normal steps have stopped helping after this many in a row ...
_POOR_STEPS = 10
# ... promise less than this share of the violation.
_POOR_GAIN = 0.03
# The iteration has stalled after this many steps that rounding hides and that lower no residual.
_IDLE_STEPS = 8

SETBACKS = (Status.STALLED, Status.INFEASIBLE, Status.NON_FINITE)


def _poorness(point: Point, step: Step) -> int:
    """A step counts once more for each power of ten by which it falls short, as multipliers explode in a jam."""
    gain = max(1 - step.linearised_violation / point.values.violation, EPS) if point.values.violation else 1.0
    return 1 + min(max(int(math.log10(_POOR_GAIN / gain)), 0), _POOR_STEPS // 2 - 1)


@dataclass(frozen=True)
class Optimality:
    """Algorithm 1's own steps. It counts the signs that they have stopped working."""

    poor_normal_steps: int = 0
    idle_steps: int = 0
    least_error: float | None = None  # The KKT error after the last step that was not idle.

    @property
    def needs_restoration(self) -> bool:
        return self.poor_normal_steps > _POOR_STEPS

    @property
    def has_stalled(self) -> bool:
        return self.idle_steps >= _IDLE_STEPS

    def after_trial(self, old: Point, new: Point, step: Step, verdict: Verdict) -> "Optimality":
        """`new` is the iterate that stands after the verdict."""
        least = (1 - _POOR_GAIN) * old.values.violation
        is_futile = new.values.f >= old.values.f and new.values.violation > least
        is_poor = (step.linearised_violation > least or is_futile) and not new.is_feasible
        count = self.poor_normal_steps + _poorness(old, step) if is_poor else 0
        own, error = replace(self, poor_normal_steps=count), new.error
        if (verdict.accepted and not verdict.negligible) or own.least_error is None or error < 0.9 * own.least_error:
            return replace(own, idle_steps=0, least_error=error)
        return replace(own, idle_steps=own.idle_steps + 1) if verdict.negligible else own

    def restarted(self) -> Self:
        return replace(self, poor_normal_steps=0, idle_steps=0)

    def on_new_problem(self) -> "Optimality":
        return Optimality(self.poor_normal_steps, 0, self.least_error)

    def at_saddle(self) -> "LeavingSaddle":
        return LeavingSaddle(self.poor_normal_steps, self.idle_steps, self.least_error)


@dataclass(frozen=True)
class LeavingSaddle(Optimality):
    """The point meets tol, and steps follow the negative curvature that the search has found there."""

    def after_trial(self, old: Point, new: Point, step: Step, verdict: Verdict) -> Optimality:
        phase = super().after_trial(old, new, step, verdict)
        return Optimality(phase.poor_normal_steps, phase.idle_steps, phase.least_error) if verdict.accepted else phase


@dataclass(frozen=True)
class Outcome:
    """What one iteration did."""

    accepted: bool
    step_norm: float
    ratio: float
    is_resolved: bool = False  # Whether the gain that it promised was well above the noise in f.
    reduction: float = 1.0  # The factor by which it has lowered the optimality.


@dataclass(frozen=True)
class Ending:
    status: Status
    detail: str = ""


class Loop(Protocol):
    """What restoration needs of a `Run`."""

    evaluator: Evaluator

    def start(self, x: Vector, warm: None) -> "State": ...

    def advance(self, state: "State") -> "State": ...

    def save(self, state: "State") -> Record: ...

    def load(self, saved: Saved) -> "State": ...


@dataclass(frozen=True)
class Restoration:
    """The steps are those of another run, on the elastic problem."""

    first_violation: float
    run: Loop | None = None
    inner: "State | None" = None
    restarts: int = 0

    @property
    def has_converged(self) -> bool:
        return self.inner is not None and self.inner.has_converged

    def restarted(self) -> Self:
        return replace(self, run=None, inner=None, restarts=self.restarts + 1)

    def on_new_problem(self) -> Self:
        return self


Phase = Optimality | Restoration


@dataclass(frozen=True)
class State:
    """Only its caches are ever written to, so an exception leaves the solver where it was."""

    lineariser: Lineariser
    point: Point
    phase: Phase
    control: StepControl
    merit: MeritFunction
    forcing: Forcing
    evidence: Evidence
    origin: Origin
    best: Incumbent
    goal: Goal
    outcome: Outcome | None = None  # Of the step that led here; None if no step could be tried.
    ending: Ending | None = None

    @property
    def penalty(self) -> float:
        """π, which counts as zero until the first step has set it."""
        return self.merit.penalty or 0.0

    @property
    def has_failed(self) -> bool:
        return self.ending is not None and self.ending.status in SETBACKS

    @property
    def has_converged(self) -> bool:
        return self.ending is not None and self.ending.status is Status.CONVERGED

    @property
    def has_stalled(self) -> bool:
        return self.ending is not None and self.ending.status is Status.STALLED

    def ended(self, status: Status, detail: str = "") -> Self:
        return replace(self, ending=Ending(status, detail))

    def restarted(self, radius: float | None = None) -> Self:
        """For going on where earlier steps are no guide."""
        return replace(self, control=self.control.restarted(radius), phase=self.phase.restarted())


class Workspace:
    """A cache. All of it can be made again from the state."""

    def __init__(self) -> None:
        self._subproblems: Subproblems | None = None

    def clear(self) -> None:
        self._subproblems = None

    def keep_only(self, point: Point) -> None:
        """Free the Lanczos bases of other points."""
        if self._subproblems is not None and self._subproblems.point is not point:
            self.clear()

    def subproblems(self, state: State) -> Subproblems:
        """The state's point has been prepared."""
        point = state.point
        if self._subproblems is None or self._subproblems.point is not point:
            self._subproblems = Subproblems(point, state.forcing.tolerances(point), state.lineariser.planner)
        return self._subproblems


def _outline(evaluator: Evaluator, jacobian: Operator) -> tuple[object, ...]:
    """What two problems must share. Patterns and values may differ, as each cache tests those for itself."""
    forms = [(name, block.shape, type(block.matrix)) for name, block in named_blocks(jacobian).items()]
    bounds = evaluator.row_bounds
    return forms, (bounds.lower < bounds.upper).tobytes(), evaluator.box is None, evaluator.has_hessian


@dataclass(frozen=True, eq=False)
class SetUp:
    """Orders, factors, hierarchies, sparse copies and secants."""

    evaluator: Evaluator
    lineariser: Lineariser
    history: History
    quasi_newton: Approximation | None
    outline: tuple[object, ...]

    @classmethod
    def left_by(cls, state: State) -> "SetUp":
        """What has proved slow is remembered. What has failed gets another chance."""
        point, old = state.point, state.point.history
        history = History(slow=old.slow, recovered=old.recovered, is_indefinite=old.is_indefinite)
        return cls(
            point.evaluator,
            state.lineariser,
            history,
            point.quasi_newton,
            _outline(point.evaluator, point.true_jacobian),
        )

    def handed_to(
        self, fresh: Lineariser, evaluator: Evaluator, jacobian: Operator, rows: Space
    ) -> tuple[Lineariser, History]:
        """For a problem with this first Jacobian. If that is not like this one, it gets nothing."""
        old = self.lineariser
        is_alike = self.outline == _outline(evaluator, jacobian) and type(fresh) is type(old)
        if not evaluator.work.team.all(is_alike and evaluator.scaling.is_like(self.evaluator.scaling)):
            return fresh, History()
        evaluator.recovery = self.evaluator.recovery
        old.planner.turn_to_another_problem(rows)
        return old, self.history

    def stand_in_for(self, fresh: Approximation | None) -> Approximation | None:
        old = self.quasi_newton
        if fresh is None or old is None or type(fresh) is not type(old):
            return fresh
        new = fresh.evaluator
        is_alike = new.space.size == old.evaluator.space.size and new.scaling.is_like(old.evaluator.scaling)
        return fresh.with_pairs_of(old) if new.work.team.all(is_alike) else fresh
