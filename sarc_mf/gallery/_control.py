"""Optimal control of diffusion: semilinear, in time, and fractional."""

import functools
import math
from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.sparse

from .._api.problem import Problem, StateControlJacobian
from .._data.convert import Products
from .._linalg.device import Device, device_named, device_of, is_on_gpu
from .._linalg.operators.base import Split, narrow_indices, rows_of, with_data
from .._linalg.operators.gpu import sparse_operator
from .._linalg.space import Map, SparseMatrix, Vector, combined, copied, formula, zeros_like
from ._case import Case, Picture, along, check_parameters, differences, inner, interior_points, laplacian, problem_of


@formula
def _weighted_error(x: Vector, desired: Vector, weights: Vector) -> Vector:
    return weights * (x - desired)


@formula
def _balance(y: Vector, mass: Vector, flux: Vector, supply: Vector) -> Vector:
    return flux + mass * y * y * y + supply


@formula
def _reaction(y: Vector, mass: Vector) -> Vector:
    return 3 * mass * y * y


@formula
def _state_curvature(y: Vector, mass: Vector, multipliers: Vector) -> Vector:
    return mass - 6 * mass * y * multipliers


class Tracking:
    """min ½‖y − target‖² + β/2 ‖u‖² subject to stiffness·y + mass·y³ = source·u, with lumped masses."""

    def __init__(
        self,
        stiffness: SparseMatrix,
        source: SparseMatrix,
        mass: Vector,
        control_mass: Vector,
        target: Vector,
        beta: float,
        device: Device,
    ) -> None:
        stiffness = narrow_indices(scipy.sparse.csr_array(stiffness))
        stiffness.sum_duplicates()
        self._m, self._mass, self._control_mass = mass.size, device.array(mass), device.array(control_mass)
        self._desired = device.array(np.concatenate([target, np.zeros(control_mass.size)]))
        self._stiffness = sparse_operator(device.csr(stiffness))
        self._control = sparse_operator(device.csr(-scipy.sparse.csr_array(source)))
        self._diagonal = device.array(np.flatnonzero(stiffness.indices == rows_of(stiffness)))
        self._stiffness_diagonal = self._stiffness.diagonal()
        self._weights = np.concatenate([self._mass, beta * self._control_mass])
        places = device.xp.arange(self._weights.size + 1, dtype=np.int32)
        self._curvature = device.sparse.csr_array((self._weights, places[:-1], places), shape=(places.size - 1,) * 2)

    def objective(self, x: Vector) -> float:
        return inner(_weighted_error(x, self._desired, self._weights), combined(np.subtract, x, self._desired)) / 2

    def gradient(self, x: Vector) -> Vector:
        return _weighted_error(x, self._desired, self._weights)

    def constraints(self, x: Vector) -> Vector:
        y, u = x[: self._m], x[self._m :]
        return _balance(y, self._mass, self._stiffness.apply(y), self._control.apply(u))

    def jacobian(self, x: Vector) -> StateControlJacobian:
        stiffness, reaction = self._stiffness.own, _reaction(x[: self._m], self._mass)
        data = copied(stiffness.data)
        data[self._diagonal] = self._stiffness_diagonal + reaction
        return StateControlJacobian(with_data(stiffness, data), self._control.own)

    def hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix:
        split = Split(slice(self._m), slice(self._m, None))
        data = split.join(_state_curvature(x[split.state], self._mass, multipliers), self._weights[split.control])
        return with_data(self._curvature, data)

    def problem(self) -> Problem:
        return problem_of(self, np.concatenate([self._mass, self._control_mass]), self._mass)

    def start(self) -> Vector:
        return zeros_like(self._weights)


def _distributed(operator: SparseMatrix, cell: float, target: Vector, beta: float, device: Device) -> Case:
    mass = np.full(target.size, cell)
    model = Tracking(cell * operator, scipy.sparse.diags_array(mass), mass, mass, target.ravel(), beta, device)
    return Case(model.problem(), model.start(), target.shape, target.shape)


def _semilinear(size: int, dimension: int, beta: float, device: Device) -> Case:
    check_parameters(size, dimension, beta=beta)
    h, points = interior_points(size, dimension)
    target = np.exp(2 * points[0])
    for coordinate in points:
        target = target * np.sin(2 * np.pi * coordinate)
    return _distributed(laplacian(size, dimension) / h**2, h**dimension, target, beta, device)


def semilinear2d(size: int = 64, *, beta: float = 1e-4, device: str = "cpu") -> Case:
    """Distributed control of −Δy + y³ = u on the unit square.

    The five-point scheme on size² interior points, with zero boundary values. The objective is
    ½‖y − y_d‖² + β/2 ‖u‖², with y_d = exp(2x₁) sin(2πx₁) sin(2πx₂).
    """
    return _semilinear(size, 2, beta, device_named(device))


def semilinear3d(size: int = 16, *, beta: float = 1e-4, device: str = "cpu") -> Case:
    """Distributed control of −Δy + y³ = u on the unit cube.

    As `semilinear2d`, with the seven-point scheme and a further factor sin(2πx₃) in y_d.
    """
    return _semilinear(size, 3, beta, device_named(device))


def convection(size: int = 64, *, beta: float = 1e-3, diffusion: float = 1e-3, device: str = "cpu") -> Case:
    """Distributed control of −εΔy + w·∇y + y³ = u in a strong circulating wind.

    First-order upwind differences on size² interior points, with zero boundary values. The wind
    turns about the centre of the unit square with speed up to 2, and y_d is a bump off the centre.
    ε is the `diffusion`.
    """
    check_parameters(size, beta=beta, diffusion=diffusion)
    h, (x1, x2) = interior_points(size, 2)
    s, t = 2 * x1 - 1, 2 * x2 - 1
    operator, identity = diffusion / h**2 * laplacian(size, 2), scipy.sparse.eye_array(size)
    for axis, wind in enumerate([2 * t * (1 - s * s), -2 * s * (1 - t * t)]):
        for part, line in [
            (np.maximum(wind, 0), differences(size)[:-1]),
            (np.minimum(wind, 0), differences(size)[1:]),
        ]:
            operator = operator + scipy.sparse.diags_array(part.ravel() / h) @ along(line, axis, 2, identity)
    target = np.exp(-40 * ((x1 - 0.35) ** 2 + (x2 - 0.6) ** 2))
    return _distributed(operator, h * h, target, beta, device_named(device))


def boundary_control(size: int = 64, *, beta: float = 1e-3, device: str = "cpu") -> Case:
    """Neumann boundary control of −Δy + y + y³ = 0 on the unit square.

    Finite volumes on size² points, the boundary included, with ∂y/∂n = u on all four sides. The
    control is listed anticlockwise from the origin, and y_d = 1 + x₁ sin(2πx₂).
    """
    check_parameters(size, beta=beta)
    h, line = 1 / (size - 1), np.linspace(0, 1, size)
    widths = np.full(size, h)
    widths[[0, -1]] /= 2
    mass, edges = np.outer(widths, widths).ravel(), differences(size)[1:-1]
    stiffness = sum(along(edges.T @ edges / h, axis, 2, scipy.sparse.diags_array(widths)) for axis in range(2))
    nodes = np.arange(size * size).reshape(size, size)
    ring = np.concatenate([nodes[:-1, 0], nodes[-1, :-1], nodes[:0:-1, -1], nodes[0, :0:-1]])
    arcs = np.full(ring.size, h)
    source = scipy.sparse.csr_array((arcs, (ring, np.arange(ring.size))), shape=(mass.size, ring.size))
    target = 1 + np.outer(line, np.sin(2 * np.pi * line)).ravel()
    model = Tracking(stiffness + scipy.sparse.diags_array(mass), source, mass, arcs, target, beta, device_named(device))
    return Case(model.problem(), model.start(), (size, size), (ring.size,))


def _limited(case: Case, state: tuple[float, float], control: tuple[float, float]) -> Case:
    sizes = [math.prod(case.state_shape), math.prod(case.control_shape)]
    lower, upper = (device_of(case.x0).array(np.repeat(side, sizes)) for side in zip(state, control, strict=True))
    return replace(case, problem=replace(case.problem, bounds=(lower, upper)))


def bounded_control(size: int = 64, *, beta: float = 1e-4, device: str = "cpu") -> Case:
    """`semilinear2d` with −25 ≤ u ≤ 40."""
    return _limited(semilinear2d(size, beta=beta, device=device), (-np.inf, np.inf), (-25.0, 40.0))


def bounded_state(size: int = 64, *, beta: float = 1e-4, device: str = "cpu") -> Case:
    """`semilinear2d` with the state constraint y ≤ 0.6."""
    return _limited(semilinear2d(size, beta=beta, device=device), (-np.inf, 0.6), (-np.inf, np.inf))


def maurer_mittelmann(size: int = 64, *, beta: float = 1e-3, device: str = "cpu") -> Case:
    """Control of −Δy − y + y³ = u with bounds on both: y ≤ 0.185 and 1.5 ≤ u ≤ 4.5.

    Example 1 of Maurer and Mittelmann (2001), on size² interior points with zero boundary values.
    The target is y_d = 1 + 2 (x₁ (x₁ − 1) + x₂ (x₂ − 1)).
    """
    check_parameters(size, beta=beta)
    h, (x1, x2) = interior_points(size, 2)
    operator = laplacian(size, 2) / h**2 - scipy.sparse.eye_array(size * size)
    case = _distributed(operator, h * h, 1 + 2 * (x1 * (x1 - 1) + x2 * (x2 - 1)), beta, device_named(device))
    return _limited(case, (-np.inf, 0.185), (1.5, 4.5))


def _pictures(size: int, x: Vector) -> list[Picture]:
    state, control = x.reshape(2, size, size, size)
    times = [size // 3 - (size > 2), 2 * size // 3 - 1]
    fields = [("temperature", state, "inferno"), ("heating", control, None)]
    return [
        Picture(f"{name} at t = {(k + 1) / size:.2f}", field[k], colours=colours)
        for k in times
        for name, field, colours in fields
    ]


def heat(size: int = 32, *, beta: float = 1e-4, device: str = "cpu") -> Case:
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
    source = scipy.sparse.diags_array(masses)
    model = Tracking(stepping + diffusion, source, masses, masses, target.ravel(), beta, device_named(device))
    pictures = functools.partial(_pictures, size)
    return Case(model.problem(), model.start(), target.shape, target.shape, ("t", "x₁"), pictures)


class _Fractional:
    def __init__(self, size: int, beta: float, order: float, device: Device) -> None:
        self._size, self._m, self.cell = size, size * size, 1 / size**2
        waves = 2 * np.pi * scipy.fft.fftfreq(size, 1 / size)
        self._symbol = device.array(1 + np.add.outer(waves**2, waves[: size // 2 + 1] ** 2) ** order)
        x1, x2 = np.meshgrid(*2 * [2 * np.pi * np.arange(size) / size], indexing="ij")
        target = np.exp(-np.cos(x1) - 1) * np.sin(x2 + np.sin(x1))
        self._desired = device.array(np.append(2 * target, np.zeros(self._m)))
        self._weights = device.array(self.cell * np.repeat([1.0, beta], self._m))
        self._control = device.csr(scipy.sparse.diags_array(np.full(self._m, -self.cell), format="csr"))
        self._identity = device.csr(scipy.sparse.eye_array(2 * self._m, format="csr"))

    def _filtered(self, symbol: Vector, field: Vector) -> Vector:
        shape, fft = (self._size, self._size), np.fft if is_on_gpu(field) else scipy.fft
        return fft.irfft2(symbol * fft.rfft2(field.reshape(shape)), shape).ravel()

    def _operator(self, product: Map) -> Products:
        return Products((self._m, self._m), product, product)

    def objective(self, x: Vector) -> float:
        return inner(self._weights * (x - self._desired), x - self._desired) / 2

    def gradient(self, x: Vector) -> Vector:
        return self._weights * (x - self._desired)

    def constraints(self, x: Vector) -> Vector:
        y, u = np.split(x, 2)
        return self.cell * (self._filtered(self._symbol, y) + y * y * y - u)

    def jacobian(self, x: Vector) -> StateControlJacobian:
        reaction = 3 * np.square(x[: self._m])
        state = self._operator(lambda v: self.cell * (self._filtered(self._symbol, v) + reaction * v))
        inverse = 1 / (self.cell * (self._symbol + float(reaction.sum()) / self._m))
        return StateControlJacobian(state, self._control, self._operator(lambda r: self._filtered(inverse, r)))

    def hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix:
        data = self._weights.copy()
        data[: self._m] -= 6 * self.cell * x[: self._m] * multipliers
        return with_data(self._identity, data)


def spectral(size: int = 64, *, beta: float = 1e-3, order: float = 0.5, device: str = "cpu") -> Case:
    """Distributed control of (−Δ)ˢy + y + y³ = u on the periodic unit square, with s = `order`.

    Fourier collocation on size² points. The state block is an operator with no sparse form, and the
    same equation with the mean of 3y² preconditions it.
    """
    check_parameters(size, beta=beta, order=order)
    model = _Fractional(size, beta, order, place := device_named(device))
    metric = place.xp.full(2 * size * size, model.cell)
    return Case(problem_of(model, metric, metric[: size * size]), zeros_like(metric), (size, size), (size, size))
