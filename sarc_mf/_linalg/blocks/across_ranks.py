"""Solves with a square block that is shared among MPI ranks, by the preconditioners that its own library offers."""

from collections.abc import Callable

import numpy as np

from ..krylov.square import conjugate_gradients, gmres
from ..operators.base import Operator, approximated
from ..operators.patterns import is_mass_like
from ..spaces.team import Team
from ..spaces.vectors import Vector
from ..spaces.work import SolveFailure
from .fixed_cycles import CHANGE, MOST_CYCLES, RESIDUAL
from .solver import ROUNDING, BlockSolver

# A preconditioner has failed after this many iterations. Factors of an earlier block get the second figure.
_MOST_ITERATIONS, _STALE_ITERATIONS = 150, 12
# Where cycles alone are too slow, a Krylov solve to this accuracy passes for a linear map.
_NEARLY_LINEAR = 1e-4


def _is_alone(team: Team) -> bool:
    """One rank holds all of a block, and the library's own multigrid is several times as fast as PETSc's."""
    return team.ranks == 1


class RanksSolver(BlockSolver):
    """Multigrid, and then factors. Either is kept until the block has changed much, or it fails.

    A block that is only an operator, has a preconditioner of the user's, or lies on one rank is left to the base class.
    """

    _latest: Operator | None = None  # The block ...
    _shared: Operator | None = None  # ... and the same, if it is this class's to solve with.
    _made: tuple[Operator, Vector] | None = None  # The preconditioner, and the diagonal that it was made for.
    _is_exact = _is_old = False
    _cycles: int | None = None  # As many as reduce a smooth residual enough; 0 if none do.

    def another(self) -> "BlockSolver":
        return RanksSolver(self._work, self._candidates, self._patterns)

    def use(
        self,
        operator: Operator,
        preconditioner: Operator | None = None,
        *,
        symmetric: bool = False,
        modes: np.ndarray | None = None,
    ) -> None:
        if operator is self._latest:
            return
        self._latest, self._shared, self._modes = None, None, modes
        is_assembled = preconditioner is None and operator.own is not None
        is_whole = is_assembled and _is_alone(self._work.team)
        own = approximated(operator, operator.own) if is_whole else operator
        super().use(own, preconditioner, symmetric=symmetric, modes=modes)
        self._latest = operator
        if is_whole or not is_assembled:
            return
        space, diagonal = self._space, operator.own.diagonal()
        self._is_exact |= not space.everywhere(diagonal != 0)  # As in the pressure rows of a flow.
        if self._made is not None and not space.everywhere(abs(diagonal - self._made[1]) <= CHANGE * abs(diagonal)):
            self._made = None
        self._shared, self._is_old = operator, self._made is not None

    def _preconditioner(self, block: Operator) -> Operator:
        if self._made is None:
            diagonal, counts = block.own.diagonal(), self._work.counts
            is_mass = self._work.team.all(not diagonal.size or (diagonal.all() and is_mass_like(block.own)))
            if block.inverses is None or (is_mass and not self._is_exact):
                scale = 1 / np.where(diagonal != 0, diagonal, 1.0)
                inverse = Operator(block.shape, lambda r: scale * r, lambda r: scale * r)
            elif self._is_exact:
                inverse, counts.factorisations = block.inverses.factors(), counts.factorisations + 1
            else:
                cycle, counts.multigrid_setups = block.inverses.multigrid(self._modes), counts.multigrid_setups + 1
                inverse = Operator(block.shape, self._counted(cycle.apply), self._counted(cycle.adjoint))
            self._made, self._is_old, self._cycles = (inverse, diagonal), False, None
        return self._made[0]

    def _counted(self, cycle: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
        def apply(rhs: Vector) -> Vector:
            self._work.counts.v_cycles += 1
            return cycle(rhs)

        return apply

    def solve(
        self, rhs: Vector, rtol: float, transpose: bool = False, slow: Callable[[], None] | None = None
    ) -> Vector:
        if (block := self._shared) is None:
            return super().solve(rhs, rtol, transpose, slow)
        flip = transpose and not self._symmetric
        while True:
            inverse = self._preconditioner(block)
            method = conjugate_gradients if self._symmetric and not (self.indefinite or self._is_exact) else gmres
            maps = (each.adjoint if flip else each.apply for each in (block, inverse))
            limit = _STALE_ITERATIONS if self._is_exact and self._is_old else _MOST_ITERATIONS
            limit = limit if block.inverses else max(limit, min(10 * self._space.dimension, 20_000))
            solution = method(next(maps), next(maps), rhs, rtol, limit, self._space, self._work, None)
            if solution.reduction <= max(rtol, ROUNDING):
                return solution.x
            if solution.indefinite and not self.indefinite:
                self.indefinite = True
                continue
            if not self._is_old and (self._is_exact or block.inverses is None):
                raise SolveFailure("the state solve does not converge")
            self._made, self._is_exact = None, self._is_exact or not self._is_old

    def _stationary(self, rhs: Vector, flip: bool, done: Callable[[int, Vector], bool]) -> tuple[Vector, int]:
        block = self._shared
        assert block is not None
        product, cycle = (each.adjoint if flip else each.apply for each in (block, self._preconditioner(block)))
        x, count = cycle(rhs), 1
        while not done(count, x):
            x, count = x + cycle(rhs - product(x)), count + 1
        return x, count

    def cycles(self, rhs: Vector, transpose: bool = False) -> Vector:
        if (block := self._shared) is None:
            return super().cycles(rhs, transpose)
        self._preconditioner(block)
        if self._cycles is None:
            ones, norm = np.ones(rhs.size), self._space.plain_norm

            def is_done(count: int, x: Vector) -> bool:
                return count > MOST_CYCLES or norm(ones - block.apply(x)) <= RESIDUAL * norm(ones)

            self._cycles = self._stationary(ones, False, is_done)[1] % (MOST_CYCLES + 1)
        if not self._cycles:
            return self.solve(rhs, _NEARLY_LINEAR, transpose)
        return self._stationary(rhs, transpose and not self._symmetric, lambda count, _: count == self._cycles)[0]
