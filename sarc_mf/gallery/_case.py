"""What the gallery's problems share: their record, their grids, on which the first index runs along x₁, and plots."""

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._api.problem import Problem
from .._api.result import Result, new_figure
from .._linalg.blocks.solver import BlockSolver
from .._linalg.device import HOST
from .._linalg.operators.base import MatrixOperator, narrow_indices
from .._linalg.space import SparseMatrix, Vector, space_like
from .._linalg.team import Work


class Picture(NamedTuple):
    """One panel of a plot: a field whose first index runs to the right."""

    title: str
    field: Vector
    axes: tuple[str, str] = ("x₁", "x₂")
    colours: str | None = None  # The name of a colour map.
    extent: tuple[float, ...] = (0, 1, 0, 1)
    mesh: Vector | None = None  # The place of each value, if the grid is bent.
    flow: tuple[Vector, Vector] | None = None  # A vector field, for streamlines.
    marks: Vector | None = None  # Points, one to a row.
    span: tuple[float, float] | None = None  # The values at the ends of the colour map.


@dataclass(frozen=True, eq=False)
class Case:
    """A ready problem. It can be pickled, and so sent to a process pool.

    Attributes
    ----------
    problem : Problem
        With all its derivatives and metrics.
    x0 : array
        The start.
    state_shape, control_shape : tuple
        The shapes of the two grids.
    axes : pair of str
        What their first two indices run along.
    pictures : function or None
        What the command line draws of x, if not those two fields.
    """

    problem: Problem
    x0: Vector
    state_shape: tuple[int, ...]
    control_shape: tuple[int, ...]
    axes: tuple[str, str] = ("x₁", "x₂")
    pictures: Callable[[Vector], list[Picture]] | None = None

    def fields(self, x: Vector) -> tuple[Vector, Vector]:
        """The state and the control in x, shaped as their grids."""
        states = math.prod(self.state_shape)
        return x[:states].reshape(self.state_shape), x[states:].reshape(self.control_shape)


# With a dozen entries for each, sparse matrices still have 32-bit indices. A solve takes about 1 kB a point.
_MOST_POINTS = 25_000_000


def problem_of(model: Any, metric: Any, multiplier_metric: Any) -> Problem:
    """From an object's five methods. Unlike closures, those can be pickled and sent to another process."""
    functions = model.objective, model.gradient, model.constraints, model.jacobian, model.hessian
    return Problem(*functions, metric=metric, multiplier_metric=multiplier_metric)


def check_parameters(size: int, dimension: int = 2, weight: int = 1, **positive: float) -> None:
    if not isinstance(size, numbers.Integral) or size < 2:
        raise ValueError(f"size is {size!r}; expected a whole number >= 2")
    if size > (largest := int((_MOST_POINTS / weight) ** (1 / dimension) + 1e-9)):
        raise ValueError(f"size is {size}; expected at most {largest}, as a larger problem needs over 25 GB")
    for name, value in positive.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} is {value!r}; expected a positive number")


def interior_points(size: int, dimension: int) -> tuple[float, list[Vector]]:
    """The spacing and the broadcastable coordinates of the unit cube's interior grid points."""
    h = 1 / (size + 1)
    return h, list(np.meshgrid(*[h * np.arange(1, size + 1)] * dimension, indexing="ij", sparse=True))


def along(line: SparseMatrix, axis: int, dimension: int, across: SparseMatrix) -> SparseMatrix:
    """A one-dimensional operator along `axis`, times `across` along every other axis."""
    factors = [line if k == axis else across for k in range(dimension)]
    product = functools.reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), factors)
    return narrow_indices(scipy.sparse.csr_array(product))


def differences(size: int) -> SparseMatrix:
    """The size + 1 differences of a line of values with a zero at each end."""
    return scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(size + 1, size), format="csr")


def laplacian(size: int, dimension: int) -> SparseMatrix:
    """The negative Laplacian times h², with zero boundary values."""
    line, identity = differences(size).T @ differences(size), scipy.sparse.eye_array(size)
    return sum(along(line, axis, dimension, identity) for axis in range(dimension))


def inner(a: Vector, b: Vector) -> float:
    """A sum of products. A long one is taken without the host's BLAS, so that its threads stay asleep."""
    return space_like(a).pair(a, b)


def scaled_rows(factors: Vector, matrix: SparseMatrix) -> SparseMatrix:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def solved(matrix: SparseMatrix, rhs: Vector) -> Vector:
    solver = BlockSolver(Work())
    solver.use(MatrixOperator(matrix.sorted_indices()))
    return solver.solve(rhs, 1e-12)


def _default_pictures(case: Case, x: Vector) -> list[Picture]:
    pictures = []
    for field, name in zip(case.fields(x), ("state", "control"), strict=True):
        if field.ndim == 3:
            layer = field.shape[2] // 4
            name, field = f"{name} at x₃ = {(layer + 1) / (field.shape[2] + 1):.2f}", field[:, :, layer]
        pictures.append(Picture(name, field, case.axes))
    return pictures


def _draw(figure: Any, axes: Any, picture: Picture) -> None:
    field = picture.field
    if field.ndim == 1:
        axes.plot(np.linspace(0, 4, field.size, endpoint=False), field)
        axes.set(title=picture.title, xlabel="distance along the boundary")
        return
    top, colours = abs(field).max(), dict[str, Any](cmap=picture.colours)
    if field.min() < -0.05 * top and field.max() > 0.05 * top:
        colours = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    if picture.span is not None:
        colours |= {"vmin": picture.span[0], "vmax": picture.span[1]}
    if picture.mesh is None:
        image = axes.imshow(field.T, origin="lower", extent=picture.extent, **colours)
    else:
        image = axes.pcolormesh(*picture.mesh.T.swapaxes(1, 2), field, shading="gouraud", **colours)
        axes.set_aspect("equal")
    figure.colorbar(image, location="right" if np.diff(axes.get_xlim()) < 2 else "bottom")
    if picture.flow is not None:
        centres = (np.arange(len(field)) + 0.5) / len(field)
        axes.streamplot(centres, centres, *(each.T for each in picture.flow), color="k", linewidth=0.5, arrowsize=0.7)
    if picture.marks is not None:
        axes.plot(*picture.marks.T, "k.", markersize=3)
    axes.set(title=picture.title, xlabel=picture.axes[0], ylabel=picture.axes[1])


def plot_solution(case: Case, result: Result, title: str) -> Any:
    """A figure of the solution and the convergence."""
    x = HOST.array(result.x)
    pictures = case.pictures(x) if case.pictures else _default_pictures(case, x)
    figure = new_figure(figsize=(4 * (len(pictures) + 1), 3.7))
    *panels, last = figure.subplots(1, len(pictures) + 1)
    for axes, picture in zip(panels, pictures, strict=True):
        _draw(figure, axes, picture)
    result.plot(last).set_title("convergence")
    figure.suptitle(f"{title}: {result.x.size:,} variables, {result.status.value}, objective {result.fun:.10g}")
    return figure
