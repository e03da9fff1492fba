"""One solver on one PDE problem, in a process of its own so that its peak memory can be read."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize

import sarc_mf
from sarc_mf.gallery import Case

from . import cases, rol
from .ipopt import Ipopt
from .small_runs import scipy_arguments

TOL = 1e-8

Answer = tuple[np.ndarray, np.ndarray, int, float]  # x, multipliers, iterations, seconds

# Each peer's time is the best over these settings. Ipopt's is MUMPS's ordering (AMF, PORD or METIS),
# and ROL's is the tolerance of its inner solves.
SETTINGS: dict[str, list[Any]] = {
    "sarc_mf": [None],
    "Ipopt": [2, 4, 5],
    "ROL": [1e-2, 1e-4, 1e-6],
    "trust-constr": ["AugmentedSystem"],
}


class _Referee:
    """Stops a peer as soon as the common test holds. The time this takes is not the peer's."""

    def __init__(self, case: Case) -> None:
        self.scaled, self._problem, self.seconds = cases.scaled_case(case), case.problem, 0.0

    def __call__(self, z: np.ndarray, multipliers: np.ndarray) -> bool:
        start = time.perf_counter()
        met = cases.kkt_error(self._problem, *self.scaled.original(z, multipliers), TOL) <= TOL
        self.seconds += time.perf_counter() - start
        return met


def _ours(case: Case, _: None) -> Answer:
    start = time.perf_counter()
    result = sarc_mf.solve(case.problem, case.x0, tol=TOL)
    return result.x, result.multipliers, result.nit, time.perf_counter() - start


def _ipopt(case: Case, ordering: int) -> Answer:
    referee = _Referee(case)
    options = {
        "tol": 1e-14,
        "acceptable_iter": 0,
        "nlp_scaling_method": "none",
        "constr_mult_init_max": 0.0,  # Saves the factorisation for the first multipliers.
        "mumps_pivot_order": ordering,
    }
    solver = Ipopt(referee.scaled.reference, options, referee)
    start = time.perf_counter()
    answer = solver.solve()
    seconds = time.perf_counter() - start - referee.seconds
    return *referee.scaled.original(*answer), solver.stats["iter_count"], seconds


def _rol(case: Case, inner_tol: float) -> Answer:
    scaled, start = cases.scaled_case(case), time.perf_counter()
    return *scaled.original(*rol.solve(scaled.reference, TOL, inner_tol)), 0, time.perf_counter() - start


def _trust_constr(case: Case, method: str) -> Answer:
    referee, start = _Referee(case), time.perf_counter()
    result = scipy.optimize.minimize(
        **scipy_arguments(referee.scaled.reference),
        method="trust-constr",
        callback=lambda x, state: referee(x, -state.v[0]),
        options={"gtol": 0.0, "xtol": 0.0, "initial_tr_radius": 1e3, "factorization_method": method},
    )
    seconds = time.perf_counter() - start - referee.seconds
    return *referee.scaled.original(result.x, -result.v[0]), result.nit, seconds


SOLVERS: dict[str, Callable[[Case, Any], Answer]] = {
    "sarc_mf": _ours,
    "Ipopt": _ipopt,
    "ROL": _rol,
    "trust-constr": _trust_constr,
}


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float
    iterations: int
    objective: float
    kkt_error: float
    variables: int
    setting: Any


def warm_up() -> None:
    """Load the compiled kernels, as any solve but a process's first finds them."""
    for label in ("semilinear2d 64", "boundary_control 64", "burgers 64", "semilinear2d 64 operators"):
        _ours(cases.build(label), None)


def _peak_megabytes() -> float:
    if sys.platform == "linux":  # There `ru_maxrss` starts at the parent's size.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _measure(solver: str, label: str, setting: Any) -> Run:
    if solver == "sarc_mf":
        warm_up()
    case = cases.build(label if solver == "sarc_mf" else label.removesuffix(" operators"))  # Peers get the matrices.
    x, multipliers, iterations, seconds = SOLVERS[solver](case, setting)
    megabytes = _peak_megabytes()
    for _ in range(min(4, int(10 / seconds))):  # The best of up to five, where they are quick.
        seconds = min(seconds, SOLVERS[solver](case, setting)[-1])
    error = cases.kkt_error(case.problem, x, multipliers)
    return Run(seconds, megabytes, iterations, case.problem.objective(x), error, x.size, setting)


def best_run(solver: str, label: str, limit: float) -> Run | None:
    """The fastest run whose answer passes the test; None if there is none within `limit` seconds."""
    best = None
    for k in range(len(SETTINGS[solver])):
        command = [sys.executable, "-m", __name__, solver, label, str(k)]
        timeout = limit if best is None else min(limit, 1.3 * best.seconds + 30)
        try:
            output = subprocess.run(
                command, stdout=subprocess.PIPE, timeout=timeout, check=True, cwd=Path(__file__).parents[2]
            )
        except subprocess.TimeoutExpired:
            continue
        run = Run(**json.loads(output.stdout.splitlines()[-1]))
        if run.kkt_error <= TOL and (best is None or run.seconds < best.seconds):
            best = run
    return best


if __name__ == "__main__":
    print(json.dumps(asdict(_measure(sys.argv[1], sys.argv[2], SETTINGS[sys.argv[1]][int(sys.argv[3])]))))
