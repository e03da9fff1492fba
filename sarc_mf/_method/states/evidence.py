"""The parts that only watch the iterates. They decide how a solve ends, and never shape a step."""

import math
from dataclasses import dataclass
from typing import Self

from ..._data.records import Summary, replace
from ..._data.saved import PerVariable, Signed
from ..._linalg.spaces.vectors import Vector
from ..points.point import Point, Step, Verdict

# After this many steps in a row disagree with the slopes at their ends, the derivatives are checked by differences.
_SUSPECT_STEPS = 6
# The growth of the multipliers in one step counts this much after the next ...
_FADING = 0.85
# ... or half, if the logarithm of their latest growth is within this.
_STEADY = 0.01
# An objective that has fallen this many times its first size, or an x that has grown so, has no limit.
_ENDLESS = 1e15
# A fall below this share of Σ|gᵢxᵢ| may be only an error of the steps, on an endless face of minima.
_CANCELLED = 1e-6


@dataclass(frozen=True)
class Evidence:
    """Owns the grounds for suspecting a saddle, wrong derivatives, or the edge of a function's domain."""

    least_curvature: Signed | None = None
    suspect_steps: int = 0
    non_finite: str | None = None  # The function to blame for the latest rejections.
    multiplier_growth: Signed = 0.0  # The logarithm of their growth, with earlier steps fading.
    degenerate_f: Signed | None = None  # Where multipliers without a limit have been met, and looked past.
    has_returned: bool = False  # To the best point, from a stationary one above it.

    @property
    def doubts_derivatives(self) -> bool:
        return self.suspect_steps >= _SUSPECT_STEPS

    def with_curvatures(self, curvatures: Vector) -> Self:
        """From Ritz values, in rising order."""
        if not curvatures.size or (self.least_curvature is not None and self.least_curvature <= curvatures[0]):
            return self
        return replace(self, least_curvature=float(curvatures[0]))

    def after_trial(self, verdict: Verdict, step: Step | None = None) -> Self:
        """A function is cleared by a finite trial of Algorithm 1's `step`, unless a short radius only kept it so."""
        if verdict.non_finite is not None:
            return replace(self, non_finite=verdict.non_finite)
        cleared = step is not None and not verdict.negligible and not (verdict.accepted and step.restricted)
        return replace(self, non_finite=None) if cleared else self

    def after_move(self, old: Point, new: Point, old_residual: Vector) -> Self:
        """The Lagrangian's change should lie between its slopes at the two ends. That costs no evaluation."""
        space, rows, step = new.nlp.space, new.nlp.multiplier_space, new.values.x - old.values.x
        before, size = old.multiplier_norm, new.multiplier_norm
        growth = min(max(math.log(size / before), -1.0), 1.0) if before and size else 0.0
        self = replace(
            self, multiplier_growth=(_FADING if abs(growth) > _STEADY else 0.5) * self.multiplier_growth + growth
        )
        by_constraints, first, last = space.totals(
            rows.own_pair(new.values.c - old.values.c, new.multipliers),
            space.own_pair(old_residual, step),
            space.own_pair(new.residual, step),
        )
        change = new.values.f - old.values.f - by_constraints
        noise = 1e3 * (new.values.f_noise + new.weighted_noise * size)
        if max(abs(change), abs(first), abs(last)) <= 10 * noise:
            return self
        suspect = abs(change - (first + last) / 2) > abs(first - last) / 2 + 1e-3 * abs(change) + noise
        return replace(self, suspect_steps=self.suspect_steps + 1 if suspect else 0)

    def in_restoration(self, inner: "Evidence") -> Self:
        """`inner` is that of the elastic problem, whose trial points are the ones that count now."""
        return replace(self, non_finite=inner.non_finite or self.non_finite)

    def past_degenerate(self, f: float) -> Self:
        return replace(self, multiplier_growth=0.0, degenerate_f=f)

    def after_return(self) -> Self:
        return replace(self, has_returned=True)

    def with_derivatives_checked(self) -> Self:
        return replace(self, suspect_steps=0)


@dataclass(frozen=True)
class Origin:
    """Owns what is remembered of the start."""

    f: Signed
    length: float
    x: PerVariable | None  # Kept until Newton's method has been tried from it.

    def spent(self) -> Self:
        return replace(self, x=None)

    def shows_unbounded(self, point: Point) -> bool:
        fall = self.f - point.summary.f
        far = point.length > _ENDLESS * self.length
        deep = fall > 1e5 * _ENDLESS * max(abs(self.f), 1 / point.evaluator.scaling.objective)
        if not (far or deep) or point.values.tested_violation > max(point.tolerance.feasibility, 1e13 * point.rounding):
            return False
        x = point.summary.x
        return fall > _CANCELLED * point.evaluator.space.pair(abs(point.evaluator.gradient(x)), abs(x))


@dataclass(frozen=True)
class Incumbent:
    """Owns the best point so far, which a failed solve returns."""

    summary: Summary

    def after_move(self, point: Point, penalty: float, restoring: bool) -> Self:
        best, latest = self.summary, point.summary
        violation_weight = max(penalty, 2 * point.multiplier_norm)
        better = restoring or latest.f - best.f <= violation_weight * (best.violation - latest.violation)
        return type(self)(latest) if better else self
