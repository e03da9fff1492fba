"""The check that first derivatives are those of the user's functions, at a few evaluations' cost.

The stopping test rests on g and on Jᵀλ, which are the gradients of two scalar functions: f and λᵀc. Each is compared
with differences of its function along two directions in each block of variables.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from .._data.records import Values
from .._linalg.operators.base import Operator, StoredOperator, named_blocks
from .._linalg.operators.traits import adjoint_mismatch
from .._linalg.space import EPS, Map, Space, Vector
from .._linalg.team import NonFinite
from .evaluator import Evaluator

# As shares of the span. They are uneven, since rounded values can climb in even steps, and show no noise at all.
NODES = np.array([0, 0.071, 0.163, 0.229, 0.347, 0.419, 0.523, 0.641, 0.709, 0.827, 0.911, 1])
_POWERS = np.vander(NODES, 4, increasing=True)
_FIT = np.linalg.pinv(_POWERS)

# A relative error below this may be honest: single precision, or an inner solve.
_HONEST = 1e-5
# One above this is not.
_GROSS = 1e-3
# The derivative of a point this near, as a forward difference gives it, may pass.
_NEAR = 1e-7
# It does while its error is within this many tol.
_FORGIVEN = 30.0
# The first width of a difference, as a share of each variable's size.
_FIRST_WIDTH = 1e-5
# The widest.
_WIDEST = 2e-2
# The ratio of two widths. It is no whole number, so that differences of rounded values cannot agree by accident.
_RATIO = 10.7
_MOST_WIDTHS = 5
# An error in a slope is harmful from this share of the curvature, by which share of its size it would move x.
_HARMFUL = 1e-3
# Where noise leaves that open, cubics are fitted over these spans ...
_SPANS = (0.03, 0.1, 0.3)
# ... and refute a slope that is this many standard deviations from theirs.
_DEVIATIONS = 6.0

_GRADIENT = "the gradient disagrees with differences of the objective"
_JACOBIAN = "the Jacobian disagrees with differences of the constraints"
_ADJOINT = "the Jacobian's rmatvec is not the adjoint of its matvec"


class Cubic(NamedTuple):
    slope: float  # At the start of the line.
    deviation: float  # Its standard deviation, by what the cubic leaves unexplained.
    middle_slope: float
    curvature: float

    @classmethod
    def of(cls, span: float, values: Vector) -> Self:
        _, linear, square, cube = coefficients = _FIT @ values
        noise = np.linalg.norm(values - _POWERS @ coefficients) / np.sqrt(NODES.size - coefficients.size)
        deviation = float(noise * np.linalg.norm(_FIT[1]))
        middle_slope, curvature = (linear + square + 0.75 * cube) / span, (2 * square + 3 * cube) / span**2
        return cls(linear / span, deviation / span, middle_slope, curvature)

    def agrees_with(self, other: "Cubic") -> bool:
        return abs(self.slope - other.slope) <= 3 * (self.deviation + other.deviation)


def adjoint_fault(jacobian: Operator, rows: Space) -> str | None:
    """A gross mismatch between the two products. Blocks are tested apart, as their scales differ."""
    for block in named_blocks(jacobian).values():
        if isinstance(block, StoredOperator):
            continue
        image, domain = map(rows.plain, block.shape)
        if adjoint_mismatch(block.apply, block.adjoint, domain, image) > _GROSS:
            return _ADJOINT
    return None


@dataclass(frozen=True, eq=False)
class _Claim:
    """That `gradient` is the gradient of a scalar function."""

    fault: str
    change: Callable[[Values], float]  # Of the function, from the point that is checked.
    gradient: Vector
    gradient_at: Map
    noise: float  # The rounding error in the function.
    allowed_error: float  # An error of this norm passes ...
    relative: float  # ... and so does this share of the gradient.
    changes: list[float] = field(default_factory=list)  # The sizes of those seen so far, other than zero.


class _Direction(NamedTuple):
    vector: Vector
    unit: float  # The slope that a gradient of norm 1 typically has along it.


def find_fault(
    evaluator: Evaluator,
    values: Values,
    multipliers: Vector,
    blocks: list[np.ndarray],
    allowed_error: float,
    solved: bool,
) -> str | None:
    """What is wrong, if an error in g − Jᵀλ is shown to exceed `allowed_error`. Each block is a mask of variables.

    Unless the point is `solved`, rows of J without a multiplier matter too.
    """
    counts, x = evaluator.work.counts, values.x
    gradient, jacobian = evaluator.gradient(x), evaluator.jacobian(x)
    claims = list(_claims(evaluator, values, gradient, jacobian, multipliers, allowed_error, solved))
    for claim in claims:
        if claim.fault == _JACOBIAN and claim.allowed_error and _is_no_adjoint(evaluator, jacobian, multipliers, claim):
            return _ADJOINT
    before = counts.objective
    try:
        directions = _directions(evaluator, x, gradient, blocks) if claims else ()
        return next(filter(None, (_fault_along(evaluator, x, each, claims) for each in directions)), None)
    finally:
        counts.check_evaluations += counts.objective - before


def _claims(
    evaluator: Evaluator,
    values: Values,
    gradient: Vector,
    jacobian: Operator,
    multipliers: Vector,
    allowed_error: float,
    solved: bool,
) -> Iterator[_Claim]:
    """Derivatives that are differences already are not checked against themselves."""
    space, rows, x = evaluator.space, evaluator.multiplier_space, values.x
    if evaluator.functions.gives("gradient"):
        noise = values.f_noise + EPS * space.plain_norm(gradient * x)
        yield _Claim(_GRADIENT, lambda at: at.f - values.f, gradient, evaluator.gradient, noise, allowed_error, _HONEST)
    if not evaluator.functions.gives("jacobian"):
        return
    sizes = abs(jacobian.apply(x * space.signs)) + abs(values.c)  # Those of the terms of each constraint.

    def combination(weights: Vector, allowed_error: float, relative: float) -> _Claim:
        return _Claim(
            _JACOBIAN,
            lambda near: rows.pair(near.c - values.c, weights),
            jacobian.adjoint(weights),
            lambda near: evaluator.jacobian(near).adjoint(weights),
            EPS * rows.plain_norm(sizes * weights),
            allowed_error,
            relative,
        )

    if rows.plain_norm(multipliers):
        yield combination(multipliers, allowed_error, _HONEST)
    if not solved:
        yield combination(_rough(rows, 5), 0.0, _GROSS)


def _is_no_adjoint(evaluator: Evaluator, jacobian: Operator, multipliers: Vector, claim: _Claim) -> bool:
    """Test Jᵀλ itself against `matvec`, which noise in c cannot blur. A random pairing is about its error's norm."""
    if jacobian.is_assembled:
        return False
    space, rows = evaluator.space, evaluator.multiplier_space
    v = space.random(3) / np.sqrt(space.diagonal())
    image = jacobian.apply(v)
    mismatch = abs(rows.pair(image, multipliers) - space.pair(claim.gradient, v))
    rounding = 100 * EPS * rows.pair(abs(image), abs(multipliers))
    return mismatch > 10 * claim.allowed_error + rounding + 1e-6 * space.plain_norm(claim.gradient * v)


def _rough(space: Space, seed: int) -> Vector:
    """Random signs, with sizes between 0.5 and 1.4 so that no entry is missed."""
    entries = space.random(seed)
    return (entries + np.copysign(1.0, entries)) / 2


def _directions(evaluator: Evaluator, x: Vector, gradient: Vector, blocks: list[np.ndarray]) -> Iterator[_Direction]:
    """For each block a rough direction, which sees any error, and a smooth one, which sees the usual ones clearly.

    The usual errors are a wrong factor, a missing term and a missing constant: multiples of g, of x and of 1.
    """
    space, shares = evaluator.space, np.minimum(10 * evaluator.scaling.sizes, 1.0)  # Of a block that is below its unit.
    sizes = np.maximum(abs(x), shares)
    diagonal, inwards = space.diagonal(), _inwards(evaluator, x, sizes)

    def rough(block: np.ndarray, count: float) -> _Direction:
        roots = np.sqrt(diagonal)  # The entries are to have equal weight in the metric.
        vector = inwards(_rough(space, 4) * block * shares * space.least((sizes / shares * roots)[block]) / roots)
        return _Direction(vector, space.norm(vector) / np.sqrt(count))

    def smooth(block: np.ndarray) -> _Direction:
        slopes = gradient * block * shares / diagonal
        slopes *= sizes / (-space.least(-abs(slopes)) or 1.0)
        slopes += (x / 2 + sizes / 4) * block
        vector = inwards(slopes)
        return _Direction(vector, space.norm(vector))

    for block in blocks:
        if count := space.team.sum(float(np.count_nonzero(block))):
            yield rough(block, count)
            yield smooth(block)


def _inwards(evaluator: Evaluator, x: Vector, sizes: Vector) -> Map:
    """Turns entries of a direction away from a near bound, and from zero, where a function's domain often ends."""
    box, small = evaluator.box, np.flatnonzero((abs(x) < 100 * _FIRST_WIDTH * sizes) & (x != 0))

    def turned(direction: Vector) -> Vector:
        direction[small] = np.copysign(direction[small], x[small])
        if box is None:
            return direction
        above, below = (np.minimum(room / (2.1 * _WIDEST), 2 * sizes) for room in (box.upper - x, x - box.lower))
        kept, flipped = np.clip(direction, -below, above), np.clip(-direction, -below, above)
        return np.where(abs(kept) >= abs(flipped), kept, flipped)

    return turned


class _Difference(NamedTuple):
    """From the function's changes at one and two widths along a direction. It is of second order."""

    width: float
    near: float
    far: float

    @property
    def slope(self) -> float:
        return (4 * self.near - self.far) / (2 * self.width)

    @property
    def curvature(self) -> float:
        return (self.far - 2 * self.near) / self.width**2

    @property
    def is_flat(self) -> bool:
        return self.near == self.far == 0


class _Test:
    """One claim along one direction. Any one width can clear it, and only several together can refute it."""

    def __init__(self, claim: _Claim, direction: _Direction, space: Space) -> None:
        self.claim, self._vector, self._space = claim, direction.vector, space
        terms = claim.gradient * direction.vector
        self._slope, square = space.pairs((claim.gradient, direction.vector), (terms, terms)).tolist()
        self._allowed_error, size = claim.allowed_error * direction.unit, abs(self._slope) + np.sqrt(square)
        self._allowed = 2 * self._allowed_error + claim.relative * size
        self._differences: list[_Difference] = []

    @property
    def first_width(self) -> float:
        """Wide enough for rounding to stay below the error that is allowed."""
        wanted = 4 * self.claim.noise / self._allowed if self._allowed else 0.0
        return min(max(wanted, _FIRST_WIDTH), _WIDEST / _RATIO)

    def can_resolve(self, width: float) -> bool:
        return 4 * self.claim.noise <= self._allowed * width

    def agrees_with(self, width: float, near: Values) -> bool:
        """A forward difference, with no allowance for its own error."""
        return abs(self.claim.change(near) / width - self._slope) <= self._allowed

    def is_blind(self, near: Values) -> bool:
        """Whether the function has not changed at all, as it would not if its values were rounded coarsely."""
        return self.claim.change(near) == 0

    def _error(self, difference: _Difference) -> float:
        return abs(difference.slope - self._slope)

    def is_cleared_by(self, width: float, near: Values, far: Values) -> bool:
        difference = _Difference(width, self.claim.change(near), self.claim.change(far))
        self._differences = sorted([*self._differences, difference])
        self.claim.changes.extend(abs(each) for each in (difference.near, difference.far) if each)
        forgiven = min(_NEAR * abs(difference.curvature), _FORGIVEN * self._allowed_error)
        rounding = 4 * (self.claim.noise + 10 * EPS * abs(difference.far)) / width
        return not difference.is_flat and self._error(difference) <= self._allowed + forgiven + rounding

    @property
    def wants_wider(self) -> bool:
        """Noise calls for wider differences, and strong curvature for narrower ones."""
        if not (found := self._differences):
            return False
        return found[0].is_flat or (len(found) > 1 and self._error(found[-1]) <= self._error(found[0]))

    def _witness(self) -> _Difference | None:
        """A difference that agrees with both its neighbours far better than with the claim."""
        found = self._differences
        if found and all(each.is_flat for each in found):  # Coarsely rounded values would be flat too.
            resolution = min([_GROSS * self.claim.noise / EPS, *self.claim.changes])
            is_widest = found[-1].width > _WIDEST / _RATIO
            return found[-1] if is_widest and abs(self._slope) * found[-1].width > 10 * resolution else None
        for narrow, middle, wide in zip(found, found[1:], found[2:], strict=False):
            gaps = sorted(abs(middle.slope - each.slope) for each in (narrow, wide))
            noise = abs(middle.curvature - wide.curvature) * middle.width  # A smooth function has one curvature.
            resolved = not (narrow.is_flat or middle.is_flat or wide.is_flat)
            if resolved and self._error(middle) > max(100 * gaps[0], 5 * gaps[1], 20 * noise):
                return middle
        return None

    def is_refuted(self, evaluator: Evaluator, x: Vector) -> bool:
        """The witness is tried once more, around its own midpoint.

        Two fresh points rule out a coincidence of noise. The derivative must be wrong there as well, or else
        x merely sits on a sharp bend.
        """
        if (witness := self._witness()) is None:
            return False
        step, slope, error = witness.width * self._vector, witness.far / (2 * witness.width), self._error(witness)
        with contextlib.suppress(NonFinite):
            behind, ahead = (self.claim.change(evaluator.values(x + t * step)) for t in (0.37, 1.63))
            if abs((ahead - behind) / (1.26 * witness.width) - slope) < error / 20:
                return abs(self._space.pair(self.claim.gradient_at(x + step), self._vector) - slope) > error / 3
        return False

    @property
    def may_hide_error(self) -> bool:
        """Whether the differences so far leave room for an error that would move the solution noticeably."""
        seen = [each for each in self._differences if not each.is_flat]
        return bool(seen) and min(map(self._error, seen)) > _HARMFUL * abs(seen[-1].curvature)

    def is_refuted_by_fits(self, evaluator: Evaluator, x: Vector) -> bool:
        """Where noise swamps single differences. Fits over two spans must agree, and show the error in mid-span too."""
        box, before = evaluator.box, None
        room = np.inf if box is None else np.where(self._vector > 0, box.upper - x, x - box.lower)
        longest = 0.9 * self._space.least(np.where(self._vector != 0, room / abs(self._vector), np.inf))
        for span in (each for each in _SPANS if each <= longest):
            changes = [self.claim.change(evaluator.values(x + span * node * self._vector)) for node in NODES[1:]]
            fit = Cubic.of(span, np.array([0.0, *changes]))
            error = abs(fit.slope - self._slope) - self._allowed
            if error + 3 * fit.deviation <= _HARMFUL * abs(fit.curvature):
                return False
            if before and error > _DEVIATIONS * fit.deviation and fit.agrees_with(before):
                middle = self._space.pair(self.claim.gradient_at(x + span / 2 * self._vector), self._vector)
                return abs(middle - fit.middle_slope) > error / 3
            before = fit
        return False


def _fault_along(evaluator: Evaluator, x: Vector, direction: _Direction, claims: list[_Claim]) -> str | None:
    """One evaluation usually clears them all."""
    tests = [_Test(claim, direction, evaluator.space) for claim in claims]
    if all(test.can_resolve(_NEAR) for test in tests):
        with contextlib.suppress(NonFinite):
            near = evaluator.values(x + _NEAR * direction.vector)
            if all(test.agrees_with(_NEAR, near) for test in tests):
                if not (tests := [test for test in tests if test.is_blind(near)]):
                    return None
                far = evaluator.values(x + _FIRST_WIDTH * _RATIO**3 * direction.vector)
                if not (tests := [test for test in tests if not test.is_blind(far)]):  # They are constant.
                    return None
    width = narrowest = widest = max(test.first_width for test in tests)
    for _ in range(_MOST_WIDTHS):
        evaluator.work.check_time()
        with contextlib.suppress(NonFinite):
            near, far = (evaluator.values(x + t * direction.vector) for t in (width, 2 * width))
            tests = [test for test in tests if not test.is_cleared_by(width, near, far)]
        if not tests:
            return None
        if refuted := next((test for test in tests if test.is_refuted(evaluator, x)), None):
            return refuted.claim.fault
        width = widest * _RATIO if tests[0].wants_wider and widest * _RATIO <= _WIDEST else narrowest / _RATIO
        narrowest, widest = min(narrowest, width), max(widest, width)
    with contextlib.suppress(NonFinite):
        for test in tests:
            if test.may_hide_error and test.is_refuted_by_fits(evaluator, x):
                return test.claim.fault
    return None
