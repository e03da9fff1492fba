"""Tests of what a derived figure rests on, against the first derivatives that the solve has verified."""

import contextlib

import numpy as np

from .._api.result import Result
from .._data.box import Box
from .._data.records import DEFAULT_TOL
from .._evaluation.differences.second import difference_operator
from .._evaluation.evaluator import Evaluator
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import NonFinite
from .._method.barrier.standard_form import lumped_weights
from .linearisation import Linearisation

# A residual has changed if it is this many times what the result states ...
_GROWN = 10.0
# ... beyond this share of its terms, which noise or another rounding could explain.
_UNCERTAIN = 1e-5
# A product is wrong if it is off by this share ...
_WRONG = 1e-2
# ... and by this multiple of what two differences disagree by.
_BEYOND_DOUBT = 10.0
# Those have the widths that would suit gradients with these relative errors.
_NOISES = (1e-10, 1e-8)


def _unexplained(slopes: Vector, values: Vector, box: Box, weights: Vector) -> Vector:
    """Each slope, cut to the distance from the bound that would hold it."""
    return np.minimum(np.maximum(slopes, weights * (values - box.upper)), weights * (values - box.lower))


def _has_grown(space: Space, residual: Vector, stated: float, terms: Vector) -> bool:
    return space.dual_norm(residual) > _GROWN * stated + _UNCERTAIN * space.dual_norm(terms)


def require_same_residuals(evaluator: Evaluator, result: Result) -> None:
    """Raise ValueError unless the result solves the evaluator's problem as well as it says that it does."""
    functions, x, multipliers = evaluator.functions, result.x, result.multipliers
    space, rows, box = functions.space, functions.multiplier_space, functions.box or Box.unlimited(x.size)
    c, jacobian, limits = functions.constraints(x), functions.jacobian(x), functions.row_bounds
    stated = max(result.constr_violation, DEFAULT_TOL / _GROWN * space.least(np.atleast_1d(evaluator.scaling.rows)))
    rough = DEFAULT_TOL * jacobian.apply(x * space.signs)
    is_other = not space.everywhere(box.holds(x)) or _has_grown(rows, c - limits.clip(c), stated, rough)
    if functions.has_first_derivatives and not is_other:
        gradient, pull = functions.gradient(x), jacobian.adjoint(multipliers)
        slopes = _unexplained(gradient - pull, x, box, lumped_weights(space))
        weights = lumped_weights(rows)
        gaps = _unexplained(weights * multipliers, limits.clip(c), limits, np.ones(c.size))
        is_other = _has_grown(space, slopes, result.optimality, abs(gradient) + abs(pull))
        is_other |= _has_grown(rows, gaps, result.optimality, c)
    if is_other:
        raise ValueError("result is for another problem: its x does not meet this one's limits, or is not stationary")


def require_right_curvature(linear: Linearisation, step: Vector) -> bool:
    """Raise ValueError if the second derivatives are wrong along a step. False if that is zero, and shows nothing."""
    evaluator, x, space = linear.evaluator, linear.x, linear.evaluator.space
    functions = evaluator.functions
    if linear.is_gauss_newton:
        assert functions.residuals is not None
        if functions.residuals.tangent_error(evaluator.users_x(x)) > _WRONG:
            raise ValueError(
                "residual_jacobian's matvec is not the transpose of its rmatvec; expected the true tangent"
            )
        return True
    if not (evaluator.has_hessian and functions.has_first_derivatives):
        return True
    if not space.plain_norm(step):
        return False
    weights, is_free = evaluator.users_multipliers(linear.multipliers), ~linear.active.variables

    def slope(z: Vector) -> Vector:
        return functions.given_slope(evaluator.users_x(z), weights, True, z is not x) / evaluator.scaling.gradient

    claimed, base = is_free * evaluator.given_hessian(x, linear.multipliers).apply(step), slope(x)
    with contextlib.suppress(NonFinite):
        noises = (max(each, each * evaluator.uncertainty.precision * 1e11) for each in _NOISES)
        near, far = (is_free * difference_operator(slope, x, base, space, evaluator.box, n).apply(step) for n in noises)
        functions.jacobian_anew(evaluator.users_x(x))
        error, doubt, size = map(space.dual_norm, (claimed - near, near - far, near))
        if error > _WRONG * size + _BEYOND_DOUBT * doubt and (size or space.dual_norm(base)):
            raise ValueError(
                f"hessian is off by {error / (size or error):.0%} from differences of the gradients; "
                "expected the Hessian of objective(x) - lam @ constraints(x)"
            )
    return True
