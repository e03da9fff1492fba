"""A solver's state as named numbers and arrays. docs/checkpoint-format.md lists the names."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from types import UnionType
from typing import Annotated, Any, Literal, Self, Union, get_args, get_origin, get_type_hints

import numpy as np

from .._linalg.space import Vector
from .._linalg.team import ALONE, T, Team

Record = dict[str, Any]  # What a part saves: arrays, and values that JSON can hold.
Shape = tuple[int | range, ...]  # A range admits any length in it.


# The annotations of a saved part say what it may hold. A plain float is at least zero, and an array is finite.
Signed = Annotated[float, -math.inf]
Positive = Annotated[float, math.ulp(0.0)]
# An array is annotated with the name of its length, and perhaps with a least entry.
PerVariable = Annotated[Vector, "variables"]
PerRow = Annotated[Vector, "rows"]


def record_of(value: Any, name: str = "") -> Record:
    """A frozen part, field by field. The names of nested parts are joined by "_". `Saved.value` reads it back.

    A field that `repr` leaves out is a cache, and is not saved.
    """
    if is_dataclass(value):
        members = {field.name: getattr(value, field.name) for field in fields(value) if field.repr}
    elif isinstance(value, tuple):
        members = {str(place): each for place, each in enumerate(value)}
    else:
        return {name: sorted(value) if isinstance(value, frozenset) else value}
    return {key: leaf for own, each in members.items() for key, leaf in record_of(each, _joined(name, own)).items()}


def _joined(name: str, member: str) -> str:
    return f"{name}_{member}" if name else member


def _is_array(kind: Any) -> bool:
    return get_origin(kind) is Annotated and get_args(kind)[0] == Vector


def _admits(kind: Any, value: Any) -> bool:
    """Whether a value from JSON is of this type."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is frozenset:
        return type(value) is list and all(_admits(arguments[0], each) for each in value)
    if origin is Literal:
        return value in arguments
    if kind is float or origin is Annotated:
        return type(value) in (int, float) and (arguments[1] if arguments else 0.0) <= value <= 1e308 and value > -1e308
    return type(value) is kind and (kind is not int or value >= 0)


class Unfit(Exception):
    """A saved state cannot be taken up. The argument says why, and continues "checkpoint ..."."""


@dataclass(frozen=True)
class Saved:
    """A record that is checked as it is read. An array is loaded only if it has the shape asked for."""

    values: Record
    members: Mapping[str, str]  # For each array, the member of the file that holds it.
    load: Callable[[str, Shape], Vector]
    team: Team = ALONE
    sizes: Mapping[str, int | range] = field(default_factory=dict)  # The lengths that annotations name.

    def sized(self, **sizes: int | range) -> Self:
        return replace(self, sizes={**self.sizes, **sizes})

    def within(self, prefix: str) -> Self:
        """The record whose names were saved with this prefix."""
        values, members = (
            {name.removeprefix(prefix): value for name, value in each.items() if name.startswith(prefix)}
            for each in (self.values, self.members)
        )
        return replace(self, values=values, members=members)

    def _checked(self, name: str, read: Callable[[], T], valid: Callable[[Any], object]) -> T:
        """Every rank refuses if one does."""
        try:
            value = read()
            reason = None if valid(value) else f"is damaged: its {name} is not valid"
        except KeyError:
            reason = f"is damaged: it has no {name}"
        except Unfit as error:
            reason = str(error)
        if not self.team.all(reason is None):
            raise Unfit(reason or "is damaged in another rank's part")
        return value

    def has_array(self, name: str) -> bool:
        return self.team.all(name in self.members)

    def array(self, name: str, *shape: int | range, least: float = -math.inf) -> Vector:
        def is_valid(array: Vector) -> object:
            return np.all(np.isfinite(array) & (array >= least))

        return self.team.device.array(self._checked(name, lambda: self.load(self.members[name], shape), is_valid))

    def value(self, kind: Any, name: str = "") -> Any:
        """What `record_of` was given, checked against this type."""
        options = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
        first = options[0]
        # Of a union's options only the first may be an array or have members. The others are stored under the name.
        if _is_array(first) and (len(options) == 1 or self.has_array(name)):
            _, size, *least = get_args(first)
            return self.array(name, self.sizes[size], least=max(least, default=-math.inf))
        if len(options) == 1 or self.team.all(name not in self.values):
            if get_origin(first) is tuple:
                return tuple(self.value(each, f"{name}_{place}") for place, each in enumerate(get_args(first)))
            if isinstance(first, type) and is_dataclass(first):
                types = get_type_hints(first, include_extras=True)
                names = [each.name for each in fields(first) if each.repr]
                return first(**{own: self.value(types[own], _joined(name, own)) for own in names})
        plain = [each for each in options if not _is_array(each)]
        found = self._checked(name, lambda: self.values[name], lambda value: any(_admits(k, value) for k in plain))
        return frozenset(found) if type(found) is list else found
