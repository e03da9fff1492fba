"""FEniCSx and sensitivities beside the gallery's solve, for docs/performance.md. It needs FEniCSx and mpiexec."""

import dataclasses
import json
import runpy
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import sarc_mf
from sarc_mf import gallery

from .support import pages

SIZE, ROOT = 256, Path(__file__).parent.parent


def sensitivity_shares() -> tuple[float, float]:
    """The first one's time per the solve's, with its set-up, and a further one's. Each is the best of five."""
    case, times = gallery.semilinear2d(SIZE), []
    dg, dc = case.problem.gradient(case.x0), case.problem.constraints(case.x0 + 1)
    for _ in range(5):
        result, start = sarc_mf.solve(case.problem, case.x0, tol=1e-8), time.perf_counter()
        (found := sarc_mf.sensitivity(case.problem, result)).forward(dg, dc)
        middle = time.perf_counter()
        found.forward(dg, dc)
        times.append((result.time, middle - start, time.perf_counter() - middle))
    solve, first, further = map(min, zip(*times, strict=True))
    return first / solve, further / solve


def fenicsx_times() -> list[float]:
    """Seconds in FEniCSx's assembly, the adapter and the solver, and the gallery's. Each is the best of nine."""
    problem = runpy.run_path(str(ROOT / "examples" / "dolfinx_control.py"))["build"](SIZE)
    from dolfinx import fem
    from dolfinx.fem import petsc

    case, x0, times, spent = gallery.semilinear2d(SIZE), problem.x0, [], [0.0, 0.0]

    def timed(function: Callable[..., Any], account: int) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start, value = time.perf_counter(), function(*arguments)
            spent[account] += time.perf_counter() - start
            return value

        return call

    for module, name in ((fem, "assemble_scalar"), (fem, "assemble_vector"), (petsc, "assemble_matrix")):
        setattr(module, name, timed(getattr(module, name), 0))
    names = ("objective", "gradient", "constraints", "jacobian", "hessian")
    problem = dataclasses.replace(problem, **{name: timed(getattr(problem, name), 1) for name in names})
    for _ in range(9):
        spent[:] = 0.0, 0.0
        whole, own = sarc_mf.solve(problem, x0, tol=1e-8).time, sarc_mf.solve(case.problem, case.x0, tol=1e-8).time
        times.append((spent[0], spent[1] - spent[0], whole - spent[1], own))
    return list(map(min, zip(*times, strict=True)))


def main() -> None:
    rows, mpiexec = [], shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    for ranks in (1, 2, 3):
        command = [
            mpiexec,
            "-n",
            str(ranks),
            sys.executable,
            str(ROOT / "tests" / "dolfinx_jobs.py"),
            "control",
            str(SIZE),
        ]
        answer = json.loads(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()[-1])
        rows.append([ranks, f"{answer['fun']:.11f}", answer["nit"], answer["lanczos_steps"], answer["v_cycles"]])
    (first, further), (assembly, adapter, solver, own) = sensitivity_shares(), fenicsx_times()
    text = (
        f"{pages.table(['ranks', 'objective', 'iterations', 'Lanczos steps', 'V-cycles'], rows)}\n\n"
        f"In one process FEniCSx assembles for {assembly:.2f} s, and the adapter copies for {adapter:.2f} s. "
        f"The solver takes {solver:.2f} s, which is {solver / own:.1f} times as long as on the gallery's problem, "
        f"or {(solver + adapter) / own:.1f} times with the copying. "
        "Most of the excess is solves with the consistent mass matrix.\n"
        f"On the gallery's problem, one sensitivity takes {first:.0%} of the solve's time with its set-up, "
        f"and each further one {further:.0%}.\n\n{pages.machine('numba', 'fenics-ufl')}"
    )
    pages.publish("performance.md", "adapters", text)


if __name__ == "__main__":
    main()
