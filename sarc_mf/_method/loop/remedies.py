"""What is tried when Algorithm 1 has no step. A remedy returns the state to go on from, or None."""

from collections.abc import Callable

from ..._data.frozen import replace
from ..hessians.bfgs import BFGS
from ..points.point import Point
from ..states.phases import Optimality
from ..states.state import Restoration, State
from ..states.workspace import Workspace
from ..stopping.accuracy import near_floor, sharpened, with_measured_noise

Remedy = Callable[[State, Workspace], State | None]

_MOST_RESTARTS = 4  # Of one restoration phase.


def is_nearly_feasible(point: Point) -> bool:
    return point.values.tested_violation <= max(point.tolerance.feasibility, 100 * point.noise)


def _may_blame_noise(state: State) -> bool:
    """Not while restoration is still to come, nor once it has converged: noise would have kept it from that.

    Each remedy starts it again, at a point where what is known of noise may no longer hold. So they are counted.
    """
    if isinstance(phase := state.phase, Restoration):
        return not phase.has_converged and phase.restarts < _MOST_RESTARTS
    return is_nearly_feasible(state.point)


def sharpen_differences(state: State, workspace: Workspace) -> State | None:
    """The last resort is to take what tiny steps have met for noise, as the jumps of an adaptive integrator are."""
    if not _may_blame_noise(state):
        return sharpened(state) if isinstance(state.phase, Restoration) and not state.phase.restarts else None
    is_explained = state.point.with_tolerance(near_floor(state)).meets_tol
    seen_noise = state.merit.noise_seen * state.point.evaluator.scaling.objective / 3
    return sharpened(state) or (None if is_explained else sharpened(state, seen_noise))


def drop_quasi_newton(state: State, workspace: Workspace) -> State | None:
    """Where the solver chose that model to save evaluations, and the Hessian itself would not take many."""
    return turn_to_newton(state, workspace) if state.point.evaluator.has_cheap_differences else None


def turn_to_newton(state: State, workspace: Workspace) -> State | None:
    """From a model that the solver chose, unless noise explains the stall, or each product would take n values."""
    point, evaluator = state.point, state.point.evaluator
    if point.quasi_newton is None or point.options.hessian_approximation is not None:
        return None
    is_futile = evaluator.uncertainty.parts or point.with_tolerance(near_floor(state)).meets_tol
    if is_futile and not evaluator.has_cheap_differences:
        return None
    if isinstance(state.phase, Restoration):  # It has used true curvature already.
        return None
    point = state.lineariser.without_quasi_newton(point, state.forcing.progress(point))
    return replace(state, point=point, phase=Optimality(), merit=type(state.merit)()).restarted()


def with_fewer_pairs(state: State) -> State | None:
    """Rounding may have spoilt the BFGS model that preconditions the final checks."""
    point, model = state.point, state.point.quasi_newton
    if not (isinstance(model, BFGS) and point.minimises_model and point.meets_tol) or model.is_guess:
        return None
    point = replace(point, quasi_newton=model.halved())
    return replace(state, point=state.lineariser.again(point, point.values))


def measure_noise(state: State, workspace: Workspace) -> State | None:
    return with_measured_noise(state) if _may_blame_noise(state) else None


def change_projector(state: State, workspace: Workspace) -> State | None:
    """The fault may lie with an ill-conditioned state block, unless rounding, a function or limits explain it."""
    point, evidence, phase = state.point, state.evidence, state.phase
    far = point.optimality > max(point.tolerance.optimality, 1e-6 * point.gradient_norm)
    explained = is_nearly_feasible(point) and bool(not far or evidence.non_finite or evidence.suspect_steps)
    explained |= point.hints.barrier is not None and isinstance(phase, Optimality) and phase.needs_restoration
    is_last_resort = point.projector.exact and point.projector.holds_hessian
    return (
        None if explained or is_last_resort or isinstance(state.phase, Restoration) else with_fallback_projector(state)
    )


def with_fallback_projector(state: State) -> State | None:
    point = state.lineariser.fallback(state.point)
    return None if point is None else with_projector_of(point, state)


def with_projector_of(point: Point, state: State) -> State:
    """The state at its point with another projector, whose norm earlier steps say nothing of."""
    state, point = state.restarted(), state.lineariser.with_estimated_multipliers(point)
    return replace(state, point=point, control=state.control.in_new_norm())
