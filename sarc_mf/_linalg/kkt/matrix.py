"""The KKT matrix [[H, Jᵀ], [J, 0]], laid out for factorisation with any diagonal added."""

from dataclasses import dataclass

import numpy as np

from ..._caching import cached_property
from ..direct.analysis import pivot_groups
from ..direct.dense import DenseFactors
from ..direct.ldl import Saddle, SymmetricFactors, SymmetricPattern
from ..operators.patterns import rows_of, same_pattern
from ..spaces.vectors import SparseMatrix, Vector
from ..spaces.work import Work

# Shorter rows are all paired with a variable. A mix of both kinds orders a PDE badly.
_LONG_ROW = 25


class DenseKKTMatrix:
    def __init__(self, hessian: Vector, jacobian: Vector) -> None:
        m, n = jacobian.shape
        self.data = np.zeros((n + m, n + m))
        self.data[:n, :n], self.data[n:, :n], self.data[:n, n:] = hessian, jacobian, jacobian.T

    def factors(self, diagonal: Vector, saddle: Saddle, work: Work) -> DenseFactors:
        return DenseFactors(self.data + np.diag(diagonal), work, saddle)


@dataclass(eq=False)
class Layout:
    """The entries of the lower triangle: its whole diagonal, then the Hessian's, then the Jacobian's."""

    hessian: SparseMatrix
    jacobian: SparseMatrix
    earlier: SymmetricPattern | None  # The latest that was analysed.
    _pattern: SymmetricPattern | None = None

    def following(self, hessian: SparseMatrix, jacobian: SparseMatrix) -> "Layout":
        """Itself, if the patterns are the same."""
        if same_pattern(self.hessian, hessian) and same_pattern(self.jacobian, jacobian):
            return self
        return Layout(hessian, jacobian, self._pattern or self.earlier)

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

    @property
    def is_analysed(self) -> bool:
        return self._pattern is not None

    def pattern(self, work: Work) -> SymmetricPattern:
        """The earlier analysis is kept if it holds all these entries."""
        if self._pattern is None:
            self._pattern, self.earlier = (
                SymmetricPattern.after(self.earlier, *self._entries(), self._groups, work),
                None,
            )
        return self._pattern

    @cached_property
    def in_earlier_order(self) -> SymmetricPattern:
        assert self.earlier is not None
        return SymmetricPattern.of(self.earlier.analysis, *self._entries())


class SparseKKTMatrix:
    def __init__(self, hessian: SparseMatrix, jacobian: SparseMatrix, layout: Layout) -> None:
        self.layout = layout
        self.data = np.concatenate([np.zeros(sum(jacobian.shape)), hessian.data[layout.lower], jacobian.data])

    def factors(self, diagonal: Vector, saddle: Saddle, work: Work) -> SymmetricFactors:
        data = np.concatenate([diagonal, self.data[diagonal.size :]])
        return SymmetricFactors(self.layout.pattern(work), data, work, saddle)

    def served_by(self, old: SymmetricFactors, work: Work) -> SymmetricFactors | None:
        """The factors of a nearby matrix, if refinement with them costs less than new ones."""
        pattern = self.layout.pattern(work) if self.layout.is_analysed else self.layout.in_earlier_order
        saved = pattern.analysis.solves_per_factorisation * (1 if self.layout.is_analysed else 2)
        return old.serving(pattern, self.data, saved)
