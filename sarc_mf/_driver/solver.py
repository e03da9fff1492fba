"""The solver object, and `solve`, which is a loop over it."""

import math
import time
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from .._bounds.run import MARGIN, WARM_MARGIN, choose_run
from .._linalg.spaces.ranks import team_of
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import NonFinite, Work
from .._method.state import Outcome
from .._method.stopping import Ending
from .._model.convert import as_vector
from .._model.evaluator import Evaluator
from .._model.options import Keywords, Options
from .._model.problem import Problem
from .._model.result import MESSAGES, Iteration, Result, Status
from .checkpoint import Checkpoint, CheckpointFile, refusal
from .report import Reporter


class Solver:
    """A solve that the caller advances one iteration at a time. It takes the arguments of `solve`.

    >>> solver = Solver(problem, x0)
    >>> while not solver.done:
    ...     if solver.step().accepted:
    ...         simulation.keep_state_for(solver.x)
    >>> result = solver.result()
    """

    def __init__(self, problem: Problem, x0: Any, **keywords: Unpack[Keywords]) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem is of type {type(problem).__name__}; expected a sarc_mf.Problem")
        self._options = options = Options.for_problem(problem, keywords)
        self._started = time.perf_counter()
        deadline = math.inf if options.time_limit is None else self._started + options.time_limit
        self._team = team = team_of(problem.comm, deadline)
        warm = x0 if isinstance(x0, Result) else None
        x = team.together(lambda: as_vector(x0 if warm is None else warm.x, "x0"))
        if (empty := team.all(not x.size)) or not team.all(np.isfinite(x).all()):
            raise ValueError(f"x0 is {'empty' if empty else 'not finite'}; expected finite numbers")
        self._work = Work(deadline=deadline, team=team)
        self._evaluator = Evaluator(problem, x.size, self._work)
        self._reporter = Reporter(options.verbose, team)
        self._history: list[Iteration] = []
        self._file = None if options.checkpoint is None else CheckpointFile(options.checkpoint, team)
        checkpoint = self._file and self._file.load(options.resume)
        with np.errstate(all="ignore"):
            if checkpoint:
                self._resume(checkpoint, x.size)
            else:
                self._start(x, warm)
            self._conclude()

    def _fingerprint(self) -> dict[str, Any]:
        evaluator = self._evaluator
        sizes = {"variables": evaluator.space.size, "constraints": evaluator.multiplier_space.size}
        return {**sizes, "limits": self._run.limits_digest}

    def _start(self, x: Vector, warm: Result | None) -> None:
        try:
            self._run, x = choose_run(self._evaluator, self._options, x, MARGIN if warm is None else WARM_MARGIN)
            rows = self._evaluator.multiplier_space.size
            if warm is not None and not self._team.all(warm.multipliers.size == rows):
                raise ValueError(f"x0 is a result with {warm.multipliers.size} multipliers; expected {rows}")
            self._run.start(x, warm)
        except NonFinite as error:
            raise ValueError(f"{error} gave NaN or infinity at x0; expected finite values there") from None
        self._tallied = (0, 0)
        self._record(Outcome(True, 0.0, math.nan))
        if self._file:
            self._store(self._file)  # A file that cannot be written is an error now, while nothing is at stake.

    def _resume(self, checkpoint: Checkpoint, size: int) -> None:
        assert self._file is not None
        path, counts = self._file.path, self._work.counts
        vars(counts).update(vars(checkpoint.counts))
        self._history, self._tallied = checkpoint.history, (counts.lanczos_steps, counts.krylov_iterations)
        self._team.reductions += counts.reductions

        def require(fingerprint: dict[str, Any]) -> None:
            for name, value in fingerprint.items():
                if checkpoint.problem[name] != value:
                    raise refusal(path, f"has {name} = {checkpoint.problem[name]!r}, but this problem has {value!r}")

        self._team.together(lambda: require({"variables": size}))
        try:
            self._run, _ = choose_run(self._evaluator, self._options, checkpoint.state.arrays["x"][:size], 0.0)
            self._team.together(lambda: require(self._fingerprint()))
            same = self._run.restore(checkpoint.state)
        except NonFinite:
            same = False
        if not same:
            raise refusal(path, "is for another problem: the objective at its point has changed")
        self._reporter.row(self._history[-1])

    @property
    def done(self) -> bool:
        return self._run.ending is not None

    @property
    def x(self) -> Vector:
        """A copy of the current iterate."""
        return self._run.summary().x.copy()

    def step(self) -> Iteration:
        """Try one step, and return its row of the history.

        If no step can be tried, the solve is done, and the last row comes back marked as not accepted.
        """
        with np.errstate(all="ignore"):
            if self.done:
                return replace(self._history[-1], accepted=False)
            outcome = self._run.advance()
            if outcome is not None:
                self._record(outcome)
                self._checkpoint()
            self._conclude()
            if outcome is not None and self._callback_stops() and not self.done:
                self._run.end(Ending(Status.STOPPED_BY_USER))
                self._conclude()
        return replace(self._history[-1], accepted=False) if outcome is None else self._history[-1]

    def _conclude(self) -> None:
        """Apply the limits, and announce an ending."""
        if not self.done and len(self._history) > self._options.max_iter:
            self._run.end(Ending(Status.ITERATION_LIMIT))
        if not self.done and self._work.is_late():
            self._run.end(Ending(Status.TIME_LIMIT))
        if self._run.ending is not None:
            self._reporter.say(f"Ended: {self._run.ending.status.value}")

    def _callback_stops(self) -> bool:
        callback = self._options.callback
        if callback is None:
            return False

        def ask() -> bool:
            try:
                answer = self._evaluator.call(callback, result)
            except StopIteration:
                return True
            return isinstance(answer, bool | np.bool_) and bool(answer)

        result = self.result()
        return not self._team.all(not self._team.together(ask))

    def _record(self, outcome: Outcome) -> None:
        state, point, counts, before = self._run.state, self._run.summary(), self._work.counts, self._tallied
        self._tallied, counts.reductions = (counts.lanczos_steps, counts.krylov_iterations), self._team.reductions
        row = Iteration(
            nit=len(self._history),
            fun=point.f,
            constr_violation=point.violation,
            optimality=point.optimality,
            accepted=bool(outcome.accepted),
            reverted=outcome.reverted,
            step_norm=outcome.step_norm,
            ratio=float(outcome.ratio),
            sigma=float(state.controls.sigma),
            penalty=float(state.controls.penalty),
            lanczos_steps=self._tallied[0] - before[0],
            krylov_iterations=self._tallied[1] - before[1],
            projector=state.point.projector.name,
        )
        self._history.append(row)
        self._reporter.row(row)

    def _store(self, file: CheckpointFile) -> None:
        file.store(Checkpoint(self._fingerprint(), self._run.save(), self._history, self._work.counts))

    def _checkpoint(self) -> None:
        """A long solve is worth more than its next checkpoint, so a full disk does not end it."""
        if self._file:
            try:
                self._store(self._file)
            except OSError as error:
                self._reporter.warn(
                    f"checkpoint {str(self._file.path)!r} keeps an earlier state, as writing failed: {error}"
                )

    def result(self) -> Result:
        """The current iterate; after a failure, the best one."""
        state, ending = self._run.state, self._run.ending or Ending(Status.RUNNING)
        current = ending.status in (Status.RUNNING, Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)
        point, controls = self._run.summary() if current else state.best, state.controls
        return Result(
            x=point.x.copy(),
            fun=point.f,
            multipliers=point.multipliers.copy(),
            bound_multipliers=np.zeros(point.x.size)
            if point.bound_multipliers is None
            else point.bound_multipliers.copy(),
            status=ending.status,
            message=MESSAGES[ending.status].format(detail=ending.detail),
            nit=len(self._history) - 1,
            optimality=point.optimality,
            constr_violation=point.violation,
            min_curvature=controls.min_curvature if math.isfinite(controls.min_curvature) else None,
            sigma=float(controls.sigma),
            penalty=float(controls.penalty),
            history=tuple(self._history),
            counts=replace(self._work.counts),
            time=time.perf_counter() - self._started,
            _trail=self._run.trail(),
        )


def solve(problem: Problem, x0: Any, **keywords: Unpack[Keywords]) -> Result:
    """Minimise `problem` from `x0`.

    Parameters
    ----------
    problem : Problem
    x0 : array or Result
        The start. A `Result` also hands on its multipliers, σ and μ.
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
    hessian_approximation : "differences" or "sr1"
        What stands in for a `hessian` that the problem lacks.
    checkpoint : path, optional
        A file that is rewritten, atomically, after every iteration.
    resume : bool
        Continue from `checkpoint` if it exists. Without this, an existing file is an error.
    """
    solver = Solver(problem, x0, **keywords)
    while not solver.done:
        solver.step()
    return solver.result()
