"""Topology optimisation."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from .._api.jacobian import StateControlJacobian
from .._linalg.spaces.vectors import SparseMatrix, Vector
from ._case import Case, Picture, check_parameters, problem_of
from ._conduction import Conduction
from ._grid import inner

# The conductivity without material.
_VOID = 1e-3
# The power that makes a mixture a poor buy.
_PENALTY = 5


def _simp(a: Vector) -> tuple[Vector, ...]:
    """Half the conductivity, as a leg of a triangle has half of a face."""
    lowest = (1 - _VOID) * a ** (_PENALTY - 2)
    return _VOID / 2 + lowest * a * a / 2, _PENALTY * lowest * a / 2, _PENALTY * (_PENALTY - 1) * lowest / 2


@dataclass(frozen=True, eq=False)
class _HeatSink:
    size: int
    equation: Conduction
    load: Vector
    areas: Vector
    regulariser: SparseMatrix

    def objective(self, x: Vector) -> float:
        state, material = np.split(x, [self.load.size])
        return inner(self.load, state) + inner(material, self.regulariser @ material) / 2

    def gradient(self, x: Vector) -> Vector:
        return np.concatenate([self.load, self.regulariser @ x[self.load.size :]])

    def constraints(self, x: Vector) -> Vector:
        return np.append(self.equation.residual(x), inner(self.areas, x[self.load.size :]))

    def jacobian(self, x: Vector) -> StateControlJacobian:
        volume = np.concatenate([np.zeros(self.load.size), self.areas])
        return StateControlJacobian(*self.equation.blocks(x), further_rows=volume)

    def hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix:
        flat = scipy.sparse.csr_array((self.load.size, self.load.size))
        return self.equation.hessian(x, multipliers[:-1], flat, self.regulariser)

    def pictures(self, x: Vector) -> list[Picture]:
        state, material = np.split(x, [self.load.size])
        temperature = np.pad(state.reshape(self.size, self.size), ((1, 0), (0, 1)))
        return [
            Picture("material", material.reshape(self.size + 1, -1), colours="Greys"),
            Picture("temperature", temperature, colours="inferno"),
        ]


def heat_sink(size: int = 40, *, beta: float = 2e-4, volume: float = 0.4) -> Case:
    """The layout of a conductor that best cools an evenly heated plate, with a limit on its volume.

    min ∫y + β/2 ‖∇a‖² subject to −∇·((0.001 + 0.999 a⁵) ∇y) = 1, 0 ≤ a ≤ 1 and ∫a ≤ `volume`. The left and top sides
    are held at zero, and the others insulated. The data are those of dolfin-adjoint's tutorial, rescaled. Linear
    elements on 2 size² triangles, from an even layout. It has many local minima.
    """
    check_parameters(size, beta=beta, volume=volume)
    nodes = np.arange((size + 1) ** 2).reshape(size + 1, -1)
    first, last = nodes[:-1, :-1].ravel(), nodes[1:, 1:].ravel()
    # Each triangle has a right angle, and one leg along each axis.
    corners = np.concatenate([nodes[1:, :-1].ravel(), nodes[:-1, 1:].ravel()])
    pick = scipy.sparse.eye_array(nodes.size, format="csr")
    corner, start, end = pick[corners], pick[np.tile(first, 2)], pick[np.tile(last, 2)]
    jump, centre = scipy.sparse.vstack([corner - start, end - corner], format="csr"), (corner + start + end) / 3
    areas, free = centre.sum(axis=0) / (2 * size * size), nodes[1:, :-1].ravel()
    equation = Conduction(jump[:, free], scipy.sparse.vstack([centre, centre], format="csr"), _simp, areas[free])
    model = _HeatSink(size, equation, areas[free], areas, (beta / 2 * jump.T @ jump).tocsr())
    problem = replace(
        problem_of(model, np.concatenate([areas[free], areas]), np.append(areas[free], 1.0)),
        bounds=(np.repeat([-np.inf, 0.0], [free.size, nodes.size]), np.repeat([np.inf, 1.0], [free.size, nodes.size])),
        constraint_bounds=(np.append(np.zeros(free.size), -np.inf), np.append(np.zeros(free.size), volume)),
    )
    even = np.full(nodes.size, min(volume, 1.0))
    return Case(
        problem, np.concatenate([equation.state(even), even]), (size, size), nodes.shape, pictures=model.pictures
    )
