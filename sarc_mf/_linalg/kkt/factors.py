"""Factors of [[H + δM, Jᵀ], [J, −γI]], for any H and any J (Wächter and Biegler, 2006).

The shift δ makes H + δM positive definite on the null space of J. The corner γ is zero unless J lacks full row rank.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..._caching import cached_property
from ..direct.analysis import pivot_groups
from ..direct.ldl import DenseFactors, Saddle, SymmetricFactors, SymmetricPattern
from ..operators.base import BlockOperator, BorderedOperator, Operator, StoredOperator, rows_of, same_pattern
from ..operators.traits import DistributedMatrix, joined
from ..space import Map, Space, SparseMatrix, Vector
from ..team import SET_UP, SOLVES, SolveFailure, TooLarge, Work, timed
from .system import Curvatures, KKTSystem, ShiftSearch, SideRowElimination, kkt_product

# Shorter rows are all paired with a variable. A mix of both kinds orders a PDE badly.
_LONG_ROW = 25

# The values that γ takes in turn, in the equilibrated matrix.
_CORNERS = (0.0, 1e-12, 1e-10, 1e-8, 1e-6)
# Multipliers this many times the size of all else in a solve are taken to answer a part of c outside the range of J.
_INCONSISTENT = 1e3
# That part is taken off up to this many times, as each leaves the rounding error of its solve.
_FILTERS = 3
# The search for δ starts from at most this multiple of the curvature that the gradient suggests.
_HIGHEST_FIRST_SHIFT = 30.0

# The corner γ of the equilibrated matrix, where J lacks full row rank.
_CORNER = 1e-9
_EQUILIBRATIONS = 5
_REFINEMENTS = 6
# Refinement ends at this relative residual ...
_SOLVED = 1e-12
# ... and has failed above this one.
_FAILED = 1e-5


class DenseKKTMatrix:
    def __init__(self, hessian: Vector, jacobian: Vector) -> None:
        m, n = jacobian.shape
        self.data = np.zeros((n + m, n + m))
        self.data[:n, :n], self.data[n:, :n], self.data[:n, n:] = hessian, jacobian, jacobian.T

    def factors(self, diagonal: Vector, saddle: Saddle, work: Work) -> DenseFactors:
        return DenseFactors(self.data + np.diag(diagonal), work, saddle)


@dataclass(eq=False)
class KKTPattern:
    """The entries of the lower triangle: its whole diagonal, then the Hessian's, then the Jacobian's."""

    hessian: SparseMatrix
    jacobian: SparseMatrix
    earlier: SymmetricPattern | None  # The latest that was analysed.
    _pattern: SymmetricPattern | None = None

    def following(self, hessian: SparseMatrix, jacobian: SparseMatrix) -> "KKTPattern":
        """Itself, if the patterns are the same."""
        if same_pattern(self.hessian, hessian) and same_pattern(self.jacobian, jacobian):
            return self
        return KKTPattern(hessian, jacobian, self._pattern or self.earlier)

    @cached_property
    def lower(self) -> np.ndarray:
        """Which of the Hessian's entries are in its lower triangle."""
        return np.flatnonzero(self.hessian.indices <= rows_of(self.hessian))

    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        diagonal, n = np.arange(sum(self.jacobian.shape), dtype=np.int32), self.jacobian.shape[1]
        rows = np.concatenate([diagonal, rows_of(self.hessian)[self.lower], n + rows_of(self.jacobian)])
        return rows, np.concatenate([diagonal, self.hessian.indices[self.lower], self.jacobian.indices])

    def _groups(self) -> np.ndarray:
        """A long row needs no partner if its variables have fewer neighbours: they go first, and fill its diagonal."""
        jacobian, (m, n) = self.jacobian, self.jacobian.shape
        neighbours = np.bincount(jacobian.indices, minlength=n) + np.maximum(np.diff(self.hessian.indptr) - 1, 0)
        rows, lengths = rows_of(jacobian), np.diff(jacobian.indptr)
        is_paired = np.bincount(rows, neighbours[jacobian.indices] >= lengths[rows], m) > 0
        is_paired |= lengths < _LONG_ROW
        paired = np.flatnonzero(is_paired)
        return pivot_groups(jacobian if paired.size == m else jacobian[paired], n + paired, n + m)

    def pattern(self, work: Work) -> SymmetricPattern:
        """The earlier analysis is kept if it holds all these entries."""
        if self._pattern is None:
            self._pattern = SymmetricPattern.after(self.earlier, *self._entries(), self._groups, work)
            self.earlier = None
        return self._pattern


class SparseKKTMatrix:
    def __init__(self, hessian: SparseMatrix, jacobian: SparseMatrix, layout: KKTPattern) -> None:
        self.layout = layout
        self.data = np.concatenate([np.zeros(sum(jacobian.shape)), hessian.data[layout.lower], jacobian.data])

    def factors(self, diagonal: Vector, saddle: Saddle, work: Work) -> SymmetricFactors:
        data = np.concatenate([diagonal, self.data[diagonal.size :]])
        return SymmetricFactors(self.layout.pattern(work), data, work, saddle)


class KKTFactors(KKTSystem):
    exact = True

    def __init__(self, matrix: DenseKKTMatrix | SparseKKTMatrix, saddle: Saddle, diagonal: Vector, work: Work) -> None:
        """`diagonal` is added to the matrix. It holds δM, and any damping."""
        self.matrix, self.saddle, self._diagonal, self._work = matrix, saddle, diagonal, work
        self.raised = diagonal[: saddle.variables] if diagonal[: saddle.variables].any() else None
        self.is_convex = self.raised is None
        self._factors: DenseFactors | SymmetricFactors | None = None

    @property
    def full_rank(self) -> bool:  # type: ignore[override]
        return not self.saddle.corner

    @property
    def factors(self) -> DenseFactors | SymmetricFactors:
        """With the least corner that leaves no row of J without a pivot."""
        n, size = self.saddle.variables, self._diagonal.size
        while self._factors is None:
            try:
                self._factors = found = self._factorised()
            except MemoryError:
                raise TooLarge from None
            if (found.dependent >= n).all() and (found.dependent.size or found.negative < size - n):
                self._raise_corner()
        return self._factors

    @timed(SET_UP)
    def _factorised(self) -> DenseFactors | SymmetricFactors:
        return self.matrix.factors(self._diagonal, self.saddle, self._work)

    def _raise_corner(self) -> None:
        if self.saddle.corner == _CORNERS[-1]:
            raise SolveFailure("the KKT matrix is singular")
        corner = _CORNERS[_CORNERS.index(self.saddle.corner) + 1]
        self.saddle, self._factors = self.saddle._replace(corner=corner), None

    @property
    def has_right_inertia(self) -> bool:
        return self.factors.negative == self._diagonal.size - self.saddle.variables and not self.factors.dependent.size

    @property
    def is_singular(self) -> bool:
        """Whether H is flat along some direction of the null space, and curves down along none."""
        rows = self._diagonal.size - self.saddle.variables
        return bool(self.factors.negative <= rows and self.factors.dependent.size)

    def damped(self, corner: Vector) -> "KKTFactors":
        """The system with −`corner` on the diagonal of the zero block."""
        diagonal = np.concatenate([self._diagonal[: self.saddle.variables], -corner])
        return KKTFactors(self.matrix, self.saddle, diagonal, self._work)

    @timed(SOLVES)
    def solve(self, rhs: Vector, rtol: float | None, guess: Vector | None = None) -> Vector:
        """Rounding can turn a zero pivot into a tiny one, which only an inaccurate solve shows up."""
        while True:
            factors = self.factors
            try:
                solution = factors.estimate(rhs) if rtol is None else factors.solve(rhs, guess)
                for attempt in range(0 if self.full_rank else _FILTERS):
                    if (attempt or rtol is None) and not self._is_swamped(rhs, solution):
                        break
                    rhs = self._within_range(rhs, solution)
                    solution = factors.estimate(rhs) if rtol is None else factors.solve(rhs)
                return solution
            except SolveFailure:
                self._raise_corner()

    def _is_swamped(self, rhs: Vector, solution: Vector) -> bool:
        n, scale = self.saddle.variables, self.factors.scale
        sizes = abs(solution / scale)
        return bool(sizes[n:].max() > _INCONSISTENT * (sizes[:n].max() + abs(rhs * scale).max()))

    def _within_range(self, rhs: Vector, solution: Vector) -> Vector:
        """The right-hand side without what J cannot reach, which has been divided by γ and added to the multipliers."""
        n, scale = self.saddle.variables, self.factors.scale
        return np.concatenate([rhs[:n], rhs[n:] + self.saddle.corner * solution[n:] / scale[n:] ** 2])


def _relative_curvatures(hessian: Any, scales: Curvatures) -> Vector:
    """Each variable's row of the Hessian, less any barrier, beside the geometric mean; but at least 1.

    A shift in proportion spares the variables that have no part in a few large negative entries.
    """
    diagonal = abs(hessian.diagonal())
    own = diagonal if scales.barrier is None else abs(hessian.diagonal() - scales.barrier)
    sums = abs(hessian) @ np.ones(diagonal.size) - diagonal + own
    is_curved = sums > 1e-12 * diagonal  # Less is what rounding has left of the barrier.
    if not is_curved.any():
        return np.ones(diagonal.size)
    sizes = is_curved * sums / scales.metric
    return np.maximum(sizes / np.exp(np.mean(np.log(sizes[is_curved]))), 1.0)


class KKTSolver:
    """Keeps the analysis while the pattern stays within the one analysed, and the factors while the values do."""

    def __init__(self, work: Work) -> None:
        self._work, self._search = work, ShiftSearch()
        self._layout: KKTPattern | None = None
        self._latest: KKTFactors | None = None
        self._least = 0.0  # The curvature that did not count for the latest factors.
        self._deficient = 0  # Jacobians in a row that have lacked rank.

    def _matrix(self, hessian: Any, jacobian: Any) -> DenseKKTMatrix | SparseKKTMatrix:
        if not scipy.sparse.issparse(jacobian):
            return DenseKKTMatrix(hessian, jacobian)
        self._layout = (
            self._layout.following(hessian, jacobian) if self._layout else KKTPattern(hessian, jacobian, None)
        )
        return SparseKKTMatrix(hessian, jacobian, self._layout)

    def _first_corner(self, old: KKTFactors | None) -> float:
        """A Jacobian that has lacked rank is tried without a corner again after 1, 2, 4, 8 ... points."""
        self._deficient = 0 if old is None or old.full_rank else self._deficient + 1
        return _CORNERS[bool(self._deficient & (self._deficient - 1))]

    def factorise(self, hessian: Any, jacobian: Any, scales: Curvatures, balance: Vector | None = None) -> KKTFactors:
        """Both matrices are dense, or both CSR. Equilibration starts from `balance`."""
        layout, matrix, (m, n) = self._layout, self._matrix(hessian, jacobian), jacobian.shape
        old, self._latest = self._latest, None
        if old is not None and layout is self._layout and np.array_equal(old.matrix.data, matrix.data):
            # A shift sets the length of a step, and so is sought anew at a new point.
            self._latest = old if old.raised is None or scales.least == self._least else None
        if self._latest is not None:
            return self._latest
        saddle, is_first = Saddle(n, self._first_corner(old), balance), old is None
        del old
        self._least = scales.least
        weights = scales.metric
        for shift in self._search.shifts(scales, ceiling=_HIGHEST_FIRST_SHIFT * scales.expected):
            if shift > scales.least and weights is scales.metric and not scales.is_final:
                weights = scales.metric * _relative_curvatures(hessian, scales)
            system = KKTFactors(matrix, saddle, np.concatenate([shift * weights, np.zeros(m)]), self._work)
            if not shift and system.is_singular:
                system = KKTFactors(
                    matrix, system.saddle, np.concatenate([scales.least * weights, np.zeros(m)]), self._work
                )
            if system.has_right_inertia:
                if is_first:  # A c that is outside any smaller range shows up a tiny pivot.
                    system.solve(np.concatenate([np.zeros(n), Space(m).random(0) / system.factors.scale[n:]]), 0.0)
                system.is_convex, self._latest = shift <= scales.least, system
                return system
            saddle = system.saddle
        raise SolveFailure("no shift makes the Hessian convex")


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
