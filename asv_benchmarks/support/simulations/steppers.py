"""Inversions and controls of explicit time steppers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

import sarc_mf

from .model import Model, bump, five_point, noisy


def _sensors(shape: tuple[int, ...], index: Any) -> Any:
    places = np.arange(np.prod(shape)).reshape(shape)[index].ravel()
    return scipy.sparse.eye_array(int(np.prod(shape)), format="csr")[places]


def _fit(
    callbacks: tuple[Callable[..., Any], ...], stepping: dict[str, Any], truth: Any, x0: Any, **rest: Any
) -> Model:
    """The data are the truth's, with noise of 1% of their largest."""
    tally = {"sweeps": 0.0}

    def counted(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            tally["sweeps"] += 1 / stepping["steps"]
            return function(*arguments)

        return call

    run = sarc_mf.Stepper(*map(counted, callbacks), **stepping)
    clean = run(truth).ravel()
    data, tally["sweeps"] = noisy(clean, 1e-2 * abs(clean).max()), 0.0
    problem = sarc_mf.Problem.least_squares(lambda u: run(u).ravel() - data, run.jacobian, **rest)
    return Model(problem, np.broadcast_to(x0, truth.size).copy(), tally=tally)


def plume(size: int = 100, steps: int = 200) -> Model:
    """The first state, in [0, 1], of advection, diffusion and logistic growth, from 100 sensors."""
    diffusion, wind, growth = 0.1, 0.1, 0.004

    def carried(y: np.ndarray, is_forwards: bool = True) -> np.ndarray:
        y = y.reshape(size, size)
        out = (1 - wind) * y + diffusion * five_point(y)
        order = slice(None, None, 1 if is_forwards else -1)
        out[order][1:] += wind * y[order][:-1]
        return out.ravel()

    callbacks = (
        lambda y, u, k: carried(y) + growth * y * (1 - y),
        lambda y, u, k, w: (carried(w, False) + growth * (1 - 2 * y) * w, 0),
        lambda y, u, k, dy, du: carried(dy) + growth * (1 - 2 * y) * dy,
    )
    every = slice(size // 20, None, size // 10)
    stepping = {"initial": None, "steps": steps, "times": range(10, steps + 1, 10)}
    stepping["observe"] = _sensors((size, size), (every, every))
    truth = np.minimum(1.3 * bump(size, 0.3, 0.35, 0.12) + 0.7 * bump(size, 0.45, 0.7, 0.08), 1.0)
    return _fit(callbacks, stepping, truth, 0.1, regulariser=1e-2, bounds=(0, 1))


def wave(size: int = 100, steps: int = 300, memory: float = 2**30) -> Model:
    """The squared Courant number of leapfrog acoustics, within bounds, from a line of receivers."""
    phase = ((np.arange(steps) - 50) / 16) ** 2
    pulse, source = (1 - 2 * phase) * np.exp(-phase), bump(size, 0.15, 0.3, 0.02) + bump(size, 0.15, 0.7, 0.02)

    def leap(y: np.ndarray, u: np.ndarray, force: np.ndarray) -> np.ndarray:
        return np.stack([2 * y[0] - y[1] + u.reshape(size, size) * five_point(y[0]) + force, y[0]])

    def adjoint(y: np.ndarray, u: np.ndarray, k: int, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.stack([2 * w[0] + five_point(u.reshape(size, size) * w[0]) + w[1], -w[0]]), w[0] * five_point(y[0])

    callbacks = (
        lambda y, u, k: leap(y, u, pulse[k] * source),
        adjoint,
        lambda y, u, k, dy, du: leap(dy, u, du.reshape(size, size) * five_point(y[0])),
    )
    stepping = {"initial": np.zeros((2, size, size)), "steps": steps, "times": range(2, steps + 1, 2), "memory": memory}
    stepping["observe"] = _sensors((2, size, size), np.s_[0, 17 * size // 20, ::2])
    truth = 0.3 + np.minimum(0.05 * bump(size, 0.5, 0.5, 0.15), 0.03)
    return _fit(callbacks, stepping, truth, 0.3, regulariser=30.0, reference=0.3, bounds=(0.298, 0.312))


def lorenz(size: int = 120, steps: int = 100) -> Model:
    """4D-Var for Lorenz's model of 1996, with every other variable seen."""
    dt = 0.005

    def step(y: np.ndarray, u: Any = None, k: int = 0) -> np.ndarray:
        return y + dt * ((np.roll(y, -1) - np.roll(y, 2)) * np.roll(y, 1) - y + 8)

    def tangent(y: np.ndarray, u: Any, k: int, dy: np.ndarray, du: Any) -> np.ndarray:
        moved = (np.roll(dy, -1) - np.roll(dy, 2)) * np.roll(y, 1) + (np.roll(y, -1) - np.roll(y, 2)) * np.roll(dy, 1)
        return dy + dt * (moved - dy)

    def adjoint(y: np.ndarray, u: Any, k: int, w: np.ndarray) -> tuple[np.ndarray, int]:
        behind, across = w * np.roll(y, 1), w * (np.roll(y, -1) - np.roll(y, 2))
        return w + dt * (np.roll(behind, 1) - np.roll(behind, -2) + np.roll(across, -1) - w), 0

    truth = noisy(np.full(size, 8.0), 1.0)
    for _ in range(600):
        truth = step(truth)
    stepping = {
        "initial": None,
        "steps": steps,
        "times": range(10, steps + 1, 10),
        "observe": _sensors((size,), np.s_[::2]),
    }
    background = truth + np.random.default_rng(1).standard_normal(size)
    return _fit((step, adjoint, tangent), stepping, truth, background, regulariser=0.02, reference=background)


def burgers(size: int = 200, steps: int = 150) -> Model:
    """The first state of a steepening wave, with a penalty on its slope."""
    viscosity, courant = 0.2, 0.4

    def moved(y: np.ndarray, flux: np.ndarray) -> np.ndarray:
        spread = np.roll(y, 1) - 2 * y + np.roll(y, -1)
        return y + viscosity * spread - courant * (np.roll(flux, -1) - np.roll(flux, 1)) / 2

    callbacks = (
        lambda y, u, k: moved(y, y * y / 2),
        lambda y, u, k, w: (moved(w, 0 * w) + courant * y * (np.roll(w, -1) - np.roll(w, 1)) / 2, 0),
        lambda y, u, k, dy, du: moved(dy, y * dy),
    )
    t, slope = np.arange(size) / size, scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(size - 1, size))
    stepping = {"initial": None, "steps": steps, "times": range(30, steps + 1, 30)}
    stepping["observe"] = _sensors((size,), np.s_[::8])
    truth = np.sin(2 * np.pi * t) * 0.6 + 0.4 * np.exp(-(((t - 0.7) / 0.05) ** 2))
    return _fit(callbacks, stepping, truth, 0.0, regulariser=0.3 * slope.T @ slope)


def heating(size: int = 30, steps: int = 300) -> Model:
    """Bounded fluxes in time at both ends of a radiating rod. Most of them end on a bound."""
    ends = [0, -1]

    def spread(y: np.ndarray) -> np.ndarray:
        return y + 0.4 * np.diff(np.diff(y), prepend=0, append=0)

    def heated(y: np.ndarray, flux: np.ndarray) -> np.ndarray:
        y[ends] += 0.2 * flux
        return y

    def adjoint(y: np.ndarray, u: np.ndarray, k: int, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_flux = np.zeros((steps, 2))
        by_flux[k] = 0.2 * w[ends]
        return spread(w) - 0.004 * y**3 * w, by_flux

    callbacks = (
        lambda y, u, k: heated(spread(y) - 0.001 * y**4, u[2 * k : 2 * k + 2]),
        adjoint,
        lambda y, u, k, dy, du: heated(spread(dy) - 0.004 * y**3 * dy, du[2 * k : 2 * k + 2]),
    )
    stepping = {"initial": np.zeros(size), "steps": steps, "times": range(10, steps + 1, 10)}
    stepping["observe"] = _sensors((size,), np.s_[4::7])
    truth = 0.5 + 0.9 * np.sin(np.outer(np.arange(steps) / steps, [14, 23]))
    return _fit(callbacks, stepping, truth, 0.5, regulariser=1e-3, bounds=(0, 1))


def kinetics(steps: int = 200) -> Model:
    """Eight rates of a chain of reversible reactions, each in a unit of its own."""
    units = np.array([3e2, 2e-2, 1.0, 5e3, 4e-3, 60.0, 0.3, 8e2])

    def flows(y: np.ndarray, u: np.ndarray) -> np.ndarray:
        rates = 0.03 * u / units
        return -np.diff(rates[:4] * y[:-1] - rates[4:] * y[1:], prepend=0, append=0)

    def adjoint(y: np.ndarray, u: np.ndarray, k: int, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gain, rates = np.diff(w), 0.03 * u / units
        by_state = w + np.append(rates[:4] * gain, 0) - np.append(0, rates[4:] * gain)
        return by_state, 0.03 * np.append(y[:-1] * gain, -y[1:] * gain) / units

    callbacks = (lambda y, u, k: y + flows(y, u), adjoint, lambda y, u, k, dy, du: dy + flows(dy, u) + flows(y, du))
    stepping = {"initial": np.eye(5)[0], "steps": steps, "times": range(5, steps + 1, 5)}
    model = _fit(callbacks, stepping, units * [2, 1.2, 3, 0.8, 0.6, 0.5, 1.5, 0.2], units, bounds=(0, 10 * units))
    model.scale = units
    return model
