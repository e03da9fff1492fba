"""Factors of [[H + δM, Jᵀ], [J, 0]], with a small δ that makes H + δM positive definite on the null space of J."""

from dataclasses import dataclass, replace

import numpy as np

from ..direct.analysis import is_full
from ..direct.ldl import SymmetricFactors, SymmetricPattern
from ..kernels.loading import compiled
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix, Vector
from ..spaces.work import SolveFailure, Work
from .system import Curvatures, KKTSystem, ShiftSearch


def _rows_of(matrix: SparseMatrix) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _same_pattern(a: SparseMatrix, b: SparseMatrix) -> bool:
    return all(x is y or np.array_equal(x, y) for x, y in ((a.indptr, b.indptr), (a.indices, b.indices)))


@dataclass(frozen=True, eq=False)
class _Layout:
    hessian: SparseMatrix
    jacobian: SparseMatrix
    lower: np.ndarray  # Which of the Hessian's entries are in its lower triangle.
    pattern: SymmetricPattern


@dataclass(eq=False)
class KKTFactors(KKTSystem):
    factors: SymmetricFactors
    variables: int
    pattern: SymmetricPattern
    data: Vector
    work: Work
    raised: Vector | None
    is_convex: bool
    exact: bool = True

    def damped(self, corner: Vector) -> "KKTFactors":
        data = self.data.copy()
        data[self.variables : self.variables + corner.size] = -corner
        factors = SymmetricFactors(self.pattern, data, self.work)
        if factors.nullity:
            raise SolveFailure("the damped matrix is singular")
        return replace(self, factors=factors)

    def solve(self, rhs: Vector, rtol: float | None, guess: Vector | None = None) -> Vector:
        return self.factors.estimate(rhs) if rtol is None else self.factors.solve(rhs, guess)


class KKTSolver:
    """Keeps the analysis while the pattern stays within the one analysed, and the factors while the values do."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._layout: _Layout | None = None
        self._latest: KKTFactors | None = None
        self._search = ShiftSearch()
        self._has_rank = False  # Whether a Jacobian has been shown to have full rank.

    def _laid_out(self, hessian: SparseMatrix, jacobian: SparseMatrix) -> _Layout:
        old = self._layout
        if old is not None and _same_pattern(old.hessian, hessian) and _same_pattern(old.jacobian, jacobian):
            return old
        (m, n), hessian_rows = jacobian.shape, _rows_of(hessian)
        lower, diagonal = np.flatnonzero(hessian.indices <= hessian_rows), np.arange(n + m)
        rows = np.concatenate([diagonal, hessian_rows[lower], n + _rows_of(jacobian)])
        columns = np.concatenate([diagonal, hessian.indices[lower], jacobian.indices])
        pattern = SymmetricPattern.after(None if old is None else old.pattern, rows, columns, lambda: _pivot_groups(jacobian))
        self._latest, self._layout = None, _Layout(hessian, jacobian, lower, pattern)
        return self._layout

    def factorise(self, hessian: SparseMatrix, jacobian: SparseMatrix, scales: Curvatures) -> KKTFactors:
        layout, (m, n) = self._laid_out(hessian, jacobian), jacobian.shape
        data = np.concatenate([np.zeros(n + m), hessian.data[layout.lower], jacobian.data])
        if self._latest is not None and np.array_equal(self._latest.data[n:], data[n:]):
            return self._latest
        # A barrier changes by orders of magnitude in each step, so with one, old factors are not even tried.
        old, self._latest = self._latest, None
        if (
            old is not None
            and old.raised is None
            and scales.barrier is None
            and (factors := old.factors.serving(layout.pattern, data))
        ):
            self._latest = replace(old, factors=factors, data=data)
            return self._latest
        del old
        for shift in self._search.shifts(scales, ceiling=scales.expected):
            self._work.check_time()
            data[:n] = shift * scales.metric
            factors = SymmetricFactors(layout.pattern, data, self._work)
            if factors.negative == m and not factors.nullity:
                if not self._has_rank:  # Rounding turns a zero pivot into a tiny one, which only a solve shows up.
                    factors.solve(np.r_[np.zeros(n), Space(m).random(0) * np.sqrt(jacobian.power(2).sum(axis=1))])
                    self._has_rank = True
                raised = data[:n] if shift else None
                self._latest = KKTFactors(factors, n, layout.pattern, data, self._work, raised, shift <= scales.least)
                return self._latest
            if shift and factors.negative < m:
                break
        raise SolveFailure("the Jacobian lacks full rank")


def _pivot_groups(jacobian: SparseMatrix) -> np.ndarray:
    """Each constraint is grouped with the variable that it holds most strongly, as its zero diagonal is no pivot."""
    m, n = jacobian.shape
    lengths = np.concatenate([np.bincount(jacobian.indices, minlength=n), np.diff(jacobian.indptr)])
    full, partner = is_full(lengths), np.full(m, -1)
    sizes = np.where(np.repeat(full[n:], lengths[n:]), 0.0, abs(jacobian.data))
    compiled("elimination_tree").pair_rows(jacobian.indptr, jacobian.indices, sizes, full[:n].copy(), partner)
    partner[partner < 0] = n + np.arange(np.count_nonzero(partner < 0))
    return np.concatenate([np.arange(n), partner])
