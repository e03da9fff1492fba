"""A fixed number of preconditioner cycles, for where an approximate inverse must be a linear map."""

import numpy as np

from ..operators.base import MatrixOperator
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix, Vector, axpby
from ..spaces.work import SolveFailure
from .preconditioners import Inverse

# The residual that the cycles must leave of a smooth right-hand side, which is their worst case.
RESIDUAL = 0.1
MOST_CYCLES = 6
# The relative change of the matrix past which its old inverse no longer serves.
CHANGE = 0.4


class FixedCycles:
    """The stationary iteration on the matrix that `inverse` was built from."""

    def __init__(self, inverse: Inverse, matrix: SparseMatrix, count: int, smooth: Vector) -> None:
        self._inverse, self._operator, self.count = inverse, MatrixOperator(matrix), count
        self._smooth, self._checked = smooth, matrix
        self.cost, self.setup_cost = count * inverse.cost, inverse.setup_cost / count

    @classmethod
    def measured(cls, inverse: Inverse, matrix: SparseMatrix, share: float = RESIDUAL) -> "FixedCycles":
        """With as few cycles as leave that share of the residual, or `SolveFailure` if the iteration is too slow."""
        operator, rhs, norm = MatrixOperator(matrix), np.ones(matrix.shape[0]), Space(0).plain_norm
        x, residual = np.zeros(rhs.size), rhs
        for count in range(1, MOST_CYCLES + 1):
            x += inverse.apply(residual)
            residual = rhs - operator.apply(x)
            if norm(residual) <= share * norm(rhs):
                return cls(inverse, matrix, count, x)
        raise SolveFailure("the cycles converge too slowly")

    def serves(self, matrix: SparseMatrix) -> bool:
        """Whether `matrix` acts like the old one, on a smooth vector and on its diagonal."""
        if matrix is not self._checked:
            old, norm = self._operator, Space(0).plain_norm
            image, diagonal = old.apply(self._smooth), old.matrix.diagonal()
            if norm(MatrixOperator(matrix).apply(self._smooth) - image) > CHANGE * norm(image):
                return False
            if np.any(abs(matrix.diagonal() - diagonal) > CHANGE * abs(diagonal)):
                return False
            self._checked = matrix
        return True

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        x = self._inverse.apply(rhs, transpose)
        for _ in range(self.count - 1):
            residual = self._operator.adjoint(x) if transpose else self._operator.apply(x)
            axpby(1.0, rhs, -1.0, residual)
            axpby(1.0, self._inverse.apply(residual, transpose), 1.0, x)
        return x
