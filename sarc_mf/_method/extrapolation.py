"""Moving a warm start along a parameter sweep."""

import contextlib
import math

from .._linalg.spaces.work import NonFinite
from .._model.warm_start import Secant, WarmStart
from .forcing import Forcing
from .point import Point


class Extrapolation:
    """The secants of earlier warm solves, and the start of this one's."""

    def __init__(self, earlier: WarmStart, start: Point) -> None:
        self._earlier = earlier
        self._start = start.residual, start.values.c, start.values.x, start.multipliers

    def predicted(self, point: Point) -> Point:
        """The point that the secants lead to, if that lowers the residuals."""
        earlier, model, values = self._earlier, point.model, point.values
        move = earlier.predict(point.residual, values.c, model.space, model.multiplier_space)
        if move is None or point.meets_tol:
            return point
        with contextlib.suppress(NonFinite):
            ahead = point.lineariser.point(
                model.values(values.x + move[0]), point.multipliers + move[1], point.quasi_newton
            )
            errors = [math.hypot(each.optimality, each.values.violation) for each in (ahead, point)]
            # Along a sweep the violation may start at zero, so the residuals are also weighed against their scales.
            scales = Forcing(earlier.largest_optimality, earlier.largest_violation)
            if errors[0] < errors[1] or scales.progress(ahead) < scales.progress(point):
                return ahead
        return point.lineariser.revisited(point, point)

    def secants(self, solution: Point) -> tuple[Secant, ...]:
        residual, c, x, multipliers = self._start
        return self._earlier.extended(Secant(residual, c, solution.values.x - x, solution.multipliers - multipliers))
