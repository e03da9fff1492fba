"""What is tried when Algorithm 1 has no step. A remedy returns the state to go on from, or None."""

from collections.abc import Callable
from dataclasses import replace

from .diagnosis import derivative_fault
from .phases import Optimality, Restoration
from .point import Point
from .state import State
from .workspace import Workspace

Remedy = Callable[[State, Workspace], State | None]


def is_nearly_feasible(point: Point) -> bool:
    return point.values.tested_violation <= max(point.tol, 100 * point.noise)


def allow_for_noise(state: State, workspace: Workspace) -> State | None:
    """f may be noisier than its size suggests. A wrong gradient looks the same, so that is ruled out first."""
    if not (isinstance(state.phase, Optimality) and is_nearly_feasible(state.point)):
        return None
    merit = state.merit.allowing_for_noise(state.point)
    if merit is None or derivative_fault(state.point):
        return None
    state = state.restarted()
    return replace(state, merit=merit, control=state.control.in_new_norm())


def change_projector(state: State, workspace: Workspace) -> State | None:
    """The fault may lie with an ill-conditioned state block, unless rounding or a suspect function explains it."""
    point, evidence = state.point, state.evidence
    far = point.optimality > max(point.tol, 1e-6 * point.gradient_norm)
    explained = is_nearly_feasible(point) and (not far or evidence.non_finite or evidence.suspect_steps)
    return None if explained or isinstance(state.phase, Restoration) else with_sturdier_projector(state)


def with_sturdier_projector(state: State) -> State | None:
    lineariser = state.point.lineariser
    if (point := lineariser.demoted(state.point)) is None:
        return None
    state = state.restarted()
    return replace(state, point=lineariser.with_estimated_multipliers(point), control=state.control.in_new_norm())


def begin_restoration(state: State, workspace: Workspace) -> State | None:
    point = state.point
    if isinstance(state.phase, Restoration) or is_nearly_feasible(point):
        return None
    return replace(state, phase=Restoration(point.values.violation, point.length), watchdog=state.watchdog.released())
