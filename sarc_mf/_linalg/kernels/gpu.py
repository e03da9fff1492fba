"""The kernels for a GPU, which `cupyx.jit` compiles. `loading.compiled("gpu")` imports them on first use.

A thread takes a row, or shares one with its neighbours. No sum depends on the order in which threads run, so a repeat
gives the same bits. That is not so with cuSPARSE's products, which also take longer to launch, and cannot be fused.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import cupy
import cupy.cublas
import numpy as np
from cupyx import jit

Array = Any

_BLOCK = 256  # Threads.
_WARP = cupy.cuda.Device().attributes["WarpSize"]
_ALL_LANES = 0xFFFFFFFF
# Threads share a row so that each has about this many entries.
_PER_LANE = 4

# What coarsening has made of a point.
UNDECIDED = 0
COARSE = 1
FINE = 2

warnings.filterwarnings("ignore", "cupyx.jit.rawkernel is experimental")  # The importer takes this back.
_device_rawkernel = jit.rawkernel(device=True)  # It warns of any decorator that is not so named.


def _rawkernel(function: Callable[..., None]) -> Callable[..., None]:
    """It is called with the number of threads first."""
    compiled = jit.rawkernel()(function)

    @functools.wraps(function)
    def launch(threads: int, *arguments: Any) -> None:
        if threads:
            compiled((-(-threads // _BLOCK),), (_BLOCK,), arguments)

    return launch


def dot(x: Array, y: Array) -> float:
    """CuPy's own would compile a reduction for it."""
    return float(cupy.cublas.dot(*(cupy.ascontiguousarray(each, np.float64) for each in (x, y)))) if x.size else 0.0


def sharing(entries: int, rows: int) -> int:
    """2 to this power threads share a row."""
    lanes = min(max(entries // (_PER_LANE * max(rows, 1)), 1), _WARP)
    return lanes.bit_length() - 1


@_device_rawkernel
def _row_times(starts: Array, columns: Array, values: Array, shift: int, x: Array, thread: int, total: float) -> float:
    """A sparse row times x, in each of the threads that share the row. `total` is a zero of the right type."""
    i = thread >> shift
    lanes = np.int32(1 << shift)
    for k in range(starts[i] + np.int32(thread & (lanes - 1)), starts[i + 1], lanes):
        total += values[k] * x[columns[k]]
    for bit in range(shift):
        total += jit.shfl_xor_sync(_ALL_LANES, total, 1 << bit)
    return total


@_device_rawkernel
def _leads(thread: int, shift: int) -> bool:
    return (thread >> shift) << shift == thread


@_rawkernel
def product(starts: Array, columns: Array, values: Array, shift: int, zero: float, x: Array, out: Array) -> None:
    """out = A x."""
    for thread in range(jit.grid(1), out.size << shift, jit.gridsize(1)):
        total = _row_times(starts, columns, values, shift, x, thread, zero)
        if _leads(thread, shift):
            out[thread >> shift] = total


@_rawkernel
def add_product(
    starts: Array, columns: Array, values: Array, shift: int, zero: float, x: Array, sign: float, b: Array, out: Array
) -> None:
    """out = b + sign · A x."""
    for thread in range(jit.grid(1), out.size << shift, jit.gridsize(1)):
        total = _row_times(starts, columns, values, shift, x, thread, zero)
        if _leads(thread, shift):
            out[thread >> shift] = b[thread >> shift] + sign * total


@_rawkernel
def smooth(
    starts: Array,
    columns: Array,
    values: Array,
    shift: int,
    zero: float,
    x: Array,
    weight: float,
    inverses: Array,
    b: Array,
    out: Array,
) -> None:
    """out = x + weight · inverses · (b − A x)."""
    for thread in range(jit.grid(1), out.size << shift, jit.gridsize(1)):
        total = _row_times(starts, columns, values, shift, x, thread, zero)
        if _leads(thread, shift):
            i = thread >> shift
            out[i] = x[i] + weight * inverses[i] * (b[i] - total)


@_rawkernel
def smooth_from_zero(weight: float, inverses: Array, b: Array, out: Array) -> None:
    for i in range(jit.grid(1), out.size, jit.gridsize(1)):
        out[i] = weight * inverses[i] * b[i]


@_rawkernel
def fill_rows(starts: Array, out: Array) -> None:
    """The row of each entry."""
    for i in range(jit.grid(1), starts.size - 1, jit.gridsize(1)):
        for k in range(starts[i], starts[i + 1]):
            out[k] = i


@_rawkernel
def find_largest(starts: Array, values: Array, out: Array) -> None:
    """The place of the first largest magnitude in each row, none being empty."""
    for i in range(jit.grid(1), out.size, jit.gridsize(1)):
        out[i] = starts[i]
        for k in range(starts[i], starts[i + 1]):
            if cupy.absolute(values[k]) > cupy.absolute(values[out[i]]):
                out[i] = k


@_rawkernel
def shift_diagonal(starts: Array, columns: Array, diagonal: Array, values: Array, is_lacking: Array) -> None:
    """Add to the diagonal in place. The flag is set if a row has no entry there."""
    for i in range(jit.grid(1), diagonal.size, jit.gridsize(1)):
        is_found = False
        for k in range(starts[i], starts[i + 1]):
            if columns[k] == i:
                values[k] += diagonal[i]
                is_found = True
        if not is_found:
            is_lacking[0] = 1


@_rawkernel
def draw(seed: int, out: Array) -> None:
    """Uniform numbers in [0, 1), from a hash of the seed and the place: SplitMix64 (Steele, Lea and Flood, 2014)."""
    for i in range(jit.grid(1), out.size, jit.gridsize(1)):
        bits = seed + np.uint64(i + 1) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[i] = np.float64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / np.float64(2**53)


@_rawkernel
def colour_round(
    starts: Array, columns: Array, column_starts: Array, rows: Array, ranks: Array, colours: Array, out: Array
) -> None:
    """A column without a colour takes the least free one, if it outranks all others such that share a row with it.

    That is one round of Jones and Plassmann (1993). `out` comes as a copy of `colours`.
    """
    for j in range(jit.grid(1), out.size, jit.gridsize(1)):
        first = 0
        is_due = colours[j] < 0 and column_starts[j] < column_starts[j + 1]
        while is_due and out[j] < 0:  # Colours are looked at in groups of 32.
            taken = np.int64(0)
            for k in range(column_starts[j], column_starts[j + 1]):
                for entry in range(starts[rows[k]], starts[rows[k] + 1]):
                    colour = colours[columns[entry]]
                    if colour < 0 and ranks[columns[entry]] > ranks[j]:
                        is_due = False
                    if colour >= first and colour < first + 32:
                        taken |= np.int64(1) << (colour - first)
            for bit in range(32):
                if is_due and out[j] < 0 and (taken >> bit) & 1 == 0:
                    out[j] = first + bit
            first += 32


@_rawkernel
def measure_rows(starts: Array, columns: Array, values: Array, share: float, limits: Array, inverses: Array) -> None:
    """An entry below its row's limit is a strong connection. `inverses` are those of the sums of magnitudes."""
    for i in range(jit.grid(1), limits.size, jit.gridsize(1)):
        least = share - share
        total = least
        for k in range(starts[i], starts[i + 1]):
            total += cupy.absolute(values[k])
            if columns[k] != i and values[k] < least:
                least = values[k]
        limits[i] = share * least
        inverses[i] = 1 / total


@_rawkernel
def count_dependants(starts: Array, columns: Array, values: Array, limits: Array, counts: Array, kinds: Array) -> None:
    """A point that depends strongly on no other is left to the smoother."""
    for i in range(jit.grid(1), limits.size, jit.gridsize(1)):
        kinds[i] = FINE
        for k in range(starts[i], starts[i + 1]):
            if values[k] < limits[i]:
                jit.atomic_add(counts, columns[k], 1)
                kinds[i] = UNDECIDED


@_rawkernel
def contest(
    starts: Array, columns: Array, values: Array, limits: Array, kinds: Array, beaten: Array, turn: int, ranks: Array
) -> None:
    """Of two undecided points with a strong connection, the one of lower rank is beaten in this turn."""
    for i in range(jit.grid(1), limits.size, jit.gridsize(1)):
        if kinds[i] == UNDECIDED:
            for k in range(starts[i], starts[i + 1]):
                j = columns[k]
                if values[k] < limits[i] and kinds[j] == UNDECIDED:
                    if ranks[j] > ranks[i]:
                        beaten[i] = turn
                    elif ranks[j] < ranks[i]:
                        beaten[j] = turn


@_rawkernel
def settle(
    starts: Array, columns: Array, values: Array, limits: Array, kinds: Array, beaten: Array, turn: int, latest: Array
) -> None:
    """Unbeaten points become coarse, and those that depend on one fine. `latest` is the last turn to leave any."""
    for i in range(jit.grid(1), limits.size, jit.gridsize(1)):
        if kinds[i] == UNDECIDED and beaten[i] != turn:
            kinds[i] = COARSE
        elif kinds[i] == UNDECIDED:
            for k in range(starts[i], starts[i + 1]):
                kind = kinds[columns[k]]  # Its own thread may or may not have made it coarse yet.
                if values[k] < limits[i] and (kind == COARSE or (kind == UNDECIDED and beaten[columns[k]] != turn)):
                    kinds[i] = FINE
            if kinds[i] == UNDECIDED:
                latest[0] = turn


@_device_rawkernel
def _gather(points: Array, weights: Array, i: int, count: int, point: int, weight: float) -> int:
    """Add to row i's weight for a point, in a sorted list of `count`. A full list takes no new point."""
    place = np.int32(0)
    while place < count and points[place, i] < point:
        place += 1
    if place < count and points[place, i] == point:
        weights[place, i] += weight
        return count
    if count == len(points):
        return count
    for later in range(count, place, -1):
        points[later, i] = points[later - 1, i]
        weights[later, i] = weights[later - 1, i]
    points[place, i] = point
    weights[place, i] = weight
    return count + 1


@_rawkernel
def interpolate(
    starts: Array,
    columns: Array,
    values: Array,
    limits: Array,
    kinds: Array,
    zero: float,
    points: Array,
    weights: Array,
    counts: Array,
    totals: Array,
) -> None:
    """Extended+i interpolation, in the form of Li, Sjögreen and Yang (2021), with weights still to be normalised.

    A strong fine neighbour is replaced by its average over its own strong coarse neighbours and the point itself.
    `totals` is what each row of weights is to sum to.
    """
    for i in range(jit.grid(1), limits.size, jit.gridsize(1)):
        count = np.int32(0)
        diagonal = zero
        pull = zero
        if kinds[i] == COARSE:
            count = _gather(points, weights, i, count, np.int32(i), zero + np.float32(1))
        else:
            for k in range(starts[i], starts[i + 1]):
                j = columns[k]
                onward = zero
                back = zero
                if values[k] < limits[i] and kinds[j] == FINE:
                    for p in range(starts[j], starts[j + 1]):
                        if values[p] < limits[j] and kinds[columns[p]] == COARSE:
                            onward += values[p]
                        elif values[p] < 0 and columns[p] == i:
                            back = values[p]
                if values[k] < limits[i] and kinds[j] == COARSE:
                    count = _gather(points, weights, i, count, j, -values[k])
                    pull -= values[k]
                elif onward < 0:
                    share = values[k] / (onward + back)
                    diagonal += share * back
                    pull -= share * onward
                    for p in range(starts[j], starts[j + 1]):
                        if values[p] < limits[j] and kinds[columns[p]] == COARSE:
                            count = _gather(points, weights, i, count, columns[p], -share * values[p])
                else:
                    diagonal += values[k]
        counts[i] = count
        totals[i] = 1
        if diagonal > pull:
            totals[i] = pull / diagonal


@_rawkernel
def truncate(most: int, share: float, points: Array, weights: Array, counts: Array, totals: Array) -> None:
    """Keep the `most` largest weights of each row, from this share of the largest up, and give them their total."""
    for i in range(jit.grid(1), counts.size, jit.gridsize(1)):
        largest = share - share
        for k in range(counts[i]):
            largest = max(largest, weights[k, i])
        dropped = np.int64(0)
        for k in range(counts[i]):
            ahead = 0
            for other in range(counts[i]):
                if weights[other, i] > weights[k, i] or (weights[other, i] == weights[k, i] and other < k):
                    ahead += 1
            if ahead >= most or weights[k, i] < share * largest:
                dropped |= np.int64(1) << k
        count = 0
        kept = share - share
        for k in range(counts[i]):
            if (dropped >> k) & 1 == 0:
                points[count, i] = points[k, i]
                weights[count, i] = weights[k, i]
                kept += weights[k, i]
                count += 1
        for k in range(count):
            weights[k, i] *= totals[i] / kept
        counts[i] = count


@_rawkernel
def compress(points: Array, weights: Array, ends: Array, starts: Array, columns: Array, values: Array) -> None:
    """From those lists to a CSR matrix. `ends` counts the coarse points up to each point."""
    for i in range(jit.grid(1), starts.size - 1, jit.gridsize(1)):
        for k in range(starts[i + 1] - starts[i]):
            columns[starts[i] + k] = ends[points[k, i]] - 1
            values[starts[i] + k] = weights[k, i]
