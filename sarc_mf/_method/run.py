"""One solve, with or without bounds: what surrounds each pass of Algorithm 1, and when μ changes."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._api.options import Options
from .._api.result import Result, Status
from .._data.records import Summary, WarmStart, replace
from .._data.saved import Record, Saved
from .._evaluation.evaluator import Evaluator
from .._evaluation.functions import Asymmetric
from .._linalg.formulations import Switch
from .._linalg.space import EPS, Vector
from .._linalg.team import CHECKS, NonFinite, OutOfEvaluations, OutOfTime, SolveFailure
from . import restoration
from .accuracy import judged, newton_steps, settled
from .barrier.boundary import Boundary, Duals
from .barrier.form import Bounds
from .barrier.mu import on_predicted_barrier
from .barrier.points import BarrierLineariser, barrier_of, boundary_of, snapped
from .barrier.problem import BarrierParameter
from .certify import certify, derivative_fault, explain_stall
from .iteration import iterate
from .point import Point, Verdict
from .radius import is_feasible_enough
from .remedies import RULES, is_nearly_feasible, with_other_solver, with_patience_checked
from .saving import loaded_state, saved_form
from .start import Extrapolation, beyond, first_state, is_degenerate, started_again, with_degenerate_message
from .state import LeavingSaddle, Optimality, Outcome, Restoration, SetUp, State, Workspace
from .steps.choice import method_for, prepared, with_estimated_multipliers

# A barrier problem is nearly solved once a Newton step would lower it by less than this many duality gaps.
_NEARLY_SOLVED = 10.0

# A step off a saddle begins a new descent if it gains this share of f's fall so far.
_VISIBLE_GAIN = 1e-6
# The layers below raise these. Each leads to another linear solver, or to an ending.
_SIGNALS = (Switch, SolveFailure, OutOfTime, NonFinite, Asymmetric, MemoryError)


def _is_predicted(state: State) -> bool:
    return method_for(state.point).predicts_mu(state)


def _has_barrier(state: State) -> bool:
    return isinstance(state.point.limiter, Boundary) and not isinstance(state.phase, Restoration)


def reported_mu(point: Point) -> float:
    """In the user's units."""
    return barrier_of(point).parameter.mu * point.evaluator.scaling.objective if point.hints.has_logarithms else 0.0


def with_predicted_mu(state: State) -> State:
    if not _is_predicted(state) or boundary_of(state.point).is_predicted:
        return state
    state = replace(state, point=prepared(state.lineariser, state.point))
    return replace(state, point=on_predicted_barrier(state.point)) if _is_predicted(state) else state


def with_lowered_mu(state: State) -> State | None:
    """None unless it is time for that."""
    if not _has_barrier(state) or _is_predicted(state):
        return None
    boundary = boundary_of(state.point)
    barrier = boundary.barrier
    if not (barrier.parameter.mu and _is_nearly_solved(state.point)):
        return None
    return _on_next_problem(state, barrier.parameter.lowered(barrier.form, state.point.slope), boundary.duals)


def _is_nearly_solved(point: Point) -> bool:
    """Whether what is left to gain at this μ is within a few duality gaps. All terms are in f's units."""
    boundary, space, summary, tolerance = boundary_of(point), point.space, point.summary, point.tolerance
    if point.is_feasible and summary.optimality <= tolerance.optimality and summary.violation > tolerance.feasibility:
        return True  # Only the relaxation of the constraints is left.
    barrier, diagonal = boundary.barrier, boundary.latest_scale * space.diagonal() + boundary.curvature
    decrement = space.pair(point.residual, point.residual / diagonal)
    violation = 0.0 if is_feasible_enough(point) else point.values.violation
    left = decrement + barrier.multiplier_space.norm(point.multipliers) * violation
    return 0 < left <= _NEARLY_SOLVED * barrier.parameter.mu * barrier.form.total_share or violation + left == 0


def mu_after_stall(state: State) -> BarrierParameter | None:
    """None if there is no barrier, or it has stalled too often."""
    if not _has_barrier(state):
        return None
    point, barrier = state.point, barrier_of(state.point)
    # A stall does not count if μ was bound to fall anyway.
    counts = barrier.parameter.mu <= point.tolerance.optimality or _is_predicted(state)
    return barrier.parameter.after_stall(barrier.form, point.slope, counts)


def on_barrier_after_stall(parameter: BarrierParameter, state: State) -> State:
    """No step will bring the multipliers up to date, so they are estimated afresh."""
    state = _on_next_problem(state, parameter, None)
    point = with_estimated_multipliers(state.lineariser, state.point)
    return replace(state, point=point, control=state.control.without_radius())


def _on_next_problem(state: State, parameter: BarrierParameter, duals: Duals | None) -> State:
    """The same z, as a point of the barrier problem with this parameter."""
    old = state.point
    assert isinstance(state.lineariser, BarrierLineariser)
    point = state.lineariser.on_barrier(old, parameter, old.values.x, old.multipliers, duals)
    point = replace(point, gauss_newton=old.gauss_newton)
    return replace(state, point=point, phase=state.phase.on_new_problem())


def limit_status(signal: OutOfTime) -> Status:
    return Status.EVALUATION_LIMIT if isinstance(signal, OutOfEvaluations) else Status.TIME_LIMIT


class Run:
    """Makes each state from the one before."""

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        """The evaluator has counted its constraints."""
        self.evaluator, self._options, self._rules = evaluator, options, RULES[options.rules]
        self.bounds = Bounds.of(evaluator)
        if self.bounds is not None and options.follows_paper:
            raise ValueError("rules is 'paper' for a problem with bounds, which the paper's method cannot take")
        self._workspace, self._is_unfinished = Workspace(), False
        self._may_restore = not (options.follows_paper or evaluator.functions.is_elastic)
        self._extrapolation: Extrapolation | None = None

    def start(self, x: Vector, warm: Result | None, set_up: SetUp | None = None, nearer: Vector | None = None) -> State:
        """`nearer` is the user's start with less of a margin from the bounds than x has."""
        state, self._extrapolation = first_state(self.evaluator, self._options, self.bounds, x, warm, set_up, nearer)
        return self._guarded(self._assessed, state)

    def save(self, state: State) -> Record:
        return saved_form(state)

    def load(self, saved: Saved) -> State:
        """Take up a saved state, or raise `Unfit`."""
        return self._guarded(self._assessed, loaded_state(self.evaluator, self._options, self.bounds, saved, Run))

    def advance(self, state: State) -> State:
        """The state after one more step, or with an ending."""
        before = self._renewed(state)
        state = replace(before, outcome=None, goal=before.goal.unsettled())
        while state.outcome is None and state.ending is None:
            try:
                self.evaluator.work.check_time()
                state = with_predicted_mu(with_patience_checked(state, self._workspace))
                if isinstance(state.phase, Restoration):
                    state = restoration.restore(state, state.phase, Run)
                elif self._may_step(state.phase):
                    state = iterate(state, self._workspace)
                if state.outcome is None and state.ending is None:
                    state = self._remedied(state)
            except _SIGNALS as signal:
                state = self._after(signal, state)
            if state.outcome is None and state.has_stalled:
                state = self._past_stall(state)
        return self._concluded(before, state)

    def _renewed(self, state: State) -> State:
        """An exception may have left the caches, and perhaps the user's simulation, in mid-step."""
        if self._is_unfinished:
            self._workspace.clear()
            state = replace(state, point=state.lineariser.revisited(state.point))
        self._is_unfinished = True
        return state

    def _may_step(self, phase: Optimality) -> bool:
        return not (phase.has_stalled or (self._may_restore and phase.needs_restoration))

    def _remedied(self, state: State) -> State:
        """Where no step can be taken: the state to try again from, or an ending."""
        state = self._first_remedy(state)
        return state if state.outcome or state.ending else self._assessed(state)

    def _first_remedy(self, state: State) -> State:
        shortest = EPS * state.point.length
        if isinstance(state.phase, LeavingSaddle) and (state.control.radius or math.inf) > shortest:
            return replace(state, control=state.control.restarted(shortest))  # Bounds block the way, which refutes it.
        for remedy in self._rules.remedies:
            if remedied := remedy(state, self._workspace):
                return remedied
        if isinstance(state.phase, Restoration):
            return restoration.concluded(state, state.phase)
        if self._may_restore and not is_nearly_feasible(state.point):
            return restoration.begun(state)
        return explain_stall(state)

    def _past_stall(self, state: State) -> State:
        """A barrier problem that has stalled is as solved as it can be, so μ falls."""
        if (parameter := mu_after_stall(state)) is None:
            return state
        lowered = self._guarded(functools.partial(on_barrier_after_stall, parameter), replace(state, ending=None))
        return self._guarded(self._assessed, lowered)

    def _concluded(self, before: State, state: State) -> State:
        """The stopping test after a step, and what follows from that."""
        if isinstance(before.phase, LeavingSaddle):
            state = self._guarded(functools.partial(_past_saddle, before.point.summary.f), state)
        state = self._guarded(self._assessed, state)
        if state.outcome is not None and state.outcome.accepted:
            state = self._guarded(self._with_lower_mu, state)
        state = replace(state, goal=state.goal.after_step(before.point, state.point))
        if state.ending is not None and state.ending.status is Status.NON_FINITE and not state.evidence.non_finite:
            state = _stepped_back(before, state, state.ending.detail)
        if state.has_failed:
            state = self.settling(state)
        elif state.ending is None and state.goal.is_overdue:
            fallen = self.settling(state)
            state = replace(state, goal=state.goal.without_fallback()) if fallen.has_failed else fallen
        self._is_unfinished = False
        return state

    def _with_lower_mu(self, state: State) -> State:
        lowered = with_lowered_mu(state)
        return state if lowered is None else self._guarded(self._assessed, lowered)

    def settling(self, state: State) -> State:
        """The state as it is, unless it can fall back on a tolerance that has been met."""
        return self._guarded(self._assessed, fallen) if (fallen := settled(state)) else state

    def _guarded(self, action: Callable[[State], State], state: State) -> State:
        while state.ending is None:
            try:
                return action(state)
            except _SIGNALS as signal:
                state = self._after(signal, state)
        return state

    def _after(self, signal: Exception, state: State) -> State:
        """The state with another linear solver, or with an ending."""
        if isinstance(signal, Switch | SolveFailure):
            try:
                self.evaluator.work.check_time()
                return with_other_solver(signal, state, self._workspace)
            except _SIGNALS as second:
                signal = second
        if isinstance(signal, OutOfTime):
            return state.ended(limit_status(signal))
        if isinstance(signal, NonFinite):
            return state.ended(Status.NON_FINITE, signal.function)
        if isinstance(signal, Asymmetric):
            return state.ended(Status.BAD_DERIVATIVES, str(signal))
        if not isinstance(signal, MemoryError):
            return state.ended(Status.STALLED)
        if self.evaluator.work.team.distributed:  # The other ranks would wait for ever.
            raise signal
        self._workspace.clear()
        return state.ended(Status.OUT_OF_MEMORY)

    def _assessed(self, state: State) -> State:
        """The state with the ending that its point calls for, if any.

        Multipliers without a limit certify nothing: f may fall beyond the point, where a barrier cannot pass.
        """
        if self.bounds is None or not self._may_restore:
            return self._tested(state)
        if not (state.point.meets_tol and state.evidence.degenerate_f is None and is_degenerate(state)):
            state = self._tested(state)
            if not (state.has_converged and is_degenerate(state)):
                return state
        if (x := beyond(state, self._newton_step(state))) is not None:
            return self._tested(started_again(state, x))
        state = state if state.ending else self._tested(state)
        return with_degenerate_message(state) if state.has_converged else state

    def _tested(self, state: State) -> State:
        self._workspace.keep_only(state.point)
        if isinstance(state.phase, Restoration) and state.phase.inner is not None and not state.point.is_feasible:
            return _screened(state)
        if not state.point.meets_tol and state.origin.shows_unbounded(state.point):
            return _screened(state)
        state = judged(state, self._workspace)
        if not state.point.meets_tol:
            return _screened(state)
        choice = self._rules.check_curvature if self._options.check_curvature is None else self._options.check_curvature
        return self.evaluator.work.clock.run(CHECKS, certify, state, self._workspace, choice)

    def _newton_step(self, state: State) -> Vector:
        return np.add(*newton_steps(state, self._workspace)[1])

    def on_bounds(self, state: State) -> Summary | None:
        """A solution moved onto its active bounds, if it has any and may be."""
        return None if self.bounds is None else snapped(state.point, lambda: self._newton_step(state))

    def warm_start(self, state: State, success: bool) -> WarmStart:
        secants = self._extrapolation.secants(state.point) if self._extrapolation and success else ()
        forcing = state.forcing
        return WarmStart(forcing.largest_optimality, forcing.largest_violation, secants, self.evaluator.scaling)


def _screened(state: State) -> State:
    """End a solve that could go on stepping, but to no purpose."""
    point = state.point
    if state.evidence.doubts_derivatives:
        if fault := derivative_fault(point):
            return state.ended(Status.BAD_DERIVATIVES, fault)
        state = replace(state, evidence=state.evidence.with_derivatives_checked())
    return state.ended(Status.UNBOUNDED) if state.origin.shows_unbounded(point) else state


def _past_saddle(f: float, state: State) -> State:
    """At the μ of a solution, a long descent would jam at the bounds. `f` is the saddle's."""
    has_gained = f - state.point.summary.f > _VISIBLE_GAIN * abs(state.origin.f - f)
    if not has_gained or state.point.meets_tol or (centred := state.lineariser.recentred(state.point)) is None:
        return state
    return replace(state, point=with_estimated_multipliers(state.lineariser, centred))


def _stepped_back(before: State, failed: State, culprit: str) -> State:
    """A Hessian may be asked for only after its point has been accepted. If it is not finite, that is undone."""
    length = failed.outcome.step_norm if failed.outcome else 0.0
    evidence = before.evidence.after_trial(Verdict(None, False, -math.inf, non_finite=culprit))
    point, outcome = before.lineariser.revisited(before.point), Outcome(False, length, -math.inf)
    return replace(before.restarted(length / 4 or None), point=point, evidence=evidence, outcome=outcome)
