"""Factors of a KKT matrix that is small or full, by LAPACK."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..spaces.vectors import Vector
from ..spaces.work import SolveFailure, Work
from .system import Curvatures, KKTSystem, ShiftSearch

_SCALING_SWEEPS = 4
# J lacks full rank if its rows, scaled to unit length, have a singular value below this.
_DEPENDENT = 1e-10


@dataclass(eq=False)
class DenseKKT(KKTSystem):
    matrix: Vector
    raised: Vector | None
    is_convex: bool
    work: Work
    exact: bool = True

    def __post_init__(self) -> None:
        """L D Lᵀ gives the inertia, and LU the solves, as the oldest supported SciPy cannot solve with the first."""
        self.work.counts.factorisations += 1
        scaled, self._scale = self.matrix, np.ones(len(self.matrix))
        for _ in range(_SCALING_SWEEPS):
            largest = abs(scaled).max(axis=1)
            factors = 1 / np.sqrt(np.where(largest > 0, largest, 1.0))
            scaled, self._scale = scaled * np.outer(factors, factors), self._scale * factors
        if not np.isfinite(scaled).all():
            raise SolveFailure("the KKT matrix overflows")
        packed, order, singular = scipy.linalg.lapack.dsytrf(scaled, lower=True)
        # Each 2 × 2 pivot of Bunch and Kaufman has one negative eigenvalue.
        self.negative = np.count_nonzero(packed.diagonal()[order > 0] < 0) + np.count_nonzero(order < 0) // 2
        *self._factors, also_singular = scipy.linalg.lapack.dgetrf(scaled)
        self.is_singular = bool(singular or also_singular)

    def _estimate(self, rhs: Vector) -> Vector:
        return self._scale * scipy.linalg.lapack.dgetrs(*self._factors, self._scale * rhs)[0]

    def solve(self, rhs: Vector, rtol: float | None, guess: Vector | None = None) -> Vector:
        solution = self._estimate(rhs)
        solution += self._estimate(rhs - self.matrix @ solution)
        if not np.isfinite(solution).all():
            raise SolveFailure("the KKT matrix is singular")
        return solution

    def damped(self, corner: Vector) -> KKTSystem:
        diagonal = np.r_[np.zeros(len(self.matrix) - corner.size), corner]
        return DenseKKT(self.matrix - np.diag(diagonal), self.raised, self.is_convex, self.work)


def dense_system(hessian: Vector, jacobian: Vector, scales: Curvatures, search: ShiftSearch, work: Work) -> KKTSystem:
    m, lengths = len(jacobian), np.linalg.norm(jacobian, axis=1)
    if m and not (lengths.all() and np.linalg.svd(jacobian / lengths[:, None], compute_uv=False)[-1] > _DEPENDENT):
        raise SolveFailure("the Jacobian lacks full rank")
    for shift in search.shifts(scales, ceiling=scales.expected):
        work.check_time()
        raised = shift * scales.metric
        matrix = np.block([[hessian + np.diag(raised), jacobian.T], [jacobian, np.zeros((m, m))]])
        system = DenseKKT(matrix, raised if shift else None, shift <= scales.least, work)
        if system.negative == m and not system.is_singular:
            return system
    raise SolveFailure("no shift makes the Hessian convex")
