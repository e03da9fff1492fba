"""The one gate to success, and the diagnosis of a solve that fails it."""

import enum
import functools
import math

from .._api.result import DETAILS, Status
from .._data.records import DEFAULT_TOL, Summary, replace
from .._evaluation.consistency import find_fault
from .._linalg.operators.base import blocks_of
from .._linalg.space import EPS, Vector
from .accuracy import ACCURACY, TOLERABLE, attainable_tol, estimated_errors, is_resolved, near_floor
from .point import Point
from .state import LeavingSaddle, Optimality, Outcome, State, Workspace
from .steps.choice import method_for, prepared, subproblems_at, with_estimated_multipliers
from .subproblems import WHOLE_SEARCH, Subproblems

# A stall at this share of the largest residuals is put down to rounding.
_ROUNDING = 1e-9
# An error of this share in the slopes that bounds hold would free next to nothing.
_HARMLESS = 1e-3
# Where x has run away to this length, its largest entries swamp the evidence for any other verdict.
_RUN_AWAY = 1e12

# Rounding is no excuse if terms cancel that are this many times the gradient of f ...
_CANCELLING = 1e8
# ... and leave this share of it.
_LEFT = 1e-5
# An earlier point is better if it is lower by this share of f's change over a typical length, or of f's fall so far.
_BETTER = 1e-4

_SWAMPED = "the multipliers are so large that their rounding hides the gradient. The constraints may leave no interior"
_STATE = "solve_state leaves"
_ADJOINT = "the solve with the transposed state block leaves"
_ABOVE = "the steps lead to a stationary point that is higher than a feasible one seen earlier"
_UNDECIDED = ". The search for negative curvature found none, but ended undecided"


def derivative_fault(point: Point) -> str | None:
    """What is wrong with the first derivatives, if anything that would keep this point from being a solution."""
    if not point.options.check_derivatives:
        return None
    if point.length > _RUN_AWAY and not point.meets_tol:
        return None
    evaluator, values = point.evaluator, point.nlp.underlying(point.values)
    # Short of tol, an error matters only if it could explain the residual that is left.
    tol = max(point.tolerance.optimality, point.options.first_tolerance.optimality)
    allowed_error = tol if point.meets_tol else max(tol, 0.01 * point.summary.optimality)
    is_state = point.space.zeros(bool)
    if jacobian := blocks_of(point.jacobian):
        is_state[jacobian.split.state] = True
    blocks = [mask[: values.x.size] for mask in (is_state, ~is_state)]
    check = functools.partial(find_fault, evaluator, values, point.summary.multipliers, solved=point.meets_tol)
    fault, held = check(blocks, allowed_error), point.summary.bound_multipliers
    if fault is None or held is None or evaluator.space.everywhere(held == 0):
        return fault
    allowed_where_held = allowed_error + _HARMLESS * evaluator.space.dual_norm(held)
    return check([mask & (held == 0) for mask in blocks], allowed_error) or check([held != 0], allowed_where_held)


def explain_stall(state: State, is_least_violation: bool = False) -> State:
    """End a solve in which no step can be taken, and no remedy is left."""
    point = state.point
    if fault := derivative_fault(method_for(point).fitted_multipliers(state.lineariser, point, point.hessian)):
        return state.ended(Status.BAD_DERIVATIVES, fault)
    if state.evidence.non_finite is not None:
        return state.ended(Status.NON_FINITE, state.evidence.non_finite)
    if is_least_violation and point.length <= _RUN_AWAY and point.values.tested_violation > 100 * point.noise:
        return state.ended(Status.INFEASIBLE)
    is_at_floor = point.with_tolerance(near_floor(state)).meets_tol or state.forcing.progress(point) <= _ROUNDING
    return state.ended(Status.STALLED, below_floor(point) if is_at_floor else "")


def below_floor(point: Point) -> str:
    if not is_resolved(point):
        return "the functions are too noisy here, or have a kink or a jump, for their derivatives to be known"
    tol = attainable_tol(point)
    return f"tol is below what rounding or noise in the functions allows. A tol of {tol:.0e} can be met"


class Curvature(enum.Enum):
    CONVEX = enum.auto()
    NEGATIVE = enum.auto()
    UNDECIDED = enum.auto()


def _is_negative(point: Point, curvatures: Vector) -> bool:
    error = method_for(point).curvature_error(point) * float(abs(curvatures).max())
    return -curvatures[0] > max(error, point.negligible_curvature)


def _is_refuted(state: State, curvature: float) -> bool:
    """Whether steps along it have failed at every length over which f could show their gain."""
    point, radius = state.point, state.control.radius
    if not isinstance(state.phase, LeavingSaddle) or radius is None:
        return False
    return radius <= EPS**0.5 * point.length or curvature * radius * radius <= 100 * point.values.f_noise


def follow_negative_curvature(subproblems: Subproblems) -> None:
    """Make their steps do so."""
    subproblems.search_curvature(WHOLE_SEARCH, functools.partial(_is_negative, subproblems.point))


def examined(state: State, workspace: Workspace, is_thorough: bool) -> tuple[State, Curvature]:
    """At negative curvature, the state is ready for a step along it."""
    if state.point.projector.full_rank and not state.point.projector.dimension:
        return state, Curvature.CONVEX
    state = replace(state, point=prepared(state.lineariser, state.point))
    method = method_for(state.point)
    if not is_thorough and method.is_known_convex(state.point):
        return state, Curvature.CONVEX
    state, subproblems = subproblems_at(state, workspace)
    point, phase = state.point, state.phase
    budget = method.search_budget(point, is_thorough or method.suspects_saddle(point, state.evidence.least_curvature))
    curvatures, is_decided = subproblems.search_curvature(budget, functools.partial(_is_negative, point))
    state = replace(state, evidence=state.evidence.with_curvatures(curvatures))
    if not curvatures.size:
        return state, Curvature.CONVEX
    if not _is_negative(point, curvatures) or _is_refuted(state, -curvatures[0]):
        return state, Curvature.CONVEX if is_decided else Curvature.UNDECIDED
    if isinstance(phase, LeavingSaddle):
        return state, Curvature.NEGATIVE
    phase = (phase if isinstance(phase, Optimality) else Optimality()).at_saddle()
    # The scales of σ and the radius came from gradients, and there is none here.
    state = replace(state, phase=phase, control=state.control.restarted(), goal=state.goal.without_fallback())
    return state, Curvature.NEGATIVE


def certify(state: State, workspace: Workspace, check_curvature: bool | None) -> State:
    """The state with the status `CONVERGED`, if it has earned it. Nothing else gives that status.

    Whatever cuts one of the tests short raises an exception, so no test can be skipped by accident.
    """
    point, options = state.point, state.point.options
    if not point.meets_tol:  # These are true residuals, from the user's functions at this very point.
        return state
    reported, is_short = point.evaluator.scaling.reported(point.summary), _is_short(state)
    if is_short and (options.fixed_tol is not None or not is_resolved(point)):
        return state.ended(Status.STALLED, below_floor(point))
    if is_short and _is_swamped(point):
        return state.ended(Status.STALLED, _SWAMPED)
    error, curvature = 0.0, Curvature.CONVEX
    if state.goal.has_settled and options.fixed_tol is None:
        state, errors = estimated_errors(state, workspace)
        if (error := max(errors)) > TOLERABLE:
            return state.ended(Status.STALLED)
    if check_curvature is not False:
        state, curvature = examined(state, workspace, is_thorough=bool(check_curvature))
    if curvature is Curvature.NEGATIVE:
        return state
    if fault := derivative_fault(state.point):
        return state.ended(Status.BAD_DERIVATIVES, fault)
    if not options.follows_paper and _has_seen_better(state):
        return state.ended(Status.STALLED, _ABOVE) if state.evidence.has_returned else _returned(state)
    if fault := _fault_of_eliminated(point, reported):
        return state.ended(Status.STALLED, fault)
    detail = _accuracy(point, reported, is_short, is_flat=error > ACCURACY)
    return state.ended(Status.CONVERGED, detail + (_UNDECIDED if curvature is Curvature.UNDECIDED else ""))


def _is_short(state: State) -> bool:
    """Whether noise has loosened the tolerance."""
    point, options = state.point, state.point.options
    if options.fixed_tol is None:
        limit = min(state.goal.wanted.optimality, math.inf if options.rtol else DEFAULT_TOL)
        return point.optimality > limit or point.summary.violation > DEFAULT_TOL
    reported = point.evaluator.scaling.reported(point.summary)
    is_relatively_small = options.rtol is not None and point.optimality <= state.goal.aim(point).optimality
    is_stationary = reported.optimality <= options.fixed_tol or is_relatively_small
    return reported.violation > options.fixed_tol or not is_stationary


def _is_swamped(point: Point) -> bool:
    """Whether the floor of rounding has been set by multipliers that cancel, and not by the objective."""
    own = point.evaluator.space.dual_norm(point.evaluator.gradient(point.summary.x))
    return point.gradient_norm > _CANCELLING * own > 0 and point.optimality > _LEFT * own


def _has_seen_better(state: State) -> bool:
    """Whether an earlier iterate was as feasible, and lower than this one's residuals and noise could explain."""
    point, best, here = state.point, state.best.summary, state.point.summary
    if best.violation > max(here.violation, point.noise):
        return False
    explained = (point.optimality + _BETTER * point.gradient_norm) * point.length + 100 * point.values.f_noise
    return here.f - best.f > explained + _BETTER * abs(state.origin.f - here.f) + point.multiplier_norm * here.violation


def _returned(state: State) -> State:
    """One step back to the best point, from which the solve goes on with short steps."""
    old = state.point
    point = with_estimated_multipliers(state.lineariser, state.lineariser.returned(old, state.best.summary.x))
    distance = old.space.norm(point.values.x - old.values.x)
    state = replace(state, point=point, phase=Optimality(), evidence=state.evidence.after_return())
    return replace(state.restarted(_BETTER * distance or None), outcome=Outcome(True, distance, math.nan))


def _fault_of_eliminated(point: Point, reported: Summary) -> str | None:
    """With `solve_state`, the equations of the state and the adjoint must hold as well."""
    true, tol = point.evaluator.functions.with_true_residuals(reported), point.options.fixed_tol or DEFAULT_TOL
    for found, known, name in (
        (true.violation, reported.violation, _STATE),
        (true.optimality, reported.optimality, _ADJOINT),
    ):
        if not found <= (tol if known <= tol else 2 * known):
            return f"{name} a residual of {found:.0e}. Tighten it, or raise tol"
    return None


def _accuracy(point: Point, reported: Summary, is_short: bool, is_flat: bool) -> str:
    """In words."""
    tol = point.options.fixed_tol or DEFAULT_TOL
    is_within_tol = reported.violation <= tol and (reported.optimality <= tol or point.options.rtol is not None)
    if is_within_tol and not (is_short or is_flat):
        return DETAILS[Status.CONVERGED]
    words = f"the optimality is {reported.optimality:.0e} and the constraint violation {reported.violation:.0e}"
    if is_short:
        words += ", which is the accuracy that rounding or noise in the functions allows"
    elif not is_within_tol:
        words += ", which is small in this problem's units"
    if is_flat:
        words += ", but the minimum is so flat that x may have fewer than four digits"
    return words
