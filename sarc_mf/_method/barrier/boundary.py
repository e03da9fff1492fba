"""The bounds as seen from a point: their multipliers, the fraction-to-the-boundary rule, and a projected search."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._caching import cached_property
from ..._data.box import Box
from ..._data.records import Values, replace
from ..._linalg.formulations import Hints
from ..._linalg.operators.base import blocks_of
from ..._linalg.projectors.base import KKTStep, Projector
from ..._linalg.space import Vector, in_pieces
from ..point import Predictions, Step, StepLimiter
from .problem import Barrier

# A step leaves this share of the distance to a bound, or of the distance on the central path if that is less.
_KEEP = 0.1
# A step after Mehrotra's predictor is better aimed, and leaves this share. So does a bound multiplier's step.
KEEP_PREDICTED = 0.01
# Without a barrier it leaves this share, so that no function is called on a bound.
_KEEP_EXACT = 1e-3
# Below this share, rounding would put a step on the bound itself.
_LEAST_KEPT = 1e-14
# A barrier that the norm cannot see swamps the residual of Lanczos, which must then be solved this far.
_STATE_FORCING = 1e-5
# A projected step is returned to the constraints, and projected again, this many times at most.
_PROJECTIONS = 3
# A clipped step may miss the linearised constraints by this share of the violation that it was to remove.
_MOST_DRIFT = 0.1
# The projected search shortens the step by this factor at a time ...
_BACKTRACK = 0.4
# ... down to this share.
_SHORTEST = 1e-2

Duals = tuple[Vector, ...]  # The multipliers of the lower bounds, and of the upper ones.


def _exact_room(z: Vector, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    return (1 - _KEEP_EXACT) * np.minimum(lower - z, 0.0), (1 - _KEEP_EXACT) * np.maximum(upper - z, 0.0)


@dataclass(frozen=True, eq=False)
class Boundary(StepLimiter):
    """The bounds as seen from the point z. It owns their multipliers, and γ."""

    barrier: Barrier
    z: Vector
    duals: Duals
    curvature: Vector  # Σ = dual / distance, which stands for the barrier's second derivative.
    scale: Vector  # γ, f's typical curvature per unit of the metric, as it was known when z's norm was set ...
    latest_scale: Vector  # ... and as the latest Hessian has it.
    newton: KKTStep | None = None

    @classmethod
    def at(cls, barrier: Barrier, z: Vector, scale: Vector, duals: Duals | None = None) -> Self:
        """Without `duals`, the multipliers are those of the central path."""
        duals = duals or tuple(np.maximum(weights / side.distances(z), 1e-300) for side, weights in barrier.terms)
        curvature = np.where(barrier.slacks.free, 0.0, scale * barrier.space.diagonal())
        for side, dual in zip(barrier.form.sides, duals, strict=True):
            curvature[side.places] += dual / side.distances(z)
        return cls(barrier, z, duals, curvature, scale, scale)

    @classmethod
    def from_slope(cls, barrier: Barrier, z: Vector, scale: Vector, slope: Vector) -> Self:
        """Without a barrier, a bound's multiplier is the slope that leads towards it (Coleman and Li, 1996)."""
        duals = tuple(np.maximum(side.sign * slope[side.places], 1e-300) for side in barrier.form.sides)
        return cls.at(barrier, z, scale, duals)

    def with_latest_scale(self, scale: Vector) -> Self:
        return replace(self, latest_scale=scale)

    def predicted(self, barrier: Barrier, newton: KKTStep) -> Self:
        return replace(self, barrier=barrier, newton=newton)

    @property
    def is_predicted(self) -> bool:
        """Whether the barrier was chosen for a Newton step from z."""
        return self.newton is not None

    def hints(self, hints: Hints) -> Hints:
        """The norm of M + Σ/γ keeps steps off the bounds, and is the preconditioner that the barrier needs."""
        space = self.barrier.space.plus(self.curvature / self.scale)
        return replace(
            hints,
            space=space,
            bounded=self.barrier.form.bounded,
            barrier=self.curvature,
            metric=self.barrier.space,
            has_logarithms=self.barrier.form.total_share > 0,
        )

    def is_unseen_by(self, projector: Projector) -> bool:
        """Whether a bounded variable is one that the projector solves for, so that its norm lacks that barrier."""
        if not projector.solves_for_state or (blocks := blocks_of(projector.jacobian)) is None:
            return False
        return not self.barrier.space.everywhere(~self.barrier.form.bounded[blocks.split.state])

    def loosest_forcing(self, projector: Projector) -> float:
        return _STATE_FORCING if self.is_unseen_by(projector) else 1.0

    @cached_property
    def _allowed(self) -> Box:
        """The steps that the fraction-to-the-boundary rule allows."""
        if not self.barrier.parameter.mu:
            inside = self.barrier.form.inside
            lower = self.barrier.slacks.join(inside[0].lower, inside[1].lower)
            upper = self.barrier.slacks.join(inside[0].upper, inside[1].upper)
            return Box(*in_pieces(_exact_room, self.z, lower, upper))
        keep = KEEP_PREDICTED if self.is_predicted else _KEEP
        rooms = [np.where(self.barrier.slacks.free, np.inf, 0.0) for _ in self.duals]
        for (side, weights), dual, room in zip(self.barrier.terms, self.duals, rooms, strict=True):
            if not side.size:
                continue
            distances = side.distances(self.z)
            kept = keep * np.minimum(distances, weights / dual)
            kept = np.maximum(kept, 0.1 * side.nearest + _LEAST_KEPT * distances)
            room[side.places] = np.maximum(distances - kept, 0.0)
        return Box(-rooms[0], rooms[1])

    def ranges(self, values: Values) -> tuple[Box, Box]:
        slacks, row_bounds, c = self.barrier.slacks, self.barrier.form.row_bounds, self.barrier.underlying(values).c
        steps = Box(slacks.x(self._allowed.lower), slacks.x(self._allowed.upper))
        return steps, Box(row_bounds.lower - c, row_bounds.upper - c)

    def with_slacks(self, values: Values, step: Vector, change: Vector) -> tuple[Vector, Vector]:
        slacks, c = self.barrier.slacks, self.barrier.underlying(values).c + change
        s = self.barrier.form.inside[1].clip(c[slacks.rows])
        return slacks.join(step, s - values.x[slacks.size :]), c - self.barrier.form.row_bounds.clip(c)

    def clip(self, step: Vector) -> Vector:
        return self._allowed.clip(step)

    def limit(self, step: Step, predictor: Predictions, allowed_drift: float, violation_weight: float) -> Step:
        """The best of the step shortened and its multiples projected, by the merit model with the exact barrier."""
        whole, c, violation = step, predictor.values.c, predictor.values.violation

        def merit(step: Step) -> float:
            return step.objective_change + violation_weight * (step.linearised_violation - violation)

        clipped = self.clip(whole.vector)
        crossing = (clipped != whole.vector) & (self._allowed.lower < self._allowed.upper)
        share = min(self.barrier.space.least((clipped / whole.vector)[crossing]), 1.0)
        best = replace(whole, vector=clipped)
        if share < 1:
            best = whole.scaled(share, c)
            best, _ = predictor.predicted(replace(best, vector=self.clip(best.vector)))
        best, fraction = self._with_exact_barrier(best), 1.0
        # Near a bound the logarithm may undo the gain.
        while self.is_predicted and merit(best) >= 0 and share > _SHORTEST:
            share *= 0.7
            best = self._with_exact_barrier(predictor.predicted(whole.scaled(share, c))[0])
        while not self.is_predicted and fraction > max(share, _SHORTEST):
            shortened = whole if fraction == 1 else whole.scaled(fraction, c)
            other = self._projected(shortened, predictor, allowed_drift, whole.objective_change > 0)
            if other.linearised_violation <= best.linearised_violation and merit(other) < merit(best):
                best, share = other, fraction
            fraction *= _BACKTRACK
        return replace(best, unlimited=whole.vector if whole.unlimited is None else whole.unlimited)

    def _with_exact_barrier(self, step: Step) -> Step:
        """The cubic term is left out, as the barrier's own gain can be far below the quadratic model's."""
        barrier, vector = self.barrier, step.vector
        excess = barrier.remainder(self.z, vector) - barrier.space.pair(self.curvature * vector, vector) / 2
        return replace(step, objective_change=step.objective_change + excess, regularised_length=0.0)

    def _projected(self, step: Step, predictor: Predictions, allowed_drift: float, is_uphill: bool) -> Step:
        """Only the entries that go too far are cut, so that many bounds can become active in one step.

        A step `is_uphill` if the whole of it would raise the objective.
        """
        whole = step
        gain = predictor.values.violation - self.barrier.multiplier_space.dual_norm(step.normal.remainder)
        if is_uphill and gain > 0:  # Only feasibility can gain, so clipping must not pass for inexactness.
            allowed_drift = min(allowed_drift, _MOST_DRIFT * gain)
        for attempt in range(_PROJECTIONS + 1):
            step, error = predictor.predicted(replace(step, vector=self.clip(step.vector)))
            if step.drift <= max(allowed_drift, whole.drift):
                break
            if attempt == _PROJECTIONS:  # What is left is no inexactness, but part of the step.
                normal = replace(step.normal, remainder=step.normal.remainder + error, whole=False)
                step, _ = predictor.predicted(replace(step, normal=normal, restricted=True))
            else:
                step = predictor.returned(step, error, allowed_drift)
        return self._with_exact_barrier(replace(step, tangential_length=min(step.tangential_length, step.length)))


def separable_duals(barrier: Barrier, z: Vector, residual: Vector, curvature: Vector) -> Duals:
    """ω/d₊, where each variable alone would settle at the distance d₊. Newton's step then goes there at once."""
    duals = []
    for side, w in barrier.terms:
        d, h = side.distances(z), curvature[side.places]
        b = side.sign * residual[side.places] + w / d - h * d  # h d₊² + b d₊ = ω
        root = np.sqrt(b * b + 4 * h * w)
        duals.append(np.where(b > 0, (root + b) / 2, 2 * h * w / (root - b)))
    return tuple(duals)
