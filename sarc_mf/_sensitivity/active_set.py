"""Which bounds hold a solution. A barrier method leaves each with both a distance and a multiplier."""

from typing import NamedTuple

import numpy as np

from .._api.options import Options
from .._data.box import Box
from .._evaluation.evaluator import Evaluator
from .._linalg.operators.base import blocks_of, row_norms
from .._linalg.projectors.base import KKTStep
from .._linalg.spaces.vectors import Vector
from .._method.barrier.standard_form import lumped_weights
from .linearisation import ActiveSet, Linearisation

# A bound is in doubt unless its multiplier or its distance, each per its typical size, is this many times the other ...
_CLEAR = 1e4
# ... and is itself above this.
_TINY = 1e-6
# It is weakly active if both are within the error of a Newton step, which is at least this.
_LEAST_ERROR = 1e-9
# The typical multiplier of a variable with no slope or curvature of its own, per the mean in its block.
_LEAST_SLOPE = 1e-3
# Doubts get this many Newton steps ...
_ROUNDS = 6
# ... of this accuracy.
_RTOL = 1e-6


class _Margins(NamedTuple):
    """For variables and then constraints, at the nearer bound. Equal bounds have an infinite pull."""

    pulls: Vector
    distances: Vector

    @property
    def is_held(self) -> np.ndarray:
        return self.pulls > self.distances

    def are_within(self, error: float) -> np.ndarray:
        return np.maximum(abs(self.pulls), abs(self.distances)) <= error

    @property
    def is_doubtful(self) -> np.ndarray:
        both = abs(np.array(self))
        return self.are_within(_TINY) | (np.isfinite(both).all(axis=0) & (both.max(axis=0) < _CLEAR * both.min(axis=0)))


class ActiveBounds:
    """The bounds and the constraints' bounds in one list, seen from a solution."""

    def __init__(self, evaluator: Evaluator, x: Vector, multipliers: Vector) -> None:
        self._evaluator, self._x, self._multipliers = evaluator, x, multipliers
        box, row_bounds = evaluator.box or Box.checked((None, None), "bounds", x.size), evaluator.row_bounds
        self._box = Box(np.r_[box.lower, row_bounds.lower], np.r_[box.upper, row_bounds.upper])
        self._values = np.r_[x, evaluator.constraints(x)]
        is_lower = self._values - self._box.lower <= self._box.upper - self._values
        self._signs, self._nearer = np.where(is_lower, 1.0, -1.0), np.where(is_lower, self._box.lower, self._box.upper)
        self._is_equal = self._box.lower == self._box.upper

    def _sizes(self) -> tuple[Vector, Vector]:
        """Those of a multiplier and of a distance, from the size of x in each block, the gradient and the curvature."""
        evaluator, x, space = self._evaluator, self._x, self._evaluator.space
        jacobian, shares = evaluator.jacobian(x), lumped_weights(space)
        rough = abs(evaluator.hessian(x, self._multipliers).apply(space.signs.astype(np.float64)))
        is_state = np.arange(x.size) < (blocks.shape[0] if (blocks := blocks_of(jacobian)) else 0)
        lengths, slopes = np.zeros(x.size), np.zeros(x.size)
        for block in (is_state, ~is_state):
            ones = block.astype(np.float64)
            length = max(-space.least(-abs(x[block])), space.least(np.atleast_1d(evaluator.scaling.sizes)) / 10)
            own = length * rough + abs(evaluator.gradient(x))
            total, mass = space.pairs((own, ones), (shares, ones))
            floor = _LEAST_SLOPE * total / mass if total else 1.0
            lengths[block], slopes[block] = length, np.maximum(own, floor * shares)[block]
        heights = np.maximum(row_norms(jacobian, lengths, space), 1e-300)
        typical = space.pair(slopes, lengths) / space.dimension
        return np.r_[slopes, typical / heights], np.r_[lengths, heights]

    def _margins(self, sizes: tuple[Vector, Vector], values: Vector, multipliers: Vector) -> _Margins:
        pulls = np.where(self._is_equal, np.inf, self._signs * multipliers / sizes[0])
        return _Margins(pulls, np.where(self._is_equal, 0.0, self._signs * (values - self._nearer) / sizes[1]))

    def _residual(self, multipliers: Vector) -> Vector:
        return self._evaluator.gradient(self._x) - self._evaluator.jacobian(self._x).adjoint(multipliers)

    def newton(self, linear: Linearisation) -> KKTStep:
        """The step to the exact solution with those bounds held."""
        n, jacobian = self._x.size, self._evaluator.jacobian(self._x)
        is_held = np.r_[linear.active.variables, linear.active.rows]
        move, gaps = np.split(np.where(is_held, self._nearer - self._values, 0.0), [n])
        dg = self._residual(linear.multipliers) + linear.hessian.apply(move)
        step, change = linear.solve(dg, jacobian.apply(move) - gaps, _RTOL)
        return KKTStep(step + move, change)

    def linearised(self, options: Options) -> tuple[Linearisation, int]:
        """With the number of bounds that are weakly active. Doubts are settled by the primal-dual active-set method."""
        evaluator, x, team = self._evaluator, self._x, self._evaluator.work.team

        def holding(is_held: np.ndarray) -> Linearisation:
            return Linearisation(evaluator, x, self._multipliers, ActiveSet(*np.split(is_held, [x.size])), options)

        if team.all((self._is_equal | np.isinf(self._nearer)).all()):
            return holding(self._is_equal), 0
        sizes = self._sizes()
        margins = self._margins(sizes, self._values, np.r_[self._residual(self._multipliers), self._multipliers])
        linear = holding(is_held := margins.is_held)
        if team.all(not margins.is_doubtful.any()):
            return linear, 0
        for _ in range(_ROUNDS):
            step, change = self.newton(linear)
            multipliers = linear.multipliers + change
            forces = np.r_[self._residual(multipliers) + linear.hessian.apply(step), multipliers]
            margins = self._margins(
                sizes, self._values + np.r_[step, evaluator.jacobian(x).apply(step)], forces * is_held
            )
            length = -evaluator.space.least(-abs(step) / sizes[1][: x.size])
            is_weak = margins.are_within(max(3 * length * (length + _RTOL), _LEAST_ERROR))
            if team.all(not (turned := (margins.is_held != is_held) & ~margins.are_within(_LEAST_ERROR)).any()):
                break
            linear = holding(is_held := is_held ^ turned)
        return linear, int(team.sum(float(np.count_nonzero(is_weak | turned))))
