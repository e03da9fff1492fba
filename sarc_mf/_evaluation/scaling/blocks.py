"""Blocks of a vector: the entries that are alike in size, and so may share a unit.

A *signal* is an array that is proportional to each entry's unit, or to its inverse, such as the start or the gradient.
Zero and infinity in it mean "unknown". Its *level* in a set of entries is the mean of its decimal logarithms.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._data.scaling import Factors
from ..._linalg.spaces.team import ALONE, Team
from ..._linalg.spaces.vectors import Vector

# Levels differ if they are further apart than _JUMP + _SCATTER / √entries.
_JUMP = 0.6
_SCATTER = 1.5  # Three standard deviations of log₁₀|z|, for a Gaussian z.
# A vector is cut only where that difference is also this many standard errors.
_SIGNIFICANT = 5.0
# Neighbours whose levels are this far apart belong to different blocks, if one of them is in a short run.
_OUTLIER = 2.5
# A run is short below this many entries, and each of them then stands alone.
_SHORT = 8
# Interleaved blocks are sought up to this period ...
_LONGEST_PERIOD = 12
# ... in this many entries.
_PERIOD_SAMPLE = 2400
# A signal's zeros mark blocks if they begin or end at most this often.
_MOST_EDGES = 4


def margin(entries: Vector | float) -> Vector:
    """The decades by which the level of so many entries may be off by chance."""
    return _JUMP + _SCATTER / np.sqrt(entries)


def _logarithms(signal: Vector) -> Vector:
    """NaN where it is unknown."""
    logs = np.log10(signal)
    return np.where(np.isfinite(logs), logs, np.nan)


def _cut(stretch: range, places: Sequence[int]) -> list[range]:
    return [stretch[start:stop] for start, stop in zip([0, *places], [*places, len(stretch)], strict=True)]


def _by_zeros(stretch: range, is_known: np.ndarray) -> list[range] | None:
    edges = np.flatnonzero(is_known[1:] != is_known[:-1]) + 1
    if not edges.size:
        return None
    if edges.size <= _MOST_EDGES:
        return _cut(stretch, edges.tolist())
    for period in range(2, _LONGEST_PERIOD + 1):
        if edges.size * period >= len(stretch) and np.array_equal(is_known[period:], is_known[:-period]):
            return [stretch[first::period] for first in range(period)]
    return None


def _by_period(stretch: range, logs: Vector) -> list[range] | None:
    """The shortest period whose phases have different levels."""
    places = np.flatnonzero(~np.isnan(logs[:_PERIOD_SAMPLE]))
    logs = logs[places]
    for period in range(2, min(_LONGEST_PERIOD, logs.size // _SHORT) + 1):
        phases = places % period
        counts = np.bincount(phases, minlength=period)
        levels = np.bincount(phases, logs, period) / counts
        gap = levels.max() - levels.min()
        if gap > _JUMP and gap > _SIGNIFICANT * np.std(logs - levels[phases]) * np.sqrt(2 / counts.min()):
            return [stretch[first::period] for first in range(period)]
    return None


def _by_jump(stretch: range, logs: Vector) -> list[range] | None:
    """The most significant jump between the windows on either side of a place. A window spans a plane of a 3-D grid."""
    places = np.flatnonzero(~np.isnan(logs))
    logs, size = logs[places], places.size
    if size < _SHORT:
        return None
    window = max(round(size ** (2 / 3)), 2 * _SHORT)

    def on_both_sides(values: Vector) -> tuple[Vector, Vector]:
        totals = np.cumsum(np.pad(values, window))
        sums = totals[window:] - totals[:-window]
        return sums[: size - 1], sums[window : window + size - 1]

    (before, after), (left, right) = on_both_sides(np.ones(size)), on_both_sides(logs)
    gaps = abs(left / before - right / after)
    if not (gaps > _JUMP).any():
        return None
    scatter = np.add(*on_both_sides(logs * logs)) - left * left / before - right * right / after
    errors = np.sqrt(np.maximum(scatter, 1e-6) / (before * after))
    scores = np.where(gaps > _JUMP, gaps / errors, 0.0)
    return _cut(stretch, [places[scores.argmax() + 1]]) if scores.max() > _SIGNIFICANT else None


def _outliers(logs: Vector) -> np.ndarray:
    """The places of short runs that are far from their neighbours."""
    places = np.flatnonzero(~np.isnan(logs))
    edges = np.flatnonzero(abs(np.diff(logs[places])) > _OUTLIER) + 1
    if not edges.size:
        return edges
    lengths = np.diff(edges, prepend=0, append=places.size)
    return places[np.repeat(lengths < _SHORT, lengths)]


def _stretches(stretch: range, signal: Vector, is_alone: np.ndarray) -> Iterator[range]:
    """Those in which the signal has one level. Entries that fit none are marked in `is_alone`."""
    waiting = [stretch]
    while waiting:
        stretch = waiting.pop()
        values = signal[stretch.start : stretch.stop : stretch.step]
        if len(stretch) < _SHORT:
            is_alone[stretch] = True
        elif values.max() <= 10**_JUMP * values.min():
            yield stretch
        else:
            logs = _logarithms(values)
            if parts := _by_zeros(stretch, ~np.isnan(logs)) or _by_period(stretch, logs) or _by_jump(stretch, logs):
                waiting += parts
            else:
                is_alone[stretch.start + stretch.step * _outliers(logs)] = True
                yield stretch


def alike(levels: Vector, entries: Vector, team: Team) -> np.ndarray:
    """A label for each row of levels. The largest of any rank that has none yet gives a new one to all that are near it."""
    labels, reach, count = np.full(entries.size, -1), margin(entries)[:, None], 0
    levels = np.where(np.isnan(levels), 1e4, levels)  # An unknown level is near only another such.
    while (most := -team.least(-float((free := entries * (labels < 0)).max(initial=0)))) > 0:
        has_most = free.max(initial=0) == most
        is_leader = team.least(team.rank if has_most else team.ranks) == team.rank
        leader = team.sums(levels[free.argmax()] if is_leader else np.zeros(levels.shape[1]))
        labels[(labels < 0) & (abs(levels - leader) <= reach).all(axis=1)] = count
        count += 1
    return labels


@dataclass(frozen=True, eq=False)
class Blocks:
    """The same blocks on all ranks, each of which may hold a part of any."""

    labels: np.ndarray
    entries: Vector  # Their number in each block.
    team: Team

    @classmethod
    def of(cls, labels: np.ndarray, team: Team) -> Self:
        count = 1 - int(team.least(-int(labels.max(initial=0))))
        return cls(labels, team.sums(np.bincount(labels, minlength=count).astype(np.float64)), team)

    @classmethod
    def found(cls, signals: Sequence[Vector], states: int, team: Team) -> Self:
        """The first `states` entries are a block of their own, as multigrid needs one unit for them."""
        size = signals[0].size
        stretches, is_alone = [range(states, size)], np.zeros(size, bool)
        for signal in signals:
            stretches = [part for stretch in stretches for part in _stretches(stretch, signal, is_alone)]
        labels = np.zeros(size, np.intp)
        for label, stretch in enumerate(stretches):
            labels[stretch.start : stretch.stop : stretch.step] = label
        labels[is_alone] = len(stretches) + np.arange(np.count_nonzero(is_alone))
        if team.distributed or labels.any():
            own = cls.of(labels[states:], ALONE)
            levels = np.transpose([own.levels(signal[states:]) for signal in signals])
            labels[states:] = alike(levels, own.entries, team)[own.labels]
        if not team.all(not states) and not team.all(states == size):
            labels[states:] += 1
        return cls.of(labels, team)

    def sums(self, values: Vector) -> Vector:
        return self.team.sums(np.bincount(self.labels, values, self.entries.size))

    def rms(self, values: Vector) -> Vector:
        return np.sqrt(self.sums(values * values) / self.entries)

    def levels(self, signal: Vector) -> Vector:
        """NaN for a block in which it is unknown."""
        logs = np.log10(signal)
        is_known = np.isfinite(logs)
        return self.sums(np.where(is_known, logs, 0.0)) / self.sums(is_known)

    def spread(self, values: Vector) -> Factors:
        """From one for each block to one for each entry, or one for all."""
        return float(values[0]) if (values == values[0]).all() else values[self.labels]
