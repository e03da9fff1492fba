"""The solver object, and `solve`, which is a loop over it."""

import math
import time
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from .._linalg.work import NonFinite, OutOfTime, SolveFailure, Work
from .._model.convert import as_vector
from .._model.differences import typical_length
from .._model.evaluator import Evaluator
from .._model.options import Keywords, Options
from .._model.problem import Problem
from .._model.result import MESSAGES, Iteration, Result, Status
from .diagnosis import adjoint_fault
from .iteration import Method, Stuck
from .report import HEADER, table_row
from .state import Outcome, State, Summary
from .stopping import Ending, Referee


class Solver:
    """A solve that the caller advances one iteration at a time. It takes the arguments of `solve`."""

    def __init__(self, problem: Problem, x0: Any, **keywords: Unpack[Keywords]) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem is of type {type(problem).__name__}; expected a sarc_mf.Problem")
        self._options = options = Options.from_keywords(keywords)
        x = as_vector(x0, "x0")
        if not x.size or not np.isfinite(x).all():
            raise ValueError(f"x0 is {'not finite' if x.size else 'empty'}; expected finite numbers")
        self._started = time.perf_counter()
        self._work = Work(deadline=math.inf if options.time_limit is None else self._started + options.time_limit)
        self._evaluator = Evaluator(problem, x.size, self._work)
        self._ending: Ending | None = None
        self._tallied = (0, 0)
        with np.errstate(all="ignore"):
            try:
                self._begin(x)
            except NonFinite as error:
                raise ValueError(f"{error} gave NaN or infinity at x0; expected finite values there") from None
            self._conclude(Outcome(True, 0.0, math.nan))

    def _begin(self, x: Any) -> None:
        evaluator = self._evaluator
        values = evaluator.values(x)
        self._method = method = Method(evaluator, self._options)
        self._referee = Referee(method, evaluator, self._options)
        point = method.lineariser.point(values, np.zeros(values.c.size))
        self._state = state = State(point, Summary.of(point), values if values.c.size <= x.size else None)
        state.controls.first_f, state.controls.first_length = values.f, typical_length(evaluator.space, x)
        if fault := adjoint_fault(point.jacobian, evaluator.multiplier_space):
            self._ending = Ending(Status.BAD_DERIVATIVES, fault)
            return
        try:
            method.lineariser.estimate_multipliers(point)
            method.lineariser.hessian(point, method.rules.multiplier_bound(point))
        except OutOfTime:
            self._ending = Ending(Status.TIME_LIMIT)
        state.best = Summary.of(point)

    @property
    def done(self) -> bool:
        return self._ending is not None

    def step(self) -> Iteration:
        """Try one step, unless the solve is done, and return the last row of the history."""
        if not self.done:
            with np.errstate(all="ignore"):
                try:
                    outcome = self._method.advance(self._state)
                except Stuck:
                    self._end(self._referee.explain(self._state))
                except OutOfTime:
                    self._end(Ending(Status.TIME_LIMIT))
                except NonFinite as error:
                    self._end(Ending(Status.NON_FINITE, str(error)))
                else:
                    self._conclude(outcome)
        return self._state.history[-1]

    def _conclude(self, outcome: Outcome) -> None:
        """Record an iteration, and see whether it is the last."""
        state, options = self._state, self._options
        self._record(outcome)
        ending = self._ending or self._assess()
        if len(state.history) > options.max_iter:
            ending = ending or Ending(Status.ITERATION_LIMIT)
        if self._work.is_late():
            ending = ending or Ending(Status.TIME_LIMIT)
        if ending is not None:
            self._end(ending)
        if len(state.history) > 1 and self._callback_stops() and not self.done:
            self._end(Ending(Status.STOPPED_BY_USER))

    def _assess(self) -> Ending | None:
        try:
            return self._referee.assess(self._state)
        except (OutOfTime, NonFinite, SolveFailure):  # Only the curvature probe, or a check, was cut short.
            return self._referee.verified(self._state) if self._state.point.meets(self._options.tol) else None

    def _callback_stops(self) -> bool:
        if self._options.callback is None:
            return False
        try:
            answer = self._evaluator.call(self._options.callback, self.result())
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _record(self, outcome: Outcome) -> None:
        state, counts = self._state, self._work.counts
        point, before = state.point, self._tallied
        self._tallied = (counts.lanczos_steps, counts.krylov_iterations)
        row = Iteration(
            nit=len(state.history),
            fun=point.values.f,
            constr_violation=point.values.violation,
            optimality=point.optimality,
            accepted=bool(outcome.accepted),
            step_norm=outcome.step_norm,
            ratio=float(outcome.ratio),
            sigma=state.controls.sigma,
            penalty=state.controls.penalty,
            lanczos_steps=self._tallied[0] - before[0],
            krylov_iterations=self._tallied[1] - before[1],
            projector=point.projector.name,
        )
        state.history.append(row)
        if self._options.verbose:
            print(table_row(row) if row.nit else f"{HEADER}\n{table_row(row)}", flush=True)

    def _end(self, ending: Ending) -> None:
        if ending.status not in (Status.CONVERGED, Status.BAD_DERIVATIVES) and self._state.point.meets(
            self._options.tol
        ):
            ending = self._referee.verified(self._state)  # Cut short while leaving a saddle.
        self._ending = ending
        if self._options.verbose:
            print(f"Ended: {ending.status.value}", flush=True)

    def result(self) -> Result:
        """The current iterate; after a failure, the best one."""
        state, ending = self._state, self._ending or Ending(Status.RUNNING)
        current = ending.status in (Status.RUNNING, Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)
        point = Summary.of(state.point) if current else state.best
        curvature = state.controls.min_curvature
        return Result(
            x=point.x.copy(),
            fun=point.f,
            multipliers=point.multipliers.copy(),
            status=ending.status,
            message=MESSAGES[ending.status].format(detail=ending.detail),
            nit=len(state.history) - 1,
            optimality=point.optimality,
            constr_violation=point.violation,
            min_curvature=curvature if math.isfinite(curvature) else None,
            history=tuple(state.history),
            counts=replace(self._work.counts),
            time=time.perf_counter() - self._started,
        )


def solve(problem: Problem, x0: Any, **keywords: Unpack[Keywords]) -> Result:
    """Minimise `problem` from `x0`.

    Parameters
    ----------
    tol : float, default 1e-6
        Success needs ‖c‖ in the norm of W⁻¹ and ‖g − Jᵀλ‖ in the norm of M⁻¹ both within this.
    rules : "default" or "paper"
        "paper" runs Algorithm 1 of Pei, Song and Zhu as published, with no safeguard added.
    max_iter : int, default 1000
        The limit on steps, accepted or rejected.
    time_limit : float, optional
        In seconds. It also interrupts inner solves.
    callback : Result -> bool, optional
        Called after every iteration. Return True, or raise StopIteration, to stop.
    verbose : bool
        Print the iteration table.
    inner_tol : float, optional
        A fixed relative tolerance for inner solves, in place of one that follows the progress.
    lanczos_memory : float, default 2**30
        Bytes for the Lanczos basis. Vectors beyond it are computed twice instead of stored.
    check_curvature : bool, optional
        Whether to search for negative curvature before stopping. By default the solver does so
        where that is cheap or a saddle is suspected.
    """
    solver = Solver(problem, x0, **keywords)
    while not solver.done:
        solver.step()
    return solver.result()
