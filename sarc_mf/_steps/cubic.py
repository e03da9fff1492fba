"""The global minimiser of a cubic model whose Hessian is tridiagonal."""

import math

import numpy as np
import scipy.linalg

from .._linalg.spaces.vectors import EPS, Vector

# Up to this size, the checks in SciPy's `eigh_tridiagonal` take longer than LAPACK does.
_SHORT = 12


class CubicModel:
    """slope·y₁ + ½ yᵀTy + σ/3 ‖y‖³, held in T's eigenvectors so that any σ is cheap.

    The minimiser solves (T + sI) y = −slope·e₁ with s = σ‖y‖ and T + sI positive semidefinite
    (Cartis, Gould and Toint, 2011, Theorem 3.1).
    """

    def __init__(self, diagonal: list[float], off_diagonal: list[float], slope: float) -> None:
        if len(diagonal) == 1:
            self.curvatures, self._vectors = np.array(diagonal), np.ones((1, 1))
        elif len(diagonal) <= _SHORT:
            self.curvatures, self._vectors, _ = scipy.linalg.lapack.dstev(diagonal, off_diagonal)
        else:
            try:
                self.curvatures, self._vectors = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal)
            except np.linalg.LinAlgError:  # The fast driver can fail on tight clusters.
                pairs = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal, lapack_driver="stev")
                self.curvatures, self._vectors = pairs
        self._slopes = slope * self._vectors[0]
        self._floor = max(0.0, -float(self.curvatures[0]))  # The least shift that makes T + sI semidefinite.
        self._gaps = self.curvatures + self._floor

    @property
    def leftmost(self) -> Vector:
        """The eigenvector of least curvature."""
        return self._vectors[:, 0]

    def minimiser(self, sigma: float) -> Vector:
        sizes, gaps, floor = abs(self._slopes), self._gaps, self._floor
        counts = sizes > EPS * EPS * sizes.max()
        descent, safe_gaps = -self._slopes * counts, gaps + ~counts
        # The unknown is s − floor, which keeps its digits near the hard case. Each component alone
        # bounds it from below, and from there Newton's method on 1/‖y‖ − σ/s rises monotonically.
        pull = sigma * sizes * counts
        spread = gaps + floor + np.hypot(gaps - floor, 2 * np.sqrt(pull))
        extra = max(0.0, float((2 * (pull - gaps * floor) / (spread + (spread == 0))).max()))
        for _ in range(200):
            shifted = safe_gaps + extra
            y = descent / shifted
            length, shift = math.sqrt(y.dot(y)), floor + extra
            if extra == 0 and sigma * length <= floor:  # The hard case: the eigenvector makes up the length.
                y[0] += math.sqrt(max((floor / sigma - length) * (floor / sigma + length), 0.0))
                break
            excess = sigma * length / shift - 1 if shift else 0.0
            if not excess > 4 * EPS:
                break
            unit = y / length
            extra += excess / (float(unit.dot(unit / shifted)) + (1 + excess) / shift)
        return self._vectors.dot(y)

    def convexifying_sigma(self) -> float:
        """The σ whose shift is twice the most negative curvature, so that the step follows the gradient alone."""
        length = float(np.linalg.norm(self._slopes / (self._gaps + self._floor))) if self._floor else 0.0
        return 2 * self._floor / length if length else 0.0

    def sigma_for(self, length: float) -> float:
        """The σ whose minimiser has this length; 0 if even the Newton step is shorter."""
        slopes, gaps = self._slopes, self._gaps
        extra = max(0.0, float((abs(slopes) / length - gaps).max()))
        for _ in range(200):
            shifted = np.where(gaps + extra > 0, gaps + extra, 1.0)
            y = slopes / shifted
            found = math.sqrt(y.dot(y))
            if not found > 1.001 * length:
                break
            extra += (found / length - 1) / float((y / found) ** 2 @ (1 / shifted))
        return (self._floor + extra) / length
