"""Everything that one outer iteration hands to the next."""

from dataclasses import dataclass
from typing import Protocol, Self

from ..._api.result import Status
from ..._data.frozen import replace
from ..._data.saved import Record, Saved
from ..._evaluation.evaluator import Evaluator
from ..._linalg.spaces.vectors import Vector
from ..acceptance.parts import MeritFunction, StepControl
from ..points.lineariser import Lineariser
from ..points.point import Point
from ..steps.forcing import Forcing
from .evidence import Evidence, Incumbent, Origin
from .goal import Goal
from .phases import Optimality

SETBACKS = (Status.STALLED, Status.INFEASIBLE, Status.NON_FINITE)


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

    def load(self, saved: Saved, best: Incumbent) -> "State": ...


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
