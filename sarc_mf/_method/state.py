"""Everything that one outer iteration hands to the next."""

from dataclasses import dataclass
from typing import Self

from .._model.frozen import replace
from .._model.result import Status
from .evidence import Evidence, Incumbent, Origin
from .forcing import Forcing
from .goal import Goal
from .parts import MeritFunction, StepControl
from .phases import Phase
from .point import Point


@dataclass(frozen=True)
class Outcome:
    """What one iteration did."""

    accepted: bool
    step_norm: float
    ratio: float


@dataclass(frozen=True)
class Ending:
    status: Status
    detail: str = ""


@dataclass(frozen=True)
class State:
    """Neither a state nor its parts ever change, so an exception leaves the solver where it was."""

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

    def ended(self, status: Status, detail: str = "") -> Self:
        return replace(self, ending=Ending(status, detail))

    def restarted(self, radius: float | None = None) -> Self:
        """For going on where earlier steps are no guide."""
        return replace(self, control=self.control.restarted(radius), phase=self.phase.restarted())
