"""The elimination of the controls from the KKT matrix, for a preconditioner."""

import numpy as np
import scipy.sparse

from ..operators.base import StoredOperator
from ..operators.patterns import largest_in_rows
from ..operators.traits import absolute_sums, is_diagonal
from ..spaces.space import Space
from ..spaces.vectors import Vector

# A control that acts on more rows than this would fill the preconditioner, and is left to GMRES.
WIDEST_CONTROL = 130
# Bᵀ passes for H P if they agree within this share on a rough vector.
_MISMATCH = 1e-2
# The least eigenvalue of a mass matrix over its diagonal, for linear triangles and tetrahedra (Wathen, 1987).
_LEAST = 0.4
_CHEBYSHEV_STEPS = 3


def _response(hessian: StoredOperator, control: StoredOperator, rows: Space) -> StoredOperator | None:
    """The P with H P = Bᵀ and one entry in each column, if there is one, as when both are the same mass matrix."""
    own = control.own
    acted = np.flatnonzero(np.diff(own.indptr))
    columns = largest_in_rows(own[acted]) if acted.size else acted
    ratios = own[acted, columns] / hessian.diagonal()[columns] if acted.size else np.zeros(0)
    response = control.from_own(scipy.sparse.csr_array((ratios, (columns, acted)), shape=own.shape[::-1]))
    probe = rows.signs.astype(np.float64)
    image = control.adjoint(probe)
    is_met = rows.plain_norm(hessian.apply(response.apply(probe)) - image) <= _MISMATCH * rows.plain_norm(image)
    return response if is_met else None


class ControlElimination:
    """From H u + Bᵀλ = r, it has u = H⁻¹r − P λ. That leaves the `corner` −B P, and takes Pᵀr off the constraints.

    P is H⁻¹Bᵀ where that is sparse. Otherwise H's diagonal stands in for H.
    """

    def __init__(self, hessian: StoredOperator, control: StoredOperator, rows: Space) -> None:
        self._inverse, control = 1 / hessian.diagonal(), control.uncounted()
        response = None if is_diagonal(hessian, rows) else _response(hessian, control, rows)
        self._hessian = None if response is None else hessian
        if response is None:
            response = control.transposed().scaled(self._inverse, 1.0)
        else:
            self._largest = -rows.least(-absolute_sums(hessian) * self._inverse)
        self._response, is_narrow = response, np.diff(response.own.indptr) <= WIDEST_CONTROL
        self.corner = control.times(response.scaled(-1.0 * is_narrow, 1.0))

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
