"""A state as a checkpoint holds it."""

import math
from typing import get_args

import numpy as np

from ..._api.options import Options
from ..._data.frozen import replace
from ..._data.saved import Record, Saved, Unfit
from ..._evaluation.evaluator import Evaluator
from ..._linalg.plan.history import Recovered, after, before_latest_point
from ..._linalg.spaces.vectors import Vector
from ..barrier.barrier import Barrier
from ..barrier.boundary import Boundary
from ..barrier.parameter import BarrierParameter
from ..barrier.standard_form import Bounds, StandardForm
from ..hessians.choice import stand_in
from ..hessians.quasi_newton import Approximation
from ..methods.choice import with_estimated_multipliers
from ..points.lineariser import Lineariser
from ..points.point import Context, GaussNewton, Point
from ..restoration import phase as restoration
from ..restoration.phase import MakeRun
from ..states import solver_history
from ..states.evidence import Evidence, Incumbent, Origin
from ..states.goal import Goal
from ..states.phases import LeavingSaddle
from ..states.state import Restoration, State, load_phase
from ..steps.forcing import Forcing
from .rules import RULES
from .start import first_slope, lineariser_for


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
        **solver_history.save(state.lineariser.planner.with_findings(history)),
        **state.origin.save(point),
        **state.goal.save(point.options),
        **state.best.save(point.values, point.multipliers),
    }
    for part in (state.phase, state.control, state.merit, state.forcing, state.evidence, point.evaluator.scaling):
        record |= part.save()
    if point.quasi_newton is not None:
        record |= point.quasi_newton.save()
    if isinstance(state.phase, Restoration):
        record |= restoration.save(state.phase)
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
        control, merit = rules.control.load(saved), rules.merit.load(saved)
    else:  # Only these two mean the same under both rules.
        control, merit = rules.control(saved.scale("sigma")), rules.merit(saved.optional("penalty"))
    phase, forcing, evidence = load_phase(saved), Forcing.load(saved), Evidence.load(saved)
    history = solver_history.load(saved)
    evaluator.recovery.resume(history.recovered)
    context = Context(evaluator, options, options.first_tolerance, before_latest_point(history))
    lineariser, point = _point(saved, context) if bounds is None else _barrier_point(saved, context, bounds)
    lineariser.planner.resume(history)
    if "gauss_newton" in saved:
        point = replace(point, gauss_newton=saved.choice("gauss_newton", get_args(GaussNewton)))
    if not math.isclose(point.values.f, saved.number("f", -math.inf), rel_tol=1e-6, abs_tol=1e-12 * abs(origin.f)):
        raise Unfit("is for another problem: the objective at its point has changed")
    if isinstance(phase, LeavingSaddle) and not point.meets_tol:  # tol has changed.
        phase = phase.on_new_problem()
    if isinstance(phase, Restoration):
        phase = restoration.load(saved, phase, point, make_run)
    goal = Goal.load(saved, options, first_slope(point))
    return State(lineariser, point, phase, control, merit, forcing, evidence, origin, best, goal)


def _stand_in(saved: Saved, context: Context, x: Vector) -> Approximation | None:
    """One that the solver has given up stays so. Earlier formats show that it had one only by its pairs."""
    had_one = saved.choice("has_stand_in", (False, True)) if "has_stand_in" in saved else saved.has_array("sr1_steps")
    if not (had_one or context.options.hessian_approximation):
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
