"""The barrier problem: f − Σ ω log(distance to a limit), subject to c(x) − s = 0."""

from dataclasses import dataclass

import numpy as np

from .._linalg.blocks.gram_space import GramSpace
from .._linalg.operators.base import Operator
from .._linalg.spaces.space import Space, diagonal_space
from .._linalg.spaces.vectors import EPS, Map, Vector
from .._linalg.spaces.work import NonFinite
from .._model.box import Box
from .._model.differences import typical_length
from .._model.evaluator import Evaluator
from .._model.model import Model, Values
from .slacks import Slacks

# Rows this many times steeper than the flattest are scaled down, in problems small enough for exact projections.
_STEEP, _SCALED_ROWS = 10.0, 1000


@dataclass(frozen=True, eq=False)
class BarrierValues(Values):
    raw: Values  # The user's own.
    unscaled_violation: float

    @property
    def tested_violation(self) -> float:
        return self.unscaled_violation


class Side:
    """The finite lower limits of the free variables, or their upper limits with `sign` −1."""

    def __init__(self, limits: Vector, sign: float, free: np.ndarray) -> None:
        self.places = np.flatnonzero(np.isfinite(limits) & free)
        self.limits, self.sign = limits[self.places], sign
        self.weights = np.zeros(self.places.size)  # ω
        # No variable is led nearer its limit than this, where a distance still has two good digits.
        self.nearest = 200 * EPS * abs(self.limits) + 1e-30

    def distances(self, z: Vector) -> Vector:
        return self.sign * (z[self.places] - self.limits)


def lumped_weights(space: Space) -> Vector:
    """The share of the domain that each variable stands for: the metric's row sums, if all are positive."""
    sums, diagonal = space.lower(np.ones(space.size)), space.diagonal()
    return sums if space.everywhere(sums > 1e-9 * diagonal) else diagonal


def _row_sizes(jacobian: Operator, space: Space) -> Vector:
    """The norms of J's rows: exact for a matrix, and from a few random products otherwise."""
    scale = 1 / np.sqrt(space.diagonal())
    if jacobian.matrix is not None:
        return np.sqrt(jacobian.matrix**2 @ scale**2)
    return np.sqrt(np.mean([jacobian.apply(scale * space.random(seed)) ** 2 for seed in range(4)], axis=0))


class Barrier(Model):
    """Every point is strictly inside the limits, so the user's functions are never called outside."""

    def __init__(self, evaluator: Evaluator, box: Box, limits: Box) -> None:
        self.evaluator, self.box, self.limits = evaluator, box, limits
        self.work, self.multiplier_space = evaluator.work, evaluator.multiplier_space
        self.has_hessian, self.has_hessian_preconditioner = evaluator.has_hessian, evaluator.has_hessian_preconditioner
        self.slacks = slacks = Slacks(box, limits, evaluator.space, self.multiplier_space)
        self.sides = (Side(slacks.box.lower, 1.0, slacks.free), Side(slacks.box.upper, -1.0, slacks.free))
        # Weighting each logarithm by its cell's size makes the barrier an integral, and μ mesh-independent.
        self.shares = slacks.join(lumped_weights(evaluator.space), lumped_weights(self.multiplier_space)[slacks.rows])
        self.total_share = sum(self._sum(self.shares[side.places], np.ones(side.places.size)) for side in self.sides)
        self.mu = 0.0

    def _sum(self, a: Vector, b: Vector) -> float:
        return self.evaluator.space.pair(a, b)

    def measure(self, x: Vector) -> None:
        """Fix the two spaces, from the constraints at the start."""
        evaluator, limits = self.evaluator, self.limits
        space, rows, jacobian = evaluator.space, evaluator.multiplier_space, evaluator.jacobian(x)
        sizes = _row_sizes(jacobian, space)
        # A slack is measured as the move in x that would cause it, or that would use up its room.
        room = np.nan_to_num(np.maximum(limits.room(evaluator.constraints(x)), 0), posinf=0)
        reach = np.maximum(sizes, np.minimum(room / typical_length(space, x), room))
        self.space = self.slacks.space(space, 1 / np.maximum(reach * reach, rows.diagonal())[self.slacks.rows])
        if jacobian.matrix is not None and 0 < rows.size <= _SCALED_ROWS and not isinstance(rows, GramSpace):
            # In the merit function, a steep constraint would hide all others.
            sizes = sizes / np.sqrt(rows.diagonal())
            level = _STEEP * max(sizes.min(), 1.0)
            self.multiplier_space = diagonal_space(rows.diagonal() * np.maximum(sizes / level, 1) ** 2)

    def set_mu(self, mu: float, pressure: Vector | None = None) -> None:
        """`pressure` estimates the bound multipliers, whose barrier weights stop where rounding would begin."""
        self.mu = mu
        for side in self.sides:
            side.weights = mu * self.shares[side.places]
            if pressure is not None:
                side.weights = np.maximum(side.weights, side.sign * pressure[side.places] * side.nearest)

    def _logarithms(self, z: Vector) -> Vector:
        """Each variable's share of the barrier; infinite or NaN outside."""
        terms = np.zeros(z.size)
        for side in self.sides:
            terms[side.places] -= side.weights * np.log(side.distances(z))
        return terms

    def values(self, x: Vector) -> BarrierValues:
        slacks, n = self.slacks, self.slacks.size
        z = np.where(slacks.free, x, slacks.box.lower)
        terms = self._logarithms(z)
        if not self.space.is_finite(terms):
            raise NonFinite("the step")
        raw = self.evaluator.values(slacks.x(z))
        if slacks.rows.size:  # A slack moves to its constraint's value where that lowers the barrier too.
            reset = slacks.join(raw.x, raw.c[slacks.rows])
            better = (lowered := self._logarithms(reset)) <= terms
            z, terms = np.where(better, reset, z), np.where(better, lowered, terms)
        c = slacks.residual(raw.c, z[n:])
        f, noise = raw.f + self._sum(terms, np.ones(z.size)), raw.f_noise + EPS * self._sum(abs(self.push(z)), abs(z))
        scaled, unscaled = (rows.dual_norm(c) for rows in (self.multiplier_space, self.evaluator.multiplier_space))
        return BarrierValues(z, f, c, scaled, noise + EPS * abs(f - raw.f), raw, unscaled)

    def push(self, z: Vector) -> Vector:
        """Minus the barrier's gradient."""
        push = np.zeros(z.size)
        for side in self.sides:
            push[side.places] += side.sign * side.weights / side.distances(z)
        return push

    def remainder(self, z: Vector, step: Vector) -> float:
        """The barrier's change along a step, less its linear part."""
        total = 0.0
        for side in self.sides:
            shares = side.sign * step[side.places] / side.distances(z)
            total += self._sum(side.weights, shares - np.log1p(shares))
        return total

    def raw_gradient(self, z: Vector) -> Vector:
        return self.slacks.mask(self.slacks.join(self.evaluator.gradient(self.slacks.x(z))))

    def gradient(self, x: Vector) -> Vector:
        return self.raw_gradient(x) - self.push(x)

    def jacobian(self, x: Vector) -> Operator:
        return self.slacks.jacobian(self.evaluator.jacobian(self.slacks.x(x)))

    def raw_hessian(self, z: Vector, multipliers: Vector) -> Operator:
        x = self.slacks.x(z)
        return self.evaluator.hessian(x, multipliers, self.evaluator.gradient(x), self.evaluator.jacobian(x))

    def primal_curvature(self, z: Vector) -> Vector:
        """The barrier's own second derivative."""
        curvature = np.zeros(z.size)
        for side in self.sides:
            curvature[side.places] += side.weights / side.distances(z) ** 2
        return curvature

    def hessian(self, x: Vector, multipliers: Vector, gradient: Vector, jacobian: Operator) -> Operator:
        return self.slacks.hessian(self.raw_hessian(x, multipliers), self.primal_curvature(x))

    def constraint_hessian(self, x: Vector, weights: Vector, jacobian: Operator, dwarf: float) -> Map:
        slacks, point = self.slacks, self.slacks.x(x)
        product = self.evaluator.constraint_hessian(point, weights, self.evaluator.jacobian(point), dwarf)
        return lambda v: slacks.mask(slacks.join(product(slacks.x(slacks.mask(v)))))

    def underlying(self, x: Vector) -> tuple[Model, Vector, Box | None]:
        return self.evaluator.underlying(self.slacks.x(x))

    def forget(self) -> None:
        self.evaluator.forget()

    def jacobian_preconditioner(self, x: Vector) -> Operator | None:
        return self.evaluator.jacobian_preconditioner(self.slacks.x(x))

    def hessian_preconditioner(self, x: Vector, multipliers: Vector) -> Operator | None:
        return self.evaluator.hessian_preconditioner(self.slacks.x(x), multipliers)
