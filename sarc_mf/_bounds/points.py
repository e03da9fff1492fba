"""Points of the barrier problem: their bound multipliers, and the curvature, norm and fence that follow."""

import weakref
from dataclasses import dataclass, replace

import numpy as np

from .._linalg.choice.projectors import Hints
from .._linalg.operators.base import BlockOperator, Operator
from .._linalg.projectors.base import Projector
from .._linalg.projectors.state_control import StateControlProjector
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import Vector
from .._method.point import Fence, Lineariser, Point
from .._model.differences import typical_length
from .._model.model import Summary, Values
from .._model.options import Options
from .._model.sr1 import SymmetricRankOne
from . import kkt
from .barrier import Barrier, BarrierValues

# A step leaves this share of a distance to a limit, or less if the variable is expected to come nearer.
KEEP, KEEP_EXPECTED = 0.1, 0.1
# A bound multiplier keeps this share of itself in one step, and stays within this factor of ω/d.
KEEP_DUAL, DUAL_SPREAD = 0.01, 1e10
# Where f is nearly linear, its curvature is taken as this share of gradient over length.
LEAST_CURVATURE = 0.03
# A barrier that the norm cannot see swamps the residual of Lanczos, which must then be solved this far.
STATE_FORCING = 1e-5

Duals = tuple[Vector, ...]  # The multipliers of the lower limits, and of the upper ones.


@dataclass
class _Notes:
    duals: Duals
    curvature: Vector  # Σ = dual / distance, which stands for the barrier's second derivative.
    stiffness: Vector  # The γ that the point was made with.
    summary: tuple[Vector, Summary] | None = None  # With the residual that it is for.


class BarrierLineariser(Lineariser):
    def __init__(self, barrier: Barrier, options: Options) -> None:
        super().__init__(barrier, options)
        self.sr1 = self.sr1 and SymmetricRankOne(barrier.evaluator.space)  # It learns f and c, not the barrier.
        self._barrier = barrier
        self.stiffness: Vector | None = None  # γ: f's typical curvature, per unit of the metric.
        self.next_duals: Duals | None = None  # For the next point; by default ω/d.
        self._notes = weakref.WeakKeyDictionary[Values, _Notes]()
        self._bounded = ~barrier.slacks.free
        for side in barrier.sides:
            self._bounded[side.places] = True

    def duals(self, point: Point) -> Duals:
        return self._notes[point.values].duals

    def stiffness_at(self, point: Point) -> Vector:
        return self._notes[point.values].stiffness

    def pressure(self, point: Point) -> Vector:
        """g − Jᵀλ without the barrier."""
        return point.residual + self._barrier.push(point.values.x)

    def successor(self, old: Point, values: Values, aim: Vector) -> Point:
        """The primal-dual Newton step for the multipliers, each cut short on its own."""
        duals = []
        for side, dual in zip(self._barrier.sides, self.duals(old), strict=True):
            newton = (side.weights - dual * side.sign * aim[side.places]) / side.distances(old.values.x)
            duals.append(np.maximum(newton, KEEP_DUAL * dual))
        self.next_duals = tuple(duals)
        return self.point(values, old.multipliers)

    def _first_hints(self, values: Values, gradient: Vector, jacobian: Operator, multipliers: Vector) -> Hints:
        barrier, z = self._barrier, values.x
        if self.stiffness is None:
            self.stiffness = self._stiffness(z, barrier.raw_hessian(z, multipliers), jacobian)
        if values not in self._notes:
            self._note(values, self.next_duals or tuple(side.weights / side.distances(z) for side in barrier.sides))
        hints = super()._first_hints(values, gradient, jacobian, multipliers)
        return replace(hints, space=self._step_space(values), bounded=self._bounded)

    def _note(self, values: Values, given: Duals) -> None:
        barrier, duals = self._barrier, []
        assert self.stiffness is not None
        curvature = np.where(barrier.slacks.free, 0.0, self.stiffness * barrier.space.diagonal())
        for side, dual in zip(barrier.sides, given, strict=True):
            distances = side.distances(values.x)
            central = side.weights / distances
            duals.append(np.clip(dual, central / DUAL_SPREAD, central * DUAL_SPREAD))
            curvature[side.places] += duals[-1] / distances
        self._notes[values] = _Notes(tuple(duals), curvature, self.stiffness)

    def _step_space(self, values: Values) -> Space:
        """M + Σ/γ keeps steps off the limits, and is the preconditioner that the barrier needs."""
        notes = self._notes[values]
        return self._barrier.space.plus(notes.curvature / notes.stiffness)

    def _limits_state(self, projector: Projector) -> bool:
        """Whether a bounded variable is one that the projector solves for, and whose barrier its norm cannot see."""
        if not isinstance(projector, StateControlProjector):
            return False
        return not self._barrier.space.everywhere(~self._bounded[projector.blocks.split.state])

    def _fence(self, point: Point) -> Fence:
        barrier, notes, z = self._barrier, self._notes[point.values], point.values.x
        rooms = [np.where(barrier.slacks.free, np.inf, 0.0) for _ in barrier.sides]
        for side, dual, room in zip(barrier.sides, notes.duals, rooms, strict=True):
            distances = side.distances(z)
            kept = np.maximum(np.minimum(KEEP * distances, KEEP_EXPECTED * side.weights / dual), 0.1 * side.nearest)
            room[side.places] = np.maximum(distances - kept, 0.0)

        def excess(step: Vector) -> float:
            return barrier.remainder(z, step) - barrier.space.pair(notes.curvature * step, step) / 2

        return Fence(-rooms[0], rooms[1], excess, STATE_FORCING if self._limits_state(point.projector) else 1.0)

    def point(self, values: Values, multipliers: Vector) -> Point:
        point = super().point(values, multipliers)
        point.fence = self._fence(point)
        return point

    def _foreseen_duals(self, point: Point) -> Duals:
        """ω/d₊, where d₊ solves each variable's own problem with curvature γ.

        Newton's step then reaches d₊ at once, from either side, as a semismooth Newton step would.
        This needs the true slope along each variable, which only a control's residual is.
        """
        assert self.stiffness is not None
        duals, own = [], self.stiffness * self._barrier.space.diagonal()
        for side in self._barrier.sides:
            d, h, w = side.distances(point.values.x), own[side.places], side.weights
            b = side.sign * point.residual[side.places] + w / d - h * d  # h d₊² + b d₊ = ω
            root = np.sqrt(b * b + 4 * h * w)
            duals.append(np.where(b > 0, (root + b) / 2, 2 * h * w / (root - b)))
        return tuple(duals)

    def _stiffness(self, z: Vector, hessian: Operator, jacobian: Operator) -> Vector:
        """One number for each block of variables, from one product."""
        barrier, space = self._barrier, self._barrier.space
        signs = barrier.slacks.x(space.signs.astype(np.float64))
        sizes, diagonal = barrier.slacks.join(abs(hessian.apply(signs))), space.diagonal()
        gradient, length = barrier.raw_gradient(z), typical_length(space, z)
        is_state = np.arange(z.size) < (jacobian.shape[0] if isinstance(jacobian, BlockOperator) else 0)
        stiffness = np.zeros(z.size)
        for block in (is_state.astype(np.float64), (~is_state).astype(np.float64)):
            mass, size = space.pairs((diagonal, block), (sizes, block))
            if mass:
                slope = max(space.dual_norm(block * gradient), barrier.mu * barrier.total_share / length)
                stiffness += block * (max(size / mass, LEAST_CURVATURE * slope / length) or 1.0)
        return stiffness

    def decrement(self, point: Point) -> float:
        """About what a Newton step could still gain on the barrier problem, were it feasible."""
        assert self.stiffness is not None
        space = self._barrier.space
        curvature = self.stiffness * space.diagonal() + self._notes[point.values].curvature
        return space.pair(point.residual, point.residual / curvature)

    def _unexplained(self, point: Point) -> Vector:
        """A state solve would follow ω/d exactly, which is far from a bound's multiplier wherever d is off centre."""
        if not isinstance(point.projector, StateControlProjector):
            return point.residual
        residual = self.pressure(point)
        for side, dual in zip(self._barrier.sides, self.duals(point), strict=True):
            residual[side.places] -= side.sign * dual
        return residual

    def _optimality(self, point: Point) -> float:
        """The user's test, and μ itself, which bounds each product of a multiplier and a distance."""
        return max(self.summary(point).optimality, self._barrier.mu if self._barrier.total_share else 0.0)

    def summary(self, point: Point) -> Summary:
        values, notes = point.values, self._notes[point.values]
        assert isinstance(values, BarrierValues)
        if notes.summary is None or notes.summary[0] is not point.residual:
            notes.summary = (
                point.residual,
                kkt.summary(self._barrier, values.raw, point.multipliers, self.pressure(point)),
            )
        return notes.summary[1]

    def learn(self, old: Point, new: Point, old_slope: Vector) -> None:
        if self.sr1:
            x, change = self._barrier.slacks.x, self.pressure(new) - old_slope - self._barrier.push(old.values.x)
            self.sr1.learn(x(new.values.x - old.values.x), x(change))

    def _second_derivative(self, point: Point, multipliers: Vector) -> Operator:
        barrier, z = self._barrier, point.values.x
        hessian = self._approximation(point) or barrier.raw_hessian(z, multipliers)
        self.stiffness = self._stiffness(z, hessian, point.jacobian)
        projector = point.projector
        if isinstance(projector, StateControlProjector) and not self._limits_state(projector):
            self._note(point.values, self._foreseen_duals(point))
            point.fence, point.hints = (
                self._fence(point),
                replace(point.hints, space=self._step_space(point.values)),
            )
            point.projector = self.projectors.state_control.build(projector.blocks, point.hints)
        return barrier.slacks.hessian(hessian, self._notes[point.values].curvature)

    def _preconditioner(self, point: Point, multipliers: Vector) -> Operator | None:
        """The user's, turned down on both sides where the barrier has taken over."""
        inverse = super()._preconditioner(point, multipliers)
        if inverse is None or self.stiffness is None:
            return None
        given, size = inverse.shape[0], inverse.shape[0] + self._barrier.slacks.rows.size
        tail = slice(self.stiffness.size - size, None)
        metric = self._barrier.space.diagonal()[tail]
        scale, plain = np.sqrt(metric / point.hints.space.diagonal()[tail]), 1 / (self.stiffness[tail] * metric)[given:]

        def product(v: Vector) -> Vector:
            v = scale * v
            return scale * np.concatenate([inverse.apply(v[:given]), plain * v[given:]])

        return Operator((size, size), product, product)
