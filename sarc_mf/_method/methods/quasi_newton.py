"""The minimiser of a BFGS model within the bounds and the linearised constraints. It needs no barrier.

At a point that meets the tolerance the true Hessian takes over, for the final checks and for leaving a saddle.
"""

import math

from ..._data.frozen import replace
from ..._data.values import Values
from ..._linalg.spaces.vectors import Vector
from ..._steps.normal import NormalStep
from ..acceptance.funnel import ETA_1
from ..acceptance.parts import MeritFunction, StepControl, Trial
from ..acceptance.step_control import FIRST_NEWTON, SHRINK_MOST, RadiusControl, first_reach
from ..hessians.bfgs import BFGS
from ..points.lineariser import Lineariser, users_hessian, with_multipliers
from ..points.point import Point
from ..points.programme import model_inverse, with_model_step
from ..points.step import Step, Verdict
from ..steps.subproblems import Subproblems
from .composite import Composite

# After a step that has gained, the radius is at least this multiple of it.
_GROWTH = 30.0


class QuasiNewton(Composite):
    starts_from_least_squares = False

    def prepare(self, lineariser: Lineariser, point: Point) -> Point:
        if not point.meets_tol:
            return with_model_step(point, may_refine=True)
        if point.hessian is not None:
            return point
        model, hessian = point.quasi_newton, users_hessian(point)
        assert isinstance(model, BFGS)
        # A product would be a simulation, so γ comes from the model.
        point = lineariser.with_barrier_norm(point, None, None if model.is_guess else model.scale)
        return self._preconditioned(lineariser, point, hessian, learned=model_inverse(point))

    def step(self, subproblems: Subproblems, control: StepControl, penalty: float) -> tuple[Step, StepControl]:
        point = subproblems.point
        if point.meets_tol:
            return super().step(subproblems, control, penalty)
        assert isinstance(control, RadiusControl)
        step = _cut_to(point, control.radius or FIRST_NEWTON * first_reach(point))
        return step, control.without_cubic_term(control.radius or step.length or None, point)

    def judge(self, merit: MeritFunction, point: Point, step: Step) -> Verdict:
        """The gradient may still guide a step whose gain f cannot show (Hager and Zhang, 2005)."""
        return merit.judge(point, step, Trial(measures_contraction=True, forgives_noise=True))

    def adapted(self, control: StepControl, point: Point, step: Step, verdict: Verdict) -> StepControl:
        """The model mends itself after an accepted step, so the radius serves only as a line search."""
        if point.meets_tol:
            return super().adapted(control, point, step, verdict)
        assert control.radius is not None
        return replace(control, radius=_searched_radius(control.radius, step, verdict, point.length) or None)

    def estimated_multipliers(self, lineariser: Lineariser, point: Point) -> Point:
        """Those of the next step, which leave a residual as small as that step."""
        if not point.multiplier_space.dimension:
            return point
        point = with_model_step(point)
        assert point.model_step is not None
        return with_multipliers(point, point.model_step.multipliers)

    def carried_multipliers(self, lineariser: Lineariser, old: Point, new: Point, step: Step) -> Point:
        """They are those of this step already. Better ones need the secant."""
        return new

    def after_secant(self, lineariser: Lineariser, point: Point) -> Point:
        return self.estimated_multipliers(lineariser, point)

    def after_rejection(self, point: Point, trial: Values) -> Point:
        return point

    def with_simpler_model(self, lineariser: Lineariser, point: Point) -> Point | None:
        """Rounding may have spoilt the pairs that precondition the final checks."""
        model = point.quasi_newton
        assert isinstance(model, BFGS)
        if model.is_guess or not point.meets_tol:
            return None
        return lineariser.again(replace(point, quasi_newton=model.halved()), point.values)

    def simulates_products(self, point: Point) -> bool:
        return point.evaluator.functions.gives("gradient")

    def model_step(self, point: Point) -> Vector:
        found = with_model_step(point).model_step
        assert found is not None
        return point.limiter.with_slacks(point.values, found.step, found.row_values)[0]

    def suspects_saddle(self, point: Point, least_curvature: float | None) -> bool:
        model = point.quasi_newton
        assert model is not None
        return model.is_guess or model.has_seen_concavity or (least_curvature or 0.0) < 0


def _cut_to(point: Point, radius: float) -> Step:
    """The model's minimiser, shortened as a cubic term would shorten it."""
    found, space, rows, c = point.model_step, point.evaluator.space, point.multiplier_space, point.values.c
    assert found is not None
    vector, remainder = point.limiter.with_slacks(point.values, found.step, found.row_values)
    length = point.space.norm(vector)
    share = min(radius / length, 1.0) if length else 1.0
    if share < 1:
        vector, remainder = share * vector, c + share * (remainder - c)
    slope, of_bounds = space.pairs((point.evaluator.gradient(point.summary.x), found.step), (found.slope, found.step))
    curvature = max(of_bounds + rows.pair(found.row_values, found.multipliers) - slope, 0.0)  # pᵀBp, by optimality.
    step = Step(vector, NormalStep(vector, share * length, remainder, share == 1), 0.0, 0.0, 0.0, share < 1)
    change = float(share * slope + share * share * curvature / 2)
    return replace(step, length=share * length, objective_change=change, linearised_violation=rows.dual_norm(remainder))


def _searched_radius(radius: float, step: Step, verdict: Verdict, typical: float) -> float:
    if verdict.accepted:
        return max(radius, _GROWTH * step.length) if verdict.ratio > 0 else 2 * step.length
    share = 0.25
    if verdict.trial is not None and verdict.ratio <= ETA_1:  # Otherwise the violation was to blame.
        share = max(1 / (2 - verdict.ratio), SHRINK_MOST)  # The parabola's minimum.
    return min(share * step.length, math.sqrt(step.length * typical))  # Far out of scale, the exponent is halved.
