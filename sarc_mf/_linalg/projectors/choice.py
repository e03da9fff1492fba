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


class Projectors:
    """Builds the fastest projector that has not failed lately."""

    def __init__(self, space: Space, multiplier_space: Space, work: Work, *, guess: bool = True) -> None:
        """`guess` allows structure to be used that the user has not declared."""
        self._space, self._rows, self._work = space, multiplier_space, work
        self._state, self._shifted, self._control = (BlockSolver(Space(multiplier_space.size), work) for _ in range(3))
        self._control_space: Space | None = None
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
                return self._matched(jacobian, hints) or self._plain(jacobian)
            if projector := self._search(jacobian, hints):
                return projector
        return general_projector(jacobian, self._space, self._rows, self._work, hints)

    def tuned(self, projector: Projector, hessian: Operator) -> Projector:
        """The projector again, or one that is matched to this Hessian if that has changed much."""
        if not isinstance(projector, MatchingProjector | PartialMatchingProjector):
            return projector
        blocks, diagonal = projector.jacobian, lumped(hessian, self._space)
        assert isinstance(blocks, BlockOperator)
        match = None if diagonal is None else Match.of(blocks, projector.match.layout, diagonal)
        if match is None or match.resembles(projector.match):
            return projector
        return self._with_match(blocks, match)

    def observe(self, projector: Projector, lanczos_steps: int) -> None:
        self._longest_run = max(self._longest_run, lanczos_steps)
        if isinstance(projector, MatchingProjector | PartialMatchingProjector) and lanczos_steps >= _MISMATCHED_RUN:
            self._may_match = False

    def demote(self, failed: Projector, hints: Hints) -> Projector | None:
        """A sturdier projector for the same Jacobian, if there is one."""
        if isinstance(failed, MatchingProjector | PartialMatchingProjector):
            assert isinstance(failed.jacobian, BlockOperator)
            self._may_match = False
            return self._plain(failed.jacobian)
        if isinstance(failed, StateControlProjector):
            self._failures += 1
            self._pause = 4 ** (self._failures - 1)  # A block may be singular at one point only.
            return general_projector(failed.jacobian, self._space, self._rows, self._work, hints)
        return None

    def _controls(self, blocks: BlockOperator) -> Space:
        if self._control_space is None:
            self._control_space = self._space.restrict(blocks.split.control, blocks.control.shape[1])
        return self._control_space

    def _plain(self, blocks: BlockOperator) -> Projector:
        return StateControlProjector(blocks, self._controls(blocks), self._state)

    def _with_match(self, blocks: BlockOperator, match: Match) -> Projector:
        self._match = blocks.control.matrix, match
        if isinstance(match.layout.rows, slice):
            return MatchingProjector(blocks, match, self._shifted, self._control)
        return PartialMatchingProjector(blocks, self._controls(blocks), self._state, match, self._shifted)

    def _matched(self, blocks: BlockOperator, hints: Hints) -> Projector | None:
        assembled = blocks.state.matrix is not None and blocks.control.matrix is not None
        m, k = blocks.control.shape
        if not (self._may_match and assembled and blocks.preconditioner is None and m >= _MATCH_ROWS):
            return None
        if k != m and self._longest_run < _LONG_RUN:
            return None
        if self._match is None or self._match[0] is not blocks.control.matrix:
            layout = Layout.of(blocks)
            if layout is None:
                return None
            hessian = hints.hessian()
            diagonal = None if hessian is None else lumped(hessian, self._space)
            match = None if diagonal is None else Match.of(blocks, layout, diagonal)
            if match is None:
                self._may_match = False
                return None
            return self._with_match(blocks, match)
        return self._with_match(blocks, self._match[1])

    def _search(self, jacobian: Operator, hints: Hints) -> Projector | None:
        """A state/control projector for a plain sparse Jacobian. The search is made once."""
        if not (isinstance(jacobian, MatrixOperator) and scipy.sparse.issparse(jacobian.matrix)):
            return None
        first, self._may_search = self._may_search, False
        if first and jacobian.shape[0] >= _SEARCH_ROWS:
            split = find_split(jacobian.matrix, self._space)
            if split and augmented_forecast(jacobian.matrix).factorise > _SEARCH_COST * jacobian.matrix.nnz:
                self._found = split
        if self._found is None:
            return None
        blocks = split_up(jacobian, self._found, self._match and self._match[0])
        if matched := self._matched(blocks, hints):
            return matched
        projector = self._plain(blocks)
        if first and not self._is_stable(projector):
            self._found = None
            return None
        return projector

    def _is_stable(self, projector: Projector) -> bool:
        control = 1 + projector.coordinates.random(0)
        try:
            return self._space.norm(projector.lift(control, 1e-2)) <= _AMPLIFICATION * projector.coordinates.norm(
                control
            )
        except SolveFailure:
            return False
