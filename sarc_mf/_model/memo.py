"""A short memory of a function's results, so that no user's function is called twice for one point."""

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from .._linalg.space import Space
from .._linalg.vectors import Vector

T = TypeVar("T")

# Up to 32 points are remembered, as many as have this many entries together, and always the last.
_ENTRIES = 50_000


class Memo(Generic[T]):
    """Keeps references: neither an argument nor a result may be changed afterwards."""

    def __init__(self, space: Space) -> None:
        """Keys are about as long as the vectors of `space`. Its team agrees on every hit."""
        self._team = space.team
        self._entries: deque[tuple[Vector, T]] = deque(maxlen=min(max(_ENTRIES // max(space.dimension, 1), 1), 32))

    def get(self, key: Vector, compute: Callable[[], T]) -> T:
        stride = 1 + key.size // 16
        glance = key[::stride].tobytes()
        misses = [
            not (k is key or (k[::stride].tobytes() == glance and np.array_equal(k, key))) for k, _ in self._entries
        ]
        if misses and not (totals := self._team.sums(np.array(misses, dtype=np.float64))).all():
            return self._entries[int(totals.argmin())][1]
        value = compute()
        self._entries.append((key, value))
        return value
