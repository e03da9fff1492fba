"""Control of a steady incompressible flow."""

import numpy as np
import scipy.sparse

from .._api.jacobian import StateControlJacobian
from .._linalg.spaces.vectors import SparseMatrix, Vector
from ._case import Case, Picture, check_parameters, problem_of
from ._grid import along, differences, inner, scaled_rows, solved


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
