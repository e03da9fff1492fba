"""Where the time of a solve goes. It is only reported: no decision reads it."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any, TypeVar, cast

from ..kernels.loading import COMPILATION

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable[..., Any])
SET_UP = "set-up"
SOLVES = "linear solves"
CHECKS = "final checks"
COMPILING = "compilation"
OTHER = "other"


class Clock:
    """Each moment counts for one activity: the innermost, except that the final checks include their own algebra."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._activity: str | None = None  # None while the solver is not running.
        self._since, self._compiled = 0.0, 0.0

    def _turn_to(self, activity: str | None) -> None:
        now, compiled = perf_counter(), COMPILATION.seconds
        if self._activity is not None:
            spent = now - self._since
            if compiled != self._compiled:
                self.seconds[COMPILING] += min(compiled - self._compiled, spent)
                spent = max(spent - (compiled - self._compiled), 0.0)
            self.seconds[self._activity] += spent
        self._activity, self._since, self._compiled = activity, now, compiled

    def run(self, activity: str, function: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        outer = self._activity
        if outer is activity or (outer is CHECKS and activity in (SET_UP, SOLVES)):
            return function(*arguments, **keywords)
        self._turn_to(activity)
        try:
            return function(*arguments, **keywords)
        finally:
            self._turn_to(outer)

    @contextlib.contextmanager
    def during(self, activity: str) -> Iterator[None]:
        outer = self._activity
        self._turn_to(activity)
        try:
            yield
        finally:
            self._turn_to(outer)

    def read(self) -> dict[str, float]:
        self._turn_to(self._activity)
        return dict(self.seconds)


def timed(activity: str) -> Callable[[Method], Method]:
    """For a method of an object that has a `_work`."""

    def decorate(method: Method) -> Method:
        @functools.wraps(method)
        def run(self: Any, *arguments: Any, **keywords: Any) -> Any:
            return self._work.clock.run(activity, method, self, *arguments, **keywords)

        return cast(Method, run)

    return decorate
