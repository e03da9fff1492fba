"""The units of x, c and f, one for each block. A unit is 1 unless all evidence puts the size far from that."""

import contextlib
import math

import numpy as np

from ..._data.box import MARGIN
from ..._data.records import Values
from ..._data.scaling import Factors, Scaling
from ..._linalg.operators.base import row_norms
from ..._linalg.spaces.team import ALONE
from ..._linalg.spaces.vectors import Vector
from ..._linalg.spaces.work import NonFinite
from ..evaluator import Evaluator
from .blocks import Blocks, alike, margin
from .lengths import Lengths, Lines, outwards, row_gaps, widths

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
# A block that is flat beside the largest gets at most this multiple of its length as its unit.
_MOST_STRETCH = 1e4
# So few variables need no balance, as Lanczos or BFGS soon spans them all.
_FEW = 12
_ROUNDS = 6  # Of probes.
# A start on a bound is looked at again from this share of its margin.
_EDGE = 1e-12
# A secant spans this share of the variables' sizes.
_SECANT = 0.03


def _power_of_two(sizes: Vector) -> Vector:
    return np.exp2(np.round(np.log2(sizes)))


def _shared(units: Vector, entries: Vector, reach: float = _SIZES_ALIKE) -> Vector:
    """Blocks whose units are within `reach` decades take that of the largest among them."""
    labels = alike(np.log10(units)[:, None], entries, reach, ALONE)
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
    by_curvature = np.log10(np.minimum(np.sqrt(curvatures[main] / curvatures), _MOST_STRETCH * lengths / lengths[main]))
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
    return entries.size > 1 and entries.sum() > _FEW and not (lines.has_matrix or lines.has_states)


def _surveyed(evaluator: Evaluator, x0: Vector, x: Vector) -> tuple[Lines, Lengths]:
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
        lines.spread_through_rows(
            lengths.likely, np.isnan(lengths.likely) | (_is_odd(lengths) & np.isnan(lengths.starts))
        )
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
    return (
        np.where(is_tiny, sizes, common) if is_tiny.any() and not evaluator.functions.has_first_derivatives else common
    )


def _from_start(evaluator: Evaluator, x0: Vector) -> tuple[Vector, Lines, Lengths]:
    """With the point that was surveyed.

    A margin from a bound at zero is a guess at the scale. If the way back to the bound is all that is seen from
    there, the guess was far too wide.
    """
    guess, box = _first_lengths(evaluator, x0), evaluator.box
    x = x0 if box is None else box.interior(x0, MARGIN, guess)
    evaluator.constraints(x)  # It counts the rows, which differences need.
    evaluator.uncertainty.use_lengths(guess)
    lines, lengths = _surveyed(evaluator, x0, x)
    if box is None:
        return x, lines, lengths
    margins = (x - x0) * ((abs(x0) < SMALL) & np.isinf(widths(evaluator)))
    if (lengths.likely < 3 * lines.blocks.rms(margins)).any():
        with contextlib.suppress(NonFinite, ArithmeticError):
            edge = x - margins + _EDGE * margins
            near, found = _surveyed(evaluator, x0, edge)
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
        heights = heights / np.sqrt(rows.diagonal() * space.norm(np.ones(space.size)) ** 2 / space.dimension)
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
        hessian, move = scaled.given_hessian(x, np.zeros(scaled.multiplier_space.size)), _smooth_move(scaled, x)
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
