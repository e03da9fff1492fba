"""The tolerance that a solve aims at. Without a `tol` it may tighten, and noise may loosen it."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from .._api.options import Options
from .._data.records import Factors, Tolerance, replace
from .point import Point

# A residual is at its floor within this many times its noise.
NOISES = 4.0
# The optimality also is at this share of the gradient.
ROUNDING = 1e-13
# A gain shows in f from this multiple of its noise.
_VISIBLE_GAIN = 1e3
# A stricter tolerance gets this many iterations ...
_PATIENCE = 60
# ... and this many that are futile.
_MOST_FUTILE = 3


def _largest_error_bar(point: Point) -> float:
    """That noise in the values can explain. At a greater slope, f shows whether a step gains.

    A difference is also uncertain across a steep bend or a kink, but that is no reason to stop.
    """
    noise = point.values.f_noise + point.multiplier_norm * point.weighted_noise
    return math.sqrt(_VISIBLE_GAIN * noise * max(point.gradient_norm, 1.0) / point.length)


@dataclass(frozen=True)
class Goal:
    """Owns the tolerance that is wanted, and what to fall back on if it proves out of reach."""

    wanted: Tolerance
    is_provisional: bool = False
    fallback: Tolerance | None = None  # One that would do ...
    reserve: Point | None = field(default=None, repr=False)  # ... and a point that has met it. That is not saved.
    steps_left: int | None = None
    futile_steps: int = 0
    has_digits: bool = False  # Whether x was accurate when the tolerance was last met.
    has_settled: bool = False  # For the fallback, at the present point.
    first_slope: float | None = None  # What `rtol` is relative to.

    @classmethod
    def first(cls, options: Options, slope: float) -> Self:
        wanted = options.first_tolerance
        if options.rtol is None:
            return cls(wanted, options.fixed_tol is None)
        optimality = max(options.rtol * slope, options.tol or 1e-300)
        return cls(replace(wanted, optimality=optimality), first_slope=slope)

    @property
    def is_overdue(self) -> bool:
        return self.steps_left == 0 or self.futile_steps >= _MOST_FUTILE

    @staticmethod
    def floors(point: Point) -> tuple[float, float]:
        """The optimality and the violation below which noise hides any gain."""
        return max(NOISES * point.gradient_noise, ROUNDING * point.gradient_norm), NOISES * point.noise

    def aim(self, point: Point) -> Tolerance:
        """What is wanted. A `tol` is in the user's units, and is converted at the rate of this point's residuals."""
        scaling, summary, tol = point.evaluator.scaling, point.summary, point.options.fixed_tol
        if tol is None or scaling.is_identity:
            return self.wanted

        def limit(own: float, users: float, units: Factors) -> float:
            return tol * own / users if own and users else tol * point.space.least(1 / np.atleast_1d(units))

        violation, optimality = summary.reported or (summary.violation, summary.optimality)
        relative = 0.0 if self.first_slope is None else (point.options.rtol or 0.0) * self.first_slope
        own = limit(summary.optimality, optimality, scaling.gradient)
        if isinstance(scaling.variables, np.ndarray) and not self.has_settled:
            # The user's norm adds up slopes in different units, and hides the blocks whose unit is large.
            own = min(own, max(tol / min(scaling.objective, 1.0), self.floors(point)[0]))
        feasibility = limit(summary.violation, violation, scaling.rows)
        return Tolerance(max(own, relative), feasibility, limit(0.0, 0.0, scaling.variables))

    def in_force(self, point: Point, is_gaining: bool) -> Tolerance:
        """What is wanted, as far as it can be had."""
        wanted, (optimality, feasibility) = self.aim(point), self.floors(point)
        if point.options.fixed_tol is not None:  # The floor is a goal only if tol is all but out of reach.
            is_hopeless = point.summary.error_bar > 0.7 * wanted.optimality
            return replace(wanted, optimality=optimality) if is_hopeless else wanted
        if not self.is_provisional and self.first_slope is None:  # An error in x is chased below that share.
            optimality = NOISES * point.gradient_noise
        if is_gaining:
            optimality -= NOISES * max(point.summary.error_bar - _largest_error_bar(point), 0.0)
        return Tolerance(max(wanted.optimality, optimality), max(wanted.feasibility, feasibility), wanted.distance)

    def tightened(self, optimality: float, feasibility: float) -> Self:
        wanted = Tolerance(optimality, feasibility, self.wanted.distance)
        return replace(self, wanted=wanted, is_provisional=False)

    def with_fallback(self, fallback: Tolerance, reserve: Point | None, has_digits: bool, is_newton: bool) -> Self:
        """Newton's steps from an accurate point go on until they are futile."""
        steps_left = _PATIENCE if self.steps_left is None and not (has_digits and is_newton) else self.steps_left
        return replace(self, fallback=fallback, reserve=reserve, steps_left=steps_left, has_digits=has_digits)

    def without_fallback(self) -> Self:
        return replace(self, fallback=None, reserve=None, steps_left=None, futile_steps=0, has_digits=False)

    def unsettled(self) -> Self:
        """For the next point."""
        return self if self.fallback is None else replace(self, has_settled=False)

    def after_step(self, old: Point, new: Point) -> Self:
        """Newton's step is futile if it neither halves the residuals nor changes the first six digits of f."""
        if self.fallback is None:
            return self
        before, after = (max(each.optimality, each.values.tested_violation) for each in (old, new))
        is_futile = after > before / 2 and math.isclose(new.summary.f, old.summary.f, rel_tol=1e-6)
        futile_steps = self.futile_steps + int(is_futile and new.quasi_newton is None)
        steps_left = None if self.steps_left is None else max(self.steps_left - 1, 0)
        return replace(self, steps_left=steps_left, futile_steps=futile_steps)

    def settled(self, tolerance: Tolerance) -> Self:
        return replace(self, wanted=tolerance, reserve=None, steps_left=None, futile_steps=0, has_settled=True)

    def resumed(self, options: Options, had_tol: bool, slope: float) -> Self:
        """Under options that may have changed. `slope` stands in for the one at the start, if that was not kept."""
        fresh = self.first(options, slope if self.first_slope is None else self.first_slope)
        return self if fresh.is_provisional and not had_tol and self.first_slope is None else fresh
