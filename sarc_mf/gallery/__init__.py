"""Ready PDE-constrained problems of any size. Each function returns a `Case`.

Each takes `size`, the number of grid points a side, and `beta`, the weight of the regularisation.
Those of scalar control, and `spectral`, also take `device`, which is "cpu" or "gpu".
`CASES` is a dict of them all, by name.
"""

from collections.abc import Callable

from ._case import Case
from ._continua import elasticity3d, navier_stokes
from ._control import (
    boundary_control,
    bounded_control,
    bounded_state,
    convection,
    heat,
    maurer_mittelmann,
    semilinear2d,
    semilinear3d,
    spectral,
)
from ._inverse import heat_sink, inverse_diffusion, positive_diffusion, resistivity
from ._waves import burgers, seismic

__all__ = [
    "CASES",
    "Case",
    "boundary_control",
    "bounded_control",
    "bounded_state",
    "burgers",
    "convection",
    "elasticity3d",
    "heat",
    "heat_sink",
    "inverse_diffusion",
    "maurer_mittelmann",
    "navier_stokes",
    "positive_diffusion",
    "resistivity",
    "seismic",
    "semilinear2d",
    "semilinear3d",
    "spectral",
]

CASES: dict[str, Callable[..., Case]] = {
    build.__name__: build
    for build in (
        semilinear2d,
        semilinear3d,
        boundary_control,
        convection,
        inverse_diffusion,
        burgers,
        spectral,
        bounded_control,
        bounded_state,
        positive_diffusion,
        maurer_mittelmann,
        navier_stokes,
        elasticity3d,
        heat,
        resistivity,
        heat_sink,
        seismic,
    )
}
