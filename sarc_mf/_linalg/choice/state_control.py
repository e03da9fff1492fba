"""The candidates that solve with a state block."""

import math

from ..operators.base import BlockOperator, Operator
from ..projectors.base import Projector
from ..projectors.matching import Layout, Match, MatchingProjector, PartialMatchingProjector, lumped
from ..projectors.state_control import StateControlProjector
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix
from ..spaces.work import Work
from .blocks import block_solver
from .candidate import (
    MATCHED_BARRIER_COST,
    MATCHING_COST,
    STATE_CONTROL_COST,
    UNPRECONDITIONED_LANCZOS_COST,
    Candidate,
    Hints,
    LinearSolver,
)

# With fewer rows, plain Lanczos is fast enough, and needs no guesswork.
_MATCH_ROWS = 100
# Partial matching doubles the cost of a Lanczos step, so it waits for a run this long. Any matching
# that still gives a run as long as the second figure does not fit the problem, and is dropped.
_LONG_RUN, _MISMATCHED_RUN = 12, 80


class StateControl(Candidate):
    least_cost, reason = STATE_CONTROL_COST, "the Jacobian has a state block to solve with"

    def __init__(self, rows: Space, work: Work, choice: LinearSolver) -> None:
        super().__init__(rows, work, choice)
        self.solver = block_solver(rows.plain(rows.size), work, factorise=choice != "iterative")
        self._controls: tuple[Space, Space] | None = None  # The control's space, after the one that it is part of.

    def cost(self, jacobian: Operator, hints: Hints) -> float:
        if not isinstance(jacobian, BlockOperator):
            return math.inf
        # A norm of the control alone cannot precondition a barrier on the state.
        hidden = jacobian.is_assembled and hints.bounded is not None and hints.bounded[jacobian.split.state].any()
        return UNPRECONDITIONED_LANCZOS_COST if hidden else STATE_CONTROL_COST

    def controls(self, blocks: BlockOperator, hints: Hints) -> Space:
        if self._controls is None or self._controls[0] is not hints.space:
            self._controls = hints.space, hints.space.restrict(blocks.split.control, blocks.control.shape[1])
        return self._controls[1]

    def build(self, jacobian: BlockOperator, hints: Hints) -> Projector:
        return StateControlProjector(jacobian, self.controls(jacobian, hints), self.solver)


class Matching(Candidate):
    least_cost = MATCHING_COST
    reason = "the state and control blocks are assembled, and the Hessian is nearly a positive diagonal"

    def __init__(self, rows: Space, work: Work, choice: LinearSolver, plain: StateControl, allowed: bool) -> None:
        super().__init__(rows, work, choice)
        self._plain, self._allowed, self._longest_run = plain, allowed, 0
        solvers = (block_solver(rows.plain(rows.size), work, factorise=choice != "iterative") for _ in range(2))
        self._shifted, self._control = solvers
        self._match: Match | None = None
        self.control_block: SparseMatrix = None  # The one that the match is for.

    def cost(self, jacobian: Operator, hints: Hints) -> float:
        if not (self._allowed and isinstance(jacobian, BlockOperator) and self._suits(jacobian, hints)):
            return math.inf
        if self.control_block is not jacobian.control.matrix:
            if (layout := Layout.of(jacobian)) is None:
                return math.inf
            if (match := _match_for(jacobian, layout, hints.hessian(), hints.space)) is None:
                self.withdraw()
                return math.inf
            self._match, self.control_block = match, jacobian.control.matrix
        return MATCHING_COST if hints.bounded is None else MATCHED_BARRIER_COST

    def _suits(self, blocks: BlockOperator, hints: Hints) -> bool:
        m, k = blocks.control.shape
        if not (blocks.is_assembled and blocks.preconditioner is None and m >= _MATCH_ROWS):
            return False
        # A barrier on the control would magnify the V-cycles' error, and one on the state needs all of D.
        if hints.bounded is not None and (k != m or hints.bounded[blocks.split.control].any()):
            return False
        return k == m or self._longest_run >= _LONG_RUN

    def build(self, jacobian: BlockOperator, hints: Hints) -> Projector:
        match, plain = self._match, self._plain
        assert match is not None
        if isinstance(match.layout.rows, slice):
            return MatchingProjector(jacobian, match, self._shifted, self._control)
        return PartialMatchingProjector(jacobian, plain.controls(jacobian, hints), plain.solver, match, self._shifted)

    def tuned(self, projector: Projector, hessian: Operator, hints: Hints) -> Projector:
        if not isinstance(projector, MATCHED):
            return projector
        match = _match_for(projector.blocks, projector.match.layout, hessian, hints.space)
        if match is None or match.resembles(projector.match):
            return projector
        self._match, self.control_block = match, projector.blocks.control.matrix
        return self.build(projector.blocks, hints)

    def observe(self, projector: Projector, lanczos_steps: int) -> None:
        self._longest_run = max(self._longest_run, lanczos_steps)
        if isinstance(projector, MATCHED) and lanczos_steps >= _MISMATCHED_RUN:
            self.withdraw()

    def withdraw(self) -> None:
        self._allowed = False


MATCHED = (MatchingProjector, PartialMatchingProjector)


def _match_for(blocks: BlockOperator, layout: Layout, hessian: Operator | None, space: Space) -> Match | None:
    diagonal = None if hessian is None else lumped(hessian, space)
    return None if diagonal is None else Match.of(blocks, layout, diagonal)
