"""The choice of a projector for each Jacobian, and what is kept from one to the next."""

import scipy.sparse

from ..block_solver import BlockSolver
from ..operators import BlockOperator, MatrixOperator, Operator, Split
from ..space import Space
from ..vectors import SparseMatrix
from ..work import SolveFailure, Work
from .base import Projector
from .general import Hints, augmented_forecast, general_projector
from .matching import Layout, Match, MatchingProjector, PartialMatchingProjector, lumped
from .state_block import find_split, split_up
from .state_control import StateControlProjector

# With fewer rows, an orthogonal projector or plain Lanczos is fast enough, and needs no guesswork.
_SEARCH_ROWS, _MATCH_ROWS = 1500, 100
# A state block is sought only if factorising the whole would cost more than this many products.
_SEARCH_COST = 500
# A state block that was found is refused if a control moves the state this many times as far.
_AMPLIFICATION = 1e4
# Partial matching doubles the cost of a Lanczos step, so it waits for a run this long. Any matching
# that still gives a run as long as the second figure does not fit the problem, and is dropped.
_LONG_RUN, _MISMATCHED_RUN = 12, 80

_MATCHED = (MatchingProjector, PartialMatchingProjector)


class Projectors:
    """Builds the fastest projector that has not failed lately."""

    def __init__(self, multiplier_space: Space, work: Work, *, guess: bool = True) -> None:
        """`guess` allows structure to be used that the user has not declared."""
        self._rows, self._work = multiplier_space, work
        plain = multiplier_space.plain(multiplier_space.size)
        self._state, self._shifted, self._control = (BlockSolver(plain, work) for _ in range(3))
        self._control_space: tuple[Space, Space] | None = None  # With the space that it is part of.
        self._may_search = self._may_match = guess
        self._found: Split | None = None
        self._match: tuple[SparseMatrix, Match] | None = None  # With the control block that it is for.
        self._longest_run = 0
        self._failures = 0
        self._pause = 0  # Jacobians to go before the state block is tried again.

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        self._pause = max(self._pause - 1, 0)
        if not self._pause:
            if isinstance(jacobian, BlockOperator):
                return self._matched(jacobian, hints) or self._unmatched(jacobian, hints)
            if projector := self._search(jacobian, hints):
                return projector
        return self._general(jacobian, hints)

    def tuned(self, projector: Projector, hessian: Operator, hints: Hints) -> Projector:
        """The projector again, or one that is matched to this Hessian if that has changed much."""
        if not isinstance(projector, _MATCHED):
            return projector
        diagonal = lumped(hessian, hints.space)
        match = None if diagonal is None else Match.of(projector.blocks, projector.match.layout, diagonal)
        if match is None or match.resembles(projector.match):
            return projector
        return self._with_match(projector.blocks, match, hints)

    def observe(self, projector: Projector, lanczos_steps: int) -> None:
        self._longest_run = max(self._longest_run, lanczos_steps)
        if isinstance(projector, _MATCHED) and lanczos_steps >= _MISMATCHED_RUN:
            self._may_match = False

    def demote(self, failed: Projector, hints: Hints) -> Projector | None:
        """A sturdier projector for the same Jacobian, if there is one."""
        if isinstance(failed, _MATCHED):
            self._may_match = False
            return self._unmatched(failed.blocks, hints)
        if isinstance(failed, StateControlProjector):
            self._failures += 1
            self._pause = 4 ** (self._failures - 1)  # A block may be singular at one point only.
            return self._general(failed.jacobian, hints)
        return None

    def _general(self, jacobian: Operator, hints: Hints) -> Projector:
        return general_projector(jacobian, self._rows, self._work, hints)

    def _controls(self, blocks: BlockOperator, hints: Hints) -> Space:
        if self._control_space is None or self._control_space[0] is not hints.space:
            self._control_space = hints.space, hints.space.restrict(blocks.split.control, blocks.control.shape[1])
        return self._control_space[1]

    def plain(self, blocks: BlockOperator, hints: Hints) -> Projector:
        return StateControlProjector(blocks, self._controls(blocks, hints), self._state)

    def _unmatched(self, blocks: BlockOperator, hints: Hints) -> Projector:
        """A norm of the control alone cannot tame a barrier on the state, but a factorisation of the whole can."""
        if _is_assembled(blocks) and hints.bounded is not None and hints.bounded[blocks.split.state].any():
            projector = self._general(blocks, hints)
            if projector.exact:
                return projector
        return self.plain(blocks, hints)

    def _with_match(self, blocks: BlockOperator, match: Match, hints: Hints) -> Projector:
        self._match = blocks.control.matrix, match
        if isinstance(match.layout.rows, slice):
            return MatchingProjector(blocks, match, self._shifted, self._control)
        return PartialMatchingProjector(blocks, self._controls(blocks, hints), self._state, match, self._shifted)

    def _matched(self, blocks: BlockOperator, hints: Hints) -> Projector | None:
        m, k = blocks.control.shape
        if not (self._may_match and _is_assembled(blocks) and blocks.preconditioner is None and m >= _MATCH_ROWS):
            return None
        # A barrier on the control would magnify the V-cycles' error, and one on the state needs all of D.
        if hints.bounded is not None and (k != m or hints.bounded[blocks.split.control].any()):
            return None
        if k != m and self._longest_run < _LONG_RUN:
            return None
        if self._match is not None and self._match[0] is blocks.control.matrix:
            return self._with_match(blocks, self._match[1], hints)
        if (layout := Layout.of(blocks)) is None:
            return None
        hessian = hints.hessian()
        diagonal = None if hessian is None else lumped(hessian, hints.space)
        match = None if diagonal is None else Match.of(blocks, layout, diagonal)
        self._may_match = match is not None
        return None if match is None else self._with_match(blocks, match, hints)

    def _search(self, jacobian: Operator, hints: Hints) -> Projector | None:
        """A state/control projector for a plain sparse Jacobian. The search is made once."""
        if not (isinstance(jacobian, MatrixOperator) and scipy.sparse.issparse(jacobian.matrix)):
            return None
        first, self._may_search = self._may_search, False
        if first and jacobian.shape[0] >= _SEARCH_ROWS:
            split = find_split(jacobian.matrix, hints.space)
            if split and augmented_forecast(jacobian.matrix).factorise > _SEARCH_COST * jacobian.matrix.nnz:
                self._found = split
        if self._found is None:
            return None
        blocks = split_up(jacobian, self._found, self._match and self._match[0])
        if matched := self._matched(blocks, hints):
            return matched
        if first and not _is_stable(self.plain(blocks, hints), hints.space):
            self._found = None
            return None
        return self._unmatched(blocks, hints)


def _is_assembled(blocks: BlockOperator) -> bool:
    return blocks.state.matrix is not None and blocks.control.matrix is not None


def _is_stable(projector: Projector, space: Space) -> bool:
    control = 1 + projector.coordinates.random(0)
    try:
        return space.norm(projector.lift(control, 1e-2)) <= _AMPLIFICATION * projector.coordinates.norm(control)
    except SolveFailure:
        return False
