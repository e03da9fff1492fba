"""A block-triangular preconditioner for [[A, G], [C, S]], where S is zero or small, as in incompressible flow."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from ..operators.base import MatrixOperator
from ..spaces.vectors import Vector
from ..spaces.work import SolveFailure
from .block import Block
from .preconditioners import Inverse


class SaddlePoint:
    """The Schur complement C A⁻¹ G − S is replaced by the least-squares commutator (Elman et al., 2006).

    With D the diagonal of A, and L = C D⁻¹ G − S, its inverse is L⁻¹ (C D⁻¹ A D⁻¹ G − S) L⁻¹. That needs no mesh and no
    viscosity, and follows convection and time steps. Where A is purely viscous, L's diagonal serves alone, and unlike
    the commutator it needs no more iterations on a finer mesh.
    """

    def __init__(self, block: Block, inverse_of: Callable[[Block], Inverse]) -> None:
        self._first, self._second = np.flatnonzero(~block.multiplier_rows), np.flatnonzero(block.multiplier_rows)
        if self._first.size <= self._second.size:
            raise SolveFailure("too many diagonal entries are zero")
        halves = self._first, self._second
        (a, g), (c, s) = ([block.matrix[rows][:, columns] for columns in halves] for rows in halves)
        self._a, self._g, self._c, self._s = map(MatrixOperator, (a, g, c, s))
        leading = block.related(a, None if block.modes is None else block.modes[self._first])
        self._leading, self._scale = inverse_of(leading), 1 / a.diagonal()
        laplacian = block.related(c @ scipy.sparse.diags_array(self._scale) @ g - s)
        self._laplacian, self._diagonal = None, laplacian.matrix.diagonal()
        if not self._diagonal.all():
            raise SolveFailure("the Schur complement is singular")
        self.cost = self._leading.cost + block.matrix.nnz + 30.0 * block.space.size
        is_viscous = leading.is_symmetric and np.median(abs(self._scale * (a @ np.ones(a.shape[0])))) < 1e-8
        if not is_viscous:
            self._laplacian = inverse_of(laplacian)
            self.cost += 2 * self._laplacian.cost + block.matrix.nnz
        self.setup_cost = self._leading.setup_cost

    def _schur(self, rhs: Vector, transpose: bool) -> Vector:
        if self._laplacian is None:
            return rhs / self._diagonal
        pressure = self._laplacian.apply(rhs, transpose)
        if transpose:
            image = self._g.adjoint(self._scale * self._a.adjoint(self._scale * self._c.adjoint(pressure)))
            return self._laplacian.apply(image - self._s.adjoint(pressure), True)
        image = self._c.apply(self._scale * self._a.apply(self._scale * self._g.apply(pressure)))
        return self._laplacian.apply(image - self._s.apply(pressure))

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        out = np.empty(rhs.size)
        if transpose:
            out[self._first] = first = self._leading.apply(rhs[self._first], True)
            out[self._second] = self._schur(self._g.adjoint(first) - rhs[self._second], True)
        else:
            out[self._second] = second = self._schur(-rhs[self._second], False)
            out[self._first] = self._leading.apply(rhs[self._first] - self._g.apply(second))
        return out
