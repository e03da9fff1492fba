"""What is tried when Algorithm 1 has no step, and the two assemblies of the method's parts."""

from collections.abc import Callable
from dataclasses import dataclass

from .._data.records import replace
from .._linalg.formulations import Switch
from .._linalg.team import SolveFailure
from .accuracy import near_floor, sharpened, with_measured_noise
from .certify import explain_stall
from .funnel import Funnel, MeritFunction
from .paper import PaperControl, PaperMerit
from .point import Point
from .radius import RadiusControl, StepControl
from .state import Optimality, Restoration, State, Workspace
from .steps.choice import method_for, with_estimated_multipliers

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
    if point.quasi_newton is None or point.options.names_quasi_newton:
        return None
    is_futile = evaluator.uncertainty.parts or point.with_tolerance(near_floor(state)).meets_tol
    if is_futile and not evaluator.has_cheap_differences:
        return None
    if isinstance(state.phase, Restoration):  # It has used true curvature already.
        return None
    point = state.lineariser.without_quasi_newton(point, state.forcing.progress(point))
    point = with_estimated_multipliers(state.lineariser, point)
    return replace(state, point=point, phase=Optimality(), merit=type(state.merit)()).restarted()


def with_patience_checked(state: State, workspace: Workspace) -> State:
    """A quasi-Newton model that was the solver's own choice is given up once it has had too many gradients."""
    if state.point.quasi_newton is None or not state.point.quasi_newton.is_exhausted:
        return state
    return turn_to_newton(state, workspace) or state


def with_other_solver(signal: Switch | SolveFailure, state: State, workspace: Workspace) -> State:
    """The first remedy that applies, or an ending. Differences of a noisy gradient defeat any linear solver."""
    if isinstance(signal, Switch):
        return with_projector_of(state.lineariser.switched(state.point, signal), state)
    if simpler := method_for(state.point).with_simpler_model(state.lineariser, state.point):
        return replace(state, point=simpler)
    for remedy in (with_fallback_projector, with_measured_noise, lambda state: turn_to_newton(state, workspace)):
        if remedied := remedy(state):
            return remedied
    return explain_stall(state)


def measure_noise(state: State, workspace: Workspace) -> State | None:
    return with_measured_noise(state) if _may_blame_noise(state) else None


def change_projector(state: State, workspace: Workspace) -> State | None:
    """The fault may lie with an ill-conditioned state block, unless rounding, a function or limits explain it."""
    point, evidence, phase = state.point, state.evidence, state.phase
    far = point.optimality > max(point.tolerance.optimality, 1e-6 * point.gradient_norm)
    explained = is_nearly_feasible(point) and bool(not far or evidence.non_finite or evidence.suspect_steps)
    explained |= point.hints.barrier is not None and isinstance(phase, Optimality) and phase.needs_restoration
    if explained or isinstance(phase, Restoration) or method_for(point).is_last_resort(point):
        return None
    return with_fallback_projector(state)


def with_fallback_projector(state: State) -> State | None:
    point = state.lineariser.fallback(state.point)
    return None if point is None else with_projector_of(point, state)


def with_projector_of(point: Point, state: State) -> State:
    """The state at its point with another projector, whose norm earlier steps say nothing of."""
    state, point = state.restarted(), with_estimated_multipliers(state.lineariser, point)
    return replace(state, point=point, control=state.control.in_new_norm())


@dataclass(frozen=True)
class Rules:
    control: type[StepControl]
    merit: type[MeritFunction]
    remedies: tuple[Remedy, ...]  # Tried in order when no step can be taken.
    check_curvature: bool | None  # What stands for the option of that name when it is left open.


_REMEDIES = (sharpen_differences, drop_quasi_newton, measure_noise, turn_to_newton, change_projector)
RULES = {
    "paper": Rules(PaperControl, PaperMerit, remedies=(), check_curvature=False),
    "default": Rules(RadiusControl, Funnel, _REMEDIES, check_curvature=None),
}
