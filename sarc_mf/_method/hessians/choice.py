"""What stands in for a Hessian that is missing or expensive."""

import numpy as np

from ..._api.options import Options
from ..._evaluation.evaluator import NLP, Evaluator
from ..._linalg.operators.base import blocks_of
from ..._linalg.spaces.vectors import Vector
from ..._steps.recycling import Recycler
from .bfgs import BFGS, Base
from .quasi_newton import Approximation, GaussNewton, SymmetricRankOne

# A reduced problem has at least this many variables ...
_REDUCED_SIZE = 400
# ... and at most this many constraints beside its bounds.
_REDUCED_ROWS = 20

# Constraints are few up to this number ...
_FEW_ROWS = 20
# ... or up to this one, if the others are inequalities in a matrix.
_FEW_INEQUALITIES = 200


def is_reduced(nlp: NLP) -> bool:
    """Whether any PDE must be inside the objective, so that a gradient or a Hessian product costs a simulation."""
    return nlp.space.dimension >= _REDUCED_SIZE and nlp.multiplier_space.dimension <= _REDUCED_ROWS


def recycler_for(nlp: NLP, options: Options) -> Recycler | None:
    return Recycler(nlp.space, options.lanczos_memory) if is_reduced(nlp) else None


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


def stand_in(evaluator: Evaluator, options: Options, x: Vector) -> Approximation | None:
    """None for the true Hessian, be it given or from differences of the gradient."""
    name = options.hessian_approximation
    if evaluator.has_hessian or name == "differences" or (name is None and options.follows_paper):
        return None
    if name == "sr1":
        return SymmetricRankOne(evaluator)
    if name is None:
        is_reduced, form = has_few_rows(evaluator, x), evaluator.residual_form(x)
        residuals = evaluator.functions.residuals
        if residuals and (form == "matrix" or (not is_reduced and residuals.has_matvec(evaluator.users_x(x)))):
            return GaussNewton(evaluator)
        if evaluator.has_hessian_preconditioner and not evaluator.uncertainty.parts:  # It is for Lanczos.
            return None
        if not (is_reduced or evaluator.uncertainty.parts):  # A PDE's products cost far less than its iterations do.
            return None
    is_exact = has_few_rows(evaluator, x) and not options.follows_paper
    return BFGS(evaluator, base=Base.of(evaluator, x, options.lanczos_memory), is_minimised=is_exact)
