"""Starting again in other units, where those found at the start have proved wrong."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._bounds.run import choose_run
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import NonFinite, OutOfTime
from .._method.run import SETBACKS, Run
from .._method.state import Outcome, State
from .._model.model import Summary
from .._model.options import Options
from .._model.result import Status
from .._model.units import PLAIN, Units
from . import launch

# A variable has outgrown its unit once it has moved this many times towards a size of 1.
_OUTGROWN = 1e4
_MOST_SURVEYS = 4


class Attempt(NamedTuple):
    run: Run
    state: State

    @property
    def best(self) -> Summary:
        return self.run.evaluator.units.reported(self.state.best.summary)


@dataclass(frozen=True, eq=False)
class Rescaling:
    """A solve that fails in units other than the user's is tried in those too, from its start."""

    options: Options
    x0: Vector | None  # Until that has been done.
    surveys: int = 0
    surveyed_at: Vector | float = 0.0  # |x| there, in the method's units.
    failure: Attempt | None = None  # The best so far.

    def after(self, attempt: Attempt) -> tuple["Rescaling", Attempt]:
        """The attempt to go on with."""
        ending, units = attempt.state.ending, attempt.run.evaluator.units
        has_failed = ending is not None and ending.status in SETBACKS
        if ending is not None and ending.status is Status.INFEASIBLE and units.is_plain and self.failure is None:
            return self, attempt  # Where the violation is least, its slopes vanish, and say nothing of a scale.
        if not has_failed and (ending is not None or units.is_plain or not self._is_outgrown(attempt)):
            return self, attempt
        own = replace(self, failure=_better(self.failure, attempt)) if has_failed else self
        with contextlib.suppress(NonFinite, OutOfTime):
            if self.surveys < _MOST_SURVEYS:
                x = units.reported(attempt.state.point.summary).x
                found = launch.surveyed(attempt.run.evaluator.in_units(PLAIN), self.options, x)
                own = replace(own, surveys=self.surveys + 1, surveyed_at=abs(x) / found.variables)
                if not (found.is_like(units) or (has_failed and self.failure is not None)):
                    return own, self._started(attempt, x, found)
            if has_failed and self.x0 is not None:
                return replace(own, x0=None, surveys=_MOST_SURVEYS), self._started(attempt, self.x0, PLAIN)
        attempt.run.evaluator.uncertainty.use_lengths(units.lengths)
        if has_failed and own.failure is not None:
            return own, Attempt(own.failure.run, replace(own.failure.state, outcome=attempt.state.outcome))
        return own, attempt

    def _is_outgrown(self, attempt: Attempt) -> bool:
        evaluator, sizes = attempt.run.evaluator, abs(attempt.state.point.summary.x)
        if not isinstance(units := evaluator.units.variables, np.ndarray):
            sizes = np.array([-evaluator.space.least(-sizes)])
        has_grown = (units < 1) & (sizes > _OUTGROWN * np.maximum(np.max(self.surveyed_at), 1))
        # One variable alone may tend to zero.
        has_shrunk = np.any(units > 1) and not self.surveys and _OUTGROWN * sizes.max() < 1
        is_steep = evaluator.units.objective < 1 and attempt.state.point.summary.optimality > _OUTGROWN**2
        return self.surveys < _MOST_SURVEYS and bool(has_grown.any() or has_shrunk or is_steep)

    def _started(self, before: Attempt, x: Vector, units: Units) -> Attempt:
        evaluator = before.run.evaluator.in_units(units)
        x = launch.inside(evaluator, x, False)
        state = (run := choose_run(evaluator, self.options, x)).start(x, None)
        return Attempt(run, replace(state, outcome=before.state.outcome or Outcome(True, 0.0, math.nan)))


def _better(old: Attempt | None, new: Attempt) -> Attempt:
    if old is None:
        return new
    a, b = old.best, new.best
    return (
        old
        if (
            a.f <= b.f
            if math.isclose(a.violation, b.violation, rel_tol=0.5, abs_tol=1e-6)
            else a.violation < b.violation
        )
        else new
    )
