"""What a square matrix is like, judged by products, so that all ranks agree. `space` is that of its rows."""

import numpy as np

from ..spaces.space import Space
from ..spaces.team import Team
from ..spaces.vectors import Map, Vector
from .base import Operator, StoredOperator
from .patterns import is_diagonal

# A row sum stands for a mass matrix's row if it is at least this share of the diagonal entry.
_LEAST_SUM = 0.2
# This share of such rows suffices, as those of a quadratic element's vertices sum to zero or less.
_MASS_ROWS = 0.6


def row_sums(matrix: StoredOperator) -> Vector:
    """The product is not counted."""
    return matrix.uncounted().apply(np.ones(matrix.shape[1]))


def absolute_sums(matrix: StoredOperator) -> Vector:
    return row_sums(matrix.mapped(np.abs))


def lumped(sums: Vector, diagonal: Vector, team: Team) -> Vector:
    """A mass matrix's row sums; or, as some of a quadratic element's vanish, its diagonal scaled to their total."""
    lacking, total, trace = team.sums(np.array([np.any(sums < _LEAST_SUM * diagonal), sums.sum(), diagonal.sum()]))
    return diagonal * max(total / trace, _LEAST_SUM) if lacking else sums


def lumped_mass(matrix: StoredOperator | None, space: Space) -> Vector | None:
    """None unless it is a mass matrix."""
    if matrix is None or not is_mass_like(matrix, space):
        return None
    return lumped(row_sums(matrix), matrix.diagonal(), space.team)


def adjoint_mismatch(apply: Map, adjoint: Map, columns: Space, rows: Space) -> float:
    """How far w·(A v) is from v·(Aᵀw) for random v and w, relative to their usual size."""
    v, w = columns.random(2), rows.random(3)
    image, back = apply(v), adjoint(w)
    size = rows.plain_norm(image) + columns.plain_norm(back)
    return abs(rows.pair(image, w) - columns.pair(back, v)) / size if size else 0.0


def is_diagonal_everywhere(matrix: StoredOperator, space: Space) -> bool:
    return space.team.all(matrix.count == matrix.shape[0] and is_diagonal(matrix.own))


def is_mass_like(matrix: StoredOperator, space: Space) -> bool:
    """Row sums over the diagonal are near 0 for a differential operator, and 1 or more for a mass matrix."""
    diagonal = matrix.diagonal()
    return space.share(row_sums(matrix) / np.where(diagonal != 0, diagonal, np.inf) > _LEAST_SUM) > _MASS_ROWS


def is_elliptic(matrix: StoredOperator, space: Space) -> bool:
    """Whether it looks like a scalar elliptic operator, which classical multigrid suits.

    Its diagonal has one sign, the other entries mostly have the other, and most of them have a mirror image.
    """
    diagonal, sizes = matrix.diagonal(), matrix.mapped(np.abs)
    if space.share(diagonal > 0) < 1 and space.share(diagonal < 0) < 1:
        return False
    own, weight = sizes.own, abs(diagonal).sum()
    sums = [weight, row_sums(sizes).sum() - weight, np.sum(row_sums(matrix) * np.sign(diagonal)) - weight]
    weight, others, signed, skew = space.team.sums(np.array([*sums, abs(own - own.T).sum()]))
    return bool(0 < others <= 2 * weight and signed < -0.4 * others and skew <= 0.5 * others)


def dominance_lacking(matrix: StoredOperator, space: Space) -> Vector:
    """What the diagonal of a symmetric matrix lacks for Gershgorin's test to prove it positive semidefinite."""
    diagonal = matrix.diagonal()
    others = 0.0 if is_diagonal_everywhere(matrix, space) else (1 - 1e-12) * (absolute_sums(matrix) - abs(diagonal))
    return np.maximum(others - diagonal, 0.0)


def is_diagonally_dominant(operator: Operator, space: Space) -> bool:
    """Whether Gershgorin's test proves a symmetric map positive semidefinite. One without entries fails it."""
    if isinstance(dense := operator.matrix, np.ndarray):
        return bool((2 * dense.diagonal() >= abs(dense).sum(axis=1)).all())
    return isinstance(operator, StoredOperator) and space.everywhere(dominance_lacking(operator, space) == 0)


def has_negative_diagonal(operator: Operator, space: Space) -> bool:
    return isinstance(operator, StoredOperator) and space.least(operator.diagonal()) < 0
