"""The solver object, and `solve`, which is a loop over one."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from .._api.options import Keywords, Options
from .._api.problem import Problem
from .._api.result import Iteration, Result, Status
from .._api.transfer import Door, host_work, on_device
from .._data.convert import as_vector
from .._data.records import Summary, WarmStart
from .._data.saved import Record, Unfit, record_of
from .._evaluation.evaluator import Evaluator
from .._evaluation.functions import Functions
from .._linalg.device import HOST, Device, NeedsHost, gpu, is_on_gpu
from .._linalg.space import Vector, zeros_like
from .._linalg.team import CHECKS, OTHER, Team, Work, team_of
from .._method.run import Run, reported_mu
from .._method.state import SETBACKS, Ending, Incumbent, Outcome, SetUp, State
from . import launch
from .checkpoint import Checkpoint, CheckpointFile
from .launch import Rescaling
from .report import Reporter, advice, message, metric_faults

# On a GPU, room for this many vectors is set aside, so that a result can be made after memory has run out.
_RESERVE = 8


class Solver:
    """A solve that the caller advances one iteration at a time. It takes the arguments of `solve`.

    >>> solver = Solver(problem, x0)
    >>> while not solver.done:
    ...     if solver.step().accepted:
    ...         simulation.keep_state_for(solver.x)
    >>> result = solver.result()
    >>> next_result = solver.resolve(related_problem)
    """

    _run: Run
    _state: State | launch.Unstarted
    _waiting: Checkpoint | None  # One that has not been taken up yet.
    _is_alone = False  # Whether no other solve can follow.
    _host_work = ""  # What has kept this solve off the GPU.
    _reserve: Vector | None = None

    def __init__(self, problem: Problem, x0: Any, **keywords: Unpack[Keywords]) -> None:
        self._keywords, self._options = keywords, Options.for_problem(_checked(problem), keywords)
        self._team = team_of(problem.comm)
        self._work = Work(team=self._team, most_evaluations=self._options.max_evaluations or math.inf)
        self._file = None if self._options.checkpoint is None else CheckpointFile(self._options.checkpoint, self._team)
        self._number = 0  # Of this solve in the solver's sequence.
        self._take_up(problem, x0, is_first=True)

    def _take_up(self, problem: Problem, x0: Any, is_first: bool) -> None:
        limit, self._started = self._options.time_limit, time.perf_counter()
        self._work.restart(math.inf if limit is None else self._started + limit)
        warm = x0 if isinstance(x0, Result) else None
        start = x0 if warm is None else warm.x
        self._stated, self._door = problem, Door.of(problem, start)
        self._reporter = Reporter(self._options.verbose, self._team)
        if is_first:
            self._waiting = self._file.load(self._options.resume) if self._file else None
        else:
            self._number += 1
        waiting = self._waiting
        if self._door.wants_gpu:
            size = math.prod(np.shape(start))
            if not (self._host_work and self._given.space.size == size):  # Otherwise the host's set-up is kept.
                self._host_work = host_work(problem, size)
            if not self._host_work:
                self._reporter.announce_gpu()
                try:
                    return self._start_on(gpu(), start, warm, is_first)
                except NeedsHost as need:
                    self._host_work, self._waiting = str(need), waiting
        return self._start_on(HOST, start, warm, is_first)

    def _start_on(self, device: Device, start: Any, warm: Result | None, is_first: bool) -> None:
        team = self._team
        has_earlier = not is_first and self._work.team.device == device
        x = team.together(lambda: as_vector(start, "x0", device=device))
        if (empty := team.all(not x.size)) or not team.all(np.isfinite(x).all()):
            raise ValueError(f"x0 is {'empty' if empty else 'not finite'}; expected finite numbers")
        self._state_problem(device, x)
        self._history: list[Iteration] = []
        self._earlier_seconds = 0.0  # Of the runs before a checkpoint.
        self._tallied = (0, 0)  # Lanczos steps and Krylov iterations, up to the last row of the history.
        self._best: tuple[Incumbent, Summary] | None = None  # With that point in all of the user's variables.
        earlier = self._given if has_earlier and team.all(self._given.space.size == x.size) else None
        set_up = SetUp.left_by(self._state) if earlier and isinstance(self._state, State) else None
        warm = None if warm is None else on_device(warm, device)
        with launch.naming_sizes(warm):
            checks_symmetry = self._options.check_derivatives
            self._given: Functions = Functions(self._problem, x.size, self._work, checks_symmetry, earlier=earlier)
            with np.errstate(all="ignore"):
                self._work.clock.run(OTHER, self._begin, x, warm, set_up)

    def _state_problem(self, device: Device, x: Vector) -> None:
        """As a solver on this device is to see it."""
        self._work.team = Team(device) if device.is_gpu else self._team
        self._reserve = device.xp.empty(_RESERVE * x.size) if device.is_gpu else None
        problem, wants_hessian = self._door.wrapped(self._stated, device), self._options.hessian_approximation is None
        self._problem: Problem = self._work.clock.run("hessian", problem._as_solved_from, x, wants_hessian)
        self._options = Options.for_problem(self._problem, self._keywords)

    def _move_to_host(self, work: str) -> None:
        """Go on there, as from a checkpoint. A noisy function may belie that, and then its point is a new start."""
        assert isinstance(self._state, State)
        before, x = dict(vars(self)), HOST.array(_current(self._state).x)
        team, counts, checks_symmetry = self._work.team, self._work.counts, self._options.check_derivatives
        checkpoint = Checkpoint.in_memory(launch.fingerprint(self._run), self._saved(), self._history, counts)
        try:
            self._state_problem(HOST, x)
            self._functions = self._given = Functions(self._problem, x.size, self._work, checks_symmetry)
            try:
                self._run, self._state = launch.resume(self._plain(), self._options, checkpoint)
            except Unfit:
                self._run, self._state = launch.start(self._plain(), self._options, x, None, None)
        except BaseException:  # The solver is left as it was.
            vars(self).update(before)
            self._work.team = team
            raise
        self._host_work, self._best = work, None
        self._conclude()

    def resolve(self, problem: Problem | None = None, x0: Any = None) -> Result:
        """Solve a related problem, with the same options, and keep whatever set-up still serves.

        That is orders, factors, hierarchies, recovered matrices and secants. Each is tested on the new problem,
        so any problem gets its right answer. Afterwards the solver stands for the new solve.

        Parameters
        ----------
        problem : Problem, optional
            By default the same one, whose functions may now give other values.
        x0 : array or Result, optional
            By default the latest result. An array starts cold, but still on the old set-up.
        """
        problem = self._stated if problem is None else _checked(problem)
        if problem.comm != self._problem.comm:
            raise ValueError("problem has another comm than the solver's; expected the same ranks")
        start = self.result() if x0 is None else x0
        before, counts, team = dict(vars(self)), replace(self._work.counts), self._work.team
        try:
            self._take_up(problem, start, is_first=False)
        except BaseException:  # The solver is left as it was.
            vars(self).update(before)
            vars(self._work.counts).update(vars(counts))
            self._work.team = team
            raise
        del before, start
        while not self.done:
            self.step()
        return self.result()

    def _plain(self) -> Evaluator:
        """In the user's units."""
        options = self._options
        may_recover = options.recover_sparsity and not options.follows_paper
        return Evaluator(self._functions, options.recovery_memory if may_recover else 0.0)

    def _first_state(
        self, plain: Evaluator, x: Vector, warm: Result | None, set_up: SetUp | None
    ) -> tuple[Run, State | launch.Unstarted]:
        with contextlib.suppress(*() if self._team.distributed else [MemoryError]):
            return launch.start(plain, self._options, x, warm, set_up)
        self._reserve = None
        return launch.out_of_memory(plain, self._options, x)

    def _begin(self, x: Vector, warm: Result | None, set_up: SetUp | None) -> None:
        self._functions, x, warm = launch.prepared(self._given, self._options, x, warm)
        plain = self._plain()
        if not self._resumed(plain):
            self._run, self._state = self._first_state(plain, x, warm, set_up)
            self._rescaling = Rescaling()
            self._history.append(self._row(self._state, Outcome(True, 0.0, math.nan)))
            self._store()  # A file that cannot be written is an error now, while nothing is at stake.
        self._reporter.row(self._history[-1], _solvers(self._state))
        self._causes: list[str] = []
        with self._ending_if_gpu_is_full():
            self._causes = metric_faults(plain)
            self._conclude()

    @contextlib.contextmanager
    def _ending_if_gpu_is_full(self) -> Iterator[None]:
        """The method does so for its own allocations."""
        try:
            yield
        except MemoryError:
            if self._reserve is None or not isinstance(self._state, State):
                raise
            self._reserve = None
            self._state = self._state if self.done else self._state.ended(Status.OUT_OF_MEMORY)
            self._conclude()

    def _resumed(self, plain: Evaluator) -> bool:
        """Whether a checkpoint has been taken up. One from a later solve of a sequence waits for that, untouched."""
        if self._file is None or (checkpoint := self._waiting) is None:
            return False
        counts, reductions = replace(self._work.counts), self._team.reductions
        with self._file.refusing():
            number = checkpoint.state.value(int, "solve_number")
            try:
                self._take_up_counts(checkpoint)
                self._run, self._state = launch.resume(plain, self._options, checkpoint)
                self._rescaling = checkpoint.state.value(Rescaling, "rescaling")
            except Unfit:
                if self._is_alone or number <= self._number:
                    raise
                vars(self._work.counts).update(vars(counts))
                self._history, self._tallied, self._earlier_seconds, self._team.reductions = [], (0, 0), 0.0, reductions
                return False
        self._waiting, self._number = None, number
        return True

    def _take_up_counts(self, checkpoint: Checkpoint) -> None:
        counts = self._work.counts
        vars(counts).update(vars(checkpoint.counts))
        self._history, self._tallied = [*checkpoint.history], (counts.lanczos_steps, counts.krylov_iterations)
        self._earlier_seconds = max((row.time for row in self._history), default=0.0)
        self._team.reductions += counts.reductions

    @property
    def _ending(self) -> Ending | None:
        return self._state.ending if isinstance(self._state, State) else Ending(self._state.status)

    @property
    def done(self) -> bool:
        """Whether the solve has ended."""
        return self._ending is not None

    @property
    def x(self) -> Vector:
        """A copy of the current iterate."""
        return self._door.for_results(self._functions.whole_point(_current(self._state)).x.copy())

    def step(self) -> Iteration:
        """Try one step, and return its row of the history.

        If no step can be tried, the solve is done, and the last row comes back marked as not accepted.
        An exception from the problem's functions leaves the solver where it was, and it can be stepped again.
        """
        with np.errstate(all="ignore"), self._work.clock.during(OTHER):
            rows = len(self._history)
            while len(self._history) == rows:
                try:
                    self._apply_limits()  # An exception may have come between the last step and its conclusion.
                    if isinstance(self._state, State) and not self.done:
                        with self._ending_if_gpu_is_full():
                            self._record(self._run.advance(self._state))
                    break
                except NeedsHost as need:
                    self._move_to_host(str(need))
            return self._history[-1] if len(self._history) > rows else replace(self._history[-1], accepted=False)

    def _record(self, state: State) -> None:
        """Take up the state after a step, and report it."""
        if state.ending is not None:
            self._reserve = None
        rescaling, run, state = self._rescaling.after(self._run, state, self._options)
        state = launch.unless_feasible_before(state, min(each.constr_violation for each in self._history))
        row = self._row(state, state.outcome) if state.outcome else None
        self._rescaling, self._run, self._state = rescaling, run, state
        if row:
            self._history.append(row)
            self._reporter.row(row, _solvers(state))
            self._checkpoint()
        self._conclude()
        if row and self._callback_stops() and not self.done:
            self._state = state.ended(Status.STOPPED_BY_USER)
            self._conclude()

    def _apply_limits(self) -> None:
        if isinstance(self._state, State) and not self.done:
            if len(self._history) > self._options.max_iter:
                state = self._run.settling(self._state)
                self._state = state if state.ending else self._state.ended(Status.ITERATION_LIMIT)
            elif self._work.is_late():
                self._state = self._state.ended(Status.TIME_LIMIT)

    def _conclude(self) -> None:
        """Apply the limits, and announce an ending."""
        self._apply_limits()
        if self.done:
            self._reserve = None
        if isinstance(state := self._state, State) and (self._best is None or self._best[0] is not state.best):
            reported = self._run.evaluator.scaling.reported(state.best.summary)
            self._best = state.best, self._functions.whole_point(reported)
        if self._ending is not None:
            self._problem._write_back(self._answer().x)
            self._reporter.say(f"Ended: {self._ending.status.value}")

    def _callback_stops(self) -> bool:
        callback = self._options.callback
        if callback is None:
            return False

        def ask() -> bool:
            try:
                answer = self._functions.call.unguarded("callback", callback, result)
            except StopIteration:
                return True
            answer = HOST.array(answer)[()] if is_on_gpu(answer) else answer
            return isinstance(answer, bool | np.bool_) and bool(answer)

        result = self.result()
        return not self._team.all(not self._team.together(ask))

    def _row(self, state: State | launch.Unstarted, outcome: Outcome) -> Iteration:
        point, counts, before = _current(state), self._work.counts, self._tallied
        self._tallied, counts.reductions = (counts.lanczos_steps, counts.krylov_iterations), self._team.reductions
        sigma, penalty = _parameters(state)
        return Iteration(
            nit=len(self._history),
            fun=point.f,
            constr_violation=point.violation,
            optimality=point.optimality,
            accepted=bool(outcome.accepted),
            reverted=False,
            step_norm=outcome.step_norm,
            ratio=float(outcome.ratio),
            sigma=sigma,
            penalty=penalty,
            lanczos_steps=self._tallied[0] - before[0],
            krylov_iterations=self._tallied[1] - before[1],
            projector=state.point.projector.name if isinstance(state, State) else "none",
            time=self._earlier_seconds + time.perf_counter() - self._started,
            evaluations=counts.objective,
            mu=reported_mu(state.point) if isinstance(state, State) else 0.0,
        )

    def _saved(self) -> Record:
        assert isinstance(self._state, State)
        state = self._run.save(self._state) | record_of(self._rescaling, "rescaling") | self._functions.save()
        return state | {"solve_number": self._number}

    def _store(self) -> None:
        if self._file and self._waiting is None and isinstance(self._state, State):
            self._file.store(launch.fingerprint(self._run), self._saved(), self._history, self._work.counts)

    def _checkpoint(self) -> None:
        """A long solve is worth more than its next checkpoint, so a full disk does not end it."""
        if self._file:
            try:
                self._store()
            except OSError as error:
                path = str(self._file.path)
                self._reporter.warn(f"checkpoint {path!r} keeps an earlier state, as writing failed: {error}")

    def result(self) -> Result:
        """The current iterate; after a failure, the best one."""
        return self._result(self._answer())

    def _answer(self) -> Summary:
        state, functions, status = self._state, self._functions, (self._ending or Ending(Status.RUNNING)).status
        if status is Status.CONVERGED:
            return functions.whole_point(functions.with_true_residuals(_current(state)))
        wants_latest = status in (Status.RUNNING, Status.INFEASIBLE, Status.UNBOUNDED)
        if wants_latest or self._best is None or not isinstance(state, State):
            return functions.whole_point(_current(state))
        # An infeasible iterate may not yet have the start's merit, but says more than the user knew already.
        is_stopped_early = status not in (*SETBACKS, Status.BAD_DERIVATIVES)
        if is_stopped_early and state.best.summary.f == state.origin.f != state.point.summary.f:
            return functions.whole_point(_current(state))
        return self._best[1]

    def _result_on_bounds(self) -> Result:
        """As `result`, but a solution lies on its active bounds if the stopping test still holds there."""
        state, summary = self._state, None
        if isinstance(state, State) and state.ending is not None and state.ending.status is Status.CONVERGED:
            with np.errstate(all="ignore"), self._functions.call.silenced():
                summary = self._work.clock.run(CHECKS, self._run.on_bounds, state)
        if summary is None:
            return self.result()
        return self._result(self._functions.whole_point(self._run.evaluator.scaling.reported(summary)))

    def _result(self, point: Summary) -> Result:
        state, ending = self._state, self._ending or Ending(Status.RUNNING)
        least_curvature, warm_start = None, WarmStart(0.0, 0.0)
        if isinstance(state, State):
            least_curvature = state.evidence.least_curvature
            warm_start = self._run.warm_start(state, ending.status is Status.CONVERGED)
        if self._functions.problem is not self._problem:
            warm_start = warm_start.for_other_variables()
        if isinstance(state, State):
            warm_start = replace(warm_start, precision=self._run.evaluator.uncertainty.precision)
        (sigma, penalty), z, handed = _parameters(state), point.bound_multipliers, self._door.for_results
        work = self._host_work if self._door.wants_gpu else ""
        return Result(
            x=handed(point.x.copy()),
            fun=point.f,
            multipliers=handed(point.multipliers.copy()),
            bound_multipliers=handed(zeros_like(point.x) if z is None else z.copy()),
            status=ending.status,
            message=message(self._run.evaluator, ending, self._causes),
            nit=len(self._history) - 1,
            optimality=point.optimality,
            constr_violation=point.violation,
            min_curvature=least_curvature,
            sigma=sigma,
            penalty=penalty,
            history=tuple(self._history),
            counts=replace(self._work.counts),
            time=time.perf_counter() - self._started,
            times=self._work.clock.read(),
            advice=advice(state if isinstance(state, State) else None, len(self._history), work),
            _warm_start=warm_start,
        )


def _checked(problem: Problem) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is of type {type(problem).__name__}; expected a sarc_mf.Problem")
    return problem


def _current(state: State | launch.Unstarted) -> Summary:
    """In the user's units."""
    return state.point.evaluator.scaling.reported(state.point.summary) if isinstance(state, State) else state.point


def _solvers(state: State | launch.Unstarted) -> list[str]:
    if not isinstance(state, State):
        return []
    lines, recovered = state.lineariser.planner.explanation(state.point.projector), state.point.history.recovered
    names = ", ".join(sorted(name or "jacobian" for name in recovered))
    return [*lines, f"operators copied into sparse matrices: {names}"] if recovered else lines


def _parameters(state: State | launch.Unstarted) -> tuple[float, float]:
    """σ and the penalty, which are reported as zero while they are not set."""
    return (float(state.control.sigma or 0), float(state.penalty)) if isinstance(state, State) else (0.0, 0.0)


class _Single(Solver):
    _is_alone = True


def _finished(solver: Solver) -> Solver:
    while not solver.done:
        solver.step()
    return solver


def solve(problem: Problem, x0: Any, **keywords: Unpack[Keywords]) -> Result:
    """Minimise `problem` from `x0`, and return a `Result`. A solve that fails returns its best point and a status.

    Parameters
    ----------
    problem : Problem
        The functions, with whatever derivatives there are.
    x0 : array or Result
        The start. A `Result` also hands on its multipliers, σ and the penalty.
        A CuPy array or a CUDA tensor puts the solve on the GPU, and callbacks then get that kind of array.
    tol : float, optional
        Success needs ‖c‖ in the norm of W⁻¹ and ‖g − Jᵀλ‖ in the norm of M⁻¹ both within this.
        Without it every block of x must be right to about four digits, as far as noise allows.
    rtol : float, optional
        The share of its value at the start to which ‖g − Jᵀλ‖ must fall, unless `tol` is met sooner.
    rules : "default" or "paper"
        "paper" runs Algorithm 1 of Pei, Song and Zhu as published, with no safeguard added.
    max_iter : int, default 1000
        The limit on steps, accepted or rejected. Without a Hessian or its approximation, the default is 1500.
    max_evaluations : int, optional
        The limit on calls of the objective, all checks included.
    time_limit : float, optional
        In seconds. It also interrupts inner solves and differences, but not a callback.
    callback : Result -> bool, optional
        Called after every iteration. Return True, or raise StopIteration, to stop.
    verbose : bool
        Print the iteration table. It always goes to the logger "sarc_mf", at level INFO.
    inner_tol : float, optional
        A fixed relative tolerance for inner solves, in place of one that follows the progress.
    lanczos_memory : float, default 2**30
        Bytes for the Lanczos basis. Vectors beyond it are computed twice instead of stored.
    recover_sparsity : bool, default True
        Whether an operator on which iterations are slow may be copied into a sparse matrix, from a
        bounded number of its products.
    recovery_memory : float, default 2**32
        Bytes for all such copies. An operator that needs more is left as it is.
    check_curvature : bool, optional
        Whether a stationary point is searched for negative curvature. By default it is, within a
        budget. True gives the search a larger one.
    check_derivatives : bool, default True
        Whether success needs the first derivatives to agree with differences at the final point.
        Turn it off only for derivatives that are knowingly inexact.
    hessian_approximation : "differences", "lbfgs" or "sr1", optional
        What stands in for a `hessian` that the problem lacks. By default it is BFGS, or Gauss-Newton
        for a sum of squares. With more than a few constraints, it is differences of the gradient.
        It also sets aside a Hessian that an adapter has derived.
    linear_solver : "auto", "direct" or "iterative"
        "direct" factorises an assembled Jacobian or KKT matrix. "iterative" factorises nothing but a coarsest grid
        and a metric. If a factorisation fails, LSQR still takes over.
    checkpoint : path, optional
        A file that is rewritten, atomically, after every iteration.
    resume : bool
        Continue from `checkpoint` if it exists. Without this, an existing file is an error.

    Raises
    ------
    TypeError, ValueError
        For bad input, such as a wrong shape or a start that cannot be evaluated. The message names the cause.
    """
    return _finished(_Single(problem, x0, **keywords)).result()


def solve_to_bounds(problem: Problem, x0: Any, **keywords: Unpack[Keywords]) -> Result:
    """As `solve`, for users of active-set methods, who expect a variable to equal its active bound."""
    return _finished(_Single(problem, x0, **keywords))._result_on_bounds()
