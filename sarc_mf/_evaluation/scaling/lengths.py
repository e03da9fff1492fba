"""How far each block of variables must move for the functions to change by their own size."""

import contextlib
from typing import NamedTuple

import numpy as np

from ..._linalg.operators.base import blocks_of, row_norms, transposed
from ..._linalg.spaces.vectors import Vector
from ..._linalg.spaces.work import NonFinite
from ..evaluator import Evaluator
from .blocks import Blocks

# A probe spans this share of the length that it is to confirm ...
_PROBE = 0.1
# ... and stands for lengths within this factor of that.
_PROBE_RANGE = 30.0
# The next probe is at most this many times as long, or as short.
_PROBE_GROWTH = 1e4
# A change in a function counts from this multiple of its noise.
_VISIBLE = 30.0
# A start is taken for the length unless the derivatives call for this multiple of it.
_START_TRUSTED = 10.0


class Lengths(NamedTuple):
    """For each block, as the root mean square of its entries. They are NaN where nothing is known."""

    least: Vector
    likely: Vector
    most: Vector


def widths(evaluator: Evaluator) -> Vector:
    box = evaluator.box
    return np.full(evaluator.space.size, np.inf) if box is None else box.upper - box.lower


def row_gaps(evaluator: Evaluator, x: Vector) -> Vector:
    """The distance of each constraint from its nearer bound."""
    gaps = abs(evaluator.row_bounds.room(evaluator.constraints(x)))
    return np.where(gaps < np.inf, gaps, 0.0)


def outwards(evaluator: Evaluator, x: Vector) -> Vector:
    """The sign that leads away from the nearer bound, or else from zero."""
    signs, box = np.where(x < 0, -1.0, 1.0), evaluator.box
    if box is None:
        return signs
    return np.where(box.room(x) < np.inf, np.where(box.upper - x < x - box.lower, -1.0, 1.0), signs)


def _known(values: Vector) -> Vector:
    return np.where((values > 0) & (values < np.inf), values, np.nan)


def _inverse(values: Vector) -> Vector:
    """Zero for zero."""
    return 1 / np.where(values > 0, values, np.inf)


class Lines:
    """The functions along one line through x for each block, which is that of its steepest descent.

    With t as the root mean square of the move, f changes by about −slope·t + bend·t²/2.
    """

    def __init__(self, evaluator: Evaluator, x0: Vector, x: Vector) -> None:
        """`x` is the start `x0`, moved inside its bounds."""
        self._evaluator, self._x, self._values = evaluator, x, evaluator.values(x)
        self._gradient, jacobian = evaluator.gradient(x), evaluator.jacobian(x)
        space, rows = evaluator.space, evaluator.multiplier_space
        self._hessian = evaluator.given_hessian(x, np.zeros(rows.size)) if evaluator.has_hessian else None
        start, room = abs(x0), widths(evaluator)
        signals = [start, room, self._signal_of_f()]
        self._heights = self._weights = np.zeros(rows.size)
        if rows.dimension:
            self._weights = _inverse(row_norms(jacobian, 1.0, space))
            self._heights = row_gaps(evaluator, x)
            if not space.everywhere(start == 0):
                self._heights = np.maximum(self._heights, row_norms(jacobian, start, space))
            signals.append(row_norms(transposed(jacobian), self._weights, rows))
        self.states = declared.shape[0] if (declared := blocks_of(jacobian)) else 0
        # That preconditioner is for J M⁻¹ Jᵀ, which different units would change.
        is_one_block = evaluator.problem.jacobian_preconditioner is not None
        self.blocks = blocks = Blocks.found(signals, space.size if is_one_block else self.states, space.team)
        self.starts, self.slopes = _known(blocks.rms(start)), blocks.rms(self._gradient) * blocks.entries
        self._widths = np.where(blocks.sums(np.isinf(room)) > 0, np.nan, _known(blocks.rms(room)))
        self._first_order = space.pair(abs(self._gradient), start)
        count = blocks.entries.size
        self.bends, self._probed, self._by_rows = np.full(count, np.nan), np.zeros(count), np.full((2, count), np.nan)
        for block in range(count):
            if self._hessian is not None:
                direction = self._direction(block)
                self.bends[block] = abs(space.pair(self._hessian.apply(direction), direction))
            if not rows.everywhere(self._heights == 0):
                self._note_rows(block, self._rough_slopes(block))

    def _signal_of_f(self) -> Vector:
        hessian, space = self._hessian, self._evaluator.space
        if hessian is None:
            return abs(self._gradient)
        return np.sqrt(abs(hessian.apply(space.signs * 1.0) if hessian.stored is None else hessian.stored.diagonal()))

    def _direction(self, block: int) -> Vector:
        """Its entries have a root mean square of 1."""
        is_own, size = self.blocks.labels == block, self.slopes[block] / self.blocks.entries[block]
        return is_own * (self._gradient / -size if size else outwards(self._evaluator, self._x))

    def _rough_slopes(self, block: int) -> Vector:
        """Those of the constraints, along a direction in which their terms do not cancel."""
        rough = self._evaluator.space.random(0)
        rough = (rough + 3 * np.sign(rough)) / 4 * (self.blocks.labels == block)
        return abs(self._evaluator.jacobian(self._x).apply(rough))

    def _note_rows(self, block: int, slopes: Vector) -> None:
        """The move that changes the most sensitive rows by their heights, and the one that fits all heights best."""
        shares, weighted = slopes * _inverse(self._heights), slopes * self._weights**2
        count, square, fitted, norm = self._evaluator.multiplier_space.pairs(
            (np.sign(shares), np.sign(shares)), (shares, shares), (weighted, self._heights), (weighted, slopes)
        )
        self._by_rows[:, block] = _known(np.array([np.sqrt(count / square), fitted / norm]))

    def _by_objective(self, change: Vector | float) -> Vector:
        return np.fmin(_known(change / self.slopes), _known(np.sqrt(2 * change / self.bends)))

    def lengths(self) -> Lengths:
        """f has two sizes: its value, which may hold a constant, and its slope's gain, which may be nothing by chance.

        A rough move changes a differential operator's rows far more than a smooth one, so rows give a wide range.
        """
        entries, (near, far) = self.blocks.entries, self._by_rows
        descents = np.fmin(np.fmin(self.slopes / self.bends, self._widths), far)
        gains = np.where(np.isnan(self.bends), np.nan, _known(self.slopes * descents / 2))
        sizes = _known(np.array([abs(self._values.f), np.fmax.reduce([self._first_order, *gains])]))
        low, high = self._by_objective(np.fmin(*sizes) * entries / entries.sum()), self._by_objective(np.fmax(*sizes))
        least = np.fmin(np.fmin(low, near / np.sqrt(entries)), self._widths)
        most = np.fmin(np.fmax(high, far * entries), self._widths)
        even = self._by_objective(np.fmax(*sizes) * entries / entries.sum())
        likely = np.where(least > 1, np.fmin(low, near), np.where(np.isnan(even), far, even))
        likely = np.fmin(likely, self._widths)
        likely = np.where(likely < _START_TRUSTED * self.starts, self.starts, np.fmax(likely, self.starts))
        return Lengths(np.fmax(least, self.starts), likely, np.fmax(most, self.starts))

    def probe(self, wanted: np.ndarray, lengths: Vector) -> bool:
        """Measure the wanted blocks over a share of these lengths. False if all of them have been."""
        steps, before = _PROBE * lengths, self._probed
        steps = np.where(before > 0, np.clip(steps, before / _PROBE_GROWTH, before * _PROBE_GROWTH), steps)
        is_due = wanted & ((steps > _PROBE_RANGE * before) | (before > _PROBE_RANGE * steps))
        for block in np.flatnonzero(is_due).tolist():
            self._probed[block] = steps[block]
            try:
                self._measure(block, steps[block])
            except NonFinite:  # The domain ends within this step.
                self._widths[block] = steps[block]
        return bool(is_due.any())

    def _measure(self, block: int, step: float) -> None:
        """By one value of each function, or by two if its slope is only a difference of some other width."""
        evaluator, x, here, box = self._evaluator, self._x, self._values, self._evaluator.box
        move = step * self._direction(block)
        if box is not None:
            move = box.towards(x, x + np.where(box.holds(x + 2 * move), move, -move)) - x
        if not (step := evaluator.space.plain_norm(move) / np.sqrt(self.blocks.entries[block])):
            return
        there, linear = evaluator.values(x + move), evaluator.space.pair(self._gradient, move)
        noise, change = _VISIBLE * (here.f_noise + there.f_noise), there.f - here.f
        if not evaluator.functions.gives("gradient"):
            with contextlib.suppress(NonFinite):
                linear = 4 * (evaluator.objective(x + move / 2) - here.f) - change
            self.slopes[block] = abs(linear) / step if abs(linear) > noise else 0.0
        self.bends[block] = 2 * abs(change - linear) / step**2 if abs(change - linear) > noise else 0.0
        if evaluator.multiplier_space.dimension:
            slopes = abs(there.c - here.c) / step
            is_given = evaluator.functions.gives("jacobian")
            self._note_rows(block, np.maximum(slopes, self._rough_slopes(block)) if is_given else slopes)
