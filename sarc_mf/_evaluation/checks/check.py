"""`check_derivatives`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._api.problem import Problem
from ..._api.stepper import WATCHED, Stepper
from ..._data.convert import as_vector
from ..._data.metric import BadMetric
from ..._linalg.operators.base import blocks_of
from ..._linalg.spaces.ranks import team_of
from ..._linalg.spaces.vectors import Vector
from ..._linalg.spaces.work import NonFinite, Work
from ..evaluator import Evaluator
from ..functions import Functions
from ..reduced import count_states, solved_state
from .derivatives import (
    check_adjoints,
    check_gradient,
    check_hessian,
    check_jacobian,
    check_residual_products,
    directions,
)
from .preconditioners import check_definite, check_metric, check_state_preconditioner
from .report import Check, Report
from .steps import check_steps


def check_derivatives(problem: Problem | Stepper, x: Any, multipliers: Any = None) -> Report:
    """Test a problem's derivatives, metrics and preconditioners near `x`, from products alone.

    Derivatives are tested by Taylor remainders, the adjoint identity and symmetry, to a relative error of 1e-6.
    Metrics are tested for symmetry and positivity, and a preconditioner for whether it speeds up solves.

    Parameters
    ----------
    problem : Problem or Stepper
        Any `Stepper` that a problem calls is tested too, step by step.
    x : array
        The tests are made at a seeded point within about 10% of it, inside the bounds, because terms often vanish
        at a start such as zero.
    multipliers : array, optional
        For the Hessian. By default they are seeded numbers.

    Returns
    -------
    report
        Print it to see which callback is at fault, and the likely slip. Its `ok` says whether all tests passed,
        and its `checks` lists them, each with `callback`, `test`, `ok` and `finding`.
    """
    if isinstance(problem, Stepper):
        with np.errstate(all="ignore"):
            return Report(tuple(check_steps(problem, as_vector(np.ravel(x), "x"))))
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is of type {type(problem).__name__}; expected a sarc_mf.Problem")
    team, checks = team_of(problem.comm), list[Check]()
    point = team.together(lambda: as_vector(x, "x"))
    steppers: dict[Stepper, Vector] = {}
    watching = WATCHED.set(steppers)
    try:
        evaluator = Evaluator(Functions(problem._as_solved_from(point), point.size, Work(team=team)))
        with np.errstate(all="ignore"):
            point = _nearby(evaluator, point)
            checks.extend(_checks(evaluator, point, multipliers))
            for stepper, control in steppers.items():
                checks.extend(check_steps(stepper, control))
    except BadMetric as error:
        checks.append(Check(str(error).split()[0], "symmetry and positivity", False, str(error)))
    except NonFinite as error:
        checks.append(Check(str(error), "evaluation", False, "it gave NaN or infinity"))
    finally:
        WATCHED.reset(watching)
    return Report(tuple(checks))


def _nearby(evaluator: Evaluator, x: Vector) -> Vector:
    """As far from x, up to a tenth of its size, as the functions stay finite."""
    box, offset = evaluator.box, np.maximum(abs(x), 1) * (0.6 + 0.2 * evaluator.space.random(0))
    for share in (0.1, 1e-3, -1e-3, 0.0):
        point = x + share * offset
        if box is not None:
            margin = np.minimum(0.02 * np.maximum(abs(box.clip(point)), 1), (box.upper - box.lower) / 4)
            point = np.clip(point, box.lower + margin, box.upper - margin)
        try:
            evaluator.values(point)
            break
        except NonFinite:
            if not share:
                raise
    return point


def _check_state_solver(evaluator: Evaluator, x: Vector) -> Check:
    functions, rows = evaluator.functions, evaluator.multiplier_space
    m = count_states(functions, x)
    solved = np.concatenate([solved_state(functions, x[:m], x[m:]), x[m:]])
    before, after = (rows.plain_norm((functions.constraints(z) - functions.row_bounds.lower)[:m]) for z in (x, solved))
    is_solved = after <= 1e-3 * before
    finding = f"it leaves {after / (before or 1.0):.1e} of the residual"
    return Check(
        "solve_state", "residual", is_solved, finding + "; its state must meet the constraints" * (not is_solved)
    )


def _checks(evaluator: Evaluator, x: Vector, given: Any) -> Iterator[Check]:
    problem, space, rows = evaluator.problem, evaluator.space, evaluator.multiplier_space
    multipliers = space.team.together(
        lambda: 1 + 0.3 * rows.random(7) if given is None else as_vector(given, "multipliers", rows.size)
    )
    for name, each in (("metric", space), ("multiplier_metric", rows)):
        if getattr(problem, name) is not None:
            yield check_metric(name, each)
    jacobian = evaluator.jacobian(x)
    lines, first = directions(x, evaluator, jacobian), []
    if problem.gradient is not None:
        first.append(check_gradient(x, evaluator, lines))
    if problem.jacobian is not None:
        first += [check_jacobian(x, evaluator, jacobian, lines), *check_adjoints(jacobian, rows)]
    yield from first
    if evaluator.residual_form(x) == "products":
        yield from check_residual_products(x, evaluator)
    if problem.solve_state is not None:
        yield _check_state_solver(evaluator, x)
    if (blocks := blocks_of(jacobian)) and blocks.preconditioner is not None:
        yield from check_state_preconditioner(blocks, rows.plain(blocks.shape[0]))
    if inverse := evaluator.jacobian_preconditioner(x):
        yield check_definite("jacobian_preconditioner", inverse, rows)
    if inverse := evaluator.hessian_preconditioner(x, multipliers):
        yield check_definite("hessian_preconditioner", inverse, space.plain(inverse.shape[0]))
    if problem.hessian is not None and all(check.ok for check in first):
        yield from check_hessian(x, multipliers, evaluator, lines)
    elif problem.hessian is not None:
        yield Check("hessian", "Taylor test", None, "it rests on the first derivatives")
