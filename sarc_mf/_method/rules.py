"""The two assemblies of the method's parts."""

from dataclasses import dataclass

from .acceptance import Funnel
from .paper import PaperControl, PaperMerit
from .parts import MeritFunction, StepControl
from .remedies import (
    Remedy,
    change_projector,
    drop_quasi_newton,
    measure_noise,
    sharpen_differences,
)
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
        Funnel,
        remedies=(
            sharpen_differences,
            drop_quasi_newton,
            measure_noise,
            change_projector,
        ),
        literal=False,
        check_curvature=None,
    ),
}
