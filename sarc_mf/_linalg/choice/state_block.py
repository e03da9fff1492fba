"""Finding a state block in a plain sparse Jacobian."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..direct.forecast import augmented_forecast
from ..operators.base import BlockOperator, BorderedOperator, MatrixOperator, Operator, Split
from ..operators.patterns import largest_in_rows
from ..operators.repeats import Repeats
from ..projectors.base import Projector
from ..spaces.space import Space
from ..spaces.vectors import Index, SparseMatrix, Vector
from ..spaces.work import SolveFailure
from .candidate import STATE_CONTROL_COST
from .orthogonal import is_dense

# With fewer rows no state block is looked for. Further rows mark a design problem, which gains from one at any cost.
_FEWEST_ROWS, FEWEST_WITH_FURTHER = 1500, 300
# A state block that was found is refused if a control moves the state this many times as far.
_AMPLIFICATION = 1e4
# At most this many rows are taken as further constraints. One that is this many times as long as most is among them.
_MOST_FURTHER, _LONG = 20, 20


class Layout(NamedTuple):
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


def find_layout(matrix: SparseMatrix, space: Space) -> Layout | None:
    """Entries are compared per unit of the metric. Further rows are long, or come last and lack a leading entry."""
    (m, n), lengths = matrix.shape, np.diff(matrix.indptr)
    if m > n or lengths.min() == 0:
        return None
    scaled = abs(matrix)
    scaled.data /= np.sqrt(space.diagonal())[scaled.indices]
    further, leads = lengths > _LONG * np.median(lengths), _leads(scaled, 0)
    if not leads.all() and m - (first := int(np.argmin(leads))) <= _MOST_FURTHER:
        further[first:] = True
    if not 0 < np.count_nonzero(further) <= _MOST_FURTHER:
        return None if (columns := _find_columns(scaled)) is None else Layout(columns)
    rows = Split(np.flatnonzero(~further), np.flatnonzero(further))
    return None if (columns := _find_columns(scaled[rows.state])) is None else Layout(columns, rows)


def worthwhile_layout(matrix: SparseMatrix, space: Space) -> Layout | None:
    """None too if a factorisation of the whole would serve as well."""
    if matrix.shape[0] < FEWEST_WITH_FURTHER or is_dense(matrix) or (layout := find_layout(matrix, space)) is None:
        return None
    found = augmented_forecast(matrix)
    is_dear = matrix.shape[0] >= _FEWEST_ROWS and found.factorise > STATE_CONTROL_COST * matrix.nnz
    return layout if is_dear or (layout.rows is not None and not found.is_banded) else None


def _part(whole: Operator, rows: Index, columns: Index, near: SparseMatrix) -> Operator:
    """A block of an operator, for which `near` stands. A low-rank part may have left the block alone."""
    if isinstance(whole, MatrixOperator):
        return MatrixOperator(near, whole.tally)

    def padded(vector: Vector, index: Index, size: int) -> Vector:
        full = np.zeros(size)
        full[index] = vector
        return full

    (m, n), probe = whole.shape, Space(near.shape[1]).random(0)
    block = Operator(
        near.shape,
        lambda v: whole.apply(padded(v, columns, n))[rows],
        lambda w: whole.adjoint(padded(w, rows, m))[columns],
        near,
    )
    is_whole = np.all(abs(block.apply(probe) - near @ probe) <= 1e-12 * (abs(near) @ abs(probe)))
    return MatrixOperator(near) if is_whole else block


def split_up(jacobian: Operator, layout: Layout, known_control: SparseMatrix) -> Operator:
    """The blocks of a Jacobian. A control block equal to the known one is that very object."""
    (split, rows), every = layout, slice(None)
    own, matrix = (every, jacobian.near) if rows is None else (rows.state, jacobian.near[rows.state])
    state, control = (matrix[:, index].sorted_indices() for index in (split.state, split.control))
    if known_control is not None and (control != known_control).nnz == 0:
        control = known_control
    blocks = BlockOperator(
        _part(jacobian, own, split.state, state), _part(jacobian, own, split.control, control), split
    )
    if rows is None:
        return blocks
    return BorderedOperator(blocks, _part(jacobian, rows.control, every, jacobian.near[rows.control]), rows)


def without_repeats(jacobian: Operator, repeats: Repeats) -> Operator:
    """The distinct rows of an assembled Jacobian. Blocks that it has stay, unless their own rows repeat."""
    if isinstance(jacobian, BorderedOperator):
        m = jacobian.blocks.shape[0]
        if np.array_equal(repeats.kept[:m], np.arange(m)):
            further = MatrixOperator(jacobian.further.matrix[repeats.kept[m:] - m])
            return BorderedOperator(jacobian.blocks, further, jacobian.rows) if further.shape[0] else jacobian.blocks
    return MatrixOperator(jacobian.assembled()[repeats.kept])


def is_stable(projector: Projector, space: Space) -> bool:
    """Whether the state block can be solved with, and does not magnify the control beyond reason."""
    control = 1 + projector.coordinates.random(0)
    try:
        return space.norm(projector.lift(control, 1e-2)) <= _AMPLIFICATION * projector.coordinates.norm(control)
    except SolveFailure:
        return False
