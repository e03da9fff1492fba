"""The elastic problem: min ½‖r‖² subject to c(x) − r = 0 and the bounds. Its solution is the least violation.

Its Jacobian [J, −I] has full rank and is of J's own kind, so the same linear algebra serves.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..._api.problem import Problem
from ..._data.box import Box
from ..._data.convert import Caller
from ..._evaluation.functions import Functions
from ..._evaluation.nlp import NLP
from ..._evaluation.slacks import Slacks
from ..._linalg.operators.base import Operator
from ..._linalg.spaces.space import diagonal_space
from ..._linalg.spaces.vectors import Vector
from ..points.point import Point

# Multipliers are made this much larger for the Hessian, so that the rounding error of taking off f's part is small.
_AMPLIFICATION = 2.0**20
# The start keeps this share of a bound's size from it.
_MARGIN = 1e-6


class Scales(NamedTuple):
    """The units of an elastic problem, in which its first violation and its first gradient are 1."""

    violation: float
    reach: float  # The move in x that would change c by as much.

    @classmethod
    def at(cls, point: Point) -> Self:
        space, violation, rough = point.space, point.values.violation, point.space.random(9)
        slope = point.multiplier_space.dual_norm(point.jacobian.apply(rough)) / space.norm(rough)
        return cls(violation, violation / max(slope, violation / point.length))


class Elastic(Functions):
    """Its variables are z = (x, r). The user's functions count and check themselves."""

    is_elastic = True

    def __init__(self, nlp: NLP, scales: Scales) -> None:
        self._nlp, self.scales, n, rows = nlp, scales, nlp.space.size, nlp.multiplier_space
        problem = Problem(self._objective, self._gradient, self._constraints, self._jacobian, self._hessian)
        super().__init__(problem, n + rows.size, nlp.evaluator.work)
        self.call = Caller(nlp.space.team)  # Its time is the library's own.
        self._bounds = box = nlp.box or Box.unlimited(n)
        self._slacks = slacks = Slacks(Box.unlimited(n), Box.unlimited(rows.size), nlp.space, rows)
        weights = scales.violation**2 * rows.diagonal()
        self._curvature = scales.reach / weights
        self.space = slacks.space(nlp.space, scales.reach * self._curvature)
        self.multiplier_space = diagonal_space(weights, rows.team)
        self.box = Box(slacks.join(box.lower, -np.inf), slacks.join(box.upper, np.inf))
        self.row_bounds, self.patterns = Box(np.zeros(rows.size), np.zeros(rows.size)), (None, None)

    def start(self, x: Vector) -> Vector:
        """A feasible point."""
        x = self._bounds.interior(x, _MARGIN)
        return self._slacks.join(x, self._nlp.constraints(x))

    def x(self, z: Vector) -> Vector:
        return z[: self._slacks.size]

    def _r(self, z: Vector) -> Vector:
        return z[self._slacks.size :]

    def tally(self, name: str) -> Callable[[], None]:
        return lambda: None

    def _objective(self, z: Vector) -> float:
        self._nlp.values(self.x(z))  # A point at which f is not finite is refused here too.
        return self.multiplier_space.pair(self._curvature * self._r(z), self._r(z)) / 2

    def _gradient(self, z: Vector) -> Vector:
        return self._slacks.join(np.zeros(self._slacks.size), self._curvature * self._r(z))

    def _constraints(self, z: Vector) -> Vector:
        return self._nlp.constraints(self.x(z)) - self._r(z)

    def _jacobian(self, z: Vector) -> Operator:
        return self._slacks.jacobian(self._nlp.recovered(self.x(z), self._nlp.jacobian(self.x(z))))

    def _hessian(self, z: Vector, multipliers: Vector) -> Operator:
        curvature = self._nlp.constraint_hessian(self.x(z), -multipliers, _AMPLIFICATION)
        return self._slacks.hessian(curvature, self._slacks.join(np.zeros(self._slacks.size), self._curvature))
