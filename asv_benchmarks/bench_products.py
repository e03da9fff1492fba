"""What it costs to give products alone. Each figure is a ratio of two measurements from one run."""

import importlib
from typing import Any

import numpy as np

import sarc_mf
from sarc_mf.interop import from_jax

from .support import cases, large_runs, reduced

BARE = ["semilinear2d 256", "semilinear2d 1024", "semilinear3d 48", "convection 224", "bounded_control 256"]


def best_of(runs: dict[str, tuple[sarc_mf.Problem, np.ndarray, dict[str, Any]]]) -> dict[str, sarc_mf.Result]:
    """The quickest of three solves of each, taken in turn. A first, to compile and load, is thus left out."""
    results: dict[str, list[sarc_mf.Result]] = {name: [] for name in runs}
    for _ in range(3):
        for name, (problem, x0, options) in runs.items():
            results[name].append(result := sarc_mf.solve(problem, x0, tol=large_runs.TOL, **options))
            if not result.success:
                raise RuntimeError(result.message)
    return {name: min(each, key=lambda result: result.time) for name, each in results.items()}


def _jax_problem(size: int, beta: float = 1e-4) -> sarc_mf.Problem:
    """The gallery's semilinear2d."""
    jnp, h = importlib.import_module("jax.numpy"), 1 / (size + 1)
    line = h * np.arange(1, size + 1)
    desired = np.append(np.kron(np.exp(2 * line) * np.sin(2 * np.pi * line), np.sin(2 * np.pi * line)), [0] * size**2)
    weights = h * h * np.repeat([1, beta], size**2)

    def constraints(x: Any) -> Any:
        y, u = x.reshape(2, size, size)
        laplacian = sum(jnp.diff(y, 2, axis, prepend=0.0, append=0.0) for axis in range(2))
        return h * h * (y**3 - u) - laplacian

    return from_jax(
        lambda x: jnp.sum(weights * (x - desired) ** 2) / 2, constraints, metric=h * h, multiplier_metric=h * h
    )


def beside_assembled(label: str) -> dict[str, sarc_mf.Result]:
    """The word "jax" in a label takes the products from `from_jax`."""
    case = cases.build(label)
    bare = _jax_problem(case.state_shape[0]) if label.endswith("jax") else cases.as_operators(case.problem)
    return best_of({"assembled": (case.problem, case.x0, {}), "products": (bare, case.x0, {})})


def with_and_without_attempt(label: str) -> dict[str, sarc_mf.Result]:
    case = cases.build(label)
    return best_of(
        {name: (case.problem, case.x0, {"recover_sparsity": name == "with"}) for name in ("with", "without")}
    )


class BareOperators:
    params, param_names, unit, timeout = [*BARE, "semilinear2d 256 jax"], ["problem"], "times as long", 300

    def track_time_over_assembled(self, label: str) -> float:
        results = beside_assembled(label)
        return results["products"].time / results["assembled"].time


class NothingToRecover:
    params, param_names, unit, timeout = ["spectral 64", "spectral 48 operators"], ["problem"], "times as long", 300

    def track_time_over_no_attempt(self, label: str) -> float:
        results = with_and_without_attempt(label)
        return results["with"].time / results["without"].time


class SmallReduced:
    params = [[False, True], [False, True], ["exact", "lbfgs"]]
    param_names, unit = ["graded", "bounded", "hessian"], "times L-BFGS-B's solves"

    def track_solves(self, graded: bool, bounded: bool, hessian: str) -> float:
        return reduced.solves(graded, bounded, hessian) / reduced.solves(graded, bounded, "L-BFGS-B")
