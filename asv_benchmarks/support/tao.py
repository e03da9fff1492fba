"""The PETSc example by TAO's LCL, with the multigrid that sarc_mf uses across ranks."""

import contextlib
import math
import time
from typing import Any, NamedTuple

import numpy as np

from sarc_mf import Problem

with contextlib.suppress(ImportError):  # asv imports every module, also where PETSc is missing.
    from petsc4py import PETSc

    from sarc_mf.interop._petsc.solvers import HYPRE, options


class Setting(NamedTuple):
    objective: float  # The objective's factor, beyond the inverse of a cell's volume.
    rtol: float  # Of LCL's linear solves.
    phase_2: int  # Its quasi-Newton steps for each linearisation.


def _multigrid_cg(matrix: Any, solver: Any) -> None:
    """The hierarchy is kept, as ours is."""
    solver.setType("cg")
    solver.setOperators(matrix)
    solver.getPC().setType("hypre")
    solver.getPC().setOptionsPrefix("peer_")
    with options(HYPRE, "peer_"):
        solver.getPC().setFromOptions()
    solver.getPC().setReusePreconditioner(True)


class Lcl:
    """It is stopped as soon as our test holds, and the time that this test takes is not its own."""

    def __init__(self, problem: Problem, x0: np.ndarray, setting: Setting, tol: float) -> None:
        self._problem, self._m, self._tol, self._setting = problem, x0.size // 2, tol, setting
        self._cell, self._x = float(problem.metric), PETSc.Vec().createWithArray(x0.copy())
        self._state = problem.jacobian(x0).state._matrix
        self._checker, self._checking, self.iterations, self.objective = PETSc.KSP().create(), 0.0, 0, math.nan
        _multigrid_cg(self._state.copy(), self._checker)
        self._checker.setTolerances(1e-10)
        self._checker.setUp()

    def _value(self, tao: Any, x: Any, gradient: Any) -> float:
        factor, point = self._setting.objective / self._cell, x.getArray(readonly=True)
        gradient.setArray(factor * self._problem.gradient(point))
        return factor * self._problem.objective(point)

    def _constraints(self, tao: Any, x: Any, c: Any) -> None:
        c.setArray(self._problem.constraints(x.getArray(readonly=True)) / self._cell)

    def _linearise(self, tao: Any, x: Any, state: Any, *others: Any) -> None:
        self._problem.jacobian(x.getArray(readonly=True)).state._matrix.copy(state, PETSc.Mat.Structure.SAME)
        state.scale(1 / self._cell)

    def _error(self, x: np.ndarray) -> float:
        problem, m = self._problem, self._m

        def norm(dual: np.ndarray) -> float:
            return math.sqrt(problem.comm.allreduce(np.sum(dual * dual)) / self._cell)

        if (violation := norm(problem.constraints(x))) > self._tol:
            return violation
        gradient, state = problem.gradient(x), problem.jacobian(x).state._matrix
        self._checker.setOperators(state)
        self._checker.solve(PETSc.Vec().createWithArray(gradient[:m]), multipliers := state.createVecRight())
        return norm(gradient[m:] + self._cell * multipliers.array)

    def _monitor(self, tao: Any, limit: float) -> None:
        start, x = time.perf_counter(), tao.getSolution().getArray(readonly=True)
        is_solved, self.iterations = self._error(x) <= self._tol, tao.getIterationNumber()
        PETSc.garbage_cleanup(tao.getComm())
        if is_solved:
            self.objective = self._problem.objective(x)
        self._checking += time.perf_counter() - start
        if is_solved or self._problem.comm.bcast(start - self._checking > limit):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    def seconds(self, limit: float) -> float:
        """Infinite if it has not passed within the limit."""
        start, tao, m, first = time.perf_counter(), PETSc.TAO().create(), self._m, self._x.getOwnershipRange()[0]
        design = PETSc.Mat().createConstantDiagonal(self._state.getSizes(), -1.0)
        tao.setType("lcl")
        tao.setSolution(self._x)
        tao.setStateDesignIS(*(PETSc.IS().createStride(m, first + k * m, 1) for k in range(2)))
        tao.setObjectiveGradient(self._value, self._x.duplicate())
        tao.setConstraints(self._constraints, self._state.createVecLeft())
        tao.setJacobianState(self._linearise, self._state, self._state, None)
        tao.setJacobianDesign(lambda *arguments: None, design)
        tao.setTolerances(0.0, 0.0, 0.0)
        tao.setMonitor(lambda tao: self._monitor(tao, start + limit))
        with options({"tao_lcl_phase2_niter": self._setting.phase_2, "tao_max_it": 1000}):
            tao.setFromOptions()
        _multigrid_cg(self._state, tao.getKSP())
        tao.getKSP().setTolerances(self._setting.rtol)
        self._state.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._state.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        tao.solve()
        return time.perf_counter() - start - self._checking if math.isfinite(self.objective) else math.inf
