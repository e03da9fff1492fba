"""Cheap tests that keep wrong derivatives from passing for a solution."""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._linalg.operators.base import BlockOperator, Operator
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import EPS, Vector
from .._linalg.spaces.work import NonFinite
from .._model.differences import typical_length
from .._model.model import Model, Values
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
    """Compare the first derivatives with central differences along a random direction.

    A derivative is cleared by any one width. It is blamed only if the differences at two widths
    agree with each other far better than with it.
    """
    model, x, box = model.underlying(point.values.x)
    space, rows, direction = model.space, model.multiplier_space, model.space.random(4)
    direction *= typical_length(space, x) / space.norm(direction)
    if box is not None:
        direction = np.clip(direction, -100 * box.room(x), 100 * box.room(x))
    gradient = model.gradient(x)
    f_noise = model.values(x).f_noise + EPS * space.pair(abs(gradient), abs(x))
    c_noise = EPS * (rows.plain_norm(model.values(x).c) + rows.plain_norm(model.jacobian(x).apply(x * space.signs)))
    harmless = tol * space.norm(direction) / np.sqrt(space.dimension)  # What an error of norm tol would show.
    # An error as large as the residual that will not fall is gross, however small beside the gradient.
    gross = (
        _GROSS if point.meets(tol) else min(max(0.1 * point.optimality / (point.gradient_norm or 1.0), 1e-6), _GROSS)
    )
    suspects: dict[str, _Suspect] = {
        "the gradient disagrees with differences of the objective": _Suspect(
            space.pair(gradient, direction), lambda values: values.f, abs, f_noise, harmless, gross
        ),
        "the Jacobian disagrees with differences of the constraints": _Suspect(
            model.jacobian(x).apply(direction), lambda values: values.c, rows.plain_norm, c_noise, 0.0, _GROSS
        ),
    }
    for width in (1e-5, 1e-6, 1e-4, 1e-3):
        with contextlib.suppress(NonFinite):
            ahead, behind = model.values(x + width * direction), model.values(x - width * direction)
            suspects = {fault: each for fault, each in suspects.items() if not each.cleared(ahead, behind, width)}
        if not suspects:
            break
    return next((fault for fault, each in suspects.items() if each.convicted()), None)


@dataclass
class _Suspect:
    """One directional derivative, and the differences that have failed to match it."""

    claimed: Any
    part: Callable[[Values], Any]
    norm: Callable[[Any], float]
    noise: float
    harmless: float
    gross: float
    differences: list[Any] = field(default_factory=list)

    def cleared(self, ahead: Values, behind: Values, width: float) -> bool:
        difference = (self.part(ahead) - self.part(behind)) / (2 * width)
        self.differences.append(difference)
        allowed = (
            self.gross * self.norm(difference)
            + 10 * (self.noise + EPS * self.norm(self.part(ahead))) / width
            + self.harmless
        )
        return self.norm(difference - self.claimed) <= allowed

    def convicted(self) -> bool:
        pairs = itertools.combinations(self.differences, 2)
        return any(self.norm(a - self.claimed) > 30 * self.norm(a - b) for a, b in pairs)
