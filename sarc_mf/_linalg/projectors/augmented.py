"""The factorised projector for a sparse Jacobian, or a metric that is not diagonal."""

import numpy as np
import scipy.sparse

from ..blocks.gram_space import GramSpace
from ..kkt.factors import KKTFactors, KKTSolver
from ..kkt.system import Curvatures
from ..operators.base import Operator
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix, Vector
from .base import OrthogonalProjector
from .damping import find_damping

# The weight of M against rows of unit length. Pivots then come from J, and the error grows with
# J's condition number instead of its square (Björck, 1967).
_BALANCE = 1e-3
# A damping below this, against rows of unit length, is as good as none.
_LEAST_DAMPING = 1e-12
# Up to this many rows and columns, dense factors are as quick, and need no compilation.
_DENSE_SIZE = 300


class AugmentedProjector(OrthogonalProjector):
    """Factors of the augmented matrix [[M, Jᵀ], [J, 0]]."""

    name = "factorised"
    exact = True

    def __init__(
        self, jacobian: Operator, matrix: SparseMatrix, space: Space, multiplier_space: Space, solver: KKTSolver
    ) -> None:
        super().__init__(jacobian, space, multiplier_space)
        metric = space.diagonal()
        lengths = np.sqrt(matrix.power(2) @ (1 / metric))
        self._matrix, self._lengths = matrix, np.where(lengths > 0, lengths, lengths.max(initial=0.0) or 1.0)
        gram = space.gram.matrix if isinstance(space, GramSpace) else scipy.sparse.diags_array(metric)
        parts = [scipy.sparse.csr_array(gram), matrix]
        if sum(matrix.shape) <= _DENSE_SIZE:
            parts = [each.toarray() for each in parts]
        balance = np.concatenate([np.sqrt(_BALANCE / metric), 1 / (np.sqrt(_BALANCE) * self._lengths)])
        # A barrier in the metric would make old factors useless, and a changed Jacobian nearly always does.
        self._system = solver.factorise(parts[0], parts[1], Curvatures(metric, 0.0, _LEAST_DAMPING, metric), balance)
        self._damped: tuple[float, KKTFactors] | None = None

    @property
    def full_rank(self) -> bool:  # type: ignore[override]
        return self._system.full_rank

    def _solve(self, system: KKTFactors, c: Vector) -> list[Vector]:
        return np.split(system.solve(np.concatenate([np.zeros(self.space.size), -c]), 0.0), [self.space.size])

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        return self._solve(self._system, c)[0]

    def schur_solve(self, c: Vector) -> Vector:
        """(J M⁻¹ Jᵀ)⁻¹ c."""
        return self._solve(self._system, c)[1]

    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        return self._system.solve(np.concatenate([dual, np.zeros(self.multiplier_space.size)]), 0.0)[dual.size :]

    def damping_for(self, c: Vector, radius: float, rtol: float) -> float:
        slope = self.space.dual_norm(self._matrix.T @ self.multiplier_space.riesz(c))
        least = _LEAST_DAMPING * float(np.min(self._lengths**2 / self.multiplier_space.diagonal()))

        def length(damping: float) -> float:
            return self.space.norm(self.damped(c, damping, rtol)) if damping > least else radius

        # Each try is a factorisation, so aim loosely.
        return max(find_damping(length, radius, slope, 0.2), least) if slope > 0 else 0.0

    def damped(self, c: Vector, damping: float, rtol: float) -> Vector:
        if self._damped is None or self._damped[0] != damping:
            self._damped = damping, self._system.damped(damping * self.multiplier_space.diagonal())
        return self._solve(self._damped[1], c)[0]
