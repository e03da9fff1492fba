"""One solve of an equality-constrained problem: its start, the phases of its iterations, and its saved form."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import get_args

import numpy as np

from ..._api.options import MOST_PATIENCE, Options
from ..._api.result import Result, Status
from ..._data.frozen import replace
from ..._data.saved import Record, Saved, Unfit
from ..._data.values import Summary
from ..._data.warm_start import WarmStart
from ..._evaluation.checks.consistency import adjoint_fault
from ..._evaluation.evaluator import Evaluator
from ..._evaluation.symmetry import Asymmetric
from ..._linalg.plan.history import History, Recovered, Switch, after, before_latest_point
from ..._linalg.spaces.clock import CHECKS
from ..._linalg.spaces.vectors import EPS, Vector
from ..._linalg.spaces.work import NonFinite, OutOfEvaluations, OutOfTime, SolveFailure
from ..hessians.choice import stand_in
from ..hessians.quasi_newton import QuasiNewton
from ..points import gauss_newton
from ..points.lineariser import Lineariser
from ..points.point import Context, GaussNewton, Point
from ..points.step import Verdict
from ..restoration import phase as restoration
from ..states import solver_history
from ..states.evidence import Evidence, Incumbent, Origin
from ..states.goal import Goal
from ..states.phases import LeavingSaddle, Optimality
from ..states.set_up import SetUp
from ..states.state import Outcome, Restoration, State, load_phase
from ..states.workspace import Workspace
from ..steps.budget import WHOLE_SEARCH
from ..steps.forcing import Forcing
from ..stopping.accuracy import judged, settled, with_measured_noise
from ..stopping.certificate import certify
from ..stopping.curvature import is_negative
from ..stopping.diagnosis import explain_stall, screen
from .extrapolation import Extrapolation
from .iteration import iterate
from .remedies import is_nearly_feasible, turn_to_newton, with_fallback_projector, with_fewer_pairs, with_projector_of
from .rules import RULES

# A quasi-Newton model that was the solver's own choice is given up after this many gradients for each variable, but no
# fewer than the second number.
_PER_VARIABLE, _LEAST_PATIENCE = 10, 60
# A step off a saddle begins a new descent if it gains this share of f's fall so far.
_VISIBLE_GAIN = 1e-6


def limit_status(signal: OutOfTime) -> Status:
    return Status.EVALUATION_LIMIT if isinstance(signal, OutOfEvaluations) else Status.TIME_LIMIT


class Run:
    """Makes each state from the one before. A layer above may state another problem, by overriding."""

    layer_digest = ""  # Tells apart the data that a layer has added to the problem.

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        self.evaluator, self._options, self._rules = evaluator, options, RULES[options.rules]
        self._workspace, self._unfinished = Workspace(), False
        self._may_restore = not (self._options.follows_paper or evaluator.functions.is_elastic)
        self._extrapolation: Extrapolation | None = None

    def advance(self, state: State) -> State:
        """The state after one more step, or with an ending."""
        if self._unfinished:  # An exception left the caches, and perhaps the user's simulation, in mid-step.
            self._workspace.clear()
            state = replace(state, point=state.lineariser.revisited(state.point))
        self._unfinished = True
        before, state = state, self._next(replace(state, outcome=None, goal=state.goal.unsettled()))
        state = replace(state, goal=state.goal.after_step(before.point, state.point))
        if state.ending is not None and state.ending.status is Status.NON_FINITE and not state.evidence.non_finite:
            state = self._stepped_back(before, state, state.ending.detail)
        if state.has_failed:
            state = self.settling(state)
        elif state.ending is None and state.goal.is_overdue:
            fallen = self.settling(state)
            state = replace(state, goal=state.goal.without_fallback()) if fallen.has_failed else fallen
        self._unfinished = False
        return state

    def _stepped_back(self, before: State, failed: State, culprit: str) -> State:
        """A Hessian may be asked for only after its point has been accepted. If it is not finite, that is undone."""
        point, length = before.point, failed.outcome.step_norm if failed.outcome else 0.0
        evidence = before.evidence.after_trial(Verdict(None, False, -math.inf, non_finite=culprit))
        point, outcome = before.lineariser.revisited(point), Outcome(False, length, -math.inf)
        return replace(before.restarted(length / 4 or None), point=point, evidence=evidence, outcome=outcome)

    def settling(self, state: State) -> State:
        """The state as it is, unless it can fall back on a tolerance that has been met."""
        return self._guarded(self._assessed, fallen) if (fallen := settled(state)) else state

    def on_bounds(self, state: State) -> Summary | None:
        """A solution moved onto its active bounds, if it has any and may be."""
        return None

    def barrier_parameter(self, state: State) -> float:
        """μ, in the user's units."""
        return 0.0

    def _next(self, state: State) -> State:
        return self._guarded(self._assessed, self._guarded(self._stepped, state))

    def _guarded(self, action: Callable[[State], State], state: State) -> State:
        """Turn the signals of the layers below into another projector, or into an ending."""
        try:
            while state.ending is None:
                try:
                    return action(state)
                except Switch as switch:
                    self.evaluator.work.check_time()
                    state = with_projector_of(state.lineariser.switched(state.point, switch.event), state)
                except SolveFailure:  # Differences of a noisy gradient are no linear map, whatever the projector.
                    self.evaluator.work.check_time()
                    remedied = with_fewer_pairs(state) or with_fallback_projector(state) or with_measured_noise(state)
                    state = remedied or turn_to_newton(state, self._workspace) or explain_stall(state)
        except SolveFailure:
            return state.ended(Status.STALLED)
        except OutOfTime as signal:
            return state.ended(limit_status(signal))
        except NonFinite as error:
            return state.ended(Status.NON_FINITE, str(error))
        except Asymmetric as error:
            return state.ended(Status.BAD_DERIVATIVES, str(error))
        except MemoryError:
            if self.evaluator.work.team.distributed:  # The other ranks would wait for ever.
                raise
            self._workspace.clear()
            return state.ended(Status.OUT_OF_MEMORY)
        return state

    def _stepped(self, state: State) -> State:
        """Try a step in the state's phase. Where there is none, a remedy may lead to another try."""
        patience = min(max(_PER_VARIABLE * self.evaluator.space.dimension, _LEAST_PATIENCE), MOST_PATIENCE)
        if state.point.quasi_newton and self.evaluator.functions.gradients > patience:
            state = turn_to_newton(state, self._workspace) or state
        while state.outcome is None and state.ending is None:
            self.evaluator.work.check_time()
            state = self._tried(state)
            if state.outcome is None and state.ending is None:
                remedied = self._remedied(state)
                state = remedied if remedied.outcome or remedied.ending else self._assessed(remedied)
        return state

    def _tried(self, state: State) -> State:
        if isinstance(state.phase, Restoration):
            return restoration.restore(state, state.phase, self._like)
        state, subproblems = self._workspace.subproblems(state)
        if is_at_saddle := isinstance(state.phase, LeavingSaddle):
            subproblems.search_curvature(WHOLE_SEARCH, functools.partial(is_negative, state.point))
        f, state = state.point.summary.f, iterate(state, subproblems, self._may_restore)
        has_gained = f - state.point.summary.f > _VISIBLE_GAIN * abs(state.origin.f - f)
        if is_at_saddle and has_gained and not state.point.meets_tol:
            state = replace(state, point=state.lineariser.recentred(state.point))
        needs_hessian = state.point.hessian is None and not state.point.minimises_model
        return self._tried(state) if state.outcome is None and needs_hessian else state

    def _remedied(self, state: State) -> State:
        """Where no step can be taken: the state to try again from, or an ending."""
        if isinstance(state.phase, LeavingSaddle) and (state.control.radius or math.inf) > (
            short := EPS * state.point.length
        ):
            return replace(state, control=state.control.restarted(short))  # Bounds block the way, so it stops counting.
        for remedy in self._rules.remedies:
            if remedied := remedy(state, self._workspace):
                return remedied
        if isinstance(state.phase, Restoration):
            return restoration.concluded(state, state.phase)
        if self._may_restore and not is_nearly_feasible(state.point):
            return restoration.begun(state)
        return explain_stall(state)

    def _like(self, evaluator: Evaluator, options: Options) -> "Run":
        """A run of this kind on another problem."""
        return Run(evaluator, options)

    def _assessed(self, state: State) -> State:
        """The state with the ending that its point calls for, if any."""
        self._workspace.keep_only(state.point)
        if isinstance(state.phase, Restoration) and state.phase.inner is not None and not state.point.is_feasible:
            return screen(state)
        if not state.point.meets_tol and state.origin.shows_unbounded(state.point):
            return screen(state)
        state = judged(state, self._workspace)
        if not state.point.meets_tol:
            return screen(state)
        choice = self._rules.check_curvature if self._options.check_curvature is None else self._options.check_curvature
        return self.evaluator.work.clock.run(CHECKS, certify, state, self._workspace, choice)

    def _context(self, history: History) -> Context:
        return Context(self.evaluator, self._options, self._options.first_tolerance, history)

    def _stand_in(self, x: Vector, set_up: SetUp | None) -> QuasiNewton | None:
        fresh = stand_in(self.evaluator, self._options, x)
        return set_up.stand_in_for(fresh) if set_up else fresh

    def _first_point(
        self, x: Vector, warm: Result | None, set_up: SetUp | None, nearer: Vector | None
    ) -> tuple[Lineariser, Point, Origin]:
        evaluator, values, rows = self.evaluator, self.evaluator.values(x), self.evaluator.multiplier_space
        multipliers = np.zeros(values.c.size) if warm is None else warm.multipliers.copy()
        lineariser, history = Lineariser.of(evaluator, rows, self._options), History()
        if set_up is not None:
            lineariser, history = set_up.handed_to(lineariser, evaluator, evaluator.jacobian(x), rows)
        point = lineariser.point(self._context(history), values, multipliers, self._stand_in(x, set_up))
        solvable = evaluator.multiplier_space.dimension <= evaluator.space.dimension
        origin = Origin(values.f, point.length, x if solvable else None)
        if warm is not None:
            self._extrapolation = Extrapolation(warm._warm_start, point)
            point = self._extrapolation.predicted(point, lineariser)
        return lineariser, point, origin

    def start(self, x: Vector, warm: Result | None, set_up: SetUp | None = None, nearer: Vector | None = None) -> State:
        """`nearer` is the user's start with less of a margin from the bounds than x has."""
        lineariser, point, origin = self._first_point(x, warm, set_up, nearer)
        control, merit, forcing, evidence = self._rules.control(), self._rules.merit(), Forcing(), Evidence()
        if warm is not None:
            control, merit = self._rules.control(warm.sigma or None), self._rules.merit(warm.penalty or None)
            forcing = Forcing(warm._warm_start.largest_optimality, warm._warm_start.largest_violation)
            if warm.min_curvature is not None and warm.min_curvature > 0:
                evidence = Evidence(warm.min_curvature)  # No new cause to suspect a saddle.
        parts = Optimality(), control, merit, forcing, evidence, origin
        fault = self._options.check_derivatives and adjoint_fault(point.true_jacobian, point.multiplier_space)
        if fault:
            state = State(lineariser, point, *parts, Incumbent(point.summary), Goal(self._options.first_tolerance))
            return state.ended(Status.BAD_DERIVATIVES, fault)
        point = (
            point.with_tolerance(Goal(point.tolerance).aim(point)) if not self.evaluator.scaling.is_identity else point
        )
        with contextlib.suppress(OutOfTime, SolveFailure, Switch, MemoryError):  # The first step meets these again.
            point = lineariser.with_estimated_multipliers(point)
            point = lineariser.with_hessian(point if warm else gauss_newton.at_start(point))
        goal = Goal.first(self._options, self._slope(point))
        return self._guarded(self._assessed, State(lineariser, point, *parts, Incumbent(point.summary), goal))

    def _slope(self, point: Point) -> float:
        """What `rtol` is relative to."""
        return point.space.dual_norm(point.slope) if self._options.rtol else 0.0

    def warm_start(self, state: State, success: bool) -> WarmStart:
        secants = self._extrapolation.secants(state.point) if self._extrapolation and success else ()
        return WarmStart(
            state.forcing.largest_optimality, state.forcing.largest_violation, secants, self.evaluator.scaling
        )

    def save(self, state: State) -> Record:
        point = state.point
        history = after(point.history, Recovered(self.evaluator.recovery.active))
        return {
            "rules": self._options.rules,
            "f": point.values.f,
            "x": point.values.x,
            "multipliers": point.multipliers,
            **(point.quasi_newton.save() if point.quasi_newton else {}),
            "has_stand_in": point.quasi_newton is not None,
            "gauss_newton": point.gauss_newton,
            **solver_history.save(state.lineariser.planner.with_findings(history)),
            **state.phase.save(),
            **(restoration.save(state.phase) if isinstance(state.phase, Restoration) else {}),
            **state.control.save(),
            **state.merit.save(),
            **state.forcing.save(),
            **state.evidence.save(),
            **state.origin.save(point),
            **state.goal.save(self._options),
            **self.evaluator.scaling.save(),
            **state.best.save(point.values, point.multipliers),
        }

    def _loaded_stand_in(self, saved: Saved, x: Vector) -> QuasiNewton | None:
        """One that the solver has given up stays so. Earlier formats show that it had one only by its pairs."""
        had_one = (
            saved.choice("has_stand_in", (False, True)) if "has_stand_in" in saved else saved.has_array("sr1_steps")
        )
        if not (had_one or self._options.hessian_approximation):
            return None
        found = stand_in(self.evaluator, self._options, x)
        return found and found.loaded(saved)

    def _loaded_point(self, saved: Saved, context: Context) -> tuple[Lineariser, Point]:
        evaluator = self.evaluator
        multipliers = saved.array("multipliers", evaluator.multiplier_space.size)
        values = evaluator.values(saved.array("x", evaluator.space.size))
        lineariser = Lineariser.of(evaluator, evaluator.multiplier_space, self._options)
        return lineariser, lineariser.point(context, values, multipliers, self._loaded_stand_in(saved, values.x))

    def load(self, saved: Saved, best: Incumbent) -> State:
        """Take up a saved state, or raise `Unfit`."""
        rules, origin = self._rules, Origin.load(saved, self.evaluator.space.size)
        if saved.choice("rules", (*RULES, None)) in (self._options.rules, None):
            control, merit = rules.control.load(saved), rules.merit.load(saved)
        else:  # Only these two mean the same under both rules.
            control, merit = rules.control(saved.scale("sigma")), rules.merit(saved.optional("penalty"))
        phase, watching = load_phase(saved), (Forcing.load(saved), Evidence.load(saved))
        history = solver_history.load(saved)
        self.evaluator.recovery.resume(history.recovered)
        lineariser, point = self._loaded_point(saved, self._context(before_latest_point(history)))
        lineariser.planner.resume(history)
        if "gauss_newton" in saved:
            point = replace(point, gauss_newton=saved.choice("gauss_newton", get_args(GaussNewton)))
        if not math.isclose(point.values.f, saved.number("f", -math.inf), rel_tol=1e-6, abs_tol=1e-12 * abs(origin.f)):
            raise Unfit("is for another problem: the objective at its point has changed")
        if isinstance(phase, LeavingSaddle) and not point.meets_tol:  # tol has changed.
            phase = phase.on_new_problem()
        if isinstance(phase, Restoration):
            phase = restoration.load(saved, phase, point, self._like)
        goal = Goal.load(saved, self._options, self._slope(point))
        state = State(lineariser, point, phase, control, merit, *watching, origin, best, goal)
        return self._guarded(self._assessed, state)
