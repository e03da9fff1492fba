"""What a preconditioner for a square block offers, and the simplest ones."""

from typing import Protocol

from ..operators.base import Operator
from ..spaces.vectors import SparseMatrix, Vector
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

    def __init__(self, matrix: SparseMatrix) -> None:
        self._inverse, self.cost = matrix.diagonal(), 2.0 * matrix.nnz
        if not self._inverse.all():
            raise SolveFailure("a diagonal entry is zero")
        self._inverse **= -1

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        return rhs * self._inverse


class Given:
    """The user's preconditioner, or none."""

    cost = setup_cost = 0.0

    def __init__(self, operator: Operator | None) -> None:
        self._operator = operator

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        if self._operator is None:
            return rhs.copy()
        return self._operator.adjoint(rhs) if transpose else self._operator.apply(rhs)
