"""Control of the Poisson equation through a pyadjoint tape, recorded by dolfinx-adjoint."""

import contextlib

import h5py  # noqa: F401  # It must come before dolfinx.

with contextlib.suppress(ImportError):  # Only the third-party wheels on PyPI need this.
    import dolfinx_solver  # noqa: F401

import dolfinx_adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import sarc_mf
from sarc_mf.interop import from_pyadjoint


def record(size: int, riesz: str = "L2") -> tuple[pyadjoint.ReducedFunctional, fem.Function]:
    """The target is an eigenfunction, so the best control is a multiple of it."""
    pyadjoint.get_working_tape().clear_tape()
    square = mesh.create_unit_square(MPI.COMM_SELF, size, size)
    space, x = fem.functionspace(square, ("Lagrange", 1)), ufl.SpatialCoordinate(square)
    y, u = dolfinx_adjoint.Function(space), dolfinx_adjoint.Function(space)
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    edge = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
    direct = {"ksp_type": "preonly", "pc_type": "lu"}
    settings = {f"{kind}petsc_options": direct for kind in ("", "adjoint_", "tlm_")}
    forms = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx, u * v * ufl.dx
    y.solver = dolfinx_adjoint.LinearProblem(*forms, u=y, bcs=[fem.dirichletbc(0.0, edge, space)], **settings)
    y.solver.solve()  # The tape replays it, so it must stay alive.
    target = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    cost = dolfinx_adjoint.assemble_scalar(((y - target) ** 2 + 1e-3 * u**2) / 2 * ufl.dx)
    return pyadjoint.ReducedFunctional(cost, pyadjoint.Control(u, riesz_map={"riesz_representation": riesz})), u


if __name__ == "__main__":
    functional, control = record(32)
    problem = from_pyadjoint(functional)
    print(sarc_mf.solve(problem, problem.x0))
    print("the largest control is", control.x.array.max())
