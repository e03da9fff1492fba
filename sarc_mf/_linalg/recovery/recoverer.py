"""The recovered matrix of one operator, read anew with one product for each colour (Curtis, Powell and Reid, 1974)."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from ..kernels.loading import compiled
from ..operators.base import MatrixOperator, Operator, narrow_indices, rows_of, same_pattern
from ..space import Map, SparseMatrix, Vector
from ..team import SET_UP, Work, timed
from .search import FEW_LINES, NotSparse, Remainder, Search, is_entry, longest_row, measured_tolerance, rough

# An operator whose rows are full is searched only once it has had this many plain products.
# A search that fails then adds about a tenth.
_FULL_ROWS_DUE = 300
# At a coarser tolerance a small entry can be lost in its row, and so the columns are tested too.
_COARSE = 1e-10
# A copy passes for the operator itself if it agrees within this multiple of the rounding that was measured.
_MOST_LOOSENING = 100.0
# So does a Hessian's that is as accurate as differences would be. Its rows often cancel inside the product.
_AS_DIFFERENCES = 1e-7


def _long_rows(lengths: np.ndarray) -> np.ndarray:
    """A mask of those that cost more colours than they would cost products with the adjoint."""
    longer = lengths.size - np.cumsum(np.bincount(lengths))
    return lengths > np.argmin(longer + np.arange(longer.size))


def _column_colours(pattern: SparseMatrix) -> np.ndarray:
    by_column, colours = pattern.tocsc(), np.full(pattern.shape[1], -1, np.int32)
    compiled().colour_columns(pattern.indptr, pattern.indices, by_column.indptr, by_column.indices, colours)
    return colours


class Colouring:
    """No two columns of one colour share a row, unless it is a long one."""

    def __init__(self, pattern: SparseMatrix, has_adjoint: bool = True) -> None:
        self.pattern, lengths = narrow_indices(pattern), np.diff(pattern.indptr)
        is_long = _long_rows(lengths) & has_adjoint
        colours = _column_colours(pattern[np.flatnonzero(~is_long)] if is_long.any() else pattern)
        count, rows = int(colours.max(initial=-1)) + 1, rows_of(pattern)
        of_entries = np.where(is_long[rows], count, colours[pattern.indices]).astype(np.min_scalar_type(count))
        order = np.argsort(of_entries, kind="stable").astype(pattern.indices.dtype)
        entries = np.split(order, np.cumsum(np.bincount(of_entries, minlength=count + 1))[:-1])[:count]
        self.long_rows, self.colours = np.flatnonzero(is_long), colours
        self.groups = [(each, rows[each]) for each in entries]  # The entries of each colour, and their rows.

    def read(self, operator: Operator) -> SparseMatrix:
        """The operator's entries. They are exact, as the vectors hold only zeros and ones."""
        pattern, data = self.pattern, np.empty(self.pattern.nnz)
        for colour, (entries, rows) in enumerate(self.groups):
            data[entries] = operator.apply((self.colours == colour).astype(np.float64))[rows]
        for row in self.long_rows.tolist():
            own = slice(*pattern.indptr[row : row + 2])
            data[own] = operator.adjoint(np.eye(1, pattern.shape[0], row).ravel())[pattern.indices[own]]
        return scipy.sparse.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)


def _ones(pattern: SparseMatrix) -> SparseMatrix:
    return scipy.sparse.csr_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), shape=pattern.shape)


class Recoverer:
    def __init__(self, work: Work, symmetric: bool, pattern: SparseMatrix = None) -> None:
        self._work, self._symmetric, self._rng = work, symmetric, np.random.default_rng(0)
        self._colouring = None if pattern is None else Colouring(pattern)
        self._estimate: SparseMatrix = None
        self._vectors: tuple[Vector, ...] = ()  # For the tests of each side.
        self._measured = self._tolerance = 0.0  # The search may have had to loosen the one into the other.
        self._due: int | None = None  # The plain products after which a search is worth its cost.
        self._has_failed = False

    @property
    def is_active(self) -> bool:
        return self._colouring is not None and not self._has_failed

    @property
    def entries(self) -> int:
        return 0 if self._estimate is None else self._estimate.nnz

    def _counted(self, operator: Operator) -> Operator:
        def counted(product: Map) -> Map:
            def call(vector: Vector) -> Vector:
                self._work.check_time()
                self._work.counts.recovery_products += 1
                return product(vector)

            return call

        return Operator(operator.shape, counted(operator.apply), counted(operator.adjoint))

    def is_due(self, operator: Operator, spent: int) -> bool:
        """Whether to search, after `spent` plain products. The first call reads one row, to see what it would cost."""
        if self._due is None:
            (m, _), length = operator.shape, min(operator.shape)
            if length > FEW_LINES:
                row = self._counted(operator).adjoint(np.eye(1, m, int(self._rng.integers(m))).ravel())
                length = int(is_entry(row).sum())
            self._due = length if length <= longest_row(operator.shape) else _FULL_ROWS_DUE
        return spent >= self._due

    @timed(SET_UP)
    def copy(self, operator: Operator, most_entries: float) -> Operator:
        """The operator as a matrix, or as it is. After one failure, no more is tried."""
        if not self._has_failed:
            try:
                self._estimate = self._updated(self._counted(operator), most_entries)
            except NotSparse:
                self._has_failed, self._colouring, self._estimate, self._vectors = True, None, None, ()
        return operator if self._estimate is None else MatrixOperator(self._estimate)

    def _remainder(self, operator: Operator) -> Remainder:
        self._vectors = self._vectors or tuple(rough(self._rng, size) for size in operator.shape[::-1])
        test = self._vectors[0], operator.apply(self._vectors[0])
        if not self._measured and test[1].any():
            self._measured = self._tolerance = measured_tolerance(operator, *test)
        estimate = scipy.sparse.csr_array(operator.shape) if self._estimate is None else self._estimate
        remainder = Remainder(operator, estimate, self._tolerance, (test,))
        return self._with_both_tests(remainder) if self._tolerance > _COARSE and not self._symmetric else remainder

    def _with_both_tests(self, remainder: Remainder) -> Remainder:
        tests, vector = remainder.tests, self._vectors[1]
        if len(tests) > 1:
            return remainder
        second = tests[0] if self._symmetric else (vector, remainder.operator.adjoint(vector))
        return replace(remainder, tests=(tests[0], second))

    def _updated(self, operator: Operator, most_entries: float) -> SparseMatrix:
        remainder, colouring = self._remainder(operator), self._colouring
        if self._estimate is not None and remainder.is_explained():
            return self._estimate
        if colouring is not None:
            if colouring.pattern.nnz > most_entries:
                raise NotSparse
            remainder = remainder.with_entries(colouring.read(operator))
        if colouring is None or not remainder.is_explained():
            remainder = Search(self._with_both_tests(remainder), most_entries, self._rng).completed()
            if remainder.tolerance > max(_MOST_LOOSENING * self._measured, _AS_DIFFERENCES * self._symmetric):
                raise NotSparse
            colouring = self._extended(colouring, remainder.estimate)
            remainder = remainder.with_entries(colouring.read(operator))
        self._colouring, self._tolerance = colouring, remainder.tolerance
        self._work.counts.sparse_copies += 1
        return remainder.estimate

    def _extended(self, colouring: Colouring | None, found: SparseMatrix) -> Colouring:
        """A pattern only grows, as an entry that is zero here may not be so at the next point."""
        pattern = _ones(scipy.sparse.csr_array(found))
        if self._symmetric:
            pattern = scipy.sparse.csr_array(pattern + pattern.T)
        if colouring is not None:
            pattern = pattern + _ones(colouring.pattern)
        pattern.sort_indices()
        return colouring if colouring and same_pattern(pattern, colouring.pattern) else Colouring(pattern)
