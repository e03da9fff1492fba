"""A solve with limits: the equality solver on barrier problems whose μ falls to zero."""

import math
import zlib
from dataclasses import replace

import numpy as np

from .._linalg.spaces.vectors import Vector
from .._method.default_rules import REST
from .._method.point import Point
from .._method.run import Run, Saved
from .._method.state import Outcome
from .._model.box import Box
from .._model.differences import typical_length
from .._model.evaluator import Evaluator
from .._model.options import Options
from .._model.result import Result, Status
from .._model.trail import Trail
from . import kkt
from .barrier import Barrier, BarrierValues
from .points import BarrierLineariser

# A start keeps this share of a limit's size, or of the gap between two, from it.
MARGIN, WARM_MARGIN = 1e-2, 1e-6
# The first duality gap, as a share of f's change over a typical length.
FIRST_GAP = 0.03
# μ is cut once the barrier problem's remaining decrease is within this many duality gaps ...
CENTRED = 10.0
# ... by a factor that starts at the first of these and tends to the second.
FIRST_CUT, LAST_CUT = 0.03, 0.003
_STALLS = 3


def interior(box: Box, x: Vector, margin: float = MARGIN) -> Vector:
    """The nearest point that keeps a margin from each limit."""
    width = box.upper - box.lower

    def inset(limits: Vector) -> Vector:
        return np.where(np.isfinite(limits), margin * np.minimum(np.maximum(abs(limits), 1), width), 0.0)

    return np.clip(x, box.lower + inset(box.lower), box.upper - inset(box.upper))


def choose_run(evaluator: Evaluator, options: Options, x: Vector, margin: float) -> tuple[Run, Vector]:
    """The run for a problem, and x moved inside its bounds. Limits that limit nothing need no barrier."""
    problem, space = evaluator.problem, evaluator.space
    box = evaluator.box or Box.checked((None, None), "bounds", 1)
    x = x if evaluator.box is None else interior(box, x, margin)
    rows = evaluator.constraints(x).size
    limits = Box.checked((0, 0), "constraint_bounds", 1)
    if problem.constraint_bounds is not None:
        limits = space.team.together(lambda: Box.checked(problem.constraint_bounds, "constraint_bounds", rows))
    if space.everywhere(np.isinf([box.lower, box.upper])) and space.everywhere(
        np.equal([limits.lower, limits.upper], 0)
    ):
        return Run(evaluator, options), x
    if options.rules == "paper":
        raise ValueError("rules is 'paper' for a problem with bounds, which the paper's method cannot take")
    box, limits = (Box.checked((each.lower, each.upper), "", size) for each, size in ((box, x.size), (limits, rows)))
    return BarrierRun(evaluator, box, limits, options), x


class BarrierRun(Run):
    def __init__(self, evaluator: Evaluator, box: Box, limits: Box, options: Options) -> None:
        self._barrier, self._options = Barrier(evaluator, box, limits), options
        self._first_mu, self._stalls = 0.0, 0
        sides = np.concatenate([box.lower, box.upper, limits.lower, limits.upper])
        self.limits_digest = f"{zlib.crc32((sides + 0.0).astype('<f8').tobytes()):08x}"

    def _set_up(self, x: Vector) -> None:
        self._origin_x = x
        self._barrier.measure(x)
        self._points = BarrierLineariser(self._barrier, self._options)
        super().__init__(self._barrier, self._options, self._points)

    def start(self, x: Vector, warm: Result | None) -> None:
        """`x` is already inside the bounds."""
        self._set_up(x)
        barrier, evaluator, slacks = self._barrier, self._barrier.evaluator, self._barrier.slacks
        raw, space = evaluator.values(x), evaluator.space
        z = slacks.join(x, interior(barrier.limits, raw.c, MARGIN if warm is None else WARM_MARGIN)[slacks.rows])
        change = space.dual_norm(evaluator.gradient(x)) * typical_length(space, x) or max(abs(raw.f), 1.0)
        mu = self._first_mu = FIRST_GAP * change / (barrier.total_share or 1.0)
        if warm is not None:
            residual = barrier.raw_gradient(z) - barrier.jacobian(z).adjoint(warm.multipliers)
            at_start = kkt.summary(barrier, raw, warm.multipliers, residual)
            largest = max(warm._trail.largest_optimality, warm._trail.largest_violation, self._options.tol)
            mu *= min(max(max(at_start.optimality, at_start.violation) / largest, 1e-5) ** 2, 1.0)
            warm = replace(warm, _trail=replace(warm._trail, legs=()))
        barrier.set_mu(mu)
        super().start(z, warm)

    def trail(self) -> Trail:
        """Extrapolation would cross limits, so no legs are handed on."""
        return replace(super().trail(), legs=())

    def advance(self) -> Outcome | None:
        while (outcome := super().advance()) is None:
            assert self.ending is not None
            if self.ending.status is not Status.STALLED or self._stalls == _STALLS:
                return None
            # This barrier problem is as solved as it can be. Only a stall at a μ that should do counts.
            self._stalls += self._barrier.mu <= self._options.tol
            self._cut(LAST_CUT, stalled=True)
            if self.ending is not None:
                return None
        if self.ending is None and outcome.accepted and self._centred():
            self._cut(min(max(math.sqrt(self._barrier.mu / self._first_mu), LAST_CUT), FIRST_CUT))
        return outcome

    def _centred(self) -> bool:
        """Whether what is left to gain at this μ is within a few duality gaps. All terms are in f's units."""
        barrier, point, controls = self._barrier, self.state.point, self.state.controls
        if self.state.anchor is not None or controls.restoring_from:
            return False
        left = self._points.decrement(point)
        resting = point.values.tested_violation <= REST * self._options.tol  # No step will lower it further.
        violation = 0.0 if resting else point.values.violation
        left += barrier.multiplier_space.norm(point.multipliers) * violation
        return 0 < left <= CENTRED * barrier.mu * barrier.total_share or violation + left == 0

    def _cut(self, factor: float, stalled: bool = False) -> None:
        barrier, state = self._barrier, self.state
        point = state.point
        assert isinstance(point.values, BarrierValues)
        barrier.set_mu(max(factor * barrier.mu, 1e-40 * self._first_mu), self._points.pressure(point))
        self._points.next_duals = None if stalled else self._points.duals(point)
        state.point, state.anchor = self._points.point(barrier.values(point.values.x), point.multipliers), None
        if stalled:  # No step will bring the multipliers up to date.
            self._points.estimate_multipliers(state.point)
            state.controls.radius = 0.0
        state.controls.idle_steps = state.controls.debts = 0
        self._assess()

    def save(self) -> Saved:
        saved, (lower, upper) = super().save(), self._barrier.sides
        saved.numbers["barrier"] = {"mu": self._barrier.mu, "first_mu": self._first_mu, "stalls": self._stalls}
        saved.arrays |= {"origin_x": self._origin_x, "lower_weights": lower.weights, "upper_weights": upper.weights}
        for prefix, point in (("", self.state.point), ("anchor_", self.state.anchor)):
            if point is not None:
                saved.arrays[f"{prefix}duals"] = np.concatenate(self._points.duals(point))
        saved.arrays["stiffness"] = self._points.stiffness_at(self.state.point)
        return saved

    def _saved_point(self, saved: Saved, prefix: str) -> Point:
        self._points.next_duals = tuple(np.split(saved.arrays[f"{prefix}duals"], [self._barrier.sides[0].places.size]))
        return super()._saved_point(saved, prefix)

    def restore(self, saved: Saved) -> bool:
        barrier, numbers, arrays = self._barrier, saved.numbers["barrier"], saved.arrays
        self._set_up(arrays["origin_x"])
        barrier.mu, self._first_mu, self._stalls = numbers["mu"], numbers["first_mu"], numbers["stalls"]
        barrier.sides[0].weights, barrier.sides[1].weights = arrays["lower_weights"], arrays["upper_weights"]
        self._points.stiffness = arrays["stiffness"]
        return super().restore(saved)
