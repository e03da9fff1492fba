"""A norm for the control from the Hessian's control block, which is the regulariser if the constraints add little."""

from dataclasses import dataclass, field

import numpy as np

from ..operators.base import BlockOperator, Operator, StoredOperator
from ..operators.traits import is_diagonal_everywhere, is_mass_like, row_sums
from ..spaces.space import Space
from ..spaces.vectors import Vector
from .gram_space import GramSpace
from .solver import BlockSolver

# The block counts as a stiffness if its negative entries off the diagonal come to this share of the diagonal.
_STIFF = 0.7
# The norm is taken anew when it is off by more than this factor.
_DRIFT = 3.0
# With fewer controls, Lanczos is quick in any norm.
_FEWEST = 100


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
        if is_diagonal_everywhere(whole, space) or space.dimension < _FEWEST:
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
        negative, mass, diagonal = (
            block.mapped(lambda entries: np.minimum(entries, 0.0)),
            space.diagonal(),
            block.diagonal(),
        )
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
