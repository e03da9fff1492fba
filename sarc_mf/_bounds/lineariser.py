"""Points of the barrier problem: their bound multipliers, and the Hessian that follows from those."""

from dataclasses import dataclass, replace

import numpy as np

from .._linalg.operators.base import Operator, blocks_of
from .._linalg.projectors.kkt import KKTProjector
from .._linalg.projectors.state_control import StateControlProjector
from .._linalg.spaces.vectors import Vector
from .._method.point import Lineariser, Point
from .._model.differences import typical_length
from .._model.model import Values
from .barrier import Barrier
from .boundary import Boundary, Duals

# A bound multiplier keeps this share of itself in one step.
_KEEP_DUAL = 0.01
# A common step for all of them is at least this share of Newton's, or a few that jam would hold back the rest.
_LEAST_DUAL_STEP = 0.5
# Where f is nearly linear, its curvature is taken as this share of gradient over length.
_LEAST_CURVATURE = 0.03


def boundary_of(point: Point) -> Boundary:
    assert isinstance(point.limiter, Boundary)
    return point.limiter


def dual_estimate(point: Point) -> Vector:
    """g − Jᵀλ without the barrier, which the signed bound multipliers equal at a solution."""
    return point.residual + boundary_of(point).barrier.central_duals(point.values.x)


def longest_share(positive: Vector, step: Vector) -> float:
    """How far along a step all entries stay positive."""
    fall = float((step / positive).min(initial=0.0))
    return -1 / fall if fall < 0 else np.inf


def curvature_scale(barrier: Barrier, z: Vector, hessian: Operator, jacobian: Operator) -> Vector:
    """γ: one number for each block of variables, from one product with the user's Hessian."""
    form, space = barrier.form, barrier.space
    signs = form.slacks.x(space.signs.astype(np.float64))
    sizes, diagonal = form.slacks.join(abs(hessian.apply(signs))), space.diagonal()
    gradient, length = form.gradient(z), typical_length(space, z)
    is_state = np.arange(z.size) < (blocks.shape[0] if (blocks := blocks_of(jacobian)) else 0)
    scale = np.zeros(z.size)
    for block in (is_state.astype(np.float64), (~is_state).astype(np.float64)):
        mass, size = space.pairs((diagonal, block), (sizes, block))
        if mass:
            slope = max(space.dual_norm(block * gradient), barrier.parameter.mu * form.total_share / length)
            scale += block * (max(size / mass, _LEAST_CURVATURE * slope / length) or 1.0)
    return scale


@dataclass(frozen=True, eq=False)
class BarrierLineariser(Lineariser):
    model: Barrier

    def successor(self, old: Point, values: Values, unlimited: Vector) -> Point:
        """The primal-dual Newton step for the multipliers: cut short together if it was predicted, else each alone."""
        before, duals = boundary_of(old), []
        for (side, weights), dual in zip(self.model.terms, before.duals, strict=True):
            duals.append((weights - dual * side.sign * unlimited[side.places]) / side.distances(old.values.x))
        pairs = list(zip(before.duals, duals, strict=True))
        if before.is_predicted:
            share = min(1.0, (1 - _KEEP_DUAL) * min(longest_share(dual, newton - dual) for dual, newton in pairs))
            share = max(share, _LEAST_DUAL_STEP)
            pairs = [(dual, dual + share * (newton - dual)) for dual, newton in pairs]
        duals = [np.maximum(newton, _KEEP_DUAL * dual) for dual, newton in pairs]
        boundary = Boundary.at(self.model, values.x, before.latest_scale, tuple(duals))
        return self.point(values, old.multipliers, old.sr1, boundary)

    def revisited(self, point: Point, latest: Point) -> Point:
        boundary = boundary_of(point).with_latest_scale(boundary_of(latest).latest_scale)
        return super().revisited(replace(point, limiter=boundary), latest)

    def _unexplained(self, point: Point) -> Vector:
        """A state solve would follow ω/d exactly, which is far from a bound's multiplier wherever d is off centre."""
        if not isinstance(point.projector.core, StateControlProjector | KKTProjector):
            return point.residual
        residual = dual_estimate(point)
        for side, dual in zip(self.model.form.sides, boundary_of(point).duals, strict=True):
            residual[side.places] -= side.sign * dual
        return residual

    def _secant(self, old: Point, new: Point, old_residual: Vector) -> tuple[Vector, Vector]:
        """SR1 learns f and c, not the barrier."""
        change = dual_estimate(new) - old_residual - self.model.central_duals(old.values.x)
        return self.model.slacks.x(new.values.x - old.values.x), self.model.slacks.x(change)

    def _second_derivative(self, point: Point, multipliers: Vector) -> tuple[Point, Operator]:
        barrier, z, projector, boundary = self.model, point.values.x, point.projector, boundary_of(point)
        hessian = self._approximation(point) or barrier.form.users_hessian(z, multipliers)
        if projector.holds_hessian:  # Its norm needs no γ.
            return point, barrier.slacks.hessian(hessian, boundary.curvature)
        scale = curvature_scale(barrier, z, hessian, point.jacobian)
        if isinstance(projector.core, StateControlProjector) and not boundary.is_unseen_by(projector):
            boundary = Boundary.at(barrier, z, scale, self._separable_duals(point, scale))
            hints = boundary.hints(point.hints)
            point = replace(point, hints=hints, projector=self.projectors.state_control.build(point.jacobian, hints))
        point = replace(point, limiter=boundary.with_latest_scale(scale))
        return point, barrier.slacks.hessian(hessian, boundary.curvature)

    def _separable_duals(self, point: Point, scale: Vector) -> Duals:
        """ω/d₊, where d₊ solves each variable's own problem with curvature γ.

        Newton's step then reaches d₊ at once, from either side, as a semismooth Newton step would.
        This needs the true slope along each variable, which only a control's residual is.
        """
        duals, own = [], scale * self.model.space.diagonal()
        for side, w in self.model.terms:
            d, h = side.distances(point.values.x), own[side.places]
            b = side.sign * point.residual[side.places] + w / d - h * d  # h d₊² + b d₊ = ω
            root = np.sqrt(b * b + 4 * h * w)
            duals.append(np.where(b > 0, (root + b) / 2, 2 * h * w / (root - b)))
        return tuple(duals)

    def _preconditioner(self, point: Point, multipliers: Vector) -> Operator | None:
        """The user's, turned down on both sides where the barrier has taken over."""
        if (inverse := super()._preconditioner(point, multipliers)) is None:
            return None
        given, size = inverse.shape[0], inverse.shape[0] + self.model.slacks.rows.size
        tail = slice(point.values.x.size - size, None)
        metric, curvature = self.model.space.diagonal()[tail], boundary_of(point).latest_scale[tail]
        scale, plain = np.sqrt(metric / point.hints.space.diagonal()[tail]), 1 / (curvature * metric)[given:]

        def product(v: Vector) -> Vector:
            v = scale * v
            return scale * np.concatenate([inverse.apply(v[:given]), plain * v[given:]])

        return Operator((size, size), product, product)
