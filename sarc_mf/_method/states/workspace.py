"""The subproblems at the current point, kept from one iteration to the next."""

from ..points.point import Point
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

    def subproblems(self, state: State) -> Subproblems:
        """The state's point has been prepared."""
        point = state.point
        if self._subproblems is None or self._subproblems.point is not point:
            self._subproblems = Subproblems(point, state.forcing.tolerances(point), state.lineariser.planner)
        return self._subproblems
