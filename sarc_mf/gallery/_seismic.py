"""Full-waveform inversion, as a simulation code would state it: a time stepper, and no matrices."""

import numpy as np
import scipy.sparse

from .._api.problem import Problem
from .._api.stepper import Stepper
from .._linalg.spaces.vectors import Vector
from ._case import Case, Picture, check_parameters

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
