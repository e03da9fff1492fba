"""What is tried when Algorithm 1 has no step. A remedy returns the state to go on from, or None."""

from collections.abc import Callable

from .._model.frozen import replace
from .._model.result import Status
from .accuracy import near_floor, sharpened, with_measured_noise
from .phases import Optimality, Restoration
from .point import Point
from .state import State
from .workspace import Workspace

Remedy = Callable[[State, Workspace], State | None]


def is_nearly_feasible(point: Point) -> bool:
    return point.values.tested_violation <= max(point.tolerance.feasibility, 100 * point.noise)


def _is_last_try(state: State) -> bool:
    """Otherwise restoration is still to come."""
    return is_nearly_feasible(state.point) or isinstance(state.phase, Restoration)


def sharpen_differences(state: State, workspace: Workspace) -> State | None:
    """The last resort is to take what tiny steps have met for noise, as the jumps of an adaptive integrator are."""
    if not _is_last_try(state):
        return None
    is_explained = state.point.with_tolerance(near_floor(state)).meets_tol
    return sharpened(state) or (
        None
        if is_explained
        else sharpened(state, state.merit.noise_seen * state.point.model.evaluator.units.objective / 3)
    )


def drop_quasi_newton(state: State, workspace: Workspace) -> State | None:
    """Where the solver chose that model to save evaluations, and the Hessian itself would not take many."""
    point = state.point
    is_free = point.lineariser.options.hessian_approximation is None and point.model.evaluator.has_cheap_differences
    return replace(state, point=point.without_quasi_newton()).restarted() if point.quasi_newton and is_free else None


def measure_noise(state: State, workspace: Workspace) -> State | None:
    """Noise would have kept restoration from converging."""
    inner = state.phase.inner if isinstance(state.phase, Restoration) else None
    has_converged = inner is not None and inner.ending is not None and inner.ending.status is Status.CONVERGED
    return with_measured_noise(state) if _is_last_try(state) and not has_converged else None


def change_projector(state: State, workspace: Workspace) -> State | None:
    """The fault may lie with an ill-conditioned state block, unless rounding, a function or limits explain it."""
    point, evidence, phase = state.point, state.evidence, state.phase
    far = point.optimality > max(point.tolerance.optimality, 1e-6 * point.gradient_norm)
    explained = is_nearly_feasible(point) and bool(not far or evidence.non_finite or evidence.suspect_steps)
    explained |= point.hints.barrier is not None and isinstance(phase, Optimality) and phase.needs_restoration
    is_sturdy = point.projector.exact and point.projector.holds_hessian
    return None if explained or is_sturdy or isinstance(state.phase, Restoration) else with_sturdier_projector(state)


def with_sturdier_projector(state: State) -> State | None:
    lineariser = state.point.lineariser
    if (point := lineariser.demoted(state.point)) is None:
        return None
    state = state.restarted()
    return replace(state, point=lineariser.with_estimated_multipliers(point), control=state.control.in_new_norm())
