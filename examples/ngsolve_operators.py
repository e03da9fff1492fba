"""NGSolve with its own operators and preconditioner: no matrix is converted to SciPy.

Control of −Δy + y + y³ = u with natural boundary conditions and second-order elements. The targets
are made so that the solution is y = cos πx₁ cos πx₂.
"""

from typing import Any

import ngsolve as ng
import numpy as np
from scipy.sparse.linalg import LinearOperator

import sarc_mf

BETA = 1e-3

space = ng.H1(ng.Mesh(ng.unit_square.GenerateMesh(maxh=0.06)), order=2)
trial, test = space.TnT()
m = space.ndof


def function(values: np.ndarray) -> ng.GridFunction:
    result = ng.GridFunction(space)
    result.vec.FV().NumPy()[:] = values
    return result


def interpolated(expression: Any) -> np.ndarray:
    result = ng.GridFunction(space)
    result.Set(expression)
    return result.vec.FV().NumPy().copy()


def operator(matrix: Any) -> LinearOperator:
    """A symmetric NGSolve matrix or preconditioner, by its products."""
    source, image = ng.GridFunction(space).vec, ng.GridFunction(space).vec

    def product(v: np.ndarray) -> np.ndarray:
        source.FV().NumPy()[:] = v.ravel()
        image.data = matrix * source
        return image.FV().NumPy().copy()

    return LinearOperator((m, m), product, product, dtype=float)


def assembled(integrand: Any) -> LinearOperator:
    return operator(ng.BilinearForm(integrand * ng.dx(bonus_intorder=4)).Assemble().mat)


def two_blocks(first: LinearOperator, second: LinearOperator) -> LinearOperator:
    def product(v: np.ndarray) -> np.ndarray:
        return np.concatenate([first @ v.ravel()[:m], second @ v.ravel()[m:]])

    return LinearOperator((2 * m, 2 * m), product, product, dtype=float)


linear = ng.BilinearForm((ng.grad(trial) * ng.grad(test) + trial * test) * ng.dx)
bddc = ng.Preconditioner(linear, "bddc")
stiffness, preconditioner, gram = operator(linear.Assemble().mat), operator(bddc.mat), assembled(trial * test)

exact = ng.cos(np.pi * ng.x) * ng.cos(np.pi * ng.y)
desired = np.concatenate([interpolated(exact), interpolated((2 * np.pi**2 + 1) * exact + exact**3)])
weights = two_blocks(gram, BETA * gram)


def constraints(x: np.ndarray) -> np.ndarray:
    y = function(x[:m])
    cube = ng.LinearForm(y * y * y * test * ng.dx(bonus_intorder=4)).Assemble()
    return stiffness @ x[:m] + cube.vec.FV().NumPy() - gram @ x[m:]


def jacobian(x: np.ndarray) -> sarc_mf.StateControlJacobian:
    y = function(x[:m])
    return sarc_mf.StateControlJacobian(stiffness + assembled(3 * y * y * trial * test), -gram, preconditioner)


problem = sarc_mf.Problem(
    objective=lambda x: (x - desired) @ (weights @ (x - desired)) / 2,
    gradient=lambda x: weights @ (x - desired),
    constraints=constraints,
    jacobian=jacobian,
    hessian=lambda x, lam: two_blocks(
        gram - assembled(6 * function(x[:m]) * function(lam) * trial * test), BETA * gram
    ),
    metric=two_blocks(gram, gram),
    multiplier_metric=gram,
)
result = sarc_mf.solve(problem, np.zeros(2 * m), tol=1e-8)
error = np.sqrt(ng.Integrate((function(result.x[:m]) - exact) ** 2, space.mesh, order=8))
print(f"{result}\nThe state's L2 error is {error:.1e}.")
