"""Recovery of a diffusion coefficient."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse

from .._linalg.choice.blocks import block_solver
from .._linalg.operators.base import MatrixOperator
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import SparseMatrix, Vector
from .._linalg.spaces.work import Work
from .._model.jacobian import StateControlJacobian
from ._case import Case, check_parameters, problem_of
from ._grid import along, differences, inner, interior_points

_SOURCE = 20.0
_SMOOTHING = 0.01  # The weight of the gradient in the coefficient's H¹ norm.

_Coefficient = Callable[[Vector], tuple[Vector, ...]]  # Its value and first two derivatives, from q on the faces.


def _scaled(rows: Vector, matrix: SparseMatrix) -> SparseMatrix:
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def inverse_diffusion(size: int = 64, *, beta: float = 1e-4, noise: float = 0.01) -> Case:
    """Recovery of q in −∇·(exp(q) ∇y) = 20 from noisy values of y.

    Finite volumes on size² interior points, with zero boundary values. The data are the state for a
    q with one hill and one hollow, plus seeded Gaussian noise of standard deviation `noise`. The
    objective is ½‖y − data‖² + β/2 ‖q‖², the last in an H¹ norm, which is also q's metric.
    """
    return _recovery(size, beta, noise, _exponential)


def positive_diffusion(size: int = 64, *, beta: float = 1e-4, noise: float = 0.01) -> Case:
    """As `inverse_diffusion`, with the coefficient 1 + q kept at 0.5 or more by a bound.

    The true coefficient falls to 0.37 in its hollow, so the bound is active there.
    """
    case = _recovery(size, beta, noise, _shifted)
    return replace(case, problem=replace(case.problem, bounds=(np.repeat([-np.inf, -0.5], size * size), np.inf)))


def _exponential(q: Vector) -> tuple[Vector, ...]:
    return (np.exp(q),) * 3


def _shifted(q: Vector) -> tuple[Vector, ...]:
    return 1 + q, np.ones(q.size), np.zeros(q.size)


def _recovery(size: int, beta: float, noise: float, coefficient: _Coefficient) -> Case:
    check_parameters(size, beta=beta)
    model, m = _Recovery(size, beta, noise, coefficient), size * size
    problem = problem_of(model, scipy.sparse.block_diag([model.mass, model.gram], format="csr"), np.full(m, model.cell))
    return Case(problem, np.zeros(2 * m), (size, size), (size, size))


class _Recovery:
    def __init__(self, size: int, beta: float, noise: float, coefficient: _Coefficient) -> None:
        h, (x1, x2) = interior_points(size, 2)
        m, identity = size * size, scipy.sparse.eye_array(size)
        self._m, self.cell, self._beta, self._coefficient = m, h * h, beta, coefficient

        def on_faces(line: SparseMatrix) -> SparseMatrix:
            return scipy.sparse.vstack([along(line, axis, 2, identity) for axis in range(2)], format="csr")

        self._jump = jump = on_faces(differences(size))
        self._mean = _scaled(1 / abs(jump).sum(axis=1), abs(jump))  # A boundary face takes its one neighbour.
        self._jump_t, self._mean_t, inside = jump.T.tocsr(), self._mean.T.tocsr(), on_faces(differences(size)[1:-1])
        self.mass = self.cell * scipy.sparse.eye_array(m, format="csr")
        self.gram = (self.mass + _SMOOTHING * inside.T @ inside).tocsr()
        truth = np.exp(-30 * ((x1 - 0.3) ** 2 + (x2 - 0.35) ** 2)) - np.exp(-30 * ((x1 - 0.7) ** 2 + (x2 - 0.65) ** 2))
        forward = block_solver(Space(m), Work())
        forward.use(MatrixOperator(self._stiffness(np.exp(self._mean @ truth.ravel()))))
        state = forward.solve(np.full(m, self.cell * _SOURCE), 1e-12)
        self._data = state + noise * np.random.default_rng(0).standard_normal(m)

    def _stiffness(self, conductivity: Vector) -> SparseMatrix:
        return self._jump_t @ _scaled(conductivity, self._jump)

    def _on_faces(self, x: Vector) -> tuple[Vector, ...]:
        """The state's jumps, and the coefficient with its two derivatives."""
        return self._jump @ x[: self._m], *self._coefficient(self._mean @ x[self._m :])

    def objective(self, x: Vector) -> float:
        return inner(self.gradient(x), np.concatenate([x[: self._m] - self._data, x[self._m :]])) / 2

    def gradient(self, x: Vector) -> Vector:
        return np.concatenate([self.cell * (x[: self._m] - self._data), self._beta * (self.gram @ x[self._m :])])

    def constraints(self, x: Vector) -> Vector:
        jumps, value, _, _ = self._on_faces(x)
        return self._jump_t @ (value * jumps) - self.cell * _SOURCE

    def jacobian(self, x: Vector) -> StateControlJacobian:
        jumps, value, slope, _ = self._on_faces(x)
        return StateControlJacobian(self._stiffness(value), self._jump_t @ _scaled(slope * jumps, self._mean))

    def hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix:
        (jumps, _, slope, bend), weights = self._on_faces(x), -(self._jump @ multipliers)
        mixed = self._jump_t @ _scaled(slope * weights, self._mean)
        corner = self._beta * self.gram + self._mean_t @ _scaled(bend * weights * jumps, self._mean)
        return scipy.sparse.block_array([[self.mass, mixed], [mixed.T.tocsr(), corner]], format="csr")
