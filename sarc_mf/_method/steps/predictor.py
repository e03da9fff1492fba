"""What the model predicts for a step."""

import math

from ..._data.frozen import replace
from ..._linalg.operators.base import Operator
from ..._linalg.spaces.vectors import Vector, axpby
from ..points.point import Point
from ..points.step import Step


class Predictor:
    """Finishes the steps from one point. `forcing` and `floor` limit their drift; `forcing` may be zero."""

    def __init__(self, point: Point, hessian: Operator, forcing: float, floor: float) -> None:
        self.point, self._hessian, self._forcing, self._floor = point, hessian, forcing, floor
        self.values = point.values
        self._space, self._rows = point.space, point.multiplier_space

    def finish(self, step: Step, penalty: float) -> Step:
        """Fill in the predictions, once the step is on the linearised constraints and the limiter allows it."""
        point, violation_weight = self.point, penalty + self.point.multiplier_norm
        step, error = self.predicted(step)
        allowed = self._allowed_drift(step, violation_weight)
        if step.drift > allowed and not point.projector.exact and step.multipliers is None:
            step, _ = self.predicted(self.returned(step, error, allowed))
        return point.limiter.limit(step, self, allowed, violation_weight)

    def predicted(self, step: Step) -> tuple[Step, Vector]:
        """The step with its predictions, and the vector by which c + J p misses its aim."""
        point, rows, vector = self.point, self._rows, step.vector
        aim, image = step.normal.remainder - point.values.c, self._hessian.apply(vector)
        error = point.jacobian.apply(vector) - aim
        axpby(1.0, point.residual, 0.5, image)
        by_step, by_aim, *squares = rows.totals(
            self._space.own_pair(image, vector),
            rows.own_pair(aim, point.multipliers),
            rows.own_dual_square(step.normal.remainder),
            rows.own_dual_square(error),
            self._space.own_square(vector),
        )
        change, (left, drift, length) = by_step + by_aim, (math.sqrt(abs(each)) for each in squares)
        return replace(step, length=length, objective_change=change, linearised_violation=left, drift=drift), error

    def _allowed_drift(self, step: Step, violation_weight: float) -> float:
        """How far c + J p may miss its aim without blurring the merit model (Heinkenschloss and Ridzal, 2014)."""
        if not self._forcing:
            return self._floor
        objective_gain = abs(step.objective_change) / violation_weight if violation_weight > 0 else math.inf
        gain = max(self.point.values.violation - step.linearised_violation, objective_gain)
        return max(self._forcing * gain, self._floor)

    def returned(self, step: Step, error: Vector, allowed: float) -> Step:
        """One more solve returns the step to the linearised constraints."""
        rtol = min(max(0.5 * allowed / step.drift, 1e-8), 0.1)
        return replace(step, vector=step.vector + self.point.projector.least_norm(error, rtol))
