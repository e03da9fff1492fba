"""A fixed number of preconditioner cycles, for where an approximate inverse must be a linear map."""

import weakref

import numpy as np

from ..operators.base import StoredOperator
from ..spaces.space import Space
from ..spaces.vectors import Vector, axpby
from ..spaces.work import SolveFailure
from .preconditioners import Inverse

# The residual that the cycles must leave of a smooth right-hand side, which is their worst case.
RESIDUAL = 0.1
_MOST_CYCLES = 6
# The relative change of the matrix past which its old inverse no longer serves.
_CHANGE = 0.4


class FixedCycles:
    """The stationary iteration on the matrix that `inverse` was built from."""

    def __init__(self, inverse: Inverse, operator: StoredOperator, space: Space, count: int, smooth: Vector) -> None:
        self._inverse, self._operator, self._space, self.count = inverse, operator, space, count
        self._smooth, self._checked = smooth, weakref.ref(operator)
        self.cost, self.setup_cost = count * inverse.cost, inverse.setup_cost / count

    @classmethod
    def measured(
        cls, inverse: Inverse, operator: StoredOperator, space: Space, share: float = RESIDUAL
    ) -> "FixedCycles":
        """With as few cycles as leave that share of the residual, or `SolveFailure` if the iteration is too slow."""
        x, rhs = np.zeros(space.size), np.ones(space.size)
        residual = rhs
        for count in range(1, _MOST_CYCLES + 1):
            x += inverse.apply(residual)
            residual = rhs - operator.apply(x)
            if space.plain_norm(residual) <= share * space.plain_norm(rhs):
                return cls(inverse, operator, space, count, x)
        raise SolveFailure("the cycles converge too slowly")

    def serves(self, operator: StoredOperator) -> bool:
        """Whether `operator` acts like the old one, on its diagonal and on a smooth vector."""
        if operator is self._checked():
            return True
        diagonal, image = self._operator.diagonal(), self._operator.apply(self._smooth)
        change, moved = (
            operator.apply(self._smooth) - image,
            abs(operator.diagonal() - diagonal) > _CHANGE * abs(diagonal),
        )
        squares = self._space.pairs((change, change), (image, image), (moved.astype(np.float64), abs(diagonal)))
        if squares[0] > _CHANGE**2 * squares[1] or squares[2]:
            return False
        self._checked = weakref.ref(operator)
        return True

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        x = self._inverse.apply(rhs, transpose)
        for _ in range(self.count - 1):
            residual = self._operator.adjoint(x) if transpose else self._operator.apply(x)
            axpby(1.0, rhs, -1.0, residual)
            axpby(1.0, self._inverse.apply(residual, transpose), 1.0, x)
        return x
