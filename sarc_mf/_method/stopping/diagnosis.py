"""Why a solve has failed."""

import functools

import numpy as np

from ..._api.result import Status
from ..._evaluation.consistency import find_fault
from ..._linalg.operators.base import blocks_of
from ..methods.choice import method_for
from ..points.point import Point
from ..states.state import State
from .accuracy import attainable_tol, is_resolved, near_floor

# A stall at this share of the largest residuals is put down to rounding.
_ROUNDING = 1e-9
# An error of this share in the slopes that bounds hold would free next to nothing.
_HARMLESS = 1e-3
# Where x has run away to this length, its largest entries swamp the evidence for any other verdict.
_RUN_AWAY = 1e12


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
    is_state = np.zeros(point.values.x.size, bool)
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
    return (
        f"tol is below what rounding or noise in the functions allows. A tol of {attainable_tol(point):.0e} can be met"
    )
