"""A gallery problem with its start and the layout of its fields."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._api.problem import Problem
from .._linalg.spaces.vectors import Vector


class Picture(NamedTuple):
    """One panel of a plot: a field whose first index runs to the right."""

    title: str
    field: Vector
    axes: tuple[str, str] = ("x₁", "x₂")
    colours: str | None = None  # The name of a colour map.
    extent: tuple[float, ...] = (0, 1, 0, 1)
    mesh: Vector | None = None  # The place of each value, if the grid is bent.
    flow: tuple[Vector, Vector] | None = None  # A vector field, for streamlines.
    marks: Vector | None = None  # Points, one to a row.
    span: tuple[float, float] | None = None  # The values at the ends of the colour map.


@dataclass(frozen=True, eq=False)
class Case:
    """A ready problem. It can be pickled, and so sent to a process pool.

    Attributes
    ----------
    problem : Problem
        With all its derivatives and metrics.
    x0 : array
        The start.
    state_shape, control_shape : tuple
        The shapes of the two grids.
    axes : pair of str
        What their first two indices run along.
    pictures : function or None
        What the command line draws of x, if not those two fields.
    """

    problem: Problem
    x0: Vector
    state_shape: tuple[int, ...]
    control_shape: tuple[int, ...]
    axes: tuple[str, str] = ("x₁", "x₂")
    pictures: Callable[[Vector], list[Picture]] | None = None

    def fields(self, x: Vector) -> tuple[Vector, Vector]:
        """The state and the control in x, shaped as their grids."""
        states = math.prod(self.state_shape)
        return x[:states].reshape(self.state_shape), x[states:].reshape(self.control_shape)


# With a dozen entries for each, sparse matrices still have 32-bit indices. A solve takes about 1 kB a point.
_MOST_POINTS = 25_000_000


def problem_of(model: Any, metric: Any, multiplier_metric: Any) -> Problem:
    """From an object's five methods. Unlike closures, those can be pickled and sent to another process."""
    functions = model.objective, model.gradient, model.constraints, model.jacobian, model.hessian
    return Problem(*functions, metric=metric, multiplier_metric=multiplier_metric)


def check_parameters(size: int, dimension: int = 2, weight: int = 1, **positive: float) -> None:
    if not isinstance(size, numbers.Integral) or size < 2:
        raise ValueError(f"size is {size!r}; expected a whole number >= 2")
    if size > (largest := int((_MOST_POINTS / weight) ** (1 / dimension) + 1e-9)):
        raise ValueError(f"size is {size}; expected at most {largest}, as a larger problem needs over 25 GB")
    for name, value in positive.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} is {value!r}; expected a positive number")
