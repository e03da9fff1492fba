"""Blocks of a vector: the entries that are alike in size, and so may share a unit.

A *signal* is an array that is proportional to each entry's unit, or to its inverse, such as the start or the gradient.
Zero and infinity in it mean "unknown". Its *level* in a set of entries is the mean of its decimal logarithms.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._caching import cached_property
from .._data.records import Factors
from .._linalg.device import HOST, device_of
from .._linalg.space import Vector, is_compiled, sums_by_label
from .._linalg.team import ALONE, Team

# Levels differ if they are further apart than _JUMP + _SCATTER / √entries.
_JUMP = 0.6
_SCATTER = 1.5  # Three standard deviations of log₁₀|z|, for a Gaussian z.
# A vector is cut only where that difference is also this many standard errors.
_SIGNIFICANT = 5.0
# An entry is an outlier if it is this far from its neighbours, and beyond the range of all the others.
_OUTLIER = 1.5
# If most neighbours are this far apart, there are no blocks, and each entry stands alone.
_DISORDER = 1.0
# The least of n entries may be n to this power too small, as terms cancel by chance.
_CANCELLATION = 0.7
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


def _margin_below(entries: int, total: int) -> float:
    """The decades by which so few of the entries may be below the rest, as those at a grid's edge often are."""
    return (_OUTLIER + _JUMP) / 2 + _CANCELLATION * math.log10(total / entries)


def _logarithms(signal: Vector) -> Vector:
    """NaN where it is unknown."""
    logs = np.log10(signal)
    return np.where(np.isfinite(logs), logs, np.nan)


def _by_zeros(stretch: range, logs: Vector) -> list[range] | None:
    is_unknown = np.isnan(logs)
    edges = np.flatnonzero(is_unknown[1:] != is_unknown[:-1]) + 1
    if not 0 < edges.size <= _MOST_EDGES:
        return None
    return [stretch[start:stop] for start, stop in itertools.pairwise([0, *edges.tolist(), len(stretch)])]


def _by_period(stretch: range, logs: Vector) -> list[range] | None:
    """The shortest period whose phases have different levels."""
    logs = HOST.array(logs[:_PERIOD_SAMPLE])
    places = np.flatnonzero(~np.isnan(logs))
    logs = logs[places]
    for period in range(2, min(_LONGEST_PERIOD, logs.size // _SHORT) + 1):
        phases = places % period
        counts = np.bincount(phases, minlength=period)
        levels = np.bincount(phases, logs, period) / counts
        gap = levels.max() - levels.min()
        error = np.std(logs - levels[phases]) * np.sqrt(2 / counts.min())
        if gap > _JUMP and gap > _SIGNIFICANT * error:
            return [stretch[first::period] for first in range(period)]
    return None


def _likeliest_cut(logs: Vector) -> tuple[int, float]:
    """Between two runs of Gaussian entries, and the rise in level there. Few are far too large by chance."""
    squares, counts = 100 ** (logs - logs.max()) + 1e-300, np.arange(1, logs.size)
    left = np.log10(np.cumsum(squares)[:-1] / counts)
    right = np.log10(np.cumsum(squares[::-1])[:-1] / counts)[::-1]
    best = int(np.argmin(counts * left + counts[::-1] * right))
    return best + 1, (right[best] - left[best]) / 2


def _by_jump(stretch: range, logs: Vector) -> list[range] | None:
    """The most significant jump between near neighbours that shows between wide windows too.

    A window spans a plane of a 3-D grid, so that the ends of a grid's lines are no jumps.
    """
    places = np.flatnonzero(~np.isnan(logs))
    logs, size = logs[places], places.size
    if size < _SHORT:
        return None
    window = max(round(size ** (2 / 3)), 2 * _SHORT)
    cuts = np.flatnonzero(abs(logs[1:] - logs[:-1]) > _JUMP / 2) + 1
    first, last = np.maximum(cuts - window, 0), np.minimum(cuts + window, size)
    totals, squares = (np.cumsum(np.append(0.0, each)) for each in (logs, logs * logs))
    left = (totals[cuts] - totals[first]) / (cuts - first)
    right = (totals[last] - totals[cuts]) / (last - cuts)
    scatter = squares[last] - squares[first] - (cuts - first) * left**2 - (last - cuts) * right**2
    errors = np.sqrt(np.maximum(scatter, 1e-6) / ((cuts - first) * (last - cuts)))
    scores = np.where(abs(left - right) > _JUMP, abs(left - right) / errors, 0.0)
    if not (scores > _SIGNIFICANT).any():
        return None
    start = int(first[np.flatnonzero(scores == scores.max())[0]])
    cut, rise = _likeliest_cut(HOST.array(logs[start : start + 2 * window]))
    cut += start
    lower = cut if rise > 0 else size - cut
    least = _margin_below(lower, size) if lower < size / 4 else margin(min(cut, size - cut))
    if abs(rise) <= least:
        return None
    place = int(places[cut])
    return [stretch[:place], stretch[place:]]


def _outliers(logs: Vector) -> np.ndarray:
    """Their places."""
    places = np.flatnonzero(~np.isnan(logs))
    logs = logs[places]
    steps = abs(logs[1:] - logs[:-1])
    if 2 * np.count_nonzero(steps > _DISORDER) > steps.size:
        return places
    lengths = np.diff(HOST.array(np.flatnonzero(steps > _OUTLIER)) + 1, prepend=0, append=places.size)
    if not (are_short := lengths < _SHORT).any() or are_short.all():
        return places[:0]
    is_short = device_of(logs).array(np.repeat(are_short, lengths))
    others = logs[~is_short]
    lowest = float(others.sum()) / others.size - _OUTLIER - _margin_below(1, logs.size)
    return places[is_short & ((logs > others.max() + _JUMP) | (logs < lowest))]


def _stretches(stretch: range, signal: Vector, is_alone: np.ndarray) -> Iterator[range]:
    """Those in which the signal has one level. Entries that fit none are marked in `is_alone`."""
    waiting = [stretch]
    while waiting:
        stretch = waiting.pop()
        values = signal[stretch.start : stretch.stop : stretch.step]
        if len(stretch) < _SHORT:
            is_alone[stretch.start : stretch.stop : stretch.step] = True
        elif float(values.max()) <= 10**_JUMP * float(values.min()):
            yield stretch
        else:
            logs = _logarithms(values)
            if parts := _by_zeros(stretch, logs) or _by_period(stretch, logs) or _by_jump(stretch, logs):
                waiting += parts
            else:
                is_alone[stretch.start + stretch.step * _outliers(logs)] = True
                yield stretch


def alike(levels: Vector, entries: Vector, spread: Vector | float, team: Team) -> np.ndarray:
    """A label for each row of levels. The largest without one, on any rank, gives a new one to all that are near."""
    labels, count = np.full(entries.size, -1, np.int64), 0
    levels = np.where(np.isnan(levels), 1e4, levels)  # An unknown level is near only another such.
    while (most := -team.least(-float((free := entries * (labels < 0)).max(initial=0)))) > 0:
        has_most = free.max(initial=0) == most
        is_leader = team.least(team.rank if has_most else team.ranks) == team.rank
        leader = team.sums(levels[free.argmax()] if is_leader else np.zeros(levels.shape[1]))
        labels[(labels < 0) & (abs(levels - leader).max(axis=1) <= spread)] = count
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
        count = 1 - int(team.least(-int(labels.max()) if labels.size else 0))
        entries = HOST.array(np.bincount(labels, minlength=count)) if count > 1 else np.array([labels.size])
        return cls(labels, team.sums(entries.astype(np.float64)), team)

    @classmethod
    def found(cls, signals: Sequence[Vector], states: int, team: Team) -> Self:
        """The first `states` entries are a block of their own, as multigrid needs one unit for them."""
        size = signals[0].size
        stretches, is_alone = [range(states, size)], np.zeros(size, bool, like=signals[0])
        for signal in signals:
            stretches = [part for stretch in stretches for part in _stretches(stretch, signal, is_alone)]
        labels = np.zeros(size, np.intp, like=is_alone)
        for label, stretch in enumerate(stretches):
            labels[stretch.start : stretch.stop : stretch.step] = label
        is_silent = ~functools.reduce(np.logical_or, ((each > 0) & (each < np.inf) for each in signals))
        is_silent[:states] = False
        is_alone &= ~is_silent
        labels[is_alone] = len(stretches) + np.arange(int(np.count_nonzero(is_alone)), like=labels)
        if is_silent.any():  # Nothing says that such entries are like their neighbours.
            labels[is_silent] = labels.max() + 1
            is_used = np.bincount(labels[states:], minlength=1) > 0
            labels[states:] = (np.cumsum(is_used) - 1)[labels[states:]]
        if team.distributed or (labels > 0).any():
            own = cls.of(labels[states:], ALONE)
            # An entry that stands alone may be small by chance, and so joins only others such.
            levels = np.transpose([own.levels(each[states:]) for each in (*signals, is_alone * 1.0)])
            labels[states:] = team.device.array(alike(levels, own.entries, margin(own.entries), team))[own.labels]
        if not team.all(not states) and not team.all(states == size):
            labels[states:] += 1
        return cls.of(labels, team)

    def sums(self, values: Vector) -> Vector:
        if self.entries.size == 1:
            return np.array(self.team.each_sum(values.sum()))
        labels = self.labels
        if is_compiled(labels) and (starts := self._starts) is not None:  # Five times as fast.
            labels, values = labels[starts], np.add.reduceat(values, starts, dtype=np.float64)
        return self.team.sums(sums_by_label(labels, values, self.entries.size))

    @cached_property
    def _starts(self) -> np.ndarray | None:
        """Of the runs of equal labels, if those are long."""
        starts = np.append(0, np.flatnonzero(self.labels[1:] != self.labels[:-1]) + 1)
        return starts if _SHORT * starts.size < self.labels.size else None

    def rms(self, values: Vector) -> Vector:
        return np.sqrt(self.sums(values * values) / self.entries)

    def levels(self, signal: Vector) -> Vector:
        """NaN for a block in which it is unknown."""
        logs = np.log10(signal)
        is_known = np.isfinite(logs)
        return self.sums(np.where(is_known, logs, 0.0)) / self.sums(is_known * 1.0)

    def spread(self, values: Vector) -> Factors:
        """From one for each block to one for each entry, or one for all."""
        return float(values[0]) if (values == values[0]).all() else device_of(self.labels).array(values)[self.labels]
