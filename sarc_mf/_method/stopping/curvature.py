"""Whether a stationary point is a saddle."""

import enum
import functools

from ..._data.frozen import replace
from ..._linalg.spaces.vectors import EPS, Vector
from ..methods.choice import method_for, prepared, subproblems_at
from ..points.point import Point
from ..states.phases import LeavingSaddle, Optimality
from ..states.state import State
from ..states.workspace import Workspace
from ..steps.budget import WHOLE_SEARCH
from ..steps.subproblems import Subproblems


class Curvature(enum.Enum):
    CONVEX = enum.auto()
    NEGATIVE = enum.auto()
    UNDECIDED = enum.auto()


def _is_negative(point: Point, curvatures: Vector) -> bool:
    return -curvatures[0] > max(
        method_for(point).curvature_error(point) * float(abs(curvatures).max()), point.negligible_curvature
    )


def _is_refuted(state: State, curvature: float) -> bool:
    """Whether steps along it have failed at every length over which f could show their gain."""
    point, reach = state.point, state.control.radius
    if not isinstance(state.phase, LeavingSaddle) or reach is None:
        return False
    return reach <= EPS**0.5 * point.length or curvature * reach * reach <= 100 * point.values.f_noise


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
