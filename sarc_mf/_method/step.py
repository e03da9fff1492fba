"""A trial step, and what the model predicts for it."""

import math
from dataclasses import dataclass

from .._linalg.operators.base import Operator
from .._linalg.spaces.vectors import Vector, axpby
from .._model.frozen import replace
from .._model.model import Values
from .._steps.normal import NormalStep
from .point import Point


@dataclass(frozen=True)
class Step:
    vector: Vector
    normal: NormalStep
    tangential_length: float
    regularised_length: float  # Of the tangential step, in the norm of the cubic term.
    sigma: float
    restricted: bool  # Whether a radius or the limiter shortened either part.
    length: float = 0.0
    objective_change: float = 0.0  # gᵀp + ½ pᵀBp
    linearised_violation: float = 0.0  # ‖c + J n‖, as an exact solve would leave it.
    drift: float = 0.0  # How far c + J p is from that.
    unlimited: Vector | None = None  # The step as it was, if it has been scaled or limited.
    multipliers: Vector | None = None  # The change in λ that goes with that step, if it is Newton's.

    def scaled(self, share: float, c: Vector) -> "Step":
        """A share of the step, from a point whose constraints are c. Its predictions are still to be made."""
        whole = self.normal
        normal = NormalStep(share * whole.vector, share * whole.length, c + share * (whole.remainder - c), False)
        lengths = share * self.tangential_length, share * self.regularised_length
        step = Step(share * self.vector, normal, *lengths, self.sigma, restricted=True, drift=share * self.drift)
        return replace(step, unlimited=self.vector, multipliers=self.multipliers)


@dataclass(frozen=True)
class Verdict:
    """The judgement of one trial point."""

    trial: Values | None  # None if a function was not finite there, which `non_finite` then names.
    accepted: bool
    ratio: float
    negligible: bool = False  # Whether rounding hides the predicted decrease.
    contraction: float = 0.0  # The length of the second-order correction, per length of the step.
    corrected_ratio: float = 0.0  # The ratio that a perfect correction would give.
    model_error: float = math.inf  # Of the quadratic model, as a share of its predicted decrease.
    relaxed: bool = False  # Whether it is accepted for what a correction would make of it.
    non_finite: str | None = None


class Predictor:
    """Finishes the steps from one point. `forcing` and `floor` limit their drift; `forcing` may be zero."""

    def __init__(self, point: Point, hessian: Operator, forcing: float, floor: float) -> None:
        self.point, self._hessian, self._forcing, self._floor = point, hessian, forcing, floor
        self._space, self._rows = point.model.space, point.model.multiplier_space

    def finish(self, step: Step, penalty: float) -> Step:
        """Fill in the predictions, once the step is on the linearised constraints and the limiter allows it."""
        point, price = self.point, penalty + self._rows.norm(self.point.multipliers)
        step, error = self.predicted(step)
        allowed = self._allowed_drift(step, price)
        if step.drift > allowed and not point.projector.exact and step.multipliers is None:
            step, _ = self.predicted(self.returned(step, error, allowed))
        return point.limiter.limit(step, self, allowed, price)

    def predicted(self, step: Step) -> tuple[Step, Vector]:
        """The step with its predictions, and the vector by which c + J p misses its aim."""
        point, rows, vector = self.point, self._rows, step.vector
        aim, image = step.normal.remainder - point.values.c, self._hessian.apply(vector)
        error = point.jacobian.apply(vector) - aim
        axpby(1.0, point.residual, 0.5, image)
        change = self._space.pair(image, vector) + rows.pair(aim, point.multipliers)
        left, drift = rows.dual_norm(step.normal.remainder), rows.dual_norm(error)
        length = self._space.norm(vector)
        return replace(step, length=length, objective_change=change, linearised_violation=left, drift=drift), error

    def _allowed_drift(self, step: Step, price: float) -> float:
        """How far c + J p may miss its aim without blurring the merit model (Heinkenschloss and Ridzal, 2014)."""
        if not self._forcing:
            return self._floor
        objective_gain = abs(step.objective_change) / price if price > 0 else math.inf
        gain = max(self.point.values.violation - step.linearised_violation, objective_gain)
        return max(self._forcing * gain, self._floor)

    def returned(self, step: Step, error: Vector, allowed: float) -> Step:
        """One more solve returns the step to the linearised constraints."""
        rtol = min(max(0.5 * allowed / step.drift, 1e-8), 0.1)
        return replace(step, vector=step.vector + self.point.projector.least_norm(error, rtol))
