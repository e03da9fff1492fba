"""Factors of [[H + δM, Jᵀ], [J, 0]], with a small δ that makes H + δM positive definite on the null space of J."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..direct.analysis import pivot_groups
from ..direct.ldl import SymmetricFactors, SymmetricPattern
from ..operators.patterns import rows_of, same_pattern
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix, Vector
from ..spaces.work import SolveFailure, Work
from .system import Curvatures, KKTSystem, ShiftSearch


@dataclass(frozen=True, eq=False)
class _Layout:
    """The entries of the KKT matrix's lower triangle: its whole diagonal, then the Hessian's, then the Jacobian's."""

    hessian: SparseMatrix
    jacobian: SparseMatrix
    lower: np.ndarray  # Which of the Hessian's entries are in its lower triangle.

    @classmethod
    def of(cls, hessian: SparseMatrix, jacobian: SparseMatrix) -> "_Layout":
        return cls(hessian, jacobian, np.flatnonzero(hessian.indices <= rows_of(hessian)))

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        diagonal, n = np.arange(sum(self.jacobian.shape), dtype=np.int32), self.jacobian.shape[1]
        rows = np.concatenate([diagonal, rows_of(self.hessian)[self.lower], n + rows_of(self.jacobian)])
        return rows, np.concatenate([diagonal, self.hessian.indices[self.lower], self.jacobian.indices])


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
        factors = SymmetricFactors(self.pattern, data, self.work)  # Only a barrier asks, so these factors are fresh.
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
        self._analysed: SymmetricPattern | None = None
        self._is_analysed = False  # Whether that is for the present layout.
        self._placed: SymmetricPattern | None = None  # The present layout, in the order of that analysis.
        self._latest: KKTFactors | None = None
        self._search = ShiftSearch()
        self._has_rank = False  # Whether a Jacobian has been shown to have full rank.

    def _laid_out(self, hessian: SparseMatrix, jacobian: SparseMatrix) -> _Layout:
        old = self._layout
        if old is None or not (same_pattern(old.hessian, hessian) and same_pattern(old.jacobian, jacobian)):
            self._layout, self._placed, self._is_analysed = _Layout.of(hessian, jacobian), None, False
        assert self._layout is not None
        return self._layout

    def _pattern(self, layout: _Layout) -> SymmetricPattern:
        if self._analysed is None or not self._is_analysed:
            m, n = layout.jacobian.shape
            groups = functools.partial(pivot_groups, layout.jacobian, np.arange(n, n + m), n + m)
            self._analysed = self._placed = SymmetricPattern.after(self._analysed, *layout.entries(), groups)
            self._is_analysed = True
        return self._analysed

    def _kept(self, old: KKTFactors, layout: _Layout, data: Vector) -> KKTFactors | None:
        analysis = old.pattern.analysis
        self._placed = pattern = self._placed or SymmetricPattern.of(analysis, *layout.entries())
        factors = old.factors.serving(
            pattern, data, analysis.solves_per_factorisation * (1 if self._is_analysed else 2)
        )
        return None if factors is None else replace(old, factors=factors, pattern=pattern, data=data)

    def factorise(self, hessian: SparseMatrix, jacobian: SparseMatrix, scales: Curvatures) -> KKTFactors:
        before, layout, (m, n) = self._layout, self._laid_out(hessian, jacobian), jacobian.shape
        data = np.concatenate([np.zeros(n + m), hessian.data[layout.lower], jacobian.data])
        old, self._latest = self._latest, None
        if old is not None and layout is before and np.array_equal(old.data[n:], data[n:]):
            self._latest = old
        # A barrier changes by orders of magnitude in each step, so with one, old factors are not even tried.
        elif old is not None and old.raised is None and scales.barrier is None:
            self._latest = self._kept(old, layout, data)
        if self._latest is not None:
            return self._latest
        del old
        pattern = self._pattern(layout)
        for shift in self._search.shifts(scales, ceiling=scales.expected):
            self._work.check_time()
            data[:n] = shift * scales.metric
            factors = SymmetricFactors(pattern, data, self._work)
            if factors.negative == m and not factors.nullity:
                if not self._has_rank:  # Rounding turns a zero pivot into a tiny one, which only a solve shows up.
                    factors.solve(np.r_[np.zeros(n), Space(m).random(0) * np.sqrt(jacobian.power(2).sum(axis=1))])
                    self._has_rank = True
                raised = data[:n] if shift else None
                self._latest = KKTFactors(factors, n, pattern, data, self._work, raised, shift <= scales.least)
                return self._latest
            if shift and factors.negative < m:
                break
        raise SolveFailure("the Jacobian lacks full rank")
