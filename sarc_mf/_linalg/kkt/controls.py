"""The elimination of the controls from the KKT matrix, for a preconditioner."""

import numpy as np
import scipy.sparse

from ..operators.base import MatrixOperator
from ..operators.patterns import is_diagonal, largest_in_rows
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix, Vector

# A control that acts on more rows than this would fill the preconditioner, and is left to GMRES.
WIDEST_CONTROL = 130
# Bᵀ passes for H P if they agree within this share on a rough vector.
_MISMATCH = 1e-2
# A mass matrix over its diagonal has its eigenvalues in this range, for linear triangles and tetrahedra (Wathen, 1987).
_LEAST, _CHEBYSHEV_STEPS = 0.4, 3


def _response(hessian: SparseMatrix, control: SparseMatrix) -> SparseMatrix:
    """The P with H P = Bᵀ and one entry in each column, if there is one, as when both are the same mass matrix."""
    rows = np.flatnonzero(np.diff(control.indptr))
    columns = largest_in_rows(control[rows])
    ratios = control[rows, columns] / hessian.diagonal()[columns]
    response = scipy.sparse.csr_array((ratios, (columns, rows)), shape=control.shape[::-1])
    space = Space(control.shape[0])
    image = space.signs @ control
    is_met = space.plain_norm(hessian @ (response @ space.signs) - image) <= _MISMATCH * space.plain_norm(image)
    return response if is_met else None


class ControlElimination:
    """From H u + Bᵀλ = r, it has u = H⁻¹r − P λ. That leaves the `corner` −B P, and takes Pᵀr off the constraints.

    P is H⁻¹Bᵀ where that is sparse. Otherwise H's diagonal stands in for H.
    """

    def __init__(self, hessian: SparseMatrix, control: SparseMatrix) -> None:
        self._inverse, self._hessian = 1 / hessian.diagonal(), None
        response = None if is_diagonal(hessian) or not control.nnz else _response(hessian, control)
        if response is None:
            response = control.T.tocsr()
            response.data = response.data * np.repeat(self._inverse, np.diff(response.indptr))
        else:
            self._hessian = MatrixOperator(hessian)
            self._largest = float(np.max(abs(hessian) @ np.ones(self._inverse.size) * self._inverse))
        self._response, lengths = MatrixOperator(response), np.diff(response.indptr)
        if lengths.max(initial=0) > WIDEST_CONTROL:
            response = scipy.sparse.diags_array((lengths <= WIDEST_CONTROL).astype(float)) @ response
        self.corner = scipy.sparse.csr_array(control @ -response)

    def pushed(self, dual: Vector) -> Vector:
        return self._response.adjoint(dual)

    def recovered(self, dual: Vector, multipliers: Vector) -> Vector:
        return self._solved(dual) - self._response.apply(multipliers)

    def _solved(self, dual: Vector) -> Vector:
        """Richardson's iteration, with the roots of a Chebyshev polynomial."""
        if self._hessian is None:
            return self._inverse * dual
        angles = np.pi * (np.arange(_CHEBYSHEV_STEPS) + 0.5) / _CHEBYSHEV_STEPS
        first, *others = (self._largest + _LEAST + (self._largest - _LEAST) * np.cos(angles)) / 2
        x = self._inverse * dual / first
        for root in others:
            x += self._inverse * (dual - self._hessian.apply(x)) / root
        return x
