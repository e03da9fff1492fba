"""Derivatives by differences, which never leave the variables' bounds.

SciPy's public `approx_fprime` has neither central differences nor bounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.operators.base import Operator
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import EPS, Map, Vector
from .._linalg.spaces.work import NonFinite, Work
from .box import Box

# First derivatives by differences cost two evaluations a variable, and fill a dense Jacobian.
MOST_DIFFERENCED = 1000
# The relative error of a central difference, and so the noise in a difference of such derivatives.
CENTRAL_ERROR = EPS ** (2 / 3)


@dataclass(frozen=True)
class Differenced:
    """Marks a derivative that an adapter makes by differences."""

    function: Callable[[Vector], Any]

    def __call__(self, x: Vector) -> Any:
        return self.function(x)


def typical_length(space: Space, x: Vector) -> float:
    """The norm of x, unless x is too near zero to give a scale."""
    return max(space.norm(x), space.unit_length)


def require_small(size: int, missing: str) -> None:
    if size > MOST_DIFFERENCED:
        raise ValueError(
            f"{missing} is missing, and differences are limited to {MOST_DIFFERENCED} variables, not {size}; "
            "supply it, or let sarc_mf.interop.from_jax derive it"
        )


def difference_jacobian(
    function: Callable[[Vector], Any], x: Vector, base: Callable[[], Any], box: Box | None, work: Work, step: Any = None
) -> Vector:
    """Second-order differences: central, or one-sided beside a bound or the edge of the domain.

    `base` gives the value at x, and `step` is relative.
    """
    widths = (EPS ** (1 / 3) if step is None else step) * np.maximum(abs(x), 1)
    below, above = (np.full(x.size, np.inf),) * 2 if box is None else (x - box.lower, box.upper - x)

    def column(i: int) -> Any:
        work.check_time()

        def at(offset: float) -> Any:
            point = x.copy()
            point[i] += offset
            return function(point if box is None else box.clip(point))

        def one_sided(sign: float, room: float) -> Any:
            h = sign * min(widths[i], room / 2)
            return (4 * at(h) - at(2 * h) - 3 * base()) / (2 * h) if h else 0 * base()

        if min(below[i], above[i]) < widths[i]:
            return one_sided(1, above[i]) if above[i] >= below[i] else one_sided(-1, below[i])
        try:
            ahead = at(widths[i])
        except NonFinite:
            return one_sided(-1, below[i])
        try:
            return (ahead - at(-widths[i])) / (2 * widths[i])
        except NonFinite:
            return one_sided(1, above[i])

    return np.stack([column(i) for i in range(x.size)], axis=-1)


def difference_operator(
    slope: Map, x: Vector, base: Vector, space: Space, box: Box | None, noise: float, tally: Callable[[], None]
) -> Operator:
    """The derivative of `slope`, which is `base` at x and has relative error `noise`.

    A product is one forward difference, whose length is set in the space's metric. Entries that it
    would carry out of the box go backwards instead, in a second evaluation.
    """
    reach = math.sqrt(noise) * typical_length(space, x)

    def change(offset: Vector) -> Vector:
        return slope(x + offset) - base

    def along(offset: Vector) -> Vector:
        if box is None or space.everywhere(forward := box.holds(x + offset)):
            return change(offset)
        backward = ~forward & box.holds(x - offset)
        return change(offset * forward) - change(-offset * backward)

    def product(vector: Vector) -> Vector:
        tally()
        length = space.norm(vector)
        if length == 0:
            return np.zeros(x.size)
        width = reach / length
        try:
            return along(width * vector) / width
        except NonFinite:  # x is at the edge of the functions' domain.
            return along(-width * vector) / -width

    return Operator((x.size, x.size), product, product)
