"""Solves with a square block that changes from one outer iteration to the next."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from ..direct.forecast import forecast
from ..kernels.loading import COMPILED_SIZE
from ..krylov.square import KrylovSolution, conjugate_gradients, gmres
from ..operators.base import Operator, narrow_indices
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix, Vector
from ..spaces.work import SolveFailure, Work
from .fixed_cycles import FixedCycles
from .preconditioners import MOST_ITERATIONS, Block, Candidate, Given, Inverse

# A solve that stagnates below this relative residual has met rounding, not a bad preconditioner.
_ROUNDING = 1e-7
# One solve may take this many iterations, however cheap a factorisation would be.
_FEWEST_ITERATIONS = 40


class BlockSolver:
    """Preconditioned Krylov solves with a block and its transpose.

    A preconditioner outlives changes of the block until the iterations it wastes would have paid
    for a new one. One that fails gives way to the next cheapest candidate, and any gives way to
    factors once it has cost a factorisation more than they would have.
    """

    def __init__(self, space: Space, work: Work, candidates: Sequence[Candidate]) -> None:
        self._space, self._work, self._candidates = space, work, candidates
        self._block: Operator | None = None
        self._given: Given | None = None
        self._inverse: Inverse | None = None
        self._matrix: SparseMatrix = None
        self._fixed: FixedCycles | None = None
        self._ranking: list[Candidate] = []  # The one in use, and then those to fall back on.
        self._symmetric = self.indefinite = self._stale = False
        self._pace = 0.0  # Iterations per digit while the preconditioner was fresh.
        self._wasted = 0.0  # Iterations beyond that pace since.
        self._overspent = 0.0  # Cost beyond that of solves with factors.

    def another(self, size: int) -> "BlockSolver":
        """A solver with the same candidates and tally, for a block of this size."""
        return BlockSolver(self._space.plain(size), self._work, self._candidates)

    def use(self, block: Operator, preconditioner: Operator | None = None, *, symmetric: bool = False) -> None:
        """Make `block` the one that is solved with."""
        if block is self._block:
            return
        self._block = None  # Until all else is in place, in case of an interruption.
        self._symmetric = symmetric or block.is_symmetric(self._space)
        self._given = Given(preconditioner) if preconditioner is not None or block.matrix is None else None
        if self._given is None:
            before, self._matrix = self._matrix, narrow_indices(scipy.sparse.csr_array(block.matrix))
            if self._inverse is not None and not np.array_equal(before.data, self._matrix.data):
                self._stale = True
                if self._space.size < COMPILED_SIZE or self._wasted >= self._inverse.setup_cost / 2:
                    self._refresh()
        self._block = block

    def _refresh(self) -> None:
        """Build the preconditioner anew at its next use."""
        self._inverse, self._fixed, self._stale = None, None, False
        self._pace = self._wasted = 0.0

    def _escalate(self) -> None:
        """Replace a preconditioner that does not work: by a fresh one, or else by the next candidate."""
        if not self._stale:
            self._ranking = [] if self._ranking[0].exact else self._ranking[1:]
        self._refresh()
        if not self._ranking:
            raise SolveFailure("the block is singular, or too large to factorise")

    @property
    def inverse(self) -> Inverse:
        """The preconditioner, built if need be."""
        if self._given is not None:
            return self._given
        while self._inverse is None:
            if not self._ranking:
                self._built_from = block = Block(self._matrix, forecast(self._matrix), self._space, self._work)
                costs = {candidate: candidate.cost(block) for candidate in self._candidates}
                self._ranking = sorted((each for each in costs if costs[each] < math.inf), key=costs.__getitem__)
            self._built_from = replace(self._built_from, matrix=self._matrix)
            try:
                self._inverse = self._ranking[0].build(self._built_from)
            except SolveFailure:
                self._escalate()
        return self._inverse

    def solve(self, rhs: Vector, rtol: float, transpose: bool = False) -> Vector:
        """A solution with relative residual `rtol`, or `SolveFailure`."""
        self._switch_if_overspent()
        while True:
            solution = self._iterate(rhs, rtol, transpose)
            if solution.reduction <= max(rtol, _ROUNDING):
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
        while self._fixed is None or not self._fixed.serves(self._matrix):
            if self._fixed is not None:
                self._refresh()
            if (fixed := FixedCycles.measured(self.inverse, self._built_from.matrix, self._space)) is None:
                self._stale = False
                self._escalate()
            self._fixed = fixed
        flip = transpose and not self._symmetric
        self._spend(self._fixed.count, 1)
        return self._fixed.apply(rhs, flip)

    def _iterate(self, rhs: Vector, rtol: float, transpose: bool) -> KrylovSolution:
        assert self._block is not None
        inverse, flip = self.inverse, transpose and not self._symmetric
        if self._given is not None:
            limit = max(MOST_ITERATIONS, min(10 * self._space.dimension, 20_000))
        else:
            affordable = self._built_from.forecast.factorise / self._iteration_cost()
            limit = int(np.clip(affordable, _FEWEST_ITERATIONS, MOST_ITERATIONS))
        method = conjugate_gradients if self._symmetric and not self.indefinite else gmres
        apply = self._block.adjoint if flip else self._block.apply
        return method(apply, lambda r: inverse.apply(r, flip), rhs, rtol, limit, self._space, self._work)

    def _iteration_cost(self) -> float:
        return self._ranking[0].iteration_cost(self._built_from, self.inverse)

    def _account(self, solution: KrylovSolution) -> None:
        if self._given is not None or solution.iterations == 0:
            return
        digits = -math.log10(min(max(solution.reduction, 1e-16), 0.5))
        if self._stale:
            self._wasted += max(0.0, solution.iterations - 1 - self._pace * digits)
        else:
            self._pace = max(self._pace, (solution.iterations - 1) / digits)
        self._spend(solution.iterations, 2 if self._stale else 1)  # Factors of an earlier block need refinement.

    def _exact_fallback(self) -> list[Candidate]:
        return [each for each in self._ranking[1:] if each.exact]

    def _spend(self, iterations: int, direct_solves: int) -> None:
        if self._exact_fallback():
            extra = iterations * self._iteration_cost() - direct_solves * self._built_from.forecast.solve
            self._overspent = max(self._overspent + extra, 0.0)

    def _switch_if_overspent(self) -> None:
        if (exact := self._exact_fallback()) and self._overspent > self._built_from.forecast.factorise:
            self._ranking = exact
            self._refresh()
