"""Ipopt beside sarc_mf, on the gallery and the published benchmarks. Each run has a process of its own."""

import dataclasses
import json
import math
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

TOL, LIMIT = 1e-6, 45  # The second is in seconds, for one process.
# Ipopt's variables, its barrier strategy, and MUMPS's ordering (AMF or METIS).
IPOPT = ["scaled monotone 2", "scaled adaptive 2", "scaled monotone 5", "scaled adaptive 5", "plain adaptive 2"]
GALLERY = [
    "boundary_control 316",
    "convection 224",
    "inverse_diffusion 224",
    "burgers 224",
    "bounded_control 256",
    "bounded_state 128",
    "positive_diffusion 128",
    "navier_stokes 142",
    "elasticity3d 12",
    "heat 30",
    "resistivity 64",
    "heat_sink 30",
]


class Run(NamedTuple):
    seconds: float
    iterations: int
    objective: float


def _spelled_out(problem: Problem, x0: np.ndarray, plain: bool = False) -> Problem:
    """With constraints, if only none, and with both metrics as arrays; if `plain`, of ones."""
    if problem.constraints is None:
        none = scipy.sparse.csr_array((0, x0.size))
        problem = dataclasses.replace(problem, constraints=none.dot, jacobian=lambda x: none)
    given = (problem.metric, x0.size), (problem.multiplier_metric, problem.constraints(x0).size)
    metrics = [
        np.ones(size) if plain or metric is None else np.full(size, metric) if np.isscalar(metric) else metric
        for metric, size in given
    ]
    return dataclasses.replace(problem, metric=metrics[0], multiplier_metric=metrics[1])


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

    options = {"tol": 1e-20, "acceptable_iter": 0, "bound_relax_factor": 0.0, "mu_min": 1e-20, "max_iter": 3000}
    options |= {"mu_strategy": strategy, "mumps_pivot_order": int(ordering), "constr_mult_init_max": 0.0}
    solver = Ipopt(scaled.reference, options | {"mu_init": 0.1 if variables == "plain" else 0.1 / x0.size}, stop)
    inside, start = 0.0, time.perf_counter()
    solver.solve()
    in_python = sum(value for name, value in solver.stats.items() if name.startswith(("t_wall_nlp", "t_wall_callback")))
    seconds = time.perf_counter() - start - in_python + inside
    return seconds if error <= TOL else math.inf, solver.stats["iter_count"], objective


def _build(label: str, assembled: bool = False) -> published.Benchmark:
    if label not in GALLERY:
        return published.build(label)
    case = cases.build(label)
    return cases.assembled(case) if assembled else case.problem, case.x0


def _measure(label: str, setting: str) -> Run:
    solve = _ipopt if setting in IPOPT else _ours
    runs = [solve(*(benchmark := _build(label, assembled=solve is _ipopt)), setting)]
    if solve is _ours or runs[0][0] < 1:  # Our first run loads kernels.
        runs += [solve(*benchmark, setting) for _ in range(2)]
    return Run(*min(runs))


def _best(label: str, settings: list[str]) -> Run:
    best = Run(math.inf, 0, math.nan)
    for tried, setting in enumerate(settings):
        if tried == 2 and best.seconds == math.inf:  # Another ordering will not save it.
            break
        command, limit = [sys.executable, "-m", __name__, label, setting], min(LIMIT, 1.2 * best.seconds + 4)
        try:
            output = subprocess.check_output(command, timeout=limit, cwd=Path(__file__).parents[1])
        except subprocess.TimeoutExpired:
            continue
        best = min(best, Run(*json.loads(output.splitlines()[-1])), key=lambda run: run.seconds)
    return best


def _row(label: str, with_plain: bool) -> tuple[list[str], float]:
    """The cells, and Ipopt's time over ours."""
    problem, x0 = _build(label)
    has_limits = problem.bounds is not None or problem.constraint_bounds is not None
    own = [_best(label, [setting]) for setting in ["as given", "plain"][: 1 + with_plain]]
    ours, peer = own[0], _best(label, [each for each in IPOPT if has_limits or "adaptive" in each])
    print(label, *own, peer, sep="\n  ", flush=True)
    if math.inf in (run.seconds for run in own):
        raise SystemExit(f"{label} was not solved")
    first, last = (f"{run.seconds:.2f} s, {run.iterations} it." for run in (ours, peer))
    cells = [f"`{label}`", f"{x0.size:,}", f"{ours.objective:.7g}", first, *(f"{run.seconds:.2f} s" for run in own[1:])]
    if peer.seconds == math.inf:
        return [*cells, f"not solved in {LIMIT} s", ""], math.inf
    differs = "" if abs(peer.objective / ours.objective - 1) <= 1e-5 else f", objective {peer.objective:.7g}"
    return [*cells, last + differs, f"**{peer.seconds / ours.seconds:.1f}×**"], peer.seconds / ours.seconds


def write_gallery() -> None:
    rows = [_row(label, with_plain=False)[0] for label in GALLERY]
    table = pages.table(["problem", "variables", "objective", "sarc_mf", "Ipopt", "ratio"], rows)
    pages.publish("performance.md", "gallery", f"{table}\n\n{pages.machine('numba', 'casadi')}")


def write_published() -> None:
    rows, ratios = zip(*(_row(label, with_plain=True) for label in published.LABELS), strict=True)
    table = pages.table(["problem", "variables", "objective", "sarc_mf", "plain", "Ipopt", "ratio"], rows)
    mean = f"The geometric mean of the ratios is {statistics.geometric_mean(ratios):.1f}."
    pages.publish("performance.md", "published", f"{table}\n\n{mean}\n{pages.machine('numba', 'casadi')}")


if __name__ == "__main__":
    print(json.dumps(_measure(*sys.argv[1:])))
