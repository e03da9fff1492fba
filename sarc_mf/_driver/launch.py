"""The first state of a solve: from a start, from a checkpoint, or in new units once the old ones no longer fit."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._api.options import Options
from .._api.result import Result, Status
from .._data.box import INFINITY
from .._data.records import DEFAULT_TOL, UNSCALED, Scaling, Summary, WarmStart
from .._data.saved import Unfit
from .._evaluation.evaluator import Evaluator
from .._evaluation.functions import Functions
from .._evaluation.reduced import Reduced, count_states, has_bounded_state, solved_state
from .._evaluation.scaling import LARGE, find_scaling
from .._linalg.space import Space, Vector
from .._linalg.team import SET_UP, NonFinite, OutOfTime
from .._method.run import Run, limit_status
from .._method.start import interior
from .._method.state import Incumbent, Outcome, SetUp, State
from .checkpoint import DAMAGED, Checkpoint
from .migrations import EARLIER_INFINITIES
from .report import culprit

# New units are worth a new start if one differs by more than this factor.
_ALIKE = 30.0
_MOST_RESCALINGS = 4
# An earlier violation within tol belies a minimum of the violation, if it is below this share of that.
_MET = 1e-3
_LOST = "the steps have led to a local minimum of the violation, though an earlier iterate was feasible"


@dataclass(frozen=True)
class Unstarted:
    """Stands for the state if time or evaluations ran out before there was one."""

    point: Summary  # In the user's units.
    status: Status


def _digest(run: Run) -> str:
    return "" if run.bounds is None else run.bounds.digest


def fingerprint(run: Run) -> dict[str, Any]:
    sizes = {"variables": run.evaluator.space.size, "constraints": run.evaluator.multiplier_space.size}
    return {**sizes, "limits": _digest(run)}


def inside(evaluator: Evaluator, x: Vector, warm: bool) -> Vector:
    """The user's x in the method's units, and inside the bounds."""
    x = x if evaluator.scaling.is_identity else x / evaluator.scaling.variables
    if evaluator.box is None:
        return x
    sizes = evaluator.scaling.sizes  # A flat block's unit may be far above its size.
    return interior(evaluator.box, x, warm, 1.0 if evaluator.scaling.is_identity else np.minimum(sizes, 1.0))


def scaling_at(plain: Evaluator, options: Options, x0: Vector) -> Scaling:
    """The paper's rules know no units, and only their differences need the variables' sizes."""
    if options.follows_paper and plain.functions.has_first_derivatives:
        return UNSCALED
    scaling = find_scaling(plain, x0 if plain.box is None else plain.box.clip(x0))
    return Scaling(lengths=scaling.lengths) if options.follows_paper else scaling


def _scaling(plain: Evaluator, options: Options, x: Vector, warm: Result | None) -> Scaling:
    if warm is not None:
        scaling = warm._warm_start.scaling
        return Scaling(lengths=scaling.lengths) if options.follows_paper else scaling
    plain.work.most_evaluations -= 1  # One is kept for the start.
    try:
        return plain.work.clock.run(SET_UP, scaling_at, plain, options, x)
    except (NonFinite, OutOfTime):  # The start meets either again.
        return UNSCALED
    finally:
        plain.work.most_evaluations += 1


def _require_rows(warm: Result, rows: Space) -> None:
    if not rows.team.all(warm.multipliers.size == rows.size):
        raise ValueError(f"x0 is a result with {warm.multipliers.size} multipliers; expected {rows.size}")


def _rescaled(warm: Result, evaluator: Evaluator) -> Result:
    rows, scaling = evaluator.multiplier_space, evaluator.scaling
    _require_rows(warm, rows)
    if not scaling.is_like(warm._warm_start.scaling):
        warm = replace(warm, sigma=0.0, penalty=0.0, _warm_start=WarmStart(0.0, 0.0))
    duals = warm.bound_multipliers
    if not rows.team.all(duals.size == evaluator.space.size):  # The user has put in an x from another mesh.
        duals, warm = evaluator.space.zeros(), replace(warm, _warm_start=warm._warm_start.for_other_variables())
    return replace(warm, multipliers=warm.multipliers / scaling.multipliers, bound_multipliers=duals / scaling.gradient)


def prepared(
    functions: Functions, options: Options, x: Vector, warm: Result | None
) -> tuple[Functions, Vector, Result | None]:
    """With `solve_state`, the problem, the start and the warm start in the control alone.

    Bounds on the state could not be kept that way, so it then only gives the first state.
    """
    if functions.problem.solve_state is None or options.follows_paper:
        return functions, x, warm
    x = x if functions.box is None else functions.box.clip(x)
    with _blaming_the_start(functions):
        states = count_states(functions, x)
        if has_bounded_state(functions, states) or functions.space.team.all(states == x.size):
            return functions, np.concatenate([solved_state(functions, x[:states], x[states:]), x[states:]]), warm
    if warm is not None:
        _require_rows(warm, functions.multiplier_space)
        own = {name: getattr(warm, name)[states:] for name in ("multipliers", "bound_multipliers")}
        warm = replace(warm, **own, _warm_start=warm._warm_start.for_other_variables())
    return Reduced(functions, x, states, options), x[states:], warm


@contextlib.contextmanager
def _blaming_the_start(functions: Functions) -> Iterator[None]:
    try:
        yield
    except NonFinite as error:
        name = culprit(functions, error.function)
        if (failure := functions.call.failure) is not None:
            raise ValueError(f"{name} failed at x0 ({failure}); expected a start that can be evaluated") from failure
        raise ValueError(f"{name} gave NaN or infinity at x0; expected finite values there") from None


@contextlib.contextmanager
def naming_sizes(warm: Result | None) -> Iterator[None]:
    """A result from another mesh shows only by what the user's own code makes of it."""
    try:
        yield
    except ValueError as error:
        if warm is None or not re.search("shape|size|dimension|mismatch", str(error)):
            raise
        raise ValueError(
            f"x0 is a result with {warm.x.size} variables and {warm.multipliers.size} constraints, which does not fit "
            f"this problem: {error}. From another mesh, interpolate its x and pass that"
        ) from error


def start(
    plain: Evaluator, options: Options, x: Vector, warm: Result | None, set_up: SetUp | None
) -> tuple[Run, State | Unstarted]:
    """`plain` is in the user's units."""
    if not options.follows_paper:
        with contextlib.suppress(NonFinite, OutOfTime):  # The start meets either again.
            plain.functions.find_implied_bounds(x if plain.box is None else interior(plain.box, x, warm=True))
        plain = Evaluator(plain.functions, plain.recovery_memory)
    scaling = _scaling(plain, options, x, warm)
    box = Evaluator(plain.functions, scaling=scaling)
    usual, nearer = inside(box, x, warm is not None), inside(box, x, True)

    def started(x: Vector, nearer: Vector | None) -> tuple[Run, State | Unstarted]:
        plain.constraints(box.users_x(x))
        evaluator = plain.scaled_by(scaling)
        run = Run(evaluator, options)
        try:
            return run, run.start(x, None if warm is None else _rescaled(warm, evaluator), set_up, nearer)
        except OutOfTime as signal:
            return run, Unstarted(_as_far_as_known(plain, x * scaling.variables), limit_status(signal))

    with _blaming_the_start(plain.functions):
        try:
            return started(usual, nearer)
        except NonFinite:  # The margin from the bounds may have led out of the functions' domain.
            if plain.space.everywhere(usual == nearer):
                raise
            return started(nearer, None)


def out_of_memory(plain: Evaluator, options: Options, x: Vector) -> tuple[Run, Unstarted]:
    """For a start that has not fitted."""
    point = _as_far_as_known(plain, x if plain.box is None else plain.box.clip(x))
    return Run(plain, options), Unstarted(point, Status.OUT_OF_MEMORY)


def _as_far_as_known(evaluator: Evaluator, x: Vector) -> Summary:
    """The start, with zero multipliers. A residual is NaN if it would take differences or an iterative solve."""

    def attempt(norm: Callable[[], float]) -> float:
        with contextlib.suppress(OutOfTime, MemoryError):
            return norm()
        return math.nan

    c = evaluator.constraints(x)
    excess = c - evaluator.row_bounds.clip(c)
    violation = attempt(lambda: evaluator.multiplier_space.dual_norm(excess))
    optimality = attempt(lambda: evaluator.space.dual_norm(evaluator.gradient(x)))
    return Summary(x, attempt(lambda: evaluator.objective(x)), violation, np.zeros_like(c), optimality)


def _require_same_violation(evaluator: Evaluator, best: Summary) -> None:
    with contextlib.suppress(OutOfTime):
        c = evaluator.constraints(best.x if evaluator.box is None else evaluator.box.clip(best.x))
        violation = evaluator.multiplier_space.dual_norm(c - evaluator.row_bounds.clip(c))
        if not math.isclose(violation, best.violation, rel_tol=1e-3, abs_tol=DEFAULT_TOL):
            raise Unfit("is for another problem: the constraints at its point have changed")


def resume(plain: Evaluator, options: Options, checkpoint: Checkpoint) -> tuple[Run, State | Unstarted]:
    """Every size is compared with the problem's before an array of that size is read. It may raise `Unfit`."""
    team, size = plain.work.team, plain.space.size
    saved = replace(checkpoint.state, team=team)

    def require(expected: dict[str, Any]) -> None:
        for name, value in expected.items():
            if not team.all((found := checkpoint.problem.get(name)) == value):
                mismatch = f"has {name} = {found!r}, but this problem has {value!r}"
                raise Unfit(mismatch if found != value else f"has other {name} on another rank")

    require({"variables": size})
    if not team.all(checkpoint.history):
        raise Unfit(DAMAGED)
    # Slacks follow x. Only a call at x can tell how many there should be, so for now the file's size limits them.
    x = saved.array("x", range(size, size + checkpoint.file_size))[:size]
    try:
        own = x * saved.sized(variables=size, rows=range(checkpoint.file_size)).value(Scaling, "unit").variables
        own = own if plain.box is None else plain.box.clip(own)
        plain.functions.load(saved, own)
        rows = plain.constraints(own).size
        require({"constraints": rows})
        saved = saved.sized(variables=size, rows=rows)
        scaling = saved.value(Scaling, "unit")
        for infinity in (INFINITY, *EARLIER_INFINITIES):
            evaluator = plain.scaled_by(scaling, infinity)
            run = Run(evaluator, options)
            if team.all(_digest(run) == checkpoint.problem.get("limits")):
                break
        require(fingerprint(run))
        best = saved.value(Summary, "best")
        _require_same_violation(evaluator, best)
        try:
            return run, run.load(saved)
        except OutOfTime as signal:
            return run, Unstarted(scaling.reported(best), limit_status(signal))
    except NonFinite:
        raise Unfit("is for another problem: a function is not finite at its point") from None


@dataclass(frozen=True)
class Rescaling:
    """Owns what is remembered of the measurements of units since the start."""

    count: int = 0
    largest: float = 0.0  # The largest entry of x at the latest, in the units that it found.

    def after(self, run: Run, state: State, options: Options) -> tuple[Self, Run, State]:
        """The run and the state to go on with."""
        if self.count >= _MOST_RESCALINGS or options.follows_paper or not self._is_due(state):
            return self, run, state
        evaluator = run.evaluator
        x, own = evaluator.users_x(state.point.summary.x), replace(self, count=self.count + 1)
        with contextlib.suppress(NonFinite, OutOfTime):
            found = scaling_at(evaluator.scaled_by(UNSCALED), options, x)
            own = replace(own, largest=-evaluator.space.least(-abs(x) / found.variables))
            if not evaluator.work.team.all(found.is_like(evaluator.scaling, _ALIKE)):
                return own, *_started(state, evaluator.scaled_by(found), x, options)
        evaluator.uncertainty.use_lengths(evaluator.scaling.lengths)
        return own, run, state

    def _is_due(self, state: State) -> bool:
        scaling, status = state.point.evaluator.scaling, None if state.ending is None else state.ending.status
        if status in (Status.STALLED, Status.NON_FINITE):  # At a stationary point the slopes say nothing of a scale.
            return not (self.count or state.point.with_tolerance(state.point.options.first_tolerance).meets_tol)
        if status is Status.INFEASIBLE:  # Where the violation is least, its slopes vanish, and say nothing of a scale.
            return not (self.count or scaling.is_identity)
        # In too small a unit, any step looks endless.
        return status in (None, Status.UNBOUNDED) and not scaling.is_identity and self._is_outgrown(state)

    def _is_outgrown(self, state: State) -> bool:
        evaluator, summary = state.point.evaluator, state.point.summary
        space, sizes, units = evaluator.space, abs(summary.x), np.atleast_1d(evaluator.scaling.variables)
        has_grown = not space.everywhere((evaluator.scaling.variables >= 1) | (sizes <= LARGE * max(self.largest, 1)))
        # One variable alone may tend to zero.
        has_shrunk = not self.count and space.everywhere(LARGE * sizes < 1) and space.least(-units) < -1
        is_steep = evaluator.scaling.objective < 1 and summary.optimality > LARGE**2
        return has_grown or has_shrunk or is_steep


def unless_feasible_before(state: State, least_violation: float) -> State:
    """Constraints that have been met are not infeasible. `least_violation` is the solve's, in the user's units."""
    if state.ending is None or state.ending.status is not Status.INFEASIBLE:
        return state
    point = state.point
    violation = point.evaluator.scaling.reported(point.summary).violation
    was_met = least_violation <= min(point.options.fixed_tol or DEFAULT_TOL, _MET * violation)
    return state.ended(Status.STALLED, _LOST) if was_met else state


def _started(before: State, evaluator: Evaluator, x: Vector, options: Options) -> tuple[Run, State]:
    """From the user's x, with the best point so far."""
    x = inside(evaluator, x, False)
    run = Run(evaluator, options)
    state = run.start(x, None)
    best = Incumbent(_converted(before.best.summary, before.point.evaluator.scaling, evaluator))
    outcome = before.outcome or Outcome(True, 0.0, math.nan)
    return run, replace(state, best=best.after_move(state.point, state.penalty, False), outcome=outcome)


def _converted(summary: Summary, old: Scaling, evaluator: Evaluator) -> Summary:
    """In the evaluator's units, but for its optimality, which nothing compares."""
    own, new = old.reported(summary), evaluator.scaling
    x, z = own.x / new.variables, None if own.bound_multipliers is None else own.bound_multipliers / new.gradient
    c = evaluator.constraints(x)
    violation = evaluator.multiplier_space.dual_norm(c - evaluator.row_bounds.clip(c))
    multipliers, reported = own.multipliers / new.multipliers, (own.violation, own.optimality)
    return Summary(x, own.f / new.objective, violation, multipliers, summary.optimality, z, reported=reported)
