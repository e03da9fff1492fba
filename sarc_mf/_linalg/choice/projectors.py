"""The candidates for projecting with a Jacobian, and the choice among them at each point."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..blocks.gram_space import GramSpace
from ..direct.forecast import augmented_forecast
from ..operators.base import BlockOperator, MatrixOperator, Operator, Split
from ..projectors.augmented import AugmentedProjector
from ..projectors.base import Projector
from ..projectors.dense import DenseProjector
from ..projectors.iterative import IterativeProjector
from ..projectors.matching import Layout, Match, MatchingProjector, PartialMatchingProjector, lumped
from ..projectors.state_control import StateControlProjector
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix
from ..spaces.work import SolveFailure, Work
from .blocks import block_solver
from .state_block import find_split, is_stable, split_up

# The cost of an outer iteration, in products with the Jacobian. Only a factorisation's can be forecast from
# the matrix; the others are typical figures, which rank the candidates.
_MATCHING_COST, _STATE_CONTROL_COST, _LEAST_FACTORS_COST = 1e2, 5e2, 1e3
_UNPRECONDITIONED_LANCZOS_COST, _LSQR_COST = 1e11, 1e12
# With fewer rows, an orthogonal projector or plain Lanczos is fast enough, and needs no guesswork.
_SEARCH_ROWS, _MATCH_ROWS = 1500, 100
# Partial matching doubles the cost of a Lanczos step, so it waits for a run this long. Any matching
# that still gives a run as long as the second figure does not fit the problem, and is dropped.
_LONG_RUN, _MISMATCHED_RUN = 12, 80
# A sparse matrix with no more places than this, or at least this full, is factorised as dense.
_DENSE_PLACES, _DENSE_SHARE = 40_000, 0.25
# Below this many rows and columns any factorisation fits, and none needs a forecast.
_ALWAYS_FITS = 20_000


@dataclass(frozen=True)
class Hints:
    """What a candidate may want to know of the point. The functions are called only if it does."""

    space: Space  # Whose norm the projections take.
    preconditioner: Callable[[], Operator | None] = lambda: None  # For the iterative projector.
    hessian: Callable[[], Operator | None] = lambda: None  # For the matching preconditioner.
    harmless: float = 0.0  # See `rank_threshold`.
    bounded: np.ndarray | None = None  # The variables whose weight in the Hessian a barrier may raise without limit.


class _Candidate(ABC):
    """One kind of projector, with what it keeps from one Jacobian to the next."""

    least_cost: float  # A candidate is not asked for its cost if another is already below this.

    def __init__(self, rows: Space, work: Work) -> None:
        self._rows, self._work = rows, work

    @abstractmethod
    def cost(self, jacobian: Any, hints: Hints) -> float:
        """Infinite if it does not apply."""

    @abstractmethod
    def build(self, jacobian: Any, hints: Hints) -> Projector:
        """The projector, or `SolveFailure`."""


class _StateControl(_Candidate):
    least_cost = _STATE_CONTROL_COST

    def __init__(self, rows: Space, work: Work) -> None:
        super().__init__(rows, work)
        self.solver = block_solver(rows.plain(rows.size), work)
        self._controls: tuple[Space, Space] | None = None  # The control's space, after the one that it is part of.

    def cost(self, jacobian: Operator, hints: Hints) -> float:
        if not isinstance(jacobian, BlockOperator):
            return math.inf
        # A norm of the control alone cannot precondition a barrier on the state.
        hidden = jacobian.is_assembled and hints.bounded is not None and hints.bounded[jacobian.split.state].any()
        return _UNPRECONDITIONED_LANCZOS_COST if hidden else _STATE_CONTROL_COST

    def controls(self, blocks: BlockOperator, hints: Hints) -> Space:
        if self._controls is None or self._controls[0] is not hints.space:
            self._controls = hints.space, hints.space.restrict(blocks.split.control, blocks.control.shape[1])
        return self._controls[1]

    def build(self, jacobian: BlockOperator, hints: Hints) -> Projector:
        return StateControlProjector(jacobian, self.controls(jacobian, hints), self.solver)


class _Matching(_Candidate):
    least_cost = _MATCHING_COST

    def __init__(self, rows: Space, work: Work, plain: _StateControl, allowed: bool) -> None:
        super().__init__(rows, work)
        self._plain, self._allowed, self._longest_run = plain, allowed, 0
        self._shifted, self._control = (block_solver(rows.plain(rows.size), work) for _ in range(2))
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
        return _MATCHING_COST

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
        if not isinstance(projector, _MATCHED):
            return projector
        match = _match_for(projector.blocks, projector.match.layout, hessian, hints.space)
        if match is None or match.resembles(projector.match):
            return projector
        self._match, self.control_block = match, projector.blocks.control.matrix
        return self.build(projector.blocks, hints)

    def observe(self, projector: Projector, lanczos_steps: int) -> None:
        self._longest_run = max(self._longest_run, lanczos_steps)
        if isinstance(projector, _MATCHED) and lanczos_steps >= _MISMATCHED_RUN:
            self.withdraw()

    def withdraw(self) -> None:
        self._allowed = False


_MATCHED = (MatchingProjector, PartialMatchingProjector)


def _match_for(blocks: BlockOperator, layout: Layout, hessian: Operator | None, space: Space) -> Match | None:
    diagonal = None if hessian is None else lumped(hessian, space)
    return None if diagonal is None else Match.of(blocks, layout, diagonal)


class _Factors(_Candidate):
    """A factorisation of the whole, dense or sparse."""

    least_cost = _LEAST_FACTORS_COST

    def _grams(self, hints: Hints) -> list[Operator]:
        return [each.gram for each in (hints.space, self._rows) if isinstance(each, GramSpace)]

    def _is_dense(self, matrix: Any, hints: Hints) -> bool:
        return not self._grams(hints) and _is_full(matrix)

    def cost(self, jacobian: Operator, hints: Hints) -> float:
        matrix = jacobian.assembled()
        if matrix is None or any(gram.matrix is None for gram in self._grams(hints)):
            return math.inf
        if self._is_dense(matrix, hints):
            return _LEAST_FACTORS_COST
        if 0 in matrix.shape:
            return math.inf
        if sum(matrix.shape) < _ALWAYS_FITS:
            return _LEAST_FACTORS_COST
        matrix = scipy.sparse.csr_array(matrix)
        forecast = augmented_forecast(matrix)
        return max(forecast.factorise / max(matrix.nnz, 1), _LEAST_FACTORS_COST) if forecast.affordable else math.inf

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        matrix = jacobian.assembled()
        if self._is_dense(matrix, hints):
            matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
            return DenseProjector(jacobian, matrix, hints.space, self._rows, self._work, hints.harmless)
        return AugmentedProjector(jacobian, scipy.sparse.csr_array(matrix), hints.space, self._rows, self._work)


def _is_full(matrix: Any) -> bool:
    places = matrix.shape[0] * matrix.shape[1]
    return not scipy.sparse.issparse(matrix) or places <= max(_DENSE_PLACES, matrix.nnz / _DENSE_SHARE)


class _Iterative(_Candidate):
    least_cost = _LSQR_COST

    def cost(self, jacobian: Operator, hints: Hints) -> float:
        return _LSQR_COST

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        return IterativeProjector(jacobian, hints.space, self._rows, self._work, hints.preconditioner(), hints.harmless)


def _cheapest(candidates: list[_Candidate], jacobian: Operator, hints: Hints) -> Projector:
    """`candidates` are in the order of their least costs, and the last always applies."""
    best, least = candidates[-1], math.inf
    for candidate in candidates:
        if candidate.least_cost < least and (cost := candidate.cost(jacobian, hints)) < least:
            best, least = candidate, cost
    try:
        return best.build(jacobian, hints)
    except SolveFailure:
        if best is candidates[-1]:
            raise
        return _cheapest([each for each in candidates if each is not best], jacobian, hints)


class Projectors:
    """Builds the cheapest projector that has not failed lately."""

    def __init__(self, rows: Space, work: Work, *, guess: bool = True) -> None:
        """`rows` is the multipliers' space. `guess` allows structure to be used that the user has not declared."""
        self.state_control = _StateControl(rows, work)
        self._matching = _Matching(rows, work, self.state_control, allowed=guess)
        self._general: list[_Candidate] = [_Factors(rows, work), _Iterative(rows, work)]
        self._candidates: list[_Candidate] = [self._matching, self.state_control, *self._general]
        self._may_search = guess
        self._found: Split | None = None
        self._failures = 0
        self._pause = 0  # Jacobians to go before the state block is tried again.

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        self._pause = max(self._pause - 1, 0)
        if self._pause:
            return _cheapest(self._general, jacobian, hints)
        return _cheapest(self._candidates, self._in_blocks(jacobian, hints), hints)

    def tuned(self, projector: Projector, hessian: Operator, hints: Hints) -> Projector:
        """The projector again, or one that is matched to this Hessian if that has changed much."""
        return self._matching.tuned(projector, hessian, hints)

    def observe(self, projector: Projector, lanczos_steps: int) -> None:
        """Take note of how long a Lanczos run was."""
        self._matching.observe(projector, lanczos_steps)

    def demote(self, failed: Projector, hints: Hints) -> Projector | None:
        """A sturdier projector for the same Jacobian, if there is one."""
        if isinstance(failed, _MATCHED):
            self._matching.withdraw()
            return _cheapest(self._candidates, failed.jacobian, hints)
        if isinstance(failed, StateControlProjector):
            self._failures += 1
            self._pause = 4 ** (self._failures - 1)  # A block may be singular at one point only.
            return _cheapest(self._general, failed.jacobian, hints)
        return None

    def _in_blocks(self, jacobian: Operator, hints: Hints) -> Operator:
        """A plain sparse Jacobian as state and control, if it has such blocks. The search is made once."""
        if not (isinstance(jacobian, MatrixOperator) and scipy.sparse.issparse(matrix := jacobian.matrix)):
            return jacobian
        if self._may_search and jacobian.shape[0] >= _SEARCH_ROWS and not _is_full(matrix):
            split = find_split(matrix, hints.space)
            if split and augmented_forecast(matrix).factorise > _STATE_CONTROL_COST * matrix.nnz:
                blocks = split_up(jacobian, split, None)
                matched = self._matching.cost(blocks, hints) < math.inf
                if matched or is_stable(self.state_control.build(blocks, hints), hints.space):
                    self._found, self._may_search = split, False
                    return blocks
        self._may_search = False
        return jacobian if self._found is None else split_up(jacobian, self._found, self._matching.control_block)
