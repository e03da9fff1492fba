"""A solve with limits: the equality solver on barrier problems whose μ falls to zero."""

import functools
import math
import zlib
from collections.abc import Callable

import numpy as np

from .._linalg.choice.projectors import Projectors
from .._linalg.operators.base import BorderedOperator
from .._linalg.spaces.vectors import Vector
from .._method.accuracy import newton_steps
from .._method.diagnosis import explain_stall
from .._method.evidence import Origin, Stagnation
from .._method.goal import Goal
from .._method.phases import Optimality, Restoration
from .._method.point import Point
from .._method.reduced import recycler_for
from .._method.remedies import is_nearly_feasible
from .._method.run import Run
from .._method.state import Outcome, State
from .._method.watchdog import Watchdog
from .._model.box import Box
from .._model.evaluator import Evaluator
from .._model.frozen import replace
from .._model.model import Summary
from .._model.options import Options
from .._model.quasi_newton import QuasiNewton
from .._model.result import DETAILS, Result, Status
from .._model.saved import Record, Saved
from . import elastic
from .barrier import Barrier
from .boundary import Boundary
from .degenerate import DEGENERATE, beyond, is_degenerate
from .lineariser import BarrierLineariser, boundary_of, dual_estimate
from .parameter import BarrierParameter
from .schedule import is_nearly_solved, is_predictable, on_next_problem, predicted
from .snap import snapped
from .standard_form import StandardForm
from .start import first_point, interior

# A small problem gets a second attempt after this many Jacobians if its violation has hardly fallen, and after the
# second figure in any case.
_STUCK, _SLOW, _HARDLY = 20, 60, 1e-2
_DESIGN = 100  # Controls.


def choose_run(evaluator: Evaluator, options: Options, x: Vector) -> Run:
    """The run for a problem, whose constraints are counted at x. Limits that limit nothing need no barrier."""
    space, _ = evaluator.space, evaluator.constraints(x)
    box, limits = evaluator.box or Box.checked((None, None), "bounds", x.size), evaluator.limits
    unbounded = space.everywhere(np.isinf([box.lower, box.upper]))
    if unbounded and space.everywhere(np.equal([limits.lower, limits.upper], 0)):
        return Run(evaluator, options)
    if options.rules == "paper":
        raise ValueError("rules is 'paper' for a problem with bounds, which the paper's method cannot take")
    return BarrierRun(evaluator, options, box, limits)


class BarrierRun(Run):
    """A warm start is not extrapolated, as that would cross limits."""

    def __init__(self, evaluator: Evaluator, options: Options, box: Box, limits: Box, is_elastic: bool = False) -> None:
        super().__init__(evaluator, options)
        self._box, self._limits, self._is_elastic = box, limits, is_elastic
        sides = np.concatenate([box.lower, box.upper, limits.lower, limits.upper])
        self.layer_digest = f"{zlib.crc32((sides + 0.0).astype('<f8').tobytes()):08x}"

    def _projectors(self, form: StandardForm, dense_kkt: bool) -> Projectors:
        return Projectors(form.multiplier_space, self.evaluator.work, self._options.linear_solver, dense_kkt=dense_kkt)

    def _first_point(self, x: Vector, warm: Result | None) -> tuple[Point, Origin]:
        form = StandardForm(self.evaluator, self._box, self._limits, x)
        projectors = self._projectors(form, self._is_elastic)
        point = first_point(form, x, self._options, self._options.first_tolerance, projectors, self._quasi_newton, warm)
        return point, Origin(point.values.f, point.length, None)

    def _started_again(self, state: State, x: Vector, projectors: Projectors, restoring: bool) -> State:
        """One step to a cold start at x."""
        old, form = state.point, boundary_of(state.point).barrier.form
        point = first_point(form, x, self._options, old.tolerance, projectors, old.quasi_newton)
        return replace(
            state,
            point=point,
            phase=Optimality(),
            control=self._rules.control(),
            merit=self._rules.merit(),
            watchdog=Watchdog(),
            stagnation=Stagnation(),
            best=state.best.after_move(point, state.penalty, restoring),
            outcome=Outcome(True, form.space.norm(point.values.x - old.values.x), math.nan),
        )

    def _second_attempt(self, state: State) -> State | None:
        """A small problem starts again with dense factors of its KKT matrix, if it has not had them."""
        point, form = state.point, boundary_of(state.point).barrier.form
        if point.lineariser.projectors.dense_kkt or point.projector.holds_hessian or point.quasi_newton:
            return None
        projectors = self._projectors(form, dense_kkt=True)
        if not projectors.takes_dense_kkt(point.jacobian, point.hints):
            return None
        # The origin would only lead back to a degenerate point that has been passed.
        x = form.origin if state.evidence.degenerate_f is None else point.summary.x
        return self._started_again(state, interior(self._box, x, warm=False), projectors, restoring=False)

    def _stepped(self, state: State) -> State:
        fallen = max(_HARDLY * state.forcing.largest_violation, self._options.first_tolerance.feasibility)
        patience = _STUCK if state.point.values.violation > fallen else _SLOW
        patience += _SLOW * (state.evidence.degenerate_f is not None)  # The solve has already started again.
        # A design problem takes many iterations by its nature, and more still with a KKT matrix.
        is_design = state.point.projector.solves_for_state and state.point.projector.dimension >= _DESIGN
        is_slow = self.evaluator.functions.jacobians > patience and not (state.point.meets_tol or is_design)
        return (is_slow and self._second_attempt(state)) or super()._stepped(state)

    def _remedied(self, state: State) -> State | None:
        if is_nearly_feasible(state.point):
            return super()._remedied(state)
        return self._restored(state) or super()._remedied(state) or self._second_attempt(state)

    def _restored(self, state: State) -> State | None:
        """Where the KKT matrix can be solved with, restoration is one step: to the elastic problem's solution."""
        point, form = state.point, boundary_of(state.point).barrier.form
        # A step towards a further row moves the control, and can jam on its limits as one towards a PDE cannot.
        may_jam = isinstance(point.jacobian, BorderedOperator) and not isinstance(state.phase, Restoration)
        is_assembled = point.jacobian.is_assembled and point.hessian is not None and point.hessian.is_assembled
        if self._is_elastic or not (is_predictable(state) or (may_jam and is_assembled)):
            return None
        run = functools.partial(BarrierRun, is_elastic=True)
        if (
            found := elastic.least_violation(
                form, form.slacks.x(point.values.x), self._options, point.tolerance.feasibility, run
            )
        ) is None:
            return None
        state = self._started_again(state, found.x, point.lineariser.projectors, restoring=True)
        if not found.is_minimum:
            return state
        return explain_stall(replace(state, phase=Restoration(state.point.values.violation, state.point.length)))

    def _next(self, state: State) -> State:
        state = super()._next(self._guarded(predicted, state))
        while state.outcome is None and state.ending is not None and state.ending.status is Status.STALLED:
            point, barrier = state.point, boundary_of(state.point).barrier
            # A stall does not count if μ was bound to fall anyway.
            counts = barrier.parameter.mu <= point.tolerance.optimality or is_predictable(state)
            if (parameter := barrier.parameter.after_stall(barrier.form, dual_estimate(point), counts)) is None:
                return state
            state = self._guarded(functools.partial(self._after_stall, parameter), replace(state, ending=None))
            state = super()._next(self._guarded(self._assessed, state))
        if state.outcome is not None and state.outcome.accepted:
            state = self._guarded(self._lowered_if_nearly_solved, state)
        return state

    def _assessed(self, state: State) -> State:
        """Multipliers without a limit certify nothing: f may fall beyond the point, where the barrier cannot pass."""
        if not (state.point.meets_tol and state.evidence.degenerate_f is None and is_degenerate(state)):
            state = super()._assessed(state)
            if state.ending is None or state.ending.status is not Status.CONVERGED or not is_degenerate(state):
                return state
        point, form = state.point, boundary_of(state.point).barrier.form
        if (x := beyond(state, self._newton_step(state))) is None:
            state = state if state.ending else super()._assessed(state)
            if state.ending is None or state.ending.status is not Status.CONVERGED:
                return state
            detail = state.ending.detail or DETAILS[state.ending.status]
            return state.ended(state.ending.status, f"{detail}. {DEGENERATE}")
        state = replace(state, ending=None, evidence=state.evidence.past_degenerate(point.summary.f))
        goal = (
            Goal(self._options.first_tolerance, True)
            if self._options.fixed_tol is self._options.rtol is None
            else state.goal
        )
        again = self._started_again(state, interior(form.box, x, warm=False), point.lineariser.projectors, False)
        return super()._assessed(replace(again, goal=goal))

    def _newton_step(self, state: State) -> Vector:
        return np.add(*newton_steps(state, self._workspace)[1])

    def on_bounds(self, state: State) -> Summary | None:
        return snapped(state.point, lambda: self._newton_step(state))

    def _after_stall(self, parameter: BarrierParameter, state: State) -> State:
        """No step will bring the multipliers up to date, so they are estimated afresh."""
        state = on_next_problem(state, parameter, None)
        point = state.point.lineariser.with_estimated_multipliers(state.point)
        return replace(state, point=point, control=state.control.without_radius())

    def _lowered_if_nearly_solved(self, state: State) -> State:
        if is_predictable(state) or not is_nearly_solved(state):
            return state
        boundary = boundary_of(state.point)
        parameter = boundary.barrier.parameter.lowered(boundary.barrier.form, dual_estimate(state.point))
        return self._guarded(self._assessed, on_next_problem(state, parameter, boundary.duals))

    def _save_point(self, point: Point, prefix: str) -> Record:
        return {**super()._save_point(point, prefix), f"{prefix}duals": np.concatenate(boundary_of(point).duals)}

    def save(self, state: State) -> Record:
        boundary = boundary_of(state.point)
        own: Record = {"origin_x": boundary.barrier.form.origin, "curvature_scale": boundary.scale}
        if state.point.lineariser.projectors.dense_kkt:
            own["dense_kkt"] = True
        return {**super().save(state), **boundary.barrier.parameter.save(), **own}

    def _point_loader(self, saved: Saved, quasi_newton: QuasiNewton | None) -> Callable[[str], Point]:
        origin = self._box.clip(saved.array("origin_x", self._box.lower.size))
        form = StandardForm(self.evaluator, self._box, self._limits, origin)
        projectors = self._projectors(form, dense_kkt=saved.flag("dense_kkt"))
        barrier = Barrier(form, BarrierParameter.load(saved, form))
        lineariser = BarrierLineariser(
            barrier,
            self._options,
            self._options.first_tolerance,
            projectors,
            False,
            recycler_for(self.evaluator, self._options),
        )
        scale = saved.array("curvature_scale", form.space.size, least=math.ulp(0.0))
        (lower, upper), rows = (side.size for side in form.sides), form.multiplier_space.size

        def load(prefix: str) -> Point:
            z, multipliers = saved.array(f"{prefix}x", form.space.size), saved.array(f"{prefix}multipliers", rows)
            duals = tuple(np.split(saved.array(f"{prefix}duals", lower + upper, least=math.ulp(0.0)), [lower]))
            values = lineariser.model.values(z)
            return lineariser.point(
                values, multipliers, quasi_newton, Boundary.at(lineariser.model, values.x, scale, duals)
            )

        return load
