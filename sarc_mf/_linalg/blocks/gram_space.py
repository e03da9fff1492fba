"""The space whose metric is a sparse matrix or an operator."""

import numpy as np
import scipy.sparse

from ..direct.general import is_positive_definite
from ..kernels.loading import COMPILED_SIZE
from ..operators.base import Operator, StoredOperator
from ..spaces.space import Space, diagonal_space
from ..spaces.team import ALONE, Team
from ..spaces.vectors import Index, Vector
from ..spaces.work import SolveFailure, Work
from .solver import BlockSolver

# The Riesz map must be exact enough to pass for a symmetric linear map.
_RTOL = 1e-11
# CG's error enters a norm squared, so this leaves it low by about 1e-7 at most for an H¹ metric.
_NORM_RTOL = 1e-4


class GramSpace(Space):
    """The Riesz map is a solve with the Gram matrix."""

    def __init__(self, gram: Operator, solver: BlockSolver, team: Team = ALONE, diagonal: Vector | None = None) -> None:
        """`diagonal`, or something like it, preconditions a Gram matrix that is not assembled."""
        super().__init__(gram.shape[0], team)
        self.gram, self._diagonal = gram, gram.diagonal() if isinstance(gram, StoredOperator) else diagonal
        jacobi = None
        if not isinstance(gram, StoredOperator) and diagonal is not None:
            jacobi = Operator(gram.shape, lambda r: r / diagonal, lambda r: r / diagonal)
        self._solver = solver
        solver.use(gram, jacobi, symmetric=True)

    def with_gram(self, gram: Operator, diagonal: Vector | None = None) -> "GramSpace":
        """A space of the same team, with another Gram matrix."""
        return GramSpace(gram, self._solver.another(), self.team, diagonal)

    def lower(self, primal: Vector) -> Vector:
        return self.gram.apply(primal)

    def riesz(self, dual: Vector) -> Vector:
        return self._solve(dual, _RTOL) if self.is_finite(dual) else dual

    def _solve(self, dual: Vector, rtol: float) -> Vector:
        solver = self._solver  # The matrix never changes, so its factors need no refinement.
        return solver.inverse.apply(dual) if solver.has_factors else solver.solve(dual, rtol)

    def own_square(self, primal: Vector) -> float:
        return self.own_pair(self.lower(primal), primal)

    def own_dual_square(self, dual: Vector) -> float:
        return self.own_pair(dual, self._solve(dual, _NORM_RTOL)) if np.isfinite(self.plain_norm(dual)) else np.inf

    def diagonal(self) -> Vector:
        if self._diagonal is None:  # An operator's is unknown, and its mean stands in.
            probe = self.random(0)
            self._diagonal = np.full(self.size, self.pair(self.lower(probe), probe) / self.pair(probe, probe))
        return self._diagonal

    def plus(self, weights: Vector) -> Space:
        if isinstance(self.gram, StoredOperator):
            return self.with_gram(self.gram.shifted(weights))

        def product(primal: Vector) -> Vector:
            return self.lower(primal) + weights * primal

        return self.with_gram(Operator(self.gram.shape, product, product), self.diagonal() + weights)

    def restrict(self, index: Index, size: int) -> Space:
        if isinstance(self.gram, StoredOperator):
            part = self.gram.part(index, index)
            is_lumped = self.team.all(part.count == size or (part.is_assembled and part.own.count_nonzero() == size))
            return diagonal_space(part.diagonal(), self.team) if is_lumped else self.with_gram(part)

        def block(part: Vector) -> Vector:
            whole = np.zeros(self.size)
            whole[index] = part
            return self.lower(whole)[index].copy()

        return self.with_gram(Operator((size, size), block, block), self.diagonal()[index])

    def is_positive_definite(self) -> bool:
        """Exact for a small matrix. Otherwise CG must converge from a random right-hand side."""
        try:
            if self.gram.matrix is not None and self.size < COMPILED_SIZE:
                return is_positive_definite(scipy.sparse.csr_array(self.gram.matrix), Work())
            probe = self.random(0)
            image = self.riesz(probe)
            if self._solver.has_factors:
                return is_positive_definite(scipy.sparse.csr_array(self.gram.matrix), Work())
            return self.pair(probe, image) > 0 and not self._solver.indefinite
        except SolveFailure:
            return False
