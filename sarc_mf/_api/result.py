"""What a solve returns, and its convergence plot."""

import enum
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from .._data.records import WarmStart
from .._linalg.device import HOST
from .._linalg.space import Vector
from .._linalg.team import Counts

# For each horizontal axis, the field of a row and the label.
AXES = {"iteration": ("nit", "iteration"), "time": ("time", "seconds"), "evaluations": ("evaluations", "evaluations")}


class Status(enum.Enum):
    """Why a solve ended. Only CONVERGED is a success, and a result's `message` says what to try after any other.

    Attributes
    ----------
    CONVERGED
        Both residuals are small enough, and the checks of derivatives and curvature have passed.
    INFEASIBLE
        The violation is above tol, at a local minimum of it.
    UNBOUNDED
        The objective falls without limit along the constraints.
    STALLED
        Steps no longer make progress, often because of noise.
    NON_FINITE
        A function gave NaN or raised `EvaluationError`, and shorter steps did not get past that.
    BAD_DERIVATIVES
        A first derivative disagrees with differences, or ``rmatvec`` is not the adjoint.
    ITERATION_LIMIT, EVALUATION_LIMIT, TIME_LIMIT
        `max_iter`, `max_evaluations` or `time_limit` was reached.
    OUT_OF_MEMORY
        An allocation failed, and no solver that needs less was left.
    STOPPED_BY_USER
        The callback asked to stop.
    RUNNING
        The result came from a callback, or from a `Solver` that is not done.
    """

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
    """The outcome of a solve. Print it for a summary, or pass it as `x0` for a warm start.

    Attributes
    ----------
    x, fun : array, float
        The solution and its objective. After a failure it is the best iterate, and after INFEASIBLE or UNBOUNDED the
        one that shows it.
    multipliers, bound_multipliers : array
        λ and z, with g = Jᵀλ + z. Each is positive at a lower limit, and negative at an upper one.
    status, message : Status, str
        Why the solve ended, and what to try.
    nit : int
        Steps, accepted or rejected.
    optimality, constr_violation : float
        The two residuals that `tol` limits. The first includes the error bar of any differences.
        Either is NaN if a limit ended the solve before it could be computed.
    min_curvature : float or None
        The least Ritz value of the reduced Hessian at any iterate. Under a preconditioner only its sign has meaning.
    sigma, penalty : float
        The weights of the cubic term and of the violation at the end; 0 until a step has set them.
    history : tuple
        A row for the start, and one for each step. A row has `nit`; the `fun`, `constr_violation` and `optimality` of
        the iterate after the step; `accepted`, `step_norm`, `ratio`, `sigma`, `penalty` and the barrier parameter `mu`;
        the step's `lanczos_steps` and `krylov_iterations`; the name of the `projector`; and the `time` and the
        `evaluations` so far. Its `reverted` is false, except in rows from an old checkpoint.
    counts
        The calls `objective`, `gradient`, `constraints`, `jacobian`, `hessian` and `solve_state`, of which
        `check_evaluations` were for checks. The `jacobian_products`, `hessian_products` and `preconditioner_products`,
        of which `recovery_products` went into `sparse_copies`. And `lanczos_steps`, `krylov_iterations`, `v_cycles`,
        `multigrid_setups`, `factorisations` and `reductions` across ranks. Products with a copy, and solves with a
        metric, are not counted.
    time, times : float, dict
        Seconds in all, and by activity: each callback, the products with each operator, "set-up", "linear solves",
        "final checks", "compilation" and "other".
    advice : str
        After a slow path, what you could supply to avoid it; otherwise empty.
    """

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
            "x": np.array2string(HOST.array(self.x), precision=6, threshold=6, max_line_width=200),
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
        """Draw both residuals with matplotlib, and return the axes.

        Parameters
        ----------
        axes : matplotlib Axes, optional
            By default those of a new figure.
        against : "iteration", "time" or "evaluations"
            The horizontal axis.
        """
        if against not in AXES:
            raise ValueError(f"against is {against!r}; expected one of {', '.join(map(repr, AXES))}")
        if axes is None:
            axes = new_figure(managed=True).subplots()
        plot_history(self.history, axes, against)
        return axes


def new_figure(*, managed: bool = False, **settings: Any) -> Any:
    """A figure; `managed` ones belong to pyplot, so that they can be shown."""
    try:
        if managed:
            from matplotlib.pyplot import figure
        else:
            from matplotlib.figure import Figure as figure  # type: ignore[assignment]
    except ImportError as error:
        raise ImportError("plots need matplotlib: install it, or this package's `plot` extra") from error
    return figure(layout="constrained", **settings)


def plot_history(history: Sequence[Any], axes: Any, against: str) -> None:
    place, title = AXES[against]
    for name, label in (("optimality", "optimality"), ("constr_violation", "constraint violation")):
        values = [getattr(row, name) or math.nan for row in history]  # A log scale has no zero.
        axes.plot([getattr(row, place) for row in history], values, "o-", markersize=4, label=label)
    rejected = [row for row in history if not row.accepted]
    if rejected:
        heights = [max(row.optimality, row.constr_violation) for row in rejected]
        axes.plot([getattr(row, place) for row in rejected], heights, "kx", label="rejected step")
    if any(row.optimality or row.constr_violation for row in history):
        axes.set_yscale("log")
    axes.set(xlabel=title, ylabel="residual")
    axes.xaxis.get_major_locator().set_params(integer=against != "time")
    axes.grid(alpha=0.3)
    axes.legend()
