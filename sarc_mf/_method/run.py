"""One solve of an equality-constrained problem: its start, its iterations, and its saved form."""

import contextlib
import math
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import NonFinite, OutOfTime, SolveFailure
from .._model.differences import typical_length
from .._model.model import Model, Summary
from .._model.options import Options
from .._model.result import Result, Status
from .._model.trail import Leg, Trail
from .diagnosis import adjoint_fault
from .iteration import Method, Stuck
from .point import Lineariser, Point
from .state import Controls, Outcome, State
from .stopping import Ending, Referee


@dataclass
class Saved:
    """A state as plain numbers and arrays. docs/checkpoints.md lists the names."""

    numbers: dict[str, Any]
    arrays: dict[str, Vector]


class Run:
    """`ending` is None while the run can go on. It is `start`ed or `restore`d first."""

    state: State
    limits_digest = ""  # Tells the bounds that a checkpoint was made under.

    def __init__(self, model: Model, options: Options, lineariser: Lineariser | None = None) -> None:
        self._model, self._options = model, options
        self._lineariser = lineariser or Lineariser(model, options)
        self._method = Method(model, options, self._lineariser)
        self._referee = Referee(self._method, model, options)
        self._origin: tuple[Trail, Leg] | None = None  # Of a warm start; the leg still lacks its end.
        self.ending: Ending | None = None

    def start(self, x: Vector, warm: Result | None) -> None:
        model, values = self._model, self._model.values(x)
        point = self._lineariser.point(values, np.zeros(values.c.size) if warm is None else warm.multipliers.copy())
        controls = Controls(first_f=values.f, first_length=typical_length(model.space, x))
        if warm is not None:
            controls.sigma, controls.penalty = warm.sigma, warm.penalty
            controls.largest_optimality = warm._trail.largest_optimality
            controls.largest_violation = warm._trail.largest_violation
            if warm.min_curvature is not None and warm.min_curvature > 0:
                controls.min_curvature = warm.min_curvature  # No new cause to suspect a saddle.
            point = self._predicted(point, warm._trail)
        start = values if model.multiplier_space.dimension <= model.space.dimension and point.fence is None else None
        self.state = state = State(point, self._lineariser.summary(point), start, controls=controls)
        if fault := adjoint_fault(point.jacobian, model.multiplier_space):
            self.ending = Ending(Status.BAD_DERIVATIVES, fault)
            return
        with contextlib.suppress(OutOfTime):  # The driver sees the time for itself.
            self._lineariser.estimate_multipliers(point)
            self._lineariser.hessian(point, self._method.rules.multiplier_bound(point))
        state.best = self.summary()
        self._assess()

    def _predicted(self, point: Point, trail: Trail) -> Point:
        """The warm point, moved along the sweep if that lowers its residuals."""
        model, values = self._model, point.values
        self._origin = trail, Leg(point.residual, values.c, -values.x, -point.multipliers)
        move = trail.predict(point.residual, values.c, model.space, model.multiplier_space)
        if move is None or point.meets(self._options.tol):
            return point
        with contextlib.suppress(NonFinite):
            ahead = self._lineariser.point(model.values(values.x + move[0]), point.multipliers + move[1])
            error = math.hypot(ahead.optimality, ahead.values.violation)
            # Along a sweep the violation may start at zero, so the residuals are weighed against their scales.
            scales = Controls(largest_optimality=trail.largest_optimality, largest_violation=trail.largest_violation)
            tol = self._options.tol
            if error < math.hypot(point.optimality, values.violation) or scales.progress(ahead, tol) < scales.progress(
                point, tol
            ):
                return ahead
        return self._lineariser.revisited(point)

    def trail(self) -> Trail:
        controls, point, legs = self.state.controls, self.state.point, tuple[Leg, ...]()
        if self._origin is not None and self.ending is not None and self.ending.status is Status.CONVERGED:
            earlier, leg = self._origin
            moves = {"step": point.values.x + leg.step, "multiplier_step": point.multipliers + leg.multiplier_step}
            legs = earlier.extended(replace(leg, **moves))
        return Trail(controls.largest_optimality, controls.largest_violation, legs)

    def advance(self) -> Outcome | None:
        """Try one step; None if the run has ended without one."""
        try:
            outcome = self._method.advance(self.state)
        except Stuck:
            self.end(self._referee.explain(self.state))
        except OutOfTime:
            self.end(Ending(Status.TIME_LIMIT))
        except NonFinite as error:
            self.end(Ending(Status.NON_FINITE, str(error)))
        else:
            self._assess()
            return outcome
        return None

    def _assess(self) -> None:
        try:
            self.ending = self._referee.assess(self.state)
        except (OutOfTime, NonFinite, SolveFailure):  # Only the curvature probe, or a check, was cut short.
            if self.state.point.meets(self._options.tol):
                self.ending = self._referee.verified(self.state)

    def end(self, ending: Ending) -> None:
        """Stop for this reason, unless the iterate is a solution that the run was leaving as a saddle."""
        met = ending.status is not Status.CONVERGED and self.state.point.meets(self._options.tol)
        self.ending = self._referee.verified(self.state) if met else ending

    def summary(self) -> Summary:
        return self._lineariser.summary(self.state.point)

    def save(self) -> Saved:
        state, best = self.state, self.state.best
        numbers = {
            "f": state.point.values.f,
            "controls": asdict(state.controls),
            "best": {"f": best.f, "violation": best.violation, "optimality": best.optimality},
        }
        arrays = {"x": state.point.values.x, "multipliers": state.point.multipliers}
        if best.x is not state.point.values.x or best.multipliers is not state.point.multipliers or state.point.fence:
            arrays |= {"best_x": best.x, "best_multipliers": best.multipliers}
        if best.bound_multipliers is not None:
            arrays["best_bound_multipliers"] = best.bound_multipliers
        if state.anchor is not None:
            arrays |= {"anchor_x": state.anchor.values.x, "anchor_multipliers": state.anchor.multipliers}
        if state.start is not None and state.point.projector.exact:
            arrays["start_x"] = state.start.x
        if (sr1 := self._lineariser.sr1) and sr1.steps:
            arrays |= {"sr1_steps": np.array(sr1.steps), "sr1_changes": np.array(sr1.changes)}
        return Saved(numbers, arrays)

    def _saved_point(self, saved: Saved, prefix: str) -> Point:
        values = self._model.values(saved.arrays[f"{prefix}x"])
        return self._lineariser.point(values, saved.arrays[f"{prefix}multipliers"])

    def restore(self, saved: Saved) -> bool:
        """Take up a saved state. False if it belongs to another problem, as its objective shows."""
        numbers, arrays = saved.numbers, saved.arrays

        if sr1 := self._lineariser.sr1:
            sr1.steps, sr1.changes = (list(arrays.get(name, ())) for name in ("sr1_steps", "sr1_changes"))
        start = self._model.values(arrays["start_x"]) if "start_x" in arrays else None
        anchor = self._saved_point(saved, "anchor_") if "anchor_x" in arrays else None
        current = self._saved_point(saved, "")
        known = {field.name for field in fields(Controls)}
        controls = Controls(**{name: value for name, value in numbers["controls"].items() if name in known})
        if not math.isclose(current.values.f, numbers["f"], rel_tol=1e-6, abs_tol=1e-12 * abs(controls.first_f)):
            return False
        best = Summary(
            x=arrays.get("best_x", arrays["x"]),
            multipliers=arrays.get("best_multipliers", arrays["multipliers"]),
            bound_multipliers=arrays.get("best_bound_multipliers"),
            **numbers["best"],
        )
        self.state = State(current, best, start, anchor, controls)
        self._assess()
        return True
