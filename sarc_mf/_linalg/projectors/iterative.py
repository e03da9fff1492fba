"""The projector for any Jacobian given by products."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..krylov.lsqr import LeastSquares, Side, lsqr
from ..operators.base import Operator
from ..spaces.clock import SOLVES, timed
from ..spaces.space import Space
from ..spaces.vectors import EPS, Vector
from ..spaces.work import Work
from .base import OrthogonalProjector
from .damping import find_damping

# With no more rows or columns than this, LSQR ends so soon that full accuracy is as good as free.
_FEW = 100
# LSQR's residual says little about its error when J is ill-conditioned, so ask for more.
_MARGIN = 1e-2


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
        self.exact = min(space.dimension, multiplier_space.dimension) <= _FEW
        self._work, self._rank_tolerance, self._slow = work, rank_tolerance, slow
        self._variables = Side(space, space.riesz)
        self._plain = Side(multiplier_space, multiplier_space.riesz)
        self._rows = self._plain if preconditioner is None else Side(multiplier_space, preconditioner.apply)
        self._inverse_norm = 0.0
        self._undamped: tuple[Vector, LeastSquares] | None = None

    def _tolerance(self, rtol: float) -> float:
        return 1e-14 if self.exact else max(rtol * _MARGIN, 1e-14)

    @timed(SOLVES)
    def _solve(self, c: Vector, rows: Side, rtol: float, damping: float = 0.0) -> LeastSquares:
        jacobian, rtol = self.jacobian, self._tolerance(rtol)
        return lsqr(
            jacobian.apply,
            jacobian.adjoint,
            -c,
            self._variables,
            rows,
            rtol,
            self._work,
            damping=damping,
            rank_tolerance=self._rank_tolerance,
            slow=self._slow,
        )

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        solution = self._solve(c, self._rows, rtol)
        self._inverse_norm = max(self._inverse_norm, solution.inverse_norm)
        if self._rows is self._plain and self._undamped is None:
            self._undamped = c, solution
        return solution.x

    @timed(SOLVES)
    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        solution = lsqr(
            self.jacobian.adjoint,
            self.jacobian.apply,
            dual,
            self._rows,
            self._variables,
            self._tolerance(rtol),
            self._work,
            inverse_norm=self._inverse_norm,
            rank_tolerance=self._rank_tolerance,
            slow=self._slow,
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


def _length(run: LeastSquares, damping: float) -> float:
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
