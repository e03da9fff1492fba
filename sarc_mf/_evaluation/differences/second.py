"""Second derivatives: from values for a few variables, and otherwise one product at a time from first derivatives."""

import math

import numpy as np

from ..._data.box import Box
from ..._linalg.operators.base import MatrixOperator, Operator
from ..._linalg.spaces.space import Space
from ..._linalg.spaces.vectors import EPS, Map, Vector
from ..._linalg.spaces.work import NonFinite, SolveFailure
from .first import Differences
from .stencil import Stencil

# Up to this many variables, the n(n + 1)/2 values for a whole Hessian cost less than a search with products would.
FEW_VARIABLES = 30


def difference_operator(slope: Map, x: Vector, base: Vector, space: Space, box: Box | None, noise: float) -> Operator:
    """The derivative of `slope`, which is `base` at x and has relative error `noise`.

    A product is one forward difference, whose length is set in the space's metric. Entries that it
    would carry out of the box go backwards instead, in a second evaluation.
    """
    reach = math.sqrt(noise) * space.typical_length(x)

    def change(offset: Vector) -> Vector:
        return slope(x + offset) - base

    def along(offset: Vector) -> Vector:
        if box is None or space.everywhere(forward := box.holds(x + offset)):
            return change(offset)
        backward = ~forward & box.holds(x - offset)
        return change(offset * forward) - change(-offset * backward)

    def product(vector: Vector) -> Vector:
        length = space.norm(vector)
        if length == 0:
            return np.zeros(base.size)
        if not math.isfinite(length):
            raise SolveFailure("the solver's own vector has overflowed")
        width = reach / length
        try:
            return along(width * vector) / width
        except NonFinite:  # x is at the edge of the functions' domain.
            return along(-width * vector) / -width

    return Operator((base.size, x.size), product, product)


def second_differences(first: Differences, x: Vector, weights: Vector) -> Operator:
    """The Hessian of a weighted sum of the values of a function that has no derivative of its own."""
    if x.size <= FEW_VARIABLES:
        return MatrixOperator(first.hessians(x, lambda: _of_each_row(first, x)) @ weights)
    found = first.at(x)
    order, precision = max(found.order, 2), first.calibration.precision if first.calibration else EPS

    def slope(z: Vector) -> Vector:
        return first.plain(z, order).jacobian.T @ weights

    base = found.jacobian.T @ weights if order == found.order else slope(x)
    return difference_operator(slope, x, base, Space(x.size), first.box, precision ** (2 / 3))


def _of_each_row(first: Differences, x: Vector) -> Vector:
    known = first.calibration
    base, jacobian, shares = first.value(x), first.at(x).jacobian, EPS**0.25
    if known is not None:
        shares = np.minimum(known.shares**0.75, known.precision**0.25)
        shares = np.where(known.is_narrow, known.shares, shares)
    stencil = Stencil(x, shares * first.sizes(x), 1, first.box)
    free = np.flatnonzero(stencil.steps).tolist()
    along = {i: stencil.changes(first.evaluate, base, i)[0] for i in free}
    steps, table = stencil.steps, np.zeros((x.size, x.size, base.size))
    slopes = jacobian if isinstance(jacobian, np.ndarray) else jacobian.toarray()
    for place, i in enumerate(free):
        table[i, i] = 2 * (along[i] - steps[i] * slopes[:, i]) / steps[i] ** 2
        for j in free[:place]:
            point = x.copy()
            point[i] += steps[i]
            point[j] += steps[j]
            table[i, j] = table[j, i] = (first.evaluate(point) - base - along[i] - along[j]) / (steps[i] * steps[j])
    return table
