"""Whether a stationary point is a saddle."""

import enum
import functools

from ..._data.frozen import replace
from ..._linalg.kkt.multigrid import is_definite_mass
from ..._linalg.operators import traits
from ..._linalg.operators.base import StoredOperator
from ..._linalg.spaces.vectors import EPS, Vector
from ..points.point import Point
from ..states.phases import LeavingSaddle, Optimality
from ..states.state import State
from ..states.workspace import Workspace
from ..steps.budget import for_search

# Negative curvature may be the error of the products up to this share of the largest: for the user's own Hessian ...
_ROUNDING = 1e-8
# ... for differences ...
_DIFFERENCED = 1e-7
# ... in the norm of a shifted Hessian ...
_PRECONDITIONED = 1e-6
# ... and with iterative solves.
_ITERATIVE = 1e-4


class Curvature(enum.Enum):
    CONVEX = enum.auto()
    NEGATIVE = enum.auto()
    UNDECIDED = enum.auto()


def _is_suspect(state: State) -> bool:
    """Whether negative curvature has been seen, or none at all."""
    point, least = state.point, state.evidence.least_curvature
    if point.minimises_model:
        assert point.quasi_newton is not None
        return point.quasi_newton.is_guess or point.quasi_newton.has_seen_concavity or (least or 0.0) < 0
    if least is None or least <= 0 or (point.quasi_newton and point.quasi_newton.has_seen_concavity):
        return True
    return point.hessian is not None and traits.has_negative_diagonal(point.hessian, point.space)


def _is_known_convex(point: Point) -> bool:
    """Without a search: from the inertia of factors, or from the entries."""
    if point.quasi_newton is None and point.projector.holds_hessian:
        return point.projector.is_convex
    hessian, space = point.hessian, point.space
    if not isinstance(hessian, StoredOperator):
        return False
    if traits.is_diagonally_dominant(hessian, space):
        return True
    least = point.negligible_curvature * space.diagonal()
    return not point.projector.exact and is_definite_mass(hessian.uncounted(), least, space, point.work)


def _error(point: Point) -> float:
    if not point.projector.exact:
        return _ITERATIVE
    if point.projector.holds_hessian:
        return _PRECONDITIONED
    return _ROUNDING if point.evaluator.has_hessian else _DIFFERENCED


def is_negative(point: Point, curvatures: Vector) -> bool:
    return -curvatures[0] > max(_error(point) * float(abs(curvatures).max()), point.negligible_curvature)


def _is_refuted(state: State, curvature: float) -> bool:
    """Whether steps along it have failed at every length over which f could show their gain."""
    point, reach = state.point, state.control.radius
    if not isinstance(state.phase, LeavingSaddle) or reach is None:
        return False
    return reach <= EPS**0.5 * point.length or curvature * reach * reach <= 100 * point.values.f_noise


def examined(state: State, workspace: Workspace, is_thorough: bool) -> tuple[State, Curvature]:
    """At negative curvature, the state is ready for a step along it."""
    if state.point.projector.full_rank and not state.point.projector.dimension:
        return state, Curvature.CONVEX
    state = replace(state, point=state.lineariser.with_hessian(state.point))
    if not is_thorough and _is_known_convex(state.point):
        return state, Curvature.CONVEX
    state, subproblems = workspace.subproblems(state)
    point, phase = state.point, state.phase
    budget = for_search(point, is_thorough or _is_suspect(state))
    curvatures, is_decided = subproblems.search_curvature(budget, functools.partial(is_negative, point))
    state = replace(state, evidence=state.evidence.with_curvatures(curvatures))
    if not curvatures.size:
        return state, Curvature.CONVEX
    if not is_negative(point, curvatures) or _is_refuted(state, -curvatures[0]):
        return state, Curvature.CONVEX if is_decided else Curvature.UNDECIDED
    if isinstance(phase, LeavingSaddle):
        return state, Curvature.NEGATIVE
    phase = (phase if isinstance(phase, Optimality) else Optimality()).at_saddle()
    # The scales of σ and the radius came from gradients, and there is none here.
    state = replace(state, phase=phase, control=state.control.restarted(), goal=state.goal.without_fallback())
    return state, Curvature.NEGATIVE
