"""A Hessian B = B₀ + WᵀZW, and solves with it by Woodbury's formula."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._linalg.spaces.space import Space
from ..._linalg.spaces.team import Team
from ..._linalg.spaces.vectors import Index, Vector
from ..._linalg.spaces.work import SolveFailure

# Rows with up to the first number of entries are stacked once. More are stacked in pieces that stay in the cache.
_STACKED, _PIECE = 4_000_000, 100_000
# Columns are picked out if at most this share of them is needed.
_FEW = 0.2
# A fixed variable gets this multiple of its diagonal entry, where the base is not diagonal.
_FIXING = 1e12


class Rows:
    """Long vectors as the rows of a matrix that is never stored whole. The first `scaled` are times `factors`."""

    def __init__(
        self, vectors: Sequence[Vector], size: int, team: Team, scaled: int = 0, factors: Vector | None = None
    ) -> None:
        self.vectors, self._size, self._team, self._scaled, self._factors = vectors, size, team, scaled, factors

    def __len__(self) -> int:
        return len(self.vectors)

    def followed_by(self, more: Sequence[Vector]) -> "Rows":
        return Rows([*self.vectors, *more], self._size, self._team, self._scaled, self._factors) if len(more) else self

    def _columns(self, index: Index) -> Vector:
        block = np.array([each[index] for each in self.vectors])
        if self._scaled and self._factors is not None:
            block[: self._scaled] *= self._factors[index]
        return block

    @functools.cached_property
    def _whole(self) -> Vector | None:
        return self._columns(slice(None)) if len(self) * self._size <= _STACKED else None

    def _pieces(self, needed: Vector | None = None) -> Iterator[tuple[Index, Vector]]:
        """Blocks of columns, which may leave out those where `needed` is zero."""
        if not len(self):
            return
        width = max(_PIECE // len(self), 1)
        if needed is not None and np.count_nonzero(is_needed := needed != 0) <= _FEW * self._size:
            places = np.flatnonzero(is_needed)
            for index in (places[start : start + width] for start in range(0, places.size, width)):
                yield index, self._columns(index) if self._whole is None else self._whole[:, index]
        elif self._whole is not None:
            yield slice(None), self._whole
        else:
            for part in (slice(start, start + width) for start in range(0, self._size, width)):
                yield part, self._columns(part)

    def times(self, vector: Vector) -> Vector:
        total = np.zeros(len(self))
        for index, block in self._pieces(vector):
            total += block @ vector[index]
        return self._team.sums(total)

    def combined(self, weights: Vector) -> Vector:
        total = np.zeros(self._size)
        for index, block in self._pieces():
            total[index] = weights @ block
        return total

    def gram(self, weights: Vector) -> Vector:
        total = np.zeros((len(self), len(self)))
        for index, block in self._pieces(weights):
            total += (block * weights[index]) @ block.T
        return self._team.sums(total.ravel()).reshape(total.shape)


@dataclass(frozen=True, eq=False)
class LowRankHessian:
    """It is positive definite."""

    space: Space  # For its sums.
    diagonal: Vector  # That of B₀ ...
    base: Space | None  # ... and B₀ as a metric, unless it is diagonal.
    rows: Rows  # W
    core: Vector  # Z

    def base_times(self, vector: Vector) -> Vector:
        return self.diagonal * vector if self.base is None else self.base.lower(vector)

    def apply(self, vector: Vector) -> Vector:
        return self.base_times(vector) + self.rows.combined(self.core @ self.rows.times(vector))

    def curvature(self, vector: Vector) -> float:
        images = self.rows.times(vector)
        return self.space.pair(self.base_times(vector), vector) + float(images @ self.core @ images)


class Solution(NamedTuple):
    step: Vector
    multipliers: Vector
    slope: Vector  # g + (B + Σ) p − Aᵀλ, which is zero but on fixed variables.
    row_values: Vector  # A p


class Woodbury:
    """Solves (B + Σ) p − Aᵀλ = −g and A p + softness · λ = targets, with some variables fixed.

    What a change of the fixed variables leaves alone is kept.
    """

    def __init__(self, hessian: LowRankHessian, rows: Sequence[Vector]) -> None:
        self._hessian, self._terms, self._all = hessian, len(hessian.rows), hessian.rows.followed_by(rows)
        self._compliance = self._first = np.zeros(hessian.space.size)
        self._gram, self._images = np.zeros((len(self._all),) * 2), np.zeros(len(self._all))
        self._is_incremental = False

    def hold(self, is_free: np.ndarray, weights: Vector | None = None) -> None:
        """Take up these free variables, and the diagonal Σ."""
        hessian, self._is_free, self._weights = self._hessian, is_free, weights
        if hessian.base is not None:
            added = _FIXING * hessian.diagonal * ~is_free + (0.0 if weights is None else weights)
            self._base = hessian.base if hessian.space.everywhere(added == 0) else hessian.base.plus(added)
            images = [self._all.times(self._base_solve(each)) for each in self._all.vectors]
            self._gram = np.reshape(images, self._gram.shape)
            return
        compliance = is_free / (hessian.diagonal if weights is None else hessian.diagonal + weights)
        if self._is_incremental and weights is None:
            self._gram = self._gram + self._all.gram(compliance - self._compliance)
        else:
            self._gram = self._all.gram(compliance)
        self._compliance, self._is_incremental = compliance, weights is None

    def _base_solve(self, dual: Vector) -> Vector:
        if self._hessian.base is None:
            return self._compliance * dual
        return self._is_free * self._base.riesz(self._is_free * dual)

    def solve(self, gradient: Vector, fixed: Vector, targets: Vector, softness: Vector) -> Solution:
        """`fixed` is the step of the fixed variables, and zero elsewhere. A row of infinite softness is left out."""
        hessian, k = self._hessian, self._terms
        first = fixed - self._base_solve(gradient if hessian.base is None else gradient + hessian.base_times(fixed))
        if self._is_incremental:
            self._images = self._images + self._all.times(first - self._first)
        else:
            self._images = self._all.times(first)
        self._first, weights = first, self._weights_of_rows(targets, softness)
        pull = self._all.combined(weights)
        step = first - self._base_solve(pull)
        slope = (gradient + pull + hessian.base_times(step)) * ~self._is_free
        return Solution(step, -weights[k:], slope, (self._images - self._gram @ weights)[k:])

    def _weights_of_rows(self, targets: Vector, softness: Vector) -> Vector:
        """Z W p, and then −λ."""
        k, core, gram, weights = self._terms, self._hessian.core, self._gram, np.zeros(len(self._all))
        kept = np.flatnonzero(np.append(np.ones(k, bool), softness < np.inf))
        matrix = np.vstack([core @ gram[:k], gram[k:]]) + np.diag(np.append(np.ones(k), softness))
        rhs = np.append(core @ self._images[:k], self._images[k:] - targets)
        scale = np.append(np.ones(k), 1 / np.sqrt(abs(matrix.diagonal()[k:]) + 1e-300))[kept]
        try:
            weights[kept] = scale * np.linalg.solve(
                matrix[np.ix_(kept, kept)] * np.outer(scale, scale), scale * rhs[kept]
            )
        except np.linalg.LinAlgError:
            raise SolveFailure("the quasi-Newton model is singular") from None
        if not np.isfinite(weights).all():
            raise SolveFailure("the quasi-Newton model has overflowed")
        return weights
