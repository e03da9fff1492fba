"""Control of heat in time."""

import functools

import numpy as np
import scipy.sparse

from .._linalg.spaces.vectors import Vector
from ._case import Case, Picture, check_parameters
from ._control import Tracking
from ._grid import differences, interior_points, laplacian


def _pictures(size: int, x: Vector) -> list[Picture]:
    state, control = x.reshape(2, size, size, size)
    times = [size // 3 - (size > 2), 2 * size // 3 - 1]
    fields = [("temperature", state, "inferno"), ("heating", control, None)]
    return [
        Picture(f"{name} at t = {(k + 1) / size:.2f}", field[k], colours=colours)
        for k in times
        for name, field, colours in fields
    ]


def heat(size: int = 32, *, beta: float = 1e-4) -> Case:
    """The heating that leads a hot spot once round a plate, under yₜ − 0.1 Δy + y³ = u.

    `size` implicit Euler steps to t = 1 from a cold plate, all at once, on size² interior points with zero boundary
    values. The objective is ½‖y − y_d‖² + β/2 ‖u‖² over space and time.
    """
    check_parameters(size, 3, beta=beta)
    h, (x1, x2) = interior_points(size, 2)
    angles, plate = 2 * np.pi * np.arange(1, size + 1)[:, None, None] / size, scipy.sparse.eye_array(size * size)
    target = np.exp(-((x1 - 0.5 - np.cos(angles) / 4) ** 2 + (x2 - 0.5 - np.sin(angles) / 4) ** 2) / 0.15**2)
    stepping = scipy.sparse.kron(h * h * differences(size)[:-1], plate)
    diffusion, mass = scipy.sparse.kron(scipy.sparse.eye_array(size), 0.1 / size * laplacian(size, 2)), h * h / size
    masses = np.full(target.size, mass)
    model = Tracking(stepping + diffusion, scipy.sparse.diags_array(masses), masses, masses, target.ravel(), beta)
    pictures = functools.partial(_pictures, size)
    return Case(model.problem(), np.zeros(2 * target.size), target.shape, target.shape, ("t", "x₁"), pictures)
