"""Solve in one process and on several ranks, and write the tables of docs/mpi.md. It needs FEniCSx.

With more ranks than cores, use an MPI that yields while it waits, as Open MPI does.
"""

import json
import os
import resource
import runpy
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

import sarc_mf

from .support import pages

ROOT = Path(__file__).parent.parent
LABELS = [
    "petsc 64",
    "petsc 100",
    "box 32 3",
    "state_bound 28 3",
    "state_bound 200",
    "inversion 96",
    "elasticity 20",
]
MORE_RANKS = 3, 4, 8
# The best three of 12 on a smaller grid: the objective's factor, the solves' tolerance, and the quasi-Newton steps.
TAO_SETTINGS = (1e2, 1e-6, 2), (1e2, 1e-4, 4), (1e4, 1e-6, 2)


def _build(label: str) -> tuple[sarc_mf.Problem, np.ndarray, float | None]:
    name, *sizes = label.split()
    if name == "petsc":
        return *runpy.run_path(str(ROOT / "examples" / "petsc_multigrid.py"))["build"](int(sizes[0])), 1e-8
    from .support import forms

    problem = getattr(forms, name)(*map(int, sizes))
    return problem, problem.x0, None


def _measured(label: str, repeats: int) -> dict[str, Any]:
    from mpi4py import MPI

    problem, x0, tol = _build(label)
    results = [sarc_mf.solve(problem, x0, tol=tol)]
    megabytes = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 977, op=MPI.MAX)
    results += [sarc_mf.solve(problem, x0, tol=tol) for _ in range(repeats)]
    result = results[0]
    if not result.success:
        raise SystemExit(f"{label}: {result.message}")
    return {
        "seconds": min(each.time for each in results),
        "megabytes": megabytes,
        "variables": MPI.COMM_WORLD.allreduce(x0.size),
        "objective": result.fun,
        "iterations": result.nit,
        "cycles": result.counts.v_cycles,
        "reductions": result.counts.reductions,
    }


def _by_tao(label: str) -> dict[str, Any]:
    from .support.tao import Lcl, Setting

    problem, x0, tol = _build(label)
    return {"seconds": min(Lcl(problem, x0, Setting(*each), tol).seconds(20) for each in TAO_SETTINGS)}


def _run(ranks: int, label: str, how: str) -> dict[str, Any]:
    """One process has its default threads, and a rank has one."""
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} if ranks > 1 else {}
    command = [*["mpiexec", "-n", str(ranks)] * (ranks > 1), sys.executable, "-m", __spec__.name, label, how]
    found = json.loads(subprocess.check_output(command, cwd=ROOT, env=os.environ | threads).splitlines()[-1])
    print(ranks, label, found, flush=True)
    return found


def main() -> None:
    one, two = {}, {}
    for label in LABELS:
        one[label], two[label] = _run(1, label, "1"), _run(2, label, "1")
    ratios = {label: two[label]["seconds"] / one[label]["seconds"] for label in LABELS}
    rows = [
        [
            f"`{label}`",
            f"{one[label]['variables']:,}",
            *(f"{run[label]['seconds']:.2f} s, {run[label]['megabytes']:.0f} MB" for run in (one, two)),
            f"{ratios[label]:.2f}",
        ]
        for label in LABELS
    ]
    example, tao = two[LABELS[0]], _run(2, LABELS[0], "tao")["seconds"]
    pages.publish(
        "mpi.md",
        "ranks",
        f"{pages.table(['problem', 'variables', 'one process', 'two ranks', 'ratio of times'], rows)}\n\n"
        f"The geometric mean of the ratios is {statistics.geometric_mean(ratios.values()):.2f}. On two ranks, TAO "
        f"takes {tao:.1f} s for the first, which is {tao / example['seconds']:.1f} times our time.\n"
        f"That solve makes {example['reductions']} reductions, beside PETSc's own.\n"
        f"{pages.machine('petsc4py', 'fenics-dolfinx')}",
    )
    rows = []
    for label in LABELS:
        runs = [one[label], two[label], *(_run(ranks, label, "0") for ranks in MORE_RANKS)]
        spread = max(abs(run["objective"] / runs[0]["objective"] - 1) for run in runs)
        rows.append([f"`{label}`", *(f"{run['iterations']} / {run['cycles']}" for run in runs), f"{spread:.0e}"])
    header = ["problem", "one process", *(f"{ranks} ranks" for ranks in (2, *MORE_RANKS)), "objectives differ by"]
    pages.publish("mpi.md", "counts", pages.table(header, rows))


if __name__ == "__main__" and sys.argv[1:]:
    from mpi4py import MPI

    figures = _by_tao(sys.argv[1]) if sys.argv[2] == "tao" else _measured(sys.argv[1], int(sys.argv[2]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
elif __name__ == "__main__":
    main()
