"""First and second derivatives by differences, as cheaply as the progress of the solve allows."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._caching import cached_property
from .._data.box import Box
from .._data.convert import Memo
from .._linalg.device import device_of
from .._linalg.operators.base import FULL_SHARE, MatrixOperator, Operator, rows_of
from .._linalg.recovery import Colouring
from .._linalg.space import EPS, Map, Space, SparseMatrix, Vector
from .._linalg.team import NonFinite, SolveFailure, Work
from .stencil import Calibration, Stencil, calibrate

# They are uneven, since rounded values can climb in even steps, and show no noise at all.
_NODES = np.array([0, 1.13, 1.91, 3.27, 4, 4.83, 6.21, 7.06, 8])
# The usual spacing, as a share of each variable's size.
_SPACING = 1e-6
# Those for values that are rounded coarsely.
_WIDER = (1e-4, 1e-2, 1e-1)
# What passes for noise may be a bend in a variable below this share of its size ...
_NEAR_ZERO = 1e-2
# ... or if it is this share of the values.
_LOUD = 1e-3
# The spacing is then divided by this, up to three times.
_FINER = 1e3

# After a step within this share of each variable's size, forward differences give way to central ones.
SHORT_STEP = 1e-4
# Second derivatives carry the first ones over this share, with no more error than a new difference would have.
_CARRIED = 1e-6
# An audit has failed if it misses by this many times the rounding error ...
_ROUNDINGS = 30.0
# ... and by this share of the changes.
_GROSS = 1e-3
# With a pattern, a miss of this share may be an entry that it lacks.
_LACKING = 1e-6
# A Jacobian with this many places is kept sparse, unless it is full.
_SPARSE_PLACES = 10_000

# Up to this many variables, the n(n + 1)/2 values for a whole Hessian cost less than a search with products would.
FEW_VARIABLES = 30


class Table(NamedTuple):
    noise: Vector  # The standard deviation, for each of the function's values.
    is_flat: np.ndarray  # Whether most neighbours had the same value.
    size: Vector


def _unexplained(values: Vector, degree: int) -> Vector:
    rest = np.linalg.qr(np.vander(_NODES - _NODES[4], degree + 1), "complete")[0][:, degree + 1 :]
    return np.sqrt(np.mean((device_of(values).array(rest.T) @ (values - values[0])) ** 2, axis=0))


def noise_table(function: Map, x: Vector, spacings: Vector, space: Space, box: Box | None) -> Table:
    """What a polynomial leaves unexplained along a short line (Moré and Wild, 2011), centred on x if there is room."""
    step, centre = spacings * (1 + 0.3 * space.random(6)) * np.where(x < 0, -1, 1), space.full(_NODES[4])
    if box is not None:
        above, below = (box.upper - x) / (_NODES[-1] + 1), (x - box.lower) / (_NODES[-1] + 1)
        inwards = np.where(above >= below, np.minimum(abs(step), above), -np.minimum(abs(step), below))
        has_room = np.minimum(above, below) >= abs(step)
        step, centre = np.where(has_room, step, inwards), centre * has_room
    try:
        values = np.stack([function(x + (node - centre) * step) for node in _NODES])
    except NonFinite:
        values = np.stack([function(x + node * step) for node in _NODES])
    quadratic, quartic = _unexplained(values, 2), _unexplained(values, 4)
    noise = np.where(quartic < 0.1 * quadratic, quartic, quadratic)  # Noise is the same at any degree.
    return Table(noise, np.mean(np.diff(values, axis=0) == 0, axis=0) >= 0.5, abs(values).max(axis=0))


def usual_spacings(sizes: Vector) -> Vector:
    return _SPACING * sizes


def estimate_noise(function: Map, x: Vector, sizes: Vector, box: Box | None, known: Vector | float = 0.0) -> Vector:
    """For a function whose scale in x is not known either. `known` is noise that has been met elsewhere."""
    space, spacings, first = Space(x.size), usual_spacings(sizes), None
    for _ in range(4):
        with contextlib.suppress(NonFinite):
            table = noise_table(function, x, spacings, space, box)
            if first is not None:  # Unlike a bend, noise does not shrink with the spacing.
                if not (is_bend := (table.noise < 1e-2 * first.noise) & ~table.is_flat).any():
                    break
                table = first._replace(noise=np.where(is_bend, table.noise, first.noise))
            first = table
        is_doubtful = np.ones(x.size, bool)
        if first is not None:
            if not (is_new := first.noise > np.maximum(100 * EPS * first.size, 10 * known)).any():
                break
            if not (is_new & (first.noise > _LOUD * first.size)).any():
                is_doubtful = (x != 0) & (abs(x) < _NEAR_ZERO * spacings / _SPACING)
        if not is_doubtful.any():
            break
        spacings = np.where(is_doubtful, spacings / _FINER, spacings)
    if first is None:
        return np.zeros(function(x).size)
    noise, is_flat = first.noise, first.is_flat
    with contextlib.suppress(NonFinite):
        for spacing in _WIDER:
            if is_flat.any():
                table = noise_table(function, x, spacing * sizes, space, box)
                noise, is_flat = np.where(is_flat, table.noise, noise), is_flat & table.is_flat
    return noise


@dataclass(frozen=True, eq=False)
class Derivative:
    """The error in entry (j, i) is about noise[j] · gains[i]."""

    jacobian: Any
    order: int
    noise: Vector
    gains: Vector
    changes: Vector  # Their sum in each row.

    def spread(self, weights: Vector) -> Vector:
        """The squared error in each entry of Jᵀ weights."""
        errors, jacobian = weights * self.noise, self.jacobian
        if isinstance(jacobian, np.ndarray):
            return errors.dot(errors) * self._squared_gains
        return np.bincount(jacobian.indices, errors[rows_of(jacobian)] ** 2, self.gains.size) * self._squared_gains

    @cached_property
    def _squared_gains(self) -> Vector:
        return self.gains**2


class Differences:
    """Forward differences while steps are long, then central ones, and widths that are calibrated if those fail.

    An audit, which is one more difference along all variables at once, tells whether they do.
    """

    def __init__(
        self,
        name: str,
        function: Map,
        value: Map,
        size: int,
        box: Box | None,
        work: Work,
        pattern: SparseMatrix = None,
        step: Any = None,
    ) -> None:
        """`value` is `function` with a memory. `step` is the user's own relative width."""
        self.name, self.value, self.box, self._function, self._work, self._step = name, value, box, function, work, step
        self._colouring = None if pattern is None else Colouring(pattern, has_adjoint=False)
        self._is_sparse: bool | None = None if pattern is None else True
        self._may_lack_entries, self._stays_central = True, step is not None
        self._expansion: tuple[Vector, Derivative, Vector] | None = None  # A point, with both derivatives there.
        self._lengths: Vector | float = 1.0
        self._calibration: Calibration | None = None
        self._latest: Vector | None = None
        self._space, self.points = Space(size), 0
        self._memo = Memo[Derivative](self._space, 2)

    def evaluate(self, x: Vector) -> Vector:
        self._work.check_time()
        values = self._function(x)
        if not math.isfinite(values.dot(values)):
            raise NonFinite(self.name)
        return values

    def use_lengths(self, lengths: Vector | float) -> bool:
        """The size of each variable where it is near zero. True if the latest widths were far too narrow for it."""
        x = self._latest
        is_stale = x is not None and bool((np.maximum(abs(x), lengths) > 30 * self.sizes(x)).any())
        if is_stale:
            self._latest, self._calibration, self._memo = None, None, Memo[Derivative](self._space, 2)
        self._lengths = lengths
        return is_stale

    def sizes(self, x: Vector) -> Vector:
        if self._calibration is not None:
            return self._calibration.sizes(x)
        return np.maximum(abs(x), self._lengths)

    @property
    def calibration(self) -> Calibration | None:
        return self._calibration

    def at(self, x: Vector) -> Derivative:
        return self._memo.get(x, lambda: self._made(x))

    def hessians(self, x: Vector, make: Callable[[], Vector]) -> Vector:
        """Those of all rows, along the last axis. They are kept for the points near x."""
        if self._expansion is None or not self._is_near_expansion(x):
            self._expansion = x, self.at(x), make()
        return self._expansion[2]

    def _is_near_expansion(self, x: Vector) -> bool:
        return self._expansion is not None and self._is_within(_CARRIED, x, self._expansion[0])

    def _is_within(self, share: float, x: Vector, other: Vector) -> bool:
        return self._space.everywhere(abs(x - other) <= share * self.sizes(x))

    def carry_to(self, x: Vector) -> None:
        """Let second derivatives stand in for a pass at x, if it is very near. Only for a move from a solution."""
        if self._expansion is not None and self._is_near_expansion(x):
            origin, found, hessians = self._expansion
            self._memo.get(x, lambda: replace(found, jacobian=found.jacobian + ((x - origin) @ hessians).T))

    def is_rough(self, x: Vector) -> bool:
        """Whether the error that `at` states is only a guess."""
        return self.at(x).order == 1 or (self._calibration is not None and not self._calibration.holds_at(x))

    def sharpen(self, x: Vector, least_noise: float = 0.0) -> bool:
        """Make the derivative at x more accurate, if that can be done. `least_noise` has been seen elsewhere."""
        known, found = self._calibration, self.at(x)
        if found.order == 1:
            found = self._checked(x, 2)
        elif known is None or not known.holds_at(x) or least_noise > 3 * known.noise.max():
            found = self._calibrated(x, found, found.order, least_noise)
        elif known.order == 2:
            found = self._calibrated(x, found, 4, least_noise)
        elif not known.is_replicated:
            other = self.plain(x, found.order, self._stencil(x, found.order).narrowed(1.4))
            self._calibration = known.replicated(found.jacobian - other.jacobian, found.noise, found.gains)
            found = self.plain(x, found.order)
        else:
            return False
        self._memo, self._expansion = Memo[Derivative](self._space, 2), None
        self._memo.get(x, lambda: found)
        return True

    def _made(self, x: Vector) -> Derivative:
        is_first = self._latest is None
        is_short = self._latest is not None and self._is_within(SHORT_STEP, x, self._latest)
        if self._calibration is not None and self._calibration.is_plain and not self._calibration.holds_at(x):
            self._calibration = None
        if self._calibration is not None:
            found = self.plain(x, self._calibration.order)
        elif is_short or self._stays_central:
            found = self._checked(x, 2)
        else:
            found = self._checked(x, 1) if is_first or self._colouring else self.plain(x, 1)
        self._latest, self.points = x, self.points + 1
        return found

    def _stencil(self, x: Vector, order: int) -> Stencil:
        shares = EPS ** (1 / (order + 1)) if self._step is None else self._step
        return Stencil(x, (self._calibration.shares if self._calibration else shares) * self.sizes(x), order, self.box)

    def plain(self, x: Vector, order: int, stencil: Stencil | None = None) -> Derivative:
        """One pass, with no audit. The noise is that of rounding, unless it has been measured."""
        base, stencil = self.value(x), stencil or self._stencil(x, order)
        is_search = self._is_sparse is None and base.size > 1 and base.size * x.size >= _SPARSE_PLACES
        jacobian, changes = stencil.slopes(self.evaluate, base, self._colouring, is_search)
        if is_search:
            self._is_sparse = jacobian.nnz <= FULL_SHARE * base.size * x.size
            jacobian = self._learned(jacobian) if self._is_sparse else jacobian.toarray()
        noise, gains = EPS / 2 * (abs(base) + np.sqrt(jacobian**2 @ (x * x)) + changes), stencil.gains
        if self._calibration is not None:
            noise, gains = np.maximum(noise, self._calibration.noise), gains * self._calibration.inflation
        return Derivative(jacobian, order, noise, gains, changes)

    def _learned(self, jacobian: SparseMatrix) -> SparseMatrix:
        """Add its entries to the pattern, which only grows."""
        pattern = scipy.sparse.csr_array((np.ones(jacobian.nnz), jacobian.indices, jacobian.indptr), jacobian.shape)
        if self._colouring is not None:
            pattern = pattern + self._colouring.pattern
            self._may_lack_entries = pattern.nnz > self._colouring.pattern.nnz
        self._colouring = Colouring(pattern, has_adjoint=False)
        return jacobian

    def _checked(self, x: Vector, order: int) -> Derivative:
        """A pass that has stood its audit, of this order or better."""
        base, stencil = self.value(x), self._stencil(x, order)
        found, miss = self.plain(x, order, stencil), np.full(base.size, np.inf)
        with contextlib.suppress(NonFinite):
            miss, gain = stencil.audit(self.evaluate, base, found.jacobian)
            miss = np.maximum(miss - 3 * gain * found.noise, 0.0)
        is_real = miss > _ROUNDINGS * found.noise
        if self._colouring and self._may_lack_entries and (is_real & (miss > _LACKING * found.changes)).any():
            self._learned(stencil.slopes(self.evaluate, base, None, sparse=True)[0])
            return self._checked(x, order)
        is_flat = base.any() and (found.changes <= _ROUNDINGS * found.noise).all() and stencil.steps.any()
        if is_flat or (is_real & (miss > _GROSS * found.changes)).any():
            return self._checked(x, 2) if order == 1 else self._calibrated(x, found, order)
        self._stays_central |= order > 1 and bool(is_real.any())
        return found if order == 1 else replace(found, noise=found.noise + miss / np.sqrt(1 + x.size / 7))

    def _calibrated(self, x: Vector, found: Derivative, order: int, least_noise: float = 0.0) -> Derivative:
        base, known = self.value(x), self._calibration
        lengths = np.broadcast_to(self._lengths, x.size)
        if known is not None and known.holds_at(x):
            noise = known.noise
        else:
            noise = estimate_noise(self.evaluate, x, self.sizes(x), self.box, known.noise if known else 0.0)
            noise = np.maximum(noise, EPS / 2 * abs(base))

        def slopes(stencil: Stencil, wanted: np.ndarray) -> Any:
            return stencil.slopes(self.evaluate, base, self._colouring, False, wanted)[0]

        self._calibration = calibrate(slopes, x, base, np.maximum(noise, least_noise), lengths, order, self.box)
        return self.plain(x, order)


@dataclass(frozen=True)
class Differenced:
    """A derivative that is made by differences, wholly or in some rows."""

    function: Callable[[Vector], Any]
    parts: tuple[tuple[slice, Differences], ...]  # With the rows of each.
    given: Callable[[Vector], Any] | None = None  # The other rows, with zeros for these; None if they are constant.

    @property
    def passes(self) -> int:
        return max((part.points for _, part in self.parts), default=0)

    def __call__(self, x: Vector) -> Any:
        return self.function(x)


def difference_operator(slope: Map, x: Vector, base: Vector, space: Space, box: Box | None, noise: float) -> Operator:
    """The derivative of `slope`, which is `base` at x and has relative error `noise`.

    A product is one forward difference, whose length is set in the space's metric. Entries that it
    would carry out of the box go backwards instead, in a second evaluation.
    """
    distance = math.sqrt(noise) * space.typical_length(x)

    def change(offset: Vector) -> Vector:
        return slope(x + offset) - base

    def along(offset: Vector) -> Vector:
        if box is None or space.everywhere(forward := box.holds(x + offset)):
            return change(offset)
        backward = ~forward & box.holds(x - offset)
        return change(offset * forward) - change(-offset * backward)

    def product(vector: Vector) -> Vector:
        length = space.norm(vector)
        if length == 0:
            return np.zeros_like(base)
        if not math.isfinite(length):
            raise SolveFailure("the solver's own vector has overflowed")
        width = distance / length
        try:
            return along(width * vector) / width
        except NonFinite:  # x is at the edge of the functions' domain.
            return along(-width * vector) / -width

    return Operator((base.size, x.size), product, product)


def second_differences(first: Differences, x: Vector, weights: Vector) -> Operator:
    """The Hessian of a weighted sum of the values of a function that has no derivative of its own."""
    if x.size <= FEW_VARIABLES:
        return MatrixOperator(first.hessians(x, lambda: _of_each_row(first, x)) @ weights)
    found = first.at(x)
    order, precision = max(found.order, 2), first.calibration.precision if first.calibration else EPS

    def slope(z: Vector) -> Vector:
        return first.plain(z, order).jacobian.T @ weights

    base = found.jacobian.T @ weights if order == found.order else slope(x)
    return difference_operator(slope, x, base, Space(x.size), first.box, precision ** (2 / 3))


def _of_each_row(first: Differences, x: Vector) -> Vector:
    known = first.calibration
    base, jacobian, shares = first.value(x), first.at(x).jacobian, EPS**0.25
    if known is not None:
        shares = np.minimum(known.shares**0.75, known.precision**0.25)
        shares = np.where(known.is_narrow, known.shares, shares)
    stencil = Stencil(x, shares * first.sizes(x), 1, first.box)
    free = np.flatnonzero(stencil.steps).tolist()
    along = {i: stencil.changes(first.evaluate, base, i)[0] for i in free}
    steps, table = stencil.steps, np.zeros((x.size, x.size, base.size))
    slopes = jacobian if isinstance(jacobian, np.ndarray) else jacobian.toarray()
    for place, i in enumerate(free):
        table[i, i] = 2 * (along[i] - steps[i] * slopes[:, i]) / steps[i] ** 2
        for j in free[:place]:
            point = x.copy()
            point[i] += steps[i]
            point[j] += steps[j]
            table[i, j] = table[j, i] = (first.evaluate(point) - base - along[i] - along[j]) / (steps[i] * steps[j])
    return table
