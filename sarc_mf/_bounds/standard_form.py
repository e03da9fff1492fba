"""The user's problem as min f(z) subject to c(x) − s = 0 and bounds on z = (x, s), with its norms."""

import numpy as np

from .._linalg.blocks.gram_space import GramSpace
from .._linalg.operators.base import Operator, row_norms
from .._linalg.spaces.space import Space, diagonal_space
from .._linalg.spaces.vectors import EPS, Index, Vector
from .._model.box import Box
from .._model.evaluator import Evaluator
from .slacks import Slacks

# Rows this many times steeper than the flattest are scaled down, in problems small enough for exact projections.
_STEEP, _SCALED_ROWS = 10.0, 1000


class Side:
    """The finite lower limits of the free variables, or their upper limits with `sign` −1."""

    def __init__(self, limits: Vector, sign: float, free: np.ndarray) -> None:
        places = np.flatnonzero(np.isfinite(limits) & free)
        self.size, self.limits, self.sign = places.size, limits[places], sign
        in_a_row = places.size and places[-1] - places[0] == places.size - 1  # A slice is several times as quick.
        self.places: Index = slice(int(places[0]), int(places[-1]) + 1) if in_a_row else places
        # No variable is led nearer its limit than this, where a distance still has two good digits.
        self.nearest = 200 * EPS * abs(self.limits) + 1e-30

    def distances(self, z: Vector) -> Vector:
        return z[self.places] - self.limits if self.sign > 0 else self.limits - z[self.places]


def lumped_weights(space: Space) -> Vector:
    """The share of the domain that each variable stands for: the metric's row sums, if all are positive."""
    sums, diagonal = space.lower(np.ones(space.size)), space.diagonal()
    return sums if space.everywhere(sums > 1e-9 * diagonal) else diagonal


class StandardForm:
    """All that stays the same while μ falls. The norms come from the constraints at `origin`, the start."""

    def __init__(self, evaluator: Evaluator, box: Box, limits: Box, origin: Vector) -> None:
        self.evaluator, self.box, self.limits, self.origin = evaluator, box, limits, origin
        space, rows = evaluator.space, evaluator.multiplier_space
        self.slacks = slacks = Slacks(box, limits, space, rows)
        self.sides = (Side(slacks.box.lower, 1.0, slacks.free), Side(slacks.box.upper, -1.0, slacks.free))
        self.bounded = ~slacks.free
        for side in self.sides:
            self.bounded[side.places] = True
        # Weighting each logarithm by its cell's size makes the barrier an integral, and μ mesh-independent.
        self.row_shares = lumped_weights(rows)
        self.shares = slacks.join(lumped_weights(space), self.row_shares[slacks.rows])
        self.total_share = sum(space.pair(self.shares[side.places], np.ones(side.size)) for side in self.sides)
        self.space, self.multiplier_space = self._spaces()

    def _spaces(self) -> tuple[Space, Space]:
        evaluator, x = self.evaluator, self.origin
        space, rows, jacobian = evaluator.space, evaluator.multiplier_space, evaluator.jacobian(x)
        sizes = row_norms(jacobian, 1 / np.sqrt(space.diagonal()), space)
        # A slack is measured as the move in x that would cause it, or that would use up its room.
        room = np.nan_to_num(np.maximum(self.limits.room(evaluator.constraints(x)), 0), posinf=0)
        reach = np.maximum(sizes, np.minimum(room / space.typical_length(x), room))
        extended = self.slacks.space(space, 1 / np.maximum(reach * reach, rows.diagonal())[self.slacks.rows])
        if jacobian.matrix is None or not 0 < rows.size <= _SCALED_ROWS or isinstance(rows, GramSpace):
            return extended, rows
        sizes = sizes / np.sqrt(rows.diagonal())  # In the merit function, a steep constraint would hide all others.
        level = _STEEP * max(sizes.min(), 1.0)
        return extended, diagonal_space(rows.diagonal() * np.maximum(sizes / level, 1) ** 2)

    def gradient(self, z: Vector) -> Vector:
        return self.slacks.mask(self.slacks.join(self.evaluator.gradient(self.slacks.x(z))))

    def jacobian(self, z: Vector) -> Operator:
        return self.slacks.jacobian(self.evaluator.jacobian(self.slacks.x(z)))

    def users_hessian(self, z: Vector, multipliers: Vector) -> Operator:
        """It acts on x alone."""
        return self.evaluator.hessian(self.slacks.x(z), multipliers)
