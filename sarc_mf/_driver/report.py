"""What a solve says: its iteration table, its message, and advice that goes by counts and not by the clock."""

import logging
import textwrap
import warnings

from .._api.result import DETAILS, MESSAGES, Iteration, Status
from .._data.convert import LUMPING
from .._evaluation.evaluator import Evaluator
from .._evaluation.functions import Functions
from .._linalg.formulations import ITERATIVE, KKT_FACTORS
from .._linalg.kernels.loading import COMPILATION
from .._linalg.operators.base import blocks_of
from .._linalg.operators.traits import is_shared
from .._linalg.team import Team
from .._method.state import Ending, State

LOGGER = logging.getLogger("sarc_mf")

# A metric is nearly singular if its diagonal spans this ratio.
_SINGULAR = 1e-12
_UNSUMMED = "The objective differs between MPI ranks. Each must return the sum over all ranks, as from allreduce."

# A path is slow from this many Lanczos steps for each outer iteration.
_MANY_LANCZOS = 20
# Or from this many Krylov iterations.
_MANY_KRYLOV = 150
# A solve with a block is slow from this many Krylov iterations for each Lanczos step, which takes two.
_SLOW_SOLVES = 30
# Differences are slow from this many calls for each outer iteration.
_MANY_CALLS = 20


LOGGER.addHandler(logging.NullHandler())

_WIDTH = 120
# Each column's heading, field, width and format.
_COLUMNS = (
    ("iter", "nit", 5, "d"),
    ("objective", "fun", 16, ".9e"),
    ("violation", "constr_violation", 9, ".2e"),
    ("optimality", "optimality", 10, ".2e"),
    ("step", "step_norm", 8, ".1e"),
    ("sigma", "sigma", 8, ".1e"),
    ("penalty", "penalty", 8, ".1e"),
    ("mu", "mu", 8, ".1e"),
    ("lanczos", "lanczos_steps", 7, "d"),
    ("krylov", "krylov_iterations", 6, "d"),
    ("evals", "evaluations", 6, "d"),
    ("time", "time", 8, ".3g"),
)


class Reporter:
    def __init__(self, verbose: bool, team: Team) -> None:
        self._verbose, self.speaks = verbose, team.rank == 0
        self._columns: list[tuple[str, str, int, str]] = []
        self._solvers: list[str] = []

    def say(self, line: str) -> None:
        if self.speaks:
            LOGGER.info("%s", line)
            if self._verbose:
                print(line, flush=True)

    def announce_gpu(self) -> None:
        """Once in a process. CuPy does not tell whether a kernel has come from its cache."""
        if not COMPILATION.has_used_gpu:
            COMPILATION.has_used_gpu = True
            self.say(
                "Loading GPU kernels. A machine's first run compiles them, which takes a while. They are then cached."
            )

    def warn(self, message: str) -> None:
        if self.speaks:
            LOGGER.warning("%s", message)
            warnings.warn(message, RuntimeWarning, stacklevel=4)

    def row(self, row: Iteration, solvers: list[str]) -> None:
        """Each line about the `solvers` follows the row at which it first holds. μ has a column if there is one."""
        if not (self._verbose or LOGGER.isEnabledFor(logging.INFO)):
            return
        if not self._columns:
            self._columns = [each for each in _COLUMNS if each[1] != "mu" or row.mu]
            self.say(" ".join(f"{heading:>{width}}" for heading, _, width, _ in self._columns))
        cells = [f"{getattr(row, name):{width}{style}}" for _, name, width, style in self._columns]
        self.say(" ".join(cells) + ("" if row.accepted else " rejected"))
        for news in (each for each in solvers if each not in self._solvers):
            for line in textwrap.wrap(news, _WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 8):
                self.say(line)
        self._solvers = solvers


def culprit(functions: Functions, name: str) -> str:
    """The user's functions behind one that was not finite. A derivative that is missing comes from those."""
    problem = functions.problem
    first = "gradient" if functions.gives("gradient") else "objective"
    rows = "jacobian" if functions.gives("jacobian") else "constraints"
    if name == "hessian" and (problem.hessian is None or functions.differenced_gradient):
        return first if problem.constraints is None else f"{first} or {rows}"
    return {"gradient": first, "jacobian": rows}.get(name, name)


def metric_faults(evaluator: Evaluator) -> list[str]:
    """Likely causes of any failure. This is collective, which a result must not be."""
    found = []
    for name, space in (("metric", evaluator.space), ("multiplier_metric", evaluator.multiplier_space)):
        if getattr(evaluator.problem, name) is not None:
            diagonal = space.diagonal()
            if (ratio := space.least(diagonal) / -space.least(-diagonal)) < _SINGULAR:
                spread = f"its least diagonal entry is {ratio:.0e} of its largest"
                found.append(f"The {name} is nearly singular: {spread}. {LUMPING}.")
    return found


def message(evaluator: Evaluator, ending: Ending, causes: list[str]) -> str:
    detail = ending.detail or DETAILS.get(ending.status, "")
    if ending.status is Status.NON_FINITE:
        detail = culprit(evaluator.functions, detail)
    text = MESSAGES[ending.status].format(detail=detail)
    if ending.status is Status.NON_FINITE and (failure := evaluator.functions.call.failure) is not None:
        text += f" The latest EvaluationError said: {failure}"
    if not (evaluator.functions.gives("gradient") or evaluator.functions.gives("jacobian")):
        text = text.replace("check the derivatives", "check that the functions are smooth")
    if ending.status in (Status.CONVERGED, Status.RUNNING, Status.STOPPED_BY_USER):
        return text
    return " ".join([text, *causes, _UNSUMMED] if evaluator.functions.ranks_disagree else [text, *causes])


def _for_derivatives(state: State, iterations: int) -> str:
    functions, counts = state.point.evaluator.functions, state.point.work.counts
    if functions.differenced_gradient and counts.objective > _MANY_CALLS * iterations:
        return f"Supply the gradient: its differences took most of the {counts.objective} calls of the objective."
    if functions.differenced_jacobian and counts.constraints > _MANY_CALLS * iterations:
        return f"Supply the Jacobian, or its sparsity: its differences took most of the {counts.constraints} calls."
    return ""


def _for_constraints(state: State, iterations: int) -> str:
    point, counts = state.point, state.point.work.counts
    blocks, problem = blocks_of(point.jacobian), point.evaluator.problem
    if counts.krylov_iterations <= _MANY_KRYLOV * iterations or point.projector.exact:
        return ""
    if point.projector.name == ITERATIVE:
        if point.options.linear_solver == "iterative" and point.jacobian.is_assembled:
            return "Leave linear_solver at 'auto': LSQR was slow, and the Jacobian could be factorised."
        better = "a stronger" if problem.jacobian_preconditioner else "a"
        return f"LSQR was slow: give {better} jacobian_preconditioner, or a StateControlJacobian with a preconditioner."
    if blocks is None or counts.krylov_iterations <= _SLOW_SOLVES * (counts.lanczos_steps + iterations):
        return ""
    better = "a stronger" if blocks.preconditioner else "a"
    return f"Solves with the state block were slow: give the StateControlJacobian {better} preconditioner."


def _for_hessian(state: State, iterations: int) -> str:
    point, evaluator = state.point, state.point.evaluator
    if point.work.counts.lanczos_steps <= _MANY_LANCZOS * iterations or point.quasi_newton:
        return ""
    if evaluator.has_hessian_preconditioner:
        return "Lanczos runs were long: give a stronger hessian_preconditioner, or none, so that the solver finds one."
    if not evaluator.has_hessian and blocks_of(point.jacobian) and evaluator.problem.solve_state is None:
        return "Lanczos runs were long, and each step took a gradient: supply the hessian, or your own solve_state."
    if not evaluator.has_hessian:
        return "Lanczos runs were long, and each step took a gradient: supply the hessian, as a matrix if you can."
    if point.space.team.ranks > 1 and is_shared(point.hessian):
        return "Lanczos runs were long, and across ranks no factors take over: give a hessian_preconditioner."
    if point.space.team.distributed or (point.hessian and point.hessian.is_assembled and point.jacobian.is_assembled):
        return "Lanczos runs were long: give a hessian_preconditioner, or a metric that resembles the regulariser."
    return "Lanczos runs were long: return the derivatives as sparse matrices, or give a hessian_preconditioner."


def _for_ranks(state: State) -> str:
    """What one process would have done faster."""
    point, counts = state.point, state.point.work.counts
    blocks, hessian = blocks_of(point.jacobian), point.evaluator.problem.hessian
    if point.space.team.ranks == 1:
        return ""
    if point.projector.name == KKT_FACTORS:
        return "Multigrid did not apply across ranks, so MUMPS factorised the KKT matrix. One process may be faster."
    if counts.factorisations:
        return "Across ranks the state block was factorised, which scales poorly: give it a preconditioner of your own."
    if hessian and point.limiter.loosest_forcing(point.projector) not in (None, 1.0):
        return "Across ranks a bound on the state is slow, unless the Jacobian's blocks and the Hessian are matrices."
    if blocks is None and point.projector.name == ITERATIVE and point.multiplier_space.dimension:
        return "Across ranks no state block is looked for and no matrix is recovered: return a StateControlJacobian."
    return ""


def advice(state: State | None, iterations: int, host_work: str) -> str:
    """One sentence, or none. `host_work` is what has kept a solve off the GPU that was asked for."""
    if host_work:
        return f"The solver ran on the host, with copies from and to the GPU, which has no path for {host_work}."
    if state is None:
        return ""
    slow = _for_derivatives(state, iterations) or _for_constraints(state, iterations)
    return slow or _for_ranks(state) or _for_hessian(state, iterations)
