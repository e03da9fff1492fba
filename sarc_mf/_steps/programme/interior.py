"""The same programme by Mehrotra's interior method (1992), which costs more and cannot cycle."""

import numpy as np

from ..._data.box import Box
from ..._linalg.spaces.vectors import EPS, Vector
from ..._linalg.spaces.work import SolveFailure, Work
from .low_rank import LowRankHessian, Solution, Woodbury

# Rows yield by this share of the move that their multiplier would cause, so that they may be dependent or inconsistent.
SOFTNESS = 1e-12
_MOST_STEPS = 60
# It ends once the duality gap, and what is left of the first residual, are this share of the first.
_RTOL = 1e-11
# A step goes this share of the way to the boundary.
_FRACTION = 0.995
_SIGNS = np.array([[1.0], [-1.0]])  # Of the lower bounds, and the upper ones.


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

    for _ in range(_MOST_STEPS):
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
