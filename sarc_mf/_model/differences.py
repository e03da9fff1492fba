"""Derivatives by differences."""

import math
from collections.abc import Callable

import numpy as np

from .._linalg.operators import Operator
from .._linalg.space import Space
from .._linalg.vectors import EPS, Map, Vector
from .._linalg.work import NonFinite


def typical_length(space: Space, x: Vector) -> float:
    """The norm of x, unless x is too near zero to give a scale."""
    return max(space.norm(x), space.unit_length)


def difference_hessian(slope: Map, x: Vector, base: Vector, space: Space, tally: Callable[[], None]) -> Operator:
    """Products by forward differences of `slope`, which is `base` at x. Each costs one call."""
    reach = math.sqrt(EPS) * typical_length(space, x)

    def product(vector: Vector) -> Vector:
        tally()
        length = space.norm(vector)
        if length == 0:
            return np.zeros(x.size)
        step = reach / length
        try:
            return (slope(x + step * vector) - base) / step
        except NonFinite:  # x is at the edge of the functions' domain.
            return (base - slope(x - step * vector)) / step

    return Operator((x.size, x.size), product, product)
