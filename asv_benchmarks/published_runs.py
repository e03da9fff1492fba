"""Ipopt beside sarc_mf on the published benchmarks. Each run is a process of its own, for its peak memory's sake."""

import dataclasses
import json
import math
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import sarc_mf
from sarc_mf import Problem

from .support import cases, pages, published
from .support.ipopt import Ipopt

TOL, LIMIT = 1e-6, 200  # The second is in seconds, for one process.
# Ipopt's variables, its barrier strategy, and MUMPS's ordering (AMF or METIS).
IPOPT = ["scaled adaptive 2", "scaled adaptive 5", "scaled monotone 2", "scaled monotone 5", "plain adaptive 2"]


class Run(NamedTuple):
    seconds: float
    iterations: int
    objective: float
    megabytes: float


def _spelled_out(problem: Problem, x0: np.ndarray, plain: bool = False) -> Problem:
    """With constraints, if only none, and with both metrics as arrays; if `plain`, of ones."""
    if problem.constraints is None:
        none = scipy.sparse.csr_array((0, x0.size))
        problem = dataclasses.replace(problem, constraints=none.dot, jacobian=lambda x: none)
    given = (problem.metric, x0.size), (problem.multiplier_metric, problem.constraints(x0).size)
    columns, rows = (np.ones(size) * (1.0 if plain or metric is None else metric) for metric, size in given)
    return dataclasses.replace(problem, metric=columns, multiplier_metric=rows)


def _ours(problem: Problem, x0: np.ndarray, setting: str) -> tuple[float, int, float]:
    given = problem
    if setting == "plain":
        one_matrix = given.jacobian and (lambda x: cases.merged(given.jacobian(x)))
        problem = dataclasses.replace(given, jacobian=one_matrix, metric=None, multiplier_metric=None)
    result = sarc_mf.solve(problem, x0, tol=TOL)
    error = cases.kkt_error(_spelled_out(problem, x0), result.x, result.multipliers)
    return result.time if result.success and error <= TOL else math.inf, result.nit, result.fun


def _ipopt(problem: Problem, x0: np.ndarray, setting: str) -> tuple[float, int, float]:
    """It is stopped as soon as our test holds. Of the time in Python, only that in the problem's functions counts."""
    (variables, strategy, ordering), problem = setting.split(), _spelled_out(problem, x0)
    inside, error, objective = 0.0, math.inf, math.nan

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            nonlocal inside
            inside -= time.perf_counter()
            value = function(*arguments)
            inside += time.perf_counter()
            return value

        return call

    names = "objective", "gradient", "constraints", "jacobian", "hessian"
    watched = dataclasses.replace(problem, **{name: timed(getattr(problem, name)) for name in names})
    scaled = cases.Scaled(_spelled_out(watched, x0, plain=variables == "plain"), x0)

    def stop(z: np.ndarray, multipliers: np.ndarray) -> bool:
        nonlocal error, objective
        x, multipliers = scaled.original(z, multipliers)
        error, objective = cases.kkt_error(problem, x, multipliers, TOL), problem.objective(x)
        return error <= TOL

    options = {"tol": 1e-20, "acceptable_iter": 0, "bound_relax_factor": 0.0, "mu_min": 1e-20, "max_iter": 150}
    options |= {"mu_strategy": strategy, "mumps_pivot_order": int(ordering), "constr_mult_init_max": 0.0}
    solver = Ipopt(scaled.reference, options | {"mu_init": 0.1 if variables == "plain" else 0.1 / x0.size}, stop)
    inside, start = 0.0, time.perf_counter()
    solver.solve()
    in_python = sum(value for name, value in solver.stats.items() if name.startswith(("t_wall_nlp", "t_wall_callback")))
    seconds = time.perf_counter() - start - in_python + inside
    return seconds if error <= TOL else math.inf, solver.stats["iter_count"], objective


def _measure(label: str, setting: str) -> Run:
    solve = _ipopt if setting in IPOPT else _ours
    runs = [solve(*(benchmark := published.build(label)), setting)]
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    if solve is _ours or runs[0][0] < 2:  # Our first run loads kernels.
        runs += [solve(*benchmark, setting) for _ in range(2)]
    return Run(*min(runs), megabytes)


def _best(label: str, settings: list[str]) -> Run:
    best = Run(math.inf, 0, math.nan, math.nan)
    for setting in settings:
        command, limit = [sys.executable, "-m", __name__, label, setting], min(LIMIT, 1.2 * best.seconds + 8)
        try:
            output = subprocess.check_output(command, timeout=limit, cwd=Path(__file__).parents[1])
        except subprocess.TimeoutExpired:
            continue
        best = min(best, Run(*json.loads(output.splitlines()[-1])), key=lambda run: run.seconds)
    return best


def write() -> None:
    rows, ratios = [], []
    for label in published.LABELS:
        ours, plain, peer = (_best(label, settings) for settings in (["as given"], ["plain"], IPOPT))
        print(label, ours, plain, peer, sep="\n  ", flush=True)
        if math.inf in (ours.seconds, plain.seconds, peer.seconds):
            raise SystemExit(f"{label} was not solved")
        ratios.append(peer.seconds / ours.seconds)
        differs = "" if abs(peer.objective / ours.objective - 1) <= 1e-5 else f", objective {peer.objective:.7g}"
        cells = [f"{run.seconds:.2f} s, {run.iterations} it., {run.megabytes:.0f} MB" for run in (ours, peer)]
        head = [f"`{label}`", f"{published.build(label)[1].size:,}", f"{ours.objective:.7g}"]
        rows.append([*head, cells[0], f"{plain.seconds:.2f} s", cells[1] + differs, f"**{ratios[-1]:.1f}×**"])
    table = pages.table(["problem", "variables", "objective", "sarc_mf", "plain", "Ipopt", "ratio"], rows)
    mean = (
        f"Without the last two rows, the geometric mean of the ratios is {statistics.geometric_mean(ratios[:-2]):.1f}."
    )
    pages.publish("performance.md", "published", f"{table}\n\n{mean}\n{pages.machine('numba', 'casadi')}")


if __name__ == "__main__":
    print(json.dumps(_measure(*sys.argv[1:])))
