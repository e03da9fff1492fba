"""What a preconditioner for a square block offers, and the simplest ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ..operators.base import Operator
from ..spaces.vectors import Vector
from ..spaces.work import SolveFailure

# One solve with a preconditioner may take at most this many iterations.
MOST_ITERATIONS = 400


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
