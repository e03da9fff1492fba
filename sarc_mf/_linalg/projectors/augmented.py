"""The factorised projector for a sparse Jacobian, or a metric that is not diagonal."""

import numpy as np
import scipy.sparse

from ..blocks.gram_space import GramSpace
from ..direct.lu import SparseLU
from ..operators.base import Operator
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix, Vector
from ..spaces.work import SolveFailure, Work
from .base import OrthogonalProjector
from .damping import find_damping

# The weight of M against rows of unit length. Pivots then come from J, and the error grows with
# J's condition number instead of its square (Björck, 1967).
_BALANCE = 1e-3
# The damping, against rows of unit length, that stands in for zero when J lacks full rank.
_REGULARISATION = 1e-12


def _gram(space: Space) -> SparseMatrix:
    return space.gram.matrix if isinstance(space, GramSpace) else scipy.sparse.diags_array(space.diagonal())


class _System:
    """Factors of [[M, Jᵀ], [J, −R]], equilibrated."""

    def __init__(
        self, gram: SparseMatrix, matrix: SparseMatrix, lengths: Vector, corner: SparseMatrix, work: Work
    ) -> None:
        columns = np.sqrt(_BALANCE / gram.diagonal())
        rows = 1 / np.sqrt(_BALANCE * (lengths**2 + corner.diagonal()))
        self._scale = np.concatenate([columns, rows])
        scale = scipy.sparse.diags_array(self._scale)
        whole = scipy.sparse.block_array([[gram, matrix.T], [matrix, -corner]], format="csr")
        self._factors = SparseLU(scale @ whole @ scale, work, pivot=True)

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        solution = self._scale * self._factors.apply(self._scale * np.concatenate([top, bottom]))
        return solution[: top.size], solution[top.size :]


class AugmentedProjector(OrthogonalProjector):
    """Sparse LU of the augmented system, regularised only if J lacks full row rank."""

    name = "factorised"
    exact = True

    def __init__(
        self, jacobian: Operator, matrix: SparseMatrix, space: Space, multiplier_space: Space, work: Work
    ) -> None:
        super().__init__(jacobian, space, multiplier_space)
        self._matrix, self._work, self._gram = matrix, work, _gram(space)
        lengths = np.sqrt(matrix.power(2) @ (1 / space.diagonal()))
        self._lengths = np.where(lengths > 0, lengths, lengths.max() or 1.0)
        self._zero = np.zeros(space.size)
        self._damped: tuple[float, _System] | None = None
        self.full_rank = matrix.shape[0] <= matrix.shape[1] and self._factorise_exactly()
        if not self.full_rank:
            self._system = self._factorise(scipy.sparse.diags_array(_REGULARISATION * self._lengths**2))

    def _factorise(self, corner: SparseMatrix) -> _System:
        return _System(self._gram, self._matrix, self._lengths, corner, self._work)

    def _factorise_exactly(self) -> bool:
        """Whether the system without regularisation solves a random J n = c."""
        rows = self.multiplier_space
        try:
            self._system = self._factorise(scipy.sparse.csr_array((rows.size, rows.size)))
        except SolveFailure:
            return False
        probe = rows.random(0)
        step, _ = self._system.solve(self._zero, probe * self._lengths)
        return rows.plain_norm(self._matrix @ step / self._lengths - probe) <= 1e-6 * rows.plain_norm(probe)

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        step, _ = self._system.solve(self._zero, -c)
        for _ in range(1 if self.full_rank else 2):  # Refinement also undoes the regularisation.
            step += self._system.solve(self._zero, -c - self._matrix @ step)[0]
        return step

    def schur_solve(self, c: Vector) -> Vector:
        """(J M⁻¹ Jᵀ)⁻¹ c."""
        return self._system.solve(self._zero, -c)[1]

    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        zero = np.zeros(self.multiplier_space.size)
        _, multipliers = self._system.solve(dual, zero)
        if not self.full_rank:
            multipliers += self._system.solve(dual - self._matrix.T @ multipliers, zero)[1]
        return multipliers

    def damping_for(self, c: Vector, radius: float, rtol: float) -> float:
        slope = self.space.dual_norm(self._matrix.T @ self.multiplier_space.riesz(c))
        least = _REGULARISATION * float(np.min(self._lengths**2 / self.multiplier_space.diagonal()))

        def length(damping: float) -> float:
            return self.space.norm(self.damped(c, damping, rtol)) if damping > least else radius

        # Each try is a factorisation, so aim loosely.
        return max(find_damping(length, radius, slope, 0.2), least) if slope > 0 else 0.0

    def damped(self, c: Vector, damping: float, rtol: float) -> Vector:
        if self._damped is None or self._damped[0] != damping:
            self._damped = damping, self._factorise(damping * _gram(self.multiplier_space))
        return self._damped[1].solve(self._zero, -c)[0]
