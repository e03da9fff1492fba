"""Storage for a growing set of Krylov vectors."""

import numpy as np

from ..kernels.loading import COMPILED_SIZE, compiled
from .space import Space
from .vectors import Vector

# Blocks of about this many numbers: one matrix product for short vectors, no waste for long ones.
_BLOCK_ENTRIES = 2**18


class Basis:
    """Up to `capacity` vectors of one space, allocated as they arrive."""

    def __init__(self, space: Space, capacity: int) -> None:
        self._space = space
        self.capacity = capacity
        self._rows = max(1, _BLOCK_ENTRIES // max(space.size, 1))
        self._blocks: list[Vector] = []
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def append(self, vector: Vector) -> None:
        row = self._length % self._rows
        if row == 0:
            rows = min(self._rows, self.capacity - self._length)
            self._blocks.append(np.empty((rows, self._space.size)))
        self._blocks[-1][row] = vector
        self._length += 1

    def _filled(self) -> list[Vector]:
        return [block[: self._length - k * self._rows] for k, block in enumerate(self._blocks)]

    def pairings(self, vector: Vector) -> Vector:
        return self._space.pair_rows(self._filled(), vector) if self._length else np.zeros(0)

    def combine(self, weights: Vector) -> Vector:
        """The sum of the stored vectors times the leading `weights`."""
        if len(self._blocks) == 1 and self._space.size < COMPILED_SIZE:
            return weights[: self._length].dot(self._blocks[0][: self._length])
        total = np.zeros(self._space.size)
        for k, block in enumerate(self._filled()):
            part = weights[k * self._rows :][: len(block)]
            if total.size >= COMPILED_SIZE:
                compiled().add_rows(block, part, total)
            else:
                total += part @ block
        return total
