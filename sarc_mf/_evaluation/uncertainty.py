"""What is known of the errors in the user's functions and in their differences, in the user's units."""

import contextlib
from collections.abc import Callable

import numpy as np

from .._caching import cached_property
from .._linalg.space import EPS, Vector
from .._linalg.team import NonFinite
from .differences import Differences, noise_table, usual_spacings
from .functions import Functions
from .stencil import NOISE_HOLDS

_SINGLE = float(np.finfo(np.float32).eps)
_ONE = np.ones(1)


class Uncertainty:
    """Like other caches it only learns, and is not saved."""

    def __init__(self, functions: Functions) -> None:
        self._functions, self._space = functions, functions.space
        self.precision = EPS  # Of the given derivatives.
        self._may_be_single = True
        self._measured_at: Vector | None = None
        self._objective = self._share = 0.0
        self._rows: Vector | None = None
        self._slope: Vector | None = None
        self.lengths: Vector | float = 1.0  # The size of each variable where it is near zero.

    @cached_property
    def parts(self) -> list[tuple[slice | None, Differences]]:
        """Each function that is differenced, with its rows of c; None for the objective."""
        gradient, jacobian = self._functions.differenced_gradient, self._functions.differenced_jacobian
        return [*([(None, gradient.parts[0][1])] if gradient else []), *(jacobian.parts if jacobian else [])]

    def use_lengths(self, lengths: Vector | float) -> None:
        self.lengths = lengths
        stale = [part.use_lengths(lengths) for _, part in self.parts]
        if any(stale):
            self._functions.forget_first_derivatives()

    def take_precision(self, precision: float) -> None:
        """That of an earlier solve. At its solution, cancellation leaves any gradient with few bits."""
        self.precision, self._may_be_single = precision, False

    def notice(self, gradient: Vector) -> None:
        """A gradient is taken to be single precision while all its entries fit that, and some need most of it."""
        if not (self._may_be_single and self._functions.gives("gradient")):
            return
        self._may_be_single = self._space.everywhere(gradient.astype(np.float32) == gradient)
        if not self._may_be_single:
            self.precision = EPS
        elif not self._space.everywhere((np.ldexp(np.frexp(gradient)[0], 16) % 1 == 0) | (gradient % 1 == 0)):
            self.precision = _SINGLE

    def of_objective(self, f: float) -> float:
        known = self.parts[0][1].calibration if self._functions.differenced_gradient else None
        return max(self.precision * abs(f), self._objective / 2, float(known.noise[0]) / 2 if known else 0.0)

    def of_constraints(self) -> Vector | None:
        """Where it has been measured."""
        noise = self._rows
        for rows, part in self.parts:
            if rows is not None and part.calibration is not None:
                noise = np.zeros(self._functions.multiplier_space.size) if noise is None else noise.copy()
                noise[rows] = np.maximum(noise[rows], part.calibration.noise)
        return noise

    @property
    def relative_noise(self) -> float:
        """Of the given derivatives, as a share of their change over a typical length."""
        return max(self.precision, self._share)

    def of_given_slope(self, gradient: Callable[[], Vector]) -> Vector | None:
        """The noise in the terms of g − Jᵀλ that the user gives, if it is more than double precision's."""
        return self._slope if self._slope is not None or self.precision == EPS else self.precision * abs(gradient()) / 2

    def error_bars(self, x: Vector, multipliers: Vector) -> Vector | None:
        """The errors that differences leave in g − Jᵀλ."""
        squares = None
        for rows, part in self.parts:
            found = part.at(x)
            own = found.spread(_ONE if rows is None else multipliers[rows])
            squares = own if squares is None else squares + own
        return None if squares is None else np.sqrt(squares)

    def is_rough(self, x: Vector) -> bool:
        return any(part.is_rough(x) for _, part in self.parts)

    def sharpen(self, x: Vector, seen_noise: float) -> bool:
        """Improve the differences at x: those that are rough, or else all. `seen_noise` is in the objective."""
        chosen = [each for each in self.parts if each[1].is_rough(x)] or self.parts
        improved = [part.sharpen(x, seen_noise if rows is None else 0.0) for rows, part in chosen]
        if any(improved):
            self._functions.forget_first_derivatives()
        return any(improved)

    def measure(self, x: Vector, multipliers: Vector) -> bool:
        """Find the noise in the functions that have derivatives, and in those. False if that is known already."""
        functions, space, before = self._functions, self._space, self._measured_at
        sizes, box = np.maximum(abs(x), self.lengths), functions.box
        is_known = before is not None and space.everywhere(abs(x - before) <= NOISE_HOLDS * sizes)
        if is_known or not (functions.gives("gradient") or functions.gives("jacobian")):
            return False

        def values(z: Vector) -> Vector:
            functions.work.check_time()
            f, c = functions.objective(z), functions.constraints(z)
            slope = functions.given_slope(z, multipliers, True, is_nearby=not space.everywhere(z == x))
            return np.concatenate([space.plain(1).full(f), c, slope])

        with contextlib.suppress(NonFinite):
            noise = noise_table(values, x, usual_spacings(np.where(x != 0, abs(x), sizes)), space, box).noise
            self._objective, (self._rows, self._slope) = float(noise[0]), np.split(noise[1:], [multipliers.size])
            far = x + 0.03 * sizes * space.signs
            far = far if box is None else box.towards(x, far)
            slopes = (functions.given_slope(z, multipliers, True, z is not x) for z in (x, far))
            change = space.plain_norm(np.subtract(*slopes)) / 0.03
            self._share = min(space.plain_norm(self._slope) / change, 1e-3) if change else 0.0
        self._measured_at = x
        return True
