"""`sensitivity`."""

import math
import warnings
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._api.options import Options
from .._api.problem import Problem
from .._api.result import Result
from .._api.transfer import Door, on_device
from .._caching import cached_property
from .._data.convert import as_vector
from .._evaluation.evaluator import Evaluator
from .._evaluation.functions import Functions
from .._linalg.device import HOST
from .._linalg.space import Vector
from .._linalg.team import Counts, NonFinite, Work, team_of
from .._method.subproblems import SMALL_PROBLEM
from .linearisation import SINGULAR, ActiveBounds, Linearisation, require_right_curvature, require_same_residuals
from .variance import pointwise_variance

# The least curvature is an artefact of the solve's error if one more Newton step changes it by this share.
_UNSETTLED = 0.2


class Sensitivity:
    """The derivatives of a solution by whatever moves its optimality conditions, with active bounds held."""

    def __init__(self, linear: Linearisation, rtol: float) -> None:
        self._linear, self._rtol, self._scaling = linear, rtol, linear.evaluator.scaling
        self._verified: set[Linearisation] = set()

    @cached_property
    def _posterior(self) -> Linearisation:
        return self._linear.with_gauss_newton()

    @property
    def counts(self) -> Counts:
        """The work so far, as in a `Result`."""
        return Counts(**vars(self._linear.evaluator.work.counts))

    def _vector(self, value: Any, name: str, size: int) -> Vector:
        def checked() -> Vector:
            vector = np.zeros(size) if np.ndim(value) == 0 and value == 0 else as_vector(value, name, size)
            if not np.isfinite(vector).all():
                raise ValueError(f"{name} is not finite; expected finite numbers")
            return vector

        return self._linear.evaluator.work.team.together(checked)

    def _solve(self, linear: Linearisation, dg: Any, dc: Any, name: str) -> tuple[Vector, Vector]:
        scaling = self._scaling
        dg, dc = self._vector(dg, name, linear.x.size), self._vector(dc, "dc", linear.multipliers.size)
        try:
            with np.errstate(all="ignore"):
                step, change = linear.solve(dg / scaling.gradient, dc / scaling.rows, self._rtol)
                if linear not in self._verified and require_right_curvature(linear, step):
                    self._verified.add(linear)
        except NonFinite as error:
            raise ValueError(f"{error} gave NaN or infinity at the solution") from None
        return step * scaling.variables, change * scaling.multipliers

    def forward(self, dg: Any, dc: Any = 0) -> tuple[Vector, Vector]:
        """The changes in x and λ when a parameter moves g − Jᵀλ by `dg` and c by `dc`, at fixed x and λ."""
        return self._solve(self._linear, dg, dc, "dg")

    def reverse(self, bar_x: Any) -> tuple[Vector, Vector]:
        """The gradients of ``bar_x @ x`` with respect to dg and dc: the transpose of `forward`."""
        step, change = self._solve(self._linear, bar_x, 0, "bar_x")
        return step, -change

    @property
    def covariance(self) -> LinearOperator:
        """Z (ZᵀHZ)⁻¹ Zᵀ, where Z spans the directions that the constraints and the active bounds leave free.

        For `Problem.least_squares`, H is the Gauss-Newton matrix, as is usual for a fit.
        """

        def product(vector: Vector) -> Vector:
            return -self._solve(self._posterior, vector, 0, "the vector")[0]

        return LinearOperator((self._linear.x.size,) * 2, product, product, dtype=np.float64)

    def variance(self, prior: Any = None, *, accuracy: float = 0.01, max_rank: int = 1000) -> Vector:
        """The diagonal of `covariance` for the control, by a randomised low-rank update of the prior's.

        Parameters
        ----------
        prior : (k, k) matrix, optional
            The prior's precision for the last k variables, which is the Hessian of the regularisation.
            By default it is the regulariser of a sum of squares, or the control's block of the objective's Hessian.
        accuracy : float
            About the relative error that is allowed.
        max_rank : int
            A bound on the vectors held, and on half the products with the reduced Hessian.
        """
        if not 0 < accuracy < 1 or max_rank < 1:
            raise ValueError(
                f"accuracy is {accuracy!r} and max_rank {max_rank!r}; expected a share below 1, and a count"
            )
        with np.errstate(all="ignore"):
            variance, left = pointwise_variance(self._posterior, prior, accuracy, max_rank)
        if left > accuracy:
            message = f"max_rank is too small: the variance may be up to {1 + left:.3g} times too large"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return variance


def _evaluator(problem: Problem, result: Result, options: Options) -> tuple[Evaluator, Vector, Vector]:
    team, scaling = team_of(problem.comm), result._warm_start.scaling
    functions = Functions(problem, result.x.size, Work(team=team))
    rows, f = functions.constraints(result.x).size, functions.objective(result.x)
    first = result.history[0].fun
    has_same_f = math.isclose(f, result.fun, rel_tol=1e-6, abs_tol=1e-9 * abs(first))
    if not (team.all(rows == result.multipliers.size) and has_same_f):
        raise ValueError("result is for another problem: the objective or the number of constraints differs at its x")
    evaluator = Evaluator(functions, options.recovery_memory if options.recover_sparsity else 0.0).scaled_by(scaling)
    evaluator.uncertainty.take_precision(result._warm_start.precision)
    if evaluator.uncertainty.is_rough(result.x):
        evaluator.uncertainty.sharpen(result.x, 0.0)
    require_same_residuals(evaluator, result)
    return evaluator, result.x / scaling.variables, result.multipliers / scaling.multipliers


def _require_settled_curvature(linear: Linearisation, bounds: ActiveBounds) -> None:
    """Near a singular solution the least curvature is small but not zero, and falls with the error in x."""
    if (direction := linear.flattest()) is None:
        return
    evaluator, (step, change) = linear.evaluator, bounds.newton(linear)
    x = linear.x + step if evaluator.box is None else evaluator.box.towards(linear.x, linear.x + step)
    here = evaluator.space.pair(linear.hessian.apply(direction), direction)
    # A differenced product has another error in the opposite direction, so curvature that is all error shows too.
    there = evaluator.space.pair(evaluator.hessian(x, linear.multipliers + change).apply(-direction), -direction)
    evaluator.functions.jacobian_anew(evaluator.users_x(linear.x))
    if not abs(there - here) < _UNSETTLED * here:
        raise np.linalg.LinAlgError(f"{SINGULAR}; or else the solve's tol was too loose to tell")


def sensitivity(
    problem: Problem, result: Result, *, rtol: float = 1e-5, linear_solver: Any = "auto", recover_sparsity: bool = True
) -> Sensitivity:
    """Linearise the optimality conditions at a solution, for its derivatives and its covariance.

    Parameters
    ----------
    problem : Problem
    result : Result
        A success for that problem.
    rtol : float
        About the relative error that iterative solves may leave.
    linear_solver, recover_sparsity
        As in `solve`.

    Raises
    ------
    ValueError
        If the result does not solve this problem. At the first use, if the Hessian or a tangent is wrong.
    numpy.linalg.LinAlgError
        If the reduced Hessian is singular. For a large problem that shows only in a solve.

    Warns
    -----
    RuntimeWarning
        If a bound is weakly active, so that the derivatives are one-sided.
    """
    if not isinstance(problem, Problem) or not isinstance(result, Result):
        raise TypeError("expected a sarc_mf.Problem, and the Result of solving it")
    if not result.success:
        raise ValueError(
            f"result has the status {result.status.value}; expected a success, as only a solution has these derivatives"
        )
    problem, result = Door.of(problem, result.x).wrapped(problem, HOST), on_device(result, HOST)
    options = Options(rtol=rtol, linear_solver=linear_solver, recover_sparsity=recover_sparsity)
    try:
        evaluator, x, multipliers = _evaluator(problem._as_solved_from(result.x), result, options)
        with np.errstate(all="ignore"):
            bounds = ActiveBounds(evaluator, x, multipliers)
            linear, weak = bounds.linearised(options)
            if evaluator.space.dimension <= SMALL_PROBLEM:
                _require_settled_curvature(linear, bounds)
    except NonFinite as error:
        raise ValueError(
            f"{error} gave NaN or infinity at the result's x; expected the problem that was solved"
        ) from None
    if weak:
        message = f"{weak} bounds are weakly active, with neither distance nor multiplier: derivatives are one-sided"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Sensitivity(linear, rtol)
