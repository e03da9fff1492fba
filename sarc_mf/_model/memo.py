"""A short memory of a function's results, so that no user's function is called twice for one point."""

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from .._linalg.vectors import Vector

T = TypeVar("T")

# Up to 32 points are remembered, as many as have this many entries together, and always the last.
_ENTRIES = 50_000


class Memo(Generic[T]):
    """Keeps references: neither an argument nor a result may be changed afterwards."""

    def __init__(self, size: int) -> None:
        self._entries: deque[tuple[Vector, T]] = deque(maxlen=min(max(_ENTRIES // max(size, 1), 1), 32))

    def get(self, key: Vector, compute: Callable[[], T]) -> T:
        glance = key[:: 1 + key.size // 16].tobytes()
        for known, value in reversed(self._entries):
            if known is key or (known[:: 1 + key.size // 16].tobytes() == glance and np.array_equal(known, key)):
                return value
        value = compute()
        self._entries.append((key, value))
        return value
