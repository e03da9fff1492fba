"""A solve with limits: the equality solver on barrier problems whose μ falls to zero."""

import functools
import math
import zlib

import numpy as np

from .._linalg.choice.projectors import Projectors
from .._linalg.spaces.vectors import Vector
from .._method.accuracy import newton_steps
from .._method.evidence import Origin
from .._method.goal import Goal
from .._method.phases import Optimality, Restoration
from .._method.point import Point
from .._method.reduced import recycler_for
from .._method.run import Run
from .._method.state import Outcome, State
from .._model.box import Box
from .._model.evaluator import Evaluator
from .._model.frozen import replace
from .._model.model import Summary
from .._model.options import Options
from .._model.quasi_newton import QuasiNewton
from .._model.result import DETAILS, Result, Status
from .._model.saved import Record, Saved
from .barrier import Barrier
from .boundary import Boundary
from .degenerate import DEGENERATE, beyond, is_degenerate
from .lineariser import BarrierLineariser, boundary_of, dual_estimate
from .parameter import BarrierParameter
from .schedule import is_nearly_solved, is_predictable, on_next_problem, predicted
from .snap import snapped
from .standard_form import StandardForm
from .start import first_point, interior


def choose_run(evaluator: Evaluator, options: Options, x: Vector) -> Run:
    """The run for a problem, whose constraints are counted at x. Limits that limit nothing need no barrier."""
    space, _ = evaluator.space, evaluator.constraints(x)
    box, limits = evaluator.box or Box.unlimited(x.size), evaluator.limits
    unbounded = space.everywhere(np.isinf([box.lower, box.upper]))
    if unbounded and space.everywhere(np.equal([limits.lower, limits.upper], 0)):
        return Run(evaluator, options)
    if options.rules == "paper":
        raise ValueError("rules is 'paper' for a problem with bounds, which the paper's method cannot take")
    return BarrierRun(evaluator, options, box, limits)


class BarrierRun(Run):
    """A warm start is not extrapolated, as that would cross limits."""

    def __init__(self, evaluator: Evaluator, options: Options, box: Box, limits: Box) -> None:
        super().__init__(evaluator, options)
        self._box, self._limits = box, limits
        sides = np.concatenate([box.lower, box.upper, limits.lower, limits.upper])
        self.layer_digest = f"{zlib.crc32((sides + 0.0).astype('<f8').tobytes()):08x}"

    def _projectors(self, form: StandardForm) -> Projectors:
        return Projectors(form.multiplier_space, self.evaluator.work, self._options.linear_solver)

    def _first_point(self, x: Vector, warm: Result | None) -> tuple[Point, Origin]:
        form = StandardForm(self.evaluator, self._box, self._limits, x)
        projectors = self._projectors(form)
        point = first_point(form, x, self._options, self._options.first_tolerance, projectors, self._quasi_newton, warm)
        return point, Origin(point.summary.f, point.length, None)

    def _started_again(self, state: State, x: Vector) -> State:
        """One step to a cold start at x."""
        old, form = state.point, boundary_of(state.point).barrier.form
        point = first_point(form, x, self._options, old.tolerance, old.lineariser.projectors, old.quasi_newton)
        return replace(
            state,
            point=point,
            phase=Optimality(),
            control=self._rules.control(),
            merit=self._rules.merit(),
            best=state.best.after_move(point, state.penalty, False),
            outcome=Outcome(True, form.space.norm(point.values.x - old.values.x), math.nan),
        )

    def _like(self, evaluator: Evaluator, options: Options) -> Run:
        assert evaluator.box is not None
        return BarrierRun(evaluator, options, evaluator.box, evaluator.limits)

    def _next(self, state: State) -> State:
        state = super()._next(self._guarded(predicted, state))
        while (
            not isinstance(state.phase, Restoration)
            and state.outcome is None
            and state.ending is not None
            and state.ending.status is Status.STALLED
        ):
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
        if not self._may_restore:
            return super()._assessed(state)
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
        again = self._started_again(state, interior(form.box, x, warm=False))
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
        if isinstance(state.phase, Restoration) or is_predictable(state) or not is_nearly_solved(state):
            return state
        boundary = boundary_of(state.point)
        parameter = boundary.barrier.parameter.lowered(boundary.barrier.form, dual_estimate(state.point))
        return self._guarded(self._assessed, on_next_problem(state, parameter, boundary.duals))

    def save(self, state: State) -> Record:
        boundary = boundary_of(state.point)
        own = {"origin_x": boundary.barrier.form.origin, "curvature_scale": boundary.scale}
        own["duals"] = np.concatenate(boundary.duals)
        return {**super().save(state), **boundary.barrier.parameter.save(), **own}

    def _loaded_point(self, saved: Saved, quasi_newton: QuasiNewton | None) -> Point:
        evaluator, options, tiny = self.evaluator, self._options, math.ulp(0.0)
        origin = self._box.clip(saved.array("origin_x", self._box.lower.size))
        form = StandardForm(evaluator, self._box, self._limits, origin)
        barrier = Barrier(form, BarrierParameter.load(saved, form))
        recycler = recycler_for(evaluator, options)
        lineariser = BarrierLineariser(
            barrier, options, options.first_tolerance, self._projectors(form), False, recycler
        )
        lower, upper = (side.size for side in form.sides)
        duals = tuple(np.split(saved.array("duals", lower + upper, least=tiny), [lower]))
        scale = saved.array("curvature_scale", form.space.size, least=tiny)
        multipliers = saved.array("multipliers", form.multiplier_space.size)
        values = barrier.values(saved.array("x", form.space.size))
        return lineariser.point(values, multipliers, quasi_newton, Boundary.at(barrier, values.x, scale, duals))
