"""semilinear3d on a PETSc DMDA with algebraic multigrid: mpiexec -n 2 python examples/petsc_multigrid.py 64

The argument is the number of grid points a side. The solver sets up multigrid by itself: PETSc's across ranks.
"""

import sys

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import diags_array

import sarc_mf
from sarc_mf.interop import from_petsc

BETA = 1e-4


def stiffness_matrix(grid: PETSc.DMDA, h: float) -> PETSc.Mat:
    """h³ times the seven-point negative Laplacian, from this rank's rows."""
    ghost_starts, ghost_sizes = grid.getGhostCorners()
    numbers = np.pad(grid.getLGMap().getIndices().reshape(ghost_sizes[::-1]), 1, constant_values=-1)
    own = tuple(slice(a - g + 1, b - g + 1) for (a, b), g in zip(grid.getRanges(), ghost_starts, strict=True))[::-1]
    neighbours = [np.roll(numbers, shift, axis)[own].ravel() for axis in range(3) for shift in (1, -1)]
    columns = np.stack([numbers[own].ravel(), *neighbours], axis=1)  # PETSc skips the −1 of a boundary.
    matrix = grid.createMatrix()
    starts = np.arange(0, columns.size + 1, 7, dtype=PETSc.IntType)
    matrix.setValuesCSR(starts, columns.ravel(), np.tile(h * np.array([6.0] + 6 * [-1]), len(columns)))
    matrix.assemble()
    return matrix


def build(size: int) -> tuple[sarc_mf.Problem, np.ndarray]:
    comm, h = MPI.COMM_WORLD, 1 / (size + 1)
    grid = PETSc.DMDA().create([size] * 3, stencil_width=1, stencil_type="star", comm=comm)
    x3, x2, x1 = np.meshgrid(*(h * np.arange(a + 1, b + 1) for a, b in grid.getRanges()[::-1]), indexing="ij")
    target = (np.exp(2 * x1) * np.sin(2 * np.pi * x1) * np.sin(2 * np.pi * x2) * np.sin(2 * np.pi * x3)).ravel()
    m, cell, matrix = target.size, h**3, stiffness_matrix(grid, h)
    stiffness = from_petsc(matrix)

    def jacobian(x: np.ndarray) -> sarc_mf.StateControlJacobian:
        state, reaction = matrix.copy(), matrix.createVecLeft()
        reaction.setArray(3 * cell * x[:m] ** 2)
        state.setDiagonal(reaction, addv=True)
        return sarc_mf.StateControlJacobian(from_petsc(state), diags_array(np.full(m, -cell)))

    weights, desired = cell * np.repeat([1, BETA], m), np.concatenate([target, np.zeros(m)])
    problem = sarc_mf.Problem(
        objective=lambda x: comm.allreduce(np.sum(weights * (x - desired) ** 2)) / 2,
        gradient=lambda x: weights * (x - desired),
        constraints=lambda x: stiffness @ x[:m] + cell * (x[:m] * x[:m] ** 2 - x[m:]),
        jacobian=jacobian,
        hessian=lambda x, lam: diags_array(weights - np.pad(6 * cell * x[:m] * lam, (0, m))),
        metric=cell,
        multiplier_metric=cell,
        comm=comm,
    )
    return problem, np.zeros(2 * m)


if __name__ == "__main__":
    result = sarc_mf.solve(*build(int(sys.argv[1]) if len(sys.argv) > 1 else 32), tol=1e-8, verbose=True)
    PETSc.Sys.Print(result)
