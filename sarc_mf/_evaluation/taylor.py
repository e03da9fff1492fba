"""The Taylor test: whether a claimed derivative is that of a function along a line, however noisy its values are."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from .._linalg.space import EPS, Map, Vector, formula
from .._linalg.team import NonFinite
from .evaluator import Evaluator

# As shares of the span. They are uneven, since rounded values can climb in even steps, and show no noise at all.
NODES = np.array([0, 0.071, 0.163, 0.229, 0.347, 0.419, 0.523, 0.641, 0.709, 0.827, 0.911, 1])
_POWERS = np.vander(NODES, 4, increasing=True)
_FIT = np.linalg.pinv(_POWERS)

# No rounding explains a relative error above this.
GROSS = 1e-3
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


@dataclass(frozen=True, eq=False)
class Claim:
    """That the slope of a scalar function along a direction d is the sum of `terms(d)`."""

    fault: str
    change: Callable[[Any], float]  # Of the function since the start of a line, from what the line evaluates.
    terms: Map
    terms_at: Callable[[Vector], Map]  # The same at another point.
    noise: float  # The rounding error in the function.
    allowed_error: float  # An error of this norm in its gradient passes ...
    relative: float  # ... and so does this share of the slope.
    changes: list[float] = field(default_factory=list)  # The sizes of those seen so far, other than zero.


@formula
def _along(x: Vector, t: float, vector: Vector) -> Vector:
    return x + t * vector


class Line(NamedTuple):
    evaluator: Evaluator
    evaluate: Callable[[Vector], Any]
    x: Vector
    vector: Vector
    unit: float = 1.0  # The slope that a gradient of norm 1 typically has along it.

    def at(self, t: float) -> Any:
        return self.evaluate(_along(self.x, t, self.vector))


def inwards(evaluator: Evaluator, x: Vector, sizes: Vector) -> Map:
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


class TaylorTest:
    """One claim along one direction. Any one width can clear it, and only several together can refute it."""

    def __init__(self, claim: Claim, line: Line) -> None:
        self.claim, self._line, self._space = claim, line, line.evaluator.space
        terms = claim.terms(line.vector)
        self.slope, square = self._space.team.each_sum(terms.sum(), self._space.own_pair(terms, terms))
        self.measured = self.slope  # What the differences give instead, once they have refuted it.
        self._allowed_error, size = claim.allowed_error * line.unit, abs(self.slope) + np.sqrt(square)
        self._allowed = 2 * self._allowed_error + claim.relative * size
        self._differences: list[_Difference] = []

    @property
    def first_width(self) -> float:
        """Wide enough for rounding to stay below the error that is allowed."""
        wanted = 4 * self.claim.noise / self._allowed if self._allowed else 0.0
        return min(max(wanted, _FIRST_WIDTH), _WIDEST / _RATIO)

    def can_resolve(self, width: float) -> bool:
        return 4 * self.claim.noise <= self._allowed * width

    def agrees_with(self, width: float, near: Any) -> bool:
        """A forward difference, with no allowance for its own error."""
        return abs(self.claim.change(near) / width - self.slope) <= self._allowed

    def is_blind(self, near: Any) -> bool:
        """Whether the function has not changed at all, as it would not if its values were rounded coarsely."""
        return self.claim.change(near) == 0

    def _error(self, difference: _Difference) -> float:
        return abs(difference.slope - self.slope)

    def is_cleared_by(self, width: float, near: Any, far: Any) -> bool:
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
            resolution = min([GROSS * self.claim.noise / EPS, *self.claim.changes])
            is_widest = found[-1].width > _WIDEST / _RATIO
            return found[-1] if is_widest and abs(self.slope) * found[-1].width > 10 * resolution else None
        for narrow, middle, wide in zip(found, found[1:], found[2:], strict=False):
            gaps = sorted(abs(middle.slope - each.slope) for each in (narrow, wide))
            noise = abs(middle.curvature - wide.curvature) * middle.width  # A smooth function has one curvature.
            resolved = not (narrow.is_flat or middle.is_flat or wide.is_flat)
            if resolved and self._error(middle) > max(100 * gaps[0], 5 * gaps[1], 20 * noise):
                return middle
        return None

    def _slope_at(self, t: float) -> float:
        line = self._line
        return self._space.team.sum(float(self.claim.terms_at(line.x + t * line.vector)(line.vector).sum()))

    def is_refuted(self) -> bool:
        """The witness is tried once more, around its own midpoint.

        Two fresh points rule out a coincidence of noise. The derivative must be wrong there as well, or else
        x merely sits on a sharp bend.
        """
        if (witness := self._witness()) is None:
            return False
        slope, error = witness.far / (2 * witness.width), self._error(witness)
        with contextlib.suppress(NonFinite):
            behind, ahead = (self.claim.change(self._line.at(t * witness.width)) for t in (0.37, 1.63))
            is_confirmed = abs((ahead - behind) / (1.26 * witness.width) - slope) < error / 20
            self.measured = witness.slope
            return is_confirmed and abs(self._slope_at(witness.width) - slope) > error / 3
        return False

    @property
    def may_hide_error(self) -> bool:
        """Whether the differences so far leave room for an error that would move the solution noticeably."""
        seen = [each for each in self._differences if not each.is_flat]
        return bool(seen) and min(map(self._error, seen)) > _HARMFUL * abs(seen[-1].curvature)

    def is_refuted_by_fits(self) -> bool:
        """Where noise swamps single differences. Fits over two spans must agree, and show the error in mid-span too."""
        x, vector, box, before = self._line.x, self._line.vector, self._line.evaluator.box, None
        room = np.inf if box is None else np.where(vector > 0, box.upper - x, x - box.lower)
        longest = 0.9 * self._space.least(np.where(vector != 0, room / abs(vector), np.inf))
        for span in (each for each in _SPANS if each <= longest):
            changes = [self.claim.change(self._line.at(span * node)) for node in NODES[1:]]
            fit = Cubic.of(span, np.array([0.0, *changes]))
            error = abs(fit.slope - self.slope) - self._allowed
            if error + 3 * fit.deviation <= _HARMFUL * abs(fit.curvature):
                return False
            if before and error > _DEVIATIONS * fit.deviation and fit.agrees_with(before):
                self.measured = fit.slope
                return abs(self._slope_at(span / 2) - fit.middle_slope) > error / 3
            before = fit
        return False


def refuted_along(line: Line, claims: list[Claim]) -> TaylorTest | None:
    """The first test that fails. One evaluation usually clears them all."""
    tests = [TaylorTest(claim, line) for claim in claims]
    if all(test.can_resolve(_NEAR) for test in tests):
        with contextlib.suppress(NonFinite):
            near = line.at(_NEAR)
            if all(test.agrees_with(_NEAR, near) for test in tests):
                if not (tests := [test for test in tests if test.is_blind(near)]):
                    return None
                far = line.at(_FIRST_WIDTH * _RATIO**3)
                if not (tests := [test for test in tests if not test.is_blind(far)]):  # They are constant.
                    return None
    width = narrowest = widest = max(test.first_width for test in tests)
    for _ in range(_MOST_WIDTHS):
        line.evaluator.work.check_time()
        with contextlib.suppress(NonFinite):
            near, far = line.at(width), line.at(2 * width)
            tests = [test for test in tests if not test.is_cleared_by(width, near, far)]
        if not tests:
            return None
        if refuted := next((test for test in tests if test.is_refuted()), None):
            return refuted
        width = widest * _RATIO if tests[0].wants_wider and widest * _RATIO <= _WIDEST else narrowest / _RATIO
        narrowest, widest = min(narrowest, width), max(widest, width)
    with contextlib.suppress(NonFinite):
        for test in tests:
            if test.may_hide_error and test.is_refuted_by_fits():
                return test
    return None
