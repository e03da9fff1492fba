"""Spaces whose metric is a matrix or an operator: the user's, or the regulariser that a Hessian shows."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from ..direct.general import is_positive_definite
from ..kernels.loading import COMPILED_SIZE
from ..operators.base import BlockOperator, Operator, StoredOperator
from ..operators.traits import is_diagonal_everywhere, is_mass_like, row_sums
from ..space import Index, Space, Vector, diagonal_space
from ..team import ALONE, SolveFailure, Team, Work
from .solver import BlockSolver

# The Riesz map must be exact enough to pass for a symmetric linear map.
_RTOL = 1e-11
# CG's error enters a norm squared, so this leaves it low by about 1e-7 at most for an H¹ metric.
_NORM_RTOL = 1e-4

# The block counts as a stiffness if its negative entries off the diagonal come to this share of the diagonal.
_STIFF = 0.7
# The norm is taken anew when it is off by more than this factor.
_DRIFT = 3.0
# With fewer controls, Lanczos is quick in any norm and with any Hessian.
QUICK_LANCZOS = 100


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
            self._diagonal = self.full(self.pair(self.lower(probe), probe) / self.pair(probe, probe))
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
            whole = self.zeros()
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


@dataclass(eq=False)
class Regulariser:
    """(R + Σ)/γ, where R stands for the block, Σ is any barrier, and γ makes R about the metric on smooth controls."""

    matrix: StoredOperator  # R
    level: float  # γ
    _latest: tuple[Space, Space] | None = field(default=None, init=False)

    @classmethod
    def of(cls, hessian: Operator, blocks: BlockOperator, space: Space, barrier: Vector | None) -> "Regulariser | None":
        """None if the control's `space` is as good."""
        whole, control = hessian.stored, blocks.split.control
        if whole is None or isinstance(whole.matrix, np.ndarray):
            return None
        if is_diagonal_everywhere(whole, space) or space.dimension < QUICK_LANCZOS:
            return None
        if isinstance(space, GramSpace) and not (space.gram.stored and is_mass_like(space.gram.stored, space)):
            return None
        # Without curvature in the state there is no misfit. The constraints' curvature then rules, and R lacks that.
        if space.everywhere(whole.diagonal()[blocks.split.state] == 0):
            return None
        block = whole.part(control, control)
        return cls._from_stiffness(block if barrier is None else block.shifted(-barrier), space)

    @classmethod
    def _from_stiffness(cls, block: StoredOperator, space: Space) -> "Regulariser | None":
        """R = L + γM, where L has the block's negative entries off the diagonal, and rows that sum to zero.

        So R is positive definite even where the constraints' curvature makes the block indefinite.
        """
        negative = block.mapped(lambda entries: np.minimum(entries, 0.0))
        mass = space.diagonal()
        diagonal = block.diagonal()
        sums = row_sums(negative)
        pull = np.minimum(diagonal, 0.0) - sums
        if not space.share(pull > _STIFF * abs(diagonal)) > 0.5:
            return None
        # A seminorm has no part of order zero, and gets one near the least eigenvalue of a two-dimensional L.
        level = max(space.median(row_sums(block) / mass), space.median(pull / mass) / space.dimension)
        return cls(negative.shifted(level * mass - sums), level)

    def resembles(self, other: "Regulariser", space: Space) -> bool:
        diagonals = self.matrix.diagonal(), other.matrix.diagonal()
        mine, theirs = (each + 0.1 * space.team.sum(each.sum()) / space.dimension for each in diagonals)
        return space.everywhere((mine <= _DRIFT * theirs) & (theirs <= _DRIFT * mine))

    def space(self, metric: Space, barrier: Vector | None, solver: BlockSolver) -> Space:
        """It is kept for as long as `metric` is, which changes whenever the barrier does."""
        if self._latest is None or self._latest[0] is not metric:
            gram = self.matrix if barrier is None else self.matrix.shifted(barrier)
            self._latest = metric, GramSpace(gram.scaled(1 / self.level, 1.0), solver.another(), metric.team)
        return self._latest[1]
