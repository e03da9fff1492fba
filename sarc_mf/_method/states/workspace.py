"""The subproblems at the current point, kept from one iteration to the next."""

from ..._data.frozen import replace
from ..points.point import Point
from ..points.programme import with_model_step
from ..steps.subproblems import Subproblems
from .state import State


class Workspace:
    """A cache. All of it can be made again from the state."""

    def __init__(self) -> None:
        self._subproblems: Subproblems | None = None

    def clear(self) -> None:
        self._subproblems = None

    def keep_only(self, point: Point) -> None:
        """Free the Lanczos bases of other points."""
        if self._subproblems is not None and self._subproblems.point is not point:
            self.clear()

    def subproblems(self, state: State) -> tuple[State, Subproblems]:
        """Algorithm 1's, and the state with its Hessian evaluated."""
        point = state.lineariser.with_hessian(state.point)
        if point.minimises_model and not point.meets_tol:
            point = with_model_step(point, may_refine=True)
        state = replace(state, point=point, forcing=state.forcing.at(point))
        if self._subproblems is None or self._subproblems.point is not point:
            self._subproblems = Subproblems(point, state.forcing.tolerances(point), state.lineariser.planner)
        return state, self._subproblems
