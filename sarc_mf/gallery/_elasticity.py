"""Control of the shape of an elastic body."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from .._api.jacobian import StateControlJacobian
from .._linalg.spaces.vectors import SparseMatrix, Vector
from ._case import Case, Picture, check_parameters, problem_of
from ._grid import differences, inner

# The beam's length, in widths.
_LENGTH = 4
_GRAVITY = 0.01
# Lamé's constants, for Young's modulus 1 and Poisson's ratio 0.3.
_LAMBDA = 0.3 / (1.3 * 0.4)
_MU = 1 / 2.6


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
