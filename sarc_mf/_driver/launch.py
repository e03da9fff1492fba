"""The first state of a solve: from a start, or from a checkpoint."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._bounds.run import choose_run
from .._bounds.start import interior
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import NonFinite, OutOfTime
from .._method.evidence import Incumbent
from .._method.run import Run
from .._method.state import State
from .._model.box import INFINITY
from .._model.differences.first import Differenced
from .._model.evaluator import Evaluator
from .._model.model import Summary
from .._model.options import Options
from .._model.result import Result
from .._model.saved import Unfit
from .._model.survey.scales import first_lengths, survey
from .._model.units import PLAIN, Units
from .._model.warm_start import WarmStart
from .archive import DAMAGED
from .checkpoint import Checkpoint
from .messages import culprit


@dataclass(frozen=True)
class Unstarted:
    """Stands for the state if time ran out before there was one."""

    point: Summary  # In the user's units.


def fingerprint(run: Run) -> dict[str, Any]:
    sizes = {"variables": run.evaluator.space.size, "constraints": run.evaluator.multiplier_space.size}
    return {**sizes, "limits": run.layer_digest}


def inside(evaluator: Evaluator, x: Vector, warm: bool) -> Vector:
    """The user's x in the method's units, and inside the bounds."""
    x = x / evaluator.units.variables
    return x if evaluator.box is None else interior(evaluator.box, x, warm)


def surveyed(plain: Evaluator, options: Options, x0: Vector) -> Units:
    """With a `tol`, which is in the user's units, only the differences need to know the variables' sizes."""
    problem = plain.problem
    is_given = not (plain.functions.differenced_gradient or isinstance(problem.jacobian, Differenced))
    if options.fixed_tol is not None and is_given and (problem.jacobian or not problem.constraints):
        return PLAIN
    x0 = x0 if plain.box is None else plain.box.clip(x0)
    guess = first_lengths(plain, x0)
    units = survey(plain, x0, x0 if plain.box is None else interior(plain.box, x0, False, guess), guess)
    return units if options.fixed_tol is None else Units(lengths=units.lengths)


def _units(plain: Evaluator, options: Options, x: Vector, warm: Result | None) -> Units:
    if warm is not None:
        units = warm._warm_start.units
        return units if options.fixed_tol is None else Units(lengths=units.lengths)
    with contextlib.suppress(NonFinite, OutOfTime):  # The start meets either again.
        return surveyed(plain, options, x)
    return PLAIN


def _in_units(warm: Result, evaluator: Evaluator) -> Result:
    rows, units = evaluator.multiplier_space, evaluator.units
    if not rows.team.all(warm.multipliers.size == rows.size):
        raise ValueError(f"x0 is a result with {warm.multipliers.size} multipliers; expected {rows.size}")
    if not units.is_like(warm._warm_start.units):
        warm = replace(warm, sigma=0.0, penalty=0.0, _warm_start=WarmStart(0.0, 0.0))
    return warm if units.is_plain else replace(warm, multipliers=warm.multipliers / units.multipliers)


def start(plain: Evaluator, options: Options, x: Vector, warm: Result | None) -> tuple[Run, State | Unstarted]:
    """`plain` is in the user's units."""
    units = _units(plain, options, x, warm)
    x = inside(Evaluator(plain.functions, units=units), x, warm is not None)
    try:
        plain.constraints(x * units.variables)
        evaluator = plain.in_units(units)
        warm = warm and _in_units(warm, evaluator)
        run = choose_run(evaluator, options, x)
        with contextlib.suppress(OutOfTime):
            return run, run.start(x, warm)
        return run, Unstarted(_as_far_as_known(plain, x * units.variables))
    except NonFinite as error:
        name = culprit(plain.functions, str(error)) if str(error) in ("gradient", "jacobian", "hessian") else error
        raise ValueError(f"{name} gave NaN or infinity at x0; expected finite values there") from None


def _as_far_as_known(evaluator: Evaluator, x: Vector) -> Summary:
    """The start, with zero multipliers. A residual is NaN if it would take differences or an iterative solve."""

    def attempt(norm: Callable[[], float]) -> float:
        with contextlib.suppress(OutOfTime):
            return norm()
        return math.nan

    c = evaluator.constraints(x)
    excess = c - evaluator.limits.clip(c)
    violation = attempt(lambda: evaluator.multiplier_space.dual_norm(excess))
    optimality = attempt(lambda: evaluator.space.dual_norm(evaluator.gradient(x)))
    return Summary(x, evaluator.objective(x), violation, np.zeros(c.size), optimality)


def resume(plain: Evaluator, options: Options, checkpoint: Checkpoint) -> tuple[Run, State | Unstarted]:
    """Every size is compared with the problem's before an array of that size is read. It may raise `Unfit`."""
    team, saved, size = plain.work.team, checkpoint.state, plain.space.size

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
        own = x * Units.load(saved, size, range(checkpoint.file_size)).variables
        rows = plain.constraints(own if plain.box is None else plain.box.clip(own)).size
        require({"constraints": rows})
        units = Units.load(saved, size, rows)
        for infinity in (INFINITY, math.inf):  # Format 1 took any finite limit for a limit.
            evaluator = plain.in_units(units, infinity)
            run = choose_run(evaluator, options, x if evaluator.box is None else evaluator.box.clip(x))
            if team.all(run.layer_digest == checkpoint.problem.get("limits")):
                break
        require(fingerprint(run))
        best = Incumbent.load(saved, size, rows)
        with contextlib.suppress(OutOfTime):
            return run, run.load(saved, best)
        return run, Unstarted(units.reported(best.summary))
    except NonFinite:
        raise Unfit("is for another problem: a function is not finite at its point") from None
