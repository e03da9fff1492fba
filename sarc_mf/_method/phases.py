"""The phases of a solve. Each owns its counters, and says what follows it.

Optimality ── normal steps stop helping ──→ Restoration ── the violation is halved ──→ Optimality
Optimality ── tol is met, at negative curvature ──→ LeavingSaddle ── a step is accepted ──→ Optimality
"""

from dataclasses import dataclass
from typing import Self

from .._model.frozen import replace
from .._model.saved import Record, Saved
from .point import Point
from .step import Step, Verdict

# Normal steps have stopped helping after this many in a row promise less than this share of the violation, or
# are blocked by the limiter.
_POOR_STEPS, _POOR_GAIN = 3, 0.03
# The iteration has stalled after this many steps that rounding hides and that lower no residual.
_IDLE_STEPS = 8
# Restoration ends when it has left this share of the violation.
_RESTORED = 0.5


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

    def before_trial(self, point: Point, step: Step) -> Self:
        slight = step.linearised_violation > (1 - _POOR_GAIN) * point.values.violation
        poor = not point.is_feasible and (slight or point.limiter.unattainable is not None)
        return replace(self, poor_normal_steps=self.poor_normal_steps + 1 if poor else 0)

    def after_trial(self, point: Point, verdict: Verdict) -> "Optimality":
        """`point` is the iterate that stands after the verdict."""
        error = point.error
        if (verdict.accepted and not verdict.negligible) or self.least_error is None or error < 0.9 * self.least_error:
            return replace(self, idle_steps=0, least_error=error)
        return replace(self, idle_steps=self.idle_steps + 1) if verdict.negligible else self

    def restarted(self) -> Self:
        return replace(self, poor_normal_steps=0, idle_steps=0)

    def on_new_problem(self) -> "Optimality":
        return Optimality(self.poor_normal_steps, 0, self.least_error)

    def at_saddle(self) -> "LeavingSaddle":
        return LeavingSaddle(self.poor_normal_steps, self.idle_steps, self.least_error)

    def save(self) -> Record:
        return {
            "phase": "optimality",
            "poor_normal_steps": self.poor_normal_steps,
            "idle_steps": self.idle_steps,
            "least_error": self.least_error,
        }

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls(saved.count("poor_normal_steps"), saved.count("idle_steps"), saved.optional("least_error"))


@dataclass(frozen=True)
class LeavingSaddle(Optimality):
    """The point meets tol, and steps follow the negative curvature that the search has found there."""

    def after_trial(self, point: Point, verdict: Verdict) -> Optimality:
        phase = super().after_trial(point, verdict)
        return Optimality(phase.poor_normal_steps, phase.idle_steps, phase.least_error) if verdict.accepted else phase

    def save(self) -> Record:
        return {**super().save(), "phase": "leaving saddle"}


@dataclass(frozen=True)
class Restoration:
    """Steps that lower the violation alone, within a radius of their own."""

    first_violation: float
    radius: float

    def after_trial(self, length: float, verdict: Verdict) -> Self:
        if not verdict.accepted or verdict.ratio < 0.25:
            return replace(self, radius=length / (2 if verdict.accepted else 4))
        return replace(self, radius=max(self.radius, 3 * length)) if verdict.ratio >= 0.75 else self

    def is_over(self, point: Point) -> bool:
        return point.values.violation <= max(_RESTORED * self.first_violation, point.tolerance.feasibility)

    def restarted(self) -> Self:
        return self

    def on_new_problem(self) -> Self:
        return self

    def save(self) -> Record:
        return {"phase": "restoration", "restoring_from": self.first_violation, "restoration_radius": self.radius}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls(saved.number("restoring_from"), saved.number("restoration_radius", least=1e-300))


Phase = Optimality | Restoration


def load_phase(saved: Saved) -> Phase:
    kinds: dict[str, type[Phase]] = {
        "optimality": Optimality,
        "leaving saddle": LeavingSaddle,
        "restoration": Restoration,
    }
    return kinds[saved.choice("phase", kinds)].load(saved)
