"""Evaluations that tell over what length the functions change."""

import contextlib
import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from ..._data.box import Box
from ..._linalg.spaces.vectors import EPS, Map, Vector
from ..._linalg.spaces.work import NonFinite
from ..evaluator import Evaluator

# Sizes between these need no unit.
SMALL, LARGE = 1e-3, 1e4
# Up to this many variables, or rows, each has a unit of its own.
FEW = 200
_ROUNDS = 5
# A slope this far below what the bend would give is that of a point near a stationary one.
_STATIONARY = 1e-6
# A start on a bound is looked at from this share of its margin.
_EDGE = 1e-12

Doubt = Literal["small", "large", "either"]


class Probe:
    """The length over which functions change by their `heights`, or bend, along a line from x."""

    def __init__(self, values: Map, x: Vector, heights: Vector, noise: Vector, box: Box | None) -> None:
        self._values, self._x, self._base, self._heights, self._box = values, x, values(x), heights, box
        self._noise = noise + EPS * (abs(self._base) + heights)

    def _range(self, near: Vector, far: Vector) -> tuple[float, float]:
        """On that length, in steps, from the changes over one step and two."""
        noise = self._noise + EPS * abs(far)
        slopes, bends = abs(4 * near - far) / 2, abs(far - 2 * near) / 2
        has_slope, has_bend, has_height = slopes > 100 * noise, bends > 30 * noise, self._heights > 0
        bends = np.maximum(bends, noise) + 1e-300
        linear = (self._heights / (slopes + 1e-300))[has_slope & has_height]
        newton, curved = slopes / bends * has_slope, np.sqrt(self._heights / bends)
        lower = np.r_[linear, newton[has_slope & (newton > _STATIONARY * curved)], curved[has_bend & has_height]]
        upper = np.maximum(newton, curved)[has_bend & (has_slope | has_height)]
        return float(lower.min()) if lower.size else 0.0, float(
            upper.min(initial=linear.max() if linear.size else np.inf)
        )

    def length(self, direction: Vector, step: float, doubt: Doubt, slope: float) -> float | None:
        """It is believed only as far as it is shown to be small, or large. None if the functions do not tell.

        `slope` is the first function's along the direction.
        """
        x, box, heights, lower = self._x, self._box, self._heights, 0.0
        for attempt in range(_ROUNDS):
            move = 2 * step * direction if box is None else box.towards(x, x + 2 * step * direction) - x
            try:
                near = self._values(x + move / 2) - self._base
                if doubt == "large" and not attempt and (abs(near) * LARGE > step * heights)[heights > 0].any():
                    return 1.0
                if not near.any():  # Wider steps would be blind.
                    return None
                lower, upper = (step * each for each in self._range(near, self._values(x + move) - self._base))
                if doubt != "large" and not heights[0] and abs(near[0]) < 0.01 * abs(slope) * step:
                    lower = upper = 0.0  # It has levelled off, or oscillates.
            except NonFinite:
                lower, upper = (step, math.inf) if doubt == "large" else (0.0, 0.0)
            if doubt == "either":
                doubt = "large" if lower > LARGE else "small"
            if doubt == "large" and lower < 100 * step:
                return max(lower, 1.0)
            if doubt == "small" and upper > step / 3:
                return min(upper, 1.0)
            step = min(lower / 10, 1e3 * step) if doubt == "large" else max(upper / 10, step / 1e3)
        return None


def outwards(box: Box | None, x: Vector) -> Vector:
    """The sign that leads away from the nearer bound, or else from zero."""
    signs = np.where(x < 0, -1.0, 1.0)
    return (
        signs if box is None else np.where(box.room(x) < np.inf, np.where(box.upper - x < x - box.lower, -1, 1), signs)
    )


def at_edge(gaps: Map, x0: Vector, x: Vector, anywhere: Callable[[np.ndarray], bool]) -> tuple[Vector, Vector]:
    """The point to probe, and the functions' `gaps` without what is due to the margin that has moved `x0` to `x`.

    A margin from a bound at zero is a guess at the scale. If the functions do not keep to one power of the distance
    across it, it is far too wide.
    """
    found, margins = gaps(x), (x - x0) * (abs(x0) < SMALL)
    if anywhere(margins != 0):
        edge = x - margins + _EDGE * margins
        with contextlib.suppress(NonFinite, ArithmeticError):
            near = gaps(edge)
            if not anywhere(has_grown := found > 30 * near):
                return x, found
            powers = np.log2((gaps(edge + _EDGE * margins) + 1e-300) / (near + 1e-300))
            is_wide = anywhere(has_grown & (near > 0) & (found > 30 * near / _EDGE**powers))
            return edge if is_wide else x, np.where((powers > 0.5) | (near == 0), 0.0, near if is_wide else found)
    return x, found


def _nearby(evaluator: Evaluator, x: Vector, sizes: Vector) -> Vector:
    """A point about this far from x, in a direction that is smooth on a mesh."""
    space = evaluator.space
    aim = x + sizes * outwards(evaluator.box, x) * (1 + 0.3 * space.random(8) * (space.dimension <= FEW))
    return aim if evaluator.box is None else evaluator.box.towards(x, aim)


def secant_slope(evaluator: Evaluator, x: Vector, share: float) -> float:
    """The objective's slope over this share of the size of x."""
    aim = _nearby(evaluator, x, share * np.maximum(abs(x), evaluator.scaling.lengths / evaluator.scaling.variables))
    with contextlib.suppress(NonFinite):
        return abs(evaluator.objective(aim) - evaluator.objective(x)) / (evaluator.space.norm(aim - x) or math.inf)
    return 0.0


def row_changes(evaluator: Evaluator, x: Vector, sizes: Vector) -> Vector | float:
    """How much each constraint changes over a move of these sizes."""
    with contextlib.suppress(NonFinite):
        return abs(evaluator.constraints(x) - evaluator.constraints(_nearby(evaluator, x, sizes)))
    return 0.0
