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
from .._model.problem import Problem
from ._case import Case, check_parameters
from ._grid import along, differences, inner, interior_points

_SOURCE = 20.0
_SMOOTHING = 0.01  # The weight of the gradient in the coefficient's H¹ norm.


def _scaled(rows: Vector, matrix: SparseMatrix) -> SparseMatrix:
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def inverse_diffusion(size: int = 64, *, beta: float = 1e-4, noise: float = 0.01) -> Case:
    """Recovery of q in −∇·(exp(q) ∇y) = 20 from noisy values of y.

    Finite volumes on size² interior points, with zero boundary values. The data are the state for a
    q with one hill and one hollow, plus seeded Gaussian noise of standard deviation `noise`. The
    objective is ½‖y − data‖² + β/2 ‖q‖², the last in an H¹ norm, which is also q's metric.
    """
    return _recovery(size, beta, noise, lambda q: (np.exp(q),) * 3)


def positive_diffusion(size: int = 64, *, beta: float = 1e-4, noise: float = 0.01) -> Case:
    """As `inverse_diffusion`, with the coefficient 1 + q kept at 0.5 or more by a bound.

    The true coefficient falls to 0.37 in its hollow, so the bound is active there.
    """
    case = _recovery(size, beta, noise, lambda q: (1 + q, np.ones(q.size), np.zeros(q.size)))
    return replace(case, problem=replace(case.problem, bounds=(np.repeat([-np.inf, -0.5], size * size), np.inf)))


def _recovery(size: int, beta: float, noise: float, coefficient: Callable[[Vector], tuple[Vector, ...]]) -> Case:
    """`coefficient` gives its value and first two derivatives, from q on the cells' faces."""
    check_parameters(size, beta=beta)
    h, (x1, x2) = interior_points(size, 2)
    m, cell, identity = size * size, h * h, scipy.sparse.eye_array(size)

    def on_faces(line: SparseMatrix) -> SparseMatrix:
        return scipy.sparse.vstack([along(line, axis, 2, identity) for axis in range(2)], format="csr")

    jump = on_faces(differences(size))
    mean = _scaled(1 / abs(jump).sum(axis=1), abs(jump))  # A boundary face takes its one neighbour.
    jump_t, mean_t, inside = jump.T.tocsr(), mean.T.tocsr(), on_faces(differences(size)[1:-1])
    mass = cell * scipy.sparse.eye_array(m, format="csr")
    gram = (mass + _SMOOTHING * inside.T @ inside).tocsr()

    def stiffness(conductivity: Vector) -> SparseMatrix:
        return jump_t @ _scaled(conductivity, jump)

    truth = np.exp(-30 * ((x1 - 0.3) ** 2 + (x2 - 0.35) ** 2)) - np.exp(-30 * ((x1 - 0.7) ** 2 + (x2 - 0.65) ** 2))
    forward = block_solver(Space(m), Work())
    forward.use(MatrixOperator(stiffness(np.exp(mean @ truth.ravel()))))
    data = forward.solve(np.full(m, cell * _SOURCE), 1e-12) + noise * np.random.default_rng(0).standard_normal(m)

    def gradient(x: Vector) -> Vector:
        return np.concatenate([cell * (x[:m] - data), beta * (gram @ x[m:])])

    def objective(x: Vector) -> float:
        return inner(gradient(x), np.concatenate([x[:m] - data, x[m:]])) / 2

    def jacobian(x: Vector) -> StateControlJacobian:
        value, slope, _ = coefficient(mean @ x[m:])
        return StateControlJacobian(stiffness(value), jump_t @ _scaled(slope * (jump @ x[:m]), mean))

    def hessian(x: Vector, multipliers: Vector) -> SparseMatrix:
        (_, slope, bend), weights = coefficient(mean @ x[m:]), -(jump @ multipliers)
        mixed = jump_t @ _scaled(slope * weights, mean)
        corner = beta * gram + mean_t @ _scaled(bend * weights * (jump @ x[:m]), mean)
        rows = [[mass, mixed], [mixed.T.tocsr(), corner]]
        return scipy.sparse.block_array(rows, format="csr")

    problem = Problem(
        objective,
        gradient,
        lambda x: jump_t @ (coefficient(mean @ x[m:])[0] * (jump @ x[:m])) - cell * _SOURCE,
        jacobian,
        hessian,
        metric=scipy.sparse.block_diag([mass, gram], format="csr"),
        multiplier_metric=np.full(m, cell),
    )
    return Case(problem, np.zeros(2 * m), (size, size), (size, size))
