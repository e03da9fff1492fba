"""What test_dolfinx.py runs under mpiexec: python dolfinx_jobs.py JOB. Rank 0 prints the answer."""

import contextlib
import dataclasses
import json
import runpy
import sys
from pathlib import Path

with contextlib.suppress(ImportError):
    import h5py  # noqa: F401
with contextlib.suppress(ImportError):
    import dolfinx_solver  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import sarc_mf
from sarc_mf.interop import from_dolfinx, from_pyadjoint

COMM = MPI.COMM_WORLD


def example(name):
    return runpy.run_path(str(Path(__file__).parent.parent / "examples" / f"{name}.py"))


def summary(result, **more):
    counts = dataclasses.asdict(result.counts)
    return {
        "success": result.success,
        "fun": result.fun,
        "nit": result.nit,
        "path": result.history[-1].projector,
        **counts,
        **more,
    }


def norm(expression):
    return np.sqrt(COMM.allreduce(fem.assemble_scalar(fem.form(ufl.inner(expression, expression) * ufl.dx(degree=4)))))


def control(size="96"):
    """Also a sensitivity, against differences of solves, and the same problem in other units."""
    problem = example("dolfinx_control")["build"](int(size))
    x0, result = problem.x0, sarc_mf.solve(problem, problem.x0, tol=1e-8)
    dg = 1e-4 * problem.metric * np.cos(result.x)
    dx = sarc_mf.sensitivity(problem, result).forward(dg)[0]

    def moved(h):
        objective, gradient = (
            (lambda x: problem.objective(x) + h * COMM.allreduce(dg @ x)),
            (lambda x: problem.gradient(x) + h * dg),
        )
        return sarc_mf.solve(dataclasses.replace(problem, objective=objective, gradient=gradient), result, tol=1e-10).x

    error = (moved(1e-2) - moved(-1e-2)) / 2e-2 - dx
    return summary(
        result, error=np.sqrt(COMM.allreduce(error @ error) / COMM.allreduce(dx @ dx)), was_zero=not x0.any()
    )


def inversion():
    names = example("dolfinx_inversion")
    return summary(names["result"], error=names["error"])


def navier_stokes():
    names = example("dolfinx_navier_stokes")
    top = COMM.allreduce(names["flow"].sub(0).collapse().x.array.max(), MPI.MAX)
    return summary(names["result"], lid=top, checked=sarc_mf.check_derivatives(names["problem"], names["result"].x).ok)


def elasticity():
    """A vector state held at a shift, two controls with bounds, an active budget, and then another weight and mesh."""
    square = mesh.create_unit_square(COMM, 12, 12, mesh.CellType.quadrilateral)
    vectors, cells = fem.functionspace(square, ("Lagrange", 1, (2,))), fem.functionspace(square, ("DG", 0))
    y, force, heat, v = fem.Function(vectors), fem.Function(vectors), fem.Function(cells), ufl.TestFunction(vectors)
    left = fem.locate_dofs_geometrical(vectors, lambda x: np.isclose(x[0], 0))
    bcs, beta = [fem.dirichletbc(np.array([0.1, 0.0]), left, vectors)], fem.Constant(square, 1e-2)
    strain, x = ufl.sym(ufl.grad(y)), ufl.SpatialCoordinate(square)
    residual = (ufl.inner(2 * strain, ufl.grad(v)) + (ufl.div(y) - heat) * ufl.div(v) - ufl.inner(force, v)) * ufl.dx
    gap = y - ufl.as_vector([x[0], 0.3 * x[0]])
    objective = (ufl.inner(gap, gap) + beta * (ufl.inner(force, force) + heat**2)) * ufl.dx
    bounds, budget = {heat: (0, lambda x: 0.5 + 0 * x[0]), force: (None, 1.5)}, [(heat * ufl.dx, None, 0.4)]
    problem = from_dolfinx(objective, residual, y, [force, heat], bcs, bounds=bounds, side_constraints=budget)
    checked, untouched = sarc_mf.check_derivatives(problem, problem.x0).ok, norm(y) == 0
    result = sarc_mf.solve(problem, problem.x0, tol=1e-8)
    value, spent = (COMM.allreduce(fem.assemble_scalar(fem.form(each))) for each in (objective, heat * ufl.dx))
    hottest, shift = COMM.allreduce(heat.x.array.max(), MPI.MAX), COMM.allreduce(y.x.array[2 * left].sum()) > 0
    dc = np.zeros(result.multipliers.size)
    dc[-1] = COMM.rank == 0
    slope = COMM.allreduce(problem.gradient(result.x) @ sarc_mf.sensitivity(problem, result).forward(0, dc)[0])
    price = COMM.bcast(result.multipliers[-1])
    beta.value = 1e-1
    checked &= sarc_mf.check_derivatives(problem, result.x).ok
    dearer = sarc_mf.solve(problem, result).fun
    square.geometry.x[:, 0] *= 2
    checked &= sarc_mf.check_derivatives(problem, result.x).ok
    facts = {"value": value, "spent": spent, "hottest": hottest, "dearer": dearer, "slope": slope, "price": price}
    return summary(result, ok=bool(checked and untouched and shift), **facts)


def refusals():
    space = fem.functionspace(square := mesh.create_unit_square(COMM, 2, 2), ("Lagrange", 1))
    y, u, v, other = (
        fem.Function(space),
        fem.Function(space),
        ufl.TestFunction(space),
        fem.functionspace(square, ("DG", 0)),
    )
    objective, residual, messages = (y * y + u * u) * ufl.dx, (y - u) * v * ufl.dx, []
    for arguments, keywords in [
        ((fem.form(objective), residual, y, u), {}),
        ((objective, ufl.TrialFunction(space) * v * ufl.dx, y, u), {}),
        ((objective, residual, y, fem.Constant(square, 1.0)), {}),
        ((objective, residual, y, fem.Function(space)), {}),
        ((objective, residual, y, u, [fem.dirichletbc(0.0, np.zeros(1, np.int32), other)]), {}),
        ((objective, residual, y, u), {"bounds": {v: (0, 1)}}),
    ]:
        try:
            from_dolfinx(*arguments, **keywords)
        except (TypeError, ValueError) as error:
            messages.append(str(error))
    return messages


def pyadjoint():
    """The second time the Riesz map is hidden in a function, as another library's would be."""
    record, answers = example("pyadjoint_reduced")["record"], []
    for size, hidden in ((16, False), (48, False), (48, True)):
        functional, u = record(size)
        if hidden:
            functional.controls[0].riesz_map = {
                "riesz_representation": lambda dual, u=u: u._ad_convert_riesz(dual, {"riesz_representation": "L2"})
            }
        problem = from_pyadjoint(functional)
        answers.append(summary(sarc_mf.solve(problem, problem.x0), top=u.x.array.max()))
    problem = from_pyadjoint(record(16)[0], hessian=False, bounds=(None, 10))
    result = sarc_mf.solve(problem, problem.x0, hessian_approximation="lbfgs")
    return [*answers, summary(result, top=result.x.max())]


def diverging_tape():
    """Bratu's equation has no solution once its factor passes 6.8. The target lies near that fold."""
    import dolfinx_adjoint
    import pyadjoint

    answers = []
    for raises in (True, False):
        pyadjoint.get_working_tape().clear_tape()
        space = fem.functionspace(square := mesh.create_unit_square(MPI.COMM_SELF, 8, 8), ("Lagrange", 1))
        y, u, v = dolfinx_adjoint.Function(space), dolfinx_adjoint.Function(space), ufl.TestFunction(space)
        u.x.array[:] = 3
        edge = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
        direct = {"ksp_type": "preonly", "pc_type": "lu"}
        newton = {**direct, "snes_rtol": 1e-12, "snes_atol": 1e-13, "snes_error_if_not_converged": raises}
        solver = dolfinx_adjoint.NonlinearProblem(
            (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * ufl.exp(y) * v) * ufl.dx,
            y,
            bcs=[fem.dirichletbc(0.0, edge, space)],
            petsc_options=newton,
            adjoint_petsc_options=direct,
            tlm_petsc_options=direct,
        )
        solver.solve()
        x = ufl.SpatialCoordinate(square)
        gap = y - 1.1 * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        cost = dolfinx_adjoint.assemble_scalar((gap**2 + 1e-3 * (u - 6) ** 2) * ufl.dx(degree=4))
        control = pyadjoint.Control(u, riesz_map={"riesz_representation": "L2"})
        problem = from_pyadjoint(pyadjoint.ReducedFunctional(cost, control))
        x0, has_failed = problem.x0, False
        try:
            problem.objective(10 * x0)
        except sarc_mf.EvaluationError:
            has_failed = True
        answers.append(summary(sarc_mf.solve(problem, x0), has_failed=has_failed))
    return answers


if __name__ == "__main__":
    answer = globals()[sys.argv[1]](*sys.argv[2:])
    if COMM.rank == 0:
        print(json.dumps(answer))
