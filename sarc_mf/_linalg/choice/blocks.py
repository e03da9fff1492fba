"""The candidates for preconditioning an assembled block. A `BlockSolver` tries them from the cheapest up.

A block-triangular matrix is solved by substitution, and a candidate then applies to each of its diagonal blocks.
"""

import math
from collections.abc import Callable

from ..blocks.across_ranks import RanksSolver
from ..blocks.block import Block, Patterns
from ..blocks.factors import factorised
from ..blocks.fixed_cycles import RESIDUAL, FixedCycles
from ..blocks.preconditioners import MOST_ITERATIONS, Inverse, Jacobi
from ..blocks.saddle import SaddlePoint
from ..blocks.solver import BlockSolver, Candidate
from ..blocks.stages import Substitution
from ..direct.forecast import MOST_ENTRIES
from ..kernels.loading import COMPILED_SIZE
from ..multigrid.aggregation import aggregation_multigrid
from ..multigrid.coarsening import classical_levels
from ..multigrid.cycle import Multigrid
from ..operators.patterns import is_diagonal
from ..spaces.work import Work

# What an iterative solver that suits a block costs, per entry: a few set-ups, and more where it needs many iterations.
_SUITED_COST = {"mass": 200.0, "scalar": 200.0, "convective": 900.0, "vector": 1500.0, "saddle": 8000.0}
# The solves that an outer iteration is expected to take.
_SOLVES = 20


def _by_parts(block: Block, build: Callable[[Block], Inverse]) -> Inverse:
    if block.stages is None:
        return build(block)
    inverses = {part: build(part) for part in dict.fromkeys(block.parts)}
    return Substitution(block.matrix, block.stages, [inverses[part] for part in block.parts])


class _Factors(Candidate):
    exact = True

    def cost(self, block: Block) -> float:
        if block.is_small:
            return 1.0
        total, entries, analysed = 1.0, 0.0, set()
        for piece in dict.fromkeys(block.pieces):
            found, symmetric = piece.pattern.forecast, piece.is_symmetric
            total += found.multifrontal(symmetric, symmetric in piece.pattern.analysed or piece.pattern in analysed)
            entries += found.entries / (3 if symmetric else 1.5)
            analysed.add(piece.pattern)
        return total if entries <= MOST_ENTRIES else math.inf

    def solve_cost(self, block: Block) -> float:
        return sum(piece.pattern.forecast.multifrontal_solve for piece in block.pieces)

    def build(self, block: Block) -> Inverse:
        return _by_parts(block, factorised)


class _Suited(Candidate):
    """The iterative method for each kind of block."""

    def cost(self, block: Block) -> float:
        if is_diagonal(block.matrix):
            return 0.0
        if block.stages and all(part.space.size < COMPILED_SIZE for part in block.parts):
            return MOST_ITERATIONS * block.matrix.nnz * _SUITED_COST["scalar"]  # Cycles on these are all overhead.
        return sum(_SUITED_COST[piece.kind] * piece.matrix.nnz for piece in block.pieces)

    def build(self, block: Block) -> Inverse:
        if (depth := block.stages.depth if block.stages else 1) <= 1:
            return _by_parts(block, self._whole)
        # The errors of a chain of stages add up.
        return _by_parts(block, lambda part: FixedCycles.measured(self._whole(part), part.matrix, RESIDUAL / depth))

    def _whole(self, block: Block) -> Inverse:
        if block.kind == "mass":
            return Jacobi(block.matrix)
        if block.kind == "saddle":
            return SaddlePoint(block, self.build)
        return self._multigrid(block)

    def _multigrid(self, block: Block) -> Inverse:
        if block.kind == "vector":
            return aggregation_multigrid(block.matrix, block.components, block.modes, block.work)
        return Multigrid(block.matrix, block.work, classical_levels)


class _Aggregation(_Suited):
    """It gets the blocks on which that has failed, so it is priced at the longest solve allowed."""

    def cost(self, block: Block) -> float:
        return max(8.0 * MOST_ITERATIONS * block.matrix.nnz, 2 * super().cost(block))

    def _whole(self, block: Block) -> Inverse:
        if block.kind == "saddle":
            return SaddlePoint(block, self.build)
        return aggregation_multigrid(block.matrix, None, None, block.work, is_definite=False)


_CANDIDATES = (_Factors(), _Suited(), _Aggregation())  # The earlier wins a tie.


def block_solver(work: Work, *, factorise: bool = True) -> BlockSolver:
    kind = RanksSolver if work.team.distributed else BlockSolver
    return kind(work, tuple(each for each in _CANDIDATES if factorise or not each.exact), Patterns())


def saddle_point_cost(block: Block) -> float:
    """What an outer iteration's solves cost with the saddle points among its diagonal blocks.

    They are priced as not symmetric, since a flow that starts at rest is symmetric only there.
    """
    hard = [] if block.is_small else [piece for piece in block.pieces if piece.kind == "saddle"]
    direct = sum(piece.pattern.forecast.factorise + _SOLVES * piece.pattern.forecast.solve for piece in hard)
    return min(direct, _SUITED_COST["saddle"] * sum(piece.matrix.nnz for piece in hard))
