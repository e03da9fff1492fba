"""One solve of an equality-constrained problem: its start, the phases of its iterations, and its saved form."""

import contextlib
import math
from collections.abc import Callable
from typing import get_args

import numpy as np

from .._linalg.choice.projectors import Projectors
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import NonFinite, OutOfTime, SolveFailure
from .._model.consistency import adjoint_fault
from .._model.evaluator import Evaluator
from .._model.frozen import replace
from .._model.model import Summary
from .._model.options import Options
from .._model.quasi_newton import MODELS, QuasiNewton
from .._model.result import Result, Status
from .._model.saved import Record, Saved, Unfit
from .._model.symmetry import Asymmetric
from .._model.warm_start import WarmStart
from . import gauss_newton, restoration
from .accuracy import judged, settled, with_measured_noise
from .certificate import certify
from .diagnosis import explain_stall, screen
from .evidence import Evidence, Incumbent, Origin
from .extrapolation import Extrapolation
from .forcing import Forcing
from .goal import Goal
from .iteration import iterate
from .lineariser import Lineariser
from .phases import LeavingSaddle, Optimality, Restoration, load_phase
from .point import GaussNewton, Point
from .reduced import recycler_for
from .remedies import drop_quasi_newton, is_nearly_feasible, with_sturdier_projector
from .rules import RULES
from .state import Outcome, State
from .step import Verdict
from .workspace import Workspace

SETBACKS = (Status.STALLED, Status.INFEASIBLE, Status.NON_FINITE)
# A quasi-Newton model that was the solver's own choice is given up after this many gradients, if that is cheap.
_QUASI_NEWTON_GRADIENTS, _PER_VARIABLE = 60, 10


class Run:
    """Makes each state from the one before. A layer above may state another problem, by overriding."""

    layer_digest = ""  # Tells apart the data that a layer has added to the problem.

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        self.evaluator, self._options, self._rules = evaluator, options, RULES[options.rules]
        is_dear = evaluator.uncertainty.parts and not (evaluator.has_hessian or self._rules.literal)
        model = MODELS.get(options.hessian_approximation or ("lbfgs" if is_dear else "differences"))
        self._quasi_newton = model(evaluator.space) if model else None
        self._workspace, self._unfinished = Workspace(), False
        self._may_restore = not (self._rules.literal or evaluator.functions.is_elastic)
        self._extrapolation: Extrapolation | None = None

    def advance(self, state: State) -> State:
        """The state after one more step, or with an ending."""
        if self._unfinished:  # An exception left the caches, and perhaps the user's simulation, in mid-step.
            self._workspace.clear()
            state = replace(state, point=state.point.lineariser.revisited(state.point, state.point))
        self._unfinished = True
        before, state = state, self._next(replace(state, outcome=None, goal=state.goal.after_step()))
        if state.ending is not None and state.ending.status is Status.NON_FINITE and not state.evidence.non_finite:
            state = self._stepped_back(before, state, state.ending.detail)
        if state.goal.is_overdue if state.ending is None else state.ending.status in SETBACKS:
            state = self.settling(state)
        self._unfinished = False
        return state

    def _stepped_back(self, before: State, failed: State, culprit: str) -> State:
        """A Hessian may be asked for only after its point has been accepted. If it is not finite, that is undone."""
        point, length = before.point, failed.outcome.step_norm if failed.outcome else 0.0
        evidence = before.evidence.after_trial(Verdict(None, False, -math.inf, non_finite=culprit))
        point, outcome = point.lineariser.revisited(point, point), Outcome(False, length, -math.inf)
        return replace(before.restarted(length / 4 or None), point=point, evidence=evidence, outcome=outcome)

    def settling(self, state: State) -> State:
        """The state as it is, unless it can fall back on a tolerance that has been met."""
        return self._guarded(self._assessed, fallen) if (fallen := settled(state)) else state

    def on_bounds(self, state: State) -> Summary | None:
        """A solution moved onto its active bounds, if it has any and may be."""
        return None

    def _next(self, state: State) -> State:
        return self._guarded(self._assessed, self._guarded(self._stepped, state))

    def _guarded(self, action: Callable[[State], State], state: State) -> State:
        """Turn the signals of the layers below into a sturdier projector, or into an ending."""
        try:
            while state.ending is None:
                try:
                    return action(state)
                except SolveFailure:  # Differences of a noisy gradient are no linear map, whatever the projector.
                    self.evaluator.work.check_time()
                    state = with_sturdier_projector(state) or with_measured_noise(state) or explain_stall(state)
        except SolveFailure:
            return state.ended(Status.STALLED)
        except OutOfTime:
            return state.ended(Status.TIME_LIMIT)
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
        patience = max(_QUASI_NEWTON_GRADIENTS, _PER_VARIABLE * self.evaluator.space.dimension)
        if self.evaluator.functions.gradients > patience:
            state = drop_quasi_newton(state, self._workspace) or state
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
        if isinstance(state.phase, LeavingSaddle):
            subproblems.search_curvature()
        state = iterate(state, subproblems, self._may_restore)
        return self._tried(state) if state.outcome is None and state.point.hessian is None else state

    def _remedied(self, state: State) -> State:
        """Where no step can be taken: the state to try again from, or an ending."""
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
        if not (state := judged(state, self._workspace)).point.meets_tol:
            return screen(state)
        choice = self._options.check_curvature
        return certify(state, self._workspace, self._rules.check_curvature if choice is None else choice)

    def _lineariser(self) -> Lineariser:
        evaluator, literal = self.evaluator, self._rules.literal
        projectors = Projectors(
            evaluator.multiplier_space, evaluator.work, self._options.linear_solver, guess=not literal
        )
        recycler = None if literal else recycler_for(evaluator, self._options)
        return Lineariser(evaluator, self._options, self._options.first_tolerance, projectors, literal, recycler)

    def _first_point(self, x: Vector, warm: Result | None) -> tuple[Point, Origin]:
        values = self.evaluator.values(x)
        multipliers = np.zeros(values.c.size) if warm is None else warm.multipliers.copy()
        point = self._lineariser().point(values, multipliers, self._quasi_newton)
        solvable = self.evaluator.multiplier_space.dimension <= self.evaluator.space.dimension
        origin = Origin(values.f, point.length, x if solvable else None)
        if warm is not None:
            self._extrapolation = Extrapolation(warm._warm_start, point)
            point = self._extrapolation.predicted(point)
        return point, origin

    def start(self, x: Vector, warm: Result | None) -> State:
        point, origin = self._first_point(x, warm)
        control, merit, forcing, evidence = self._rules.control(), self._rules.merit(), Forcing(), Evidence()
        if warm is not None:
            control, merit = self._rules.control(warm.sigma or None), self._rules.merit(warm.penalty or None)
            forcing = Forcing(warm._warm_start.largest_optimality, warm._warm_start.largest_violation)
            if warm.min_curvature is not None and warm.min_curvature > 0:
                evidence = Evidence(warm.min_curvature)  # No new cause to suspect a saddle.
        parts = Optimality(), control, merit, forcing, evidence, origin
        if self._options.check_derivatives and (
            fault := adjoint_fault(point.true_jacobian, point.model.multiplier_space)
        ):
            return State(point, *parts, Incumbent(point.summary), Goal(self._options.first_tolerance)).ended(
                Status.BAD_DERIVATIVES, fault
            )
        with contextlib.suppress(OutOfTime, SolveFailure, MemoryError):  # The first step meets these again.
            point = point.lineariser.with_estimated_multipliers(point)
            point = point.lineariser.with_hessian(point if warm else gauss_newton.at_start(point))
        goal = Goal.first(self._options, point.slope_norm if self._options.rtol else 0.0)
        return self._guarded(self._assessed, State(point, *parts, Incumbent(point.summary), goal))

    def warm_start(self, state: State, success: bool) -> WarmStart:
        secants = self._extrapolation.secants(state.point) if self._extrapolation and success else ()
        return WarmStart(
            state.forcing.largest_optimality, state.forcing.largest_violation, secants, self.evaluator.units
        )

    def save(self, state: State) -> Record:
        point = state.point
        return {
            "rules": self._options.rules,
            "f": point.values.f,
            "x": point.values.x,
            "multipliers": point.multipliers,
            **(point.quasi_newton.save() if point.quasi_newton else {}),
            "gauss_newton": point.gauss_newton,
            **state.phase.save(),
            **(restoration.save(state.phase) if isinstance(state.phase, Restoration) else {}),
            **state.control.save(),
            **state.merit.save(),
            **state.forcing.save(),
            **state.evidence.save(),
            **state.origin.save(point),
            **state.goal.save(self._options),
            **self.evaluator.units.save(),
            **state.best.save(point.values, point.multipliers),
        }

    def _loaded_point(self, saved: Saved, quasi_newton: QuasiNewton | None) -> Point:
        evaluator = self.evaluator
        multipliers = saved.array("multipliers", evaluator.multiplier_space.size)
        values = evaluator.values(saved.array("x", evaluator.space.size))
        return self._lineariser().point(values, multipliers, quasi_newton)

    def load(self, saved: Saved, best: Incumbent) -> State:
        """Take up a saved state, or raise `Unfit`."""
        rules, origin = self._rules, Origin.load(saved, self.evaluator.space.size)
        if saved.choice("rules", (*RULES, None)) in (self._options.rules, None):
            control, merit = rules.control.load(saved), rules.merit.load(saved)
        else:  # Only these two mean the same under both rules.
            control, merit = rules.control(saved.scale("sigma")), rules.merit(saved.optional("penalty"))
        phase, watching = load_phase(saved), (Forcing.load(saved), Evidence.load(saved))
        point = self._loaded_point(saved, self._quasi_newton and self._quasi_newton.loaded(saved))
        if "gauss_newton" in saved:
            point = replace(point, gauss_newton=saved.choice("gauss_newton", get_args(GaussNewton)))
        if not math.isclose(point.values.f, saved.number("f", -math.inf), rel_tol=1e-6, abs_tol=1e-12 * abs(origin.f)):
            raise Unfit("is for another problem: the objective at its point has changed")
        if isinstance(phase, LeavingSaddle) and not point.meets_tol:  # tol has changed.
            phase = phase.on_new_problem()
        if isinstance(phase, Restoration):
            phase = restoration.load(saved, phase, point, self._like)
        goal = Goal.load(saved, self._options, point.slope_norm if self._options.rtol else 0.0)
        return self._guarded(self._assessed, State(point, phase, control, merit, *watching, origin, best, goal))
