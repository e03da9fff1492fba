"""Starting again with another scaling, where the one found at the start has proved wrong."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._api.options import Options
from .._api.result import Status
from .._bounds.run import choose_run
from .._data.saved import Record, Saved
from .._data.scaling import UNSCALED, Scaling
from .._data.values import Summary
from .._evaluation.evaluator import Evaluator
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import NonFinite, OutOfTime
from .._method.loop.run import SETBACKS, Run
from .._method.states.evidence import Incumbent
from .._method.states.state import Ending, Outcome, State
from . import launch

# A variable has outgrown its scale once it has moved this many times towards a size of 1.
_OUTGROWN = 1e4
_MOST_RESCALINGS = 4
_FAILURE = "failure_"


class Attempt(NamedTuple):
    run: Run
    state: State

    @property
    def best(self) -> Summary:
        return self.run.evaluator.scaling.reported(self.state.best.summary)


@dataclass(frozen=True, eq=False)
class Rescaling:
    """A scaled solve that fails is tried without scaling too, from its start."""

    options: Options
    x0: Vector | None  # Until that has been done.
    rescalings: int = 0
    largest: float = 0.0  # The largest entry of x at the latest, once scaled.
    failure: Attempt | None = None  # The best so far.

    def after(self, attempt: Attempt) -> tuple["Rescaling", Attempt]:
        """The attempt to go on with."""
        ending, scaling = attempt.state.ending, attempt.run.evaluator.scaling
        has_failed = ending is not None and ending.status in SETBACKS
        if ending is not None and ending.status is Status.INFEASIBLE and scaling.is_identity and self.failure is None:
            return self, attempt  # Where the violation is least, its slopes vanish, and say nothing of a scale.
        is_open = ending is None or ending.status is Status.UNBOUNDED  # In too small a unit, any step looks endless.
        if not (has_failed or (is_open and not scaling.is_identity and self._is_outgrown(attempt))):
            return self, attempt
        own = replace(self, failure=_better(self.failure, attempt)) if has_failed else self
        with contextlib.suppress(NonFinite, OutOfTime):
            if self.rescalings < _MOST_RESCALINGS:
                x = scaling.reported(attempt.state.point.summary).x
                found = launch.scaling_at(attempt.run.evaluator.scaled_by(UNSCALED), self.options, x)
                largest = -attempt.run.evaluator.space.least(-abs(x) / found.variables)
                own = replace(own, rescalings=self.rescalings + 1, largest=largest)
                if not (found.is_like(scaling) or (has_failed and self.failure is not None)):
                    return own, self._started(attempt, x, found)
            if has_failed and self.x0 is not None:
                return replace(own, x0=None, rescalings=_MOST_RESCALINGS), self._started(attempt, self.x0, UNSCALED)
        attempt.run.evaluator.uncertainty.use_lengths(scaling.lengths)
        if has_failed and own.failure is not None:
            return own, Attempt(own.failure.run, replace(own.failure.state, outcome=attempt.state.outcome))
        return own, attempt

    def save(self) -> Record:
        record: Record = {"rescalings": self.rescalings, "largest_at_rescaling": self.largest}
        if self.x0 is not None:
            record["unscaled_start"] = self.x0
        if self.failure is not None and (ending := self.failure.state.ending) is not None:
            own = {**self.failure.run.save(self.failure.state), "status": ending.status.value, "detail": ending.detail}
            record |= {_FAILURE + name: value for name, value in own.items()}
        return record

    def loaded(self, saved: Saved, evaluator: Evaluator) -> "Rescaling":
        """A format without these keeps the start that this one has. `evaluator` is that of the resumed run."""
        if "rescalings" not in saved:
            return self
        size, own = evaluator.space.size, saved.within(_FAILURE)
        x0 = saved.array("unscaled_start", size) if saved.has_array("unscaled_start") else None
        failure = self._loaded_failure(own, evaluator) if "status" in own else None
        evaluator.uncertainty.use_lengths(evaluator.scaling.lengths)
        return Rescaling(self.options, x0, saved.count("rescalings"), saved.number("largest_at_rescaling"), failure)

    def _loaded_failure(self, saved: Saved, evaluator: Evaluator) -> Attempt | None:
        sizes = evaluator.space.size, evaluator.multiplier_space.size
        ending = Ending(Status(saved.choice("status", [each.value for each in SETBACKS])), saved.text("detail") or "")
        best, evaluator = Incumbent.load(saved, *sizes), evaluator.scaled_by(Scaling.load(saved, *sizes))
        with contextlib.suppress(NonFinite, OutOfTime):
            x = best.summary.x if evaluator.box is None else evaluator.box.clip(best.summary.x)
            run = choose_run(evaluator, self.options, x)
            return Attempt(run, replace(run.load(saved, best), ending=ending))
        return None

    def _is_outgrown(self, attempt: Attempt) -> bool:
        evaluator, sizes = attempt.run.evaluator, abs(attempt.state.point.summary.x)
        scales = evaluator.scaling.variables
        if not isinstance(scales, np.ndarray):
            sizes = np.array([-evaluator.space.least(-sizes)])
        has_grown = (scales < 1) & (sizes > _OUTGROWN * max(self.largest, 1))
        # One variable alone may tend to zero.
        has_shrunk = np.any(scales > 1) and not self.rescalings and _OUTGROWN * sizes.max() < 1
        is_steep = evaluator.scaling.objective < 1 and attempt.state.point.summary.optimality > _OUTGROWN**2
        return self.rescalings < _MOST_RESCALINGS and bool(has_grown.any() or has_shrunk or is_steep)

    def _started(self, before: Attempt, x: Vector, scaling: Scaling) -> Attempt:
        evaluator = before.run.evaluator.scaled_by(scaling)
        x = launch.inside(evaluator, x, False)
        run = choose_run(evaluator, self.options, x)
        state = run.start(x, None)
        return Attempt(run, replace(state, outcome=before.state.outcome or Outcome(True, 0.0, math.nan)))


def _better(old: Attempt | None, new: Attempt) -> Attempt:
    if old is None:
        return new
    a, b = old.best, new.best
    if math.isclose(a.violation, b.violation, rel_tol=0.5, abs_tol=1e-6):
        return old if a.f <= b.f else new
    return old if a.violation < b.violation else new
