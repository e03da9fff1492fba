"""Finding a state block in a plain sparse Jacobian."""

import numpy as np

from ..operators.base import BlockOperator, MatrixOperator, Split
from ..operators.patterns import largest_in_rows
from ..projectors.base import Projector
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix
from ..spaces.work import SolveFailure

# A state block that was found is refused if a control moves the state this many times as far.
_AMPLIFICATION = 1e4


def find_split(matrix: SparseMatrix, space: Space) -> Split | None:
    """Columns that give each row a leading diagonal entry, as a discretised PDE's own unknown does.

    Entries are compared per unit of the metric. The first and the last m columns are preferred,
    being the usual layouts; otherwise each row names the column of its largest entry.
    """
    m, n = matrix.shape
    if m > n or np.diff(matrix.indptr).min() == 0:
        return None
    scaled = abs(matrix)
    scaled.data /= np.sqrt(space.diagonal())[scaled.indices]
    largest = np.maximum.reduceat(scaled.data, scaled.indptr[:-1])
    for offset, control in ((0, slice(m, n)), (n - m, slice(0, n - m))):
        if np.all(4 * scaled.diagonal(offset) > largest):
            return Split(slice(offset, offset + m), control)
    state, free = largest_in_rows(scaled), np.ones(n, dtype=bool)
    free[state] = False
    return Split(state, np.flatnonzero(free)) if np.count_nonzero(free) == n - m else None


def split_up(jacobian: MatrixOperator, split: Split, known_control: SparseMatrix) -> BlockOperator:
    """The blocks of a Jacobian. A control block equal to the known one is that very object."""
    state, control = (jacobian.matrix[:, index].sorted_indices() for index in (split.state, split.control))
    if known_control is not None and (control != known_control).nnz == 0:
        control = known_control
    return BlockOperator(MatrixOperator(state, jacobian.tally), MatrixOperator(control, jacobian.tally), split)


def is_stable(projector: Projector, space: Space) -> bool:
    """Whether the state block can be solved with, and does not magnify the control beyond reason."""
    control = 1 + projector.coordinates.random(0)
    try:
        return space.norm(projector.lift(control, 1e-2)) <= _AMPLIFICATION * projector.coordinates.norm(control)
    except SolveFailure:
        return False
