"""The user's problem as min f(z) subject to c(x) − s = 0 and bounds on z = (x, s): its norms and its stopping test."""

import math
import zlib
from typing import NamedTuple, Self

import numpy as np

from ..._caching import cached_property
from ..._data.box import Box
from ..._data.records import Factors, Summary, Tolerance, Values
from ..._evaluation.evaluator import Evaluator
from ..._evaluation.slacks import Slacks
from ..._linalg.device import HOST
from ..._linalg.operators.base import Operator, row_norms
from ..._linalg.space import EPS, Index, Space, Vector, diagonal_space, in_pieces

# Rows are weighted to one length, but as if none were flatter than this: it may be so only at the start.
_FLATTEST = 1e-3
# A variable with one bound is pushed away from it up to this multiple of its first distance, or of 1. In restoration,
# where no objective holds it back, the multiple is 1.
_FARTHEST = 1e5


class Side:
    """The finite lower bounds of the free variables, or their upper bounds with `sign` −1."""

    def __init__(self, bounds: Vector, sign: float, free: np.ndarray) -> None:
        places = np.flatnonzero(np.isfinite(bounds) & free)
        self.size, self.bounds, self.sign = places.size, bounds[places], sign
        in_a_row = places.size and places[-1] - places[0] == places.size - 1  # A slice is several times as quick.
        self.places: Index = slice(int(places[0]), int(places[-1]) + 1) if in_a_row else places
        # No variable is led nearer its bound than this, where a distance still has two good digits.
        self.nearest = 200 * EPS * abs(self.bounds) + 1e-30

    def distances(self, z: Vector) -> Vector:
        return z[self.places] - self.bounds if self.sign > 0 else self.bounds - z[self.places]


def lumped_weights(space: Space) -> Vector:
    """The share of the domain that each variable stands for: the metric's row sums, if all are positive."""
    sums, diagonal = space.lower(space.ones()), space.diagonal()
    return sums if space.everywhere(sums > 1e-9 * diagonal) else diagonal


class Bounds(NamedTuple):
    variables: Box
    rows: Box

    @classmethod
    def of(cls, evaluator: Evaluator) -> Self | None:
        """None if the problem is c(x) = 0 and no more."""
        box, rows = evaluator.box, evaluator.row_bounds
        is_free = box is None or bool(np.isinf(box.lower).all() and np.isinf(box.upper).all())
        are_equations = not ((rows.lower != 0) | (rows.upper != 0)).any()
        if evaluator.space.team.all(is_free and are_equations):
            return None
        return cls(box or Box.unlimited(evaluator.space), rows)

    @property
    def digest(self) -> str:
        sides = np.concatenate([self.variables.lower, self.variables.upper, self.rows.lower, self.rows.upper])
        return f"{zlib.crc32(HOST.array(sides + 0.0).astype('<f8').tobytes()):08x}"


class StandardForm:
    """All that stays the same while μ falls. The norms come from the constraints at `origin`, the start."""

    def __init__(self, evaluator: Evaluator, box: Box, row_bounds: Box, origin: Vector) -> None:
        self.evaluator, self.box, self.row_bounds, self.origin = evaluator, box, row_bounds, origin
        space, rows = evaluator.space, evaluator.multiplier_space
        self.slacks = slacks = Slacks(box, row_bounds, space, rows)
        self.sides = (Side(slacks.box.lower, 1.0, slacks.free), Side(slacks.box.upper, -1.0, slacks.free))
        self.bounded = ~slacks.free
        for side in self.sides:
            self.bounded[side.places] = True
        # Weighting each logarithm by its cell's size makes the barrier an integral, and μ mesh-independent.
        self.row_shares = lumped_weights(rows)
        self.shares = slacks.join(lumped_weights(space), self.row_shares[slacks.rows])
        self.total_share = sum(
            space.pair(self.shares[side.places], space.plain(side.size).ones()) for side in self.sides
        )
        sizes = row_norms(evaluator.jacobian(origin), 1 / np.sqrt(space.diagonal()), space)
        self.space, self.multiplier_space = slacks.space(space, self._slack_weights(sizes)), self._weighted_rows(sizes)
        self.anchor, self.damping = self._damping()

    @cached_property
    def inside(self) -> tuple[Box, Box]:
        """The points nearest to the bounds that are still told apart from them: for x, and for the slacks."""
        box, size = self.slacks.box, self.slacks.size
        lower, upper = box.lower.copy(), box.upper.copy()
        for side, ends in zip(self.sides, (lower, upper), strict=True):
            ends[side.places] += side.sign * np.minimum(side.nearest, (box.upper - box.lower)[side.places] / 2)
        return Box(lower[:size], upper[:size]), Box(lower[size:], upper[size:])

    def _damping(self) -> tuple[Vector, Vector]:
        """A linear term for each logarithm that has no opposite, per μ: where it is zero, and its slope."""
        box, evaluator = self.slacks.box, self.evaluator
        has_lower, has_upper = np.isfinite(box.lower), np.isfinite(box.upper)
        anchor = np.where(has_lower, box.lower, np.where(has_upper, box.upper, 0.0))
        first = abs(self.slacks.join(self.origin, evaluator.constraints(self.origin)[self.slacks.rows]) - anchor)
        farthest = np.maximum(first, 1.0) * (1.0 if evaluator.functions.is_elastic else _FARTHEST)
        return anchor, (1.0 * has_lower - has_upper) * self.shares / farthest

    def _slack_weights(self, sizes: Vector) -> Vector:
        """A slack is measured as the move in x that would cause it, or that would use up its room."""
        evaluator, x = self.evaluator, self.origin
        room = np.nan_to_num(np.maximum(self.row_bounds.room(evaluator.constraints(x)), 0), posinf=0)
        extent = np.maximum(sizes, np.minimum(room / evaluator.space.typical_length(x), room))
        return 1 / np.maximum(extent * extent, evaluator.multiplier_space.diagonal())[self.slacks.rows]

    def _weighted_rows(self, sizes: Vector) -> Space:
        """A steep row would hide all others. The user's own metric stands."""
        evaluator, rows = self.evaluator, self.evaluator.multiplier_space
        if evaluator.problem.multiplier_metric is not None or evaluator.functions.is_elastic or not rows.dimension:
            return rows
        return diagonal_space(np.where(sizes > 0, np.maximum(sizes, _FLATTEST), 1.0) ** 2, rows.team)

    def gradient(self, z: Vector) -> Vector:
        return self.slacks.mask(self.slacks.join(self.evaluator.gradient(self.slacks.x(z))))

    def jacobian(self, z: Vector) -> Operator:
        return self.slacks.jacobian(self.evaluator.jacobian(self.slacks.x(z)))

    def users_hessian(self, z: Vector, multipliers: Vector) -> Operator:
        """It acts on x alone."""
        return self.evaluator.hessian(self.slacks.x(z), multipliers)


def _projected(
    residual: Vector, x: Vector, lower: Vector, upper: Vector, shares: Vector, weight: Factors
) -> tuple[Vector, Vector]:
    """The projected gradient, and what has been cut off."""
    weights = weight * shares
    projected = np.minimum(np.maximum(residual, weights * (x - upper)), weights * (x - lower))
    return projected, residual - projected


def _in_users_units(
    residual: Vector,
    cut: Vector,
    x: Vector,
    lower: Vector,
    upper: Vector,
    shares: Vector,
    of_gradient: Factors,
    of_x: Factors,
) -> tuple[Vector, Vector]:
    """What is left of the gradient, and the bound multipliers."""
    own, is_held = residual * of_gradient, cut != 0
    return np.where(is_held, _projected(own, x, lower, upper, shares, of_x)[0], own), residual * is_held


def kkt_summary(
    form: StandardForm, raw: Values, multipliers: Vector, residual: Vector, tolerance: Tolerance
) -> Summary:
    """`residual` is g − Jᵀλ in the barrier's variables, without the barrier's own gradient.

    Optimality is the projected gradient: an entry counts as far as the variable could follow it
    before meeting its bound. What is cut off is the bound multiplier, so its sign is always right.
    Distances are weighted so that the tolerance on optimality admits the one on distance.
    """
    evaluator, box, row_bounds, slacks = form.evaluator, form.box, form.row_bounds, form.slacks
    space, rows, x, c = evaluator.space, evaluator.multiplier_space, raw.x, raw.c
    inside, weighted = row_bounds.clip(c), form.row_shares * multipliers
    # A constraint keeps its multiplier if it is nearer than that to the bound which the sign names.
    weight = tolerance.optimality / tolerance.distance
    row_weight = tolerance.optimality / max(tolerance.distance, tolerance.feasibility)
    distances = row_weight * np.where(multipliers > 0, inside - row_bounds.lower, row_bounds.upper - inside)
    active = distances <= abs(weighted)
    allowed, slackness = np.where(active, multipliers, 0.0), np.where(active, distances, 0.0)
    if space.everywhere(slacks.free) and rows.everywhere(allowed == multipliers):
        residual = slacks.x(residual)
    else:
        residual = evaluator.gradient(x) - evaluator.jacobian(x).adjoint(allowed)
    shares, scaling = slacks.x(form.shares), evaluator.scaling
    projected, cut = in_pieces(_projected, residual, x, box.lower, box.upper, shares, weight)
    bars, reported = evaluator.error_bars(x, allowed), None
    # An error cannot free a variable that a bound holds firmly, nor move one further than its bounds allow.
    if bars is not None:
        bars = np.minimum(bars * (abs(cut) <= 3 * bars), weight * shares * (box.upper - box.lower))
    bar = 0.0 if bars is None else space.dual_norm(bars)
    if not (scaling.is_identity and weight == row_weight == 1):
        # Each bound that has a multiplier leaves that or its distance, whichever is less in the user's units.
        factors = scaling.gradient, scaling.variables
        left, cut = in_pieces(_in_users_units, residual, cut, x, box.lower, box.upper, shares, *factors)
        gaps = np.minimum(slackness / row_weight * scaling.rows, abs(weighted) * scaling.multipliers)
        own_bar = 0.0 if bars is None else space.dual_norm(bars * scaling.gradient)
        violation = rows.dual_norm((c - inside) * scaling.rows)
        reported = violation, math.hypot(space.dual_norm(left), rows.dual_norm(gaps)) + own_bar
    optimality = math.hypot(space.dual_norm(projected), rows.dual_norm(slackness)) + bar
    return Summary(x, raw.f, rows.dual_norm(c - inside), allowed, optimality, cut, bar, reported)
