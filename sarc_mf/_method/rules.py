"""The two assemblies of the method's parts."""

from dataclasses import dataclass

from .merit import AdaptiveMerit
from .paper import PaperControl, PaperMerit
from .parts import MeritFunction, StepControl
from .remedies import (
    Remedy,
    allow_for_noise,
    begin_restoration,
    change_projector,
    drop_quasi_newton,
    measure_noise,
    sharpen_differences,
)
from .restoration import restart_with_newton, step_along_flat_direction
from .step_control import RadiusControl


@dataclass(frozen=True)
class Rules:
    control: type[StepControl]
    merit: type[MeritFunction]
    remedies: tuple[Remedy, ...]  # Tried in order when no step can be taken.
    literal: bool  # See `Lineariser`.
    check_curvature: bool | None  # What stands for the option of that name when it is left open.


RULES = {
    "paper": Rules(PaperControl, PaperMerit, remedies=(), literal=True, check_curvature=False),
    "default": Rules(
        RadiusControl,
        AdaptiveMerit,
        remedies=(
            sharpen_differences,
            drop_quasi_newton,
            allow_for_noise,
            measure_noise,
            change_projector,
            begin_restoration,
            step_along_flat_direction,
            restart_with_newton,
        ),
        literal=False,
        check_curvature=None,
    ),
}
