"""The choice of the barrier for each step, where Newton steps are cheap to try.

Mehrotra's predictor gives μ. His corrector and Gondzio's only change the product that each distance and its
multiplier aim at, which is the weight of that logarithm. So they are stated as a barrier problem, and the ordinary
composite step on that problem is the corrected step.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.projectors.base import Newton
from .._linalg.projectors.kkt import KKTProjector
from .._linalg.spaces.vectors import Vector
from .._method.point import Point
from .._model.frozen import replace
from .barrier import Barrier
from .lineariser import boundary_of, dual_estimate, longest_share

# μ is at least this share of the mean product, and a weight at least this share of its μ.
_LEAST_CENTRING, _LEAST_WEIGHT = 1e-3, 0.1
# μ does not fall while the duality gap would be under this share of the step's gain from the curvature of f and c.
_LEAST_GAP = 0.1
# Nor does it rise by more than this factor, or it would follow the multipliers of a poor step without limit.
_MOST_RISE = 3.0
# Gondzio's correctors are tried this often, while a step length is below the second figure.
_CORRECTORS, _LONG_ENOUGH = 3, 0.9
# The normal step is blocked if the limits allow less than this share of it. It is then damped, in at most this many
# tries, until they allow the third figure. μ rises to the last multiple of its first value, to move off the limits.
_BLOCKED, _DAMPINGS, _UNBLOCKED, _RECENTRING = 0.1, 6, 0.5, 3e3


class _Direction(NamedTuple):
    newton: Newton
    distances: Vector  # Their changes ...
    duals: Vector  # ... and those of their multipliers.
    primal_length: float  # The share of the step that keeps each of the two positive.
    dual_length: float


class _Newton:
    """Primal-dual Newton steps from one point. Arrays list the lower limits, and then the upper ones."""

    def __init__(self, point: Point) -> None:
        assert isinstance(point.projector, KKTProjector)
        boundary, self._projector, self._point = boundary_of(point), point.projector, point
        sides, self._estimate = boundary.barrier.form.sides, dual_estimate(point)
        self._sides = sides
        self.distances = np.concatenate([side.distances(boundary.z) for side in sides])
        self.duals = np.concatenate(boundary.duals)

    def _changes(self, step: Vector) -> Vector:
        """Of the distances."""
        lower, upper = self._sides
        return np.concatenate([step[lower.places], -step[upper.places]])

    def direction(self, weights: Vector, c: Vector, near: _Direction | None = None) -> _Direction:
        """Towards J p = −c, and towards products of distance and multiplier that equal `weights`."""
        residual, central = self._estimate.copy(), weights / self.distances
        for side, part in zip(self._sides, np.split(central, [self._sides[0].size]), strict=True):
            residual[side.places] -= side.sign * part
        newton = self._projector.newton(residual, c, near and near.newton)
        distances = self._changes(newton.step)
        duals = central - self.duals * (1 + distances / self.distances)
        lengths = longest_share(self.distances, distances), longest_share(self.duals, duals)
        return _Direction(newton, distances, duals, *(min(length, 1.0) for length in lengths))

    def products(self, direction: _Direction, primal_length: float, dual_length: float) -> Vector:
        return (self.distances + primal_length * direction.distances) * (self.duals + dual_length * direction.duals)

    def curvature(self, step: Vector) -> float:
        """Of the convex model, barrier included."""
        assert self._point.hessian is not None
        return self._point.model.space.pair(self._projector.convexified(self._point.hessian, step), step)

    def _allowed(self, step: Vector) -> float:
        return min(longest_share(self.distances, self._changes(step)), 1.0)

    def unattainable(self) -> Vector | None:
        """What a Levenberg-Marquardt step leaves of c, if the limits block Newton's and that one gains more.

        The linearised constraints may have no solution inside the limits. Steps that insist on them shrink to
        nothing (Wächter and Biegler, 2000).
        """
        point, rows = self._point, self._point.model.multiplier_space
        c, violation, best = point.values.c, point.values.violation, None
        normal = self._projector.newton(np.zeros(self._estimate.size), c).step
        if point.is_feasible or (share := self._allowed(normal)) >= _BLOCKED:
            return None
        least, cost = (1 - share) * violation, abs(self.curvature(normal))
        damping = violation * violation / (cost or 1.0)  # This would about halve the step.
        for _ in range(_DAMPINGS):
            normal = self._projector.damped_for(c, damping * rows.diagonal())
            share, change = self._allowed(normal), point.jacobian.apply(normal)
            if (left := rows.dual_norm(c + share * change)) < least:
                least, best = left, c + change
            elif best is not None:
                break
            if share > _UNBLOCKED:
                break
            damping *= max(10.0, 1 / max(share, 1e-10))
        return best


def on_predicted_barrier(point: Point) -> Point:
    """The point, which has its factors, as one of the barrier problem that suits the next step."""
    boundary, newton, c = boundary_of(point), _Newton(point), point.values.c
    form, parameter, zero = boundary.barrier.form, boundary.barrier.parameter, np.zeros(newton.duals.size)
    predictor = newton.direction(zero, c)
    shares = np.concatenate([form.shares[side.places] for side in form.sides])
    nearest = newton.duals * np.concatenate([side.nearest for side in form.sides])

    def aimed(mu: float, predictor: _Direction, c: Vector) -> tuple[Vector, _Direction]:
        targets = mu * shares
        return _corrected(newton, predictor, targets, np.maximum(_LEAST_WEIGHT * targets, nearest), c)

    mu, unattainable = _centring(point, newton, predictor), None
    weights, corrected = aimed(mu, predictor, c)
    if max(predictor.primal_length, corrected.primal_length) < _BLOCKED:
        unattainable = newton.unattainable()
    if unattainable is not None:
        c, mu = c - unattainable, _RECENTRING * parameter.cold_mu
        weights, corrected = aimed(mu, newton.direction(zero, c), c)
    barrier = Barrier(form, parameter.predicted(mu, weights))
    change = boundary.barrier.central_duals(boundary.z) - barrier.central_duals(boundary.z)
    return replace(
        point,
        lineariser=replace(point.lineariser, model=barrier),
        values=barrier.revalued(point.values),
        gradient=point.gradient + change,
        gradient_norm=barrier.space.dual_norm(point.gradient + change),
        residual=point.residual + change,
        limiter=boundary.predicted(barrier, corrected.newton, unattainable),
    )


def _centring(point: Point, newton: _Newton, predictor: _Direction) -> float:
    """μ is the mean product, times the cube of the share of it that the predictor would leave (Mehrotra, 1992)."""
    boundary, step = boundary_of(point), predictor.newton.step
    parameter, total = boundary.barrier.parameter, boundary.barrier.form.total_share
    gap = float(np.sum(newton.distances * newton.duals))
    left = float(np.sum(newton.products(predictor, predictor.primal_length, predictor.dual_length))) / gap
    mu = min(max(left**3, _LEAST_CENTRING), 1.0) * gap / total
    # Complementarity alone would let μ collapse while a non-convex problem is still far from solved.
    gain = abs(newton.curvature(step) - point.model.space.pair(boundary.curvature * step, step))
    least = min(_LEAST_GAP * gain / total, parameter.mu, parameter.cold_mu)
    return max(min(mu, _MOST_RISE * parameter.mu), least, 1e-40 * parameter.cold_mu)


def _corrected(
    newton: _Newton, predictor: _Direction, targets: Vector, floor: Vector, c: Vector
) -> tuple[Vector, _Direction]:
    """The weights, and their step. Each corrector is kept only if it does not shorten the step."""
    reach = predictor.primal_length * predictor.dual_length
    weights = np.maximum(targets - reach * predictor.distances * predictor.duals, floor)
    direction = newton.direction(weights, c, predictor)
    if direction.primal_length * direction.dual_length < reach / 2:
        weights = np.maximum(targets, floor)
        direction = newton.direction(weights, c, predictor)
    for _ in range(_CORRECTORS):  # They aim at a longer step, and mend the products that would be far off (1996).
        lengths = direction.primal_length, direction.dual_length
        if min(lengths) > _LONG_ENOUGH:
            break
        products = newton.products(direction, *(min(1.5 * length + 0.2, 1.0) for length in lengths))
        change = np.maximum(np.clip(products, targets / 10, 10 * targets) - products, -10 * targets)
        other = newton.direction(changed := np.maximum(weights + change, floor), c, direction)
        if other.primal_length + other.dual_length < sum(lengths) + 0.02:
            break
        weights, direction = changed, other
    return weights, direction
