"""A design with limits on the state, round a nonlinear solver of its own."""

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, splu

import sarc_mf

from .model import bump, differences, remembered


class Plate:
    """Heaters exp(u) are to hold a radiating plate near one temperature, with limits on its hot spots and the power.

    `solves` counts linear solves.
    """

    def __init__(self, size: int = 32, side: int = 6, spots: int = 4) -> None:
        self.states, self.controls, self.cell, self.solves = size * size, side * side, (size + 1) ** -2.0, 0
        gradient, centres = differences(size, closed=True), (np.arange(side) + 0.5) / side
        self._stiffness = gradient.T @ gradient
        shapes = np.array([bump(size, x, y, 1 / side).ravel() for x in centres for y in centres]).T
        self._heaters = 25 * self.cell * shapes / shapes.sum(axis=1, keepdims=True)
        places = 0.5 + 0.22 * np.exp(2j * np.pi * np.arange(spots) / spots)
        weights = np.array([bump(size, place.real, place.imag, 0.07).ravel() for place in places])
        self._spots, self._latest = weights / weights.sum(axis=1, keepdims=True), np.zeros(self.states)
        self.state, self._gradients = remembered(self._state), remembered(self._reduced_gradients)

    def _residual(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._stiffness @ y + self.cell * y**3 - self._heaters @ np.exp(u)

    def _tangent(self, y: np.ndarray) -> scipy.sparse.csc_array:
        return scipy.sparse.csc_array(self._stiffness + scipy.sparse.diags_array(3 * self.cell * y * y))

    def _solver(self, y: np.ndarray) -> LinearOperator:
        factors = splu(self._tangent(y))

        def solve(rhs: np.ndarray) -> np.ndarray:
            self.solves += 1
            return factors.solve(rhs)

        return LinearOperator((self.states,) * 2, solve, solve, dtype=float)

    def _state(self, u: np.ndarray) -> np.ndarray:
        while np.linalg.norm(residual := self._residual(self._latest, u)) > 1e-11:
            self._latest = self._latest - self._solver(self._latest) @ residual
        return self._latest

    def _values(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The objective, and then what must be at most 0."""
        objective = self.cell * np.sum((y - 1.2) ** 2) / 2 + 5e-3 * np.mean(u * u)
        return np.r_[objective, (self._spots @ y**6) ** (1 / 6) - 1.15, np.mean(np.exp(u)) - 1.5]

    def _partials(self, y: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        of_spots = (self._spots @ y**6)[:, None] ** (-5 / 6) * self._spots * y**5
        by_control = np.vstack([1e-2 * u, np.zeros((len(of_spots), u.size)), np.exp(u)]) / u.size
        return np.vstack([self.cell * (y - 1.2), of_spots, 0 * y]), by_control

    def _reduced_gradients(self, u: np.ndarray) -> np.ndarray:
        (by_state, by_control), solver = self._partials(self.state(u), u), self._solver(self.state(u))
        by_control[:-1] += np.array([solver @ row for row in by_state[:-1]]) @ self._heaters * np.exp(u)
        return by_control

    def reduced(self) -> tuple[sarc_mf.Problem, np.ndarray]:
        problem = sarc_mf.Problem(
            lambda u: self._values(self.state(u), u)[0],
            lambda u: self._gradients(u)[0],
            lambda u: self._values(self.state(u), u)[1:],
            lambda u: self._gradients(u)[1:],
            bounds=(-2, 2),
            constraint_bounds=(None, 0),
        )
        return problem, np.zeros(self.controls)

    def with_solve_state(self) -> tuple[sarc_mf.Problem, np.ndarray]:
        m, sides = self.states, len(self._spots) + 1

        def jacobian(x: np.ndarray) -> sarc_mf.StateControlJacobian:
            y, u = x[:m], x[m:]
            rows = np.hstack(self._partials(y, u))[1:]
            return sarc_mf.StateControlJacobian(
                self._tangent(y), -self._heaters * np.exp(u), self._solver(y), further_rows=rows
            )

        reach = np.repeat([np.inf, 2], [m, self.controls])
        problem = sarc_mf.Problem(
            lambda x: self._values(x[:m], x[m:])[0],
            lambda x: np.hstack(self._partials(x[:m], x[m:]))[0],
            lambda x: np.r_[self._residual(x[:m], x[m:]), self._values(x[:m], x[m:])[1:]],
            jacobian,
            bounds=(-reach, reach),
            constraint_bounds=(np.repeat([0, -np.inf], [m, sides]), 0),
            solve_state=lambda y, u: self.state(u),
        )
        return problem, np.repeat([1.0, 0.0], [m, self.controls])

    def slsqp(self, scale: float) -> float:
        """The objective that SLSQP reaches, with that function times `scale`."""
        problem, u0 = self.reduced()
        found = scipy.optimize.minimize(
            lambda u: scale * problem.objective(u),
            u0,
            jac=lambda u: scale * self._gradients(u)[0],
            method="SLSQP",
            bounds=[(-2, 2)] * u0.size,
            constraints=scipy.optimize.NonlinearConstraint(problem.constraints, -np.inf, 0, problem.jacobian),
            options={"ftol": 1e-9 * scale, "maxiter": 500},
        )
        return found.fun / scale
