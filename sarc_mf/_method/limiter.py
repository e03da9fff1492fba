"""The seam through which a layer above limits the steps from a point."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._linalg.choice.candidate import Hints
from .._linalg.projectors.base import Newton, Projector
from .._linalg.spaces.vectors import Vector

if TYPE_CHECKING:
    from .step import Predictor, Step


class StepLimiter:
    """This base leaves every step alone."""

    newton: Newton | None = None  # A rough Newton step, if the limiter has had to find one.

    def hints(self, hints: Hints) -> Hints:
        """What the projector is told, which includes the norm that steps are measured in."""
        return hints

    def loosest_forcing(self, projector: Projector) -> float | None:
        """The loosest forcing term at which this projector's steps are fit to be limited, if they will be."""
        return None

    def clip(self, step: Vector) -> Vector:
        """The nearest step that is allowed."""
        return step

    def limit(self, step: Step, predictor: Predictor, allowed_drift: float, price: float) -> Step:
        """An allowed step in place of this one, with its predictions. `price` weighs the violation against f."""
        return step


UNLIMITED = StepLimiter()
