"""What test_mpi.py runs under mpiexec: python mpi_jobs.py JOB [ARGUMENT ...]. Rank 0 prints every rank's answer."""

import dataclasses
import json
import os
import runpy
import sys
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pyamg
import scipy.sparse
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator

import sarc_mf
from sarc_mf.interop import from_petsc
from sarc_mf.interop._petsc.matrix import PetscMatrix


class Yielding(MPI.Intracomm):
    """MPICH waits by spinning, so with more ranks than cores each message would take a whole time slice."""

    def _wait(self, *requests):
        while not MPI.Request.Testall(requests):
            os.sched_yield()

    def Allreduce(self, mine, totals):
        self._wait(self.Iallreduce(mine, totals))

    def Sendrecv(self, sendbuf, dest, recvbuf, source):
        self._wait(self.Irecv(recvbuf, source), self.Isend(sendbuf, dest))

    def allreduce(self, value, op=MPI.SUM):
        mine, total = np.array([value], float), np.zeros(1)
        self._wait(self.Iallreduce(mine, total, op))
        return total[0]


COMM = Yielding(MPI.COMM_WORLD) if MPI.COMM_WORLD.size > 2 else MPI.COMM_WORLD
LAST = COMM.rank == COMM.size - 1
EXAMPLES = Path(__file__).parent.parent / "examples"
build = runpy.run_path(str(EXAMPLES / "mpi_slices.py"))["build"]
SLICES = {1: [60], 2: [13, 47], 3: [25, 0, 35]}[COMM.size]  # Uneven, and one empty.
PROBLEM, X0 = build(COMM, SLICES)
M = SLICES[COMM.rank]


def outcome(problem, x0=X0, **options):
    result = sarc_mf.solve(problem, x0, **{"tol": 1e-8, **options})
    return {"status": result.status.value, "fun": result.fun, "nit": result.nit, "y": result.x[:M].tolist()}


def raised(action):
    try:
        action()
    except BaseException as error:
        return f"{type(error).__name__}: {error}"
    return "nothing"


def variants(problem, m):
    def bare(x):
        j = problem.jacobian(x)
        return LinearOperator(j.shape, j.matvec, j.rmatvec, dtype=float)

    def mass(size):
        return LinearOperator((size, size), lambda v: v / 61, dtype=float)

    def budgeted():
        """A mean control of 5, in a row that the last rank owns."""
        comm, row = problem.comm or MPI.COMM_SELF, np.repeat([0, 1 / 61], m)
        own = int(comm.rank == comm.size - 1)

        def total(value):
            return comm.allreduce(float(value))

        further = LinearOperator(
            (own, 2 * m), lambda v: np.full(own, total(row @ v)), lambda w: total(w.sum()) * row, dtype=float
        )

        def jacobian(x):
            j = problem.jacobian(x)
            return sarc_mf.StateControlJacobian(j.state, j.control, j.preconditioner, further_rows=further)

        return dataclasses.replace(
            problem,
            constraints=lambda x: np.r_[problem.constraints(x), further @ x - 5],
            jacobian=jacobian,
            hessian=lambda x, lam: problem.hessian(x, lam[:m]),
        )

    def solve_state(y, u):
        """A poor one, which the solver must mend by Newton's method."""
        return y

    top = np.repeat([np.inf, 40], m)
    return {
        "further row": (budgeted(), {}),
        "blocks": (problem, {}),
        "bare": (dataclasses.replace(problem, jacobian=bare), {}),
        "operator metrics": (dataclasses.replace(problem, metric=mass(2 * m), multiplier_metric=mass(m)), {}),
        "differences": (dataclasses.replace(problem, hessian=None), {}),
        "sr1": (dataclasses.replace(problem, hessian=None), {"hessian_approximation": "sr1"}),
        "bounds": (dataclasses.replace(problem, bounds=(-np.inf, top)), {}),
        "inequalities": (
            dataclasses.replace(problem, bounds=(-top, top), constraint_bounds=(0, 0.1), hessian=None),
            {},
        ),
        "secants": (sarc_mf.Problem(problem.objective, problem.gradient, bounds=(-0.3, 0.3), comm=problem.comm), {}),
        "solve_state": (dataclasses.replace(problem, solve_state=solve_state, bounds=(-top, top)), {}),
        "small memory": (problem, {"lanczos_memory": 500, "check_curvature": True}),
    }


def solves():
    answers = {name: outcome(problem, **options) for name, (problem, options) in variants(PROBLEM, M).items()}
    answers["warm"] = outcome(PROBLEM, sarc_mf.solve(PROBLEM, X0, tol=1e-3))
    return answers


def serial_solves():
    problem, x0 = build(MPI.COMM_SELF, [60])
    problem = dataclasses.replace(problem, comm=None)
    answers = {name: outcome(each, x0, **options) for name, (each, options) in variants(problem, 60).items()}
    return {**answers, "warm": outcome(problem, sarc_mf.solve(problem, x0, tol=1e-3))}


def on_last_rank(name, call, change):
    """The problem, with one callback's result changed at one call, on the last rank only."""
    function, calls = getattr(PROBLEM, name), []

    def changed(*arguments):
        calls.append(1)
        value = function(*arguments)
        return change(value) if LAST and len(calls) == call else value

    return dataclasses.replace(PROBLEM, **{name: changed})


def crash(_):
    raise ZeroDivisionError("the mesh is tangled")


def faulty_products(change):
    def jacobian(j):
        state = LinearOperator(j.state.shape, lambda v: change(j.state @ v), j.state.rmatvec, dtype=float)
        return sarc_mf.StateControlJacobian(state, j.control, j.preconditioner)

    return on_last_rank("jacobian", 2, jacobian)


def decisions():
    def slow(value):
        time.sleep(1.5)
        return value

    def assembled(x):
        return sarc_mf.StateControlJacobian(scipy.sparse.eye_array(M), scipy.sparse.eye_array(M))

    def solving(problem, x0=X0, **options):
        return raised(lambda: sarc_mf.solve(problem, x0, **options))

    return {
        "stop": outcome(PROBLEM, callback=lambda progress: LAST and progress.nit == 2),
        "time": outcome(on_last_rank("gradient", 2, slow), time_limit=1.0),
        **{
            f"NaN {name}": outcome(on_last_rank(name, 3, lambda v: v * np.nan))
            for name in ("objective", "gradient", "constraints", "hessian")
        },
        "NaN product": outcome(faulty_products(lambda v: v * np.nan)),
        **{
            f"crash {name}": solving(on_last_rank(name, 2, crash))
            for name in ("objective", "gradient", "constraints", "jacobian", "hessian")
        },
        "crash product": solving(faulty_products(crash)),
        "crash callback": solving(PROBLEM, callback=lambda progress: LAST and crash(progress)),
        "shape": solving(on_last_rank("gradient", 1, lambda g: g[1:])),
        "x0": solving(PROBLEM, X0 + (np.nan if LAST else 0)),
        "bounds": solving(dataclasses.replace(PROBLEM, bounds=(2 * LAST, 1))),
        "metric": solving(dataclasses.replace(PROBLEM, metric=1.0 - LAST)),
        "pyamg": solving(dataclasses.replace(PROBLEM, jacobian=assembled)),
        "differences": solving(dataclasses.replace(PROBLEM, gradient=None)),
        "right check": sarc_mf.check_derivatives(PROBLEM, X0).ok,
        "wrong check": str(
            sarc_mf.check_derivatives(dataclasses.replace(PROBLEM, hessian=lambda x, lam: PROBLEM.hessian(x, -lam)), X0)
        ),
    }


def verbose():
    return outcome(PROBLEM, verbose=True)


def checkpointed(path, kind="blocks", fatal_rank="-1", fatal_write="0"):
    """One rank may die just before it renames a file into place."""
    replace, writes, resumed = os.replace, [], []

    def fatal(*arguments):
        writes.append(1)
        if (COMM.rank, len(writes)) == (int(fatal_rank), int(fatal_write)):
            os.kill(os.getpid(), 9)
        replace(*arguments)

    os.replace = fatal
    problem, answer = variants(PROBLEM, M)[kind][0], {}
    error = raised(lambda: answer.update(outcome(problem, checkpoint=path, resume=True, callback=resumed.append)))
    return {**answer, "error": error, "first": resumed[0].nit if resumed else None}


def sensitivities():
    """The error against differences of solves, without bounds and with them."""
    dg, dc, errors = 1e-4 * np.cos(np.arange(2 * M)), 1e-4 * np.ones(M), []
    for problem in (
        PROBLEM,
        dataclasses.replace(PROBLEM, bounds=(np.repeat([-np.inf, -25], M), np.repeat([np.inf, 40], M))),
    ):

        def moved(h, p=problem):
            functions = {
                "objective": lambda x: p.objective(x) + h * COMM.allreduce(dg @ x),
                "gradient": lambda x: p.gradient(x) + h * dg,
                "constraints": lambda x: p.constraints(x) + h * dc,
            }
            return sarc_mf.solve(dataclasses.replace(p, **functions), X0, tol=1e-11)

        dx = sarc_mf.sensitivity(problem, result := moved(0)).forward(dg, dc)[0]
        error = (moved(1e-3).x - moved(-1e-3).x) / 2e-3 - dx
        errors += [np.sqrt(COMM.allreduce(error @ error) / COMM.allreduce(dx @ dx))]
    return {"errors": errors, "active": int(COMM.allreduce(np.count_nonzero(result.bound_multipliers)))}


def unsummed():
    """The objective as a rank's own share, and the problem in other units with no tol."""
    share = dataclasses.replace(PROBLEM, objective=lambda x: PROBLEM.objective(x) * (COMM.rank + 1) / 3)
    tiny = dataclasses.replace(
        PROBLEM,
        objective=lambda x: 1e-9 * PROBLEM.objective(x),
        gradient=lambda x: 1e-9 * PROBLEM.gradient(x),
        hessian=lambda x, lam: PROBLEM.hessian(x, 1e9 * lam) * 1e-9,
    )
    return {"message": sarc_mf.solve(share, X0).message, "tiny": outcome(tiny, tol=None), "plain": outcome(PROBLEM)}


def petsc_multigrid(size):
    """The example as it is, with a tiny objective, and in one process with no communicator."""
    problem, x0 = runpy.run_path(str(EXAMPLES / "petsc_multigrid.py"))["build"](int(size))
    tiny = dataclasses.replace(
        problem,
        objective=lambda x: 1e-9 * problem.objective(x),
        gradient=lambda x: 1e-9 * problem.gradient(x),
        hessian=lambda x, lam: 1e-9 * problem.hessian(x, 1e9 * lam),
    )
    with mock.patch.object(PetscMatrix, "multigrid", autospec=True, side_effect=PetscMatrix.multigrid) as gamg:
        results = [sarc_mf.solve(problem, x0, tol=1e-8), sarc_mf.solve(tiny, x0)]
        if COMM.size == 1:
            results.append(sarc_mf.solve(dataclasses.replace(problem, comm=None), x0, tol=1e-8))
    return [
        [r.success, r.history[-1].projector, r.counts.v_cycles, r.counts.krylov_iterations, gamg.called]
        for r in results
    ]


def petsc_without_factors():
    """A state block with zeros on its diagonal, which by default is factorised."""
    from petsc4py import PETSc

    state = PETSc.Mat().createAIJ((8 * COMM.size,) * 2, nnz=1)
    for row in range(*state.getOwnershipRange()):
        state[row, row ^ 1] = 2.0 + row
    state.assemble()
    block, control = from_petsc(state), -scipy.sparse.eye_array(8)
    problem = sarc_mf.Problem(
        lambda x: COMM.allreduce((x - 1) @ (x - 1)),
        lambda x: 2 * (x - 1),
        lambda x: block @ x[:8] - x[8:],
        lambda x: sarc_mf.StateControlJacobian(block, control),
        lambda x, lam: 2 * scipy.sparse.eye_array(16),
        comm=COMM,
    )
    results = [sarc_mf.solve(problem, np.zeros(16), linear_solver=option) for option in ("auto", "iterative")]
    return [[result.success, result.fun, result.counts.factorisations] for result in results]


def petsc(size):
    """The example's optimum, the NumPy memory that its solve holds, and the adapter against SciPy."""
    from petsc4py import PETSc

    problem, x0 = runpy.run_path(str(EXAMPLES / "petsc_multigrid.py"))["build"](int(size))
    sarc_mf.solve(problem, x0, tol=1e-8)  # Compiling a kernel does not count.
    tracemalloc.start()
    result = sarc_mf.solve(problem, x0, tol=1e-8)
    peak = tracemalloc.get_traced_memory()[1]
    dense = np.random.default_rng(0).random((9, 9)) + 5 * np.eye(9)
    matrix, solver = PETSc.Mat().createAIJ((9, 9), nnz=9), PETSc.KSP().create()
    own, v = slice(*matrix.getOwnershipRange()), np.arange(9.0)
    matrix[own, :] = dense[own]
    matrix.assemble()
    solver.setOperators(matrix)
    solver.getPC().setType("jacobi")
    solver.setTolerances(1e-13)
    pairs = [(matrix, dense), (solver, np.linalg.inv(dense)), (solver.getPC(), np.diag(1 / dense.diagonal()))]
    error = max(
        abs(product(v[own]) - expected[own]).max()
        for operator, reference in ((from_petsc(thing), reference) for thing, reference in pairs)
        for product, expected in ((operator.matvec, reference @ v), (operator.rmatvec, v @ reference))
    )
    raw = raised(lambda: sarc_mf.solve(dataclasses.replace(problem, hessian=lambda x, lam: matrix), x0))
    return {"fun": result.fun, "nit": result.nit, "peak": peak, "adapter": error, "raw": raw}


def _laplacian(side, comm, shares):
    """This rank's rows of a five-point Laplacian, and that as a matrix for the solver."""
    from petsc4py import PETSc

    whole = scipy.sparse.csr_array(pyamg.gallery.poisson((side, side)))
    if comm is None:
        return slice(None), whole
    ends = np.round(side**2 * np.cumsum([0, *shares]) / sum(shares)).astype(int)
    own = slice(*ends[comm.rank : comm.rank + 2])
    rows, sizes = whole[own], ((own.stop - own.start, side**2),) * 2
    return own, from_petsc(PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data)))


def petsc_problems(comm, side=56):
    """Variants of −Δy + y³ = u, with slices as uneven as the others'."""
    from petsc4py import PETSc

    own, stiffness = _laplacian(side, comm, SLICES)
    cell, total = 1 / (side + 1) ** 2, (comm or MPI.COMM_SELF).allreduce
    x1, x2 = (each.ravel()[own] for each in np.meshgrid(*[np.arange(1, side + 1) / (side + 1)] * 2))
    m, target = x1.size, np.sin(2 * np.pi * x1 * x2)
    reused = None if comm is None else stiffness._matrix.copy()

    def state(y):
        """The same PETSc matrix each time, with other entries."""
        if comm is None:
            return stiffness + scipy.sparse.diags_array(3 * cell * y**2)
        stiffness._matrix.copy(reused)
        reused.setDiagonal(PETSc.Vec().createWithArray(3 * cell * y**2), addv=True)
        return from_petsc(reused)

    def tracking(beta=1e-3, acts=1.0, budget=None, concave=0.0, **keywords):
        weights, desired = cell * np.r_[1 - concave * (x1 < 0.3), np.full(m, beta)], np.r_[target, np.zeros(m)]
        control, row = scipy.sparse.diags_array(-cell * acts * np.ones(m)), np.repeat([0, cell], m)
        rows = int(budget is not None and (comm is None or LAST))
        further = LinearOperator(
            (rows, 2 * m), lambda v: np.full(rows, total(row @ v)), lambda w: total(w.sum()) * row, dtype=float
        )
        if budget is not None:
            keywords["constraint_bounds"] = np.r_[np.zeros(m), [-np.inf] * rows], np.r_[np.zeros(m), [budget] * rows]
        return sarc_mf.Problem(
            lambda x: total(weights @ (x - desired) ** 2) / 2,
            lambda x: weights * (x - desired),
            lambda x: np.r_[stiffness @ x[:m] + cell * x[:m] ** 3 + control @ x[m:], further @ x],
            lambda x: sarc_mf.StateControlJacobian(
                state(x[:m]), control, further_rows=None if budget is None else further if comm else row
            ),
            lambda x, lam: scipy.sparse.diags_array(weights - np.pad(6 * cell * x[:m] * lam[:m], (0, m))),
            metric=cell,
            multiplier_metric=np.r_[np.full(m, cell), [1.0] * rows],
            comm=comm,
            **keywords,
        )

    def obstacle():
        return sarc_mf.Problem(
            lambda y: total(y @ (stiffness @ y) / 2 - 8 * cell * y.sum()),
            lambda y: stiffness @ y - 8 * cell,
            hessian=lambda y, lam: stiffness,
            bounds=(-np.inf, 0.3),
            metric=cell,
            comm=comm,
        )

    capped, zeros = (-np.inf, np.repeat([0.1, np.inf], m)), np.zeros(2 * m)
    return {
        "state bound": (tracking(bounds=capped), zeros, {}),
        "and a budget": (tracking(budget=1.0, bounds=capped), zeros, {}),
        "half controlled": (tracking(1e-8, x1 < 0.5), zeros, {}),
        "boundary": (tracking(1e-8, np.minimum(x1, 1 - x2) < 1.5 / (side + 1)), zeros, {}),
        "obstacle": (obstacle(), zeros[:m], {}),
        "nonconvex": (tracking(concave=3.0, bounds=(np.repeat([-0.1, -np.inf], m), capped[1])), zeros, {}),
    }


def petsc_paths(side, alone=""):
    """Also the slope of the optimum along a sensitivity, and a second solve with what the first has set up."""
    answers, comm = {}, None if alone else COMM
    for name, (problem, x0, options) in petsc_problems(comm, int(side)).items():
        solver = sarc_mf.Solver(problem, x0, tol=1e-7, **options)
        while not solver.done:
            solver.step()
        result, dg = solver.result(), 1e-5 * problem.gradient(x0) + 1e-5 * problem.metric
        dx = sarc_mf.sensitivity(problem, result).forward(dg)[0]
        again = solver.resolve(
            dataclasses.replace(
                problem,
                objective=lambda x, p=problem, dg=dg: p.objective(x) + COMM.allreduce(dg @ x),
                gradient=lambda x, p=problem, dg=dg: p.gradient(x) + dg,
            )
        )
        answers[name] = {
            "solved": result.success and again.success,
            "path": result.history[-1].projector,
            "values": [result.fun, again.fun],
            "response": COMM.allreduce(dg @ dx),
            "nit": [result.nit, again.nit],
            "advice": result.advice,
        }
    return answers


def stepper_fit(alone=""):
    """The first state of a heat equation from its last. The second rank has no control, and all have little memory."""
    comm = None if alone else COMM
    own, stiffness = _laplacian(12, comm, SLICES)
    truth = np.sin(np.arange(144.0) / 20)[own]
    sources = np.flatnonzero(np.arange(144)[own] < 30)

    def step(y, u, k):
        y = y - 0.1 * (stiffness @ y) - 0.05 * y**3
        y[sources] += 0.1 * u
        return y

    def adjoint(y, u, k, w):
        return w - 0.1 * (stiffness @ w) - 0.15 * y**2 * w, 0.1 * w[sources]

    def tangent(y, u, k, dy, du):
        dy = dy - 0.1 * (stiffness @ dy) - 0.15 * y**2 * dy
        dy[sources] += 0.1 * du
        return dy

    run = sarc_mf.Stepper(step, adjoint, tangent, initial=0 * truth, steps=12, memory=3000, comm=comm)
    data = run(truth[sources])
    problem = sarc_mf.Problem.least_squares(lambda u: run(u) - data, run.jacobian, regulariser=1e-3, comm=comm)
    result = sarc_mf.solve(problem, np.zeros(sources.size), tol=1e-8)
    return [result.success, result.fun, sarc_mf.check_derivatives(problem, result.x).ok]


if __name__ == "__main__":
    answers = COMM.gather(globals()[sys.argv[1]](*sys.argv[2:]))
    if COMM.rank == 0:
        print(json.dumps(answers))
