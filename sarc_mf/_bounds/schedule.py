"""When μ changes: before each step where Newton steps are cheap, and otherwise once its problem is nearly solved."""

from .._data.frozen import replace
from .._method.acceptance.step_control import needs_no_normal_step
from .._method.states.phases import LeavingSaddle
from .._method.states.state import Restoration, State
from .boundary import Duals
from .lineariser import BarrierLineariser, barrier_of, boundary_of
from .parameter import BarrierParameter
from .predictor_corrector import on_predicted_barrier

# A barrier problem is nearly solved once a Newton step would lower it by less than this many duality gaps.
_NEARLY_SOLVED = 10.0


def is_predictable(state: State) -> bool:
    """Whether μ is chosen anew for each step, instead of falling when a barrier problem is nearly solved."""
    limited = barrier_of(state.point).form.total_share > 0
    return limited and state.point.projector.holds_hessian and not isinstance(state.phase, Restoration | LeavingSaddle)


def predicted(state: State) -> State:
    if not is_predictable(state) or boundary_of(state.point).is_predicted:
        return state
    state = replace(state, point=state.lineariser.with_hessian(state.point))
    return replace(state, point=on_predicted_barrier(state.point)) if is_predictable(state) else state


def is_nearly_solved(state: State) -> bool:
    """Whether what is left to gain at this μ is within a few duality gaps. All terms are in f's units."""
    point, boundary = state.point, boundary_of(state.point)
    barrier, space = boundary.barrier, point.space
    decrement = space.pair(
        point.residual, point.residual / (boundary.latest_scale * space.diagonal() + boundary.curvature)
    )
    violation = 0.0 if needs_no_normal_step(point) else point.values.violation
    left = decrement + barrier.multiplier_space.norm(point.multipliers) * violation
    return 0 < left <= _NEARLY_SOLVED * barrier.parameter.mu * barrier.form.total_share or violation + left == 0


def on_next_problem(state: State, parameter: BarrierParameter, duals: Duals | None) -> State:
    """The same z, as a point of the barrier problem with this parameter."""
    old = state.point
    assert isinstance(state.lineariser, BarrierLineariser)
    point = state.lineariser.on_barrier(old, parameter, old.values.x, old.multipliers, duals)
    point = replace(point, gauss_newton=old.gauss_newton)
    return replace(state, point=point, phase=state.phase.on_new_problem())
