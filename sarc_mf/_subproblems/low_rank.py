"""A Hessian B = B₀ + WᵀZW, and solves with it by Woodbury's formula."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._caching import cached_property
from .._linalg.kernels.loading import compiled
from .._linalg.space import PIECE, Index, Space, Vector, axpby, in_pieces
from .._linalg.team import SolveFailure, Team

# Up to this many entries are stacked once. More are taken in pieces.
_STACKED = 1_000_000
# For a Gram matrix those have this many columns.
_GRAM_PIECE = 4000
# Columns are picked out if at most this share of them is needed.
_FEW = 0.05

# A fixed variable gets this multiple of its diagonal entry, where the base is not diagonal.
_FIXING = 1e12


class Rows:
    """The first `scaled` of the vectors are times `factors`."""

    def __init__(
        self, vectors: Sequence[Vector], size: int, team: Team, scaled: int = 0, factors: Vector | None = None
    ) -> None:
        self.vectors, self._size, self._team, self._scaled = vectors, size, team, scaled
        self._factors = np.broadcast_to(1.0, size) if factors is None else factors

    def __len__(self) -> int:
        return len(self.vectors)

    def followed_by(self, more: Sequence[Vector]) -> "Rows":
        return Rows([*self.vectors, *more], self._size, self._team, self._scaled, self._factors) if len(more) else self

    def _columns(self, index: Index, weights: Vector) -> Vector:
        block, scaled = np.empty((len(self), weights.size)), weights * self._factors[index]
        for place, vector in enumerate(self.vectors):
            np.multiply(vector[index], scaled if place < self._scaled else weights, out=block[place])
        return block

    @cached_property
    def _whole(self) -> Vector | None:
        if len(self) * self._size > _STACKED:
            return None
        block = np.reshape(self.vectors, (len(self), self._size))
        block[: self._scaled] *= self._factors
        return block

    def _parts(self, width: int) -> Iterator[slice]:
        return (slice(start, start + width) for start in range(0, self._size, width))

    def _needed(self, weights: Vector) -> list[np.ndarray] | None:
        """In pieces, the places where the weights are not zero, if those are few."""
        sample = weights[:: 1 + self._size // 997]
        if np.count_nonzero(sample) > _FEW * sample.size:
            return None
        places = np.flatnonzero(weights != 0)
        return np.array_split(places, 1 + places.size // _GRAM_PIECE)

    def times(self, vector: Vector) -> Vector:
        if self._whole is not None:
            return self._team.sums(self._whole @ vector)
        total, dot, needed = np.zeros(len(self)), compiled().dot, self._needed(vector)
        for index in needed or self._parts(PIECE):
            plain = vector[index]
            scaled = plain * self._factors[index] if self._scaled else plain
            total += [dot(each[index], scaled if at < self._scaled else plain) for at, each in enumerate(self.vectors)]
        return self._team.sums(total)

    def combined(self, weights: Vector) -> Vector:
        if self._whole is not None:
            return weights @ self._whole
        total, axpby = np.zeros(self._size), compiled().axpby
        for part in self._parts(PIECE):
            own = total[part]
            for count, (weight, vector) in enumerate(zip(weights.tolist(), self.vectors, strict=True), 1):
                axpby(weight, vector[part], 1.0, own)
                if count == self._scaled:
                    own *= self._factors[part]
        return total

    def gram(self, weights: Vector) -> Vector:
        """W diag(weights) Wᵀ."""
        total = np.zeros((len(self), len(self)))
        for index in self._needed(weights) or self._parts(_GRAM_PIECE if self._whole is None else self._size or 1):
            own = weights[index]
            roots = np.sqrt(abs(own))
            block = self._columns(index, roots) if self._whole is None else self._whole[:, index] * roots
            total += (block if own.min(initial=0.0) >= 0 else block * np.sign(own)) @ block.T
        return self._team.sums(total.ravel()).reshape(total.shape)


@dataclass(frozen=True, eq=False)
class LowRankHessian:
    """It is positive definite."""

    space: Space  # For its sums.
    diagonal: Vector  # That of B₀ ...
    base: Space | None  # ... and B₀ as a metric, unless it is diagonal.
    rows: Rows  # W
    core: Vector  # Z
    gram: Vector | None = None  # W B₀⁻¹ Wᵀ, if it is known.

    @cached_property
    def compliance(self) -> Vector:
        return 1 / self.diagonal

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
        compliance = is_free * hessian.compliance if weights is None else is_free / (hessian.diagonal + weights)
        is_all_free = hessian.space.everywhere(is_free)
        if self._is_incremental and weights is None:
            self._gram = self._gram + self._all.gram(compliance - self._compliance)
        elif weights is None and self._all is hessian.rows and hessian.gram is not None and is_all_free:
            self._gram = hessian.gram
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
        first = self._base_solve(gradient if hessian.base is None else gradient + hessian.base_times(fixed))
        axpby(1.0, fixed, -1.0, first)
        if self._is_incremental:
            self._images = self._images + self._all.times(first - self._first)
        else:
            self._images = self._all.times(first)
        self._first, weights = first, self._weights_of_rows(targets, softness)
        pull = self._all.combined(weights)
        step = self._base_solve(pull)
        axpby(1.0, first, -1.0, step)
        slope = np.zeros(step.size)
        if not hessian.space.everywhere(self._is_free):
            terms = gradient, pull, hessian.base_times(step)
            (slope,) = in_pieces(lambda a, b, c, is_free: ((a + b + c) * ~is_free,), *terms, self._is_free)
        return Solution(step, -weights[k:], slope, (self._images - self._gram @ weights)[k:])

    def _weights_of_rows(self, targets: Vector, softness: Vector) -> Vector:
        """Z W p, and then −λ."""
        k, core, gram, weights = self._terms, self._hessian.core, self._gram, np.zeros(len(self._all))
        kept = np.flatnonzero(np.append(np.ones(k, bool), softness < np.inf))
        matrix = np.vstack([core @ gram[:k], gram[k:]]) + np.diag(np.append(np.ones(k), softness))
        rhs = np.append(core @ self._images[:k], self._images[k:] - targets)
        scale = np.append(np.ones(k), 1 / np.sqrt(abs(matrix.diagonal()[k:]) + 1e-300))[kept]
        try:
            scaled = matrix[np.ix_(kept, kept)] * np.outer(scale, scale)
            weights[kept] = scale * np.linalg.solve(scaled, scale * rhs[kept])
        except np.linalg.LinAlgError:
            raise SolveFailure("the quasi-Newton model is singular") from None
        if not np.isfinite(weights).all():
            raise SolveFailure("the quasi-Newton model has overflowed")
        return weights
