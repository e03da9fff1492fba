"""The check that a Hessian is symmetric, which finds one that holds only a triangle."""

import scipy.sparse

from .._linalg.operators.base import Operator
from .._linalg.operators.patterns import is_diagonal
from .._linalg.operators.traits import adjoint_mismatch
from .._linalg.spaces.space import Space

# An approximate Hessian may be somewhat asymmetric, but this share of its size is a mistake.
_LOPSIDED = 0.1
# So is this share, if one triangle is empty.
_TRIANGULAR = 1e-6


class Asymmetric(ValueError):
    def __init__(self) -> None:
        super().__init__("hessian is not symmetric; expected the whole matrix, with both triangles")


def require_symmetric(hessian: Operator, space: Space) -> None:
    """It costs two products."""
    if (matrix := hessian.matrix) is None:
        # One pairing is only a sample of the asymmetry, and may be half as large again.
        if adjoint_mismatch(hessian.apply, hessian.apply, space, space) > 1.5 * _LOPSIDED:
            raise Asymmetric
        return
    if scipy.sparse.issparse(matrix) and is_diagonal(matrix):
        return
    probe = space.signs.astype(float)
    image = matrix @ probe
    gap, size = space.plain_norm(image - probe @ matrix), space.plain_norm(image)
    if gap > _TRIANGULAR * size:
        entries = scipy.sparse.coo_array(matrix)
        offsets = (entries.row - entries.col)[entries.data != 0]
        if offsets.min() >= 0 or offsets.max() <= 0 or abs(matrix - matrix.T).sum() > _LOPSIDED * abs(matrix).sum():
            raise Asymmetric
