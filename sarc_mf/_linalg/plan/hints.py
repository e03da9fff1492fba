"""What the choice of solver is told of a point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..operators.base import Operator
from ..spaces.space import Space
from ..spaces.vectors import Vector

LinearSolver = Literal["auto", "direct", "iterative"]


@dataclass(frozen=True)
class Hints:
    """The functions are called only if their answer is needed."""

    space: Space  # Whose norm the projections take.
    preconditioner: Callable[[], Operator | None] = lambda: None  # For the iterative projector.
    hessian: Callable[[], Operator | None] = lambda: None  # None if no solver may be built on it.
    rank_tolerance: float = 0.0  # See `rank_threshold`.
    slow: Callable[[], None] = lambda: None  # Told of a long iteration. It raises `Switch` if it has a remedy.
    gradient: Vector | None = None  # Of the user's objective, with any barrier.
    bounded: np.ndarray | None = None  # The variables whose weight in the Hessian a barrier may raise without limit ...
    barrier: Vector | None = None  # ... and what it adds here.
    has_logarithms: bool = False  # Whether any bound does more than fix a variable.
    metric: Space | None = None  # With a barrier, what `space` would be without it.
