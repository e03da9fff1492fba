"""A solver's state as named numbers and arrays. docs/checkpoint-format.md lists the names."""

import functools
import math
from collections.abc import Callable, Collection
from dataclasses import fields
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from .._linalg.spaces.team import ALONE, T, Team
from .._linalg.spaces.vectors import Vector

Record = dict[str, Any]  # What a part saves: arrays, and values that JSON can hold.
Shape = tuple[int | range, ...]  # A range admits any length in it.


# A plain float in a saved part is at least zero.
Signed = Annotated[float, -math.inf]
Positive = Annotated[float, math.ulp(0.0)]


def record_of(part: Any, prefix: str = "") -> Record:
    """The fields of a frozen part that holds no arrays, by name. `Saved.part` reads them back."""
    values = {field.name: getattr(part, field.name) for field in fields(part)}
    return {prefix + name: sorted(value) if isinstance(value, frozenset) else value for name, value in values.items()}


def _admits(kind: Any, value: Any) -> bool:
    """Whether a value from JSON is of this type."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return any(_admits(each, value) for each in arguments)
    if origin is frozenset:
        return type(value) is list and all(_admits(arguments[0], each) for each in value)
    if kind is float or origin is Annotated:
        return _is_number(value, arguments[1] if arguments else 0.0)
    return type(value) is kind and (kind is not int or value >= 0)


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

    def value(self, name: str, kind: Any) -> Any:
        value = self._value(name, functools.partial(_admits, kind))
        return frozenset(value) if type(value) is list else value

    def part(self, kind: type[T], prefix: str = "") -> T:
        """Each field is checked against its annotation."""
        types = get_type_hints(kind, include_extras=True)
        return kind(**{name: self.value(prefix + name, each) for name, each in types.items()})

    def choice(self, name: str, choices: Collection[T]) -> T:
        return self._value(name, lambda value: any(value == each for each in choices))

    def has_array(self, name: str) -> bool:
        return self._team.all(name in self._arrays)

    def array(self, name: str, *shape: int | range, least: float = -math.inf) -> Vector:
        return self._checked(name, lambda: self._load(name, shape), lambda a: np.all(np.isfinite(a) & (a >= least)))


def _is_number(value: Any, least: float) -> bool:
    return type(value) in (int, float) and value >= least and abs(value) <= 1e308
