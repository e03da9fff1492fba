"""Simulations, as a ratio to those of a baseline that is scaled by hand. As a script, it writes the docs' tables."""

import time
from statistics import geometric_mean

import numpy as np
import scipy.optimize

import sarc_mf

from .support import pages
from .support.simulations import runs

PLATES = {"36 controls, 5 limits": (6, 4), "400 controls, 10 limits": (20, 9)}
ROUTES = ["reduced", "with_solve_state"]


def own_seconds(is_bounded: bool, size: int = 10**6, iterations: int = 40) -> tuple[float, float]:
    """Ours and L-BFGS-B's for each iteration, without the time in the objective."""
    weights, target = np.geomspace(1, 300, size), 1.3 * np.sin(np.arange(size) / 3000)
    bounds, inside = (-1, 1) if is_bounded else None, [0.0]

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        start, error = time.perf_counter(), x - target
        square = error * error
        found = square @ (weights / 2 + square / 4), error * (weights + square)
        inside[0] += time.perf_counter() - start
        return found

    def ours() -> int:
        return sarc_mf.solve(sarc_mf.Problem(both, True, bounds=bounds), np.zeros(size), max_iter=iterations).nit

    def theirs() -> int:
        box, options = bounds and scipy.optimize.Bounds(*bounds), {"maxiter": iterations, "ftol": 0, "gtol": 0}
        return scipy.optimize.minimize(
            both, np.zeros(size), jac=True, method="L-BFGS-B", bounds=box, options=options
        ).nit

    seconds = []
    for run in 2 * [ours, theirs]:
        start, inside[0] = time.perf_counter(), 0.0
        count = run()
        seconds.append((time.perf_counter() - start - inside[0]) / count)
    return min(seconds[::2]), min(seconds[1::2])


class Simulations:
    params, param_names = [list(runs.MODELS), [False, True]], ["model", "least_squares"]
    unit, timeout = "times L-BFGS-B's simulations", 300

    def track_to_a_thousandth(self, name: str, as_squares: bool) -> float:
        return runs.ours(name, as_squares)[0] / runs.of_l_bfgs_b(name)[0]

    def track_to_a_millionth(self, name: str, as_squares: bool) -> float:
        return runs.ours(name, as_squares)[1] / runs.of_l_bfgs_b(name)[1]


class Designs:
    params, param_names, unit = [list(PLATES), ROUTES], ["design", "route"], "times SLSQP's solves"

    def track_solves(self, name: str, route: str) -> float:
        return runs.plate_solves(route, *PLATES[name]) / runs.plate_solves("SLSQP", *PLATES[name])


class MillionControls:
    params, param_names, unit, timeout = [False, True], ["bounded"], "times L-BFGS-B's own time", 300

    def track_time_per_iteration(self, is_bounded: bool) -> float:
        ours, theirs = own_seconds(is_bounded)
        return ours / theirs


def main() -> None:
    counts = {name: [runs.of_l_bfgs_b(name), runs.ours(name, False), runs.ours(name, True)] for name in runs.MODELS}
    rows = [[name, *(f"{a} / {b}" for a, b in each)] for name, each in counts.items()]
    ratios = np.array([np.divide(each, each[0]) for each in counts.values()])
    means = np.apply_along_axis(geometric_mean, 0, ratios)
    rows.append(["ratio, by geometric mean", *(f"{a:.2f} / {b:.2f}" for a, b in means)])
    pages.publish(
        "performance.md", "simulations", pages.table(["model", "L-BFGS-B", "gradient", "`least_squares`"], rows)
    )
    rows = [
        [name, *(runs.plate_solves(route, *sizes) for route in ["SLSQP", *ROUTES])] for name, sizes in PLATES.items()
    ]
    pages.publish("performance.md", "designs", pages.table(["design", "SLSQP", "reduced", "`solve_state`"], rows))
    rows = [[name, *(f"{each:.2f}" for each in own_seconds(name != "none"))] for name in ("none", "44% active")]
    table = pages.table(["bounds", "sarc_mf", "L-BFGS-B"], rows)
    pages.publish("performance.md", "million", f"{table}\n\n{pages.machine('numba')}")


if __name__ == "__main__":
    main()
