"""Finding a state block in a plain sparse Jacobian."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..direct.forecast import augmented_forecast
from ..operators.base import BlockOperator, BorderedOperator, MatrixOperator, Operator, Split, blocks_of
from ..operators.patterns import is_dense, largest_in_rows
from ..projectors.base import Projector
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix
from ..spaces.work import SolveFailure

# With fewer rows no state block is looked for.
_FEWEST_ROWS = 1500
# Side constraints mark a design, which gains from one at any cost, and from this many rows.
_FEWEST_WITH_SIDE_ROWS = 300
# Nor if factors of the whole cost no more than this many products, as an iteration with a state block does.
_WORTHWHILE = 500.0
# A state block that was found is refused if a typical control moves the state this many times as far ...
_AMPLIFICATION = 1e4
# ... or the worst control this many times.
_WORST_AMPLIFICATION = 3e4
# At most this many rows are taken as side constraints.
_MOST_SIDE_ROWS = 20
# One that is this many times as long as most is among them.
_LONG = 20


class Partition(NamedTuple):
    columns: Split
    rows: Split | None = None  # The PDE's, and the further ones.


def _leads(scaled: SparseMatrix, offset: int) -> np.ndarray:
    return 4 * scaled.diagonal(offset) > np.maximum.reduceat(scaled.data, scaled.indptr[:-1])


def _is_saddle_point(block: SparseMatrix) -> bool:
    """Whether a square block's entries mirror each other, with a diagonal one in most rows, as a flow's do."""
    pattern = scipy.sparse.csr_array(((block.data != 0) * 1.0, block.indices, block.indptr), shape=block.shape)
    return np.mean(block.diagonal() != 0) > 0.5 and pattern.multiply(pattern.T).sum() > 0.7 * pattern.sum()


def _find_columns(scaled: SparseMatrix) -> Split | None:
    """Columns that give each row a leading diagonal entry, as a discretised PDE's own unknown does.

    The first and the last m columns are preferred, being the usual layouts; otherwise each row names the column of its
    largest entry.
    """
    m, n = scaled.shape
    usual = {0: Split(slice(0, m), slice(m, n)), n - m: Split(slice(n - m, n), slice(0, n - m))}
    for offset, split in usual.items():
        if _leads(scaled, offset).all():
            return split
    state, free = largest_in_rows(scaled), np.ones(n, dtype=bool)
    free[state] = False
    if np.count_nonzero(free) == n - m:
        return Split(state, np.flatnonzero(free))
    return next((split for split in usual.values() if _is_saddle_point(scaled[:, split.state])), None)


def find_layout(matrix: SparseMatrix, space: Space) -> Partition | None:
    """Entries are compared per unit of the metric. Side constraints are long, or come last and lack a leading entry."""
    (m, n), lengths = matrix.shape, np.diff(matrix.indptr)
    if m > n or lengths.min() == 0:
        return None
    scaled = abs(matrix)
    scaled.data /= np.sqrt(space.diagonal())[scaled.indices]
    side_rows, leads = lengths > _LONG * np.median(lengths), _leads(scaled, 0)
    if not leads.all() and m - (first := int(np.argmin(leads))) <= _MOST_SIDE_ROWS:
        side_rows[first:] = True
    if not 0 < np.count_nonzero(side_rows) <= _MOST_SIDE_ROWS:
        return None if (columns := _find_columns(scaled)) is None else Partition(columns)
    rows = Split(np.flatnonzero(~side_rows), np.flatnonzero(side_rows))
    return None if (columns := _find_columns(scaled[rows.state])) is None else Partition(columns, rows)


def worthwhile_layout(matrix: SparseMatrix, space: Space) -> Partition | None:
    """None too if a factorisation of the whole would serve as well."""
    if matrix.shape[0] < _FEWEST_WITH_SIDE_ROWS or is_dense(matrix) or (layout := find_layout(matrix, space)) is None:
        return None
    found = augmented_forecast(matrix)
    is_expensive = matrix.shape[0] >= _FEWEST_ROWS and found.factorise > _WORTHWHILE * matrix.nnz
    return layout if is_expensive or (layout.rows is not None and not found.is_banded) else None


def split_up(jacobian: MatrixOperator, layout: Partition, known: BlockOperator | None) -> Operator:
    """The blocks of a Jacobian. A control block equal to the known one is that very object."""
    (split, rows), tally = layout, jacobian.tally
    matrix = jacobian.matrix if rows is None else jacobian.matrix[rows.state]
    state, control = (matrix[:, index].sorted_indices() for index in (split.state, split.control))
    if known is not None and (control != known.control.matrix).nnz == 0:
        control = known.control.matrix
    blocks = BlockOperator(MatrixOperator(state, tally), MatrixOperator(control, tally), split)
    if rows is None:
        return blocks
    return BorderedOperator(blocks, MatrixOperator(jacobian.matrix[rows.control], tally), rows)


def is_stable(projector: Projector, space: Space) -> bool:
    """Whether the state block can be solved with, and does not magnify the control beyond reason."""
    controls = projector.coordinates
    control = 1 + controls.random(0)
    try:
        step = projector.lift(control, 1e-2)
        first = space.norm(step) / controls.norm(control)
        if first > _AMPLIFICATION or first * math.sqrt(controls.dimension) <= _AMPLIFICATION:
            return first <= _AMPLIFICATION
        # A chaotic model magnifies a few directions only, which one step of the power method finds.
        worst = controls.riesz(projector.reduce(space.lower(step), 1e-2))
        return controls.norm(worst) / space.norm(step) <= _WORST_AMPLIFICATION
    except SolveFailure:
        return False


class BlockFinder:
    """Searches the first plain sparse Jacobian for blocks, and splits the later ones alike."""

    def __init__(self) -> None:
        self._may_search, self.has_refused = True, False
        self._layout: Partition | None = None
        self._split: tuple[object, Operator] | None = None  # The latest plain matrix, and its blocks.

    def in_blocks(self, jacobian: Operator, space: Space, accepts: Callable[[Operator], bool]) -> Operator:
        """A Jacobian as state and control, if it has such blocks."""
        if not isinstance(jacobian, MatrixOperator) or isinstance(matrix := jacobian.matrix, np.ndarray):
            return jacobian
        if self._may_search:
            layout = worthwhile_layout(matrix, space)
            if layout and accepts(split := split_up(jacobian, layout, None)):
                self._layout, self._split = layout, (matrix, split)
            self._may_search, self.has_refused = False, self._layout is None
        if self._layout is None:
            return jacobian
        assert self._split is not None
        if self._split[0] is not matrix:
            self._split = matrix, split_up(jacobian, self._layout, blocks_of(self._split[1]))
        return self._split[1]
