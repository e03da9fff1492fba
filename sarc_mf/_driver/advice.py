"""What the user could supply to avoid a slow path. It goes by counts, so that the same solve gets the same advice."""

from .._linalg.operators.base import blocks_of
from .._linalg.operators.shared import is_shared
from .._linalg.plan.history import ITERATIVE, KKT_FACTORS, USERS_NORM
from .._method.states.state import State

# A path is slow from this many Lanczos steps for each outer iteration.
_MANY_LANCZOS = 20
# Or from this many Krylov iterations.
_MANY_KRYLOV = 150
# A solve with a block is slow from this many Krylov iterations for each Lanczos step, which takes two.
_SLOW_SOLVES = 30
# Differences are slow from this many calls for each outer iteration.
_MANY_CALLS = 20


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
    if USERS_NORM in point.history.failed and evaluator.has_hessian_preconditioner:
        return "hessian_preconditioner did harm, and was dropped: check that it approximates the inverse."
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
        return (
            "Multigrid did not apply across ranks, so MUMPS factorised the KKT matrix, which one process may do faster."
        )
    if counts.factorisations:
        return "Across ranks the state block was factorised, which scales poorly: give it a preconditioner of your own."
    if hessian and point.limiter.loosest_forcing(point.projector) not in (None, 1.0):
        return "Across ranks a bound on the state is slow, unless the Jacobian's blocks and the Hessian are matrices."
    if blocks is None and point.projector.name == ITERATIVE and point.multiplier_space.dimension:
        return "Across ranks no state block is looked for and no sparse copy is made: return a StateControlJacobian."
    return ""


def advice(state: State, iterations: int) -> str:
    """One sentence, or none."""
    slow = _for_derivatives(state, iterations) or _for_constraints(state, iterations)
    return slow or _for_ranks(state) or _for_hessian(state, iterations)
