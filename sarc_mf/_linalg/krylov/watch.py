"""Noticing that a Krylov solve is slow, while it runs."""

from collections.abc import Callable

# The pace is taken over this many steps.
_WINDOW = 8
# It is slow if they leave more than this share of the error, which means 20 steps for a digit. The ten or so solves of
# one outer iteration then cost more than a sparse copy of the operator.
_SLOW = 0.4


class Watch:
    """For one solve. It calls `slow` after each window of steps that has gained little."""

    def __init__(self, slow: Callable[[], None] | None = None) -> None:
        self._slow, self._steps, self._before = slow, 0, 1.0

    def step(self, error: float) -> None:
        """`error` is relative to the first."""
        self._steps += 1
        if self._slow is not None and self._steps % _WINDOW == 0:
            before, self._before = self._before, error
            if error > _SLOW * before:
                self._slow()
