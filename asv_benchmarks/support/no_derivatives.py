"""A small problem through `scipy.optimize.minimize` with values alone, judged by the exact derivatives."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize

from .reference import Reference

# S2MPJ takes seconds to evaluate these a few hundred times.
SLOW = ("HS25", "HS67", "HS70", "HS85", "HS88", "HS89", "HS90", "HS91", "HS92", "HS105")
# A point is a solution if it is this feasible, and its optimality is within this share of max(1, ‖g‖).
FEASIBLE, STATIONARY = 1e-5, 1e-3
SECONDS = 30  # A run that takes longer has failed.


@dataclass(frozen=True)
class Run:
    success: bool  # As the solver claims it.
    solved: bool
    calls: int  # Of the objective.
    seconds: float

    @property
    def false_success(self) -> bool:
        return self.success and not self.solved


def arguments(r: Reference) -> dict[str, Any]:
    size = r.c(r.x0).size
    lower, upper = r.constraint_bounds or (np.zeros(size), np.zeros(size))
    equal = lower == upper
    below, above = ~equal & np.isfinite(lower), ~equal & np.isfinite(upper)

    def inequalities(x: np.ndarray) -> np.ndarray:
        c = r.c(x)
        return np.concatenate([(c - lower)[below], (upper - c)[above]])

    constraints = [{"type": "eq", "fun": lambda x: (r.c(x) - lower)[equal]}] * bool(equal.any())
    constraints += [{"type": "ineq", "fun": inequalities}] * bool((below | above).any())
    return {"fun": r.f, "x0": r.x0, "constraints": constraints, "bounds": r.bounds and scipy.optimize.Bounds(*r.bounds)}


def run(method: Any, reference: Reference) -> Run:
    """With the method's defaults."""
    calls = []

    def objective(x: np.ndarray) -> float:
        calls.append(None)
        if time.perf_counter() > start + SECONDS:
            raise TimeoutError
        return reference.f(x)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        try:
            result = scipy.optimize.minimize(**{**arguments(reference), "fun": objective}, method=method)
        except (TimeoutError, ValueError, np.linalg.LinAlgError):
            return Run(False, False, len(calls), time.perf_counter() - start)
        seconds = time.perf_counter() - start
        violation, optimality = reference.residuals(result.x, active=1e-3)
        solved = violation <= FEASIBLE and optimality <= STATIONARY * max(1, np.linalg.norm(reference.g(result.x)))
    return Run(bool(result.success), bool(solved), len(calls), seconds)
