"""What stands in for a Hessian that is missing or expensive."""

import numpy as np

from ..._api.options import Options
from ..._evaluation.evaluator import NLP, Evaluator
from ..._linalg.operators.base import blocks_of
from ..._linalg.spaces.vectors import Vector
from .bfgs import BFGS, Base
from .quasi_newton import Approximation, GaussNewton, SymmetricRankOne

# A reduced problem has at least this many variables ...
_REDUCED_SIZE = 400
# ... and at most this many constraints beside its bounds.
_REDUCED_ROWS = 20

# A row of its Hessian is full if more than this share of its entries are not zero.
_FULL_ROW = 0.05
# Constraints are few up to this number ...
_FEW_ROWS = 20
# ... or up to this one, if the others are inequalities in a matrix.
_FEW_INEQUALITIES = 200


def is_reduced(nlp: NLP) -> bool:
    """Whether any PDE must be inside the objective, so that a gradient or a Hessian product costs a simulation."""
    return nlp.space.dimension >= _REDUCED_SIZE and nlp.multiplier_space.dimension <= _REDUCED_ROWS


def has_few_rows(evaluator: Evaluator, x: Vector) -> bool:
    """Whether any PDE must be inside the functions, and the constraints' gradients can all be held as vectors."""
    rows, bounds = evaluator.multiplier_space, evaluator.row_bounds
    equalities = rows.team.sum(float(np.count_nonzero(bounds.lower == bounds.upper)))
    if rows.dimension > _FEW_INEQUALITIES or equalities > _FEW_ROWS:
        return False
    if equalities >= evaluator.space.dimension:  # They leave the model nothing to decide.
        return False
    jacobian = evaluator.jacobian(x)
    return blocks_of(jacobian) is None and (rows.dimension <= _FEW_ROWS or jacobian.is_assembled)


def _has_simulated_products(evaluator: Evaluator, x: Vector) -> bool:
    """Whether the Hessian is an operator with full rows, as it is when a PDE is solved inside the objective."""
    space = evaluator.space
    if not is_reduced(evaluator) or evaluator.functions.is_elastic:
        return False
    if evaluator.has_hessian_preconditioner or evaluator.uncertainty.parts:
        return False
    hessian = evaluator.hessian(x, np.zeros(evaluator.multiplier_space.size))
    if hessian.stored is not None or not has_few_rows(evaluator, x):
        return False
    weights = space.random(0)
    row = hessian.apply(1.0 * (weights == space.least(weights)))
    return space.share(abs(row) > -1e-14 * space.least(-abs(row))) > _FULL_ROW


def stand_in(evaluator: Evaluator, options: Options, x: Vector) -> Approximation | None:
    """None for the true Hessian, be it given or from differences of the gradient."""
    name = options.hessian_approximation
    if name == "sr1":
        return SymmetricRankOne(evaluator)
    if options.follows_paper:
        return BFGS(evaluator, base=Base.of(evaluator, x, options.lanczos_memory)) if name == "lbfgs" else None
    takes_products = evaluator.has_hessian or name == "differences"
    if takes_products and not _has_simulated_products(evaluator, x):
        return None
    is_minimised = has_few_rows(evaluator, x)
    if name is None and not takes_products:
        form, residuals = evaluator.residual_form(x), evaluator.functions.residuals
        if residuals and (form == "matrix" or (not is_minimised and residuals.has_matvec(evaluator.users_x(x)))):
            return GaussNewton(evaluator)
        # That preconditioner is for Lanczos. With many rows, a PDE's products cost far less than its iterations do.
        if not evaluator.uncertainty.parts and (evaluator.has_hessian_preconditioner or not is_minimised):
            return None
    base = Base.of(evaluator, x, options.lanczos_memory)
    return BFGS(evaluator, base=base, is_minimised=is_minimised, takes_products=takes_products)
