"""Trilinos ROL's Composite Step, with two AMG V-cycles as the preconditioner of its augmented systems."""

import functools
from typing import Any

import numpy as np
import pyamg
import scipy.sparse

from .reference import Reference


def solve(r: Reference, tol: float, inner_tol: float) -> tuple[np.ndarray, np.ndarray]:
    """The last point and its multipliers, in the sign of f − lam·c. The state block must be symmetric."""
    import pyrol
    from pyrol.vectors import NumPyVector

    class Vector(NumPyVector):
        """The stock vector makes a copy in `axpy` and three passes in `set`, and wakes BLAS threads in `dot`."""

        def axpy(self, factor: float, other: Any) -> None:
            self.array += factor * other.array

        def set(self, other: Any) -> None:
            self.array[:] = other.array

        def dot(self, other: Any) -> float:
            return float(np.einsum("i,i", self.array, other.array))

    def remembered(function: Any) -> Any:
        """ROL asks for products, so the matrix at the latest arguments is kept."""
        last: list[Any] = []

        def call(*arrays: np.ndarray) -> Any:
            if not last or not all(map(np.array_equal, arrays, last[0])):
                last[:] = [array.copy() for array in arrays], function(*arrays)
            return last[1]

        return call

    zero = np.zeros(r.c(r.x0).size)
    jacobian, of_f = remembered(r.jacobian), remembered(lambda x: r.hessian(x, zero))
    of_c = remembered(lambda x, y: r.hessian(x, -y) - of_f(x))

    @functools.cache
    def cycle() -> Any:
        return pyamg.ruge_stuben_solver(scipy.sparse.csr_matrix(jacobian(r.x0)[:, : zero.size])).aspreconditioner()

    class Objective(pyrol.Objective):
        def value(self, x: Any, _: float) -> float:
            return r.f(x.array)

        def gradient(self, out: Any, x: Any, _: float) -> None:
            out.array[:] = r.g(x.array)

        def hessVec(self, out: Any, v: Any, x: Any, _: float) -> None:
            out.array[:] = of_f(x.array) @ v.array

    class Constraint(pyrol.Constraint):
        def value(self, out: Any, x: Any, _: float) -> None:
            out.array[:] = r.c(x.array)

        def applyJacobian(self, out: Any, v: Any, x: Any, _: float) -> None:
            out.array[:] = jacobian(x.array) @ v.array

        def applyAdjointJacobian(self, out: Any, v: Any, x: Any, *_: Any) -> None:
            out.array[:] = jacobian(x.array).T @ v.array

        def applyAdjointHessian(self, out: Any, y: Any, v: Any, x: Any, _: float) -> None:
            out.array[:] = of_c(x.array, y.array) @ v.array

        def applyPreconditioner(self, out: Any, v: Any, *_: Any) -> None:
            out.array[:] = cycle() @ (cycle() @ v.array)

    def parameters(settings: dict[str, Any]) -> Any:
        tree = pyrol.ParameterList()
        for name, value in settings.items():
            tree[name] = parameters(value) if isinstance(value, dict) else value
        return tree

    step = {
        "Initial Radius": 1e3,
        "Optimality System Solver": {"Nominal Relative Tolerance": inner_tol, "Fix Tolerance": False},
        "Tangential Subproblem Solver": {"Iteration Limit": 200, "Relative Tolerance": 1e-2},
    }
    stop = {
        "Gradient Tolerance": tol,
        "Constraint Tolerance": tol,
        "Step Tolerance": 1e-16,
        "Iteration Limit": 100,
    }
    x, y, objective, constraint = Vector(r.x0.copy()), Vector(zero.copy()), Objective(), Constraint()
    problem = pyrol.Problem(objective, x)
    problem.addConstraint("c", constraint, y)
    settings = {"Step": {"Type": "Composite Step", "Composite Step": step}, "Status Test": stop}
    pyrol.Solver(problem, parameters(settings)).solve()
    return x.array, -y.array
