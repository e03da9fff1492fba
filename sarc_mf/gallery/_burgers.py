"""Control of the time-dependent Burgers equation, with nothing assembled."""

import numpy as np
from scipy.linalg.lapack import dgttrf, dgttrs
from scipy.sparse.linalg import LinearOperator

from .._api.jacobian import StateControlJacobian
from .._linalg.spaces.vectors import Map, Vector
from ._case import Case, check_parameters, problem_of
from ._grid import inner


def _operator(size: int, apply: Map, adjoint: Map) -> LinearOperator:
    return LinearOperator((size, size), matvec=apply, rmatvec=adjoint, dtype=np.float64)


class _Scheme:
    """Implicit Euler and central differences. Arrays are (time, space); equations carry the weight h·dt."""

    def __init__(self, size: int, viscosity: float) -> None:
        self.shape = (size, size)
        h, dt = 1 / (size + 1), 1 / size
        self.points, self.cell = h * np.arange(1, size + 1), h * dt
        self.inertia, self._viscous, self._convective = h, viscosity * dt / h, dt / 2

    def linear(self, y: Vector, backwards: bool = False) -> Vector:
        """y_t − ν y_xx from a zero state, or its transpose."""
        out = (self.inertia + 2 * self._viscous) * y
        out[:, 1:] -= self._viscous * y[:, :-1]
        out[:, :-1] -= self._viscous * y[:, 1:]
        if backwards:
            out[:-1] -= self.inertia * y[1:]
        else:
            out[1:] -= self.inertia * y[:-1]
        return out

    def derivative(self, y: Vector) -> Vector:
        """y_x, which is skew-symmetric."""
        out = np.zeros(self.shape)
        out[:, :-1] = y[:, 1:]
        out[:, 1:] -= y[:, :-1]
        out *= self._convective
        return out

    def state_block(self, y: Vector) -> LinearOperator:
        def apply(v: Vector) -> Vector:
            v = v.reshape(self.shape)
            return (self.linear(v) + self.derivative(y * v)).ravel()

        def adjoint(w: Vector) -> Vector:
            w = w.reshape(self.shape)
            return (self.linear(w, backwards=True) - y * self.derivative(w)).ravel()

        return _operator(y.size, apply, adjoint)

    def stepper(self, y: Vector) -> LinearOperator:
        """March the linearised equation forwards in time, or its adjoint backwards."""
        middle = np.full(self.shape[1], self.inertia + 2 * self._viscous)
        below, above = (
            -self._viscous - self._convective * y[:, :-1],
            -self._viscous + self._convective * y[:, 1:],
        )
        factors = [dgttrf(lower, middle, upper)[:5] for lower, upper in zip(below, above, strict=True)]

        def march(rhs: Vector, times: range, trans: str) -> Vector:
            rhs, out, last = rhs.reshape(self.shape), np.empty(self.shape), np.zeros(self.shape[1])
            for k in times:
                last = out[k] = dgttrs(*factors[k], rhs[k] + self.inertia * last, trans)[0]
            return out.ravel()

        times = range(self.shape[0])
        return _operator(y.size, lambda rhs: march(rhs, times, "N"), lambda rhs: march(rhs, times[::-1], "T"))


class _Burgers:
    def __init__(self, scheme: _Scheme, beta: float) -> None:
        self.scheme, self._m = scheme, scheme.points.size**2
        self._first = np.tanh(10 * scheme.points) * (1 - np.tanh(15 * (scheme.points - 0.5))) / 2
        self._desired = np.concatenate([np.tile(self._first, scheme.points.size), np.zeros(self._m)])
        self._weights = np.repeat([scheme.cell, beta * scheme.cell], self._m)

    def objective(self, x: Vector) -> float:
        return inner(self.gradient(x), x - self._desired) / 2

    def gradient(self, x: Vector) -> Vector:
        return self._weights * (x - self._desired)

    def constraints(self, x: Vector) -> Vector:
        scheme, (y, u) = self.scheme, x.reshape(2, *self.scheme.shape)
        c = scheme.linear(y) + scheme.derivative(y * y / 2) - scheme.cell * u
        c[0] -= scheme.inertia * self._first
        return c.ravel()

    def jacobian(self, x: Vector) -> StateControlJacobian:
        scheme, y = self.scheme, x[: self._m].reshape(self.scheme.shape)
        control = _operator(self._m, lambda u: -scheme.cell * u, lambda w: -scheme.cell * w)
        return StateControlJacobian(scheme.state_block(y), control, preconditioner=scheme.stepper(y))

    def hessian(self, x: Vector, multipliers: Vector) -> LinearOperator:
        diagonal = self._weights.copy()
        diagonal[: self._m] += self.scheme.derivative(multipliers.reshape(self.scheme.shape)).ravel()
        return _operator(2 * self._m, lambda v: diagonal * v.ravel(), lambda v: diagonal * v.ravel())


def burgers(size: int = 64, *, beta: float = 1e-2, viscosity: float = 0.02) -> Case:
    """Control of y_t + y y_x − ν y_xx = u, holding a steep front in place.

    `size` implicit Euler steps to t = 1 on `size` interior points, with zero boundary values. The
    first state is also the target at all times. Every derivative is a LinearOperator, and the
    linearised time stepper is the preconditioner. ν is the `viscosity`.
    """
    check_parameters(size, beta=beta, viscosity=viscosity)
    if size < 3:
        raise ValueError(f"size is {size}; expected at least 3")
    model, m = _Burgers(_Scheme(size, viscosity), beta), size * size
    problem = problem_of(model, np.full(2 * m, model.scheme.cell), np.full(m, model.scheme.cell))
    return Case(problem, np.zeros(2 * m), (size, size), (size, size), axes=("t", "x"))
