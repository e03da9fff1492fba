"""A solve across MPI ranks with mpi4py alone: mpiexec -n 2 python examples/mpi_slices.py

The problem is to control −y'' + y³ = u on (0, 1). Each rank holds one stretch of the grid, and its
slice of x is its own y followed by its own u. The ranks exchange one value with each neighbour.
"""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.linalg import solve_banded
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator

import sarc_mf

BETA = 1e-4


def build(comm: Any, counts: list[int]) -> tuple[sarc_mf.Problem, np.ndarray]:
    """Rank k holds counts[k] grid points, which may be none."""
    m, h = counts[comm.rank], 1 / (sum(counts) + 1)
    target = 2 * np.sin(2 * np.pi * h * (sum(counts[: comm.rank]) + np.arange(1, m + 1)))
    left = next((k for k in reversed(range(comm.rank)) if m and counts[k]), MPI.PROC_NULL)
    right = next((k for k in range(comm.rank + 1, comm.size) if m and counts[k]), MPI.PROC_NULL)

    def stiffness(y: np.ndarray) -> np.ndarray:
        padded = np.pad(y.ravel(), 1)
        comm.Sendrecv(padded[1:2].copy(), left, recvbuf=padded[-1:], source=right)
        comm.Sendrecv(padded[-2:-1].copy(), right, recvbuf=padded[:1], source=left)
        return -np.diff(padded, 2) / h

    def jacobian(x: np.ndarray) -> sarc_mf.StateControlJacobian:
        reaction = 3 * h * x[:m] ** 2
        bands = np.array([np.full(m, -1 / h), 2 / h + reaction, np.full(m, -1 / h)])

        def state(v: np.ndarray) -> np.ndarray:
            return stiffness(v) + reaction * v.ravel()

        def own_block_inverse(r: np.ndarray) -> np.ndarray:
            return solve_banded((1, 1), bands, r) if m else r

        return sarc_mf.StateControlJacobian(
            LinearOperator((m, m), state, state, dtype=float),
            diags_array(np.full(m, -h)),  # A matrix is this rank's own diagonal block.
            preconditioner=LinearOperator((m, m), own_block_inverse, dtype=float),
        )

    weights, desired = h * np.repeat([1, BETA], m), np.concatenate([target, np.zeros(m)])
    problem = sarc_mf.Problem(
        objective=lambda x: comm.allreduce(weights @ (x - desired) ** 2) / 2,
        gradient=lambda x: weights * (x - desired),
        constraints=lambda x: stiffness(x[:m]) + h * (x[:m] ** 3 - x[m:]),
        jacobian=jacobian,
        hessian=lambda x, lam: diags_array(weights - np.pad(6 * h * x[:m] * lam, (0, m))),
        metric=h,
        multiplier_metric=h,
        comm=comm,
    )
    return problem, np.zeros(2 * m)


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    result = sarc_mf.solve(*build(world, [len(part) for part in np.array_split(range(400), world.size)]), tol=1e-8)
    if world.rank == 0:
        print(result)
