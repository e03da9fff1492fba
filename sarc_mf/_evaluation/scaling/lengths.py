"""How far each block of variables must move for the functions to change by their own size."""

import contextlib
from typing import NamedTuple

import numpy as np

from ..._caching import cached_property
from ..._linalg.operators.base import Norms, Operator, StoredOperator, blocks_of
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
# Other units would show in the start or the bounds too. Beside those, the signal is |g| to this power.
_OVERRULED = 0.25


class Lengths(NamedTuple):
    """For each block, as the root mean square of its entries. They are NaN where nothing is known."""

    starts: Vector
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


def _known_hessian(evaluator: Evaluator, x: Vector) -> Operator | None:
    """That of f, if it is to be had without differences."""
    zeros = np.zeros(evaluator.multiplier_space.size)
    if evaluator.has_hessian:
        return evaluator.given_hessian(x, zeros)
    return evaluator.gauss_newton(x, zeros) if evaluator.residual_form(x) == "matrix" else None


class Lines:
    """The functions along one line through x for each block, which is that of its steepest descent.

    With t as the root mean square of the move, f changes by about −slope·t + bend·t²/2.
    """

    def __init__(self, evaluator: Evaluator, x0: Vector, x: Vector) -> None:
        """`x` is the start `x0`, moved inside its bounds."""
        self._evaluator, self._x, self._values = evaluator, x, evaluator.values(x)
        self._gradient, jacobian = evaluator.gradient(x), evaluator.jacobian(x)
        space, rows = evaluator.space, evaluator.multiplier_space
        self._hessian = _known_hessian(evaluator, x)
        self.has_matrix = isinstance(self._hessian, StoredOperator)
        start, room, columns = abs(x0), widths(evaluator), np.zeros(x.size)
        self._heights = self._weights = self.row_norms = np.zeros(rows.size)
        self._norms = norms = Norms(jacobian)
        if rows.dimension:
            self.row_norms = norms.of_rows(1.0, space)
            self._weights = _inverse(self.row_norms)
            self._heights = row_gaps(evaluator, x)
            if not space.everywhere(start == 0):
                self._heights = np.maximum(self._heights, norms.of_rows(start, space))
            columns = norms.of_columns(self._weights, rows)
        # Per unit of the metric, or a graded mesh would pass for blocks.
        if isinstance(self._hessian, StoredOperator):
            of_objective = np.sqrt(abs(self._hessian.diagonal()) / space.diagonal())
        else:
            has_sizes = space.everywhere((start > 0) | (room < np.inf))
            of_objective = (abs(self._gradient) / space.diagonal()) ** (_OVERRULED if has_sizes else 1)
        signals = [room, columns / space.diagonal(), of_objective, start]
        self.states = declared.shape[0] if (declared := blocks_of(jacobian)) else 0
        self.has_states = declared is not None
        # That preconditioner is for J M⁻¹ Jᵀ, which different units would change.
        is_one_block = evaluator.problem.jacobian_preconditioner is not None
        self.blocks = blocks = Blocks.found(signals, space.size if is_one_block else self.states, space.team)
        self.starts, self.slopes = _known(blocks.rms(start)), blocks.rms(self._gradient) * blocks.entries
        self._widths = np.where(blocks.sums(np.isinf(room)) > 0, np.nan, _known(blocks.rms(room)))
        self._first_order = space.pair(abs(self._gradient), start)
        count = blocks.entries.size
        self.bends, self._probed, self._by_rows = np.full(count, np.nan), np.zeros(count), np.full((3, count), np.nan)
        for block in range(count):
            if self._hessian is not None:
                direction = self._direction(block)
                self.bends[block] = abs(space.pair(self._hessian.apply(direction), direction))
            if not rows.everywhere(self._heights == 0):
                self._note_rows(block, *self._row_slopes(block))

    @cached_property
    def _rough(self) -> Vector:
        """No entry is small."""
        noise = self._evaluator.space.random(0)
        return (noise + 3 * np.sign(noise)) / 4

    def spread_through_rows(self, lengths: Vector, is_wanted: np.ndarray) -> None:
        """Rows with no height tell nothing of the wanted blocks. The terms of the other blocks give them one.

        That is weak evidence of a small length, as a state may sum up the terms of all its rows.
        """
        is_wanted, evaluator = is_wanted & np.isnan(self._by_rows[1]), self._evaluator
        moves = np.where(is_wanted, 0.0, np.nan_to_num(lengths))
        if not (is_wanted.any() and moves.any() and evaluator.multiplier_space.dimension):
            return
        heights = self._heights
        self._heights = self._norms.of_rows(moves[self.blocks.labels], evaluator.space)
        for block in np.flatnonzero(is_wanted).tolist():
            self._note_rows(block, *self._row_slopes(block))
        self._by_rows[-1, is_wanted] *= self.blocks.entries[is_wanted]
        self._heights = heights

    def _direction(self, block: int) -> Vector:
        """Its entries have a root mean square of 1."""
        is_own, size = self.blocks.labels == block, self.slopes[block] / self.blocks.entries[block]
        return is_own * (self._gradient / -size if size else outwards(self._evaluator, self._x))

    def _row_slopes(self, block: int) -> tuple[Vector, Vector]:
        """Those of the constraints along a rough direction, and along a constant one."""
        jacobian, is_own = self._evaluator.jacobian(self._x), self.blocks.labels == block
        return abs(jacobian.apply(self._rough * is_own)), abs(jacobian.apply(1.0 * is_own))

    def _note_rows(self, block: int, rough: Vector, smooth: Vector) -> None:
        """A rough move changes a differential operator's rows far more than a smooth one, so they give a wide range."""
        entries, slopes = self.blocks.entries[block], np.maximum(rough, smooth)
        shares, weighted = slopes * _inverse(self._heights), slopes * self._weights**2
        count, square, fitted, norm, by_smooth = self._evaluator.multiplier_space.pairs(
            (np.sign(shares), np.sign(shares)),
            (shares, shares),
            (weighted, self._heights),
            (weighted, slopes),
            (weighted, smooth),
        )
        # The move that changes the most sensitive rows by their heights, and the one that fits all heights best.
        near, far = np.sqrt(count / square), fitted / norm
        cancellation = min((norm / by_smooth) ** 2, entries)
        self._by_rows[:, block] = _known(np.array([near / np.sqrt(entries), far, far * cancellation]))

    def _by_objective(self, change: Vector | float) -> Vector:
        return np.fmin(_known(change / self.slopes), _known(np.sqrt(2 * change / self.bends)))

    def lengths(self) -> Lengths:
        """f has two sizes: its value, which may hold a constant, and its slope's gain, which may vanish by chance."""
        (nearest, far, farthest), shares = self._by_rows, self.blocks.entries / self.blocks.entries.sum()
        descents = np.fmin(np.fmin(self.slopes / self.bends, self._widths), farthest)
        gains = np.where(np.isnan(self.bends), np.nan, self.slopes * descents / 2)
        value, gain = _known(np.array([abs(self._values.f), np.fmax.reduce([self._first_order, *_known(gains)])]))
        least = np.fmin(self._by_objective(shares * np.fmin(value, gain)), nearest)
        most = np.fmax(self._by_objective(np.fmax(value, gain)), farthest)
        likely = self._by_objective(shares * (gain if gain > 0 else value))
        likely = np.where(np.isnan(likely), np.sqrt(far * farthest), likely)
        return Lengths(
            self.starts, *(np.fmax(np.fmin(each, self._widths), self.starts) for each in (least, likely, most))
        )

    def probe(self, wanted: np.ndarray, lengths: Vector) -> bool:
        """Measure the wanted blocks, and any whose probe was far too long, over these lengths. False if none is."""
        steps, before = _PROBE * lengths, self._probed
        steps = np.where(before > 0, np.clip(steps, before / _PROBE_GROWTH, before * _PROBE_GROWTH), steps)
        is_due = (wanted & (steps > _PROBE_RANGE * before)) | (before > _PROBE_RANGE * steps)
        for block in np.flatnonzero(is_due).tolist():
            self._probed[block] = steps[block]
            try:
                with self._evaluator.functions.aside():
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
        if not evaluator.multiplier_space.everywhere(self._heights == 0):
            slopes = abs(there.c - here.c) / step
            known = self._row_slopes(block) if evaluator.functions.gives("jacobian") else (0.0, 0.0)
            self._note_rows(block, *(np.maximum(slopes, each) for each in known))
