"""A solver's state as named numbers and arrays. docs/checkpoint-format.md lists the names."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from .._linalg.spaces.team import ALONE, T, Team
from .._linalg.spaces.vectors import Vector

Record = dict[str, Any]  # What a part saves: arrays, and values that JSON can hold.
Shape = tuple[int | range, ...]  # A range admits any length in it.


class Unfit(Exception):
    """A saved state cannot be taken up. The argument says why, and continues "checkpoint ..."."""


class Saved:
    """A record that is checked as it is read. An array is loaded only if it has the shape asked for."""

    def __init__(
        self, values: Record, arrays: Collection[str], load: Callable[[str, Shape], Vector], team: Team = ALONE
    ) -> None:
        self._values, self._arrays, self._load, self._team = values, arrays, load, team

    def _checked(self, name: str, read: Callable[[], T], valid: Callable[[Any], object]) -> T:
        """Every rank refuses if one does."""
        reason = None
        try:
            value = read()
            reason = None if valid(value) else f"is damaged: its {name} is not valid"
        except KeyError:
            reason = f"is damaged: it has no {name}"
        except Unfit as error:
            reason = str(error)
        if not self._team.all(reason is None):
            raise Unfit(reason or "is damaged in another rank's part")
        return value

    def _value(self, name: str, valid: Callable[[Any], bool]) -> Any:
        return self._checked(name, lambda: self._values[name], valid)

    def within(self, prefix: str) -> "Saved":
        """The record whose names were saved with this prefix."""
        values = {name.removeprefix(prefix): value for name, value in self._values.items() if name.startswith(prefix)}
        arrays = {name.removeprefix(prefix) for name in self._arrays if name.startswith(prefix)}
        return Saved(values, arrays, lambda name, shape: self._load(prefix + name, shape), self._team)

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def number(self, name: str, least: float = 0.0) -> float:
        return float(self._value(name, lambda value: _is_number(value, least)))

    def optional(self, name: str, least: float = 0.0) -> float | None:
        value = self._value(name, lambda value: value is None or _is_number(value, least))
        return None if value is None else float(value)

    def scale(self, name: str) -> float | None:
        """A positive number, or None."""
        return self.optional(name, least=math.ulp(0.0))

    def count(self, name: str) -> int:
        return self._value(name, lambda value: type(value) is int and value >= 0)

    def names(self, name: str) -> frozenset[str]:
        return frozenset(self._value(name, lambda value: type(value) is list and all(type(v) is str for v in value)))

    def choice(self, name: str, choices: Collection[T]) -> T:
        return self._value(name, lambda value: any(value == each for each in choices))

    def text(self, name: str) -> str | None:
        return self._value(name, lambda value: isinstance(value, str | None))

    def has_array(self, name: str) -> bool:
        return self._team.all(name in self._arrays)

    def array(self, name: str, *shape: int | range, least: float = -math.inf) -> Vector:
        return self._checked(name, lambda: self._load(name, shape), lambda a: np.all(np.isfinite(a) & (a >= least)))


def _is_number(value: Any, least: float) -> bool:
    return type(value) in (int, float) and value >= least and abs(value) <= 1e308
