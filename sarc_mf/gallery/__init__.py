"""Ready PDE-constrained problems of any size. Each function takes the grid size and returns a `Case`."""

from collections.abc import Callable

from ._burgers import burgers
from ._case import Case
from ._control import boundary_control, convection, semilinear2d, semilinear3d
from ._inverse import inverse_diffusion

__all__ = [
    "CASES",
    "Case",
    "boundary_control",
    "burgers",
    "convection",
    "inverse_diffusion",
    "semilinear2d",
    "semilinear3d",
]

CASES: dict[str, Callable[..., Case]] = {
    build.__name__: build
    for build in (semilinear2d, semilinear3d, boundary_control, convection, inverse_diffusion, burgers)
}
