"""The logarithm of a conductivity from one potential, in FEniCSx, with bounds and a known mean."""

import contextlib

with contextlib.suppress(ImportError):  # Only the third-party wheels on PyPI need this.
    import dolfinx_solver  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import sarc_mf
from sarc_mf.interop import from_dolfinx

square = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
space, coefficients = (fem.functionspace(square, ("Lagrange", degree)) for degree in (2, 1))
y, m, v, x = fem.Function(space), fem.Function(coefficients), ufl.TestFunction(space), ufl.SpatialCoordinate(square)
edge = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
bcs, dx = [fem.dirichletbc(0.0, edge, space)], ufl.dx(degree=4)

# The data are exact: the source is made for this potential and this coefficient, whose mean is zero.
data, truth = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]), 0.5 * ufl.cos(np.pi * x[0]) * ufl.cos(np.pi * x[1])
source = -ufl.div(ufl.exp(truth) * ufl.grad(data))
objective = ((y - data) ** 2 + 1e-8 * ufl.inner(ufl.grad(m), ufl.grad(m))) / 2 * dx
residual = (ufl.exp(m) * ufl.inner(ufl.grad(y), ufl.grad(v)) - source * v) * dx
p, q = ufl.TrialFunction(coefficients), ufl.TestFunction(coefficients)
h1 = (p * q + ufl.inner(ufl.grad(p), ufl.grad(q))) * dx

problem = from_dolfinx(objective, residual, y, m, bcs, bounds=(-1, 1), side_constraints=[(m * dx, 0, 0)], metric=h1)
result = sarc_mf.solve(problem, problem.x0)

error = np.sqrt(square.comm.allreduce(fem.assemble_scalar(fem.form((m - truth) ** 2 * dx))))
if square.comm.rank == 0:
    print(result, f"\nerror in the coefficient: {error:.4f}")
