"""The minimiser of a BFGS model within the bounds and the linearised constraints. It needs no barrier.

At a point that meets the tolerance the true Hessian takes over, for the final checks and for leaving a saddle.
"""

import contextlib
import math

import numpy as np
import scipy.sparse

from ..._data.box import Box
from ..._data.records import replace
from ..._evaluation.residuals import NoMatvec
from ..._evaluation.scaling import SPANNED
from ..._linalg.operators.base import Operator
from ..._linalg.space import Vector
from ..._linalg.team import SOLVES, Shares, SolveFailure
from ..._subproblems.low_rank import Solution, Woodbury
from ..._subproblems.programme import Programme
from ..funnel import ETA_1, MeritFunction, Trial
from ..hessians import BFGS
from ..linearise import Lineariser, users_hessian, with_multipliers
from ..point import NormalStep, Point, Step, Verdict
from ..radius import FIRST_NEWTON, SHRINK_MOST, RadiusControl, StepControl, first_step_bound
from ..subproblems import Subproblems
from .composite import Composite

# The first step promises at most |f|. It is at most a typical length, and at least this share of one.
_SHORTEST = 1e-4
# Linearised constraints are inconsistent if growing multipliers leave this share of their violation and terms.
_INCONSISTENT = 1e-3
# The multipliers of such a step are not taken, nor those of one that must go this many typical lengths to be feasible.
_FAR = 3.0
# Rounding has spoilt a model whose curvature along its step is negative by this share of the terms that give it.
_INDEFINITE = 1e-3
# Products go on until the model's error along its step is this share of the optimality ...
_FORCING = 0.3
# ... or until they number this share of the pairs so far.
_PRODUCTS_SHARE = 0.3

# After a step that has gained, the radius is at least this multiple of it.
_GROWTH = 30.0


def _model(point: Point) -> BFGS:
    """Before the first step, its scale is a guess at that step's length."""
    model, space = point.quasi_newton, point.evaluator.space
    assert isinstance(model, BFGS)
    if model.scale is not None:
        return model
    x, f = point.summary.x, point.summary.f
    slope = np.sqrt(model.base.dual_square(point.evaluator.gradient(x)))
    sizes, box = abs(x), point.evaluator.box
    if box is not None:
        widths = box.upper - box.lower
        sizes = np.maximum(sizes, np.minimum(np.where(widths < np.inf, widths / 4, 0.0), 1.0))
    length = max(np.sqrt(space.pair(model.base.metric_times(sizes), sizes)), space.unit_length)
    step_bound = np.clip(abs(f) / slope, _SHORTEST * length, length) if f and slope else length
    return model.guessing(float(slope / step_bound) or 1.0)


def _gradients(jacobian: Operator, rows: Shares) -> Vector:
    """Those of the constraints, in rows. Under MPI each rank gets its own columns of all of them."""
    if jacobian.matrix is None:
        return np.reshape([jacobian.adjoint(unit) for unit in rows.units()], (rows.total, jacobian.shape[1]))
    return jacobian.matrix.toarray() if scipy.sparse.issparse(jacobian.matrix) else jacobian.matrix


def _programme(point: Point, model: BFGS, rows: Shares) -> Programme:
    evaluator, x, (box, row_box) = point.evaluator, point.summary.x, point.limiter.ranges(point.values)
    row_box = Box(rows.gathered(row_box.lower), rows.gathered(row_box.upper))
    gradients = _gradients(evaluator.jacobian(x), rows)
    return Programme(model.hessian, evaluator.gradient(x), box, gradients, row_box, point.work)


def _refined(point: Point, model: BFGS, programme: Programme, guess: Vector) -> tuple[BFGS, Solution]:
    """Products along the step's changes are pairs like any other, and serve later points too."""
    evaluator, x, tried = point.evaluator, point.summary.x, np.zeros(point.summary.x.size)
    found, count = programme.solution(guess), int(_PRODUCTS_SHARE * len(model.steps))
    if not count or not (model.takes_products or evaluator.residual_form(x) == "products"):
        return model, found
    hessian = (evaluator.hessian if model.takes_products else evaluator.gauss_newton)(x, point.multipliers)
    enough = _FORCING * point.summary.optimality
    with contextlib.suppress(NoMatvec):
        for _ in range(count):
            direction, tried = found.step - tried, found.step
            image = hessian.apply(direction)
            error = evaluator.space.dual_norm((image - model.hessian.apply(direction)) * (found.slope == 0))
            model = model.updated(direction, image)
            found = replace(programme, hessian=model.hessian).solution(found.multipliers)
            if error <= max(enough, 3 * point.tolerance.optimality):
                break
    return model, found


def _require_descent(programme: Programme, found: Solution) -> None:
    """By the optimality conditions, these terms add up to pᵀBp."""
    slope, of_bounds = programme.hessian.space.pairs((programme.gradient, found.step), (found.slope, found.step))
    terms = np.append(found.row_values * found.multipliers, [of_bounds, -slope])
    if terms.sum() < -_INDEFINITE * abs(terms).sum():
        raise SolveFailure("the quasi-Newton model is indefinite")


def _miss(programme: Programme, row_values: Vector) -> float:
    return float(np.linalg.norm(row_values - programme.row_box.clip(row_values)))


def _has_sound_multipliers(point: Point, programme: Programme, found: Solution, guess: Vector) -> bool:
    violation, space = _miss(programme, np.zeros(guess.size)), point.evaluator.space
    terms = _INCONSISTENT * np.linalg.norm(space.team.sums(abs(programme.rows) @ abs(found.step)))
    if violation > terms and space.norm(found.step) > _FAR * point.length:
        return False
    has_grown = np.linalg.norm(found.multipliers) > 2 * np.linalg.norm(guess)
    return not (has_grown and _miss(programme, found.row_values) > _INCONSISTENT * violation + terms)


def _solved(point: Point, may_refine: bool) -> Point:
    model, rows = _model(point), Shares.of(point.multipliers.size, point.space.team)
    programme, guess = _programme(point, model, rows), rows.gathered(point.multipliers)
    model, found = _refined(point, model, programme, guess) if may_refine else (model, programme.solution(guess))
    is_sound = _has_sound_multipliers(point, programme, found, guess)
    if is_sound and _miss(programme, found.row_values) > point.tolerance.feasibility / 10:
        found = replace(programme, hessian=model.hessian).solution(found.multipliers)  # The rows had yielded.
    if not model.is_guess:
        _require_descent(programme, found)
    multipliers = found.multipliers if is_sound else guess
    own = found._replace(multipliers=multipliers[rows.own], row_values=found.row_values[rows.own])
    return replace(point, quasi_newton=model, model_step=own, is_refined=may_refine)


def with_model_step(point: Point, may_refine: bool = False) -> Point:
    """A step that is to be tried `may_refine` the model first."""
    has_products = _model(point).takes_products or point.evaluator.functions.residuals is not None
    is_due = may_refine and has_products and not point.is_refined
    if point.model_step is not None and not is_due:
        return point
    try:
        return point.work.clock.run(SOLVES, _solved, point, may_refine)
    except SolveFailure:  # Rounding has spoilt the pairs.
        model = _model(point)
        if model.is_guess:
            raise
        return with_model_step(replace(point, quasi_newton=model.halved()), may_refine)


def model_inverse(point: Point) -> Operator | None:
    """γ (B + Σ)⁻¹, which preconditions the final checks on the true Hessian."""
    model, size = point.quasi_newton, point.summary.x.size
    if not isinstance(model, BFGS) or model.scale is None or model.is_guess:
        return None
    # Projections would not be accurate enough.
    if point.multiplier_space.dimension or point.space.dimension <= SPANNED:
        return None
    solver, scale, none = Woodbury(model.hessian, []), model.scale, np.zeros(0)
    solver.hold(np.ones(size, bool), point.hints.barrier)

    def product(dual: Vector) -> Vector:
        return solver.solve(-scale * dual, np.zeros(size), none, none).step

    return Operator((size, size), product, product)


class QuasiNewton(Composite):
    starts_from_least_squares = needs_barrier = False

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
        step = _cut_to(point, control.radius or FIRST_NEWTON * first_step_bound(point))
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
