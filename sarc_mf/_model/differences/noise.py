"""The noise in a function, from a table of its differences along a line (Moré and Wild, 2011)."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from ..._linalg.spaces.space import Space
from ..._linalg.spaces.vectors import EPS, Map, Vector
from ..._linalg.spaces.work import NonFinite
from ..box import Box

_POINTS = 9
# Spacings, as shares of each variable's size: the first, those that tell noise from a short scale, and those for
# values that are rounded coarsely.
_SPACING, _FINER, _WIDER = 1e-6, (1e-9, 1e-12, 1e-15), (1e-4, 1e-2)


class Table(NamedTuple):
    noise: Vector  # The standard deviation, for each of the function's values.
    is_flat: np.ndarray  # Whether most neighbours had the same value.
    size: Vector


def _level(differences: Vector, order: int) -> Vector:
    return np.sqrt(np.mean(differences**2, axis=0) / math.comb(2 * order, order))


def noise_table(
    function: Map, x: Vector, sizes: Vector, space: Space, box: Box | None, spacing: float = _SPACING
) -> Table:
    """The line is centred on x, so as to see a jump there, unless a bound or the domain's edge is in the way."""
    step, centre = spacing * sizes * (1 + 0.3 * space.random(6)) * np.where(x < 0, -1, 1), np.full(x.size, _POINTS // 2)
    if box is not None:
        above, below = (box.upper - x) / _POINTS, (x - box.lower) / _POINTS
        inwards = np.where(above >= below, np.minimum(abs(step), above), -np.minimum(abs(step), below))
        has_room = np.minimum(above, below) >= abs(step)
        step, centre = np.where(has_room, step, inwards), centre * has_room
    try:
        values = np.array([function(x + (k - centre) * step) for k in range(_POINTS)])
    except NonFinite:
        values = np.array([function(x + k * step) for k in range(_POINTS)])
    third = np.diff(values, 3, axis=0)
    is_noise = (third.min(axis=0) < 0) & (third.max(axis=0) > 0)  # A smooth part has one sign.
    noise = np.where(is_noise, _level(third, 3), _level(np.diff(third, 2, axis=0), 5))
    return Table(noise, np.mean(np.diff(values, axis=0) == 0, axis=0) >= 0.5, abs(values).max(axis=0))


def estimate_noise(function: Map, x: Vector, sizes: Vector, box: Box | None) -> Vector:
    """For a function whose scale in x is not known either. Unlike a bend, noise does not shrink with the spacing."""
    space, first = Space(x.size), None
    for spacing in (_SPACING, *_FINER):
        with contextlib.suppress(NonFinite):
            table = noise_table(function, x, sizes, space, box, spacing)
            if first is not None:
                if not (is_bend := (table.noise < 1e-2 * first.noise) & ~table.is_flat).any():
                    break
                table = first._replace(noise=np.where(is_bend, table.noise, first.noise))
            first = table
            if (first.noise <= 100 * EPS * first.size).all():
                break
    if first is None:
        return np.zeros(function(x).size)
    noise, is_flat = first.noise, first.is_flat
    with contextlib.suppress(NonFinite):
        for spacing in _WIDER:
            if is_flat.any():
                table = noise_table(function, x, sizes, space, box, spacing)
                noise, is_flat = np.where(is_flat, table.noise, noise), is_flat & table.is_flat
    return noise
