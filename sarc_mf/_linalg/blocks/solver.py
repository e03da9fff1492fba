"""Solves with a square block that changes from one outer iteration to the next."""

import math
import sys
from collections.abc import Callable

import numpy as np
import scipy.sparse

from ..krylov import KrylovSolution, conjugate_gradients, gmres
from ..operators.base import Operator
from ..space import Space, Vector
from ..team import SET_UP, SOLVES, Indefinite, SolveFailure, Work, timed
from .block import MOST_ITERATIONS, Block, FixedCycles, Inverse, Patterns
from .methods import METHODS, BlockMethod, System

# A solve that stagnates below this relative residual has met rounding, not a bad preconditioner.
_ROUNDING = 1e-7
# One solve may take this many iterations, however cheap a factorisation would be.
_FEWEST_ITERATIONS = 40
# Fresh factors are trusted without a residual, if a solve with them has been this much more accurate than is asked.
_TRUSTED = 100.0
# So is a preconditioner of the user's, for as long as it leaves at most this share of each residual that is tested.
_EXACT = 1e-5
# Each test that it passes adds this many solves to the interval between tests.
_TRUST_GROWTH = 4
# It is also tested at once on so many blocks, as the first may be the linear part that it was made for.
_TESTED_BLOCKS = 2
# Where the stationary iteration is too slow, a Krylov solve to this accuracy passes for a linear map.
_NEARLY_LINEAR = 1e-4


class BlockSolver:
    """Preconditioned Krylov solves with a block and its transpose.

    A preconditioner outlives changes of the block until the iterations it wastes would have paid
    for a new one. One that fails gives way to the next cheapest method, and any gives way to
    factors once it has cost a factorisation more than they would have.
    """

    def __init__(self, work: Work, *, factorise: bool = True, patterns: Patterns | None = None) -> None:
        self._work, self._may_factorise, self._patterns = work, factorise, patterns or Patterns()
        self._space = Space(0, work.team)
        self._system: System | None = None
        self._examined: tuple[object, Block] | None = None  # The latest matrix, and its block.
        self._ranking: list[BlockMethod] = []  # The one in use, and then those to fall back on.
        self.dropped: frozenset[str] = frozenset()  # The methods that have failed, or cost too much.
        self._factors = math.inf, math.inf  # What factors to fall back on would cost: to make, and for each solve.
        self._symmetric = self.indefinite = False
        self._may_be_exact, self._exact_solves = True, 0  # Of the user's preconditioner.
        self._errors = [math.inf, math.inf]  # Of a solve with it, and of a transposed one, when last tested ...
        self._untested = [0, 0]  # ... and the solves since.
        self._blocks_met = 0
        self._overspent = 0.0  # Cost beyond that of solves with factors.
        self.spent = 0.0  # The cost of all solves so far.
        self._description = ""  # Of the preconditioner that was built last.
        self._refresh()

    def _refresh(self) -> None:
        """Build the preconditioner anew at its next use."""
        self._inverse: Inverse | None = None
        self._fixed: FixedCycles | None = None
        self._stale = False  # Whether it was built for an earlier block.
        self._is_stationary = True  # Whether it converges without Krylov's help.
        self._pace = 0.0  # Iterations per digit while it was fresh.
        self._wasted = 0.0  # Iterations beyond that pace since.
        self._accuracy = math.inf  # Of one solve with fresh factors.

    def another(self) -> "BlockSolver":
        """A solver with the same methods and tally, for another block. It knows the patterns met here."""
        return BlockSolver(self._work, factorise=self._may_factorise, patterns=self._patterns)

    def use(
        self,
        operator: Operator,
        preconditioner: Operator | None = None,
        *,
        symmetric: bool = False,
        modes: np.ndarray | None = None,
    ) -> None:
        """Make `operator` the block that is solved with. `modes` are its near-null vectors."""
        if self._system is None or operator is not self._system.operator:
            self._take_up(operator, preconditioner, symmetric, modes)

    @timed(SET_UP)
    def _take_up(self, operator: Operator, given: Operator | None, symmetric: bool, modes: np.ndarray | None) -> None:
        if self._space.size != operator.shape[0]:  # The first block sets the size.
            self._space = self._space.plain(operator.shape[0])
        block = self.examined(operator, modes) if operator.matrix is not None and given is None else None
        old, new = self._system, System(operator, self._space, self._work, given, modes, block)
        self._blocks_met += 1
        if self._blocks_met <= _TESTED_BLOCKS:
            self._untested = [sys.maxsize] * 2
        is_trusted = given is not None and self._may_be_exact and self._exact_solves
        is_same = old is not None and old.form == new.form and new.has_entries_of(old)
        if operator.matrix is None and not (is_trusted or is_same):
            self._symmetric = symmetric or operator.is_symmetric(self._space)
        elif block is not None:
            self._symmetric = symmetric or block.is_symmetric
        if old is None or old.form != new.form:
            self._ranking = []
            self._refresh()
        elif new.is_quick_to_set_up and not is_same:
            self._refresh()
        elif not is_same:
            self._stale = self._inverse is not None
        self._system = new  # Last, in case of an interruption.

    def examined(self, operator: Operator, modes: np.ndarray | None = None) -> Block:
        entries = operator.matrix
        if self._examined is None or self._examined[0] is not entries:
            self._examined = entries, Block(scipy.sparse.csr_array(entries), self._work, self._patterns, modes)
        return self._examined[1]

    @property
    def _in_use(self) -> System:
        assert self._system is not None
        return self._system

    @property
    def method(self) -> str:
        """In words; empty before the first solve."""
        if not self._ranking:
            return ""
        return "your solver, which has proved exact" if self._is_users_solver else self._description

    def _rank(self, system: System) -> None:
        methods = [each for each in METHODS if each.form == system.form and (self._may_factorise or not each.exact)]
        costs = {method: method.cost(system) for method in methods}
        ranking = sorted((each for each in costs if costs[each] < math.inf), key=costs.__getitem__)
        self._ranking = [each for each in ranking if each.name not in self.dropped] or ranking
        for exact in self._exact_fallback():
            self._factors = costs[exact], exact.solve_cost(system)
            if system.block is not None and system.block.pattern.factors_pay:
                self._keep_only([exact])

    def _keep_only(self, ranking: list[BlockMethod]) -> None:
        self.dropped |= {each.name for each in self._ranking if each not in ranking}
        self._ranking = ranking

    def _exact_fallback(self) -> list[BlockMethod]:
        return [each for each in self._ranking[1:] if each.exact]

    def _escalate(self, to_factors: bool = False) -> None:
        """Replace a preconditioner that does not work: by a fresh one, or else by the next method."""
        if to_factors and self._exact_fallback():
            self._keep_only(self._exact_fallback())
        elif not self._stale:
            self._keep_only([] if self._ranking[0].exact else self._ranking[1:])
        self._refresh()
        if not self._ranking:
            self.dropped = frozenset()  # The next block may be another matter.
            raise SolveFailure("the block is singular, or no method can solve with it")

    @property
    def inverse(self) -> Inverse:
        """The preconditioner, built if need be."""
        return self._inverse or self._built()

    @timed(SET_UP)
    def _built(self) -> Inverse:
        system = self._in_use
        while self._inverse is None:
            if not self._ranking:
                self._rank(system)
            try:
                self._inverse, self._built_for = self._ranking[0].build(system), system
            except SolveFailure as failure:
                self._escalate(to_factors=isinstance(failure, Indefinite))
            self.indefinite |= not self._ranking[0].exact and system.has_saddle_point
        self._description = self._ranking[0].describe(system)
        return self._inverse

    @property
    def has_factors(self) -> bool:
        """Whether `inverse` is exact for the present block."""
        return bool(self.inverse) and self._ranking[0].exact and self._in_use.block is not None and not self._stale

    @timed(SOLVES)
    def solve(
        self, rhs: Vector, rtol: float, transpose: bool = False, slow: Callable[[], None] | None = None
    ) -> Vector:
        """A solution with relative residual `rtol`, or `SolveFailure`. `slow` hears of a slow, unpreconditioned run."""
        self._replace_if_expensive()
        flip = transpose and not self._symmetric
        if self.has_factors and _TRUSTED * self._accuracy <= rtol:
            self._work.check_time()
            self._spend(1, 1)
            return self.inverse.apply(rhs, flip)
        if self._is_users_solver and (found := self._by_users_solver(rhs, rtol, transpose)) is not None:
            return found
        flip = transpose and not self._symmetric
        while True:
            solution = self._iterate(rhs, rtol, flip, slow if self._in_use.form == "products" else None)
            if solution.reduction <= max(rtol, _ROUNDING):
                self._account(solution)
                return solution.x
            if solution.indefinite:
                self.indefinite = True
            else:
                self._escalate()

    @property
    def _is_users_solver(self) -> bool:
        return self._may_be_exact and self._in_use.form == "preconditioned"

    def _by_users_solver(self, rhs: Vector, rtol: float, transpose: bool) -> Vector | None:
        """Its residual is tested ever more rarely. None if that is too large."""
        operator, norm, wanted = self._in_use.operator, self._space.plain_norm, max(rtol, _ROUNDING)
        self._work.check_time()
        x = self.inverse.apply(rhs, transpose and not self._symmetric)
        self._untested[transpose] += 1
        is_due = self._untested[transpose] > _TRUST_GROWTH * self._exact_solves
        if (_TRUSTED * self._errors[transpose] <= wanted and not is_due) or not (size := norm(rhs)):
            return x
        self._untested[transpose] = 0
        error = norm(rhs - (operator.adjoint(x) if transpose else operator.apply(x))) / size
        self._may_be_exact, self._exact_solves = error <= _EXACT, self._exact_solves + 1
        if self._exact_solves > 1:  # One right-hand side may be an eigenvector.
            self._errors[transpose] = error
        if not self._may_be_exact and not operator.is_assembled:
            self._symmetric = operator.is_symmetric(self._space) if self._exact_solves > 1 else self._symmetric
        return x if self._may_be_exact and error <= wanted else None

    @timed(SOLVES)
    def cycles(self, rhs: Vector, transpose: bool = False) -> Vector:
        """A fixed linear approximation of the solution: a few steps of the stationary iteration."""
        while self._is_stationary and (self._fixed is None or not self._fixed.serves(self._in_use.as_matrix)):
            if self._fixed is not None:
                self._refresh()
            inverse = self.inverse
            try:
                self._fixed = FixedCycles.measured(inverse, self._built_for.as_matrix, self._space)
            except SolveFailure:
                self._is_stationary = False
                # All the Krylov solves that would stand in are expected to take as long as the longest one allowed.
                if self._exact_fallback() and self._factors[0] <= MOST_ITERATIONS * inverse.cost:
                    self._escalate(to_factors=True)
        if self._fixed is None:
            return self.solve(rhs, _NEARLY_LINEAR, transpose)
        self._spend(self._fixed.count, 1)
        return self._fixed.apply(rhs, transpose and not self._symmetric)

    def _iterate(self, rhs: Vector, rtol: float, flip: bool, slow: Callable[[], None] | None) -> KrylovSolution:
        operator, inverse = self._in_use.operator, self.inverse
        if self._in_use.has_one_method:
            limit = max(MOST_ITERATIONS, min(10 * self._space.dimension, 20_000))
        else:
            affordable = inverse.setup_cost if self._ranking[0].exact else self._factors[0] / inverse.cost
            limit = int(min(max(affordable, _FEWEST_ITERATIONS), MOST_ITERATIONS))
        method = conjugate_gradients if self._symmetric and not self.indefinite else gmres
        apply = operator.adjoint if flip else operator.apply
        return method(apply, lambda r: inverse.apply(r, flip), rhs, rtol, limit, self._space, self._work, slow)

    def _account(self, solution: KrylovSolution) -> None:
        if solution.iterations == 0:
            return
        digits = -math.log10(min(max(solution.reduction, 1e-16), 0.5))
        if self._stale:
            self._wasted += max(0.0, solution.iterations - 1 - self._pace * digits)
        elif self.has_factors:
            self._accuracy = max(solution.reduction, 1e-15) if solution.iterations == 1 else math.inf
        else:
            self._pace = max(self._pace, (solution.iterations - 1) / digits)
        self._spend(solution.iterations, 1.5 if self._stale else 1)  # Factors of a changing block are made often.

    def _spend(self, iterations: int, direct_solves: float) -> None:
        cost = iterations * self.inverse.cost
        self.spent += cost
        self._overspent = max(self._overspent + cost - direct_solves * self._factors[1], 0.0)

    def _replace_if_expensive(self) -> None:
        if self._inverse is None:
            return
        if self._exact_fallback() and self._overspent > self._factors[0]:
            assert self._in_use.block is not None  # Solves with any other factors have no forecast.
            self._in_use.block.pattern.factors_pay = True
            self._escalate(to_factors=True)
        elif self._stale and self._wasted >= self._inverse.setup_cost / 2:
            self._refresh()
