"""Control problems and an inversion as FEniCSx forms, on any number of ranks."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from sarc_mf import Problem
from sarc_mf.interop import from_dolfinx

with contextlib.suppress(ImportError):  # asv imports every module, also where FEniCSx is missing.
    import ufl
    from dolfinx import fem, mesh
    from mpi4py import MPI


def _unit_box(cells: int, dimension: int) -> Any:
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    return create(MPI.COMM_WORLD, *[cells] * dimension)


def _held(space: Any, where: Callable[[np.ndarray], np.ndarray] = lambda x: np.isfinite(x[0])) -> list[Any]:
    """Zero on that part of the boundary."""
    facet = space.mesh.topology.dim - 1
    dofs = fem.locate_dofs_topological(space, facet, mesh.locate_entities_boundary(space.mesh, facet, where))
    return [fem.dirichletbc(fem.Function(space), dofs)]


def _poisson(cells: int, dimension: int, target: Any, alpha: float, reach: float = 1.0) -> tuple[Any, ...]:
    """The first arguments of `from_dolfinx`. The control acts where the first coordinate is below `reach`."""
    space = fem.functionspace(_unit_box(cells, dimension), ("P", 1))
    (y, u, desired), v = (fem.Function(space) for _ in range(3)), ufl.TestFunction(space)
    desired.interpolate(target)
    source = u if reach == 1 else ufl.conditional(ufl.SpatialCoordinate(space.mesh)[0] < reach, u, 0)
    residual = (ufl.inner(ufl.grad(y), ufl.grad(v)) - source * v) * ufl.dx
    return ((y - desired) ** 2 + alpha * u**2) / 2 * ufl.dx, residual, y, u, _held(space)


def _waves(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1])


def box(cells: int, dimension: int = 2) -> Problem:
    """Poisson control, between bounds that vary in space."""
    bounds = (lambda x: 50 * (x[0] - 1)), (lambda x: 50 * x[0])
    return from_dolfinx(*_poisson(cells, dimension, _waves, 1e-6), bounds=bounds)


def state_bound(cells: int, dimension: int = 2, budget: float | None = None) -> Problem:
    """Poisson control with y ≤ 0.1, and perhaps a limit on the control's integral."""
    *_, y, u, _ = arguments = _poisson(cells, dimension, lambda x: np.sin(2 * np.pi * x[0] * x[1]), 1e-3)
    sides = [] if budget is None else [(u * ufl.dx, None, budget)]
    return from_dolfinx(*arguments, bounds={y: (None, 0.1)}, side_constraints=sides)


def half_controlled(cells: int, dimension: int = 2) -> Problem:
    """Poisson control on half of the domain, with a weak regulariser."""
    return from_dolfinx(*_poisson(cells, dimension, _waves, 1e-8, reach=0.5))


def inversion(cells: int) -> Problem:
    """The logarithm of a conductivity in P1, from a potential in P2."""
    square = _unit_box(cells, 2)
    space, coefficients = (fem.functionspace(square, ("P", degree)) for degree in (2, 1))
    y, m, v, x = fem.Function(space), fem.Function(coefficients), ufl.TestFunction(space), ufl.SpatialCoordinate(square)
    data, truth = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]), 0.5 * ufl.cos(np.pi * x[0]) * ufl.cos(np.pi * x[1])
    source, dx = -ufl.div(ufl.exp(truth) * ufl.grad(data)), ufl.dx(degree=4)
    objective = ((y - data) ** 2 + 1e-6 * (ufl.inner(ufl.grad(m), ufl.grad(m)) + m**2)) / 2 * dx
    residual = (ufl.exp(m) * ufl.inner(ufl.grad(y), ufl.grad(v)) - source * v) * dx
    return from_dolfinx(objective, residual, y, m, _held(space))


def elasticity(cells: int) -> Problem:
    """A body force that bends and twists a cube which is clamped on one face."""
    cube = _unit_box(cells, 3)
    space, x = fem.functionspace(cube, ("P", 1, (3,))), ufl.SpatialCoordinate(cube)
    y, force, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    stress = 2 * ufl.sym(ufl.grad(y)) + 1.5 * ufl.div(y) * ufl.Identity(3)
    gap = y - 0.1 * x[0] * ufl.as_vector([0, x[2] - 0.5, x[0] - x[1]])
    objective = (ufl.inner(gap, gap) + 1e-3 * ufl.inner(force, force)) / 2 * ufl.dx(degree=2)
    residual = (ufl.inner(stress, ufl.grad(v)) - ufl.inner(force, v)) * ufl.dx
    return from_dolfinx(objective, residual, y, force, _held(space, lambda x: np.isclose(x[0], 0)))
