"""The first state of a solve."""

import contextlib

import numpy as np

from ..._api.options import Options
from ..._api.result import Result, Status
from ..._evaluation.checks.consistency import adjoint_fault
from ..._evaluation.evaluator import Evaluator
from ..._linalg.plan.history import History, Switch
from ..._linalg.spaces.vectors import Vector
from ..._linalg.spaces.work import OutOfTime, SolveFailure
from ..barrier.lineariser import BarrierLineariser
from ..barrier.standard_form import Bounds, StandardForm
from ..hessians.choice import stand_in
from ..methods.choice import prepared, with_estimated_multipliers
from ..points import gauss_newton
from ..points.lineariser import Lineariser
from ..points.point import Context, Point
from ..states.evidence import Evidence, Incumbent, Origin
from ..states.goal import Goal
from ..states.phases import Optimality
from ..states.set_up import SetUp
from ..states.state import State
from ..steps.forcing import Forcing
from .barrier_start import first_point
from .extrapolation import Extrapolation
from .rules import RULES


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
    multipliers = np.zeros(values.c.size) if warm is None else warm.multipliers.copy()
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
        point = prepared(lineariser, point if warm else gauss_newton.at_start(point))
    return State(lineariser, point, *parts, Incumbent(point.summary), Goal.first(options, first_slope(point)))
