"""The restoration phase: undamped Newton steps on c, or else the same loop on the elastic problem.

That is min ½‖r‖² subject to c(x) − r = 0 and the bounds. Its Jacobian [J, −I] has full rank and is of J's own kind.
Descent on it cannot cross a ridge of the violation, nor leave a point where that is flat. Undamped steps can.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._api.options import Options
from .._api.problem import Problem
from .._api.result import Status
from .._data.box import WARM_MARGIN, Box
from .._data.convert import Caller
from .._data.records import replace
from .._data.saved import Positive, Record, Saved, record_of
from .._evaluation.evaluator import NLP, Evaluator
from .._evaluation.functions import Functions
from .._evaluation.slacks import Slacks
from .._linalg.formulations import Hints, History, Switch
from .._linalg.operators.base import Operator
from .._linalg.planner import Planner
from .._linalg.space import Space, Vector, diagonal_space
from .._linalg.team import NonFinite, SolveFailure
from .certify import derivative_fault, explain_stall
from .point import Point
from .state import Loop, Optimality, Outcome, Restoration, State
from .steps.choice import with_estimated_multipliers

# Multipliers are made this much larger for the Hessian, so that the rounding error of taking off f's part is small.
_AMPLIFICATION = 2.0**20

# Newton's method gets this many steps from the point ...
_STEPS_FROM_POINT = 4
# ... this many from the solve's start ...
_STEPS_FROM_START = 80
# ... and this many from each side of a minimum.
_STEPS_FROM_SIDE = 8
# What it finds must leave at most this share of the violation.
_LEFT = 0.01
# A variable with less room than this multiple of a typical entry of x moves that much less than a free one.
_NEAR_BOUND = 100.0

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


@dataclass(frozen=True)
class Scales:
    """The units of an elastic problem, in which its first violation and its first gradient are 1."""

    violation: Positive
    length: Positive  # The move in x that would change c by as much.

    @classmethod
    def at(cls, point: Point) -> Self:
        space, violation, rough = point.space, point.values.violation, point.space.random(9)
        slope = point.multiplier_space.dual_norm(point.jacobian.apply(rough)) / space.norm(rough)
        return cls(violation, violation / max(slope, violation / point.length))


class Elastic(Functions):
    """Its variables are z = (x, r). The user's functions count and check themselves."""

    is_elastic = True

    def __init__(self, nlp: NLP, scales: Scales) -> None:
        nlp.space.device.require_host("restoration")
        self._nlp, self.scales, n, rows = nlp, scales, nlp.space.size, nlp.multiplier_space
        problem = Problem(self._objective, self._gradient, self._constraints, self._jacobian, self._hessian)
        super().__init__(problem, n + rows.size, nlp.evaluator.work)
        self.call = Caller(nlp.space.team)  # Its time is the library's own.
        self._bounds = box = nlp.box or Box.unlimited(nlp.space)
        self._slacks = slacks = Slacks(Box.unlimited(nlp.space), Box.unlimited(rows), nlp.space, rows)
        weights = scales.violation**2 * rows.diagonal()
        self._curvature = scales.length / weights
        self.space = slacks.space(nlp.space, scales.length * self._curvature)
        self.multiplier_space = diagonal_space(weights, rows.team)
        self.box = Box(slacks.join(box.lower, -np.inf), slacks.join(box.upper, np.inf))
        self.row_bounds, self.patterns = Box(np.zeros(rows.size), np.zeros(rows.size)), (None, None)

    def start(self, x: Vector) -> Vector:
        """A feasible point."""
        x = self._bounds.interior(x, WARM_MARGIN)
        return self._slacks.join(x, self._nlp.constraints(x))

    def x(self, z: Vector) -> Vector:
        return z[: self._slacks.size]

    def _r(self, z: Vector) -> Vector:
        return z[self._slacks.size :]

    def tally(self, name: str) -> Callable[[], None]:
        return lambda: None

    def _objective(self, z: Vector) -> float:
        self._nlp.values(self.x(z))  # A point at which f is not finite is refused here too.
        return self.multiplier_space.pair(self._curvature * self._r(z), self._r(z)) / 2

    def _gradient(self, z: Vector) -> Vector:
        return self._slacks.join(np.zeros(self._slacks.size), self._curvature * self._r(z))

    def _constraints(self, z: Vector) -> Vector:
        return self._nlp.constraints(self.x(z)) - self._r(z)

    def _jacobian(self, z: Vector) -> Operator:
        return self._slacks.jacobian(self._nlp.recovered(self.x(z), self._nlp.jacobian(self.x(z))))

    def _hessian(self, z: Vector, multipliers: Vector) -> Operator:
        curvature = self._nlp.constraint_hessian(self.x(z), -multipliers, _AMPLIFICATION)
        return self._slacks.hessian(curvature, self._slacks.join(np.zeros(self._slacks.size), self._curvature))


def _sides(point: Point) -> list[Vector]:
    """Two points a typical length away, on opposite sides, as far as the bounds allow."""
    side = point.space.random(2)
    side *= point.length / point.space.norm(side)
    return [_allowed(point, point.values.x, sign * side) for sign in (1, -1)]


def has_linear_constraints(point: Point) -> bool:
    """It costs one evaluation of them."""
    nlp, norm, there = point.nlp, point.multiplier_space.dual_norm, _sides(point)[0]
    with contextlib.suppress(NonFinite):
        linear = point.jacobian.apply(there - point.values.x)
        return norm(nlp.constraints(there) - point.values.c - linear) <= 1e-9 * norm(linear)
    return False


def by_newton(point: Point) -> Vector | None:
    """Steps from the point itself. They solve a PDE for its state, however far away that is, unless solves are slow."""

    def give_up() -> None:
        raise SolveFailure("the search is not worth a long iteration")

    return _newton_search(point, point.values.x, _STEPS_FROM_POINT, give_up)


def less_infeasible(point: Point, start: Vector | None) -> Vector | None:
    """From a local minimum of the violation, a point that has far less. With linear constraints there is none."""
    if has_linear_constraints(point):
        return None
    searches = [(start, _STEPS_FROM_START), *((each, _STEPS_FROM_SIDE) for each in _sides(point))]
    for origin, steps in searches:
        if origin is not None and (found := _newton_search(point, origin, steps, lambda: None)) is not None:
            return found
    return None


def _affine_scaling(point: Point, x: Vector) -> Space:
    """The norm in which variables move in proportion to their room."""
    space, box = point.space, point.nlp.box
    if box is None:
        return space
    near = _NEAR_BOUND * point.length / space.norm(space.ones())
    return space.plus(space.diagonal() * (near / np.maximum(box.room(x), 1e-6 * near)) ** 2)


def _allowed(point: Point, x: Vector, step: Vector) -> Vector:
    return x + step if point.nlp.box is None else point.nlp.box.towards(x, x + step)


def _newton_search(point: Point, x: Vector, steps: int, slow: Callable[[], None]) -> Vector | None:
    """The most feasible point that undamped steps from x meet, if that is feasible enough."""
    nlp, space, best = point.nlp, point.space, None
    planner = Planner(nlp.multiplier_space, nlp.evaluator.work, point.options.linear_solver, literal=True)
    least = _LEFT * point.values.violation
    with contextlib.suppress(NonFinite, SolveFailure, Switch):
        values = nlp.values(x)
        for _ in range(steps):
            nlp.evaluator.work.check_time()
            x = values.x
            jacobian, hints = nlp.recovered(x, nlp.jacobian(x)), Hints(_affine_scaling(point, x), slow=slow)
            step = planner.at_new_point(jacobian, hints, History())[0].least_norm(values.c, 1e-6)
            if not space.norm(step) > 1e-12 * space.norm(x):
                break
            values = nlp.values(_allowed(point, x, step))
            if values.violation <= least:
                best, least = values.x, values.violation
            if values.tested_violation <= point.tolerance.feasibility:
                return values.x
    return best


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
    point = with_estimated_multipliers(state.lineariser, state.lineariser.resumed(state.point))
    control, merit = state.control.restarted().in_new_norm(), state.merit.after_restoration(phase.first_violation)
    return replace(state, point=point, phase=Optimality(), control=control, merit=merit)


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
    record = phase.run.save(phase.inner) | record_of(elastic.scales, "scale")
    return own | {_PREFIX + name: value for name, value in record.items()}


def load(saved: Saved, point: Point, make_run: MakeRun) -> Restoration:
    phase = Restoration(saved.value(float, "restoring_from"), restarts=saved.value(int, "restoration_restarts"))
    own = saved.within(_PREFIX)
    if not own.has_array("x"):
        return phase
    run = _run(make_run, point, Elastic(point.nlp, own.value(Scales, "scale")))
    return replace(phase, run=run, inner=run.load(own))
