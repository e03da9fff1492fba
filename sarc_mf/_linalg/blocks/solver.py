"""Solves with a square block that changes from one outer iteration to the next."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse

from ..krylov.square import KrylovSolution, conjugate_gradients, gmres
from ..operators.base import Operator
from ..spaces.space import Space
from ..spaces.vectors import Vector
from ..spaces.work import Indefinite, SolveFailure, Work
from .block import Block, Patterns
from .fixed_cycles import FixedCycles
from .preconditioners import MOST_ITERATIONS, Given, Inverse

# A solve that stagnates below this relative residual has met rounding, not a bad preconditioner.
ROUNDING = 1e-7
# One solve may take this many iterations, however cheap a factorisation would be.
_FEWEST_ITERATIONS = 40
# Fresh factors are trusted without a residual, if a solve with them has been this much more accurate than is asked.
_TRUSTED = 100.0
# Where the stationary iteration is too slow, a Krylov solve to this accuracy passes for a linear map.
_NEARLY_LINEAR = 1e-4
# All such solves together are expected to take this many iterations.
_KRYLOV_ITERATIONS = 400


class Candidate(ABC):
    """One way to precondition a block. Costs are in the units of `Forecast`."""

    exact = False  # Whether its failure shows that the block is singular.

    @abstractmethod
    def cost(self, block: Block) -> float:
        """What it would cost to set up and start on; infinite if it does not apply."""

    def solve_cost(self, block: Block) -> float:
        """What each solve would add to that, where it can be forecast."""
        return 0.0

    @abstractmethod
    def build(self, block: Block) -> Inverse:
        """The preconditioner, or `SolveFailure`."""


class BlockSolver:
    """Preconditioned Krylov solves with a block and its transpose.

    A preconditioner outlives changes of the block until the iterations it wastes would have paid
    for a new one. One that fails gives way to the next cheapest candidate, and any gives way to
    factors once it has cost a factorisation more than they would have.
    """

    def __init__(self, work: Work, candidates: Sequence[Candidate], patterns: Patterns) -> None:
        self._space, self._work, self._candidates, self._patterns = Space(0, work.team), work, candidates, patterns
        self._operator: Operator | None = None
        self._block: Block | None = None
        self._examined: tuple[object, Block] | None = None  # The latest matrix, and its block.
        self._given: Given | None = None
        self._inverse: Inverse | None = None
        self._fixed: FixedCycles | None = None
        self._ranking: list[Candidate] = []  # The one in use, and then those to fall back on.
        self._factors = math.inf, math.inf  # What factors to fall back on would cost: to make, and for each solve.
        self._symmetric = self.indefinite = self._stale = self._is_plain = False
        self._is_stationary = True  # Whether the preconditioner converges without Krylov's help.
        self._pace = 0.0  # Iterations per digit while the preconditioner was fresh.
        self._wasted = 0.0  # Iterations beyond that pace since.
        self._overspent = 0.0  # Cost beyond that of solves with factors.
        self._accuracy = math.inf  # Of one solve with fresh factors.
        self.spent = 0.0  # The cost of all solves so far.

    def another(self) -> "BlockSolver":
        """A solver with the same candidates and tally, for another block. It knows the patterns met here."""
        return BlockSolver(self._work, self._candidates, self._patterns)

    def use(
        self,
        operator: Operator,
        preconditioner: Operator | None = None,
        *,
        symmetric: bool = False,
        modes: np.ndarray | None = None,
    ) -> None:
        """Make `operator` the block that is solved with. `modes` are its near-null vectors."""
        if operator is self._operator:
            return
        self._operator = None  # Until all else is in place, in case of an interruption.
        if self._space.size != operator.shape[0]:  # The first block sets the size.
            self._space = self._space.plain(operator.shape[0])
        self._given = Given(preconditioner) if preconditioner is not None or operator.near is None else None
        if self._given is None and (block := self.examined(operator, modes)) is not self._block:
            old, self._symmetric = self._block, symmetric or block.is_symmetric
            if (
                old is None
                or block.pattern is not old.pattern
                or not np.array_equal(old.matrix.data, block.matrix.data)
            ):
                self._stale = self._inverse is not None
                if block.is_small:
                    self._refresh()
            self._block = block
        if operator.matrix is None:
            self._symmetric = symmetric or operator.is_symmetric(self._space)
        self._operator, self._is_plain = operator, preconditioner is None and operator.near is None

    def examined(self, operator: Operator, modes: np.ndarray | None = None) -> Block:
        if self._examined is None or self._examined[0] is not operator.near:
            block = Block(scipy.sparse.csr_array(operator.near), self._work, self._patterns, modes)
            self._examined = operator.near, block
        return self._examined[1]

    def _refresh(self) -> None:
        """Build the preconditioner anew at its next use."""
        self._inverse, self._fixed, self._stale = None, None, False
        self._pace, self._wasted, self._accuracy, self._is_stationary = 0.0, 0.0, math.inf, True

    def _escalate(self, to_factors: bool = False) -> None:
        """Replace a preconditioner that does not work: by a fresh one, or else by the next candidate."""
        if to_factors and self._exact_fallback():
            self._ranking = self._exact_fallback()
        elif not self._stale:
            self._ranking = [] if self._ranking[0].exact else self._ranking[1:]
        self._refresh()
        if not self._ranking:
            raise SolveFailure("the block is singular, or too large to factorise")

    def _rank(self, block: Block) -> None:
        costs = {candidate: candidate.cost(block) for candidate in self._candidates}
        self._ranking = sorted((each for each in costs if costs[each] < math.inf), key=costs.__getitem__)
        for exact in self._exact_fallback():
            self._factors = costs[exact], exact.solve_cost(block)
            if block.pattern.factors_pay:
                self._ranking = [exact]

    @property
    def inverse(self) -> Inverse:
        """The preconditioner, built if need be."""
        if self._given is not None:
            return self._given
        while self._inverse is None:
            assert self._block is not None
            if not self._ranking:
                self._rank(self._block)
            try:
                self._inverse, self._built_from = self._ranking[0].build(self._block), self._block.matrix
            except SolveFailure as failure:
                self._escalate(to_factors=isinstance(failure, Indefinite))
            if not self._ranking[0].exact and any(piece.kind == "saddle" for piece in self._block.pieces):
                self.indefinite = True
        return self._inverse

    @property
    def has_factors(self) -> bool:
        """Whether `inverse` is exact for the present block."""
        is_whole = self._operator is not None and self._operator.matrix is not None
        return self.inverse is not self._given and self._ranking[0].exact and is_whole and not self._stale

    @property
    def setup_cost(self) -> float:
        """That of the preconditioner in use, in the units of `Forecast`."""
        return 0.0 if self._inverse is None else self._inverse.setup_cost * self._inverse.cost

    def solve(
        self, rhs: Vector, rtol: float, transpose: bool = False, slow: Callable[[], None] | None = None
    ) -> Vector:
        """A solution with relative residual `rtol`, or `SolveFailure`. `slow` hears of a slow, unpreconditioned run."""
        self._replace_if_dear()
        flip = transpose and not self._symmetric
        if self.has_factors and _TRUSTED * self._accuracy <= rtol:
            self._work.check_time()
            self._spend(1, 1)
            return self.inverse.apply(rhs, flip)
        while True:
            solution = self._iterate(rhs, rtol, flip, slow if self._is_plain else None)
            if solution.reduction <= max(rtol, ROUNDING):
                self._account(solution)
                return solution.x
            if solution.indefinite:
                self.indefinite = True
            elif self._given is not None:
                raise SolveFailure("the state solve does not converge")
            else:
                self._escalate()

    def cycles(self, rhs: Vector, transpose: bool = False) -> Vector:
        """A fixed linear approximation of the solution: a few steps of the stationary iteration."""
        assert self._block is not None
        while self._is_stationary and (self._fixed is None or not self._fixed.serves(self._block.matrix)):
            if self._fixed is not None:
                self._refresh()
            inverse = self.inverse
            try:
                self._fixed = FixedCycles.measured(inverse, self._built_from)
            except SolveFailure:
                self._is_stationary = False
                if self._exact_fallback() and self._factors[0] <= _KRYLOV_ITERATIONS * inverse.cost:
                    self._escalate(to_factors=True)
        if self._fixed is None:
            return self.solve(rhs, _NEARLY_LINEAR, transpose)
        self._spend(self._fixed.count, 1)
        return self._fixed.apply(rhs, transpose and not self._symmetric)

    def _iterate(self, rhs: Vector, rtol: float, flip: bool, slow: Callable[[], None] | None) -> KrylovSolution:
        assert self._operator is not None
        inverse = self.inverse
        if self._given is not None:
            limit = max(MOST_ITERATIONS, min(10 * self._space.dimension, 20_000))
        else:
            affordable = inverse.setup_cost if self._ranking[0].exact else self._factors[0] / inverse.cost
            limit = int(np.clip(affordable, _FEWEST_ITERATIONS, MOST_ITERATIONS))
        method = conjugate_gradients if self._symmetric and not self.indefinite else gmres
        apply = self._operator.adjoint if flip else self._operator.apply
        return method(apply, lambda r: inverse.apply(r, flip), rhs, rtol, limit, self._space, self._work, slow)

    def _account(self, solution: KrylovSolution) -> None:
        if self._given is not None or solution.iterations == 0:
            return
        digits = -math.log10(min(max(solution.reduction, 1e-16), 0.5))
        if self._stale:
            self._wasted += max(0.0, solution.iterations - 1 - self._pace * digits)
        elif self.has_factors:
            self._accuracy = max(solution.reduction, 1e-15) if solution.iterations == 1 else math.inf
        else:
            self._pace = max(self._pace, (solution.iterations - 1) / digits)
        self._spend(solution.iterations, 1.5 if self._stale else 1)  # Factors of a changing block are made often.

    def _exact_fallback(self) -> list[Candidate]:
        return [each for each in self._ranking[1:] if each.exact]

    def _spend(self, iterations: int, direct_solves: float) -> None:
        cost = iterations * self.inverse.cost
        self.spent, self._overspent = (
            self.spent + cost,
            max(self._overspent + cost - direct_solves * self._factors[1], 0.0),
        )

    def _replace_if_dear(self) -> None:
        if self._block is None or self._inverse is None or self._given is not None:
            return
        if self._exact_fallback() and self._overspent > self._factors[0]:
            self._block.pattern.factors_pay = True
            self._escalate(to_factors=True)
        elif self._stale and self._wasted >= self._inverse.setup_cost / 2:
            self._refresh()
