"""A short memory of a function's results, so that no user's function is called twice for one point."""

import copy
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import Vector, are_equal

T = TypeVar("T")
Key = tuple[Vector, Vector | None]

# Up to this many points are remembered ...
_MOST = 128
# ... but only as many as have this many entries together.
_ENTRIES = 20_000


class Memo(Generic[T]):
    """Keeps references: neither an argument nor a result may be changed afterwards."""

    def __init__(self, space: Space, least: int = 1, most: int = _MOST) -> None:
        """Keys are about as long as the vectors of `space`. Its team agrees on every hit."""
        self._team = space.team
        capacity = min(max(_ENTRIES // max(space.dimension, 1), least), most)
        self._entries: deque[tuple[bytes, Key, T]] = deque(maxlen=capacity)

    def get(self, key: Vector, compute: Callable[[], T], second_key: Vector | None = None) -> T:
        glance = key[:: 1 + key.size // 16].tobytes()
        if not self._team.distributed:
            for seen, known, value in reversed(self._entries):
                if seen == glance and _matches(known, key, second_key):
                    return value
        elif (place := self._agreed(key, second_key, glance)) is not None:
            return self._entries[place][2]
        value = compute()
        self._entries.append((glance, (key, second_key), value))
        return value

    def copy(self) -> "Memo[T]":
        other = copy.copy(self)
        other._entries = self._entries.copy()
        return other

    def _agreed(self, key: Vector, second_key: Vector | None, glance: bytes) -> int | None:
        misses = [seen != glance or not _matches(known, key, second_key) for seen, known, _ in self._entries]
        if misses and not (totals := self._team.sums(np.array(misses, dtype=np.float64))).all():
            return int(totals.argmin())
        return None


def _matches(known: Key, key: Vector, second_key: Vector | None) -> bool:
    """The glance is all of a short key."""
    if not (key.size < 16 or are_equal(known[0], key)):
        return False
    return second_key is None or (known[1] is not None and are_equal(known[1], second_key))
