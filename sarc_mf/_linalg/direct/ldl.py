"""The factorisation of a symmetric indefinite matrix: multifrontal if it is sparse, and otherwise by LAPACK.

SciPy has only SuperLU, which gives no inertia once it pivots, orders the matrix every time, and keeps both triangles.
"""

import math
import mmap
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._caching import cached_property
from ..kernels.loading import PART_ENTRIES, allowed_threads, compiled, each
from ..space import Vector
from ..team import SolveFailure, Work
from .analysis import Analysis, inverse_permutation, upper_pattern, with_room

# Delayed pivots may double a front, and add this many rows more. They may also add as many entries to each row of L ...
_SPARE_ROWS = 16
# ... beyond growing it by this factor.
_MOST_FILL = 3
# Solves are shared among threads from this many entries of L.
_SHARED_SOLVES = 2 * PART_ENTRIES
_THREAD_BYTES = 2**28  # For its stack, its heap and its buffer.
# Places in the kernel's `at`.
_NEXT = 0
_NEGATIVE = 1
_STORED = 2
_TOP = 3
_NAMED = 4
_DEPTH = 5
_DONE = 6
_SUMMED = 8

Upper = tuple[np.ndarray, ...]

_SCALING_SWEEPS = 3
# A solution is refined until its residual is this share of its terms ...
REFINED = 1e-11
# ... and refused above this share.
ACCURATE = 1e-6
MOST_REFINEMENTS = 6
EQUILIBRATIONS = 4
# In the column of a constraint, a pivot below this is what rounding has left of a zero.
_CANCELLED = 1e-14


class Piece(NamedTuple):
    """Finished fronts, as `triangular` takes them, with no room to spare."""

    values: Vector
    names: np.ndarray
    shapes: np.ndarray
    inverse: Vector

    def forward(self, x: Vector, scratch: Vector) -> None:
        compiled("triangular").forward(*self, x, scratch)

    def backward(self, x: Vector, scratch: Vector) -> None:
        compiled("triangular").backward(*self[:3], x, scratch)

    def dropped(self) -> np.ndarray:
        """The variables that had no pivot."""
        inverse = self.inverse
        found = np.flatnonzero(inverse[:, 0] == 0)
        found = found[(inverse[found, 1] == 0) & (inverse[found - 1, 1] == 0)]  # Not half of a 2 × 2 pivot.
        if not found.size:
            return found
        named, done = (np.cumsum(self.shapes, axis=0) - self.shapes).T
        front = np.searchsorted(done, found, side="right") - 1
        return self.names[named[front] + found - done[front]].astype(np.intp)


class _Sweep:
    """Factorises fronts in their order. Arrays start at their forecast, and grow as needed."""

    def __init__(self, upper: Upper, analysis: Analysis, zeros: Vector, first: int, own: np.ndarray) -> None:
        """`own` lists the fronts that it will make."""
        size, fronts, widths = zeros.size, analysis.children.size, analysis.widths[own]
        pivots = np.diff(analysis.starts)[own]
        entries, self._widest = int(np.sum(pivots * (widths - pivots / 2))), int(widths.max(initial=1))
        self._upper, self._analysis, self._zeros = upper, analysis, zeros
        self._spare, self._most = analysis.widths + _SPARE_ROWS, int(_MOST_FILL * entries + _SPARE_ROWS * pivots.sum())
        self._values, self._stack = np.empty(entries * 9 // 8 + size), np.empty(self._widest**2 // 2)
        self._names = np.empty(widths.sum() + 2 * size, np.uint32)
        self._shapes, self._inverse = np.zeros((fronts, 2), np.int64), np.empty((size, 2))
        self._blocks, self.at, self._first = np.empty((fronts, 4), np.int64), np.zeros(14, np.int64), first
        self.at[_NEXT] = first
        self._scratch: tuple[np.ndarray, ...] = ()

    def run(self, stop: int, work: Work, errors: list[BaseException]) -> None:
        """Up to that front, unless another thread has met an error."""
        kernels, analysis, at, size = compiled("multifrontal"), self._analysis, self.at, self._zeros.size
        tree = (analysis.starts, analysis.children[:stop], analysis.parents)
        limits = (self._zeros, self._spare, self._most)
        while at[_NEXT] < stop and not errors:
            work.check_time()
            if not self._scratch:
                panels = np.empty(3 * (kernels.PANEL + 2) * self._widest + kernels.TILE**2)
                places, front = np.full(size, -1, np.int64), np.empty(self._widest**2)
                self._scratch = places, np.empty(size, np.uint64), front, panels
            out, scratch = (self._values, self._names, self._shapes, self._inverse), self._scratch
            lists = *scratch[:2], self._blocks, self._stack, *scratch[2:]
            if width := kernels.factorise(self._upper, tree, limits, out, lists, at):
                self._values = with_room(self._values, at[_STORED] + width * at[_SUMMED])
                self._names = with_room(self._names, at[_NAMED] + size)
                self._stack = with_room(self._stack, at[_TOP] + width * (width + 1) // 2)
                if width > self._widest:
                    self._widest, self._scratch = width + _SPARE_ROWS, ()

    def release(self) -> None:
        self._scratch = ()

    def take_update(self, subtree: "_Sweep") -> np.ndarray:
        """Go past a finished subtree, whose update becomes a front without pivots. Its variables are returned."""
        at, root = self.at, subtree.at[_NEXT] - 1
        at[_NEXT], at[_NEGATIVE] = root + 1, at[_NEGATIVE] + subtree.at[_NEGATIVE]
        if (parent := self._analysis.parents[root]) < 0:
            return np.zeros(0, np.uint32)
        (first, count, delayed, _), length = subtree._blocks[0], subtree.at[_TOP]
        names, named, top = subtree._names[first : first + count], at[_NAMED], at[_TOP]
        self._names, self._stack = with_room(self._names, named + count), with_room(self._stack, top + length)
        self._names[named : named + count], self._stack[top : top + length] = names, subtree._stack[:length]
        self._shapes[root], self._blocks[at[_DEPTH]] = (count, 0), (named, count, delayed, top)
        at[_NAMED], at[_TOP], at[_DEPTH] = named + count, top + length, at[_DEPTH] + 1
        self._spare[parent] = max(self._spare[parent] - delayed, 0)
        return names

    def piece(self) -> Piece:
        at = self.at
        shapes = self._shapes[self._first : at[_NEXT]]
        shapes = shapes if shapes[:, 0].all() else shapes[shapes[:, 0] > 0]
        return Piece(self._values[: at[_STORED]], self._names[: at[_NAMED]], shapes, self._inverse[: at[_DONE]])


class _Branch(NamedTuple):
    """A subtree's piece. Its forward sweep also changes some variables `above` its `own`."""

    piece: Piece
    own: slice
    above: np.ndarray

    def forward(self, x: Vector, widest: int) -> Vector:
        """It returns the changes above."""
        private = np.empty(x.size)
        private[self.own], private[self.above] = x[self.own], 0.0
        self.piece.forward(private, np.empty(widest))
        x[self.own] = private[self.own]
        return private[self.above]


def _has_room_for_threads(analysis: Analysis) -> bool:
    """OpenBLAS maps a buffer for each thread that calls it, and tries for ever if a limit on memory refuses that."""
    threads = min(allowed_threads(), len(analysis.subtrees))
    try:  # It touches no page.
        mmap.mmap(-1, int(8 * _MOST_FILL * analysis.entries) + threads * _THREAD_BYTES, access=mmap.ACCESS_COPY).close()
    except (OSError, MemoryError):
        return False
    return True


class Fronts:
    def __init__(self, upper: Upper, analysis: Analysis, zeros: Vector, work: Work) -> None:
        errors: list[BaseException] = []

        def subtree(first: int, stop: int) -> _Sweep:
            try:
                sweep = _Sweep(upper, analysis, zeros, first, np.arange(first, stop, dtype=np.int64))
                sweep.run(stop, work, errors)
            except BaseException as error:
                errors.append(error)
                raise
            sweep.release()
            return sweep

        spans, is_top = analysis.subtrees, np.ones(analysis.children.size, bool)
        for first, stop in spans:
            is_top[first:stop] = False
        is_threaded = bool(spans) and _has_room_for_threads(analysis)
        sweeps = each(subtree, spans) if is_threaded else [subtree(*span) for span in spans]
        finished = sorted(zip(spans, sweeps, strict=True), key=lambda pair: pair[0])
        top, branches = _Sweep(upper, analysis, zeros, 0, np.flatnonzero(is_top)), []
        for (first, stop), sweep in finished:
            top.run(first, work, errors)
            names, own = top.take_update(sweep), slice(analysis.starts[first], analysis.starts[stop])
            branches.append(_Branch(sweep.piece(), own, names[names >= own.stop].astype(np.intp)))
        top.run(is_top.size, work, errors)
        self._branches = sorted(branches, key=lambda branch: -branch.piece.values.size)
        self.pieces, self.negative = [*(branch.piece for branch in branches), top.piece()], int(top.at[_NEGATIVE])
        self._is_shared = bool(branches) and analysis.entries >= _SHARED_SOLVES
        self._widest = int(max(piece.shapes[:, 0].max(initial=1) for piece in self.pieces))

    def solve(self, x: Vector) -> None:
        """In place."""
        scratch = np.empty(self._widest)
        if not self._is_shared:
            for piece in self.pieces:
                piece.forward(x, scratch)
            for piece in reversed(self.pieces):
                piece.backward(x, scratch)
            return
        branches, top = self._branches, self.pieces[-1]
        found = each(_Branch.forward, [(branch, x, self._widest) for branch in branches])
        for branch, changes in zip(branches, found, strict=True):
            x[branch.above] += changes
        top.forward(x, scratch)
        top.backward(x, scratch)
        each(Piece.backward, [(branch.piece, x, np.empty(self._widest)) for branch in branches])


@dataclass(frozen=True, eq=False)
class SymmetricPattern:
    """An upper triangle in the order of elimination, and the slot in it of each entry that is given."""

    analysis: Analysis
    indptr: np.ndarray
    indices: np.ndarray
    slots: np.ndarray

    @classmethod
    def of(cls, analysis: Analysis, rows: np.ndarray, columns: np.ndarray) -> "SymmetricPattern":
        return cls(analysis, *upper_pattern(rows, columns, analysis.position, analysis.position.size))

    @classmethod
    def after(
        cls,
        old: "SymmetricPattern | None",
        rows: np.ndarray,
        columns: np.ndarray,
        groups: Callable[[], np.ndarray],
        work: Work,
    ) -> "SymmetricPattern":
        """With the analysis of `old`, if that holds all these entries. Its own are kept, as they may come back."""
        count, pattern = rows.size, None
        if old is not None:
            names = inverse_permutation(old.analysis.position)
            rows = np.concatenate([np.repeat(names, np.diff(old.indptr)), rows])
            columns = np.concatenate([names[old.indices], columns])
            pattern = cls.of(old.analysis, rows, columns)
        if old is None or pattern is None or pattern.indices.size > old.indices.size:
            analysis = Analysis.of(rows, columns, groups(), work, None if old is None else old.analysis)
            pattern = cls.of(analysis, rows, columns)
        return replace(pattern, slots=pattern.slots[rows.size - count :])


class Saddle(NamedTuple):
    """For a matrix [[G, Jᵀ], [J, 0]] whose data begin with its diagonal."""

    variables: int  # The size of G.
    dual_shift: float = 0.0  # Once the matrix is equilibrated, this is taken off the diagonal of the zero block.
    scale: Vector | None = None  # Where equilibration starts.


class SymmetricFactors:
    """L D Lᵀ, with its inertia. The rows in `dependent` had no pivot, and are left out of solves."""

    def __init__(self, pattern: SymmetricPattern, data: Vector, work: Work, saddle: Saddle | None = None) -> None:
        """Entries of `data` in the same slot are added."""
        work.counts.factorisations += 1
        self._position = position = pattern.analysis.position
        entries = np.bincount(pattern.slots, data, pattern.indices.size)
        self._upper = (pattern.indptr, pattern.indices, entries)
        scale = np.ones(position.size)
        zeros = np.zeros(position.size)
        if saddle is not None and saddle.scale is not None:
            scale[position] = saddle.scale
        compiled("triangular").equilibrate(self._upper, scale, _SCALING_SWEEPS, np.empty(scale.size))
        if not math.isfinite(entries.sum()):
            raise SolveFailure("the matrix overflows")
        if saddle is not None:
            entries[pattern.slots[saddle.variables : position.size]] -= saddle.dual_shift
            zeros[position[saddle.variables :]] = _CANCELLED
        self.scale = scale[position]
        self.fronts = Fronts(self._upper, pattern.analysis, zeros, work)
        self.negative = self.fronts.negative

    @cached_property
    def dependent(self) -> np.ndarray:
        dropped = np.concatenate([piece.dropped() for piece in self.fronts.pieces])
        return inverse_permutation(self._position)[dropped] if dropped.size else dropped

    def estimate(self, rhs: Vector) -> Vector:
        """The solution without refinement."""
        kernels, x, out = compiled("triangular"), np.empty(rhs.size), np.empty(rhs.size)
        kernels.scatter(np.ascontiguousarray(rhs), self.scale, self._position, x)
        self.fronts.solve(x)
        kernels.gather(x, self.scale, self._position, out)
        return out

    def solve(self, rhs: Vector, guess: Vector | None = None) -> Vector:
        """The solution after iterative refinement, or `SolveFailure`."""
        kernels, b, x, error = compiled("triangular"), np.empty(rhs.size), np.empty(rhs.size), np.inf
        b[self._position] = self.scale * rhs
        if not (size := abs(b).max()):
            return np.zeros(rhs.size)
        x[self._position] = (self.estimate(rhs) if guess is None else guess) / self.scale
        for attempt in range(MOST_REFINEMENTS + 1):
            kernels.subtract_product(self._upper, x, residual := b.copy())
            before, error = error, abs(residual).max() / (size + min(abs(x).max(), 1e4 * size))
            if not REFINED < error < before / 2 or attempt == MOST_REFINEMENTS:
                break
            self.fronts.solve(residual)
            x += residual
        if not error <= ACCURATE:
            raise SolveFailure("the factors are inaccurate")
        return self.scale * x[self._position]


class DenseFactors:
    """It offers what `SymmetricFactors` does.

    L D Lᵀ gives the inertia, and LU the solves, as the oldest supported SciPy cannot solve with the first.
    """

    def __init__(self, matrix: Vector, work: Work, saddle: Saddle) -> None:
        work.check_time()
        work.counts.factorisations += 1
        size = len(matrix)
        self.scale = np.ones(size) if saddle.scale is None else saddle.scale
        scaled = matrix * np.outer(self.scale, self.scale)
        for _ in range(EQUILIBRATIONS):
            largest = abs(scaled).max(axis=1)
            factors = 1 / np.sqrt(np.where(largest > 0, largest, 1.0))
            scaled, self.scale = scaled * np.outer(factors, factors), self.scale * factors
        if not np.isfinite(scaled).all():
            raise SolveFailure("the matrix overflows")
        is_row = np.arange(size, dtype=np.int64) >= saddle.variables
        scaled.flat[:: size + 1] -= saddle.dual_shift * is_row
        packed, order, _ = scipy.linalg.lapack.dsytrf(scaled, lower=True, lwork=64 * size)
        # Each 2 × 2 pivot of Bunch and Kaufman has one negative eigenvalue.
        self.negative = np.count_nonzero(packed.diagonal()[order > 0] < 0) + np.count_nonzero(order < 0) // 2
        self._scaled, self._lu = scaled, scipy.linalg.lapack.dgetrf(scaled)[:2]
        self.dependent = np.flatnonzero(abs(self._lu[0].diagonal()) <= _CANCELLED * is_row)

    def solve(self, rhs: Vector, guess: Vector | None = None) -> Vector:
        """With one step of refinement, or `SolveFailure`."""
        scaled = self.scale * rhs
        solution = scipy.linalg.lapack.dgetrs(*self._lu, scaled)[0]
        solution += scipy.linalg.lapack.dgetrs(*self._lu, scaled - self._scaled @ solution)[0]
        if not np.isfinite(solution).all():
            raise SolveFailure("the matrix is singular")
        return self.scale * solution

    estimate = solve
