"""A solve with bounds: the equality solver on barrier problems whose μ falls to zero."""

import functools
import math
import zlib

import numpy as np

from .._api.options import Options
from .._api.result import DETAILS, Result, Status
from .._data.box import Box
from .._data.frozen import replace
from .._data.saved import Record, Saved
from .._data.values import Summary
from .._evaluation.evaluator import Evaluator
from .._linalg.plan.history import History
from .._linalg.spaces.vectors import Vector
from .._method.loop.run import Run
from .._method.points.lineariser import Lineariser
from .._method.points.point import Context, Point
from .._method.states.evidence import Origin
from .._method.states.goal import Goal
from .._method.states.phases import Optimality
from .._method.states.set_up import SetUp
from .._method.states.state import Outcome, Restoration, State
from .._method.stopping.accuracy import newton_steps
from .barrier import Barrier
from .boundary import Boundary
from .degenerate import DEGENERATE, beyond, is_degenerate
from .lineariser import BarrierLineariser, barrier_of, boundary_of
from .parameter import BarrierParameter
from .schedule import is_nearly_solved, is_predictable, on_next_problem, predicted
from .snap import snapped
from .standard_form import StandardForm
from .start import first_point, interior


def choose_run(evaluator: Evaluator, options: Options, x: Vector) -> Run:
    """The run for a problem, whose constraints are counted at x. Bounds that limit nothing need no barrier."""
    space, _ = evaluator.space, evaluator.constraints(x)
    box, row_bounds = evaluator.box, evaluator.row_bounds
    unbounded = box is None or bool(np.isinf(box.lower).all() and np.isinf(box.upper).all())
    if space.team.all(unbounded and not (row_bounds.lower.any() or row_bounds.upper.any())):
        return Run(evaluator, options)
    if options.follows_paper:
        raise ValueError("rules is 'paper' for a problem with bounds, which the paper's method cannot take")
    return BarrierRun(evaluator, options, box or Box.unlimited(x.size), row_bounds)


class BarrierRun(Run):
    """A warm start is not extrapolated, as that would cross bounds."""

    def __init__(self, evaluator: Evaluator, options: Options, box: Box, row_bounds: Box) -> None:
        super().__init__(evaluator, options)
        self._box, self._row_bounds = box, row_bounds
        sides = np.concatenate([box.lower, box.upper, row_bounds.lower, row_bounds.upper])
        self.layer_digest = f"{zlib.crc32((sides + 0.0).astype('<f8').tobytes()):08x}"

    def _first_point(
        self, x: Vector, warm: Result | None, set_up: SetUp | None, nearer: Vector | None
    ) -> tuple[Lineariser, Point, Origin]:
        form = StandardForm(self.evaluator, self._box, self._row_bounds, x)
        lineariser: Lineariser = BarrierLineariser.of(self.evaluator, form.multiplier_space, self._options)
        history = History()
        if set_up is not None:
            jacobian = form.slacks.jacobian(self.evaluator.jacobian(x))
            lineariser, history = set_up.handed_to(lineariser, self.evaluator, jacobian, form.multiplier_space)
        point = first_point(lineariser, form, self._context(history), x, self._stand_in(x, set_up), warm, nearer)
        return lineariser, point, Origin(point.summary.f, point.length, None)

    def _started_again(self, state: State, x: Vector) -> State:
        """One step to a cold start at x."""
        old, form = state.point, barrier_of(state.point).form
        point = first_point(state.lineariser, form, old.context, x, old.quasi_newton)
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
        return BarrierRun(evaluator, options, evaluator.box, evaluator.row_bounds)

    def _next(self, state: State) -> State:
        state = super()._next(self._guarded(predicted, state))
        while (
            not isinstance(state.phase, Restoration)
            and state.outcome is None
            and state.ending is not None
            and state.ending.status is Status.STALLED
        ):
            point, barrier = state.point, barrier_of(state.point)
            # A stall does not count if μ was bound to fall anyway.
            counts = barrier.parameter.mu <= point.tolerance.optimality or is_predictable(state)
            if (parameter := barrier.parameter.after_stall(barrier.form, point.slope, counts)) is None:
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
        point, form = state.point, barrier_of(state.point).form
        if (x := beyond(state, self._newton_step(state))) is None:
            state = state if state.ending else super()._assessed(state)
            if state.ending is None or state.ending.status is not Status.CONVERGED:
                return state
            detail = state.ending.detail or DETAILS[state.ending.status]
            return state.ended(state.ending.status, f"{detail}. {DEGENERATE}")
        state = replace(state, ending=None, evidence=state.evidence.past_degenerate(point.summary.f))
        finds_its_own = self._options.fixed_tol is None and self._options.rtol is None
        goal = Goal(self._options.first_tolerance, is_provisional=True) if finds_its_own else state.goal
        again = self._started_again(state, interior(form.box, x, warm=False))
        return super()._assessed(replace(again, goal=goal))

    def _newton_step(self, state: State) -> Vector:
        return np.add(*newton_steps(state, self._workspace)[1])

    def on_bounds(self, state: State) -> Summary | None:
        return snapped(state.point, lambda: self._newton_step(state))

    def _after_stall(self, parameter: BarrierParameter, state: State) -> State:
        """No step will bring the multipliers up to date, so they are estimated afresh."""
        state = on_next_problem(state, parameter, None)
        point = state.lineariser.with_estimated_multipliers(state.point)
        return replace(state, point=point, control=state.control.without_radius())

    def _lowered_if_nearly_solved(self, state: State) -> State:
        if isinstance(state.phase, Restoration) or not barrier_of(state.point).parameter.mu:
            return state
        if is_predictable(state) or not is_nearly_solved(state):
            return state
        boundary = boundary_of(state.point)
        parameter = boundary.barrier.parameter.lowered(boundary.barrier.form, state.point.slope)
        return self._guarded(self._assessed, on_next_problem(state, parameter, boundary.duals))

    def save(self, state: State) -> Record:
        boundary = boundary_of(state.point)
        own = {"origin_x": boundary.barrier.form.origin, "curvature_scale": boundary.scale}
        own["duals"] = np.concatenate(boundary.duals)
        return {**super().save(state), **boundary.barrier.parameter.save(), **own}

    def _loaded_point(self, saved: Saved, context: Context) -> tuple[Lineariser, Point]:
        origin, tiny = self._box.clip(saved.array("origin_x", self._box.lower.size)), math.ulp(0.0)
        form = StandardForm(self.evaluator, self._box, self._row_bounds, origin)
        barrier = Barrier(form, BarrierParameter.load(saved, form))
        lineariser = BarrierLineariser.of(self.evaluator, form.multiplier_space, self._options)
        lower, upper = (side.size for side in form.sides)
        duals = tuple(np.split(saved.array("duals", lower + upper, least=tiny), [lower]))
        scale = saved.array("curvature_scale", form.space.size, least=tiny)
        multipliers = saved.array("multipliers", form.multiplier_space.size)
        values = barrier.values(saved.array("x", form.space.size))
        boundary = Boundary.at(barrier, values.x, scale, duals)
        model = self._loaded_stand_in(saved, barrier.underlying(values).x)
        if model is not None and barrier.parameter.mu:
            model = replace(model, is_minimised=False)
        point = lineariser.point(replace(context, nlp=barrier), values, multipliers, model, boundary)
        if saved.has_array("sr1_steps") and not (
            barrier.parameter.mu or point.minimises_model
        ):  # Options have changed.
            point = lineariser.without_quasi_newton(point, 1.0)
        return lineariser, point

    def barrier_parameter(self, state: State) -> float:
        barrier = barrier_of(state.point)
        return barrier.parameter.mu * self.evaluator.scaling.objective if barrier.form.total_share else 0.0
