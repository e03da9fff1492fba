"""Finding the units anew, where those of the start have been outgrown or the solve has stalled in them."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._api.options import Options
from .._api.result import Status
from .._data.records import Summary
from .._data.scaling import UNSCALED, Scaling
from .._evaluation.evaluator import Evaluator
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import NonFinite, OutOfTime
from .._method.loop.run import Run
from .._method.states.evidence import Incumbent
from .._method.states.state import Outcome, State
from . import launch

# A unit is outgrown once x has moved by this factor towards a size of 1 in the user's units.
_OUTGROWN = 1e4
# New units are worth a new start if one differs by more than this factor.
_ALIKE = 30.0
_MOST_RESCALINGS = 4


@dataclass(frozen=True)
class Rescaling:
    """Owns what is remembered of the surveys since the start."""

    count: int = 0
    largest: float = 0.0  # The largest entry of x at the latest, in the units that it found.

    def after(self, run: Run, state: State, options: Options) -> tuple[Self, Run, State]:
        """The run and the state to go on with."""
        if self.count >= _MOST_RESCALINGS or options.follows_paper or not self._is_due(state):
            return self, run, state
        evaluator = run.evaluator
        x, own = evaluator.users_x(state.point.summary.x), replace(self, count=self.count + 1)
        with contextlib.suppress(NonFinite, OutOfTime):
            found = launch.scaling_at(evaluator.scaled_by(UNSCALED), options, x)
            own = replace(own, largest=-evaluator.space.least(-abs(x) / found.variables))
            if not evaluator.work.team.all(found.is_like(evaluator.scaling, _ALIKE)):
                return own, *_started(state, evaluator.scaled_by(found), x, options)
        evaluator.uncertainty.use_lengths(evaluator.scaling.lengths)
        return own, run, state

    def _is_due(self, state: State) -> bool:
        scaling, status = state.point.evaluator.scaling, state.ending and state.ending.status
        if status in (Status.STALLED, Status.NON_FINITE):
            return not self.count
        if status is Status.INFEASIBLE:  # Where the violation is least, its slopes vanish, and say nothing of a scale.
            return not (self.count or scaling.is_identity)
        # In too small a unit, any step looks endless.
        return status in (None, Status.UNBOUNDED) and not scaling.is_identity and self._is_outgrown(state)

    def _is_outgrown(self, state: State) -> bool:
        evaluator, summary = state.point.evaluator, state.point.summary
        space, sizes, units = evaluator.space, abs(summary.x), np.asarray(evaluator.scaling.variables)
        has_grown = not space.everywhere((units >= 1) | (sizes <= _OUTGROWN * max(self.largest, 1)))
        # One variable alone may tend to zero.
        has_shrunk = not self.count and space.everywhere(_OUTGROWN * sizes < 1) and space.least(-units) < -1
        is_steep = evaluator.scaling.objective < 1 and summary.optimality > _OUTGROWN**2
        return has_grown or has_shrunk or is_steep


def _started(before: State, evaluator: Evaluator, x: Vector, options: Options) -> tuple[Run, State]:
    """From the user's x, with the best point so far."""
    x = launch.inside(evaluator, x, False)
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
