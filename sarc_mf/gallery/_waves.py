"""Problems that are stepped in time, and given by products alone."""

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dgttrf, dgttrs
from scipy.sparse.linalg import LinearOperator

from .._api.problem import Problem, StateControlJacobian
from .._api.stepper import Stepper
from .._data.convert import Products
from .._linalg.space import Map, Vector
from ._case import Case, Picture, check_parameters, inner, problem_of

# The bounds on the speed of the waves.
_SLOWEST = 0.8
_FASTEST = 1.3
_COURANT = 0.5  # At unit speed. Leapfrog is stable up to 0.707 at the fastest.
# Of the source's wavelet.
_FREQUENCY = 4.0
# Of a record.
_DURATION = 1.5
# In a record.
_SAMPLES = 48
# Of the absorbing layer at the edges.
_SPONGE_WIDTH = 0.12
# Its largest rate of damping.
_SPONGE_RATE = 60.0
_NOISE = 0.01  # As a share of the data's root mean square.


def _operator(size: int, apply: Map, adjoint: Map) -> LinearOperator:
    return Products((size, size), apply, adjoint)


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
        below = -self._viscous - self._convective * y[:, :-1]
        above = -self._viscous + self._convective * y[:, 1:]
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


def _five_point(fields: Vector) -> Vector:
    """The Laplacian times h² along the last two axes, with zeros beyond the edges."""
    out = -4 * fields
    out[:, 1:] += fields[:, :-1]
    out[:, :-1] += fields[:, 1:]
    out[:, :, 1:] += fields[:, :, :-1]
    out[:, :, :-1] += fields[:, :, 1:]
    return out


def _in_wells(count: int) -> Vector:
    """Points down two wells and along the surface, one to a row."""
    along, near, far = np.linspace(0.25, 0.75, count), np.full(count, 0.15), np.full(count, 0.85)
    return np.vstack([np.column_stack(pair) for pair in ((near, along), (far, along), (along, far))])


class _Survey:
    """A state holds two time levels of every shot."""

    def __init__(self, size: int) -> None:
        self.size, self.h = size, 1 / (size + 1)
        self.grid, self.dt = self.h * np.arange(1, size + 1), _COURANT * self.h
        self.receivers, steps = _in_wells(10), round(_DURATION / self.dt)
        depth = np.maximum(1 - np.minimum(self.grid, 1 - self.grid) / _SPONGE_WIDTH, 0.0) ** 2
        self._kept = 1 / (1 + _SPONGE_RATE * self.dt / 2 * np.add.outer(depth, depth))
        self._sources = np.array([self.bump(x, y, max(self.h, 0.02)) for x, y in _in_wells(2)])
        phase = (np.pi * (_FREQUENCY * self.dt * np.arange(steps) - 1)) ** 2
        self._pulse = self.dt**2 * (1 - 2 * phase) * np.exp(-phase)  # Ricker's.
        first = np.zeros((2, *self._sources.shape))
        nodes = np.clip(np.rint(self.receivers / self.h).astype(np.int64) - 1, 0, size - 1)
        seen = np.arange(first.size).reshape(first.shape)[0][:, nodes[:, 0], nodes[:, 1]].ravel()
        self.run = Stepper(
            self.step,
            self.adjoint,
            self.tangent,
            initial=first,
            steps=steps,
            observe=scipy.sparse.eye_array(first.size, format="csr")[seen],
            times=np.unique(np.linspace(1, steps, _SAMPLES).astype(np.int64)),
        )
        self.background = np.tile(1.1 - 0.2 * self.grid, (size, 1))
        self.truth = self.background + 0.15 * self.bump(0.4, 0.42, 0.1) - 0.12 * self.bump(0.63, 0.6, 0.08)
        clean = self.run(self.truth).ravel()
        self._norm = float(np.linalg.norm(clean))
        deviation = _NOISE * self._norm / np.sqrt(clean.size)
        self._data = clean + deviation * np.random.default_rng(0).standard_normal(clean.size)

    def bump(self, x: float, y: float, width: float) -> Vector:
        return np.exp(-np.add.outer((self.grid - x) ** 2, (self.grid - y) ** 2) / width**2)

    def _stiffness(self, speed: Vector) -> Vector:
        return (_COURANT * speed.reshape(self.size, self.size)) ** 2

    def _leap(self, y: Vector, speed: Vector, force: Vector) -> Vector:
        change = 2 * (y[0] - y[1]) + self._stiffness(speed) * _five_point(y[0]) + force
        return np.stack([y[1] + self._kept * change, y[0]])

    def step(self, y: Vector, speed: Vector, k: int) -> Vector:
        return self._leap(y, speed, self._pulse[k] * self._sources)

    def tangent(self, y: Vector, speed: Vector, k: int, dy: Vector, change: Vector) -> Vector:
        stiffening = 2 * _COURANT**2 * (speed * change).reshape(self.size, self.size)
        return self._leap(dy, speed, stiffening * _five_point(y[0]))

    def adjoint(self, y: Vector, speed: Vector, k: int, w: Vector) -> tuple[Vector, Vector]:
        kept = self._kept * w[0]
        by_state = np.stack([w[1] + 2 * kept + _five_point(self._stiffness(speed) * kept), w[0] - 2 * kept])
        return by_state, 2 * _COURANT**2 * speed * (kept * _five_point(y[0])).sum(axis=0).ravel()

    def residual(self, speed: Vector) -> Vector:
        return (self.run(speed).ravel() - self._data) / self._norm

    def jacobian(self, speed: Vector) -> object:
        return self.run.jacobian(speed) / self._norm

    def pictures(self, speed: Vector) -> list[Picture]:
        fields = {"true speed": self.truth, "recovered speed": speed.reshape(self.truth.shape)}
        span = float(self.truth.min()), float(self.truth.max())
        return [Picture(title, field, marks=self.receivers, span=span) for title, field in fields.items()]


def seismic(size: int = 40, beta: float = 0.3) -> Case:
    """Full-waveform inversion: the speed of sound between two wells, from the records of six shots.

    The pressure follows p_tt = c² Δp + source, by leapfrog steps, with a sponge along the edges. The objective is half
    the squared relative misfit at 30 receivers, plus β/2 ‖c − background‖², for 0.8 ≤ c ≤ 1.3. The data have 1% noise.
    x is the speed alone: the waves stay inside a `Stepper`.
    """
    check_parameters(size, 3, beta=beta)
    survey = _Survey(size)
    start, cell = survey.background.ravel(), survey.h**2
    problem = Problem.least_squares(
        survey.residual,
        survey.jacobian,
        regulariser=beta * cell,
        reference=start,
        bounds=(_SLOWEST, _FASTEST),
        metric=cell,
    )
    return Case(problem, start.copy(), (0,), (size, size), pictures=survey.pictures)
