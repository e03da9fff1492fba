"""Factors of a symmetric matrix that is small or full, by LAPACK."""

import numpy as np
import scipy.linalg

from ..spaces.vectors import Vector
from ..spaces.work import SolveFailure, Work
from .ldl import Saddle

_SCALING_SWEEPS = 4
# In the column of a constraint, a pivot below this is what rounding has left of a zero.
_CANCELLED = 1e-14


class DenseFactors:
    """It offers what `SymmetricFactors` does.

    L D Lᵀ gives the inertia, and LU the solves, as the oldest supported SciPy cannot solve with the first.
    """

    def __init__(self, matrix: Vector, work: Work, saddle: Saddle) -> None:
        work.check_time()
        work.counts.factorisations += 1
        size = len(matrix)
        self.scale = np.ones(size) if saddle.scale is None else saddle.scale
        scaled = matrix * np.outer(self.scale, self.scale)
        for _ in range(_SCALING_SWEEPS):
            largest = abs(scaled).max(axis=1)
            factors = 1 / np.sqrt(np.where(largest > 0, largest, 1.0))
            scaled, self.scale = scaled * np.outer(factors, factors), self.scale * factors
        if not np.isfinite(scaled).all():
            raise SolveFailure("the matrix overflows")
        is_row = np.arange(size, dtype=np.int64) >= saddle.variables
        scaled.flat[:: size + 1] -= saddle.corner * is_row
        packed, order, _ = scipy.linalg.lapack.dsytrf(scaled, lower=True, lwork=64 * size)
        # Each 2 × 2 pivot of Bunch and Kaufman has one negative eigenvalue.
        self.negative = np.count_nonzero(packed.diagonal()[order > 0] < 0) + np.count_nonzero(order < 0) // 2
        self._scaled, self._lu = scaled, scipy.linalg.lapack.dgetrf(scaled)[:2]
        self.dependent = np.flatnonzero(abs(self._lu[0].diagonal()) <= _CANCELLED * is_row)

    def solve(self, rhs: Vector, guess: Vector | None = None) -> Vector:
        """With one step of refinement, or `SolveFailure`."""
        scaled = self.scale * rhs
        solution = scipy.linalg.lapack.dgetrs(*self._lu, scaled)[0]
        solution += scipy.linalg.lapack.dgetrs(*self._lu, scaled - self._scaled @ solution)[0]
        if not np.isfinite(solution).all():
            raise SolveFailure("the matrix is singular")
        return self.scale * solution

    estimate = solve
