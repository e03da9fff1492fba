"""What `Solver.resolve` costs after a small change, beside a new solve in the same run."""

import sarc_mf

from .support import cases, large_runs, pages

LABELS = [
    "semilinear2d 256",
    "semilinear2d 256 operators",
    "semilinear3d 32",
    "convection 224",
    "navier_stokes 70",
    "bounded_control 256",
    "bounded_state 128",
    "maurer_mittelmann 99",
    "positive_diffusion 64",
]


def cold_and_warm(label: str) -> tuple[sarc_mf.Result, sarc_mf.Result]:
    """The quickest of five each, taken in turn."""
    case, pairs = cases.build(label), []
    near = cases.with_target_moved(case.problem, case.x0, 0.01)
    for _ in range(5):
        solver = sarc_mf.Solver(case.problem, case.x0, tol=large_runs.TOL)
        while not solver.done:
            solver.step()
        pairs.append((sarc_mf.solve(near, case.x0, tol=large_runs.TOL), solver.resolve(near)))
        if not all(result.success for result in pairs[-1]):
            raise RuntimeError(f"{label} is not solved")
    cold, warm = (min(each, key=lambda result: result.time) for each in zip(*pairs, strict=True))
    return cold, warm


def write() -> None:
    pairs = {label: cold_and_warm(label) for label in LABELS}
    rows = [[f"`{label}`", cold.nit, warm.nit, f"{warm.time / cold.time:.2f}"] for label, (cold, warm) in pairs.items()]
    pages.publish("performance.md", "sequences", pages.table(["problem", "iterations", "with `resolve`", "time"], rows))


class Sequences:
    params, param_names, unit, timeout = LABELS, ["problem"], "share of a new solve's time", 300

    def track_resolve(self, label: str) -> float:
        cold, warm = cold_and_warm(label)
        return warm.time / cold.time
