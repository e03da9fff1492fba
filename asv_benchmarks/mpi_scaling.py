"""Run the PETSc example at 64³ on one rank and on two, and write the table of docs/mpi.md."""

import json
import runpy
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path
from typing import Any

import sarc_mf
from sarc_mf._linalg.blocks import solver
from sarc_mf._steps.lanczos import Lanczos

from .support import pages

ROOT = Path(__file__).parent.parent


def measure(multigrid: str) -> None:
    """Runs under mpiexec. The time includes assembly and PETSc's multigrid set-up."""
    from mpi4py import MPI

    build, comm = runpy.run_path(str(ROOT / "examples" / "petsc_multigrid.py"))["build"], MPI.COMM_WORLD
    if multigrid == "GAMG":  # On one rank too, so that the scaling shows.
        solver._is_alone = lambda team: False

    def timed(size: int) -> float:
        start = time.perf_counter()
        sarc_mf.solve(*build(size), tol=1e-8)
        return comm.allreduce(time.perf_counter() - start, op=MPI.MAX)

    timed(24)  # Loads the kernels.
    seconds, extend, in_lanczos = min(timed(64) for _ in range(3)), Lanczos.extend, [0]

    def counted(self: Any, rtol: float) -> None:
        before = self._work.team.reductions
        extend(self, rtol)
        in_lanczos[0] += self._work.team.reductions - before

    Lanczos.extend = counted
    problem, x0 = build(64)
    tracemalloc.start()
    result = sarc_mf.solve(problem, x0, tol=1e-8)
    megabytes, counts = comm.allreduce(tracemalloc.get_traced_memory()[1] / 1e6, op=MPI.MAX), result.counts
    figures = {
        "seconds": f"{seconds:.2f}",
        "peak MB of NumPy arrays on a rank": f"{megabytes:.0f}",
        "objective": f"{result.fun:.10f}",
        "outer iterations": result.nit,
        "Lanczos steps": counts.lanczos_steps,
        "Krylov iterations": counts.krylov_iterations,
        "V-cycles": counts.v_cycles,
        "reductions": counts.reductions,
        "per outer iteration": f"{counts.reductions / result.nit:.0f}",
        "per Lanczos step": f"{in_lanczos[0] / counts.lanczos_steps:.0f}",
    }
    if comm.rank == 0:
        print(json.dumps(figures))


def main() -> None:
    runs = {"1 rank": ("1", "own"), "1 rank, GAMG": ("1", "GAMG"), "2 ranks": ("2", "GAMG")}
    commands = (["mpiexec", "-n", ranks, sys.executable, "-m", __spec__.name, kind] for ranks, kind in runs.values())
    own, one, two = (json.loads(subprocess.check_output(each, cwd=ROOT).splitlines()[-1]) for each in commands)
    text = pages.table(["", *runs], [[name, own[name], one[name], two[name]] for name in one])
    speedup = f"With GAMG, two ranks are {float(one['seconds']) / float(two['seconds']):.2f} times as fast as one."
    pages.publish("mpi.md", "ranks", f"{text}\n\n{speedup} {pages.machine('petsc4py')}")


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
