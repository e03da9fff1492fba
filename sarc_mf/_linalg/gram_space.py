"""The space whose metric is a sparse matrix or an operator."""

import numpy as np

from .block_solver import BlockSolver
from .direct import SparseLU
from .operators import MatrixOperator, Operator
from .space import Space, diagonal_space
from .vectors import COMPILED_SIZE, Index, Vector
from .work import SolveFailure, Work

# The Riesz map must be exact enough to pass for a symmetric linear map.
_RTOL = 1e-11


class GramSpace(Space):
    """The Riesz map is a solve with the Gram matrix."""

    def __init__(self, gram: Operator) -> None:
        super().__init__(gram.shape[0])
        self.gram = gram
        # Riesz maps have a tally of their own: a solve's counts describe the constraints.
        self._solver = BlockSolver(Space(self.size), Work())
        self._solver.use(gram)

    def lower(self, primal: Vector) -> Vector:
        return self.gram.apply(primal)

    def riesz(self, dual: Vector) -> Vector:
        return self._solver.solve(dual, _RTOL) if self.is_finite(dual) else dual

    def dual_norm(self, dual: Vector) -> float:
        # CG's error enters this pairing squared, so half the digits give all of the norm's.
        if not np.isfinite(self.plain_norm(dual)):
            return np.inf
        return float(np.sqrt(abs(self.pair(dual, self._solver.solve(dual, np.sqrt(_RTOL))))))

    def diagonal(self) -> Vector:
        if self.gram.matrix is not None:
            return self.gram.matrix.diagonal()
        probe = self.random(0)
        return np.full(self.size, self.pair(self.lower(probe), probe) / self.pair(probe, probe))

    def restrict(self, index: Index, size: int) -> Space:
        if self.gram.matrix is not None:
            return assembled_space(MatrixOperator(self.gram.matrix[index][:, index]))

        def block(part: Vector) -> Vector:
            whole = np.zeros(self.size)
            whole[index] = part
            return self.lower(whole)[index].copy()

        return GramSpace(Operator((size, size), block, block))

    def is_positive_definite(self) -> bool:
        """Exact for a small matrix. Otherwise CG must converge from a random right-hand side."""
        try:
            if self.gram.matrix is not None and self.size < COMPILED_SIZE:
                return SparseLU(self.gram.matrix, Work(), pivot=False).is_positive_definite()
            probe = self.random(0)
            image = self.riesz(probe)
            if isinstance(self._solver.inverse, SparseLU):
                return SparseLU(self.gram.matrix, Work(), pivot=False).is_positive_definite()
            return self.pair(probe, image) > 0 and not self._solver.indefinite
        except SolveFailure:
            return False


def assembled_space(gram: MatrixOperator) -> Space:
    """The cheapest space with this Gram matrix, whose diagonal is positive."""
    if gram.matrix.count_nonzero() == gram.shape[0]:
        return diagonal_space(gram.matrix.diagonal())
    return GramSpace(gram)
