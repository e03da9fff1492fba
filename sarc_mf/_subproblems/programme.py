"""min gᵀp + ½ pᵀBp within bounds on p and on a few rows A p: by a primal-dual active-set method, or Mehrotra's (1992).

That usually ends in a few steps (Hintermüller, Ito and Kunisch, 2002). If it does not, an interior method takes over.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._caching import cached_property
from .._data.box import Box
from .._linalg.space import EPS, Space, Vector, in_pieces
from .._linalg.team import SolveFailure, Work
from .low_rank import LowRankHessian, Solution, Woodbury

# Rows yield by this share of the move that their multiplier would cause, so that they may be dependent or inconsistent.
SOFTNESS = 1e-12
_MOST_INTERIOR_STEPS = 60
# It ends once the duality gap, and what is left of the first residual, are this share of the first.
_RTOL = 1e-11
# A step goes this share of the way to the boundary.
_FRACTION = 0.995
_SIGNS = np.array([[1.0], [-1.0]])  # Of the lower bounds, and the upper ones.

_MOST_STEPS = 12
# Without rows, a set will do if what it misses is within this share of the gain.
_MISSED = 1e-3


class _Iterate:
    """The variables, and then a slack for each row. Under MPI all ranks hold the slacks, and one counts them."""

    def __init__(self, hessian: LowRankHessian, gradient: Vector, box: Box, row_box: Box, stiffness: Vector) -> None:
        """The start is centred, with products as large as the gain that the diagonal would give."""
        self._team, self._size = hessian.space.team, gradient.size
        lower, upper = np.append(box.lower, row_box.lower), np.append(box.upper, row_box.upper)
        self.is_free = lower < upper
        self.is_bounded = np.isfinite([lower, upper]) & self.is_free
        self._bounds = np.where(self.is_bounded, [lower, upper], 0.0)
        nearest = np.clip(0.0, lower, upper)
        gains = stiffness * nearest**2 + np.append(gradient**2 / hessian.diagonal, np.zeros(row_box.lower.size))
        mu = self.total(gains) / self.total(np.ones(gains.size)) or 1e-300
        margin = np.minimum(np.sqrt(mu / stiffness), (upper - lower) / 2)
        self.values = np.clip(nearest, lower + margin, upper - margin)
        self.duals = self.is_bounded * mu / self.distances()

    def total(self, terms: np.ndarray) -> float:
        return self._team.sum(float(terms[..., : self._size].sum())) + float(terms[..., self._size :].sum())

    def distances(self) -> Vector:
        least = EPS * abs(self._bounds) + 1e-100
        return np.where(self.is_bounded, np.maximum(_SIGNS * (self.values - self._bounds), least), 1.0)

    def longest(self, moves: Vector, dual_moves: Vector) -> float:
        falls = np.minimum(_SIGNS * moves / self.distances(), dual_moves / (self.duals + 1e-300)) * self.is_bounded
        return 1 / max(-self._team.least(float(falls.min(initial=0.0))) / _FRACTION, 1.0)


def interior_solution(
    solver: Woodbury, hessian: LowRankHessian, gradient: Vector, box: Box, row_box: Box, softness: Vector, work: Work
) -> Solution:
    n = gradient.size
    at = _Iterate(hessian, gradient, box, row_box, np.append(hessian.diagonal, SOFTNESS / softness))
    count, first_gap, left = at.total(at.is_bounded) or 1.0, at.total(at.duals * at.distances()), 1.0
    multipliers = np.zeros(softness.size)

    def newton(targets: Vector) -> tuple[Vector, Vector, Vector]:
        """The moves of the values and of the duals that aim at these products, and the rows' multipliers."""
        push, is_free = (_SIGNS * targets / distances).sum(axis=0), at.is_free
        yields = np.where(is_free[n:], 1 / weights[n:], 0.0)
        aims = at.values[n:] + np.where(yields < np.inf, yields * push[n:], 0.0)
        shifted = gradient - weights[:n] * at.values[:n] - push[:n]
        found = solver.solve(shifted, at.values[:n] * ~is_free[:n], aims, softness + yields)
        moves = (np.append(found.step, found.row_values + softness * found.multipliers) - at.values) * is_free
        return moves, (targets - at.duals * _SIGNS * moves) / distances - at.duals, found.multipliers

    for _ in range(_MOST_INTERIOR_STEPS):
        work.check_time()
        distances = at.distances()
        gap, weights = at.total(at.duals * distances), (at.duals / distances).sum(axis=0)
        if gap <= _RTOL * first_gap and left <= _RTOL:
            break
        solver.hold(at.is_free[:n], weights[:n])
        try:
            moves, dual_moves, _ = newton(0 * distances)
            share = at.longest(moves, dual_moves)
            hoped = at.total((at.duals + share * dual_moves) * (distances + share * _SIGNS * moves))
            mu = min(hoped / (gap or 1.0), 1.0) ** 3 * gap / count
            moves, dual_moves, aimed = newton(at.is_bounded * (mu - share**2 * _SIGNS * moves * dual_moves))
        except SolveFailure:  # Rounding has ended it.
            break
        share = at.longest(moves, dual_moves)
        at.values, at.duals = at.values + share * moves, at.duals + share * dual_moves
        multipliers, left = multipliers + share * (aimed - multipliers), left * (1 - share)
    slope = (_SIGNS * at.duals).sum(axis=0)[:n]
    return Solution(at.values[:n], multipliers, slope, at.values[n:] - softness * multipliers)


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
            box = self.box or Box.unlimited(Space(diagonal.size))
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
