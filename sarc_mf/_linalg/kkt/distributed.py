"""The factors of `factors.py` across ranks, made by the library that holds the matrices."""

import numpy as np
import scipy.sparse

from ..operators.base import BlockOperator, BorderedOperator, Operator, StoredOperator
from ..operators.shared import DistributedMatrix, joined
from ..spaces.space import Space
from ..spaces.vectors import Map, Vector
from ..spaces.work import SOLVES, SolveFailure, Work, timed
from .system import Curvatures, KKTSystem, ShiftSearch, SideRowElimination, kkt_product

# The corner γ of the equilibrated matrix, where J lacks full row rank.
_CORNER = 1e-9
_EQUILIBRATIONS = 5
_REFINEMENTS = 6
# Refinement ends at this relative residual ...
_SOLVED = 1e-12
# ... and has failed above this one.
_FAILED = 1e-5


class DistributedKKTFactors(KKTSystem):
    exact = True

    def __init__(self, inverse: Map, product: Map, scale: Vector, work: Work) -> None:
        """`scale` equilibrates a residual."""
        self._inverse, self._product, self._scale, self._work = inverse, product, scale, work

    @timed(SOLVES)
    def solve(self, rhs: Vector, rtol: float | None, guess: Vector | None = None) -> Vector:
        solution, norm = self._inverse(rhs), Space(0, self._work.team).plain_norm
        if rtol is None or not self.full_rank:
            return solution
        size, before = norm(self._scale * rhs) + norm(solution / self._scale), np.inf
        for _ in range(_REFINEMENTS):
            residual = rhs - self._product(solution)
            if not _SOLVED * size < (left := norm(self._scale * residual)) < before / 2:
                break
            solution, before = solution + self._inverse(residual), left
        if not left <= _FAILED * size:
            raise SolveFailure("the KKT matrix is singular")
        return solution


def _whole(hessian: StoredOperator, jacobian: Operator) -> DistributedMatrix:
    """Without any side constraints."""
    inner = jacobian.blocks if isinstance(jacobian, BorderedOperator) else jacobian
    rows = joined([[inner.state.stored, inner.control.stored]]) if isinstance(inner, BlockOperator) else inner.stored
    assert rows is not None
    corner = rows.from_own(scipy.sparse.csr_array((rows.shape[0],) * 2))
    whole = joined([[hessian, rows.transposed()], [rows, corner]])
    assert isinstance(whole, DistributedMatrix)
    return whole


def _equilibration(matrix: StoredOperator) -> Vector:
    """Ruiz's iteration, in the 1-norm."""
    sizes, scale = matrix.mapped(np.abs), np.ones(matrix.shape[0])
    for _ in range(_EQUILIBRATIONS):
        sums = scale * sizes.apply(scale)
        scale /= np.sqrt(np.where(sums > 0, sums, 1.0))
    return scale


class DistributedKKTSolver:
    def __init__(self, work: Work) -> None:
        self._work, self._search = work, ShiftSearch()

    def _inverse(self, matrix: StoredOperator, scale: Vector, jacobian: Operator) -> tuple[Map, int, int]:
        """With the numbers of negative eigenvalues, and of those that vanish."""
        assert isinstance(matrix, DistributedMatrix)
        self._work.check_time()
        self._work.counts.factorisations += 1
        solve, negative, zero = matrix.symmetric_factors()

        def inverse(rhs: Vector) -> Vector:
            return scale * solve(scale * rhs)

        if zero or not isinstance(jacobian, BorderedOperator):
            return inverse, negative, zero
        bordered = SideRowElimination(inverse, jacobian, self._work.team)
        return bordered.apply, negative + int(np.sum(np.linalg.eigvalsh(bordered.schur) > 0)), zero

    def factorise(self, hessian: StoredOperator, jacobian: Operator, scales: Curvatures) -> KKTSystem:
        whole, n, rows = _whole(hessian, jacobian), jacobian.shape[1], self._work.team.sum(jacobian.shape[0])
        scale, corner = _equilibration(whole), 0.0
        matrix, weights = whole.scaled(scale, scale), scales.metric * scale[:n] ** 2
        for tried in self._search.shifts(scales):
            # A singular matrix is tried with a shift that does not count, and then with a corner.
            flat = max(tried, scales.least)
            attempts = dict.fromkeys([(tried, corner), (flat, corner), (flat, _CORNER)])
            for shift, corner in attempts:
                diagonal = np.append(shift * weights, np.full(scale.size - n, -corner))
                inverse, negative, zero = self._inverse(matrix.shifted(diagonal), scale, jacobian)
                if negative > rows or (negative == rows and not zero):
                    break
            if negative == rows and not zero:
                convex = hessian.shifted(shift * scales.metric) if shift else hessian
                padded = np.pad(scale, (0, sum(jacobian.shape) - scale.size), constant_values=1.0)
                system = DistributedKKTFactors(inverse, kkt_product(convex.uncounted(), jacobian), padded, self._work)
                system.raised = shift * scales.metric if shift else None
                system.is_convex, system.full_rank = shift <= scales.least, not corner
                return system
        raise SolveFailure("no shift makes the Hessian convex")
