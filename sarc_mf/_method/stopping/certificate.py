"""The one gate to success."""

import math

import scipy.sparse

from ..._api.result import Status
from ..._data.frozen import replace
from ..._data.tolerance import DEFAULT_TOL
from ..._data.values import Summary
from ..points.point import Point
from ..states.phases import LeavingSaddle, Optimality
from ..states.state import State
from ..states.workspace import Workspace
from ..steps.subproblems import CHECK_SHARE
from .accuracy import ACCURACY, TOLERABLE, estimated_errors, is_resolved
from .diagnosis import below_floor, derivative_fault

# Up to this many variables a curvature search is cheap with any projector.
_CHEAP_SEARCH = 200
# Where each step is a simulation, that holds up to this many.
_WHOLE_SEARCH = 10
# Without cause for suspicion, it takes at most this share of all products with a Hessian that is not assembled.
_SEARCH_SHARE = 0.15
# Rounding is no excuse if terms cancel that are this many times the gradient of f, and leave the second share of it.
_CANCELLING, _LEFT = 1e8, 1e-5
_SWAMPED = "the multipliers are so large that their rounding hides the gradient. The constraints may leave no interior"
_STATE, _ADJOINT = "solve_state leaves", "the solve with the transposed state block leaves"


def certify(state: State, workspace: Workspace, check_curvature: bool | None) -> State:
    """The state with the status `CONVERGED`, if it has earned it. Nothing else gives that status.

    Whatever cuts one of the tests short raises an exception, so no test can be skipped by accident.
    """
    if not state.point.meets_tol:  # These are true residuals, from the user's functions at this very point.
        return state
    reported, options = state.point.evaluator.scaling.reported(state.point.summary), state.point.options
    tol = options.fixed_tol or DEFAULT_TOL
    limit = tol if options.rtol is None else math.inf
    is_short = (
        state.point.optimality > state.goal.wanted.optimality or reported.optimality > limit or reported.violation > tol
    )
    if is_short and (options.fixed_tol is not None or not is_resolved(state.point)):
        return state.ended(Status.STALLED, below_floor(state.point))
    if is_short and _is_swamped(state.point):
        return state.ended(Status.STALLED, _SWAMPED)
    error = 0.0
    if state.goal.has_settled:
        state, errors = estimated_errors(state, workspace)
        if (error := max(errors)) > TOLERABLE and is_short:
            return state.ended(Status.STALLED)
    state, steps = _search_steps(state, check_curvature)
    if steps:
        state, at_saddle = _searched(state, workspace, steps)
        if at_saddle:
            return state
    if fault := derivative_fault(state.point):
        return state.ended(Status.BAD_DERIVATIVES, fault)
    true = state.point.evaluator.functions.with_true_residuals(reported)
    for found, known, name in (
        (true.violation, reported.violation, _STATE),
        (true.optimality, reported.optimality, _ADJOINT),
    ):
        if not found <= (tol if known <= tol else 2 * known):
            return state.ended(Status.STALLED, f"{name} a residual of {found:.0e}. Tighten it, or raise tol")
    return state.ended(Status.CONVERGED, _accuracy(reported, is_short, is_flat=error > ACCURACY))


def _is_swamped(point: Point) -> bool:
    """Whether the floor of rounding has been set by multipliers that cancel, and not by the objective."""
    own = point.evaluator.space.dual_norm(point.evaluator.gradient(point.summary.x))
    return point.gradient_norm > _CANCELLING * own > 0 and point.optimality > _LEFT * own


def _accuracy(reported: Summary, is_short: bool, is_flat: bool) -> str:
    """In words, if it is less than was wanted."""
    if not (is_short or is_flat):
        return ""
    words = f"the optimality is {reported.optimality:.0e} and the constraint violation {reported.violation:.0e}"
    if is_short:
        words += ", which is the accuracy that rounding or noise in the functions allows"
    if is_flat:
        words += ", but the minimum is so flat that x may have fewer than four digits"
    return words


def _simulations_for_search(point: Point) -> float:
    """Where secants are all that has been seen of the curvature, and each step costs a gradient."""
    assert point.quasi_newton is not None
    if (
        point.quasi_newton.is_guess
        or point.quasi_newton.has_seen_concavity
        or point.evaluator.space.dimension <= _WHOLE_SEARCH
    ):
        return math.inf
    return max(int(CHECK_SHARE * point.work.counts.gradient), 1)


def _search_steps(state: State, choice: bool | None) -> tuple[State, float]:
    """The steps that the search for negative curvature is allowed: none, a few, or as many as it wants."""
    point, least, counts = state.point, state.evidence.least_curvature, state.point.work.counts
    if choice is not None:
        return state, math.inf if choice else 0
    if point.projector.full_rank and not point.projector.dimension:
        return state, 0
    if point.minimises_model and point.evaluator.functions.gives("gradient"):
        return state, _simulations_for_search(point)
    if (
        point.projector.holds_hessian and not point.quasi_newton
    ):  # The inertia of its factors is a search that misses nothing.
        point = state.lineariser.with_hessian(point)
        return replace(state, point=point), 0 if point.projector.is_convex else math.inf
    is_suspect = least is None or least <= 0 or (point.quasi_newton and point.quasi_newton.has_seen_concavity)
    evaluator = point.evaluator
    is_cheap = (
        evaluator.has_cheap_differences if evaluator.uncertainty.parts else point.space.dimension <= _CHEAP_SEARCH
    )
    if is_suspect or is_cheap:
        return state, math.inf
    before, spent = (
        counts.hessian_products,
        evaluator.functions.gradients if point.quasi_newton else counts.hessian_products,
    )
    point = state.lineariser.with_hessian(point)
    assert point.hessian is not None
    state, matrix = replace(state, point=point), point.hessian.matrix
    if matrix is not None:
        return state, math.inf if point.projector.exact or scipy.sparse.csr_array(matrix).diagonal().min() < 0 else 0
    allowed = int(spent * _SEARCH_SHARE / (1 - _SEARCH_SHARE)) - (counts.hessian_products - before)
    return state, max(allowed, 0) if point.projector.exact else 0


def _searched(state: State, workspace: Workspace, steps: float) -> tuple[State, bool]:
    """Whether negative curvature could still carry the gradient above tol within a step.

    Each rejected step along it shortens that step, so curvature that f does not bear out stops counting.
    """
    state, subproblems = workspace.subproblems(state)
    point, phase, curvatures = state.point, state.phase, subproblems.search_curvature(steps)
    state = replace(state, evidence=state.evidence.with_curvatures(curvatures))
    if not curvatures.size:
        return state, False
    leaving = isinstance(phase, LeavingSaddle)
    reach = min(point.length, state.control.radius or point.length) if leaving else point.length
    noise = (1e-6 if point.projector.exact else 1e-4) * float(abs(curvatures).max())
    if leaving:  # Nor does curvature count whose gain over that step would be lost in the rounding of f.
        noise = max(noise, 100 * point.values.f_noise / reach / reach)
    if -curvatures[0] <= max(noise, point.negligible_curvature * (point.length / reach)):
        return state, False
    if leaving:
        return state, True
    phase = (phase if isinstance(phase, Optimality) else Optimality()).at_saddle()
    # The scales of σ and the radius came from gradients, and there is none here.
    return replace(state, phase=phase, control=state.control.restarted()), True
