"""A norm for the control from the Hessian's control block, which is the regulariser if the constraints add little."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from ..operators.base import BlockOperator, MatrixOperator, Operator, plus_diagonal
from ..operators.patterns import is_diagonal, is_mass_like, rows_of
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix, Vector
from .gram_space import GramSpace
from .solver import BlockSolver

# The block counts as a stiffness if its negative entries off the diagonal come to this share of the diagonal.
_STIFF = 0.7
# A consistent mass gains less, and is worth its solves only with at most this share of the state block's entries.
_SMALL_MASS = 0.2
# The norm is taken anew when it is off by more than this factor.
_DRIFT = 3.0
# With fewer controls, Lanczos is quick in any norm.
_FEWEST = 100


@dataclass(eq=False)
class Regulariser:
    """(R + Σ)/γ, where R stands for the block, Σ is any barrier, and γ makes R about the metric on smooth controls."""

    matrix: SparseMatrix  # R
    level: float  # γ
    _latest: tuple[Space, Space] | None = field(default=None, init=False)

    @classmethod
    def of(
        cls, hessian: Operator, blocks: BlockOperator, space: Space, barrier: Vector | None, solver: BlockSolver
    ) -> "Regulariser | None":
        """None if the control's `space` is as good."""
        if (
            not scipy.sparse.issparse(hessian.approximation)
            or is_diagonal(hessian.approximation)
            or space.size < _FEWEST
        ):
            return None
        if isinstance(space, GramSpace) and (space.gram.matrix is None or not is_mass_like(space.gram.matrix)):
            return None
        # Without curvature in the state there is no misfit. The constraints' curvature then rules, and R lacks that.
        if not hessian.approximation.diagonal()[blocks.split.state].any():
            return None
        block, mass = hessian.approximation[blocks.split.control][:, blocks.split.control], space.diagonal()
        block = block if barrier is None else plus_diagonal(block, -barrier)
        if found := cls._from_stiffness(block, mass):
            return found
        is_small = scipy.sparse.issparse(state := blocks.state.approximation) and block.nnz <= _SMALL_MASS * state.nnz
        if not is_small or isinstance(space, GramSpace) or block.nnz < 2 * space.size or not block.diagonal().min() > 0:
            return None
        found = cls(block, float(np.median(block.diagonal() / mass)))
        return found if is_mass_like(block) and found._space(None, solver).is_positive_definite() else None

    @classmethod
    def _from_stiffness(cls, block: SparseMatrix, mass: Vector) -> "Regulariser | None":
        """R = L + γM, where L has the block's negative entries off the diagonal, and rows that sum to zero.

        So R is positive definite even where the constraints' curvature makes the block indefinite.
        """
        ones, stiffness = np.ones(mass.size), block.copy()
        stiffness.data = np.where(block.indices == rows_of(block), 0.0, np.minimum(block.data, 0.0))
        pull = -(stiffness @ ones)
        if not np.mean(pull > _STIFF * abs(block.diagonal())) > 0.5:
            return None
        # A seminorm has no part of order zero, and gets one near the least eigenvalue of a two-dimensional L.
        level = max(float(np.median(block @ ones / mass)), float(np.median(pull / mass)) / mass.size)
        return cls(plus_diagonal(stiffness, pull + level * mass), level)

    def resembles(self, other: "Regulariser") -> bool:
        mine, theirs = (each + 0.1 * each.mean() for each in (self.matrix.diagonal(), other.matrix.diagonal()))
        return bool(np.all(mine <= _DRIFT * theirs) and np.all(theirs <= _DRIFT * mine))

    def _space(self, barrier: Vector | None, solver: BlockSolver) -> GramSpace:
        gram = self.matrix if barrier is None else plus_diagonal(self.matrix, barrier)
        return GramSpace(MatrixOperator(gram / self.level), solver.another())

    def space(self, metric: Space, barrier: Vector | None, solver: BlockSolver) -> Space:
        """It is kept for as long as `metric` is, which changes whenever the barrier does."""
        if self._latest is None or self._latest[0] is not metric:
            self._latest = metric, self._space(barrier, solver)
        return self._latest[1]
