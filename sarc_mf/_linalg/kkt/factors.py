"""Factors of [[H + δM, Jᵀ], [J, −γI]], for any H and any J (Wächter and Biegler, 2006).

The shift δ makes H + δM positive definite on the null space of J. The dual shift γ is zero unless J lacks rank.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import scipy.sparse

from ..._caching import cached_property
from ..direct.analysis import pivot_groups
from ..direct.ldl import (
    ACCURATE,
    EQUILIBRATIONS,
    MOST_REFINEMENTS,
    REFINED,
    DenseFactors,
    Saddle,
    SymmetricFactors,
    SymmetricPattern,
)
from ..operators.base import BorderedOperator, Operator, StoredOperator, blocks_of, rows_of, same_pattern
from ..operators.traits import DistributedMatrix, joined
from ..space import Map, Space, SparseMatrix, Vector
from ..team import SET_UP, SOLVES, SolveFailure, TooLarge, Work, timed
from .system import Curvatures, KKTSystem, ShiftSearch, SideRowElimination, kkt_product

# Shorter rows are all paired with a variable. A mix of both kinds orders a PDE badly.
_LONG_ROW = 25

# The values that γ takes in turn, in the equilibrated matrix.
_DUAL_SHIFTS = (0.0, 1e-12, 1e-10, 1e-8, 1e-6)
# Multipliers this many times the size of all else in a solve are taken to answer a part of c outside the range of J.
_INCONSISTENT = 1e3
# That part is taken off up to this many times, as each leaves the rounding error of its solve.
_FILTERS = 3
# The search for δ starts from at most this multiple of the curvature that the gradient suggests.
_HIGHEST_FIRST_SHIFT = 30.0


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


class SharedKKTMatrix:
    """Across ranks, in the library that holds its blocks. Side constraints are left out, to be eliminated apart."""

    def __init__(self, hessian: StoredOperator, jacobian: Operator) -> None:
        self.jacobian, self.product = jacobian, kkt_product(hessian.uncounted(), jacobian)
        blocks = blocks_of(jacobian)
        rows = jacobian.stored if blocks is None else joined([[blocks.state.stored, blocks.control.stored]])
        assert rows is not None
        zeros = rows.from_own(scipy.sparse.csr_array((rows.shape[0],) * 2))
        whole = joined([[hessian, rows.transposed()], [rows, zeros]])
        sizes, self.scale = whole.mapped(np.abs), np.ones(whole.shape[0])
        for _ in range(EQUILIBRATIONS):  # Ruiz's iteration, in the 1-norm.
            sums = self.scale * sizes.apply(self.scale)
            self.scale /= np.sqrt(np.where(sums > 0, sums, 1.0))
        self.equilibrated = whole.scaled(self.scale, self.scale)

    def factors(self, diagonal: Vector, saddle: Saddle, work: Work) -> "SharedFactors":
        return SharedFactors(self, diagonal, saddle, work)


class SharedFactors:
    """It offers what `SymmetricFactors` does."""

    def __init__(self, matrix: SharedKKTMatrix, diagonal: Vector, saddle: Saddle, work: Work) -> None:
        work.check_time()
        work.counts.factorisations += 1
        self._matrix, self._diagonal, self._saddle, self._space = matrix, diagonal, saddle, Space(0, work.team)
        scale, n = matrix.scale, saddle.variables
        shift = np.append(diagonal[:n] * scale[:n] ** 2, np.full(scale.size - n, -saddle.dual_shift))
        shifted = cast(DistributedMatrix, matrix.equilibrated.shifted(shift))
        solve, self.negative, zero = shifted.symmetric_factors()
        self.scale = np.pad(scale, (0, diagonal.size - scale.size), constant_values=1.0)
        self.estimate: Map = lambda rhs: scale * solve(scale * rhs)
        # Zero pivots are only counted. They are put down to the Hessian until that has a shift, and then to J.
        self.dependent = np.full(zero, -1 if self._space.everywhere(diagonal == 0) else n, np.int64)
        if not zero and isinstance(matrix.jacobian, BorderedOperator):
            bordered = SideRowElimination(self.estimate, matrix.jacobian, work.team)
            self.estimate = bordered.apply
            self.negative += int(np.sum(np.linalg.eigvalsh(bordered.schur) > 0))

    def solve(self, rhs: Vector, guess: Vector | None = None) -> Vector:
        """With refinement, or `SolveFailure`."""
        solution, norm = self.estimate(rhs), self._space.plain_norm
        if self._saddle.dual_shift:
            return solution
        size, before = norm(self.scale * rhs) + norm(solution / self.scale), np.inf
        for _ in range(MOST_REFINEMENTS):
            residual = rhs - self._matrix.product(solution) - self._diagonal * solution
            if not REFINED * size < (left := norm(self.scale * residual)) < before / 2:
                break
            solution, before = solution + self.estimate(residual), left
        if not left <= ACCURATE * size:
            raise SolveFailure("the KKT matrix is singular")
        return solution


KKTMatrix = DenseKKTMatrix | SparseKKTMatrix | SharedKKTMatrix
AnyFactors = DenseFactors | SymmetricFactors | SharedFactors


class KKTFactors(KKTSystem):
    exact = True

    def __init__(self, matrix: KKTMatrix, saddle: Saddle, diagonal: Vector, work: Work) -> None:
        """`diagonal` is added to the matrix. It holds δM, and any damping."""
        self.matrix, self.saddle, self._diagonal, self._work = matrix, saddle, diagonal, work
        self._rows, shift = work.team.sum(diagonal.size - saddle.variables), diagonal[: saddle.variables]
        self.raised = None if work.team.all(not shift.any()) else shift
        self.is_convex = self.raised is None
        self._factors: AnyFactors | None = None

    @property
    def full_rank(self) -> bool:  # type: ignore[override]
        return not self.saddle.dual_shift

    @property
    def factors(self) -> AnyFactors:
        """With the least dual shift that leaves no row of J without a pivot."""
        n = self.saddle.variables
        while self._factors is None:
            try:
                self._factors = found = self._factorised()
            except MemoryError:
                raise TooLarge from None
            if (found.dependent >= n).all() and (found.dependent.size or found.negative < self._rows):
                self._raise_dual_shift()
        return self._factors

    @timed(SET_UP)
    def _factorised(self) -> AnyFactors:
        return self.matrix.factors(self._diagonal, self.saddle, self._work)

    def _raise_dual_shift(self) -> None:
        if self.saddle.dual_shift == _DUAL_SHIFTS[-1]:
            raise SolveFailure("the KKT matrix is singular")
        dual_shift = _DUAL_SHIFTS[_DUAL_SHIFTS.index(self.saddle.dual_shift) + 1]
        self.saddle, self._factors = self.saddle._replace(dual_shift=dual_shift), None

    @property
    def has_right_inertia(self) -> bool:
        return self.factors.negative == self._rows and not self.factors.dependent.size

    @property
    def is_singular(self) -> bool:
        """Whether H is flat along some direction of the null space, and curves down along none."""
        return bool(self.factors.negative <= self._rows and self.factors.dependent.size)

    def damped(self, damping: Vector) -> "KKTFactors":
        """The system with −`damping` on the diagonal of the zero block."""
        diagonal = np.concatenate([self._diagonal[: self.saddle.variables], -damping])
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
                self._raise_dual_shift()

    def _is_swamped(self, rhs: Vector, solution: Vector) -> bool:
        n, scale = self.saddle.variables, self.factors.scale
        sizes, least = -np.abs(solution / scale), Space(0, self._work.team).least
        return least(sizes[n:]) < _INCONSISTENT * (least(sizes[:n]) + least(-np.abs(rhs * scale)))

    def _within_range(self, rhs: Vector, solution: Vector) -> Vector:
        """The right-hand side without what J cannot reach, which has been divided by γ and added to the multipliers."""
        n, scale = self.saddle.variables, self.factors.scale
        return np.concatenate([rhs[:n], rhs[n:] + self.saddle.dual_shift * solution[n:] / scale[n:] ** 2])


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
        self._data, self._least = np.zeros(0), 0.0  # Their entries, and the curvature that did not count for them.
        self._deficient = 0  # Jacobians in a row that have lacked rank.

    def _matrix(self, hessian: Any, jacobian: Any) -> DenseKKTMatrix | SparseKKTMatrix:
        if not scipy.sparse.issparse(jacobian):
            return DenseKKTMatrix(hessian, jacobian)
        known = self._layout
        self._layout = KKTPattern(hessian, jacobian, None) if known is None else known.following(hessian, jacobian)
        return SparseKKTMatrix(hessian, jacobian, self._layout)

    def _first_dual_shift(self, old: KKTFactors | None) -> float:
        """A Jacobian that has lacked rank is tried without a dual shift again after 1, 2, 4, 8 ... points."""
        self._deficient = 0 if old is None or old.full_rank else self._deficient + 1
        return _DUAL_SHIFTS[bool(self._deficient & (self._deficient - 1))]

    def factorise(self, hessian: Any, jacobian: Any, scales: Curvatures, balance: Vector | None = None) -> KKTFactors:
        """Both matrices are dense, or both CSR. Equilibration starts from `balance`."""
        layout, matrix, old = self._layout, self._matrix(hessian, jacobian), self._latest
        is_same = old is not None and layout is self._layout and np.array_equal(self._data, matrix.data)
        # A shift sets the length of a step, and so is sought anew at a new point.
        if old is not None and is_same and (old.raised is None or scales.least == self._least):
            return old
        del old
        self._data, self._least = matrix.data, scales.least
        return self._convexified(matrix, jacobian.shape, scales, balance, lambda: _relative_curvatures(hessian, scales))

    def factorise_across_ranks(self, hessian: StoredOperator, jacobian: Operator, scales: Curvatures) -> KKTFactors:
        return self._convexified(SharedKKTMatrix(hessian, jacobian), jacobian.shape, scales, None, lambda: 1.0)

    def _convexified(
        self, matrix: KKTMatrix, shape: Any, scales: Curvatures, balance: Vector | None, relative: Callable[[], Any]
    ) -> KKTFactors:
        """With the least shift that gives the right inertia. A shift that counts is in proportion to `relative`."""
        (m, n), weights, is_first = shape, scales.metric, self._latest is None
        saddle, self._latest = Saddle(n, self._first_dual_shift(self._latest), balance), None
        for shift in self._search.shifts(scales, ceiling=_HIGHEST_FIRST_SHIFT * scales.expected):
            if shift > scales.least and weights is scales.metric and not scales.is_final:
                weights = scales.metric * relative()
            system = KKTFactors(matrix, saddle, np.concatenate([shift * weights, np.zeros(m)]), self._work)
            if not shift and system.is_singular:
                diagonal = np.concatenate([scales.least * weights, np.zeros(m)])
                system = KKTFactors(matrix, system.saddle, diagonal, self._work)
            if system.has_right_inertia:
                if is_first:  # A c that is outside any smaller range shows up a tiny pivot.
                    system.solve(np.concatenate([np.zeros(n), Space(m).random(0) / system.factors.scale[n:]]), 0.0)
                system.is_convex, self._latest = shift <= scales.least, system
                return system
            saddle = system.saddle
        raise SolveFailure("no shift makes the Hessian convex")
