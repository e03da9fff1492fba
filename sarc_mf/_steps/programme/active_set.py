"""min gᵀp + ½ pᵀBp within bounds on p and on a few rows A p, by the primal-dual active-set method.

That usually ends in a few steps (Hintermüller, Ito and Kunisch, 2002). If it does not, an interior method takes over.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._caching import cached_property
from ..._data.box import Box
from ..._linalg.spaces.vectors import Vector, in_pieces
from ..._linalg.spaces.work import SolveFailure, Work
from .interior import SOFTNESS, interior_solution
from .low_rank import LowRankHessian, Solution, Woodbury

_MOST_STEPS = 12
# Without rows, a set will do if what it misses is within this share of the gain.
_MISSED = 1e-3


@dataclass(frozen=True, eq=False)
class Programme:
    """Under MPI every rank has all the rows' bounds, and its own columns."""

    hessian: LowRankHessian
    gradient: Vector
    box: Box | None
    rows: Vector
    row_box: Box
    work: Work

    @cached_property
    def _compliances(self) -> Vector:
        """How far each row moves for a unit multiplier, under the diagonal alone."""
        return self.hessian.space.team.sums(self.rows**2 @ self.hessian.compliance) if len(self.rows) else np.zeros(0)

    def solution(self, estimate: Vector) -> Solution:
        """From an `estimate` of the multipliers. The step is inside the box."""
        solver, diagonal = Woodbury(self.hessian, list(self.rows)), self.hessian.diagonal
        first = Solution(np.zeros(diagonal.size), estimate, self._slope(estimate), 0 * estimate)
        found = self._following(solver, first, _MOST_STEPS)
        if found is None:
            softness = SOFTNESS * self._compliances + 1e-300
            box = self.box or Box.unlimited(diagonal.size)
            inner = interior_solution(solver, self.hessian, self.gradient, box, self.row_box, softness, self.work)
            found = self._following(solver, inner, 2) or inner
        if not (self.hessian.space.is_finite(found.step) and np.isfinite(found.multipliers).all()):
            raise SolveFailure("the quasi-Newton model has overflowed")
        return found if self.box is None else found._replace(step=self.box.clip(found.step))

    def _slope(self, multipliers: Vector) -> Vector:
        return self.gradient - multipliers @ self.rows if multipliers.size else self.gradient

    def _following(self, solver: Woodbury, guess: Solution, steps: int) -> Solution | None:
        """It solves for the change of the multipliers, which spares digits, and the rows' softness acts on that."""
        sides = _Sides(self.box, guess.step, guess.slope, self.hessian.compliance)
        row_sides = _Sides(self.row_box, guess.row_values, guess.multipliers, self._compliances)
        for _ in range(steps):
            self.work.check_time()
            solver.hold(sides.is_free)
            is_held = ~row_sides.is_free & (self._compliances > 0)
            known, softness = guess.multipliers * is_held, np.where(is_held, SOFTNESS * self._compliances, np.inf)
            found = solver.solve(self._slope(known), sides.held(), row_sides.held(), softness)
            found = found._replace(multipliers=known + found.multipliers)
            freed, changes = sides.update(found.step, found.slope)
            row_changes = row_sides.update(found.row_values, found.multipliers)[1]
            if not self.hessian.space.team.sum(changes) + row_changes:
                return found
            if not len(self.rows) and self._is_close(found, freed):
                return found
        return None

    def _is_close(self, found: Solution, freed: np.ndarray) -> bool:
        assert self.box is not None
        pair, slopes = self.hessian.space.pair, found.slope[freed]
        allowed = _MISSED * -(pair(self.gradient, found.step) + pair(found.slope, found.step))
        missed = pair(slopes, slopes / self.hessian.diagonal[freed])
        return missed <= allowed and missed + self.hessian.curvature(self.box.clip(found.step) - found.step) <= allowed


def _first_sides(values: Vector, pulls: Vector, compliances: Vector, lower: Vector, upper: Vector) -> tuple[Any, ...]:
    aims = values - pulls * compliances
    is_lower = (aims <= lower) | (lower == upper)
    return is_lower, (aims >= upper) & ~is_lower


def _next_sides(
    values: Vector, multipliers: Vector, lower: Vector, upper: Vector, is_lower: np.ndarray, is_upper: np.ndarray
) -> tuple[Any, ...]:
    is_free = ~(is_lower | is_upper)
    is_freed = ((is_lower & (multipliers < 0)) | (is_upper & (multipliers > 0))) & (lower < upper)
    below, above = is_free & (values < lower), is_free & (values > upper)
    return (is_lower & ~is_freed) | below, (is_upper & ~is_freed) | above, is_freed, is_freed | below | above


class _Sides:
    """Which entries are held at their lower bound, and which at their upper one. Without a box, none."""

    def __init__(self, box: Box | None, values: Vector, pulls: Vector, compliances: Vector) -> None:
        self._box = box
        self._lower = self._upper = np.zeros(values.size, bool)
        if box is not None:
            self._lower, self._upper = in_pieces(_first_sides, values, pulls, compliances, box.lower, box.upper)

    @property
    def is_free(self) -> np.ndarray:
        return ~(self._lower | self._upper)

    def held(self) -> Vector:
        values = np.zeros(self._lower.size)
        if self._box is not None:
            np.copyto(values, self._box.lower, where=self._lower)
            np.copyto(values, self._box.upper, where=self._upper)
        return values

    def update(self, values: Vector, multipliers: Vector) -> tuple[np.ndarray, int]:
        """Free those whose multiplier has the wrong sign, and hold those that have passed a bound.

        It returns the places of the first, and the number of both.
        """
        if self._box is None:
            return np.zeros(0, np.int64), 0
        arrays = values, multipliers, self._box.lower, self._box.upper, self._lower, self._upper
        self._lower, self._upper, is_freed, has_changed = in_pieces(_next_sides, *arrays)
        return np.flatnonzero(is_freed), int(np.count_nonzero(has_changed))
