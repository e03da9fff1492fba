"""The projectors in the metric of x: by dense factors, by sparse factors, and by LSQR."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._caching import cached_property
from ..blocks.gram_space import GramSpace
from ..kkt.factors import KKTFactors, KKTSolver
from ..kkt.system import Curvatures
from ..krylov import KrylovSpace, LSQRSolution, lsqr, rank_threshold
from ..operators.base import Operator
from ..space import EPS, Space, SparseMatrix, Vector
from ..team import SOLVES, Work, timed
from .base import OrthogonalProjector

# Above this many rows QR is tried first: it is several times faster than the SVD.
_QR_ROWS = 100
_QR_CONDITION = 1e11

# The weight of M against rows of unit length. Pivots then come from J, and the error grows with
# J's condition number instead of its square (Björck, 1967).
_BALANCE = 1e-3
# A damping below this, against rows of unit length, is as good as none.
_LEAST_DAMPING = 1e-12
# Up to this many rows and columns, dense factors are as quick, and need no compilation.
_DENSE_SIZE = 300

# With no more rows or columns than this, LSQR ends so soon that full accuracy is as good as free.
FEW_FOR_LSQR = 100
# LSQR's residual says little about its error when J is ill-conditioned, so ask for more.
_MARGIN = 1e-2


def find_damping(length: Callable[[float], float], radius: float, slope: float, slack: float) -> float:
    """A damping whose step `length` is within the share `slack` of `radius`.

    `slope` is the norm of Jᵀc, so slope/radius is damping enough. The last value that `length` is
    called with is the one returned. The length falls smoothly on a log-log scale, which suits
    false position; the scale's forty decades are why SciPy's bracketing solvers do not fit.
    """
    high = math.log(min(max(slope / radius, 1e-200), 1e200))
    low, error_low, error_high, guess = -math.inf, math.inf, -1.0, high - 2.0
    for attempt in range(40):
        damping = math.exp(guess)
        error = math.log(max(length(damping), 1e-300) / radius)
        if abs(error) <= slack:
            break
        if error > 0:
            low, error_low = guess, error
        else:
            high, error_high = guess, error
        if low == -math.inf:
            if attempt == 12:
                break
            guess = high - 2.0 - attempt
        else:
            share = error_low / (error_low - error_high)
            guess = low + (high - low) * min(max(share, 0.15), 0.85)
    return damping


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


class AugmentedProjector(OrthogonalProjector):
    """Factors of the augmented matrix [[M, Jᵀ], [J, 0]]."""

    name = "factorised"
    exact = True

    def __init__(
        self, jacobian: Operator, matrix: SparseMatrix, space: Space, multiplier_space: Space, solver: KKTSolver
    ) -> None:
        super().__init__(jacobian, space, multiplier_space)
        metric = space.diagonal()
        lengths = np.sqrt(matrix.power(2) @ (1 / metric))
        self._matrix, self._lengths = matrix, np.where(lengths > 0, lengths, lengths.max(initial=0.0) or 1.0)
        gram = space.gram.matrix if isinstance(space, GramSpace) else scipy.sparse.diags_array(metric)
        parts = [scipy.sparse.csr_array(gram), matrix]
        if sum(matrix.shape) <= _DENSE_SIZE:
            parts = [each.toarray() for each in parts]
        balance = np.concatenate([np.sqrt(_BALANCE / metric), 1 / (np.sqrt(_BALANCE) * self._lengths)])
        self._system = solver.factorise(parts[0], parts[1], Curvatures(metric, 0.0, _LEAST_DAMPING), balance)
        self._damped: tuple[float, KKTFactors] | None = None

    @property
    def full_rank(self) -> bool:  # type: ignore[override]
        return self._system.full_rank

    def _solve(self, system: KKTFactors, c: Vector) -> list[Vector]:
        return np.split(system.solve(np.concatenate([np.zeros(self.space.size), -c]), 0.0), [self.space.size])

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        return self._solve(self._system, c)[0]

    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        return self._system.solve(np.concatenate([dual, np.zeros(self.multiplier_space.size)]), 0.0)[dual.size :]

    def damping_for(self, c: Vector, radius: float, rtol: float) -> float:
        slope = self.space.dual_norm(self._matrix.T @ self.multiplier_space.riesz(c))
        least = _LEAST_DAMPING * float(np.min(self._lengths**2 / self.multiplier_space.diagonal()))

        def length(damping: float) -> float:
            return self.space.norm(self.damped(c, damping, rtol)) if damping > least else radius

        # Each try is a factorisation, so aim loosely.
        return max(find_damping(length, radius, slope, 0.2), least) if slope > 0 else 0.0

    def damped(self, c: Vector, damping: float, rtol: float) -> Vector:
        if self._damped is None or self._damped[0] != damping:
            self._damped = damping, self._system.damped(damping * self.multiplier_space.diagonal())
        return self._solve(self._damped[1], c)[0]


class IterativeProjector(OrthogonalProjector):
    """LSQR on J and on Jᵀ, for any rank. `preconditioner` approximates the inverse of J M⁻¹ Jᵀ."""

    name = "iterative"

    def __init__(
        self,
        jacobian: Operator,
        space: Space,
        multiplier_space: Space,
        work: Work,
        preconditioner: Operator | None = None,
        rank_tolerance: float = 0.0,
        slow: Callable[[], None] | None = None,
    ) -> None:
        """`slow` is told of a long solve."""
        super().__init__(jacobian, space, multiplier_space)
        self.exact = min(space.dimension, multiplier_space.dimension) <= FEW_FOR_LSQR
        self._work, self._rank_tolerance, self._slow = work, rank_tolerance, slow
        self._variables = KrylovSpace(space, space.riesz)
        self._plain = KrylovSpace(multiplier_space, multiplier_space.riesz)
        self._rows = self._plain if preconditioner is None else KrylovSpace(multiplier_space, preconditioner.apply)
        self._inverse_norm = 0.0
        self._undamped: tuple[Vector, LSQRSolution] | None = None

    def _tolerance(self, rtol: float) -> float:
        return 1e-14 if self.exact else max(rtol * _MARGIN, 1e-14)

    @timed(SOLVES)
    def _solve(self, c: Vector, rows: KrylovSpace, rtol: float, damping: float = 0.0) -> LSQRSolution:
        jacobian, rtol = self.jacobian, self._tolerance(rtol)
        solve = functools.partial(lsqr, damping=damping, rank_tolerance=self._rank_tolerance, slow=self._slow)
        return solve(jacobian.apply, jacobian.adjoint, -c, self._variables, rows, rtol, self._work)

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        solution = self._solve(c, self._rows, rtol)
        self._inverse_norm = max(self._inverse_norm, solution.inverse_norm)
        if self._rows is self._plain and self._undamped is None:
            self._undamped = c, solution
        return solution.x

    @timed(SOLVES)
    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        jacobian, rtol = self.jacobian, self._tolerance(rtol)
        solve = functools.partial(lsqr, inverse_norm=self._inverse_norm, rank_tolerance=self._rank_tolerance)
        solution = solve(
            jacobian.adjoint, jacobian.apply, dual, self._rows, self._variables, rtol, self._work, slow=self._slow
        )
        self._inverse_norm = solution.inverse_norm
        return solution.x

    def damping_for(self, c: Vector, radius: float, rtol: float) -> float:
        # A preconditioner would change the norm of c, which the merit function fixes.
        if self._undamped is None or self._undamped[0] is not c:
            self._undamped = c, self._solve(c, self._plain, rtol)
        run = self._undamped[1]
        if not run.diagonal.size:
            return 0.0
        slope = run.diagonal[0] * run.rhs_norm
        if self.space.norm(run.x) <= radius:
            return 0.0 if self._rows is self._plain else EPS * slope / radius
        return find_damping(lambda damping: _length(run, damping), radius, slope, 0.01)

    def damped(self, c: Vector, damping: float, rtol: float) -> Vector:
        return self._solve(c, self._plain, rtol, damping).x


def _length(run: LSQRSolution, damping: float) -> float:
    """The length of the damped solution in a run's Krylov space.

    Interleaving residual and solution makes [[d, B], [Bᵀ, −d]] tridiagonal, with d² the damping.
    """
    bands = np.zeros((3, 2 * run.diagonal.size + 1))
    bands[0, 1::2] = bands[2, :-1:2] = run.diagonal
    bands[0, 2::2] = bands[2, 1::2] = run.subdiagonal
    bands[1, ::2], bands[1, 1::2] = math.sqrt(damping), -math.sqrt(damping)
    rhs = np.zeros(bands.shape[1])
    rhs[0] = run.rhs_norm
    return float(np.linalg.norm(scipy.linalg.solve_banded((1, 1), bands, rhs, check_finite=False)[1::2]))
