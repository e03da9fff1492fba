"""When μ changes: before each Newton step, and otherwise once its barrier problem is nearly solved."""

from ..._data.records import replace
from ..acceptance.step_control import is_feasible_enough
from ..barrier.barrier import BarrierParameter
from ..barrier.boundary import Boundary, Duals
from ..barrier.lineariser import BarrierLineariser, barrier_of, boundary_of
from ..barrier.predictor_corrector import on_predicted_barrier
from ..methods.choice import method_for, prepared, with_estimated_multipliers
from ..points.point import Point
from ..states.state import Restoration, State

# A barrier problem is nearly solved once a Newton step would lower it by less than this many duality gaps.
_NEARLY_SOLVED = 10.0


def _is_predicted(state: State) -> bool:
    return method_for(state.point).predicts_mu(state)


def _has_barrier(state: State) -> bool:
    return isinstance(state.point.limiter, Boundary) and not isinstance(state.phase, Restoration)


def reported_mu(point: Point) -> float:
    """In the user's units."""
    return barrier_of(point).parameter.mu * point.evaluator.scaling.objective if point.hints.has_logarithms else 0.0


def with_predicted_mu(state: State) -> State:
    if not _is_predicted(state) or boundary_of(state.point).is_predicted:
        return state
    state = replace(state, point=prepared(state.lineariser, state.point))
    return replace(state, point=on_predicted_barrier(state.point)) if _is_predicted(state) else state


def with_lowered_mu(state: State) -> State | None:
    """None unless it is time for that."""
    if not _has_barrier(state) or _is_predicted(state):
        return None
    boundary = boundary_of(state.point)
    barrier = boundary.barrier
    if not (barrier.parameter.mu and _is_nearly_solved(state.point)):
        return None
    return _on_next_problem(state, barrier.parameter.lowered(barrier.form, state.point.slope), boundary.duals)


def _is_nearly_solved(point: Point) -> bool:
    """Whether what is left to gain at this μ is within a few duality gaps. All terms are in f's units."""
    boundary, space, summary, tolerance = boundary_of(point), point.space, point.summary, point.tolerance
    if point.is_feasible and summary.optimality <= tolerance.optimality and summary.violation > tolerance.feasibility:
        return True  # Only the relaxation of the constraints is left.
    barrier, diagonal = boundary.barrier, boundary.latest_scale * space.diagonal() + boundary.curvature
    decrement = space.pair(point.residual, point.residual / diagonal)
    violation = 0.0 if is_feasible_enough(point) else point.values.violation
    left = decrement + barrier.multiplier_space.norm(point.multipliers) * violation
    return 0 < left <= _NEARLY_SOLVED * barrier.parameter.mu * barrier.form.total_share or violation + left == 0


def mu_after_stall(state: State) -> BarrierParameter | None:
    """None if there is no barrier, or it has stalled too often."""
    if not _has_barrier(state):
        return None
    point, barrier = state.point, barrier_of(state.point)
    # A stall does not count if μ was bound to fall anyway.
    counts = barrier.parameter.mu <= point.tolerance.optimality or _is_predicted(state)
    return barrier.parameter.after_stall(barrier.form, point.slope, counts)


def on_barrier_after_stall(parameter: BarrierParameter, state: State) -> State:
    """No step will bring the multipliers up to date, so they are estimated afresh."""
    state = _on_next_problem(state, parameter, None)
    point = with_estimated_multipliers(state.lineariser, state.point)
    return replace(state, point=point, control=state.control.without_radius())


def _on_next_problem(state: State, parameter: BarrierParameter, duals: Duals | None) -> State:
    """The same z, as a point of the barrier problem with this parameter."""
    old = state.point
    assert isinstance(state.lineariser, BarrierLineariser)
    point = state.lineariser.on_barrier(old, parameter, old.values.x, old.multipliers, duals)
    point = replace(point, gauss_newton=old.gauss_newton)
    return replace(state, point=point, phase=state.phase.on_new_problem())
