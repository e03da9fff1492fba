"""The default step control: one radius holds both parts of the step, and σ is raised until the step fits it.

The constants were chosen on perturbed starts of small CUTEst problems and on the gallery, where
the counts change little when any one of them is doubled or halved.
"""

import math
from dataclasses import dataclass
from typing import Self

from ..._data.frozen import replace
from ..._data.saved import Record, Saved
from ..._linalg.spaces.vectors import EPS
from ..._steps.normal import NormalStep
from ..points.point import Point
from ..points.step import Step, Verdict
from ..steps.subproblems import Subproblems
from .funnel import ETA_1, ETA_2
from .parts import StepControl

# The first normal step is whole if it is within this many typical lengths of x, else this short.
_FIRST_NEWTON, _FIRST_RADIUS = 3.0, 0.3
# At first the cubic term's slope is this share of the gradient, at the length of a Cauchy step.
_FIRST_SIGMA = 1e-3
_SIGMA_CUT = 0.01  # After a very good step.
# The radius grows to this multiple of a very good step, or as far as the model's error, taken to
# grow with the length, stays tolerable.
_GROW, _GROW_MOST, _TOLERABLE_ERROR = 4.0, 100.0, 0.2
_MODEL_GROWTH = 30.0  # After any step of a quasi-Newton model that has gained.
# Limits on a step after a rejection, as shares of the rejected one.
_SHRINK_MOST, _SHRINK_LEAST = 0.1, 0.4
# The contraction to aim for; less along negative curvature, where a step always fills its radius.
_CONTRACTION, _NONCONVEX_CONTRACTION = 0.35, 0.2
# Negative curvature is not followed if it gains less than this share of the penalty that it incurs.
# Along a continuum of minimisers it is an artefact of the multipliers' error, and leads nowhere.
_WEAK_CURVATURE = 0.1
# A violation within this share of tol is left alone: near a singular J, chasing it ruins the multipliers.
_FEASIBLE_ENOUGH = 0.3


def _is_feasible_enough(point: Point) -> bool:
    return point.values.tested_violation <= _FEASIBLE_ENOUGH * point.tolerance.feasibility


def _first_reach(point: Point) -> float:
    """From a feasible start a convex model sets its own scale, however far it reaches."""
    return math.inf if _is_feasible_enough(point) else point.length


def needs_no_normal_step(point: Point) -> bool:
    """Newton's step is taken whole, as its factors have shown that J has full rank."""
    return _is_feasible_enough(point) and not point.projector.holds_hessian


@dataclass(frozen=True)
class RadiusControl(StepControl):
    nonconvex_radius: float | None = None  # The longest tangential step along negative curvature.
    constraint_curvature: float | None = None  # Along the latest accepted step.
    norm_ratio: float | None = None  # The latest tangential step's length in the cubic term's norm, per length in M.

    def _radius(self, subproblems: Subproblems) -> float:
        if self.radius is not None:
            return self.radius
        point = subproblems.point
        near = needs_no_normal_step(point) or subproblems.normal.newton.length <= _FIRST_NEWTON * point.length
        return (_FIRST_NEWTON if near else _FIRST_RADIUS) * point.length

    def step(self, subproblems: Subproblems, penalty: float) -> tuple[Step, Self]:
        if subproblems.point.minimises_model and not subproblems.point.meets_tol:
            return self._model_step(subproblems)
        if not subproblems.point.projector.holds_hessian:
            return super().step(subproblems, penalty)
        length, radius = subproblems.point.length, self._radius(subproblems)
        if (step := subproblems.newton_step(radius, self.nonconvex_radius or 0.0, penalty)) is None:
            return super().step(subproblems, penalty)
        return step, replace(self, sigma=None, radius=radius, nonconvex_radius=self.nonconvex_radius or length)

    def _model_step(self, subproblems: Subproblems) -> tuple[Step, Self]:
        point = subproblems.point
        step = subproblems.model_step(self.radius or _FIRST_NEWTON * _first_reach(point))
        radius, nonconvex = self.radius or step.length or None, self.nonconvex_radius or point.length
        return step, replace(self, sigma=None, radius=radius, nonconvex_radius=nonconvex)

    def normal_step(self, subproblems: Subproblems) -> NormalStep:
        if needs_no_normal_step(subproblems.point):
            return subproblems.normal.none
        return subproblems.normal.safeguarded(self._radius(subproblems))

    def composite_step(self, subproblems: Subproblems, normal: NormalStep, penalty: float) -> tuple[Step, Self]:
        point, subproblem, radius = subproblems.point, subproblems.tangential(normal), self._radius(subproblems)
        longest, nonconvex, sigma = radius, self.nonconvex_radius or point.length, self.sigma
        if self.radius is None:
            longest, nonconvex = _first_reach(point), point.length
        if sigma is None:
            reach = max(subproblem.cauchy_length(), point.length)
            sigma = _FIRST_SIGMA * subproblem.slope / reach / reach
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
        return step, replace(
            self, sigma=step.sigma or None, radius=radius, nonconvex_radius=nonconvex, norm_ratio=ratio or None
        )

    def adapted(self, point: Point, step: Step, verdict: Verdict) -> Self:
        """Set the radius; the next step raises σ as far as it must to keep within it."""
        assert self.radius is not None and self.nonconvex_radius is not None
        if point.minimises_model and not point.meets_tol:
            return replace(self, radius=_searched_radius(self.radius, step, verdict, point.length) or None)
        longest = max(step.normal.length, step.tangential_length)
        if verdict.trial is None or not verdict.accepted:
            radius = max(shrink := _shrinkage(verdict), _SHRINK_MOST) * longest
            if shrink < _SHRINK_MOST and radius > point.length:  # Far out of scale: halve the exponent.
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
        return self.sigma and min(self.sigma, max(_SIGMA_CUT * self.sigma, self._least_sigma(point)))

    def restarted(self, radius: float | None = None) -> Self:
        return replace(self, sigma=None, radius=radius)

    def in_new_norm(self) -> Self:
        return replace(self, sigma=None, norm_ratio=None)

    def without_radius(self) -> Self:
        return replace(self, radius=None)

    def save(self) -> Record:
        return {
            "sigma": self.sigma,
            "radius": self.radius,
            "nonconvex_radius": self.nonconvex_radius,
            "constraint_curvature": self.constraint_curvature,
            "norm_ratio": self.norm_ratio,
        }

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls(
            saved.scale("sigma"),
            saved.scale("radius"),
            saved.scale("nonconvex_radius"),
            saved.optional("constraint_curvature"),
            saved.scale("norm_ratio"),
        )


def _searched_radius(radius: float, step: Step, verdict: Verdict, typical: float) -> float:
    """A quasi-Newton model mends itself after an accepted step, so a radius serves only as a line search."""
    if verdict.accepted:
        return max(radius, _MODEL_GROWTH * step.length) if verdict.ratio > 0 else 2 * step.length
    share = 0.25
    if verdict.trial is not None and verdict.ratio <= ETA_1:  # Otherwise the violation was to blame.
        share = max(1 / (2 - verdict.ratio), _SHRINK_MOST)  # The parabola's minimum.
    return min(share * step.length, math.sqrt(step.length * typical))  # Far out of scale, the exponent is halved.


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
