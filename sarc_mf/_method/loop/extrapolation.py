"""Moving a warm start along a parameter sweep."""

import contextlib
import math

from ..._data.warm_start import Secant, WarmStart
from ..._linalg.spaces.work import NonFinite
from ..points.lineariser import Lineariser
from ..points.point import Point
from ..steps.forcing import Forcing


class Extrapolation:
    """The secants of earlier warm solves, and the start of this one's."""

    def __init__(self, earlier: WarmStart, start: Point) -> None:
        self._earlier = earlier
        self._start = start.residual, start.values.c, start.values.x, start.multipliers

    def predicted(self, point: Point, lineariser: Lineariser) -> Point:
        """The point that the secants lead to, if that lowers the residuals."""
        earlier, nlp, values = self._earlier, point.nlp, point.values
        move = earlier.predict(point.residual, values.c, nlp.space, nlp.multiplier_space)
        if move is None or point.meets_tol:
            return point
        with contextlib.suppress(NonFinite):
            ahead = lineariser.point(
                point.context, nlp.values(values.x + move[0]), point.multipliers + move[1], point.quasi_newton
            )
            errors = [math.hypot(each.optimality, each.values.violation) for each in (ahead, point)]
            # Along a sweep the violation may start at zero, so the residuals are also weighed against their scales.
            scales = Forcing(earlier.largest_optimality, earlier.largest_violation)
            if errors[0] < errors[1] or scales.progress(ahead) < scales.progress(point):
                return ahead
        return lineariser.revisited(point)

    def secants(self, solution: Point) -> tuple[Secant, ...]:
        residual, c, x, multipliers = self._start
        return self._earlier.extended(Secant(residual, c, solution.values.x - x, solution.multipliers - multipliers))
