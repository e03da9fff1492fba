"""The default step control: one radius holds both parts of the step, and σ is raised until the step fits it.

The constants were chosen on perturbed starts of small CUTEst problems and on the gallery, where
the counts change little when any one of them is doubled or halved.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from .._data.records import replace
from .._data.saved import Positive
from .._linalg.space import EPS
from .funnel import ETA_1, ETA_2
from .point import NormalStep, Point, Step, Verdict
from .subproblems import TOL_SHARE, Subproblems

# The first normal step is whole if it is within this many typical lengths of x ...
FIRST_NEWTON = 3.0
# ... and otherwise this many long.
_FIRST_RADIUS = 0.3
# At first the cubic term's slope is this share of the gradient, at the length of a Cauchy step.
_FIRST_SIGMA = 1e-3
_SIGMA_CUT = 0.01  # After a very good step.
# After a very good step, radius = length · clip(_TOLERABLE_ERROR / the model's relative error, _GROW, _GROW_MOST).
_GROW = 4.0
_GROW_MOST = 100.0
_TOLERABLE_ERROR = 0.2
# After a rejection, the radius is between these shares of the step.
SHRINK_MOST = 0.1
_SHRINK_LEAST = 0.4
_CONTRACTION = 0.35  # ‖second-order correction‖ / ‖step‖ is aimed at this ...
_NONCONVEX_CONTRACTION = 0.2  # ... and at this along negative curvature, where a step always fills its radius.
# Negative curvature is not followed if it gains less than this share of the penalty that it incurs.
# Along a continuum of minimisers it is an artefact of the multipliers' error, and leads nowhere.
_WEAK_CURVATURE = 0.1


def is_feasible_enough(point: Point) -> bool:
    """Such a violation is left alone: near a singular J, chasing it ruins the multipliers."""
    return point.values.tested_violation <= TOL_SHARE * point.tolerance.feasibility


def first_step_bound(point: Point) -> float:
    """From a feasible start a convex model sets its own scale, however far it reaches."""
    return math.inf if is_feasible_enough(point) else point.length


@dataclass(frozen=True)
class StepControl(ABC):
    """Owns σ and the radius. Both are None until a step has given them a scale."""

    sigma: Positive | None = None
    radius: Positive | None = None

    @abstractmethod
    def normal_step(self, subproblems: Subproblems) -> NormalStep:
        """(3), (4)."""

    @abstractmethod
    def composite_step(self, subproblems: Subproblems, normal: NormalStep, penalty: float) -> tuple[Step, Self]:
        """(5), (6). The control comes back with the σ that the step took."""

    @abstractmethod
    def adapted(self, point: Point, step: Step, verdict: Verdict) -> Self:
        """(15)."""

    def restarted(self, radius: float | None = None) -> Self:
        """The control for a place where earlier steps say nothing of the scale."""
        return self

    def in_new_norm(self) -> Self:
        """The control after a change of the norm that σ belongs to."""
        return self

    def without_radius(self) -> Self:
        return self


@dataclass(frozen=True)
class RadiusControl(StepControl):
    nonconvex_radius: Positive | None = None  # The longest tangential step along negative curvature.
    constraint_curvature: float | None = None  # Along the latest accepted step.
    norm_ratio: Positive | None = None  # The latest tangential step's length in the cubic term's norm over that in M.

    def radius_at(self, subproblems: Subproblems) -> float:
        if self.radius is not None:
            return self.radius
        point = subproblems.point
        near = is_feasible_enough(point) or subproblems.normal.newton.length <= FIRST_NEWTON * point.length
        return (FIRST_NEWTON if near else _FIRST_RADIUS) * point.length

    def without_cubic_term(self, radius: float | None, point: Point) -> Self:
        """After a step that the radius alone has held."""
        return replace(self, sigma=None, radius=radius, nonconvex_radius=self.nonconvex_radius or point.length)

    def normal_step(self, subproblems: Subproblems) -> NormalStep:
        if is_feasible_enough(subproblems.point):
            return subproblems.normal.none
        return subproblems.normal.safeguarded(self.radius_at(subproblems))

    def composite_step(self, subproblems: Subproblems, normal: NormalStep, penalty: float) -> tuple[Step, Self]:
        point, subproblem, radius = subproblems.point, subproblems.tangential(normal), self.radius_at(subproblems)
        longest, nonconvex, sigma = radius, self.nonconvex_radius or point.length, self.sigma
        if self.radius is None:
            longest, nonconvex = first_step_bound(point), point.length
        if sigma is None:
            step_bound = max(subproblem.cauchy_length(), point.length)
            sigma = _FIRST_SIGMA * subproblem.slope / step_bound / step_bound
        if point.is_quadratic:  # The model is exact, and the radius is enough to hold the step.
            sigma = min(sigma, self._least_sigma(point))
        if sigma:
            subproblem.converge(sigma, subproblems.forcing, longest * (self.norm_ratio or math.inf))
        if subproblem.steps and subproblem.curvatures[0] <= 0:
            longest = min(longest, nonconvex)
            sigma = sigma or subproblem.sigma_for(longest)
            cost = penalty * (self.constraint_curvature or 0.0)
            if -subproblem.curvatures[0] * (self.norm_ratio or 0.0) ** 2 < _WEAK_CURVATURE * cost:
                sigma = max(sigma, subproblem.convexifying_sigma())
        step = subproblems.compose(normal, sigma, longest, penalty, self.norm_ratio)
        ratio = step.regularised_length / step.tangential_length if step.tangential_length else self.norm_ratio
        if self.radius is None:
            radius = max(radius, step.tangential_length)
        control = replace(self, radius=radius, nonconvex_radius=nonconvex)
        return step, replace(control, sigma=step.sigma or None, norm_ratio=ratio or None)

    def adapted(self, point: Point, step: Step, verdict: Verdict) -> Self:
        """Set the radius; the next step raises σ as far as it must to keep within it."""
        assert self.radius is not None and self.nonconvex_radius is not None
        longest = max(step.normal.length, step.tangential_length)
        if verdict.trial is None or not verdict.accepted:
            radius = max(shrink := _shrinkage(verdict), SHRINK_MOST) * longest
            if shrink < SHRINK_MOST and radius > point.length:  # Far out of scale: halve the exponent.
                radius = math.sqrt(radius * point.length)
            return replace(self, radius=radius or None)
        growth = _growth(verdict)
        radius = max(growth * longest, self.radius if growth >= 1 else 0.0)
        nonconvex = max(_NONCONVEX_CONTRACTION / max(verdict.contraction, EPS), 0.25) * longest
        error = point.multiplier_space.dual_norm(verdict.trial.c - step.normal.remainder)
        return replace(
            self,
            sigma=self._lowered_sigma(point) if max(verdict.ratio, verdict.corrected_ratio) >= ETA_2 else self.sigma,
            radius=radius or None,
            nonconvex_radius=min(nonconvex, max(growth * longest, self.nonconvex_radius)),
            constraint_curvature=2 * max(error - step.drift - point.weighted_noise, 0.0) / step.length / step.length,
        )

    def _least_sigma(self, point: Point) -> float:
        """Below it, curvature that is only rounding error would give long steps."""
        length, ratio = point.length, self.norm_ratio or 1.0
        return max(1e-12 * point.gradient_norm / length / length / ratio / ratio / ratio, 1e-150)

    def _lowered_sigma(self, point: Point) -> float | None:
        return None if self.sigma is None else min(self.sigma, max(_SIGMA_CUT * self.sigma, self._least_sigma(point)))

    def restarted(self, radius: float | None = None) -> Self:
        return replace(self, sigma=None, radius=radius)

    def in_new_norm(self) -> Self:
        return replace(self, sigma=None, norm_ratio=None)

    def without_radius(self) -> Self:
        return replace(self, radius=None)


def _growth(verdict: Verdict) -> float:
    """The contraction grows in proportion to the step, so it tells how long the next may be."""
    aimed = _CONTRACTION / max(verdict.contraction, EPS)
    if verdict.ratio >= ETA_2:
        return max(_GROW, min(aimed, _TOLERABLE_ERROR / max(verdict.model_error, EPS), _GROW_MOST))
    growth = min(aimed, _GROW if verdict.corrected_ratio >= ETA_2 and not verdict.relaxed else 1.0)
    if verdict.ratio >= 0.25:
        return max(growth, 1.0)
    return growth if verdict.corrected_ratio >= 0.25 else min(growth, 0.7)


def _shrinkage(verdict: Verdict) -> float:
    """Interpolate for the step at which the model would have held (Gould, Porcelli and Toint, 2012)."""
    if verdict.trial is None:
        return 0.25
    shrink = min(_SHRINK_LEAST, _CONTRACTION / max(verdict.contraction, EPS))
    if verdict.corrected_ratio < ETA_1:  # The error is cubic in the length, and the decrease about linear.
        shrink = min(shrink, math.sqrt(0.5 / (1 - verdict.corrected_ratio)))
    return shrink
