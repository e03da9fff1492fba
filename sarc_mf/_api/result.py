"""What a solve returns."""

import enum
import textwrap
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from .._data.warm_start import WarmStart
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import Counts
from .plotting import AXES, new_figure, plot_history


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
    EVALUATION_LIMIT = "evaluation_limit"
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
    Status.EVALUATION_LIMIT: "The limit on evaluations was reached. Raise max_evaluations, or go on from this result.",
    Status.TIME_LIMIT: "The time limit was reached. Raise time_limit.",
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
    time: float = field(default=0.0, compare=False)  # Seconds since the start. Like the next two, 0 in old checkpoints.
    evaluations: int = 0  # Calls of the objective since the start.
    mu: float = 0.0  # The barrier parameter, where there are bounds.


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
    times: dict[str, float]
    advice: str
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
                solve_state="solve_state",
            ),
            "products": listed(
                jacobian_products="Jacobian",
                hessian_products="Hessian",
                preconditioner_products="preconditioner",
            ),
            "inner steps": listed(lanczos_steps="Lanczos", krylov_iterations="Krylov", v_cycles="V-cycles"),
            "set-ups": listed(multigrid_setups="multigrid", factorisations="factorisations"),
            "time": f"{self.time:.3g} s",
            "": self._where_time_went(),
            "advice": self.advice,
        }
        # A message stays on one line, so that it can be searched for.
        return "\n".join(f"{name:12} {text}" for name, text in rows.items() if text)

    def _where_time_went(self) -> str:
        parts = sorted(self.times.items(), key=lambda part: -part[1])
        text = " ".join(f"{name} {seconds:.2g} s,".replace(" ", "\0") for name, seconds in parts).removesuffix(",")
        return f"\n{'':13}".join(textwrap.wrap(text, 107, break_on_hyphens=False)).replace("\0", " ")

    def plot(self, axes: Any = None, *, against: Literal["iteration", "time", "evaluations"] = "iteration") -> Any:
        """Draw both residuals on matplotlib axes, new by default, and return them. `against` is the horizontal axis."""
        if against not in AXES:
            raise ValueError(f"against is {against!r}; expected one of {', '.join(map(repr, AXES))}")
        if axes is None:
            axes = new_figure(managed=True).subplots()
        plot_history(self.history, axes, against)
        return axes
