"""The restoration phase: the same loop on the elastic problem, until the violation has fallen."""

import math
from collections.abc import Callable

from ..._api.options import Options
from ..._api.result import Status
from ..._data.frozen import replace
from ..._data.saved import Record, Saved
from ..._evaluation.evaluator import Evaluator
from ..._linalg.spaces.vectors import Vector
from ..methods.choice import with_estimated_multipliers
from ..points.point import Point
from ..states.evidence import Incumbent
from ..states.phases import Optimality
from ..states.state import Loop, Outcome, Restoration, State
from ..stopping.diagnosis import derivative_fault, explain_stall
from .elastic import Elastic, Scales
from .escape import by_newton, less_infeasible

MakeRun = Callable[[Evaluator, Options], Loop]

# The phase ends when it has left this share of the violation.
_RESTORED = 0.5
# The elastic problem is solved to this tolerance ...
_TOL = 1e-8
# ... or with differences to this one.
_DIFFERENCED_TOL = 3e-6
# If rounding forbids that, this one shows a minimum too.
_STATIONARY = 1e-5
_PREFIX = "elastic_"


def begun(state: State) -> State:
    point = state.lineariser.restarted(state.point, state.point.values.x)
    return replace(state, point=point, phase=Restoration(point.values.violation))


def _run(make_run: MakeRun, point: Point, elastic: Elastic) -> Loop:
    given, tol = point.options, _TOL if point.evaluator.functions.has_first_derivatives else _DIFFERENCED_TOL
    options = Options(tol=tol, linear_solver=given.linear_solver, lanczos_memory=given.lanczos_memory)
    return make_run(Evaluator(elastic), replace(options, check_derivatives=False))


def restore(state: State, phase: Restoration, make_run: MakeRun) -> State:
    """One iteration on the elastic problem, unless Newton's method can spare them all."""
    old, run, inner = state.point, phase.run, phase.inner
    if run is None or inner is None:
        if (x := by_newton(old)) is not None:
            return _jumped(state, phase, x)
        elastic = Elastic(old.nlp, Scales.at(old))
        run = _run(make_run, old, elastic)
        inner = run.start(elastic.start(old.values.x), None)
    inner = replace(inner, outcome=None) if inner.ending else run.advance(inner)
    state = replace(state, phase=replace(phase, run=run, inner=inner), outcome=inner.outcome)
    state = replace(state, evidence=state.evidence.in_restoration(inner.evidence))
    if inner.outcome is None:
        return _ended(state, inner)
    if inner.outcome.accepted:
        state = _moved(state, inner.point.values.x[: old.values.x.size])
    is_over = state.point.values.violation <= _RESTORED * phase.first_violation or state.point.is_feasible
    return _left(state, phase) if is_over else state


def _moved(state: State, x: Vector) -> State:
    point = state.lineariser.restarted(state.point, x)
    return replace(state, point=point, best=state.best.after_move(point, state.penalty, restoring=True))


def _jumped(state: State, phase: Restoration, x: Vector) -> State:
    outcome = Outcome(True, state.point.space.norm(x - state.point.values.x), math.nan)
    return _left(_moved(replace(state, outcome=outcome), x), phase)


def _left(state: State, phase: Restoration) -> State:
    return replace(
        state,
        point=with_estimated_multipliers(state.lineariser, state.lineariser.resumed(state.point)),
        phase=Optimality(),
        control=state.control.restarted().in_new_norm(),
        merit=state.merit.after_restoration(phase.first_violation),
    )


def _ended(state: State, inner: State) -> State:
    """The state without an outcome if the violation is at a minimum or steps have stalled, for a remedy to be tried."""
    assert inner.ending is not None
    if inner.ending.status is Status.STALLED and (fault := derivative_fault(state.point)):
        return state.ended(Status.BAD_DERIVATIVES, fault)
    is_stuck = inner.ending.status in (Status.CONVERGED, Status.STALLED, Status.NON_FINITE)
    return state if is_stuck else replace(state, ending=inner.ending)


def concluded(state: State, phase: Restoration) -> State:
    """No remedy is left. Before the problem is called infeasible, other places are searched."""
    point, inner = state.point, phase.inner
    if (x := less_infeasible(point, state.origin.x)) is not None:
        return _jumped(replace(state, origin=state.origin.spent()), phase, x)
    return explain_stall(state, is_least_violation=inner is not None and inner.point.summary.optimality <= _STATIONARY)


def save(phase: Restoration) -> Record:
    own = {"restoring_from": phase.first_violation, "restoration_restarts": phase.restarts}
    if phase.run is None or phase.inner is None:
        return own
    elastic = phase.run.evaluator.functions
    assert isinstance(elastic, Elastic)
    record = {
        **phase.run.save(phase.inner),
        **{f"first_{name}_scale": each for name, each in elastic.scales._asdict().items()},
    }
    return own | {_PREFIX + name: value for name, value in record.items()}


def load(saved: Saved, point: Point, make_run: MakeRun) -> Restoration:
    phase = Restoration(saved.number("restoring_from"), restarts=saved.value("restoration_restarts", int))
    own = saved.within(_PREFIX)
    if not own.has_array("x"):
        return phase
    elastic = Elastic(point.nlp, Scales(*(own.number(f"first_{name}_scale", 1e-300) for name in Scales._fields)))
    run = _run(make_run, point, elastic)
    best = Incumbent.load(own, elastic.space.size, elastic.multiplier_space.size)
    return replace(phase, run=run, inner=run.load(own, best))
