"""A body force that calms the flow in a driven cavity, with Taylor-Hood elements in FEniCSx."""

import contextlib

with contextlib.suppress(ImportError):  # Only the third-party wheels on PyPI need this.
    import dolfinx_solver  # noqa: F401

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from mpi4py import MPI

import sarc_mf
from sarc_mf.interop import from_dolfinx

square = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
space = fem.functionspace(square, mixed_element([element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]))
flow, force = fem.Function(space), fem.Function(fem.functionspace(square, ("Lagrange", 1, (2,))))
(u, p), (v, q) = ufl.split(flow), ufl.TestFunctions(space)

lid, level = (fem.Function(space.sub(k).collapse()[0]) for k in (0, 1))
lid.interpolate(lambda x: np.array([4 * x[0] * (1 - x[0]) * np.isclose(x[1], 1), 0 * x[0]]))
places = [lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5), lambda x: np.isclose(x[0] + x[1], 0)]
bcs = [  # The velocity on the walls, and the pressure in one corner.
    fem.dirichletbc(value, fem.locate_dofs_geometrical((space.sub(k), value.function_space), places[k]), space.sub(k))
    for k, value in enumerate((lid, level))
]

objective = (ufl.inner(u, u) + 1e-2 * ufl.inner(force, force)) / 2 * ufl.dx
momentum = 0.02 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.grad(u) * u - force, v) - p * ufl.div(v)
residual = (momentum - q * ufl.div(u)) * ufl.dx

problem = from_dolfinx(objective, residual, flow, force, bcs)
result = sarc_mf.solve(problem, problem.x0, tol=1e-8)

if square.comm.rank == 0:
    print(result)
