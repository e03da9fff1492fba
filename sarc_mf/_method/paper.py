"""The paper's step control and merit function, with the constants of its section 4, σ₀ = π₋₁ = 1 and θ = 1."""

import math
from dataclasses import dataclass
from typing import Self

from .._data.records import replace
from .funnel import MeritFunction, Trial
from .point import NormalStep, Point, Step, Verdict
from .radius import StepControl
from .subproblems import Subproblems

ETA_1 = 0.01  # A step is accepted from this ratio ...
ETA_2 = 0.9  # ... and very good from this one.
NU = 1e-4  # (10)
TAU_1 = 2.0  # (12): π = max(least π, τ₁ π, π + τ₂).
TAU_2 = 1.0
LEAST_SIGMA = 1e-16  # (77)


@dataclass(frozen=True)
class PaperControl(StepControl):
    def normal_step(self, subproblems: Subproblems) -> NormalStep:
        return subproblems.normal.scaled(1 / math.sqrt(self.sigma or 1.0))  # (4)

    def composite_step(self, subproblems: Subproblems, normal: NormalStep, penalty: float) -> tuple[Step, Self]:
        sigma = self.sigma or 1.0
        step = subproblems.compose(normal, sigma, math.inf, penalty or 1.0)
        return step, replace(self, sigma=sigma, radius=1 / math.sqrt(sigma))

    def adapted(self, point: Point, step: Step, verdict: Verdict) -> Self:
        if not verdict.accepted:  # (77)
            return replace(self, sigma=2 * step.sigma)
        if verdict.ratio >= ETA_2:
            return replace(self, sigma=max(min(step.sigma, point.optimality), LEAST_SIGMA))
        return self


def _decreases(point: Point, step: Step) -> tuple[float, float]:
    """The two parts of (9): the one without π, and the one that π multiplies."""
    length = math.hypot(step.normal.length, step.regularised_length)
    cubic = step.sigma / 3 * length * length * length
    return -step.objective_change - cubic, point.values.violation - step.linearised_violation


@dataclass(frozen=True)
class PaperMerit(MeritFunction):
    def updated(self, point: Point, step: Step) -> Self:
        (objective, feasibility), penalty = _decreases(point, step), self.penalty or 1.0
        least = -objective / ((1 - NU) * feasibility) if feasibility > 0 else 0.0  # (11)
        return replace(self, penalty=max(least, TAU_1 * penalty, penalty + TAU_2) if penalty < least else penalty)

    def judge(self, point: Point, step: Step, how: Trial) -> Verdict:
        assert self.penalty is not None
        trial, (objective, feasibility) = point.nlp.values(point.values.x + step.vector), _decreases(point, step)
        predicted = objective + self.penalty * feasibility
        actual = point.values.f - trial.f + self.penalty * (point.values.violation - trial.violation)
        ratio = actual / predicted if predicted > 0 else -math.inf  # (13)
        return Verdict(trial, ratio >= ETA_1, ratio)
