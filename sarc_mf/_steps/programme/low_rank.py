"""A Hessian B = B₀ + WᵀZW, and solves with it by Woodbury's formula."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._caching import cached_property
from ..._linalg.spaces.space import Space
from ..._linalg.spaces.vectors import Vector, axpby, in_pieces
from ..._linalg.spaces.work import SolveFailure
from .rows import Rows

# A fixed variable gets this multiple of its diagonal entry, where the base is not diagonal.
_FIXING = 1e12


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
        if self._is_incremental and weights is None:
            self._gram = self._gram + self._all.gram(compliance - self._compliance)
        elif (
            weights is None
            and hessian.gram is not None
            and self._all is hessian.rows
            and hessian.space.everywhere(is_free)
        ):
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
            (slope,) = in_pieces(
                lambda a, b, c, is_free: ((a + b + c) * ~is_free,),
                gradient,
                pull,
                hessian.base_times(step),
                self._is_free,
            )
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
