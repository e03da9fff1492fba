"""The elastic problem, min ½‖ρ‖² subject to the constraints moved by ρ, whose solution is the least violation.

It is as sparse as the user's problem, so the barrier method solves it with the same linear algebra. That is far
quicker than descent on ½‖c‖², whose Hessian has the square of J's condition number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._linalg.operators.base import BorderedOperator, Operator, blocks_of
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import NonFinite, SolveFailure, Work
from .._method.run import Run
from .._model.box import Box
from .._model.evaluator import Evaluator
from .._model.functions import Functions
from .._model.jacobian import StateControlJacobian
from .._model.options import Options
from .._model.problem import Problem
from .._model.result import Status
from .standard_form import StandardForm
from .start import interior

# The elastic problem gets this many iterations. It is left early if the violation is below this share of the first and
# still falling fast, or below its square. Otherwise it is solved to this tolerance.
_MOST_STEPS, _RESTORED, _TOL = 100, 1e-2, 1e-7
# Gauss-Newton steps, which are convex, are taken until the gradient is this small.
_NEAR = 1e-3
# What the inner solve adds to the outer one's counts. The user's functions count themselves.
_LINEAR_ALGEBRA = ("lanczos_steps", "krylov_iterations", "v_cycles", "multigrid_setups", "factorisations")


class Found(NamedTuple):
    x: Vector
    is_minimum: bool  # Of the violation. Otherwise the search has stopped because so little of that is left.


def least_violation(
    form: StandardForm, x: Vector, options: Options, tol: float, make_run: Callable[[Evaluator, Options, Box, Box], Run]
) -> Found | None:
    """From x; None if the elastic problem is not solved."""
    work, before = form.evaluator.work, _violation(form, x)
    if before <= tol:  # Only the slacks are astray.
        return Found(interior(form.box, x, warm=True), False)
    inner, free = Work(deadline=work.deadline, team=work.team), np.full(form.limits.lower.size, np.inf)
    box = Box(np.r_[form.box.lower, -free], np.r_[form.box.upper, free])
    limits = Box(form.limits.lower / before, form.limits.upper / before)
    is_near, left = False, before
    try:
        problem, start = _elastic_problem(form, interior(form.box, x, warm=False), before, box, lambda: is_near)
        evaluator = Evaluator(Functions(problem, start.size, inner))
        evaluator.constraints(start)
        settings = Options(tol=_TOL, linear_solver=options.linear_solver, check_derivatives=False)
        run = make_run(evaluator, settings, box, limits)
        state = run.start(start, None)
        for _ in range(_MOST_STEPS):
            x = state.point.values.x[: x.size]
            previous, left = left, _violation(form, x)
            if left <= max(min(_RESTORED * before, previous / 2), tol, _RESTORED**2 * before):
                return Found(interior(form.box, x, warm=True), False)
            work.check_time()
            if state.ending is not None:
                return Found(x, True) if state.ending.status is Status.CONVERGED else None
            if not (state.point.projector.holds_hessian or state.point.projector.solves_for_state):
                return None
            is_near = is_near or state.point.summary.optimality <= _NEAR
            state = run.advance(state)
    except (NonFinite, SolveFailure):
        return None
    finally:
        for name in _LINEAR_ALGEBRA:
            vars(work.counts)[name] += vars(inner.counts)[name]
    return None


def _excess(form: StandardForm, x: Vector) -> Vector:
    c = form.evaluator.constraints(x)
    return c - form.limits.clip(c)


def _violation(form: StandardForm, x: Vector) -> float:
    return form.evaluator.multiplier_space.dual_norm(_excess(form, x))


def _elastic_problem(
    form: StandardForm, x0: Vector, scale: float, box: Box, is_near: Callable[[], bool]
) -> tuple[Problem, Vector]:
    """The problem in (x, ρ), with c in units of `scale`, and a feasible start. Its derivatives must be assembled."""
    evaluator, n, weights = form.evaluator, x0.size, form.evaluator.multiplier_space.diagonal()
    moves = scipy.sparse.diags_array(-weights, format="csr")

    def widened(block: Operator, rows: slice) -> Any:
        return scipy.sparse.hstack([_sparse(block) / scale, moves[rows]], format="csr")

    def jacobian(z: Vector) -> Any:
        given = evaluator.copies.jacobian(evaluator.jacobian(z[:n]))
        if (blocks := blocks_of(given)) is None:
            return widened(given, slice(None))
        m = blocks.shape[0]
        further = widened(given.further, slice(m, None)) if isinstance(given, BorderedOperator) else None
        return StateControlJacobian(
            _sparse(blocks.state) / scale, widened(blocks.control, slice(m)), further_rows=further
        )

    def hessian(z: Vector, multipliers: Vector) -> Any:
        if not is_near():
            return scipy.sparse.diags_array(np.r_[np.zeros(n), weights])
        x = z[:n]
        with_c, without = (_sparse(evaluator.hessian(x, k * multipliers / scale)) for k in (2.0**20, 0))
        return scipy.sparse.block_diag([(with_c - without) / 2.0**20, -moves], format="csr")  # f's part cancels.

    problem = Problem(
        lambda z: weights @ z[n:] ** 2 / 2,
        lambda z: np.r_[np.zeros(n), weights * z[n:]],
        lambda z: evaluator.constraints(z[:n]) / scale - weights * z[n:],
        jacobian,
        hessian,
        bounds=(box.lower, box.upper),
        metric=np.r_[evaluator.space.diagonal(), weights],
        multiplier_metric=weights,
    )
    return problem, np.r_[x0, _excess(form, x0) / scale / weights]


def _sparse(operator: Operator) -> Any:
    if operator.matrix is None:
        raise SolveFailure("a derivative is no longer a matrix")
    return scipy.sparse.csr_array(operator.matrix)
