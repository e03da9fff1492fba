"""The processes that share a vector. Every sum across them goes through one of these."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .vectors import Vector


class Team:
    """One process alone. `_parallel.ranks` has the team of MPI ranks."""

    rank, ranks = 0, 1

    def sums(self, parts: Vector) -> Vector:
        """Entry by entry, in one reduction. Every member gets the same bits."""
        return parts

    def sum(self, part: float) -> float:
        return part if self.ranks == 1 else float(self.sums(np.array([part], dtype=np.float64))[0])

    def all(self, flag: Any) -> bool:
        return not self.sum(float(not flag))

    def least(self, value: float) -> float:
        return value

    def together(self, action: Callable[[], Any]) -> Any:
        """Do something that may raise on one member only, so that it raises on all."""
        return action()


ALONE = Team()
