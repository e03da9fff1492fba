"""The first state of a solve: from a start, or from a checkpoint."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._bounds.run import choose_run
from .._bounds.start import interior
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import NonFinite, OutOfTime
from .._method.evidence import Incumbent
from .._method.run import Run
from .._method.state import State
from .._model.box import Box
from .._model.evaluator import Evaluator
from .._model.model import Summary
from .._model.options import Options
from .._model.result import Result
from .._model.saved import Unfit
from .archive import DAMAGED
from .checkpoint import Checkpoint


@dataclass(frozen=True)
class Unstarted:
    """Stands for the state if time ran out before there was one."""

    point: Summary


def fingerprint(evaluator: Evaluator, run: Run) -> dict[str, Any]:
    sizes = {"variables": evaluator.space.size, "constraints": evaluator.multiplier_space.size}
    return {**sizes, "limits": run.layer_digest}


def start(evaluator: Evaluator, options: Options, x: Vector, warm: Result | None) -> tuple[Run, State | Unstarted]:
    x = x if evaluator.box is None else interior(evaluator.box, x, warm is not None)
    try:
        run, rows = choose_run(evaluator, options, x), evaluator.multiplier_space
        if warm is not None and not rows.team.all(warm.multipliers.size == rows.size):
            raise ValueError(f"x0 is a result with {warm.multipliers.size} multipliers; expected {rows.size}")
        with contextlib.suppress(OutOfTime):
            return run, run.start(x, warm)
        return run, Unstarted(_as_far_as_known(evaluator, x))
    except NonFinite as error:
        raise ValueError(f"{error} gave NaN or infinity at x0; expected finite values there") from None


def _as_far_as_known(evaluator: Evaluator, x: Vector) -> Summary:
    """The start, with zero multipliers. A residual is NaN if it would take differences or an iterative solve."""

    def attempt(norm: Callable[[], float]) -> float:
        with contextlib.suppress(OutOfTime):
            return norm()
        return math.nan

    c, limits = evaluator.constraints(x), evaluator.problem.constraint_bounds
    excess = c if limits is None else c - Box.checked(limits, "constraint_bounds", c.size).clip(c)
    violation = attempt(lambda: evaluator.multiplier_space.dual_norm(excess))
    optimality = attempt(lambda: evaluator.space.dual_norm(evaluator.gradient(x)))
    return Summary(x, evaluator.objective(x), violation, np.zeros(c.size), optimality)


def resume(evaluator: Evaluator, options: Options, checkpoint: Checkpoint) -> tuple[Run, State | Unstarted]:
    """Every size is compared with the problem's before an array of that size is read. It may raise `Unfit`."""
    team, saved, size = evaluator.work.team, checkpoint.state, evaluator.space.size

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
        run = choose_run(evaluator, options, x if evaluator.box is None else evaluator.box.clip(x))
        require(fingerprint(evaluator, run))
        best = Incumbent.load(saved, size, evaluator.multiplier_space.size)
        with contextlib.suppress(OutOfTime):
            return run, run.load(saved, best)
        return run, Unstarted(best.summary)
    except NonFinite:
        raise Unfit("is for another problem: a function is not finite at its point") from None
