"""A norm for the control from the Hessian's control block, which is the regulariser if the constraints add little."""

from dataclasses import dataclass, field

import numpy as np

from ..operators.base import BlockOperator, Operator, StoredOperator
from ..operators.traits import is_diagonal, is_mass_like, row_sums
from ..spaces.space import Space
from ..spaces.vectors import Vector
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

    matrix: StoredOperator  # R
    level: float  # γ
    _latest: tuple[Space, Space] | None = field(default=None, init=False)

    @classmethod
    def of(
        cls, hessian: Operator, blocks: BlockOperator, space: Space, barrier: Vector | None, solver: BlockSolver
    ) -> "Regulariser | None":
        """None if the control's `space` is as good."""
        whole, state, control = hessian.stored, blocks.state.stored, blocks.split.control
        if (
            whole is None
            or isinstance(whole.matrix, np.ndarray)
            or is_diagonal(whole, space)
            or space.dimension < _FEWEST
        ):
            return None
        if isinstance(space, GramSpace) and not (space.gram.stored and is_mass_like(space.gram.stored, space)):
            return None
        # Without curvature in the state there is no misfit. The constraints' curvature then rules, and R lacks that.
        if space.everywhere(whole.diagonal()[blocks.split.state] == 0):
            return None
        block, mass = whole.part(control, control), space.diagonal()
        block = block if barrier is None else block.shifted(-barrier)
        if found := cls._from_stiffness(block, space):
            return found
        if state is None or isinstance(state.matrix, np.ndarray) or isinstance(space, GramSpace):
            return None
        entries, in_state = space.team.sums(np.array([block.count, state.count], np.float64))
        if not 2 * space.dimension <= entries <= _SMALL_MASS * in_state or not space.everywhere(block.diagonal() > 0):
            return None
        found = cls(block, space.median(block.diagonal() / mass))
        return (
            found if is_mass_like(block, space) and found._space(space, None, solver).is_positive_definite() else None
        )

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

    def _space(self, metric: Space, barrier: Vector | None, solver: BlockSolver) -> GramSpace:
        gram = self.matrix if barrier is None else self.matrix.shifted(barrier)
        return GramSpace(gram.scaled(1 / self.level, 1.0), solver.another(), metric.team)

    def space(self, metric: Space, barrier: Vector | None, solver: BlockSolver) -> Space:
        """It is kept for as long as `metric` is, which changes whenever the barrier does."""
        if self._latest is None or self._latest[0] is not metric:
            self._latest = metric, self._space(metric, barrier, solver)
        return self._latest[1]
