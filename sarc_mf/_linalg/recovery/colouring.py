"""Reading the entries of a known pattern, with one product for each colour (Curtis, Powell and Reid, 1974)."""

import numpy as np
import scipy.sparse

from ..kernels.loading import compiled
from ..operators.base import Operator, narrow_indices
from ..operators.patterns import rows_of
from ..spaces.vectors import SparseMatrix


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
