"""Exact inverses of a block."""

import functools
from collections.abc import Callable

import numpy as np

from ..direct.analysis import pivot_groups
from ..direct.general import UnsymmetricFactors, pivoted_factors
from ..direct.ldl import SymmetricFactors, SymmetricPattern
from ..operators.patterns import rows_of
from ..spaces.vectors import Vector
from ..spaces.work import SolveFailure, TooLarge
from .block import Block
from .preconditioners import Inverse

# Factors are refused if they leave this share of a random right-hand side.
_INACCURATE = 1e-5
# A small block is factorised as a band, which needs no compilation, up to this many operations.
_QUICK_BAND = 2e7


def _groups(block: Block) -> np.ndarray:
    rows = np.flatnonzero(block.multiplier_rows)
    return pivot_groups(block.matrix[rows], rows, block.matrix.shape[0])


class Multifrontal:
    """L D Lᵀ or L D U, from an analysis that all blocks with this pattern share."""

    is_reentrant = True

    def __init__(self, block: Block) -> None:
        matrix, rows, symmetric = block.matrix, rows_of(block.matrix), block.is_symmetric
        used = np.flatnonzero(matrix.indices <= rows) if symmetric else slice(None)
        if (pattern := block.pattern.analysed.get(symmetric)) is None:
            pattern = SymmetricPattern.after(
                None, rows[used], matrix.indices[used], functools.partial(_groups, block), block.work
            )
            block.pattern.analysed[symmetric] = pattern
        self._factors: SymmetricFactors | UnsymmetricFactors
        if symmetric:
            self._factors = SymmetricFactors(pattern, matrix.data[used], block.work)
            if self._factors.dependent.size:
                raise SolveFailure("the block is singular")
        else:
            position = pattern.analysis.position
            self._factors = UnsymmetricFactors(
                pattern, matrix.data, position[rows] > position[matrix.indices], block.work
            )
        self.cost = block.pattern.forecast.multifrontal_solve
        self.setup_cost = (1 if symmetric else 2) * pattern.analysis.solves_per_factorisation

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        factors = self._factors
        return factors.estimate(rhs) if isinstance(factors, SymmetricFactors) else factors.estimate(rhs, transpose)


def factorised(block: Block) -> Inverse:
    """The cheapest factors that are accurate. Free pivoting comes last, as it spoils any order and fills far more."""
    probe, norm = block.pattern.probe, block.space.plain_norm
    is_band = block.is_small and block.pattern.band.operations <= _QUICK_BAND
    builders: list[Callable[[], Inverse]] = [] if is_band else [lambda: Multifrontal(block)]
    builders.append(lambda: pivoted_factors(block.matrix, block.work, block.pattern.band, block.is_symmetric))
    for build in builders:
        try:
            factors = build()
        except MemoryError:
            raise TooLarge from None
        if norm(probe - block.matrix @ factors.apply(probe)) <= _INACCURATE * norm(probe):
            return factors
    raise SolveFailure("the factors are too inaccurate")
