"""Control of a continuum: steady flow, and elasticity."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from .._api.problem import StateControlJacobian
from .._linalg.space import SparseMatrix, Vector
from ._case import Case, Picture, along, check_parameters, differences, inner, problem_of, scaled_rows, solved

# The beam's length, in widths.
_LENGTH = 4
_GRAVITY = 0.01
# Lamé's constants, for Young's modulus 1 and Poisson's ratio 0.3.
_LAMBDA = 0.3 / (1.3 * 0.4)
_MU = 1 / 2.6


class _Cavity:
    """The MAC scheme. The state is the velocities across the inner faces along x₁ and x₂, and all pressures but one."""

    def __init__(self, size: int, beta: float, reynolds: float) -> None:
        self._size, self.cell, self.faces = size, 1 / size**2, 2 * size * (size - 1)
        self.states = m = self.faces + size * size - 1
        cells, lines, jump = scipy.sparse.eye_array(size), scipy.sparse.eye_array(size - 1), differences(size - 1)
        mean, walls = abs(jump) / 2, scipy.sparse.diags_array(np.r_[2.0, np.zeros(size - 2), 2.0])
        pick = scipy.sparse.eye_array(m, format="csr")
        components = pick[: self.faces // 2], pick[self.faces // 2 : self.faces]
        viscous = divergence = 0.0 * pick
        carried, carrying, spreads = [], [], []
        for axis, (own, other) in enumerate([components, components[::-1]]):
            stencil = along(jump.T @ jump, axis, 2, cells) + along(jump @ jump.T + walls, 1 - axis, 2, lines)
            viscous = viscous + own.T @ stencil @ own / reynolds
            outflow = along(jump, axis, 2, cells) @ own / size
            divergence = divergence + pick[self.faces :].T @ outflow[1:]
            # Momentum along this axis crosses the cells' centres, and the grid's inner nodes.
            centres = along(mean, axis, 2, cells) @ own
            carried += [centres, along(mean.T, 1 - axis, 2, lines) @ own]
            carrying += [centres, along(mean.T, axis, 2, lines) @ other]
            spreads += [-outflow.T, own.T @ along(jump, 1 - axis, 2, lines) / size]
        self._stokes, self._spread = (viscous - divergence - divergence.T).tocsr(), scipy.sparse.hstack(spreads, "csr")
        self._a, self._b = (scipy.sparse.vstack(each, "csr") for each in (carried, carrying))
        self._control, self._lid = (-self.cell * pick[: self.faces].T).tocsr(), np.zeros(m)
        self._lid[size - 1 : self.faces // 2 : size] = 2 / reynolds
        self._weights = self.cell * np.repeat([1.0, 0.0, beta], [self.faces, m - self.faces, self.faces])
        self._desired = np.concatenate([solved(self._stokes, self._lid), np.zeros(self.faces)])

    def objective(self, x: Vector) -> float:
        return inner(self.gradient(x), x - self._desired) / 2

    def gradient(self, x: Vector) -> Vector:
        return self._weights * (x - self._desired)

    def constraints(self, x: Vector) -> Vector:
        y, force = np.split(x, [self.states])
        return self._stokes @ y + self._spread @ ((self._a @ y) * (self._b @ y)) + self._control @ force - self._lid

    def jacobian(self, x: Vector) -> StateControlJacobian:
        y = x[: self.states]
        fluxes = scaled_rows(self._b @ y, self._a) + scaled_rows(self._a @ y, self._b)
        return StateControlJacobian(self._stokes + self._spread @ fluxes, self._control)

    def hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix:
        half = (self._a.T @ scaled_rows(self._spread.T @ multipliers, self._b)).tocsr()
        half.resize((x.size, x.size))
        return scipy.sparse.diags_array(self._weights, format="csr") - half - half.T

    def _picture(self, title: str, field: Vector) -> Picture:
        size, (first, second) = self._size, np.split(field, 2)
        u, v = np.pad(first.reshape(-1, size), ((1, 1), (0, 0))), np.pad(second.reshape(size, -1), ((0, 0), (1, 1)))
        centred = (u[1:] + u[:-1]) / 2, (v[:, 1:] + v[:, :-1]) / 2
        return Picture(title, np.hypot(*centred), colours="YlGnBu", flow=centred)

    def pictures(self, x: Vector) -> list[Picture]:
        return [self._picture("velocity", x[: self.faces]), self._picture("force", x[self.states :])]


def navier_stokes(size: int = 64, *, beta: float = 1e-2, reynolds: float = 100.0) -> Case:
    """The body force that makes the flow in a lid-driven cavity look like Stokes flow.

    −Δv/Re + ∇·(v v) + ∇p = u and ∇·v = 0 in the unit square, with v = (1, 0) on the top side. The MAC scheme on size²
    cells, with central convection and one pressure held at zero. The objective is ½‖v − v_Stokes‖² + β/2 ‖u‖².
    Re is `reynolds`.
    """
    check_parameters(size, beta=beta, reynolds=reynolds)
    model = _Cavity(size, beta, reynolds)
    m, n = model.states, model.states + model.faces
    problem = problem_of(model, np.full(n, model.cell), np.full(m, model.cell))
    return Case(problem, np.zeros(n), (m,), (model.faces,), pictures=model.pictures)


def _integrals(cells: int, h: float) -> dict[tuple[bool, bool], SparseMatrix]:
    """Of products of hat functions on a line, by whether the first and the second are differentiated."""
    jump = differences(cells + 1)[1:-1]
    mean, mixed = abs(jump) / 2, jump.T @ abs(jump) / 2
    mass = h * (mean.T @ mean + jump.T @ jump / 12)
    return {(False, False): mass, (True, False): mixed, (False, True): mixed.T, (True, True): jump.T @ jump / h}


def _kron(factors: Sequence[SparseMatrix]) -> SparseMatrix:
    return scipy.sparse.csr_array(functools.reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), factors))


# Each of size³ stands for four nodes, with about twenty times the entries of a scalar problem's.
_WEIGHT = 80


class _Beam:
    def __init__(self, size: int, beta: float) -> None:
        h, unit = 1 / size, np.eye(3)
        lengthwise, across = _integrals(_LENGTH * size, h), _integrals(size, h)
        lines = [{key: scipy.sparse.csr_array(each)[1:, 1:] for key, each in lengthwise.items()}, across, across]
        self.shape = (_LENGTH * size, size + 1, size + 1, 3)
        self._stiffness = 0.0 * scipy.sparse.eye_array(int(np.prod(self.shape)), format="csr")
        for a, b in itertools.product(range(3), repeat=2):
            law = _LAMBDA * np.outer(unit[a], unit[b]) + _MU * (np.outer(unit[b], unit[a]) + (a == b) * unit)
            self._stiffness += _kron([*(line[axis == a, axis == b] for axis, line in enumerate(lines)), law])
        masses, top = [line[False, False] for line in lines], np.eye(size + 1)[:, -1:]
        body, face = _kron([*masses, unit]), _kron([*masses[:2], unit])
        self._control = -_kron([*masses[:2], top, unit])
        self._hessian = scipy.sparse.block_diag([body, beta * face], format="csr")
        self.metric = np.concatenate([each.diagonal() * each.sum() / each.diagonal().sum() for each in (body, face)])
        shares = [lengthwise[False, False].sum(axis=1)[1:], *2 * [across[False, False].sum(axis=1)]]
        self._weight = functools.reduce(np.kron, [*shares, -_GRAVITY * unit[2]])
        self._points = h * (np.moveaxis(np.indices(self.shape[:3]), 0, -1) + unit[0])
        length = self._points[..., :1]
        self._desired = np.append(0.025 * length * np.sin(np.pi * length / 2) * unit[2], np.zeros(face.shape[0]))
        motions = [np.broadcast_to(each, self.shape) for each in unit] + [np.cross(each, self._points) for each in unit]
        self._rigid = np.stack(motions, axis=-1).reshape(-1, 6)

    def objective(self, x: Vector) -> float:
        return inner(self.gradient(x), x - self._desired) / 2

    def gradient(self, x: Vector) -> Vector:
        return self._hessian @ (x - self._desired)

    def constraints(self, x: Vector) -> Vector:
        return self._stiffness @ x[: self._weight.size] + self._control @ x[self._weight.size :] - self._weight

    def jacobian(self, x: Vector) -> StateControlJacobian:
        return StateControlJacobian(self._stiffness, self._control, near_null_space=self._rigid)

    def hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix:
        return self._hessian

    def pictures(self, x: Vector) -> list[Picture]:
        moves, traction = np.split(x, [self._weight.size])
        middle = moves.reshape(self.shape)[:, self.shape[1] // 2]
        bent = self._points[:, self.shape[1] // 2] + 5 * middle
        return [
            Picture("lift in the middle plane, drawn 5 times over", middle[..., 2], ("x₁", "x₃"), mesh=bent[..., ::2]),
            Picture(
                "upward traction on the top face", traction[2::3].reshape(self.shape[:2]), extent=(0, _LENGTH, 0, 1)
            ),
        ]


def elasticity3d(size: int = 8, *, beta: float = 1e-2) -> Case:
    """The traction on its top face that holds a sagging cantilever in a wave.

    Linear elasticity under gravity on (0, 4) × (0, 1)², clamped at x₁ = 0. Trilinear elements on 4 size × size × size
    cubes, with consistent masses. The objective is ½‖y − y_d‖² + β/2 ‖u‖², where y_d lifts by 0.025 x₁ sin(πx₁/2).
    """
    check_parameters(size, 3, _WEIGHT, beta=beta)
    model = _Beam(size, beta)
    problem = problem_of(model, model.metric, model.metric[: np.prod(model.shape)])
    return Case(problem, np.zeros(model.metric.size), model.shape, (*model.shape[:2], 3), pictures=model.pictures)
