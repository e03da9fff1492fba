"""Whether a point that meets the tolerance is as accurate as the user may expect, and what noise allows."""

import math

import numpy as np

from .._data.records import Tolerance, replace
from .._evaluation.differences import SHORT_STEP
from .._evaluation.scaling import secant_slope
from .._linalg.space import Vector
from .._linalg.team import CHECKS
from .point import Point
from .state import NOISES, ROUNDING, Goal, LeavingSaddle, Optimality, Restoration, State, Workspace
from .steps.choice import method_for, subproblems_at, with_estimated_multipliers
from .subproblems import TOL_SHARE

# With no tol, Newton's step must be within this share of x in the norm ...
ACCURACY = 5e-5
# ... and within this multiple of that in each entry.
_ENTRY_SLACK = 10.0
# The default tol is pursued in the user's units until the error is this small ...
_AMPLE = 2e-7
# ... and further if the optimality is within this factor of it, or while each step gains as much.
_NEARLY = 30.0
# A block counts as at least this share of its length, or of the user's unit.
_LEAST_SIZE = 0.1
# A point is worth falling back on up to this error.
TOLERABLE = 0.1
# A start whose gradient is below this share of a later one had none, and `rtol` is relative to that one.
_NO_SLOPE = 1e-9
# A floor is no answer if it is above this share of the slopes of the functions.
_RESOLVED = 0.05
# A point that is kept to fall back on holds its factors, so larger ones are not.
_LARGEST_RESERVE = 100_000


def judged(state: State, workspace: Workspace) -> State:
    """The state with the tolerance that is in force. If its point meets that, nothing more can or need be asked."""
    if (first := state.goal.first_slope) is not None and first < _NO_SLOPE * state.point.summary.optimality:
        state = replace(state, goal=Goal.first(state.point.options, state.point.space.dual_norm(state.point.slope)))
    if _has_failed_at_short_range(state):
        if _is_rough(state.point):
            state = sharpened(state) or state
        elif state.point.options.fixed_tol is None and state.point.is_feasible:
            state = with_measured_noise(state) or state
    while (state := _with_tolerance_in_force(state)).point.meets_tol:
        state.point.work.check_time()
        point, wanted = state.point, state.goal.aim(state.point)
        is_blurred = point.optimality > wanted.optimality and point.optimality <= NOISES * point.summary.error_bar
        if (is_blurred or _is_rough(point)) and (sharper := sharpened(state)):
            state = sharper
            continue
        return _with_tolerance_in_force(point.work.clock.run(CHECKS, _stricter, state, workspace))
    return state


def _users_x(point: Point) -> Vector:
    return point.evaluator.users_x(point.summary.x)


def _is_rough(point: Point) -> bool:
    return point.evaluator.uncertainty.is_rough(_users_x(point))


def _has_failed_at_short_range(state: State) -> bool:
    """Over so short a step, the likely fault is a forward difference, or noise."""
    outcome, point = state.outcome, state.point
    return bool(outcome and not outcome.accepted and outcome.step_norm <= SHORT_STEP * point.length)


def _with_tolerance_in_force(state: State) -> State:
    point = state.point
    tolerance = state.goal.in_force(point, is_gaining=state.outcome is not None and state.outcome.is_resolved)
    return state if tolerance == point.tolerance else replace(state, point=point.with_tolerance(tolerance))


def _evaluated_again(state: State) -> State:
    """After the uncertainty of the functions has changed."""
    old, lineariser = state.point, state.lineariser
    point = with_estimated_multipliers(lineariser, lineariser.again(old, old.nlp.values(old.values.x)))
    is_restored = isinstance(state.phase, Restoration) and point.values.tested_violation <= NOISES * point.noise
    state = replace(state, point=point, best=state.best.after_move(point, state.penalty, False))
    return replace(state, phase=Optimality() if is_restored else state.phase.on_new_problem()).restarted()


def sharpened(state: State, seen_noise: float = 0.0) -> State | None:
    """The point with more accurate differences, if there are any to be had."""
    point = state.point
    if not point.evaluator.uncertainty.sharpen(_users_x(point), seen_noise):
        return None
    return _evaluated_again(state)


def with_measured_noise(state: State) -> State | None:
    """The point with the noise in the given derivatives measured, unless it has been."""
    point, evaluator = state.point, state.point.evaluator
    if not evaluator.uncertainty.measure(_users_x(point), evaluator.users_multipliers(point.multipliers)):
        return None
    return _evaluated_again(state)


def _relative_size(point: Point, step: Vector) -> float:
    """The largest over the blocks, each in its own norm; and entry by entry, so that a field hides no parameter."""
    space, scaling, x = point.evaluator.space, point.evaluator.scaling, _users_x(point)
    step, blocks, weights = point.evaluator.users_x(step[: x.size]), point.evaluator.blocks, space.diagonal()
    masses = blocks.sums(weights)
    least = _LEAST_SIZE * np.minimum(scaling.lengths, 1.0)
    sizes = np.maximum(blocks.spread(np.sqrt(blocks.sums(weights * x * x) / masses)), least)
    in_norm = math.sqrt(np.nanmax(blocks.sums(weights * (step / sizes) ** 2) / masses))
    magnitudes = np.maximum(abs(x), least)
    geometric_mean = blocks.spread(np.exp(blocks.sums(weights * np.log(magnitudes)) / masses))
    typical = np.minimum(sizes, 2 * geometric_mean)  # A few vast entries count little.
    slack = blocks.spread(np.minimum(_ENTRY_SLACK, blocks.entries**0.25))
    return max(in_norm, -space.least(-abs(step) / (slack * np.maximum(magnitudes, typical))))


def _is_rounding(point: Point, step: Vector) -> bool:
    """Whether the slope along a step is within the rounding error of its terms, each entry judged by its own."""
    space, rows = point.space, point.multiplier_space
    terms = abs(point.gradient) + abs(point.jacobian.adjoint(point.multipliers * rows.signs))
    return abs(space.pair(point.slope, step)) <= ROUNDING * space.pair(terms, abs(step))


def _is_level(point: Point, step: Vector) -> bool:
    """Whether only rounding is left of the residual, and f could not show the step's gain, as on a face of minima."""
    gain = abs(point.space.pair(point.slope, step))
    return point.optimality <= ROUNDING * point.gradient_norm and gain <= 100 * point.values.f_noise


def newton_steps(state: State, workspace: Workspace) -> tuple[State, tuple[Vector, Vector]]:
    """The tangential and normal parts of Newton's step to the solution, which estimate the error in x.

    A quasi-Newton model misses flat directions, and so stands in only where true curvature would take many values of f.
    """
    point, evaluator = state.point, state.point.evaluator
    is_cheap = evaluator.has_cheap_differences or not evaluator.uncertainty.parts
    method = method_for(point)
    step = method.model_step(point) if point.optimality else None
    may_stand_in = not evaluator.has_cheap_differences
    if step is not None and may_stand_in and (not is_cheap or _relative_size(point, step) > ACCURACY):
        normal = step if point.values.violation > point.summary.optimality else 0 * step
        return state, (step, normal)
    if point.quasi_newton is None or not point.optimality or is_cheap:
        state, subproblems = subproblems_at(state, workspace)
        return state, subproblems.to_solution(method.simulates_products(point))
    unmet = point.with_tolerance(replace(point.tolerance, optimality=point.optimality / 2))  # It keeps its model.
    return state, subproblems_at(replace(state, point=unmet), Workspace())[1].to_solution(is_simulated=False)


def estimated_errors(state: State, workspace: Workspace) -> tuple[State, list[float]]:
    """The relative errors in x that the optimality and the violation stand for, beyond what noise explains."""
    point = state.point
    is_open = point.optimality > NOISES * point.gradient_noise, point.values.tested_violation > NOISES * point.noise
    if not any(is_open):
        return state, [0.0, 0.0]
    state, steps = newton_steps(state, workspace)
    errors = [_relative_size(state.point, step) * each for step, each in zip(steps, is_open, strict=True)]
    if errors[0] > ACCURACY and _is_rounding(state.point, steps[0]):
        errors[0] = 0.0
    elif errors[0] > TOLERABLE and _is_level(state.point, steps[0]):
        errors[0] = TOLERABLE
    return state, errors


def _violation(point: Point) -> float:
    """A barrier relaxes the constraints, so either may be the larger."""
    return max(point.values.tested_violation, point.summary.violation)


def _in_users_units(state: State, error: float) -> list[float]:
    """The factors by which the residuals exceed the default tol there, as far as that is worth pursuing.

    With a Hessian that is a matrix, each step doubles the digits at no greater cost.
    """
    point, floors = state.point, Goal.floors(state.point)
    reported = point.evaluator.scaling.reported(point.summary)
    optimality, violation = (each / point.options.default_tol for each in (reported.optimality, reported.violation))
    is_in_reach = point.optimality > optimality * max(floors[0], ROUNDING * state.forcing.largest_optimality)
    if point.options.rtol is not None:
        optimality = 0.0
    elif optimality > _NEARLY and not (is_in_reach and point.evaluator.has_hessian_matrix):
        is_fast = state.outcome is not None and state.outcome.reduction > _NEARLY
        optimality = min(optimality, max(error / _AMPLE, 3.0 if is_fast else 0.0))
    return [optimality, min(violation, _violation(point) / (floors[1] or 1e-300))]


def _deserves_true_hessian(point: Point, error: float) -> bool:
    if point.evaluator.uncertainty.parts:
        return point.evaluator.has_cheap_differences
    return error > TOLERABLE and not method_for(point).simulates_products(point)


def _stricter(state: State, workspace: Workspace) -> State:
    """With a tighter goal, if the point is not accurate enough."""
    goal, options, errors = state.goal, state.point.options, [0.0, 0.0]
    if goal.has_settled or options.fixed_tol is not None or isinstance(state.phase, LeavingSaddle):
        return state
    if options.rtol is None and (state.point.evaluator.has_hessian_matrix or not goal.has_digits):
        state, errors = estimated_errors(state, workspace)
    point, evaluator, met = state.point, state.point.evaluator, state.point.tolerance
    wanted = _in_users_units(state, errors[0])
    excess = [max(min(error, 1.0) / ACCURACY, factor) for error, factor in zip(errors, wanted, strict=True)]
    if max(excess) <= 1:
        return state
    if max(errors) <= TOLERABLE:
        reserve = point if evaluator.space.dimension <= _LARGEST_RESERVE else None
        goal = goal.with_fallback(met, reserve, max(errors) <= ACCURACY, is_newton=point.quasi_newton is None)
    residuals, old = (point.optimality, _violation(point)), (met.optimality, met.feasibility)
    optimality, feasibility = (
        max(TOL_SHARE * residual / factor, 1e-300) if factor > 1 else limit
        for residual, factor, limit in zip(residuals, excess, old, strict=True)
    )
    if errors[0] <= ACCURACY:  # Only an error in x is worth chasing below the rounding of the largest entries.
        optimality = max(optimality, Goal.floors(point)[0])
    elif point.quasi_newton and _deserves_true_hessian(point, errors[0]):
        point = point.without_quasi_newton()  # It has missed the flat directions that matter now.
    return replace(state, point=point, goal=goal.tightened(optimality, feasibility))


def settled(state: State) -> State | None:
    """The state with a looser tolerance, if the one that was wanted has proved out of reach and that one will do."""
    goal, point = state.goal, state.point
    if goal.has_settled:
        return None
    if point.options.fixed_tol is not None:  # Only what was asked beyond the user's own test can be given up.
        goal = goal.settled(goal.wanted)
        point = point.with_tolerance(goal.aim(point))
        is_news = point.meets_tol and not state.point.meets_tol
        return replace(state, point=point, goal=goal, phase=Optimality(), ending=None).restarted() if is_news else None
    for tolerance in (near_floor(state), goal.fallback):
        if tolerance and (point := state.point.with_tolerance(tolerance)).meets_tol:
            break
    else:
        if goal.reserve is None:
            return None
        point = state.lineariser.revisited(goal.reserve)
    return replace(state, point=point, goal=goal.settled(point.tolerance), phase=Optimality(), ending=None).restarted()


def is_resolved(point: Point) -> bool:
    """Whether the functions vary by far more than the floors that noise has set. A kink or a jump passes for noise."""
    evaluator, space = point.evaluator, point.space
    first = point.options.first_tolerance
    optimality, noise = point.summary.optimality, point.gradient_noise
    if max(optimality, noise) > first.optimality:
        x = point.summary.x
        slope = max(evaluator.space.dual_norm(evaluator.gradient(x)), secant_slope(evaluator, x, 0.3))
        # A constant has no slope to resolve, but single precision may have made it one.
        f = evaluator.scaling.reported(point.summary).f
        is_blurred = max(optimality, 2 * noise) > _RESOLVED * slope and (slope or np.float32(f).item() == f)
        if is_blurred:
            return False
    if point.values.tested_violation <= first.feasibility:
        return True
    rough = space.random(9)
    slope = point.multiplier_space.dual_norm(point.jacobian.apply(rough)) / space.norm(rough)
    return NOISES * point.noise <= _RESOLVED * slope * point.length


def attainable_tol(point: Point) -> float:
    """One that a new solve should meet, rounded up to a power of ten."""
    reported = point.evaluator.scaling.reported(point.summary)
    noise = NOISES * max(point.gradient_noise, point.noise) * point.evaluator.scaling.is_identity
    return 10.0 ** math.ceil(math.log10(2 * max(reported.optimality, reported.violation, noise, 1e-300)))


def near_floor(state: State) -> Tolerance:
    """Where steps have stalled, noise is taken to explain residuals up to this."""
    wanted = state.goal.aim(state.point)
    (optimality, feasibility) = (3 * floor for floor in state.goal.floors(state.point))
    return Tolerance(max(optimality, wanted.optimality), max(feasibility, wanted.feasibility), wanted.distance)
