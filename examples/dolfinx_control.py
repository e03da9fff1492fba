"""Control of −Δy + y³ = u in FEniCSx: [mpiexec -n 2] python examples/dolfinx_control.py [cells a side]"""

import contextlib
import sys

with contextlib.suppress(ImportError):  # Only the third-party wheels on PyPI need this.
    import dolfinx_solver  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import sarc_mf
from sarc_mf.interop import from_dolfinx


def build(size: int) -> sarc_mf.Problem:
    space = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, size, size), ("Lagrange", 1))
    y, u, target, v = fem.Function(space), fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    target.interpolate(lambda x: np.exp(2 * x[0]) * np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
    edge = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))

    objective = ((y - target) ** 2 + 1e-4 * u**2) / 2 * ufl.dx
    residual = (ufl.inner(ufl.grad(y), ufl.grad(v)) + (y**3 - u) * v) * ufl.dx
    return from_dolfinx(objective, residual, y, u, [fem.dirichletbc(0.0, edge, space)])


if __name__ == "__main__":
    problem = build(int(sys.argv[1]) if len(sys.argv) > 1 else 64)
    result = sarc_mf.solve(problem, problem.x0, tol=1e-8)  # y and u now hold the solution.
    if MPI.COMM_WORLD.rank == 0:
        print(result)
