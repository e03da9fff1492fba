"""The units of x, c and f, one for each block. A unit is 1 unless all evidence puts the size far from that."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from .._caching import cached_property
from .._data.box import MARGIN
from .._data.records import Factors, Scaling, Values
from .._linalg.operators.base import Norms, Operator, StoredOperator, blocks_of, row_norms
from .._linalg.space import Vector
from .._linalg.team import ALONE, NonFinite
from .blocks import Blocks, alike, margin
from .evaluator import Evaluator

# A probe spans this share of the length that it is to confirm ...
_PROBE = 0.1
# ... and stands for lengths within this factor of that.
_PROBE_RANGE = 30.0
# A change in a function counts from this multiple of its noise.
_VISIBLE = 30.0
# Other units would show in the start or the bounds too. Beside those, the signal is |g| to this power.
_OVERRULED = 0.25

# Sizes from this one ...
SMALL = 1e-3
# ... up to this one need no unit.
LARGE = 1e4
# That range is narrower by this factor at each end, for a size that the start shows and for a large slope of f.
_SHOWN = 10.0
# Blocks share a unit if their sizes are within this many decades ...
_SIZES_ALIKE = 1.0
# ... or the units that would balance their curvatures are within this many.
_CURVATURES_ALIKE = 0.6
# Where f is nearly linear along a block, its bend counts as this share of slope / length.
_LEAST_BEND = 0.1
# Lanczos or BFGS soon spans so few variables, which then need no balance and no preconditioner.
SPANNED = 12
_ROUNDS = 6  # Of probes.
# A start on a bound is looked at again from this share of its margin.
_EDGE = 1e-12
# A secant spans this share of the variables' sizes.
_SECANT = 0.03


class Lengths(NamedTuple):
    """For each block, as the root mean square of its entries. They are NaN where nothing is known."""

    starts: Vector
    least: Vector
    likely: Vector
    most: Vector


def widths(evaluator: Evaluator) -> Vector:
    box = evaluator.box
    return evaluator.space.full(np.inf) if box is None else box.upper - box.lower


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
    zeros = evaluator.multiplier_space.zeros()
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
        start, room, columns = abs(x0), widths(evaluator), space.zeros()
        self._heights = self._weights = self.row_norms = rows.zeros()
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
        self._widths = np.where(blocks.sums(np.isinf(room) * 1.0) > 0, np.nan, _known(blocks.rms(room)))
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
        self._heights = self._norms.of_rows(self.blocks.spread(moves), evaluator.space)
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
        least, likely, most = (np.fmax(np.fmin(each, self._widths), self.starts) for each in (least, likely, most))
        return Lengths(self.starts, least, likely, most)

    def probe(self, wanted: np.ndarray, lengths: Vector) -> bool:
        """Measure the wanted blocks, and any whose probe was far too long, over these lengths. False if none is."""
        steps, before = _PROBE * lengths, self._probed
        steps = np.where(before > 0, np.clip(steps, before / LARGE, before * LARGE), steps)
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


def _power_of_two(sizes: Vector) -> Vector:
    return np.exp2(np.round(np.log2(sizes)))


def _shared(units: Vector, entries: Vector, spread: float = _SIZES_ALIKE) -> Vector:
    """Blocks whose units are within `spread` decades take that of the largest among them."""
    labels = alike(np.log10(units)[:, None], entries, spread, ALONE)
    leaders = [np.argmax(entries * (labels == label)) for label in range(labels.max() + 1)]
    return _power_of_two(units[leaders][labels])


def _is_odd(lengths: Lengths) -> np.ndarray:
    is_small = lengths.most < np.where(np.isnan(lengths.starts), SMALL, SMALL * _SHOWN)
    return is_small | (lengths.least > LARGE) | (lengths.starts > LARGE / _SHOWN)


def _within_metric(units: Vector, masses: Vector) -> Vector:
    """Less what the metric holds of them already. `masses` are the blocks' squared norms, were they all ones."""
    left = np.clip(units * np.sqrt(masses), np.minimum(units, 1), np.maximum(units, 1))
    return np.where((left < SMALL) | (left > LARGE), units, 1.0)


def _balanced(lines: Lines, units: Vector, lengths: Vector, masses: Vector, has_metric: bool) -> Vector:
    """Units in which all blocks have the curvature of the largest, if they differ."""
    entries = lines.blocks.entries
    curvatures = np.fmax(lines.bends, _LEAST_BEND * lines.slopes / lengths) / masses
    if not (is_curved := (lines.bends > 0) | (lines.slopes > 0)).any():
        return units
    main = np.argmax(entries * is_curved)
    # Each block's unit, in decades above that of the main one.
    by_curvature = np.log10(np.minimum(np.sqrt(curvatures[main] / curvatures), LARGE * lengths / lengths[main]))
    by_size = np.log10(units / units[main])
    is_apart = abs(by_curvature) > margin(np.minimum(entries, entries[main]))
    # A metric states how the blocks weigh, unless their sizes belie it.
    if not (is_curved & ((is_apart & (not has_metric)) | (by_size != 0))).any():
        return units
    anchor = units[main] if has_metric else lengths[main]
    return _shared(anchor * 10 ** np.where(is_curved, by_curvature, by_size), entries, _CURVATURES_ALIKE)


def _may_balance(lines: Lines) -> bool:
    """Factors of the Hessian need no such help, and neither does a step in the control alone."""
    entries = lines.blocks.entries
    return entries.size > 1 and entries.sum() > SPANNED and not (lines.has_matrix or lines.has_states)


def _measured(evaluator: Evaluator, x0: Vector, x: Vector) -> tuple[Lines, Lengths]:
    """Values are spent only on the blocks of which the derivatives leave a doubt."""
    lines, has_spread = Lines(evaluator, x0, x), False
    for _ in range(_ROUNDS):
        lengths = lines.lengths()
        is_in_doubt = _is_odd(lengths) & (lengths.likely != lines.starts)
        is_in_doubt |= np.isnan(lines.bends) & (np.isnan(lengths.likely) | _may_balance(lines))
        if lines.probe(is_in_doubt, np.nan_to_num(lengths.likely, nan=1.0)):
            continue
        if has_spread:
            break
        is_wanted = np.isnan(lengths.likely) | (_is_odd(lengths) & np.isnan(lengths.starts))
        lines.spread_through_rows(lengths.likely, is_wanted)
        has_spread = True
    return lines, lines.lengths()


def _sizes(lengths: Lengths) -> Vector:
    """The user's own unit, as far as the evidence admits it."""
    admitted = np.fmin(np.fmax(np.where(np.isnan(lengths.starts), lengths.least, lengths.starts), 1.0), lengths.most)
    return np.where(_is_odd(lengths) & ~np.isnan(lengths.likely), lengths.likely, admitted)


def _first_lengths(evaluator: Evaluator, x0: Vector) -> Factors:
    """Before any function is called: 1, unless the start or the bounds are tiny."""
    room, box = widths(evaluator), evaluator.box
    # A start on a bound such as 1e-10 says no more of its scale than one at zero does.
    sizes = abs(x0) if box is None else np.where(room < SMALL, np.maximum(room, abs(x0)), abs(x0) * (box.room(x0) > 0))
    largest = -evaluator.space.least(-sizes)
    common, is_tiny = largest if 0 < largest < SMALL else 1.0, (sizes > 0) & (sizes < SMALL)
    needs_own_widths = is_tiny.any() and not evaluator.functions.has_first_derivatives
    return np.where(is_tiny, sizes, common) if needs_own_widths else common


def _from_start(evaluator: Evaluator, x0: Vector) -> tuple[Vector, Lines, Lengths]:
    """With the point that was measured.

    A margin from a bound at zero is a guess at the scale. If the way back to the bound is all that is seen from
    there, the guess was far too wide.
    """
    guess, box = _first_lengths(evaluator, x0), evaluator.box
    x = x0 if box is None else box.interior(x0, MARGIN, guess)
    evaluator.constraints(x)  # It counts the rows, which differences need.
    evaluator.uncertainty.use_lengths(guess)
    lines, lengths = _measured(evaluator, x0, x)
    if box is None:
        return x, lines, lengths
    margins = (x - x0) * ((abs(x0) < SMALL) & np.isinf(widths(evaluator)))
    if (lengths.likely < 3 * lines.blocks.rms(margins)).any():
        with contextlib.suppress(NonFinite, ArithmeticError):
            edge = x - margins + _EDGE * margins
            near, found = _measured(evaluator, x0, edge)
            if ((_is_odd(found)) & (found.likely > _EDGE / SMALL * near.blocks.rms(margins))).any():
                return edge, near, found
    return x, lines, lengths


def _smooth_move(evaluator: Evaluator, x: Vector) -> Vector:
    """About as long as x, in a direction that is smooth on a mesh."""
    space, sizes = evaluator.space, np.maximum(abs(x), evaluator.scaling.sizes)
    return sizes * outwards(evaluator, x) * (1 + 0.3 * space.random(8) / space.dimension**0.5)


def nearby(evaluator: Evaluator, x: Vector, share: float) -> tuple[Values, float] | None:
    """The values this share of x's size away, and their distance."""
    space, aim = evaluator.space, x + share * _smooth_move(evaluator, x)
    aim = aim if evaluator.box is None else evaluator.box.towards(x, aim)
    with contextlib.suppress(NonFinite), evaluator.functions.aside():
        return evaluator.values(aim), space.norm(aim - x) or math.inf
    return None


def secant_slope(evaluator: Evaluator, x: Vector, share: float) -> float:
    """The objective's slope over this share of the size of x."""
    found = nearby(evaluator, x, share)
    return 0.0 if found is None else abs(found[0].f - evaluator.objective(x)) / found[1]


def _row_units(scaled: Evaluator, x: Vector, lines: Lines) -> Factors:
    """`scaled` has the units of x. A differential operator's rows may be larger by the square of their number."""
    space, rows = scaled.space, scaled.multiplier_space
    if not rows.dimension:
        return 1.0
    norms = lines.row_norms if scaled.scaling.is_identity else row_norms(scaled.jacobian(x), 1.0, space)
    heights = np.maximum(row_gaps(scaled, x), norms)
    if scaled.problem.metric is not None or scaled.problem.multiplier_metric is not None:
        heights = heights / np.sqrt(rows.diagonal() * space.norm(space.ones()) ** 2 / space.dimension)
    blocks = Blocks.found([heights], lines.states, space.team)
    sizes = 10 ** blocks.levels(heights)
    if (sizes < SMALL).any() and (found := nearby(scaled, x, _SECANT)):
        # The start may only be near a stationary point of those rows. From there they grow as a square.
        grown = blocks.rms(found[0].c - scaled.constraints(x)) / _SECANT**2
        sizes = np.where((sizes < SMALL) & (sizes < SMALL * grown), np.minimum(grown, 1.0), sizes)
    is_odd = (sizes < SMALL) | (sizes > LARGE * blocks.entries)
    return blocks.spread(_shared(np.where(is_odd, sizes, 1.0), blocks.entries)) if is_odd.any() else 1.0


def _objective_unit(scaled: Evaluator, x: Vector) -> float:
    slope = scaled.space.dual_norm(scaled.gradient(x))
    if slope < SMALL and scaled.has_hessian:  # The start may only be near a stationary point.
        hessian, move = scaled.given_hessian(x, scaled.multiplier_space.zeros()), _smooth_move(scaled, x)
        slope = max(slope, abs(scaled.space.pair(hessian.apply(move), move)) / scaled.space.norm(move))
    elif slope < SMALL:
        slope = max(slope, secant_slope(scaled, x, _SECANT) / _SECANT)
    if LARGE / _SHOWN < slope < math.inf:
        return 2.0 ** round(math.log2(slope / _SHOWN))
    return 2.0 ** round(math.log2(slope)) if 0 < slope < SMALL else 1.0


def find_scaling(evaluator: Evaluator, x0: Vector) -> Scaling:
    """`evaluator` is in the user's units, and `x0` within its bounds."""
    x, lines, found = _from_start(evaluator, x0)
    blocks, masses = lines.blocks, lines.blocks.sums(evaluator.space.diagonal())
    lengths = _sizes(found)
    units = _shared(lengths, blocks.entries) if _is_odd(found).any() else np.ones(lengths.size)
    if evaluator.problem.metric is not None:
        units = _within_metric(units, masses)
    if _may_balance(lines):
        units = _balanced(lines, units, lengths, masses, evaluator.problem.metric is not None)
    variables, sizes = blocks.spread(units), blocks.spread(_shared(lengths, blocks.entries))
    scaled, x = evaluator.scaled_by(Scaling(variables, lengths=sizes)), x / variables
    return Scaling(variables, _row_units(scaled, x, lines), sizes, _objective_unit(scaled, x))
