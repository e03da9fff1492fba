"""The choice of the barrier for each step, where Newton steps are cheap to try.

Mehrotra's predictor gives μ. His corrector and Gondzio's only change the product that each distance and its
multiplier aim at, which is the weight of that logarithm. So they are stated as a barrier problem, and the ordinary
composite step on that problem is the corrected step.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._data.records import replace
from ..._linalg.projectors.base import KKTStep
from ..._linalg.space import Vector
from ..point import Point
from .points import barrier_of, boundary_of, dual_residual, longest_share
from .problem import Barrier

# μ is at least this share of the mean product of a distance and its multiplier.
_LEAST_CENTRING = 1e-3
# The weight of a logarithm is at least this share of its μ.
_LEAST_WEIGHT = 0.1
# μ does not fall while the duality gap would be under this share of what the step promises apart from the barrier.
_LEAST_GAP = 0.1
# A shifted step promises far less than is left to gain, and so has this factor instead.
_SHIFTED_GAP = 1e3
# μ rises by at most this factor ...
_RISE = 10.0
# ... and does so if the bounds allow less than this share of the predictor.
_BLOCKED = 0.02
# It passes its first value only where the Hessian is convex, and by at most this factor.
_MOST_RISE = 1e3
# Mehrotra's second-order term adds at most this share of a product to its target.
_SECOND_ORDER = 0.9
# Gondzio's correctors are tried this often ...
_CORRECTORS = 3
# ... while a step length is below this.
_LONG_ENOUGH = 0.9


class _Direction(NamedTuple):
    newton: KKTStep
    distances: Vector  # Their changes ...
    duals: Vector  # ... and those of their multipliers.
    primal_length: float  # The share of the step that keeps each of the two positive.
    dual_length: float


class _Newton:
    """Primal-dual Newton steps from one point. Arrays list the lower bounds, and then the upper ones."""

    def __init__(self, point: Point) -> None:
        boundary, self._projector, self._point = boundary_of(point), point.projector, point
        sides, self._estimate = boundary.barrier.form.sides, point.slope
        self._sides, self.team = sides, point.space.team
        self.distances = np.concatenate([side.distances(boundary.z) for side in sides])
        self._barrier = boundary.barrier
        self.parameter = boundary.barrier.parameter.within(point.tolerance.feasibility)
        self.duals = np.concatenate(boundary.duals)

    def _changes(self, step: Vector) -> Vector:
        """Of the distances."""
        lower, upper = self._sides
        return np.concatenate([step[lower.places], -step[upper.places]])

    def direction(self, mu: float, weights: Vector, near: _Direction | None = None) -> _Direction:
        """Towards the constraints as μ relaxes them, and products of distance and multiplier that equal `weights`."""
        barrier, central = self._barrier, weights / self.distances
        c = self._point.values.c
        if mu > 0:  # The predictor keeps the present offset, as the true constraints may have no interior.
            c = c + barrier.offset - self.parameter.offset(mu)
        residual = self._estimate + mu * barrier.form.damping
        lower, upper = self._sides
        residual[lower.places] -= central[: lower.size]
        residual[upper.places] += central[lower.size :]
        newton = self._projector.newton(residual, c, None if near is None else near.newton)
        distances = self._changes(newton.step)
        duals = central - self.duals * (1 + distances / self.distances)
        lengths = longest_share(self.distances, distances), longest_share(self.duals, duals)
        return _Direction(newton, distances, duals, *(min(self.team.least(length), 1.0) for length in lengths))

    def products(self, direction: _Direction, primal_length: float, dual_length: float) -> Vector:
        return (self.distances + primal_length * direction.distances) * (self.duals + dual_length * direction.duals)

    def curvature(self, step: Vector) -> float:
        """Of the convex model, barrier included."""
        assert self._point.hessian is not None
        return self._point.space.pair(self._projector.convexified(self._point.hessian, step), step)


def on_predicted_barrier(point: Point) -> Point:
    """The point, which has its factors, as one of the barrier problem that suits the next step."""
    boundary, newton = boundary_of(point), _Newton(point)
    form, parameter = boundary.barrier.form, newton.parameter
    predictor = newton.direction(0.0, np.zeros(newton.duals.size))
    mu = _centring(point, newton, predictor)
    targets = mu * np.concatenate([form.shares[side.places] for side in form.sides])
    nearest = newton.duals * np.concatenate([side.nearest for side in form.sides])
    weights, corrected = _corrected(newton, predictor, mu, targets, np.maximum(_LEAST_WEIGHT * targets, nearest))
    barrier = Barrier(form, parameter.predicted(mu, weights))
    change = boundary.barrier.central_duals(boundary.z) - barrier.central_duals(boundary.z)
    return replace(
        point,
        context=replace(point.context, nlp=barrier),
        values=barrier.revalued(point.values),
        gradient=point.gradient + change,
        gradient_norm=barrier.space.dual_norm(point.gradient + change),
        residual=point.residual + change,
        limiter=boundary.predicted(barrier, corrected.newton),
    )


def _centring(point: Point, newton: _Newton, predictor: _Direction) -> float:
    """μ is the mean product, times the cube of the share of it that the predictor would leave (Mehrotra, 1992)."""
    barrier = barrier_of(point)
    parameter, total = barrier.parameter, barrier.form.total_share
    gap = newton.team.sum(float(np.sum(newton.distances * newton.duals)))
    products = newton.products(predictor, predictor.primal_length, predictor.dual_length)
    left = newton.team.sum(float(np.sum(products))) / gap
    mu = min(max(left**3, _LEAST_CENTRING), 1.0) * gap / total
    if predictor.primal_length < _BLOCKED:
        mu = math.inf
    is_shifted, cold = point.projector.is_shifted, parameter.cold_mu
    most = min(_RISE * parameter.mu, max(cold, parameter.mu) if is_shifted else _MOST_RISE * cold)
    least = min((_SHIFTED_GAP if is_shifted else _LEAST_GAP) * _gain(point, newton, predictor) / total, parameter.mu)
    return max(min(mu, most), least, 1e-40 * cold)


def _gain(point: Point, newton: _Newton, predictor: _Direction) -> float:
    """What the step promises apart from the barrier. Complementarity alone would let μ collapse long before that."""
    boundary, space, step = boundary_of(point), point.space, predictor.newton.step
    by_curvature = abs(newton.curvature(step) - space.pair(boundary.curvature * step, step))
    residual = dual_residual(point) + boundary.barrier.parameter.mu * boundary.barrier.form.damping
    gain = min(by_curvature, space.pair(abs(residual), abs(step)))
    if point.is_feasible:
        return gain
    multipliers = point.multipliers + predictor.newton.multipliers
    return gain + point.multiplier_space.pair(abs(point.values.c), abs(multipliers))


def _corrected(
    newton: _Newton, predictor: _Direction, mu: float, targets: Vector, floor: Vector
) -> tuple[Vector, _Direction]:
    """The weights, and their step. Each corrector is kept only if it does not shorten the step."""
    product = predictor.primal_length * predictor.dual_length
    products = newton.distances * newton.duals
    gap, aim = newton.team.sums(np.array([products.sum(), targets.sum()]))
    cap = _SECOND_ORDER * np.maximum(products, gap / aim * targets)
    second_order = np.minimum(-product * predictor.distances * predictor.duals, cap)
    weights = np.maximum(targets + second_order, floor)
    direction = newton.direction(mu, weights, predictor)
    if direction.primal_length * direction.dual_length < product / 2:
        weights = np.maximum(targets, floor)
        direction = newton.direction(mu, weights, predictor)
    for _ in range(_CORRECTORS):  # They aim at a longer step, and mend the products that would be far off (1996).
        lengths = direction.primal_length, direction.dual_length
        if min(lengths) > _LONG_ENOUGH:
            break
        products = newton.products(direction, *(min(1.5 * length + 0.2, 1.0) for length in lengths))
        change = np.clip(np.clip(products, targets / 10, 10 * targets) - products, -10 * targets, 10 * targets)
        other = newton.direction(mu, changed := np.maximum(weights + change, floor), direction)
        if other.primal_length + other.dual_length < sum(lengths) + 0.02:
            break
        weights, direction = changed, other
    return weights, direction
