"""What a solve returns."""

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import Counts
from .plotting import new_figure, plot_history
from .warm_start import WarmStart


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
    OUT_OF_MEMORY = "out_of_memory"
    STOPPED_BY_USER = "stopped_by_user"


MESSAGES = {
    Status.RUNNING: "The solve has not ended.",
    Status.CONVERGED: "Converged: {detail}.",
    Status.INFEASIBLE: (
        "Infeasible: the constraint violation is above tol, and no step from here lowers it appreciably. "
        "Check that the constraints can be met, or try another start."
    ),
    Status.UNBOUNDED: (
        "Unbounded: the objective falls without limit along the constraints. "
        "Check its sign, and look for a missing constraint or regularisation."
    ),
    Status.STALLED: "Stalled: {detail}.",
    Status.NON_FINITE: (
        "Non-finite values: {detail} gave NaN or infinity, and shorter steps did not get past it. "
        "Try another start, or change variables so that the functions are defined everywhere."
    ),
    Status.BAD_DERIVATIVES: "The derivatives are inconsistent: {detail}. sarc_mf.check_derivatives can say more.",
    Status.ITERATION_LIMIT: (
        "The iteration limit was reached. Raise max_iter; if progress is slow, check the derivatives and the scaling."
    ),
    Status.TIME_LIMIT: "The time limit was reached. Raise time_limit, or supply a preconditioner.",
    Status.OUT_OF_MEMORY: "Memory ran out. Lower lanczos_memory and recovery_memory, or try linear_solver='iterative'.",
    Status.STOPPED_BY_USER: "Stopped by the callback.",
}
# What a message says where the ending has no detail of its own.
DETAILS = {
    Status.CONVERGED: "the constraint violation and the gradient of the Lagrangian are within tol",
    Status.STALLED: (
        "steps no longer make progress. Rounding or noise in the functions may put tol out of "
        "reach; try a larger tol, rescale the problem, or check the derivatives"
    ),
}


@dataclass(frozen=True)
class Iteration:
    """One row of the history: a step, and the iterate that stands after it. Row 0 is the start."""

    nit: int
    fun: float
    constr_violation: float
    optimality: float
    accepted: bool
    reverted: bool  # Always false, but in rows from a checkpoint of format 1 or 2, when an iterate could be taken back.
    step_norm: float
    ratio: float
    sigma: float
    penalty: float
    lanczos_steps: int
    krylov_iterations: int
    projector: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of a solve. docs/api.md describes each field."""

    x: Vector
    fun: float
    multipliers: Vector
    bound_multipliers: Vector
    status: Status
    message: str
    nit: int
    optimality: float
    constr_violation: float
    min_curvature: float | None
    sigma: float
    penalty: float
    history: tuple[Iteration, ...]
    counts: Counts
    time: float
    _warm_start: WarmStart

    @property
    def success(self) -> bool:
        """Whether both true residuals at `x` are within tol, and the checks of derivatives and curvature passed."""
        return self.status is Status.CONVERGED

    @property
    def nfev(self) -> int:
        """Evaluations of the objective."""
        return self.counts.objective

    def __repr__(self) -> str:
        def listed(**labels: str) -> str:
            numbers = {label: getattr(self.counts, name) for name, label in labels.items()}
            return ", ".join(f"{number} {label}" for label, number in numbers.items() if number) or "none"

        rows = {
            "status": self.status.value,
            "message": self.message,
            "objective": f"{self.fun:#.10g}",
            "violation": f"{self.constr_violation:.2e}",
            "optimality": f"{self.optimality:.2e}",
            "x": np.array2string(self.x, precision=6, threshold=6, max_line_width=200),
            "iterations": f"{self.nit} ({sum(not row.accepted for row in self.history)} rejected)",
            "evaluations": listed(
                objective="objective",
                gradient="gradient",
                constraints="constraints",
                jacobian="Jacobian",
                hessian="Hessian",
            ),
            "products": listed(
                jacobian_products="Jacobian",
                hessian_products="Hessian",
                preconditioner_products="preconditioner",
            ),
            "inner steps": listed(lanczos_steps="Lanczos", krylov_iterations="Krylov", v_cycles="V-cycles"),
            "set-ups": listed(multigrid_setups="multigrid", factorisations="factorisations"),
            "time": f"{self.time:.3g} s",
        }
        return "\n".join(f"{name:12} {text}" for name, text in rows.items())

    def plot(self, axes: Any = None) -> Any:
        """Draw both residuals against the iteration on matplotlib axes, new by default, and return them."""
        if axes is None:
            axes = new_figure(managed=True).subplots()
        plot_history(self.history, axes)
        return axes
