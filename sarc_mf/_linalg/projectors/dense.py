"""The factorised projector for a dense Jacobian and diagonal metrics."""

import numpy as np
import scipy.linalg

from ..._caching import cached_property
from ..krylov.lsqr import rank_threshold
from ..operators.base import Operator
from ..spaces.space import Space
from ..spaces.vectors import Vector
from ..spaces.work import Work
from .base import OrthogonalProjector
from .damping import find_damping

# Above this many rows QR is tried first: it is several times faster than the SVD.
_QR_ROWS = 100
_QR_CONDITION = 1e11


class DenseProjector(OrthogonalProjector):
    """A rank-revealing factorisation of A = W^(-1/2) J M^(-1/2)."""

    name = "factorised"
    exact = has_stable_multipliers = True

    def __init__(
        self,
        jacobian: Operator,
        matrix: Vector,
        space: Space,
        multiplier_space: Space,
        work: Work,
        rank_tolerance: float = 0.0,
    ) -> None:
        super().__init__(jacobian, space, multiplier_space)
        self._rank_tolerance = rank_tolerance
        work.counts.factorisations += int(matrix.size > 0)
        self._columns = 1 / np.sqrt(space.diagonal())
        self._rows = 1 / np.sqrt(multiplier_space.diagonal())
        self._scaled = self._rows[:, None] * matrix * self._columns
        self._qr = None
        rank, size = matrix.shape
        if _QR_ROWS < rank <= size:
            q, r = scipy.linalg.qr(self._scaled.T, mode="economic", check_finite=False)
            diagonal = abs(r.diagonal())
            if diagonal.min() * _QR_CONDITION > diagonal.max() and self._well_conditioned(r):
                self._qr = q, r
        if self._qr is None:
            rank = self._svd[1].size
        self.dimension = size - rank
        self.full_rank = rank == matrix.shape[0]

    @staticmethod
    def _well_conditioned(r: Vector) -> bool:
        """An unpivoted R can hide a small singular value; LAPACK's estimate finds it."""
        return bool(scipy.linalg.lapack.dgecon(r, abs(r).sum(axis=0).max())[0] * _QR_CONDITION > 1)

    @cached_property
    def _svd(self) -> tuple[Vector, Vector, Vector]:
        if self._scaled.size == 0:
            return np.zeros((self._rows.size, 0)), np.zeros(0), np.zeros((0, self._columns.size))
        u, s, vt, has_failed = scipy.linalg.lapack.dgesdd(self._scaled, full_matrices=False)
        if has_failed:  # Divide and conquer fails to converge, rarely.
            u, s, vt = scipy.linalg.svd(self._scaled, full_matrices=False, lapack_driver="gesvd")
        rank = np.count_nonzero(s > rank_threshold(s[0], self._rank_tolerance))
        return u[:, :rank], s[:rank], vt[:rank]

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        if self._qr is not None:
            q, r = self._qr
            inner = scipy.linalg.solve_triangular(r, self._rows * c, trans="T", check_finite=False)
            return -self._columns * (q @ inner)
        u, s, vt = self._svd
        return -self._columns * ((self._rows * c).dot(u) / s).dot(vt)

    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        if self._qr is not None:
            q, r = self._qr
            return self._rows * scipy.linalg.solve_triangular(r, (self._columns * dual) @ q, check_finite=False)
        u, s, vt = self._svd
        return self._rows * u.dot(vt.dot(self._columns * dual) / s)

    def _without_range(self, dual: Vector, rtol: float) -> Vector:
        # Going through the multipliers would lose the digits of J's condition number.
        basis = self._svd[2] if self._qr is None else self._qr[0].T
        return dual - basis.dot(self._columns * dual).dot(basis) / self._columns

    def damping_for(self, c: Vector, radius: float, rtol: float) -> float:
        u, s, _ = self._svd
        slopes = s * ((self._rows * c) @ u)
        if np.linalg.norm(slopes / s / s) <= radius:
            return 0.0
        slope = float(np.linalg.norm(slopes))
        return find_damping(lambda damping: float(np.linalg.norm(slopes / (s * s + damping))), radius, slope, 0.01)

    def damped(self, c: Vector, damping: float, rtol: float) -> Vector:
        u, s, vt = self._svd
        return -self._columns * ((s * ((self._rows * c) @ u) / (s * s + damping)) @ vt)
