"""The candidates that solve with a state block."""

import math

import numpy as np

from ..blocks.regulariser import Regulariser
from ..operators.base import BlockOperator, Operator, blocks_of
from ..projectors.base import Projector
from ..projectors.bordered import bordered
from ..projectors.match import Match, Pairing, lumped_hessian
from ..projectors.matching import MatchingProjector, PartialMatchingProjector
from ..projectors.state_control import StateControlProjector
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix
from ..spaces.work import Work
from .blocks import block_solver, saddle_point_cost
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


class StateControl(Candidate):
    least_cost, reason = STATE_CONTROL_COST, "the Jacobian has a state block to solve with"

    def __init__(self, rows: Space, work: Work, choice: LinearSolver, guess: bool) -> None:
        super().__init__(rows, work, choice)
        self.solver = block_solver(work, factorise=choice != "iterative")
        self._controls: tuple[Space, Space] | None = None  # The control's space, after the one that it is part of.
        self._regulariser: Regulariser | None = None
        # Riesz maps have a tally of their own: a solve's counts describe the constraints.
        self._riesz = block_solver(Work(deadline=work.deadline), factorise=choice != "iterative")
        self._guess = guess
        self.forget()

    def forget(self) -> None:
        """What was decided was for operators in another form."""
        self._may_regularise = self._guess
        self._cost: float | None = None

    def cost(self, jacobian: Operator, hints: Hints) -> float:
        if (blocks := blocks_of(jacobian)) is None:
            return math.inf
        # A norm of the control alone cannot precondition a barrier on the state.
        if (
            blocks.state.near is not None
            and blocks.control.is_assembled
            and hints.bounded is not None
            and hints.bounded[blocks.split.state].any()
        ):
            return UNPRECONDITIONED_LANCZOS_COST
        if self._cost is None:  # Patterns hardly change, so one forecast serves the solve.
            self._cost = STATE_CONTROL_COST
            if jacobian.is_assembled and blocks.preconditioner is None and blocks.shape[0]:
                block = self.solver.examined(blocks.state, blocks.modes)
                self._cost += saddle_point_cost(block) / (block.matrix.nnz + 3 * blocks.shape[1])
        return self._cost

    def found_dear(self, cost: float) -> None:
        self._cost = cost

    def plain_controls(self, blocks: BlockOperator, hints: Hints) -> Space:
        if self._controls is None or self._controls[0] is not hints.space:
            self._controls = hints.space, hints.space.restrict(blocks.split.control, blocks.control.shape[1])
        return self._controls[1]

    def plain(self, jacobian: Operator, hints: Hints) -> Projector:
        """In the metric's own norm."""
        blocks = blocks_of(jacobian)
        assert blocks is not None
        return bordered(
            jacobian, StateControlProjector(blocks, self.plain_controls(blocks, hints), self.solver, hints.slow)
        )

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        blocks = blocks_of(jacobian)
        if self._regulariser is None or blocks is None:
            return self.plain(jacobian, hints)
        barrier = None if hints.barrier is None else hints.barrier[blocks.split.control]
        space = self._regulariser.space(hints.space, barrier, self._riesz)
        return bordered(jacobian, StateControlProjector(blocks, space, self.solver, hints.slow))

    @property
    def is_regularised(self) -> bool:
        return self._regulariser is not None

    def tuned(self, projector: Projector, hessian: Operator, hints: Hints) -> Projector:
        """The projector again, or one in the norm of the Hessian's control block if that is a stiffness matrix."""
        blocks = blocks_of(projector.jacobian)
        if not self._may_regularise or blocks is None or projector.preconditioned:
            return projector
        control, old = blocks.split.control, self._regulariser
        barrier = None if hints.barrier is None else hints.barrier[control]
        metric = (
            hints.metric.restrict(control, blocks.control.shape[1])
            if hints.metric
            else self.plain_controls(blocks, hints)
        )
        new = Regulariser.of(hessian, blocks, metric, barrier, self._riesz)
        self._may_regularise = old is not None or new is not None
        if new is None or (old is not None and new.resembles(old)):
            return projector
        self._regulariser = new
        return self.build(projector.jacobian, hints)

    def withdraw_regulariser(self) -> None:
        self._regulariser, self._may_regularise = None, False


class Matching(Candidate):
    least_cost = MATCHING_COST
    reason = "the state and control blocks are assembled, and the Hessian is nearly a positive diagonal"

    def __init__(self, rows: Space, work: Work, choice: LinearSolver, plain: StateControl, allowed: bool) -> None:
        super().__init__(rows, work, choice)
        self._plain, self._allowed = plain, allowed
        self._shifted, self._square = plain.solver.another(), plain.solver.another()
        self._pairing: Pairing | None = None
        self._match: Match | None = None
        self.control_block: SparseMatrix = None  # The one that those two are for.
        self.is_needed = False  # Partial matching doubles the cost of a Lanczos step, so it waits for a long run.

    def cost(self, jacobian: Operator, hints: Hints) -> float:
        blocks = blocks_of(jacobian)
        team = self._work.team
        if not (self._allowed and blocks and team.sum(blocks.shape[0]) >= _MATCH_ROWS):
            return math.inf
        state, control = blocks.state, blocks.control.own if team.distributed else blocks.control.matrix
        if (state.near is None and (state.inverses is None or blocks.preconditioner is not None)) or control is None:
            return math.inf
        # A barrier on the control would magnify the V-cycles' error.
        if not team.all(control.shape[1] and (hints.bounded is None or not hints.bounded[blocks.split.control].any())):
            return math.inf
        if not team.all(self.control_block is control):
            if self.control_block is None or self._pairing is not None:
                self._pairing = Pairing.of(blocks, team)
            self._match, self.control_block = None, control
        if self._pairing is None and (
            hints.bounded is not None or not self.is_needed
        ):  # One on the state needs all of D.
            return math.inf
        if self._match is None:
            self._match = self._matched(blocks, hints.hessian(), hints.space)
            self._allowed = self._match is not None
        if not self._allowed:
            return math.inf
        if self._pairing is None:
            return 0.99 * self._plain.cost(jacobian, hints)
        return MATCHING_COST if hints.bounded is None else MATCHED_BARRIER_COST

    def _matched(self, blocks: BlockOperator, hessian: Operator | None, space: Space) -> Match | None:
        diagonals = hessian and lumped_hessian(hessian, blocks, space.diagonal(), space.signs.astype(np.float64))
        if not space.team.all(diagonals) or not diagonals:
            return None
        following = self._match and self._match.following(*diagonals)
        return (
            following
            if space.team.all(following)
            else Match.of(blocks, self._pairing, diagonals[0], diagonals[1], space.team)
        )

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        blocks, match, plain = blocks_of(jacobian), self._match, self._plain
        assert blocks is not None and match is not None
        if self._pairing is not None:
            return bordered(
                jacobian, MatchingProjector(blocks, self._pairing, match, self._shifted, self._square, self._rows)
            )
        controls = plain.plain_controls(blocks, hints)
        return bordered(jacobian, PartialMatchingProjector(blocks, controls, plain.solver, match, self._shifted))

    def tuned(self, projector: Projector, hessian: Operator, hints: Hints) -> Projector:
        """The projector again, or one that is matched to this Hessian if that has changed much."""
        core = projector.core
        assert isinstance(core, MATCHED)
        match = self._matched(core.blocks, hessian, hints.space)
        if match is None or self._work.team.all(match.resembles(core.match)):
            return projector
        self._match = match
        return self.build(projector.jacobian, hints)

    @property
    def spent(self) -> float:
        return self._shifted.spent + self._square.spent

    def withdraw(self) -> None:
        self._allowed = False


MATCHED = (MatchingProjector, PartialMatchingProjector)
