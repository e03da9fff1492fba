"""The noise in a function, as what a polynomial leaves unexplained along a short line (Moré and Wild, 2011).

Their points are evenly spaced. Ours are not, since rounded values can climb in even steps, and show no noise at all.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from ..._data.box import Box
from ..._linalg.spaces.space import Space
from ..._linalg.spaces.vectors import EPS, Map, Vector
from ..._linalg.spaces.work import NonFinite

_NODES = np.array([0, 1.13, 1.91, 3.27, 4, 4.83, 6.21, 7.06, 8])
# The middle of the nodes, in spacings.
_MIDDLE = 4.0
# The room that they need.
_SPAN = 9.0
# The usual spacing, as a share of each variable's size.
_SPACING = 1e-6
# Those for values that are rounded coarsely.
_WIDER = (1e-4, 1e-2, 1e-1)
# What passes for noise may be a bend in a variable below this share of its size ...
_NEAR_ZERO = 1e-2
# ... or if it is this share of the values.
_LOUD = 1e-3
# The spacing is then divided by this, up to three times.
_FINER = 1e3


class Table(NamedTuple):
    noise: Vector  # The standard deviation, for each of the function's values.
    is_flat: np.ndarray  # Whether most neighbours had the same value.
    size: Vector


def _unexplained(values: Vector, degree: int) -> Vector:
    rest = np.linalg.qr(np.vander(_NODES - _MIDDLE, degree + 1), "complete")[0][:, degree + 1 :]
    return np.sqrt(np.mean((rest.T @ (values - values[0])) ** 2, axis=0))


def noise_table(function: Map, x: Vector, spacings: Vector, space: Space, box: Box | None) -> Table:
    """The line is centred on x, so as to see a jump there, unless a bound or the domain's edge is in the way."""
    step, centre = spacings * (1 + 0.3 * space.random(6)) * np.where(x < 0, -1, 1), np.full(x.size, _MIDDLE)
    if box is not None:
        above, below = (box.upper - x) / _SPAN, (x - box.lower) / _SPAN
        inwards = np.where(above >= below, np.minimum(abs(step), above), -np.minimum(abs(step), below))
        has_room = np.minimum(above, below) >= abs(step)
        step, centre = np.where(has_room, step, inwards), centre * has_room
    try:
        values = np.array([function(x + (node - centre) * step) for node in _NODES])
    except NonFinite:
        values = np.array([function(x + node * step) for node in _NODES])
    quadratic, quartic = _unexplained(values, 2), _unexplained(values, 4)
    noise = np.where(quartic < 0.1 * quadratic, quartic, quadratic)  # Noise is the same at any degree.
    return Table(noise, np.mean(np.diff(values, axis=0) == 0, axis=0) >= 0.5, abs(values).max(axis=0))


def usual_spacings(sizes: Vector) -> Vector:
    return _SPACING * sizes


def estimate_noise(function: Map, x: Vector, sizes: Vector, box: Box | None, known: Vector | float = 0.0) -> Vector:
    """For a function whose scale in x is not known either. `known` is noise that has been met elsewhere."""
    space, spacings, first = Space(x.size), usual_spacings(sizes), None
    for _ in range(4):
        with contextlib.suppress(NonFinite):
            table = noise_table(function, x, spacings, space, box)
            if first is not None:  # Unlike a bend, noise does not shrink with the spacing.
                if not (is_bend := (table.noise < 1e-2 * first.noise) & ~table.is_flat).any():
                    break
                table = first._replace(noise=np.where(is_bend, table.noise, first.noise))
            first = table
        is_doubtful = np.ones(x.size, bool)
        if first is not None:
            if not (is_new := first.noise > np.maximum(100 * EPS * first.size, 10 * known)).any():
                break
            if not (is_new & (first.noise > _LOUD * first.size)).any():
                is_doubtful = (x != 0) & (abs(x) < _NEAR_ZERO * spacings / _SPACING)
        if not is_doubtful.any():
            break
        spacings = np.where(is_doubtful, spacings / _FINER, spacings)
    if first is None:
        return np.zeros(function(x).size)
    noise, is_flat = first.noise, first.is_flat
    with contextlib.suppress(NonFinite):
        for spacing in _WIDER:
            if is_flat.any():
                table = noise_table(function, x, spacing * sizes, space, box)
                noise, is_flat = np.where(is_flat, table.noise, noise), is_flat & table.is_flat
    return noise
