"""Diffusion with a conductivity that the control sets, for the problems of inversion and design."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .._api.jacobian import StateControlJacobian
from .._linalg.spaces.vectors import SparseMatrix, Vector
from ._grid import inner, scaled_rows, solved

Law = Callable[[Vector], tuple[Vector, ...]]  # The conductivity and its first two derivatives, from q on the faces.


class Conduction:
    """The equation jumpᵀ (law(mean·q) · jump·y) = source, with one row of `jump` and `mean` for each face."""

    def __init__(self, jump: SparseMatrix, mean: SparseMatrix, law: Law, source: Vector) -> None:
        self.size, self._law, self._source = source.size, law, source
        self._jump, self._mean, self._jump_t, self._mean_t = jump, mean, jump.T.tocsr(), mean.T.tocsr()

    def _on_faces(self, x: Vector) -> tuple[Vector, ...]:
        return self._jump @ x[: self.size], *self._law(self._mean @ x[self.size :])

    def _stiffness(self, conductivity: Vector) -> SparseMatrix:
        return self._jump_t @ scaled_rows(conductivity, self._jump)

    def state(self, control: Vector) -> Vector:
        return solved(self._stiffness(self._law(self._mean @ control)[0]), self._source)

    def residual(self, x: Vector) -> Vector:
        jumps, value, _, _ = self._on_faces(x)
        return self._jump_t @ (value * jumps) - self._source

    def blocks(self, x: Vector) -> tuple[SparseMatrix, SparseMatrix]:
        jumps, value, slope, _ = self._on_faces(x)
        return self._stiffness(value), self._jump_t @ scaled_rows(slope * jumps, self._mean)

    def hessian(self, x: Vector, multipliers: Vector, misfit: SparseMatrix, regulariser: SparseMatrix) -> SparseMatrix:
        """Of the Lagrangian, for an objective with these two blocks."""
        (jumps, _, slope, bend), weights = self._on_faces(x), -(self._jump @ multipliers)
        mixed = self._jump_t @ scaled_rows(slope * weights, self._mean)
        corner = regulariser + self._mean_t @ scaled_rows(bend * weights * jumps, self._mean)
        return scipy.sparse.block_array([[misfit, mixed], [mixed.T.tocsr(), corner]], format="csr")


@dataclass(frozen=True, eq=False)
class Fit:
    """min ½ (y − data)ᵀ misfit (y − data) + ½ qᵀ regulariser q."""

    equation: Conduction
    data: Vector
    misfit: SparseMatrix
    regulariser: SparseMatrix

    def objective(self, x: Vector) -> float:
        return inner(self.gradient(x), np.concatenate([x[: self.data.size] - self.data, x[self.data.size :]])) / 2

    def gradient(self, x: Vector) -> Vector:
        return np.concatenate([self.misfit @ (x[: self.data.size] - self.data), self.regulariser @ x[self.data.size :]])

    def constraints(self, x: Vector) -> Vector:
        return self.equation.residual(x)

    def jacobian(self, x: Vector) -> StateControlJacobian:
        return StateControlJacobian(*self.equation.blocks(x))

    def hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix:
        return self.equation.hessian(x, multipliers, self.misfit, self.regulariser)
