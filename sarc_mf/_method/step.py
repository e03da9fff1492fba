"""A trial step, and what the model predicts for it."""

import math
from dataclasses import dataclass, replace

from .._linalg.operators.base import Operator
from .._linalg.spaces.vectors import Vector, axpby
from .._model.model import Model
from .._steps.normal import NormalStep
from .point import Point

# A clipped step is returned to the constraints, and clipped again, this many times at most.
_CLIPS = 3
# The search along the clipped path shortens the step by the first factor at a time, down to the second.
_SEARCH, _SHORTEST_SEARCH = 0.4, 1e-2


@dataclass(frozen=True)
class Step:
    vector: Vector
    normal: NormalStep
    tangential_length: float
    regularised_length: float  # Of the tangential step, in the norm of the cubic term.
    sigma: float
    held: bool  # Whether a radius or a fence shortened either part.
    length: float = 0.0
    objective_change: float = 0.0  # gᵀp + ½ pᵀBp
    linearised_violation: float = 0.0  # ‖c + J n‖, as an exact solve would leave it.
    drift: float = 0.0  # How far c + J p is from that.
    aim: Vector | None = None  # The step before a fence cut it.


class Predictor:
    """Finishes the steps from one point. `forcing` and `floor` limit their drift; `forcing` may be zero."""

    def __init__(self, point: Point, hessian: Operator, model: Model, forcing: float, floor: float) -> None:
        self._point, self._hessian, self._forcing, self._floor = point, hessian, forcing, floor
        self._space, self._rows = model.space, model.multiplier_space

    def finish(self, step: Step, penalty: float) -> Step:
        """Fill in the predictions, once the step is on the linearised constraints and inside the fence."""
        point, price = self._point, penalty + self._rows.norm(self._point.multipliers)
        step, error = self._predicted(step)
        allowed = self._allowed_drift(step, price)
        if step.drift > allowed and not point.projector.exact:
            step, _ = self._predicted(self._returned(step, error, allowed))
        return step if point.fence is None else self._fenced(step, allowed, price)

    def _fenced(self, whole: Step, allowed: float, price: float) -> Step:
        """The best of the step shortened and its multiples clipped, by the model with the layer's exact part."""
        fence, violation = self._point.fence, self._point.values.violation
        assert fence is not None

        def exact(step: Step) -> Step:
            # The cubic term is left out, as the layer's own gain can be far below the quadratic model's.
            change = step.objective_change + fence.excess(step.vector)
            return replace(step, objective_change=change, regularised_length=0.0)

        def merit(step: Step) -> float:
            return step.objective_change + price * (step.linearised_violation - violation)

        clipped, movable = fence.clip(whole.vector), fence.lower < fence.upper
        share = min(self._space.least((clipped / whole.vector)[(clipped != whole.vector) & movable]), 1.0)
        best = exact(replace(whole, vector=clipped) if share == 1 else self._shortened(whole, share))
        reach = 1.0
        while reach > max(share, _SHORTEST_SEARCH):
            other = exact(self._clipped(whole if reach == 1 else self._scaled(whole, reach), allowed))
            if other.linearised_violation <= best.linearised_violation and merit(other) < merit(best):
                best, share = other, reach
            reach *= _SEARCH
        while merit(best) >= 0 and share > 1e-6 and not whole.normal.length:
            share /= 4
            best = exact(self._shortened(whole, share))
        return replace(best, aim=whole.vector)

    def _predicted(self, step: Step) -> tuple[Step, Vector]:
        """The step with its predictions, and the vector by which c + J p misses its aim."""
        point, rows, vector = self._point, self._rows, step.vector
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
        gain = max(self._point.values.violation - step.linearised_violation, objective_gain)
        return max(self._forcing * gain, self._floor)

    def _returned(self, step: Step, error: Vector, allowed: float) -> Step:
        """One more solve returns the step to the linearised constraints."""
        rtol = min(max(0.5 * allowed / step.drift, 1e-8), 0.1)
        return replace(step, vector=step.vector + self._point.projector.least_norm(error, rtol))

    def _scaled(self, step: Step, share: float) -> Step:
        c, normal = self._point.values.c, step.normal
        normal = NormalStep(share * normal.vector, share * normal.length, c + share * (normal.remainder - c), False)
        lengths = (share * step.tangential_length, share * step.regularised_length)
        return Step(share * step.vector, normal, *lengths, step.sigma, held=True, drift=share * step.drift)

    def _shortened(self, step: Step, share: float) -> Step:
        step = self._scaled(step, share)
        return self._predicted(replace(step, vector=self._point.fenced(step.vector)))[0]

    def _clipped(self, step: Step, allowed: float) -> Step:
        """Only the entries that cross the fence are cut, so that many limits can become active in one step."""
        fence, whole = self._point.fence, step
        assert fence is not None
        for attempt in range(_CLIPS + 1):
            step, error = self._predicted(replace(step, vector=fence.clip(step.vector)))
            if step.drift <= max(allowed, whole.drift):
                break
            if attempt == _CLIPS:  # What is left is no inexactness, but part of the step.
                normal = replace(step.normal, remainder=step.normal.remainder + error, whole=False)
                step, _ = self._predicted(replace(step, normal=normal, held=True))
            else:
                step = self._returned(step, error, allowed)
        return replace(step, tangential_length=min(step.tangential_length, step.length))
