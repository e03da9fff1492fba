"""`solve`, which is a loop over a `Solver`."""

from typing import Any, Unpack

from .._api.options import Keywords
from .._api.problem import Problem
from .._api.result import Result
from .solver import Solver


class _Single(Solver):
    _is_alone = True


def _finished(solver: Solver) -> Solver:
    while not solver.done:
        solver.step()
    return solver


def solve(problem: Problem, x0: Any, **keywords: Unpack[Keywords]) -> Result:
    """Minimise `problem` from `x0`, and return a `Result`. A solve that fails returns its best point and a status.

    Parameters
    ----------
    problem : Problem
        The functions, with whatever derivatives there are.
    x0 : array or Result
        The start. A `Result` also hands on its multipliers, σ and the penalty.
    tol : float, optional
        Success needs ‖c‖ in the norm of W⁻¹ and ‖g − Jᵀλ‖ in the norm of M⁻¹ both within this.
        Without it every block of x must be right to about four digits, as far as noise allows.
    rtol : float, optional
        The share of its value at the start to which ‖g − Jᵀλ‖ must fall, unless `tol` is met sooner.
    rules : "default" or "paper"
        "paper" runs Algorithm 1 of Pei, Song and Zhu as published, with no safeguard added.
    max_iter : int, default 1000
        The limit on steps, accepted or rejected. Without a Hessian or its approximation, the default is 1500.
    max_evaluations : int, optional
        The limit on calls of the objective, all checks included.
    time_limit : float, optional
        In seconds. It also interrupts inner solves and differences, but not a callback.
    callback : Result -> bool, optional
        Called after every iteration. Return True, or raise StopIteration, to stop.
    verbose : bool
        Print the iteration table. It always goes to the logger "sarc_mf", at level INFO.
    inner_tol : float, optional
        A fixed relative tolerance for inner solves, in place of one that follows the progress.
    lanczos_memory : float, default 2**30
        Bytes for the Lanczos basis. Vectors beyond it are computed twice instead of stored.
    recover_sparsity : bool, default True
        Whether an operator on which iterations are slow may be copied into a sparse matrix, from a
        bounded number of its products.
    recovery_memory : float, default 2**32
        Bytes for all such copies. An operator that needs more is left as it is.
    check_curvature : bool, optional
        Whether a stationary point is searched for negative curvature. By default it is, within a
        budget. True gives the search a larger one.
    check_derivatives : bool, default True
        Whether success needs the first derivatives to agree with differences at the final point.
        Turn it off only for derivatives that are knowingly inexact.
    hessian_approximation : "differences", "lbfgs" or "sr1", optional
        What stands in for a `hessian` that the problem lacks. By default it is BFGS, or Gauss-Newton
        for a sum of squares. With more than a few constraints, it is differences of the gradient.
        It also sets aside a Hessian that an adapter has derived.
    linear_solver : "auto", "direct" or "iterative"
        "direct" factorises an assembled Jacobian or KKT matrix. "iterative" factorises nothing but a coarsest grid
        and a metric. If a factorisation fails, LSQR still takes over.
    checkpoint : path, optional
        A file that is rewritten, atomically, after every iteration.
    resume : bool
        Continue from `checkpoint` if it exists. Without this, an existing file is an error.

    Raises
    ------
    TypeError, ValueError
        For bad input, such as a wrong shape or a start that cannot be evaluated. The message names the cause.
    """
    return _finished(_Single(problem, x0, **keywords)).result()


def solve_to_bounds(problem: Problem, x0: Any, **keywords: Unpack[Keywords]) -> Result:
    """As `solve`, for users of active-set methods, who expect a variable to equal its active bound."""
    return _finished(_Single(problem, x0, **keywords))._result_on_bounds()
