"""The factorisation of a sparse symmetric indefinite matrix.

SciPy has only SuperLU, which gives no inertia once it pivots, orders the matrix every time, and keeps both triangles.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._caching import cached_property
from ..kernels.loading import compiled
from ..spaces.space import Space
from ..spaces.vectors import Vector
from ..spaces.work import SolveFailure, Work
from .analysis import Analysis, inverse_permutation, upper_pattern
from .fronts import Fronts

_SCALING_SWEEPS = 3
# A solution is refined until its residual is this share of its terms ...
_REFINED = 1e-11
# ... and refused above this share.
_ACCURATE = 1e-6
_MOST_REFINEMENTS = 6
# Old factors are tried only if the equilibrated matrix has changed by no more than this on a random vector.
_NEARBY = 0.06
# They then have to serve about this many solves.
_SOLVES = 2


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
    corner: float = 0.0  # Once the matrix is equilibrated, this is taken off the diagonal of the zero block.
    scale: Vector | None = None  # Where equilibration starts.


class SymmetricFactors:
    """L D Lᵀ, with its inertia. The rows in `dependent` had no pivot, and are left out of solves."""

    def __init__(self, pattern: SymmetricPattern, data: Vector, work: Work, saddle: Saddle | None = None) -> None:
        """Entries of `data` in the same slot are added."""
        work.counts.factorisations += 1
        self._position = position = pattern.analysis.position
        entries = np.bincount(pattern.slots, data, pattern.indices.size)
        self._upper, scale, zeros = (
            (pattern.indptr, pattern.indices, entries),
            np.ones(position.size),
            np.zeros(position.size),
        )
        if saddle is not None and saddle.scale is not None:
            scale[position] = saddle.scale
        compiled("triangular").equilibrate(self._upper, scale, _SCALING_SWEEPS, np.empty(scale.size))
        if not math.isfinite(entries.sum()):
            raise SolveFailure("the matrix overflows")
        if saddle is not None:
            entries[pattern.slots[saddle.variables : position.size]] -= saddle.corner
            zeros[position[saddle.variables :]] = compiled("multifrontal").CANCELLED
        self.scale = scale[position]
        self.fronts = Fronts(self._upper, pattern.analysis, zeros, work)
        self.negative = self.fronts.negative

    @cached_property
    def dependent(self) -> np.ndarray:
        dropped = np.concatenate([piece.dropped() for piece in self.fronts.pieces])
        return inverse_permutation(self._position)[dropped] if dropped.size else dropped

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
        scale[self._position] = self.scale
        kernels.equilibrate(other._upper, scale, 0, scale)
        error, change = Space(size).random(0), np.zeros(size)
        kernels.subtract_product(other._upper, error, change)
        kernels.subtract_product(self._upper, -error, change)
        if not abs(change).max() <= _NEARBY:
            return None
        for _ in range(2):  # The power method, on the refinement's own matrix.
            kernels.subtract_product(other._upper, error, change := np.zeros(size))
            self.fronts.solve(change)
            before, error = abs(error).max(), error + change
        contraction = max(abs(error).max() / (before or 1.0), _REFINED)
        if not contraction <= _REFINED ** (1 / _MOST_REFINEMENTS):
            return None
        extra = _SOLVES * (math.log(_REFINED) / math.log(contraction) - 1)
        return other if extra <= saved else None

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
        for attempt in range(_MOST_REFINEMENTS + 1):
            kernels.subtract_product(self._upper, x, residual := b.copy())
            before, error = error, abs(residual).max() / (size + min(abs(x).max(), 1e4 * size))
            if not _REFINED < error < before / 2 or attempt == _MOST_REFINEMENTS:
                break
            self.fronts.solve(residual)
            x += residual
        if not error <= _ACCURATE:
            raise SolveFailure("the factors are inaccurate")
        return self.scale * x[self._position]
