"""One solver on one small problem, judged by the independent KKT test."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import sarc_mf

from .ipopt import Ipopt
from .reference import Reference

TOL = 1e-6
MAX_ITER = 1000


class Answer(NamedTuple):
    x: np.ndarray
    status: str  # As the solver claims it.
    check_evaluations: int = 0


Solver = Callable[[Reference], Answer]


@dataclass(frozen=True)
class Run:
    status: str
    objective: float
    violation: float
    optimality: float
    trial_points: int  # The method's own ...
    check_points: int  # ... and those at which the derivatives were checked.
    seconds: float

    @property
    def solved(self) -> bool:
        return max(self.violation, self.optimality) <= TOL

    @property
    def false_success(self) -> bool:
        return self.status == "converged" and not self.solved


def ours(*, operators: bool = False, hessian: bool = True, **options: Any) -> Solver:
    def solve(reference: Reference) -> Answer:
        problem = reference.problem(operators=operators, hessian=hessian)
        result = sarc_mf.solve(problem, reference.x0, tol=TOL, max_iter=MAX_ITER, **options)
        return Answer(result.x, result.status.value, result.counts.check_evaluations)

    return solve


def scipy_arguments(r: Reference) -> dict[str, Any]:
    """The problem as `scipy.optimize.minimize` takes it."""
    zero = np.zeros(r.c(r.x0).size)
    constraint = scipy.optimize.NonlinearConstraint(
        r.c, *(r.constraint_bounds or (0, 0)), r.jacobian, lambda x, v: r.hessian(x, -v) - r.hessian(x, zero)
    )
    return {
        "fun": r.f,
        "x0": r.x0,
        "jac": r.g,
        "hess": lambda x: r.hessian(x, zero),
        "constraints": [constraint] if zero.size else [],
        "bounds": r.bounds and scipy.optimize.Bounds(*r.bounds),
    }


def _passes(reference: Reference, x: np.ndarray) -> bool:
    return max(reference.residuals(x.copy())) <= TOL


def trust_constr(reference: Reference) -> Answer:
    """Its own test is in the maximum norm, so it is stopped as soon as ours holds instead."""

    def stop(x: np.ndarray, state: Any) -> bool:
        if reference.bounds or reference.constraint_bounds:
            return _passes(reference, x)
        return max(np.linalg.norm(state.lagrangian_grad), np.linalg.norm(state.constr[0])) <= TOL

    options: dict[str, Any] = {"gtol": 0.0, "xtol": 1e-14, "barrier_tol": 1e-14, "maxiter": MAX_ITER}
    if reference.c(reference.x0).size > reference.x0.size:
        options["factorization_method"] = "SVDFactorization"  # Its only method for m > n.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = scipy.optimize.minimize(
                **scipy_arguments(reference), method="trust-constr", callback=stop, options=options
            )
        except (ValueError, np.linalg.LinAlgError):  # It raises at NaN.
            return Answer(reference.x0, "error")
    return Answer(result.x, "stopped")


def ipopt(reference: Reference) -> Answer:
    """Likewise stopped by our test, on its own multipliers."""

    def stop(x: np.ndarray, multipliers: np.ndarray) -> bool:
        if reference.bounds or reference.constraint_bounds:
            return _passes(reference, x)
        residual = reference.g(x) - reference.jacobian(x).T @ multipliers
        return max(np.linalg.norm(residual), np.linalg.norm(reference.c(x))) <= TOL

    solver = Ipopt(
        reference, {"tol": 1e-12, "acceptable_iter": 0, "bound_relax_factor": 0.0, "max_iter": MAX_ITER}, stop
    )
    return Answer(solver.solve()[0], "stopped")


def run(solver: Solver, reference: Reference) -> Run:
    watched = reference.watched()
    start = time.perf_counter()
    x, status, checks = solver(watched)
    seconds = time.perf_counter() - start
    with np.errstate(all="ignore"):
        objective = float(reference.f(x))
    return Run(status, objective, *reference.residuals(x), watched.trial_points - checks, checks, seconds)
