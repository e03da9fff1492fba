"""The seam through which a layer above limits the steps from a point."""

from typing import Protocol

from ..._data.box import Box
from ..._data.values import Values
from ..._linalg.plan.hints import Hints
from ..._linalg.projectors.base import KKTStep, Projector
from ..._linalg.spaces.vectors import Vector
from .step import Step


class Predictions(Protocol):
    """What a limiter may ask of the model at its point."""

    values: Values

    def predicted(self, step: Step) -> tuple[Step, Vector]: ...

    def returned(self, step: Step, error: Vector, allowed: float) -> Step: ...


class StepLimiter:
    """This base leaves every step alone."""

    newton: KKTStep | None = None  # A rough Newton step, if the limiter has had to find one.

    def hints(self, hints: Hints) -> Hints:
        """What the projector is told, which includes the norm that steps are measured in."""
        return hints

    def loosest_forcing(self, projector: Projector) -> float | None:
        """The loosest forcing term at which this projector's steps are fit to be limited, if they will be."""
        return None

    def ranges(self, values: Values) -> tuple[Box | None, Box]:
        """The steps that are allowed in the user's variables, and the changes that would make the constraints hold."""
        return None, Box(-values.c, -values.c)

    def with_slacks(self, values: Values, step: Vector, change: Vector) -> tuple[Vector, Vector]:
        """From such a step and its change of the constraints: the NLP's step, and what that leaves of its c."""
        return step, values.c + change

    def clip(self, step: Vector) -> Vector:
        """The nearest step that is allowed."""
        return step

    def limit(self, step: Step, predictor: Predictions, allowed_drift: float, violation_weight: float) -> Step:
        """An allowed step in place of this one, with its predictions. The merit is f + weight · violation."""
        return step


UNLIMITED = StepLimiter()
