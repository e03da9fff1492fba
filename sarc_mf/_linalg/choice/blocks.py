"""The candidates for preconditioning an assembled block. A `BlockSolver` tries them from the cheapest up."""

import math

import numpy as np

from ..blocks.preconditioners import MOST_ITERATIONS, Block, Candidate, Inverse, Jacobi
from ..blocks.solver import BlockSolver
from ..direct.lu import SparseLU
from ..kernels.loading import COMPILED_SIZE
from ..multigrid.cycle import Multigrid
from ..operators.patterns import is_diagonal, row_sum_ratios
from ..spaces.space import Space
from ..spaces.work import SolveFailure, Work

# The cost of one preconditioned iteration, per entry of a multigrid hierarchy.
_CYCLE_COST = 4.0
# The cost of an iterative solver that suits its block, per entry of the block: about four multigrid set-ups.
_SUITED_COST = 4 * Multigrid.setup_cost * _CYCLE_COST


class _Factors(Candidate):
    exact = True

    def cost(self, block: Block) -> float:
        if not block.forecast.affordable:
            return math.inf
        return 1.0 if block.space.size < COMPILED_SIZE else block.forecast.factorise  # Small ones load no kernels.

    def build(self, block: Block) -> Inverse:
        probe, norm = block.space.random(0), block.space.plain_norm
        for pivot in (None, True):
            factors = SparseLU(block.matrix, block.work, pivot=pivot)
            if norm(probe - block.matrix @ factors.apply(probe)) <= 1e-5 * norm(probe):
                return factors
        raise SolveFailure("LU is too inaccurate")

    def iteration_cost(self, block: Block, inverse: Inverse) -> float:
        return block.forecast.solve


class _Diagonal(Candidate):
    """For a diagonal matrix, or one whose row sums mark it as a mass matrix."""

    def cost(self, block: Block) -> float:
        if is_diagonal(block.matrix):
            return 0.0
        return _SUITED_COST * block.matrix.nnz if np.mean(row_sum_ratios(block.matrix) > 0.2) > 0.6 else math.inf

    def build(self, block: Block) -> Inverse:
        return Jacobi(block.matrix)

    def iteration_cost(self, block: Block, inverse: Inverse) -> float:
        return 2.0 * block.matrix.nnz


class _ClassicalMultigrid(Candidate):
    def cost(self, block: Block) -> float:
        return _SUITED_COST * block.matrix.nnz

    def build(self, block: Block) -> Inverse:
        return Multigrid(block.matrix, block.space, block.work)

    def iteration_cost(self, block: Block, inverse: Inverse) -> float:
        assert isinstance(inverse, Multigrid)
        return _CYCLE_COST * inverse.entries


class _Aggregation(_ClassicalMultigrid):
    """It gets the blocks on which classical multigrid has failed, so it is priced at the longest solve allowed."""

    def cost(self, block: Block) -> float:
        return MOST_ITERATIONS * _CYCLE_COST * 2 * block.matrix.nnz

    def build(self, block: Block) -> Inverse:
        return Multigrid(block.matrix, block.space, block.work, aggregation=True)


_CANDIDATES = (_Factors(), _Diagonal(), _ClassicalMultigrid(), _Aggregation())  # The earlier wins a tie.


def block_solver(space: Space, work: Work, *, factorise: bool = True) -> BlockSolver:
    return BlockSolver(space, work, tuple(each for each in _CANDIDATES if factorise or not each.exact))
