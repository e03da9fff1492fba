"""When to stop, and with which status."""

from dataclasses import dataclass

import scipy.sparse

from .._model.differences import typical_length
from .._model.model import Model
from .._model.options import Options
from .._model.result import Status
from .diagnosis import difference_fault, residual_fault
from .iteration import Method
from .state import State

# An objective that has fallen this many times its first size, or an x that has grown so, has no limit.
_ENDLESS = 1e15
# Up to this many variables a curvature probe is cheap with any projector.
_CHEAP_PROBE = 200
# After this many steps in a row cast doubt on the derivatives, they are checked by differences.
_DOUBTS = 6


@dataclass(frozen=True)
class Ending:
    status: Status
    detail: str = ""


class Referee:
    def __init__(self, method: Method, model: Model, options: Options) -> None:
        self._method, self._model, self._options = method, model, options
        self._escaping_from: object = None

    def assess(self, state: State) -> Ending | None:
        """The ending that the iterate itself calls for, if any."""
        point = state.point
        if point.meets(self._options.tol):
            return None if self._at_saddle(state) else self.verified(state)
        if state.controls.doubts >= _DOUBTS and self._method.rules.safeguards:
            state.controls.doubts = 0
            if fault := difference_fault(point, self._model, self._options.tol):
                return Ending(Status.BAD_DERIVATIVES, fault)
        return Ending(Status.UNBOUNDED) if self._unbounded(state) else None

    def verified(self, state: State) -> Ending:
        """Success, unless the derivatives behind it are wrong."""
        point, tol = state.point, self._options.tol
        fault = residual_fault(point, self._model, tol)
        if fault is None and state.controls.doubts:
            fault = difference_fault(point, self._model, tol)
        return Ending(Status.BAD_DERIVATIVES, fault) if fault else Ending(Status.CONVERGED)

    def explain(self, state: State) -> Ending:
        """Why no step can be taken."""
        point, controls, tol = state.point, state.controls, self._options.tol
        if point.meets(tol):
            return self.verified(state)
        fault = difference_fault(point, self._model, tol)
        if fault:
            return Ending(Status.BAD_DERIVATIVES, fault)
        if controls.non_finite:
            return Ending(Status.NON_FINITE, controls.non_finite)
        if controls.restoring_from and point.values.violation > 100 * point.noise:
            return Ending(Status.INFEASIBLE)
        return Ending(Status.STALLED)

    def _unbounded(self, state: State) -> bool:
        values, controls = state.point.values, state.controls
        fall = controls.first_f - values.f
        far = self._model.space.norm(values.x) > _ENDLESS * controls.first_length
        deep = fall > 1e5 * _ENDLESS * max(abs(controls.first_f), 1.0)
        feasible = values.tested_violation <= max(self._options.tol, 1e10 * state.point.noise)
        return fall > 0 and (far or deep) and feasible

    def _wants_probe(self, state: State) -> bool:
        point, choice = state.point, self._options.check_curvature
        if choice is not None or not self._method.rules.safeguards:
            return bool(choice)
        if point.projector.full_rank and not point.projector.dimension:
            return False
        if point.projector.exact or self._model.space.dimension <= _CHEAP_PROBE:
            return True
        # Cause for suspicion: no curvature was ever seen, some was negative, or the Hessian shows some.
        if not 0 < state.controls.min_curvature < float("inf"):
            return True
        matrix = self._method.lineariser.hessian(point).matrix
        return matrix is not None and bool(scipy.sparse.csr_array(matrix).diagonal().min() < 0)

    def _at_saddle(self, state: State) -> bool:
        """Whether negative curvature could still carry the gradient above tol within a step."""
        point, controls = state.point, state.controls
        if not self._wants_probe(state):
            return False
        controls.restoring_from = 0.0
        curvatures = self._method.composer(state).probe().curvatures
        if not curvatures.size:
            return False
        least = float(curvatures[0])
        controls.min_curvature = min(controls.min_curvature, least)
        reach = typical_length(self._model.space, point.values.x)
        if self._escaping_from is point:
            reach = min(reach, controls.radius or reach)
        noise = (1e-6 if point.projector.exact else 1e-4) * float(abs(curvatures).max())
        if -least <= max(noise, 30 * self._options.tol / reach):
            return False
        if self._escaping_from is not point and self._method.rules.safeguards:
            controls.sigma = controls.radius = 0.0  # Their scales came from gradients, and there is none here.
            state.anchor, controls.debts = None, 0
        self._escaping_from = point
        return True
