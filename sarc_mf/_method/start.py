"""The first state of a solve, cold or warm, and a new start beyond a point where a constraint is tangent to a bound."""

import contextlib
import math

import numpy as np

from .._api.options import Options
from .._api.result import DETAILS, Result, Status
from .._data.box import MARGIN, WARM_MARGIN, Box
from .._data.records import Secant, Summary, WarmStart, replace
from .._evaluation.consistency import adjoint_fault
from .._evaluation.evaluator import Evaluator
from .._linalg.formulations import History, Switch
from .._linalg.operators.base import blocks_of, row_norms
from .._linalg.space import Vector
from .._linalg.team import NonFinite, OutOfTime, SolveFailure
from .barrier.boundary import Boundary, Duals
from .barrier.form import Bounds, StandardForm, kkt_summary
from .barrier.points import LEAST_PROGRESS, BarrierLineariser, barrier_of, boundary_of, curvature_scale
from .barrier.problem import Barrier, BarrierParameter, cold_mu, typical_change
from .hessians import Approximation, stand_in
from .linearise import Lineariser, with_gauss_newton_at_start
from .point import Context, Point
from .remedies import RULES
from .restoration import has_linear_constraints
from .state import Evidence, Goal, Incumbent, Optimality, Origin, Outcome, SetUp, State
from .steps.choice import method_of, prepared, with_estimated_multipliers
from .subproblems import SMALL_PROBLEM, Forcing

# A warm start has μ = μ_cold (_WARM_SHARE · r)², where r = max(KKT error / first KKT error, LEAST_PROGRESS).
_WARM_SHARE = 0.5
# A start may be interpolated if this share of its bounded variables are on bounds, and as many are not.
_MIXED = 0.01
# It is taken to be if the controls would move by at most this share ...
_NEAR = 0.2
# ... and then gets this share of the cold μ.
_INTERPOLATED = 1e-4

_DEGENERATE = (
    "A new start beyond this point has led back to it: "
    "the constraints are degenerate here, so the multipliers have no meaning"
)
# The signs of that: bound multipliers of this many times the gradient ...
_CANCELLATION = 30.0
# ... and this logarithm of their recent growth.
_GROWTH = 0.7
# On a small problem a new start costs little, and this multiple is enough alone.
_VAST = 1e3
# The new start is this share of a typical length beyond the point.
_JUMP = 0.03


class Extrapolation:
    """The secants of earlier warm solves, and the start of this one's."""

    def __init__(self, earlier: WarmStart, start: Point) -> None:
        self._earlier = earlier
        self._start = start.residual, start.values.c, start.values.x, start.multipliers

    def predicted(self, point: Point, lineariser: Lineariser) -> Point:
        """The point that the secants lead to, if that lowers the residuals."""
        earlier, nlp, values = self._earlier, point.nlp, point.values
        move = earlier.predict(point.residual, values.c, nlp.space, nlp.multiplier_space)
        if move is None or point.meets_tol:
            return point
        with contextlib.suppress(NonFinite):
            x, multipliers = values.x + move[0], point.multipliers + move[1]
            ahead = lineariser.point(point.context, nlp.values(x), multipliers, point.quasi_newton)
            errors = [math.hypot(each.optimality, each.values.violation) for each in (ahead, point)]
            # Along a sweep the violation may start at zero, so the residuals are also weighed against their scales.
            scales = Forcing(earlier.largest_optimality, earlier.largest_violation)
            if errors[0] < errors[1] or scales.progress(ahead) < scales.progress(point):
                return ahead
        return lineariser.revisited(point)

    def secants(self, solution: Point) -> tuple[Secant, ...]:
        residual, c, x, multipliers = self._start
        return self._earlier.extended(Secant(residual, c, solution.values.x - x, solution.multipliers - multipliers))


def interior(box: Box, x: Vector, warm: bool, lengths: Vector | float = 1.0) -> Vector:
    """The nearest point that keeps a margin from each bound."""
    return box.interior(x, WARM_MARGIN if warm else MARGIN, lengths)


def _on_barrier(
    lineariser: Lineariser,
    form: StandardForm,
    context: Context,
    z: Vector,
    multipliers: Vector,
    share: float,
    quasi_newton: Approximation | None,
    duals: Duals | None = None,
) -> Point:
    """`share` is that of the cold μ."""
    evaluator, x = form.evaluator, form.slacks.x(z)
    raw, parameter = evaluator.values(x), BarrierParameter.first(form, cold_mu(form, x), share)
    if form.total_share and share:
        parameter = parameter.relaxed(form, form.slacks.residual(raw.c, z[x.size :]), context.tolerance.feasibility)
    barrier = Barrier(form, parameter)
    values = barrier.values(z)
    if quasi_newton is not None:
        at = Summary(x, raw.f, raw.violation, multipliers, 0.0)
        hessian = quasi_newton.operator(at, typical_change(evaluator, x) / evaluator.space.typical_length(x) ** 2)
    else:
        hessian = form.users_hessian(z, multipliers)
    boundary = Boundary.at(barrier, values.x, curvature_scale(barrier, values.x, hessian, evaluator.jacobian(x)), duals)
    return lineariser.point(replace(context, nlp=barrier), values, multipliers, quasi_newton, boundary)


def _slacked(form: StandardForm, x: Vector, is_warm: bool) -> Vector:
    return form.slacks.join(x, interior(form.row_bounds, form.evaluator.constraints(x), is_warm)[form.slacks.rows])


def first_point(
    lineariser: Lineariser,
    form: StandardForm,
    context: Context,
    x: Vector,
    quasi_newton: Approximation | None = None,
    warm: Result | None = None,
    nearer: Vector | None = None,
) -> Point:
    """`x` is inside the bounds, and `nearer` has less of a margin. The barrier takes the place of the context's NLP."""
    multipliers = form.multiplier_space.zeros() if warm is None else warm.multipliers.copy()
    if not method_of(quasi_newton).needs_barrier:
        z = _slacked(form, x, warm is not None)
        return _on_barrier(lineariser, form, context, z, multipliers, 0.0, quasi_newton)
    if warm is not None and (point := _warm_point(lineariser, form, context, x, quasi_newton, warm)):
        return point
    if nearer is not None and quasi_newton is None:
        with contextlib.suppress(NonFinite, OutOfTime, SolveFailure, Switch):
            if point := _interpolated_point(lineariser, form, context, nearer):
                return point
    x = x if warm is None else interior(form.box, x, False)
    return _on_barrier(lineariser, form, context, _slacked(form, x, False), multipliers, 1.0, quasi_newton)


def _warm_point(
    lineariser: Lineariser,
    form: StandardForm,
    context: Context,
    x: Vector,
    quasi_newton: Approximation | None,
    warm: Result,
) -> Point | None:
    """None if the residuals are as large as a cold start's, for then its thin margins would jam the first steps."""
    z, multipliers, slacks, tolerance = _slacked(form, x, True), warm.multipliers.copy(), form.slacks, context.tolerance
    raw, space, earlier = form.evaluator.values(x), form.evaluator.space, warm._warm_start
    start = kkt_summary(form, raw, multipliers, form.gradient(z) - form.jacobian(z).adjoint(multipliers), tolerance)
    largest = max(earlier.largest_optimality, space.dual_norm(form.evaluator.gradient(x)), tolerance.optimality)
    error = max(start.optimality / largest, start.violation / max(largest, earlier.largest_violation), LEAST_PROGRESS)
    if error >= 1:
        return None
    share, signed = (_WARM_SHARE * error) ** 2, slacks.join(warm.bound_multipliers, multipliers[slacks.rows])
    mu = share * cold_mu(form, x)
    central = (mu * form.shares[side.places] / side.distances(z) for side in form.sides)
    duals = tuple(map(np.maximum, (side.sign * signed[side.places] for side in form.sides), central))
    return _on_barrier(lineariser, form, context, z, multipliers, share, quasi_newton, duals)


def _interpolated_point(lineariser: Lineariser, form: StandardForm, context: Context, x: Vector) -> Point | None:
    """For an x that looks like a coarser mesh's solution, if a separable model of the controls bears that out.

    Some of its bounded variables must be on their bounds, and some not.
    """
    evaluator, slacks = form.evaluator, form.slacks
    is_moved = form.bounded[: x.size] & (interior(form.box, x, False) != x)
    moved, bounded = (evaluator.space.count(each) for each in (is_moved, form.bounded))
    if not _MIXED * bounded < moved < (1 - _MIXED) * bounded:
        return None
    blocks = blocks_of(evaluator.jacobian(form.origin))
    if blocks is None or not form.space.everywhere(~form.bounded[: blocks.shape[0]]):
        return None
    z = _slacked(form, x, True)
    point = _on_barrier(lineariser, form, context, z, form.multiplier_space.zeros(), _INTERPOLATED, None)
    if not point.projector.solves_for_state:
        return None
    point = with_estimated_multipliers(lineariser, point)
    aim = z - point.slope / (boundary_of(point).scale * form.space.diagonal())
    step = (slacks.box.clip(aim) - z) * form.bounded
    return point if form.space.norm(step) <= _NEAR * form.space.norm(z * form.bounded) else None


def first_state(
    evaluator: Evaluator,
    options: Options,
    bounds: Bounds | None,
    x: Vector,
    warm: Result | None,
    set_up: SetUp | None,
    nearer: Vector | None,
) -> tuple[State, Extrapolation | None]:
    """With the secants of a warm start. One with bounds is not extrapolated, as that would cross them."""
    form = None if bounds is None else StandardForm(evaluator, *bounds, x)
    values, model = evaluator.values(x), stand_in(evaluator, options, x)
    lineariser, history = lineariser_for(evaluator, options, form), History()
    if set_up is not None:
        jacobian, rows = evaluator.jacobian(x), (form or evaluator).multiplier_space
        jacobian = jacobian if form is None else form.slacks.jacobian(jacobian)
        lineariser, history = set_up.handed_to(lineariser, evaluator, jacobian, rows)
        model = set_up.stand_in_for(model)
    context, extrapolation = Context(evaluator, options, options.first_tolerance, history), None
    if form is not None:
        point = first_point(lineariser, form, context, x, model, warm, nearer)
        return _state_at(lineariser, point, Origin(values.f, point.length, None), warm), None
    multipliers = evaluator.multiplier_space.zeros() if warm is None else warm.multipliers.copy()
    point = lineariser.point(context, values, multipliers, model)
    is_solvable = evaluator.multiplier_space.dimension <= evaluator.space.dimension
    origin = Origin(values.f, point.length, x if is_solvable else None)
    if warm is not None:
        extrapolation = Extrapolation(warm._warm_start, point)
        point = extrapolation.predicted(point, lineariser)
    return _state_at(lineariser, point, origin, warm), extrapolation


def lineariser_for(evaluator: Evaluator, options: Options, form: StandardForm | None) -> Lineariser:
    if form is None:
        return Lineariser.of(evaluator, evaluator.multiplier_space, options)
    return BarrierLineariser.of(evaluator, form.multiplier_space, options)


def first_slope(point: Point) -> float:
    """What `rtol` is relative to."""
    return point.space.dual_norm(point.slope) if point.options.rtol else 0.0


def _state_at(lineariser: Lineariser, point: Point, origin: Origin, warm: Result | None) -> State:
    options, rules = point.options, RULES[point.options.rules]
    control, merit, forcing, evidence = rules.control(), rules.merit(), Forcing(), Evidence()
    if warm is not None:
        control, merit = rules.control(warm.sigma or None), rules.merit(warm.penalty or None)
        forcing = Forcing(warm._warm_start.largest_optimality, warm._warm_start.largest_violation)
        if warm.min_curvature is not None and warm.min_curvature > 0:
            evidence = Evidence(warm.min_curvature)  # No new cause to suspect a saddle.
    parts = Optimality(), control, merit, forcing, evidence, origin
    if options.check_derivatives and (fault := adjoint_fault(point.true_jacobian, point.multiplier_space)):
        state = State(lineariser, point, *parts, Incumbent(point.summary), Goal(options.first_tolerance))
        return state.ended(Status.BAD_DERIVATIVES, fault)
    if not point.evaluator.scaling.is_identity:
        point = point.with_tolerance(Goal(point.tolerance).aim(point))
    with contextlib.suppress(OutOfTime, SolveFailure, Switch, MemoryError):  # The first step meets these again.
        point = with_estimated_multipliers(lineariser, point)
        point = prepared(lineariser, point if warm else with_gauss_newton_at_start(point))
    return State(lineariser, point, *parts, Incumbent(point.summary), Goal.first(options, first_slope(point)))


def is_degenerate(state: State) -> bool:
    """Whether multipliers grow without limit as μ falls, so that residuals vanish with or without a minimum."""
    point, form = state.point, barrier_of(state.point).form
    is_growing = state.evidence.multiplier_growth >= _GROWTH
    if (
        not (is_growing or form.evaluator.space.dimension <= SMALL_PROBLEM)
        or (z := point.summary.bound_multipliers) is None
    ):
        return False
    evaluator, summary, row_bounds = form.evaluator, point.summary, form.row_bounds
    space, rows = evaluator.space, evaluator.multiplier_space
    lengths = row_norms(evaluator.jacobian(summary.x), space.diagonal() ** -0.5, space)
    pushes = summary.multipliers * (row_bounds.lower < row_bounds.upper) * lengths
    size = space.dual_norm(z * (form.box.lower < form.box.upper)) + rows.plain_norm(pushes)
    is_large = size > (_CANCELLATION if is_growing else _VAST) * space.dual_norm(evaluator.gradient(summary.x)) > 0
    return is_large and not has_linear_constraints(point)  # Those have multipliers at every minimum.


def beyond(state: State, newton_step: Vector) -> Vector | None:
    """A start on the far side of the point that the iterates are heading for. None if one has gained nothing."""
    summary, evaluator, before = state.point.summary, state.point.evaluator, state.evidence.degenerate_f
    space, step = evaluator.space, newton_step[: summary.x.size]
    jump, length = _JUMP * space.typical_length(summary.x), space.norm(step)
    gain = jump * space.dual_norm(evaluator.gradient(summary.x))
    if not length or (before is not None and summary.f > before - gain / 3):
        return None
    return summary.x + max(jump / length, 10.0) * step


def started_again(state: State, x: Vector) -> State:
    """One step to a cold start at x."""
    old, form, options = state.point, barrier_of(state.point).form, state.point.options
    point = first_point(state.lineariser, form, old.context, interior(form.box, x, warm=False), old.quasi_newton)
    has_own_goal = options.fixed_tol is None and options.rtol is None
    return replace(
        state,
        point=point,
        phase=Optimality(),
        control=type(state.control)(),
        merit=type(state.merit)(),
        evidence=state.evidence.past_degenerate(old.summary.f),
        best=state.best.after_move(point, state.penalty, False),
        goal=Goal(options.first_tolerance, is_provisional=True) if has_own_goal else state.goal,
        outcome=Outcome(True, form.space.norm(point.values.x - old.values.x), math.nan),
        ending=None,
    )


def with_degenerate_message(state: State) -> State:
    assert state.ending is not None
    return state.ended(state.ending.status, f"{state.ending.detail or DETAILS[state.ending.status]}. {_DEGENERATE}")
