"""What a preconditioner for a square block offers, and the simplest ones."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..operators.base import Operator, StoredOperator
from ..spaces.space import Space
from ..spaces.vectors import Vector, axpby
from ..spaces.work import SolveFailure

# One solve with a preconditioner may take at most this many iterations.
MOST_ITERATIONS = 400

# The residual that the cycles must leave of a smooth right-hand side, which is their worst case.
RESIDUAL = 0.1
_MOST_CYCLES = 6
# The relative change of the matrix past which its old inverse no longer serves.
_CHANGE = 0.4


class Inverse(Protocol):
    """An approximate inverse."""

    cost: float  # Of a Krylov iteration with it, in the units of `Forecast`.
    setup_cost: float  # In such iterations.

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector: ...


class Jacobi:
    setup_cost = 0.0

    def __init__(self, diagonal: Vector, cost: float) -> None:
        if not diagonal.all():
            raise SolveFailure("a diagonal entry is zero")
        self._inverse, self.cost = 1 / diagonal, cost

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        return rhs * self._inverse


@dataclass
class Given:
    """The user's preconditioner, another library's, or none."""

    operator: Operator | None
    cost: float = 0.0
    setup_cost: float = 0.0
    tally: Callable[[], None] = lambda: None

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        if self.operator is None:
            return rhs.copy()
        self.tally()
        return self.operator.adjoint(rhs) if transpose else self.operator.apply(rhs)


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
