"""What a solve returns."""

import enum
from dataclasses import dataclass

from .._linalg.vectors import Vector
from .._linalg.work import Counts


class Status(enum.Enum):
    """Why a solve ended. Only CONVERGED is a success."""

    RUNNING = "running"
    CONVERGED = "converged"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    NON_FINITE = "non_finite"
    BAD_DERIVATIVES = "bad_derivatives"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STOPPED_BY_USER = "stopped_by_user"


MESSAGES = {
    Status.RUNNING: "The solve has not ended.",
    Status.CONVERGED: "Converged: the constraint violation and the gradient of the Lagrangian are within tol.",
    Status.INFEASIBLE: (
        "Infeasible: the constraint violation has a local minimum above tol here. "
        "Check that the constraints can be met, or try another start."
    ),
    Status.UNBOUNDED: (
        "Unbounded: the objective falls without limit along the constraints. "
        "Check its sign, and look for a missing constraint or regularisation."
    ),
    Status.STALLED: (
        "Stalled: steps no longer make progress. Rounding or noise in the functions may put tol out of "
        "reach; try a larger tol, rescale the problem, or check the derivatives."
    ),
    Status.NON_FINITE: (
        "Non-finite values: {detail} gave NaN or infinity, and shorter steps did not get past it. "
        "Try another start, or change variables so that the functions are defined everywhere."
    ),
    Status.BAD_DERIVATIVES: "The derivatives are inconsistent: {detail}. Correct them and solve again.",
    Status.ITERATION_LIMIT: (
        "The iteration limit was reached. Raise max_iter; if progress is slow, check the derivatives and the scaling."
    ),
    Status.TIME_LIMIT: "The time limit was reached. Raise time_limit, or supply a preconditioner.",
    Status.STOPPED_BY_USER: "Stopped by the callback.",
}


@dataclass(frozen=True)
class Iteration:
    """One row of the history: a step, and the iterate that stands after it. Row 0 is the start."""

    nit: int
    fun: float
    constr_violation: float
    optimality: float
    accepted: bool
    step_norm: float
    ratio: float
    sigma: float
    penalty: float
    lanczos_steps: int
    krylov_iterations: int
    projector: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The outcome of a solve. docs/api.md describes each field."""

    x: Vector
    fun: float
    multipliers: Vector
    status: Status
    message: str
    nit: int
    optimality: float
    constr_violation: float
    min_curvature: float | None
    history: tuple[Iteration, ...]
    counts: Counts
    time: float

    @property
    def success(self) -> bool:
        """Whether `optimality` and `constr_violation`, both true residuals at `x`, are within tol."""
        return self.status is Status.CONVERGED

    @property
    def nfev(self) -> int:
        """Evaluations of the objective."""
        return self.counts.objective
