"""The one gate to success."""

from dataclasses import replace

import scipy.sparse

from .._linalg.projectors.kkt import KKTProjector
from .._model.result import Status
from .diagnosis import derivative_fault
from .phases import LeavingSaddle, Optimality
from .state import State
from .workspace import Workspace

# Up to this many variables a curvature search is cheap with any projector.
_CHEAP_SEARCH = 200


def certify(state: State, workspace: Workspace, check_curvature: bool | None) -> State:
    """The state with the status `CONVERGED`, if it has earned it. Nothing else gives that status.

    Whatever cuts one of the tests short raises an exception, so no test can be skipped by accident.
    """
    if not state.point.meets_tol:  # These are true residuals, from the user's functions at this very point.
        return state
    state, due = _search_is_due(state, check_curvature)
    if due:
        state, at_saddle = _searched(state, workspace)
        if at_saddle:
            return state
    if fault := derivative_fault(state.point):
        return state.ended(Status.BAD_DERIVATIVES, fault)
    return state.ended(Status.CONVERGED)


def _search_is_due(state: State, choice: bool | None) -> tuple[State, bool]:
    point, least = state.point, state.evidence.least_curvature
    if choice is not None:
        return state, choice
    if point.projector.full_rank and not point.projector.dimension:
        return state, False
    if point.projector.holds_hessian:  # The inertia of its factors is a search that misses nothing.
        point = point.lineariser.with_hessian(point)
        convex = isinstance(point.projector, KKTProjector) and point.projector.system.is_convex
        return replace(state, point=point), not convex
    if point.projector.exact or point.model.space.dimension <= _CHEAP_SEARCH or least is None or least <= 0:
        return state, True
    point = point.lineariser.with_hessian(point)
    assert point.hessian is not None
    matrix = point.hessian.matrix
    return replace(state, point=point), matrix is not None and scipy.sparse.csr_array(matrix).diagonal().min() < 0


def _searched(state: State, workspace: Workspace) -> tuple[State, bool]:
    """Whether negative curvature could still carry the gradient above tol within a step.

    Each rejected step along it shortens that step, so curvature that f does not bear out stops counting.
    """
    state, subproblems = workspace.subproblems(state)
    point, phase, curvatures = state.point, state.phase, subproblems.search_curvature()
    state = replace(state, evidence=state.evidence.with_curvatures(curvatures))
    if not curvatures.size:
        return state, False
    leaving = isinstance(phase, LeavingSaddle)
    reach = min(point.length, state.control.radius or point.length) if leaving else point.length
    noise = (1e-6 if point.projector.exact else 1e-4) * float(abs(curvatures).max())
    if leaving:  # Nor does curvature count whose gain over that step would be lost in the rounding of f.
        noise = max(noise, 100 * point.values.f_noise / reach / reach)
    if -curvatures[0] <= max(noise, point.harmless_curvature * (point.length / reach)):
        return state, False
    if leaving:
        return state, True
    phase = (phase if isinstance(phase, Optimality) else Optimality()).at_saddle()
    # The scales of σ and the radius came from gradients, and there is none here.
    return replace(state, phase=phase, control=state.control.restarted(), watchdog=state.watchdog.released()), True
