"""Cheap tests that keep wrong derivatives from passing for a solution."""

import numpy as np

from .._linalg.operators import BlockOperator, Operator
from .._linalg.space import Space
from .._linalg.vectors import EPS, Vector
from .._linalg.work import NonFinite
from .._model.differences import typical_length
from .._model.model import Model
from .point import Point

# Relative errors below this may be honest: single precision, or a user's own differences.
_GROSS = 1e-3

_ADJOINT = "the Jacobian's rmatvec is not the adjoint of its matvec"


def adjoint_fault(jacobian: Operator, rows: Space) -> str | None:
    """A gross mismatch between the two products. Blocks are tested apart, as their scales differ."""
    blocks = [jacobian.state, jacobian.control] if isinstance(jacobian, BlockOperator) else [jacobian]
    for block in blocks:
        if block.matrix is None:
            columns = rows.plain(block.shape[1])
            v, w = columns.random(1), rows.random(2)
            image, back = block.apply(v), block.adjoint(w)
            mismatch = abs(rows.pair(image, w) - columns.pair(back, v))
            if mismatch > _GROSS * (rows.plain_norm(image) + columns.plain_norm(back)):
                return _ADJOINT
    return None


def residual_fault(point: Point, model: Model, tol: float) -> str | None:
    """Test Jᵀλ itself against `matvec`: a random pairing is about the norm of its error."""
    if point.jacobian.matrix is not None:
        return None
    space, rows = model.space, model.multiplier_space
    v = space.random(3) / np.sqrt(space.diagonal())
    image = point.jacobian.apply(v)
    mismatch = abs(rows.pair(image, point.multipliers) - space.pair(point.gradient - point.residual, v))
    rounding = 100 * EPS * rows.pair(abs(image), abs(point.multipliers))
    return _ADJOINT if mismatch > 10 * tol + rounding + 1e-6 * point.gradient_norm else None


def slopes_disagree(old: Point, new: Point, old_slope: Vector, model: Model) -> bool | None:
    """Whether the Lagrangian's change over a step lies outside its slopes at the two ends.

    That costs no evaluation. None means that rounding hides the answer.
    """
    space, rows, multipliers = model.space, model.multiplier_space, new.multipliers
    step = new.values.x - old.values.x
    change = new.values.f - old.values.f - rows.pair(new.values.c - old.values.c, multipliers)
    first = space.pair(old_slope, step)
    last = space.pair(new.residual, step)
    noise = 1e3 * (new.values.f_noise + new.noise * rows.norm(multipliers))
    if max(abs(change), abs(first), abs(last)) <= 10 * noise:
        return None
    return abs(change - (first + last) / 2) > abs(first - last) / 2 + _GROSS * abs(change) + noise


def difference_fault(point: Point, model: Model, tol: float) -> str | None:
    """Compare the first derivatives with central differences of two widths, along a random direction.

    A derivative is blamed only if the differences agree with each other far better than with it.
    """
    space, rows, x = model.space, model.multiplier_space, point.values.x
    direction = space.random(4)
    direction *= typical_length(space, x) / space.norm(direction)

    def difference(width: float) -> tuple[float, Vector]:
        ahead, behind = model.values(x + width * direction), model.values(x - width * direction)
        return (ahead.f - behind.f) / (2 * width), (ahead.c - behind.c) / (2 * width)

    try:
        (rough_f, rough_c), (fine_f, fine_c) = difference(1e-5), difference(1e-6)
    except NonFinite:
        return None
    harmless = tol * space.norm(direction) / np.sqrt(space.size)  # What an error of norm tol would show.
    error = abs(space.pair(point.gradient, direction) - fine_f)
    noise = 30 * abs(rough_f - fine_f) + 1e7 * point.values.f_noise + harmless
    if error > noise + _GROSS * abs(fine_f):
        return "the gradient disagrees with differences of the objective"
    error = rows.plain_norm(point.jacobian.apply(direction) - fine_c)
    noise = 30 * rows.plain_norm(rough_c - fine_c) + 1e7 * EPS * rows.plain_norm(point.values.c)
    if error > noise + _GROSS * rows.plain_norm(fine_c):
        return "the Jacobian disagrees with differences of the constraints"
    return None
