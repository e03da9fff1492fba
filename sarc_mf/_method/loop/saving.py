"""A state as a checkpoint holds it."""

import math
from typing import Any, get_args

import numpy as np

from ..._api.options import Options
from ..._data.records import replace
from ..._data.saved import Positive, Record, Saved, Unfit, record_of
from ..._evaluation.evaluator import Evaluator
from ..._linalg.plan.history import History, Recovered, after, before_latest_point
from ..._linalg.spaces.vectors import Vector
from .. import restoration
from ..barrier.barrier import Barrier, BarrierParameter
from ..barrier.boundary import Boundary
from ..barrier.standard_form import Bounds, StandardForm
from ..hessians.choice import stand_in
from ..hessians.quasi_newton import Approximation
from ..methods.choice import with_estimated_multipliers
from ..points.lineariser import Lineariser
from ..points.point import Context, GaussNewtonUse, Point
from ..restoration import MakeRun
from ..states.evidence import Evidence, Incumbent, Origin
from ..states.goal import Goal
from ..states.state import LeavingSaddle, Optimality, Restoration, State
from ..subproblems import Forcing
from .remedies import RULES
from .start import first_slope, lineariser_for

_PHASES: dict[str, Any] = {"optimality": Optimality, "leaving saddle": LeavingSaddle, "restoration": Restoration}


def saved_form(state: State) -> Record:
    point = state.point
    history = after(point.history, Recovered(point.evaluator.recovery.active))
    record = {
        "rules": point.options.rules,
        "f": point.values.f,
        "x": point.values.x,
        "multipliers": point.multipliers,
        "has_stand_in": point.quasi_newton is not None,
        "gauss_newton": point.gauss_newton,
        "phase": next(name for name, kind in _PHASES.items() if type(state.phase) is kind),
        **(restoration.save(state.phase) if isinstance(state.phase, Restoration) else record_of(state.phase)),
        **record_of(state.lineariser.planner.with_findings(history), "solver_"),
        **point.evaluator.scaling.save(),
        **state.origin.save(point),
        **state.goal.save(point.options),
        **state.best.save(point.values, point.multipliers),
    }
    for part in (state.control, state.merit, state.forcing, state.evidence):
        record |= record_of(part)
    if point.quasi_newton is not None:
        record |= point.quasi_newton.save()
    if isinstance(boundary := point.limiter, Boundary):
        record |= boundary.barrier.parameter.save()
        record |= {"origin_x": boundary.barrier.form.origin, "curvature_scale": boundary.scale}
        record["duals"] = np.concatenate(boundary.duals)
    return record


def loaded_state(
    evaluator: Evaluator, options: Options, bounds: Bounds | None, saved: Saved, best: Incumbent, make_run: MakeRun
) -> State:
    """It may raise `Unfit`."""
    rules, origin = RULES[options.rules], Origin.load(saved, evaluator.space.size)
    if saved.choice("rules", (*RULES, None)) in (options.rules, None):
        control, merit = saved.part(rules.control), saved.part(rules.merit)
    else:  # Only these two mean the same under both rules.
        control = rules.control(saved.value("sigma", Positive | None))
        merit = rules.merit(saved.value("penalty", float | None))
    forcing, evidence, history = saved.part(Forcing), saved.part(Evidence), saved.part(History, "solver_")
    evaluator.recovery.resume(history.recovered)
    context = Context(evaluator, options, options.first_tolerance, before_latest_point(history))
    lineariser, point = _point(saved, context) if bounds is None else _barrier_point(saved, context, bounds)
    lineariser.planner.resume(history)
    point = replace(point, gauss_newton=saved.choice("gauss_newton", get_args(GaussNewtonUse)))
    if not math.isclose(point.values.f, saved.number("f", -math.inf), rel_tol=1e-6, abs_tol=1e-12 * abs(origin.f)):
        raise Unfit("is for another problem: the objective at its point has changed")
    kind = _PHASES[saved.choice("phase", _PHASES)]
    phase = restoration.load(saved, point, make_run) if kind is Restoration else saved.part(kind)
    if isinstance(phase, LeavingSaddle) and not point.meets_tol:  # tol has changed.
        phase = phase.on_new_problem()
    goal = Goal.load(saved, options, first_slope(point))
    return State(lineariser, point, phase, control, merit, forcing, evidence, origin, best, goal)


def _stand_in(saved: Saved, context: Context, x: Vector) -> Approximation | None:
    """One that the solver has given up stays so."""
    if not (saved.value("has_stand_in", bool) or context.options.names_quasi_newton):
        return None
    found = stand_in(context.nlp.evaluator, context.options, x)
    return found and found.loaded(saved)


def _point(saved: Saved, context: Context) -> tuple[Lineariser, Point]:
    evaluator = context.nlp.evaluator
    multipliers = saved.array("multipliers", evaluator.multiplier_space.size)
    values = evaluator.values(saved.array("x", evaluator.space.size))
    lineariser = lineariser_for(evaluator, context.options, None)
    return lineariser, lineariser.point(context, values, multipliers, _stand_in(saved, context, values.x))


def _barrier_point(saved: Saved, context: Context, bounds: Bounds) -> tuple[Lineariser, Point]:
    evaluator, tiny = context.nlp.evaluator, math.ulp(0.0)
    form = StandardForm(evaluator, *bounds, bounds.variables.clip(saved.array("origin_x", evaluator.space.size)))
    barrier = Barrier(form, BarrierParameter.load(saved, form))
    lineariser = lineariser_for(evaluator, context.options, form)
    lower, upper = (side.size for side in form.sides)
    duals = tuple(np.split(saved.array("duals", lower + upper, least=tiny), [lower]))
    scale = saved.array("curvature_scale", form.space.size, least=tiny)
    multipliers = saved.array("multipliers", form.multiplier_space.size)
    values = barrier.values(saved.array("x", form.space.size))
    model = _stand_in(saved, context, barrier.underlying(values).x)
    if model is not None and barrier.parameter.mu:
        model = replace(model, is_minimised=False)
    boundary = Boundary.at(barrier, values.x, scale, duals)
    point = lineariser.point(replace(context, nlp=barrier), values, multipliers, model, boundary)
    needs_barrier = model is None or not model.is_minimised
    if needs_barrier and saved.has_array("sr1_steps") and not barrier.parameter.mu:  # Options have changed.
        point = with_estimated_multipliers(lineariser, lineariser.without_quasi_newton(point, 1.0))
    return lineariser, point
