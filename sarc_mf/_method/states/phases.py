"""The phases of a solve. Each owns its counters, and says what follows it.

Optimality ── normal steps stop helping ──→ Restoration, which holds a `State` ── the violation is halved ──→ Optimality
Optimality ── tol is met, at negative curvature ──→ LeavingSaddle ── a step is accepted ──→ Optimality
"""

import math
from dataclasses import dataclass
from typing import Self

from ..._data.frozen import replace
from ..._linalg.spaces.vectors import EPS
from ..points.point import Point
from ..points.step import Step, Verdict

# Normal steps have stopped helping after this many in a row ...
_POOR_STEPS = 10
# ... promise less than this share of the violation.
_POOR_GAIN = 0.03
# The iteration has stalled after this many steps that rounding hides and that lower no residual.
_IDLE_STEPS = 8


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
