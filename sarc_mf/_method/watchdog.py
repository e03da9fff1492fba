"""Non-monotone acceptance: the watchdog technique (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).

A step that raises the merit function only through the constraints' curvature is accepted under a relaxed test,
since the next normal step is a second-order correction that costs no extra point. If the merit function is not
below its earlier value within a few iterations, the iteration returns to that reference point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from .._model.frozen import replace
from .._model.saved import Record, Saved
from .acceptance import ETA_2
from .point import Point
from .step import Step, Verdict

_MOST_STEPS = 5


@dataclass(frozen=True)
class Watchdog:
    """Owns the point to return to."""

    may_relax: bool = (
        True  # False from a return until a step has gone well; for good if corrections can solve for the state.
    )
    reference: Point | None = None
    steps: int = 0  # Since the reference point.
    radius: float | None = None  # For the step after a return.

    @property
    def is_watching(self) -> bool:
        return self.reference is not None

    @property
    def is_overdue(self) -> bool:
        return self.steps > _MOST_STEPS

    def after(self, old: Point, new: Point, step: Step, verdict: Verdict, penalty: float) -> Self:
        if self.reference is None:
            if verdict.accepted and verdict.relaxed:
                return replace(self, reference=old, steps=1, radius=step.length / 3)
            is_good = verdict.accepted and verdict.ratio >= ETA_2 and not new.projector.solves_for_state
            return replace(self, may_relax=True) if is_good else self
        here, there = new.values, self.reference.values
        if here.f - there.f < penalty * (there.violation - here.violation):
            return self.released()
        return replace(self, steps=self.steps + 1)

    def released(self) -> Self:
        """Without the reference point, which will not be returned to."""
        return type(self)(self.may_relax)

    def after_return(self) -> Self:
        return type(self)(may_relax=False)

    def save(self, save_point: Callable[[Point, str], Record]) -> Record:
        point = {} if self.reference is None else save_point(self.reference, "reference_")
        return {"may_relax": self.may_relax, "watched_steps": self.steps, "return_radius": self.radius, **point}

    @classmethod
    def load(cls, saved: Saved, load_point: Callable[[str], Point]) -> Self:
        may_relax = saved.choice("may_relax", (False, True))
        if not saved.has_array("reference_x"):
            return cls(may_relax)
        return cls(may_relax, load_point("reference_"), saved.count("watched_steps"), saved.scale("return_radius"))
