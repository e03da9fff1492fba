"""The factorisation of a sparse symmetric indefinite matrix.

SciPy has only SuperLU, which gives no inertia once it pivots, orders the matrix every time, and keeps both triangles.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..kernels.loading import compiled
from ..spaces.space import Space
from ..spaces.vectors import Vector
from ..spaces.work import SolveFailure, Work
from .analysis import Analysis, inverse_permutation
from .forecast import MOST_ENTRIES

_SCALING_SWEEPS = 3
# A solution is refined until its residual is the first share of its terms, and refused above the second.
_REFINED, _ACCURATE, _MOST_REFINEMENTS = 1e-11, 1e-6, 6
# Old factors are tried only if the equilibrated matrix has changed by no more than this on a random vector. They then
# have to serve about this many solves.
_NEARBY, _SOLVES = 0.06, 2


@dataclass(frozen=True, eq=False)
class SymmetricPattern:
    """An upper triangle in the order of elimination, and the slot in it of each entry that is given."""

    analysis: Analysis
    indptr: np.ndarray
    indices: np.ndarray
    slots: np.ndarray

    @classmethod
    def of(cls, analysis: Analysis, rows: np.ndarray, columns: np.ndarray) -> "SymmetricPattern":
        indptr, indices = np.zeros(analysis.position.size + 1, np.uint32), np.empty(rows.size, np.uint32)
        slots, entries = np.empty(rows.size, np.int64), (each.astype(np.uint32) for each in (rows, columns))
        compiled("elimination_tree").upper_pattern(*entries, analysis.position, indptr, indices, slots)
        return cls(analysis, indptr, indices[: indptr[-1]], slots)

    @classmethod
    def after(
        cls, old: "SymmetricPattern | None", rows: np.ndarray, columns: np.ndarray, groups: Callable[[], np.ndarray]
    ) -> "SymmetricPattern":
        """With the analysis of `old`, if that holds all these entries. Its own are kept, as they may come back."""
        count, pattern = rows.size, None
        if old is not None:
            names = inverse_permutation(old.analysis.position)
            rows = np.concatenate([np.repeat(names, np.diff(old.indptr)), rows])
            columns = np.concatenate([names[old.indices], columns])
            pattern = cls.of(old.analysis, rows, columns)
        if old is None or pattern is None or pattern.indices.size > old.indices.size:
            analysis = Analysis.of(rows, columns, groups(), None if old is None else old.analysis)
            if analysis.entries > MOST_ENTRIES:
                raise SolveFailure("the factors would be too large")
            pattern = cls.of(analysis, rows, columns)
        return replace(pattern, slots=pattern.slots[rows.size - count :])


class SymmetricFactors:
    """L D Lᵀ, with its inertia. A singular matrix has `nullity` above zero, and cannot be solved with."""

    def __init__(self, pattern: SymmetricPattern, data: Vector, work: Work) -> None:
        """Entries of `data` in the same slot are added."""
        work.counts.factorisations += 1
        analysis, kernels = pattern.analysis, compiled("multifrontal")
        size, fronts, self._position = analysis.position.size, analysis.children.size, analysis.position
        self._upper, scale = (
            (pattern.indptr, pattern.indices, np.bincount(pattern.slots, data, pattern.indices.size)),
            np.ones(size),
        )
        compiled("triangular").equilibrate(self._upper, scale, _SCALING_SWEEPS)
        self._scale, rank, spare = scale[self._position], -1, 2
        while rank < 0:  # Delayed pivots make fronts grow. Room that is never touched costs nothing.
            width, entries = min(spare * (analysis.widest + 32), size), spare * (analysis.entries + 8 * size)
            self._factors = (
                np.empty(entries + width * width),
                np.empty(spare * (analysis.variables + size) + self._upper[1].size, np.uint32),
                np.empty((fronts, 2), np.int64),
                np.empty((size, 2)),
            )
            room = entries + width * width, width * width, 3 * (kernels.PANEL + 2) * width + kernels.TILE**2
            places = np.full(size, -1, np.int64), np.empty(size, np.uint64)
            scratch = *places, np.empty((fronts, 4), np.int64), *map(np.empty, room)
            rank, self.negative = kernels.factorise(
                self._upper, (analysis.starts, analysis.children), self._factors, scratch
            )
            spare *= 2
        self.nullity, self._scratch = size - rank, np.empty(width)

    def serving(self, pattern: SymmetricPattern, data: Vector, saved: float) -> "SymmetricFactors | None":
        """These factors as those of a nearby matrix, if the refinement that it needs costs less than new ones.

        `pattern` has the same order, but may have more entries. New factors would cost `saved` solves.
        Refinement that contracts also shows that no eigenvalue has crossed zero, so the inertia holds too.
        """
        kernels, other, size = compiled("triangular"), copy.copy(self), self._position.size
        other._upper, scale = (
            (pattern.indptr, pattern.indices, np.bincount(pattern.slots, data, pattern.indices.size)),
            np.empty(size),
        )
        scale[self._position] = self._scale
        kernels.equilibrate(other._upper, scale, 0)
        error, change = Space(size).random(0), np.zeros(size)
        kernels.subtract_product(other._upper, error, change)
        kernels.subtract_product(self._upper, -error, change)
        if not abs(change).max() <= _NEARBY:
            return None
        for _ in range(2):  # The power method, on the refinement's own matrix.
            kernels.subtract_product(other._upper, error, change := np.zeros(size))
            kernels.solve(self._factors[0], *self._factors, change, self._scratch)
            before, error = abs(error).max(), error + change
        contraction = max(abs(error).max() / (before or 1.0), _REFINED)
        if not contraction <= _REFINED ** (1 / _MOST_REFINEMENTS):
            return None
        extra = _SOLVES * (math.log(_REFINED) / math.log(contraction) - 1)
        return other if extra <= saved else None

    def estimate(self, rhs: Vector) -> Vector:
        """The solution without refinement."""
        kernels, x, out = compiled("triangular"), np.empty(rhs.size), np.empty(rhs.size)
        kernels.scatter(np.ascontiguousarray(rhs), self._scale, self._position, x)
        kernels.solve(self._factors[0], *self._factors, x, self._scratch)
        kernels.gather(x, self._scale, self._position, out)
        return out

    def solve(self, rhs: Vector, guess: Vector | None = None) -> Vector:
        """The solution after iterative refinement, or `SolveFailure`."""
        kernels, b, x, error = compiled("triangular"), np.empty(rhs.size), np.empty(rhs.size), np.inf
        b[self._position] = self._scale * rhs
        if not (size := abs(b).max()):
            return np.zeros(rhs.size)
        x[self._position] = (self.estimate(rhs) if guess is None else guess) / self._scale
        for attempt in range(_MOST_REFINEMENTS + 1):
            kernels.subtract_product(self._upper, x, residual := b.copy())
            before, error = error, abs(residual).max() / (size + min(abs(x).max(), 1e4 * size))
            if not _REFINED < error < before / 2 or attempt == _MOST_REFINEMENTS:
                break
            kernels.solve(self._factors[0], *self._factors, residual, self._scratch)
            x += residual
        if not error <= _ACCURATE:
            raise SolveFailure("the factors are inaccurate")
        return self._scale * x[self._position]
