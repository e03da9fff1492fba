"""The units of x, c and f. A unit is 1 unless the evidence is that the size is far from that."""

import math
from dataclasses import replace

import numpy as np

from ..._data.scaling import Factors, Scaling
from ..._linalg.operators.base import blocks_of, row_norms, transposed
from ..._linalg.spaces.vectors import Vector
from ..evaluator import Evaluator
from .probes import FEW, LARGE, SMALL, Doubt, Probe, at_edge, outwards, row_changes, secant_slope

# Rows that share a unit may be this large, as a differential operator's are.
_LARGE_OPERATOR = 1e10
# A small objective is scaled to have a gradient of this size. A large one needs only a looser tolerance.
_SCALED_SLOPE = 0.1
# A secant spans this share of the variables' sizes.
_SECANT = 0.03
# Among many rows, this many may have their own, if they are this far from the median.
_OUTLIERS, _APART = 20, 1e6


def _unit(sizes: Factors, large: float = LARGE) -> Factors:
    if not np.any(is_odd := ((sizes > 0) & (sizes < SMALL)) | ((large < sizes) & (sizes < np.inf))):
        return 1.0
    scaling = np.exp2(np.round(np.log2(np.where(is_odd, sizes, 1.0))))
    return scaling if scaling.ndim else float(scaling)


def _widths(evaluator: Evaluator) -> Vector:
    box = evaluator.box
    return np.full(evaluator.space.size, np.inf) if box is None else box.upper - box.lower


def first_lengths(evaluator: Evaluator, x0: Vector) -> Factors:
    """A guess at each variable's size, before any function is called: 1, unless the start or the bounds are tiny."""
    problem, box, sizes, widths = evaluator.problem, evaluator.box, abs(x0), _widths(evaluator)
    largest = -evaluator.space.least(-np.where(widths < np.inf, np.maximum(sizes, widths), sizes))
    common = largest if 0 < largest < SMALL else 1.0
    shared = problem.metric, problem.comm, problem.jacobian_preconditioner, problem.hessian_preconditioner
    if x0.size > FEW or any(each is not None for each in shared):
        return common
    # A start on a bound such as 1e-10 says no more of its scale than one at zero does.
    is_tiny = (sizes > 0) & (sizes < SMALL) & (box is None or box.room(x0) > 0)
    is_narrow = (widths > 0) & (widths < SMALL)
    return np.where(is_tiny, sizes, np.where(is_narrow, np.maximum(widths, np.minimum(sizes, 1)), common))


def _row_gaps(evaluator: Evaluator, x: Vector) -> Vector:
    """The distance of each constraint from its nearer bound."""
    gaps = abs(evaluator.row_bounds.room(evaluator.constraints(x)))
    return np.where(gaps < np.inf, gaps, 0.0)


def _own_lengths(evaluator: Evaluator, x: Vector, gaps: Vector, hints: Vector, guess: Vector) -> Vector:
    """One for each variable. `hints` is |x0|, and `gaps` are |f| and those of the constraints."""
    gradient, jacobian, widths = evaluator.gradient(x), evaluator.jacobian(x), _widths(evaluator)
    heights = np.maximum(gaps, np.append(abs(gradient) @ hints, row_norms(jacobian, hints, evaluator.space)))
    weights = 1 / np.where(heights > 0, heights, np.inf)
    # How far each variable must move to change some function by its size.
    columns = row_norms(transposed(jacobian), weights[1:], evaluator.multiplier_space)
    reach = 1 / np.hypot(weights[0] * gradient, columns)
    lengths = np.minimum(np.maximum(reach, 1 / abs(weights[0] * gradient)), 1.0)
    is_blind = np.isinf(reach) & (gradient != 0) & (hints < SMALL)  # The objective is zero, and gives no size.
    is_small = (hints < SMALL) & (reach < SMALL)
    is_flat = np.isinf(reach) & (not evaluator.uncertainty.parts)  # A difference of zero proves nothing.
    is_large = (hints < LARGE) & (widths > LARGE) & (reach > LARGE) & ~is_flat
    is_known = (np.isfinite(reach) | (hints >= SMALL) | (widths < SMALL)) & (widths > 0)
    if (doubtful := np.flatnonzero((is_blind | is_small | is_large) & (widths >= SMALL))).size:
        uncertainty, signs = evaluator.uncertainty, outwards(evaluator.box, x)
        noise = uncertainty.of_constraints()
        noise = np.append(uncertainty.of_objective(gaps[0]), np.zeros(gaps.size - 1) if noise is None else noise)
        probe = Probe(
            lambda z: np.append(evaluator.objective(z), evaluator.constraints(z)), x, heights, noise, evaluator.box
        )
        for i in doubtful.tolist():
            doubt: Doubt = "either" if is_blind[i] else "large" if is_large[i] else "small"
            step = 0.1 * max(hints[i], {"either": guess[i] / 10, "large": 1.0, "small": reach[i]}[doubt])
            found = probe.length(np.eye(1, x.size, i)[0] * signs[i], step, doubt, gradient[i])
            lengths[i], is_known[i] = found or 1.0, found is not None or hints[i] >= SMALL
    lengths = np.maximum(np.where(hints > LARGE, hints, np.minimum(hints, 1.0)), np.minimum(lengths, widths))
    known = lengths[is_known]
    if known.size and (known.max() < SMALL or known.min() > LARGE):  # The others are taken to be like those.
        lengths[~is_known] = np.median(known)
    return np.where((lengths > 1) & (lengths <= LARGE) | (lengths == 0), 1.0, lengths)


def _without_false_hints(evaluator: Evaluator, x: Vector, hints: Vector, lengths: Vector) -> Vector:
    """The lengths, widened if a violated row needs an ordinary move from entries of the start that are tiny.

    Such entries stand for zero. Yet homogeneous rows take their size from the start, and so seem to bear them out.
    """
    if not ((is_tiny := (hints > 0) & (hints < SMALL)).any() and (lengths < SMALL).any()):
        return lengths
    space, jacobian = evaluator.space, evaluator.jacobian(x)
    violations = -evaluator.row_bounds.room(evaluator.constraints(x))
    slopes = row_norms(jacobian, 1.0, space)
    is_ordinary = (violations >= SMALL * slopes) & (violations <= LARGE * slopes)
    is_out_of_reach = violations > LARGE * row_norms(jacobian, np.where(is_tiny, hints, lengths), space)
    if not (is_ordinary & is_out_of_reach).any():
        return lengths
    # A steep column still shows a small unit, and so does a narrow box.
    columns = np.hypot(evaluator.gradient(x), row_norms(transposed(jacobian), 1.0, evaluator.multiplier_space))
    return np.maximum(lengths, np.minimum(1 / np.maximum(columns, 1.0), _widths(evaluator)))


def _common_length(evaluator: Evaluator, x: Vector, gap: float, hints: Vector) -> float:
    """From the objective alone, along its steepest descent."""
    space, gradient = evaluator.space, evaluator.gradient(x)
    if (largest := -space.least(-hints)) > LARGE:
        ones = np.ones(x.size)
        logs, count = space.pairs((ones, np.log(hints + (hints == 0))), (ones, ones * (hints > 0)))
        return math.exp(logs / count) if logs > count * math.log(LARGE) else 1.0
    direction = -gradient / space.diagonal()
    if not (steepest := -space.least(-abs(direction))):
        return 1.0
    direction, height = direction / steepest, max(gap, space.pair(abs(gradient), hints))
    slope = space.pair(gradient, direction)
    if SMALL <= (reach := max(height / abs(slope), largest)) <= LARGE:
        return min(reach, 1.0)
    if evaluator.box is not None and reach < SMALL:  # Those that a bound stops go the other way.
        direction = np.where(
            evaluator.box.holds(x + 0.1 * direction), direction, abs(direction) * outwards(evaluator.box, x)
        )
        slope = space.pair(gradient, direction)
    noise = np.array([evaluator.uncertainty.of_objective(gap)])
    probe = Probe(lambda z: np.array([evaluator.objective(z)]), x, np.array([height]), noise, evaluator.box)
    doubt: Doubt = "large" if reach > LARGE else "small" if reach else "either"
    found = (
        probe.length(direction, 0.1 * (max(largest, 1.0) if doubt == "large" else reach or 0.1), doubt, slope) or 1.0
    )
    return found if found > LARGE else min(max(found, largest), 1.0)


def _row_scales(evaluator: Evaluator, x: Vector, variables: Factors) -> Factors:
    space, rows, jacobian = evaluator.space, evaluator.multiplier_space, evaluator.jacobian(x)
    if not rows.dimension:
        return 1.0
    heights, blocks = np.maximum(_row_gaps(evaluator, x), row_norms(jacobian, variables, space)), blocks_of(jacobian)
    is_alone = not space.team.distributed
    if is_alone and rows.size <= FEW and blocks is None and evaluator.problem.multiplier_metric is None:
        is_near_zero = (x != 0) & (abs(x) < SMALL * variables)
        if is_near_zero.any() and (is_flat := (heights > 0) & (heights < SMALL)).any():
            # The start may only be near a stationary point of those rows. From there they grow as a square.
            changes = row_changes(evaluator, x, _SECANT * is_near_zero * variables) / _SECANT**2
            heights = np.where(is_flat & (SMALL * changes > heights), np.minimum(changes, 1.0), heights)
        return _unit(heights)
    is_apart = np.zeros(rows.size, bool)
    if is_alone and heights.any():
        is_apart = (heights > 0) & (abs(np.log(heights / np.median(heights[heights > 0]))) > math.log(_APART))
        is_apart[: blocks.shape[0] if blocks else 0] = False
        is_apart &= np.count_nonzero(is_apart) <= _OUTLIERS
    level = rows.plain_norm(heights * ~is_apart / np.sqrt(rows.diagonal()))
    common = _unit(level / space.plain_norm(np.sqrt(space.diagonal())), _LARGE_OPERATOR)
    return np.where(is_apart, _unit(heights), common) if is_apart.any() else common


def find_scaling(evaluator: Evaluator, x0: Vector, x: Vector, guess: Factors) -> Scaling:
    """`evaluator` is in the user's units. `x` is the start `x0`, moved inside its bounds by the lengths in `guess`."""
    space, hints, is_few = evaluator.space, abs(x0), isinstance(guess, np.ndarray)
    evaluator.values(x)
    evaluator.uncertainty.use_lengths(guess)

    def gaps(z: Vector) -> Vector:
        return np.append(abs(evaluator.objective(z)), _row_gaps(evaluator, z) if is_few else [])

    x, heights = at_edge(gaps, x0, x, lambda flags: not space.everywhere(~flags))
    if isinstance(guess, np.ndarray) and blocks_of(evaluator.jacobian(x)) is None:
        lengths: Factors = _without_false_hints(evaluator, x, hints, _own_lengths(evaluator, x, heights, hints, guess))
        variables = _unit(lengths)
    else:
        lengths, size = _common_length(evaluator, x, heights[0], hints), space.norm(np.ones(x.size))
        is_in_metric = evaluator.problem.metric is not None and _unit(lengths * size) == 1 and _unit(size) != 1
        variables = 1.0 if is_in_metric else _unit(lengths)
    scaling = Scaling(variables, _row_scales(evaluator, x, variables), lengths)
    slope = space.dual_norm(evaluator.gradient(x) * variables)
    if slope < SMALL:  # The start may only be near a stationary point.
        slope = max(slope, secant_slope(evaluator.scaled_by(scaling), x / variables, _SECANT) / _SECANT)
    return replace(scaling, objective=2.0 ** round(math.log2(slope / _SCALED_SLOPE))) if 0 < slope < SMALL else scaling
