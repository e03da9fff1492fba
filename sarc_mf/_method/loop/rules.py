"""The two assemblies of the method's parts."""

from dataclasses import dataclass

from ..acceptance.funnel import Funnel
from ..acceptance.paper import PaperControl, PaperMerit
from ..acceptance.parts import MeritFunction, StepControl
from ..acceptance.step_control import RadiusControl
from .remedies import Remedy, change_projector, drop_quasi_newton, measure_noise, sharpen_differences, turn_to_newton


@dataclass(frozen=True)
class Rules:
    control: type[StepControl]
    merit: type[MeritFunction]
    remedies: tuple[Remedy, ...]  # Tried in order when no step can be taken.
    check_curvature: bool | None  # What stands for the option of that name when it is left open.


RULES = {
    "paper": Rules(PaperControl, PaperMerit, remedies=(), check_curvature=False),
    "default": Rules(
        RadiusControl,
        Funnel,
        remedies=(
            sharpen_differences,
            drop_quasi_newton,
            measure_noise,
            turn_to_newton,
            change_projector,
        ),
        check_curvature=None,
    ),
}
