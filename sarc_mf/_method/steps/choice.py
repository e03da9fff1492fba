"""Which kind of step a point gets, and the work that may change that by changing its linear solver."""

from ..._data.records import replace
from ..._linalg.formulations import Switch
from ..._linalg.projectors.base import Projector
from ..._linalg.team import SolveFailure
from ..hessians import Approximation
from ..linearise import Lineariser
from ..point import Point, Step
from ..state import State, Workspace
from ..subproblems import Subproblems
from .composite import Composite, StepMethod
from .newton import Newton, NoFactors
from .quasi_newton import QuasiNewton

_COMPOSITE = Composite()
_NEWTON = Newton()
_QUASI_NEWTON = QuasiNewton()


def method_of(model: Approximation | None, projector: Projector | None = None) -> StepMethod:
    """The one place that tells the kinds apart."""
    if model is not None and model.is_minimised:
        return _QUASI_NEWTON
    return _NEWTON if projector is not None and projector.holds_hessian else _COMPOSITE


def method_for(point: Point) -> StepMethod:
    return method_of(point.quasi_newton, point.projector)


def with_estimated_multipliers(lineariser: Lineariser, point: Point) -> Point:
    while True:
        try:
            return method_for(point).estimated_multipliers(lineariser, point)
        except Switch as switch:
            point = lineariser.switched(point, switch)
        except SolveFailure:
            if (fallback := lineariser.fallback(point)) is None:
                raise
            point = fallback


def with_multipliers_after(lineariser: Lineariser, old: Point, new: Point, step: Step) -> Point:
    method = method_for(new)
    carried = method.carried_multipliers(lineariser, old, new, step) if method is method_for(old) else None
    return with_estimated_multipliers(lineariser, new) if carried is None else carried


def prepared(lineariser: Lineariser, point: Point) -> Point:
    while True:
        try:
            return method_for(point).prepare(lineariser, point)
        except NoFactors:
            fallback = lineariser.fallback(point)
            assert fallback is not None
            point = with_estimated_multipliers(lineariser, fallback)


def subproblems_at(state: State, workspace: Workspace) -> tuple[State, Subproblems]:
    """With the state whose point is prepared for them."""
    point = prepared(state.lineariser, state.point)
    state = replace(state, point=point, forcing=state.forcing.at(point))
    return state, workspace.subproblems(state)
