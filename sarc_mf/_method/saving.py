"""A state as a checkpoint holds it."""

import math
from typing import Any, Literal

import numpy as np

from .._api.options import Options
from .._data.records import Summary, replace
from .._data.saved import Positive, Record, Saved, Signed, Unfit, record_of
from .._evaluation.evaluator import Evaluator
from .._linalg.formulations import History
from .._linalg.space import Vector
from . import restoration
from .barrier.boundary import Boundary
from .barrier.form import Bounds, StandardForm
from .barrier.problem import Barrier, BarrierParameter, Relaxation
from .hessians import Approximation, stand_in
from .linearise import Lineariser
from .point import Context, GaussNewtonUse, Point
from .remedies import RULES
from .restoration import MakeRun
from .start import first_slope, lineariser_for
from .state import Evidence, Goal, Incumbent, LeavingSaddle, Optimality, Origin, Restoration, State
from .steps.choice import method_of, with_estimated_multipliers
from .subproblems import Forcing

_PHASES: dict[str, Any] = {"optimality": Optimality, "leaving saddle": LeavingSaddle, "restoration": Restoration}


def saved_form(state: State) -> Record:
    point, origin = state.point, state.origin
    history = point.history.with_recovered(point.evaluator.recovery.active)
    named: Record = {
        "rules": point.options.rules,
        "had_tol": point.options.fixed_tol is not None,
        "f": point.values.f,
        "x": point.values.x,
        "multipliers": point.multipliers,
        "has_stand_in": point.quasi_newton is not None,
        "gauss_newton": point.gauss_newton,
        "phase": next(name for name, kind in _PHASES.items() if type(state.phase) is kind),
        "solver": state.lineariser.planner.with_findings(history),
        "unit": point.evaluator.scaling,
        "best": state.best.summary,
        "first": origin if point.projector.exact else origin.spent(),  # A large problem's start is not worth its room.
    }
    record = restoration.save(state.phase) if isinstance(state.phase, Restoration) else record_of(state.phase)
    if isinstance(boundary := point.limiter, Boundary):
        named |= {"origin_x": boundary.barrier.form.origin, "curvature_scale": boundary.scale}
        named |= {"barrier": boundary.barrier.parameter, "duals": np.concatenate(boundary.duals)}
    for name, part in named.items():
        record |= record_of(part, name)
    for part in (state.control, state.merit, state.forcing, state.evidence, state.goal):
        record |= record_of(part)
    return record if point.quasi_newton is None else record | point.quasi_newton.save()


def loaded_state(
    evaluator: Evaluator, options: Options, bounds: Bounds | None, saved: Saved, make_run: MakeRun
) -> State:
    """It may raise `Unfit`."""
    saved = saved.sized(variables=evaluator.space.size, rows=evaluator.multiplier_space.size)
    rules, origin, best = RULES[options.rules], saved.value(Origin, "first"), Incumbent(saved.value(Summary, "best"))
    if saved.value(Literal["default", "paper", None], "rules") in (options.rules, None):
        control, merit = saved.value(rules.control), saved.value(rules.merit)
    else:  # Only these two mean the same under both rules.
        control = rules.control(saved.value(Positive | None, "sigma"))
        merit = rules.merit(saved.value(float | None, "penalty"))
    forcing, evidence, history = saved.value(Forcing), saved.value(Evidence), saved.value(History, "solver")
    evaluator.recovery.resume(history.recovered)
    context = Context(evaluator, options, options.first_tolerance, history.before_latest_point())
    lineariser, point = _point(saved, context) if bounds is None else _barrier_point(saved, context, bounds)
    lineariser.planner.resume(history)
    point = replace(point, gauss_newton=saved.value(GaussNewtonUse, "gauss_newton"))
    if not math.isclose(point.values.f, saved.value(Signed, "f"), rel_tol=1e-6, abs_tol=1e-12 * abs(origin.f)):
        raise Unfit("is for another problem: the objective at its point has changed")
    kind = _PHASES[saved.value(Literal["optimality", "leaving saddle", "restoration"], "phase")]
    phase = restoration.load(saved, point, make_run) if kind is Restoration else saved.value(kind)
    if isinstance(phase, LeavingSaddle) and not point.meets_tol:  # tol has changed.
        phase = phase.on_new_problem()
    goal = saved.value(Goal).resumed(options, saved.value(bool, "had_tol"), first_slope(point))
    return State(lineariser, point, phase, control, merit, forcing, evidence, origin, best, goal)


def _stand_in(saved: Saved, context: Context, x: Vector) -> Approximation | None:
    """One that the solver has given up stays so."""
    if not (saved.value(bool, "has_stand_in") or context.options.names_quasi_newton):
        return None
    found = stand_in(context.nlp.evaluator, context.options, x)
    return None if found is None else found.loaded(saved)


def _point(saved: Saved, context: Context) -> tuple[Lineariser, Point]:
    evaluator = context.nlp.evaluator
    multipliers = saved.array("multipliers", evaluator.multiplier_space.size)
    values = evaluator.values(saved.array("x", evaluator.space.size))
    lineariser = lineariser_for(evaluator, context.options, None)
    return lineariser, lineariser.point(context, values, multipliers, _stand_in(saved, context, values.x))


def _barrier_point(saved: Saved, context: Context, bounds: Bounds) -> tuple[Lineariser, Point]:
    evaluator, tiny = context.nlp.evaluator, math.ulp(0.0)
    form = StandardForm(evaluator, *bounds, bounds.variables.clip(saved.array("origin_x", evaluator.space.size)))
    lower, upper = (side.size for side in form.sides)
    parameter = saved.sized(lower=lower, upper=upper).value(BarrierParameter, "barrier")
    if (old := parameter.relaxation) is not None:  # Earlier formats lack its size.
        parameter = replace(parameter, relaxation=Relaxation.of(form, old.offset, old.mu, old.tol))
    barrier, lineariser = Barrier(form, parameter), lineariser_for(evaluator, context.options, form)
    duals = tuple(np.split(saved.array("duals", lower + upper, least=tiny), [lower]))
    scale = saved.array("curvature_scale", form.space.size, least=tiny)
    multipliers = saved.array("multipliers", form.multiplier_space.size)
    values = barrier.values(saved.array("x", form.space.size))
    model = _stand_in(saved, context, barrier.underlying(values).x)
    if model is not None and parameter.mu:
        model = replace(model, is_minimised=False)
    boundary = Boundary.at(barrier, values.x, scale, duals)
    point = lineariser.point(replace(context, nlp=barrier), values, multipliers, model, boundary)
    if saved.has_array("sr1_steps") and not parameter.mu and method_of(model).needs_barrier:  # Options have changed.
        point = with_estimated_multipliers(lineariser, lineariser.without_quasi_newton(point, 1.0))
    return lineariser, point
