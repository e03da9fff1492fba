"""The states of one run of a time stepper, within a limit on memory, by binomial checkpointing.

The packages that have such schedules are GPL or LGPL, and the rule is a few lines (Griewank and Walther, 2000).
"""

from collections.abc import Callable, Iterator
from math import comb

import numpy as np

from .._linalg.spaces.team import ALONE, Team


def _stride(steps: int, slots: int) -> int:
    """How far to go before storing a state, when these steps are to be reversed with room for `slots` more states."""
    if slots >= steps - 1:
        return 1
    repeats = 1  # The most times that any step is taken.
    while comb(slots + 1 + repeats, repeats) < steps:
        repeats += 1
    return max(min(comb(slots + repeats, repeats - 1), steps - comb(slots + repeats - 1, repeats - 1)), 1)


class Trajectory:
    """State k is the one before step k. Those that it yields must not be changed."""

    def __init__(
        self,
        first: np.ndarray,
        step: Callable[[np.ndarray, int], np.ndarray],
        steps: int,
        memory: float,
        team: Team = ALONE,
    ) -> None:
        self.first, self.steps, self._step, self._memory = first, steps, step, memory
        self._stored, self._team, self._type = {0: first}, team, first.dtype
        self._bytes = self._largest(first)

    def _largest(self, state: np.ndarray) -> int:
        """The bytes of a state, on the rank that has most."""
        return max(-int(self._team.least(-state.nbytes)), 1)

    @property
    def whole_size(self) -> int:
        """The bytes of all states that a sweep needs."""
        return self._bytes * (self.steps - 1)

    def _onwards(self, start: int, needed: int, last: int) -> Iterator[tuple[int, np.ndarray]]:
        """From the latest stored state to `last`, storing those that will serve best to reverse `needed` steps."""
        y, due = self._stored[start], None
        for k in range(start, last):
            y = self._step(y, k)
            if y.dtype != self._type:  # A real first state may turn complex.
                self._bytes, self._type = max(self._bytes, self._largest(y)), y.dtype
            slots = min(self._memory / self._bytes, self.steps) - (len(self._stored) - 1)
            if due is None and slots >= 1:
                due = k + _stride(needed - k, int(slots))
            if k + 1 == due and due < needed:
                self._stored[due], due = y, None
            yield k + 1, y

    def forwards(self, to_the_end: bool = True) -> Iterator[tuple[int, np.ndarray]]:
        """Each state with its number. It leaves the storage ready for `backwards`."""
        last = self.steps if to_the_end else self.steps - 1
        if len(self._stored) > last:
            yield from ((k, self._stored[k]) for k in range(last + 1))
        else:
            self._stored = {0: self.first}
            yield 0, self.first
            yield from self._onwards(0, self.steps, last)

    def backwards(self) -> Iterator[tuple[int, np.ndarray]]:
        """The state before each step, from the last step to the first."""
        is_whole = self.whole_size <= self._memory
        for k in reversed(range(self.steps)):
            if k in self._stored:
                y = self._stored[k]
            else:
                for _, y in self._onwards(next(reversed(self._stored)), k + 1, k):  # noqa: B007
                    pass
            if k and not is_whole:
                self._stored.pop(k, None)
            yield k, y
