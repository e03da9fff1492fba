"""Inversions and controls with a solver for a steady field."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator, splu

import sarc_mf

from ..reduced import BOUNDS, PoissonControl
from .model import Model, bump, differences, noisy, remembered

# From the control to the observations, and to their tangent and adjoint maps.
Simulation = Callable[[np.ndarray], tuple[np.ndarray, Callable[..., Any], Callable[..., Any]]]


def _fit(simulate: Simulation, truth: np.ndarray, x0: float, **rest: Any) -> Model:
    """The data are the truth's, with noise of 1% of their deviation."""
    tally = {"sweeps": 0.0}

    def counted(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
        def call(v: np.ndarray) -> Any:
            tally["sweeps"] += 1
            return function(v.ravel())

        return call

    clean, forward = simulate(truth.ravel())[0], remembered(counted(simulate))
    data = noisy(clean.view(float), 1e-2 * clean.view(float).std()).view(clean.dtype)

    def jacobian(u: np.ndarray) -> LinearOperator:
        return LinearOperator((data.size, u.size), *map(counted, forward(u)[1:]), dtype=data.dtype)

    problem = sarc_mf.Problem.least_squares(lambda u: forward(u)[0] - data, jacobian, **rest)
    return Model(problem, np.full(truth.size, x0), tally=tally)


def _scattered(values: np.ndarray, places: Any, shape: tuple[int, int]) -> np.ndarray:
    whole = np.zeros(shape, values.dtype)
    whole[places] = values.reshape(-1, shape[1])
    return whole


def _ring(size: int, count: int, turn: float) -> np.ndarray:
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    rows, columns = ((size * (0.5 + 0.33 * each(angles))).astype(int) for each in (np.cos, np.sin))
    return rows * size + columns


def helmholtz(size: int = 40, sources: int = 8) -> Model:
    """The contrast u in −Δy − k²(1 + u − iσ) y = q, from complex fields at 32 receivers."""
    kh2, slopes = (18.0 / (size + 1)) ** 2, differences(size, closed=True)
    edge = (np.maximum(abs(np.arange(1, size + 1) / (size + 1) - 0.5) - 0.35, 0) / 0.15) ** 2
    background = slopes.T @ slopes - kh2 * diags_array(1 - 1.5j * np.add.outer(edge, edge).ravel())
    shape, seen = (size * size, sources), _ring(size, 32, 0.3)
    loads = _scattered(10 * np.eye(sources, dtype=complex), _ring(size, sources, 0), shape)

    def simulate(u: np.ndarray) -> Any:
        factors = splu(scipy.sparse.csc_array(background - kh2 * diags_array(u)))
        fields = factors.solve(loads)
        return (
            fields[seen].ravel(),
            lambda v: factors.solve(kh2 * v[:, None] * fields)[seen].ravel(),
            lambda r: kh2 * np.sum(fields.conj() * factors.solve(_scattered(r, seen, shape), "H"), axis=1),
        )

    return _fit(simulate, 0.4 * bump(size, 0.42, 0.45, 0.1) - 0.3 * bump(size, 0.6, 0.6, 0.08), 0.0, regulariser=1e-2)


def resistivity(size: int = 24, penalty: float = 3e-2) -> Model:
    """The logarithm of a conductivity from six sources, with a penalty on its gradient."""
    slopes, shape, seen = differences(size, closed=True), (size * size, 6), _ring(size, 24, 0.5)
    on_edges = diags_array(1 / abs(slopes).sum(axis=1)) @ abs(slopes)
    loads = _scattered(10 * np.eye(6), _ring(size, 6, 0), shape)

    def simulate(u: np.ndarray) -> Any:
        conductivity = np.exp(on_edges @ u)
        factors = splu(scipy.sparse.csc_array(slopes.T @ diags_array(conductivity) @ slopes))
        fields = factors.solve(loads)
        currents = conductivity[:, None] * (slopes @ fields)
        return (
            fields[seen].ravel(),
            lambda v: -factors.solve(slopes.T @ ((on_edges @ v)[:, None] * currents))[seen].ravel(),
            lambda r: -on_edges.T @ np.sum(currents * (slopes @ factors.solve(_scattered(r, seen, shape))), axis=1),
        )

    truth, roughness = 1.5 * bump(size, 0.4, 0.4, 0.15) - bump(size, 0.65, 0.6, 0.1), differences(size)
    return _fit(simulate, truth, 0.0, regulariser=penalty * roughness.T @ roughness)


def friction(size: int = 30) -> Model:
    """The logarithm of the friction under a sliding sheet, from its speed."""
    slopes = differences(size)
    membrane, seen = 4.0 * slopes.T @ slopes, np.arange(0, size * size, 3)
    drive = 1 + bump(size, 0.3, 0.6, 0.4).ravel()

    def simulate(u: np.ndarray) -> Any:
        factors = splu(scipy.sparse.csc_array(membrane + diags_array(np.exp(u))))
        speed = factors.solve(drive)
        drag = np.exp(u) * speed
        return (
            speed[seen],
            lambda v: -factors.solve(drag * v)[seen],
            lambda r: -drag * factors.solve(_scattered(r, seen, (u.size, 1))[:, 0]),
        )

    truth = -2.5 * bump(size, 0.5, 0.4, 0.25) + bump(size, 0.2, 0.8, 0.15)
    return _fit(simulate, truth, 0.0, regulariser=3e-3)


def _blur(size: int, width: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda u: scipy.ndimage.gaussian_filter(u.reshape(size, size), width, mode="constant").ravel()


def deblurring(size: int = 48) -> Model:
    """A linear inversion for a few bright spots, from its lower bound."""
    blur, spots = _blur(size, 2.0), np.random.default_rng(2).uniform(0.1, 0.9, (7, 2))
    truth = sum(np.maximum(bump(size, *spot, 0.07) - 0.3, 0) for spot in spots)
    return _fit(lambda u: (blur(u), blur, blur), truth, 0.0, regulariser=1e-4, bounds=(0, None))


def edges(size: int = 40) -> Model:
    """Deblurring under a smoothed total variation, which is stiff wherever the image is flat."""
    blur, slopes = _blur(size, 1.5), differences(size)
    data = noisy(blur((bump(size, 0.4, 0.5, 0.3) > 0.5) + 0.5 * (bump(size, 0.75, 0.3, 0.15) > 0.5)), 0.02)

    def objective(u: np.ndarray) -> float:
        return np.sum((blur(u) - data) ** 2) / 2 + 3e-3 * np.sum(np.hypot(slopes @ u, 1e-2))

    def gradient(u: np.ndarray) -> np.ndarray:
        return blur(blur(u) - data) + 3e-3 * (slopes.T @ ((slopes @ u) / np.hypot(slopes @ u, 1e-2)))

    return Model(sarc_mf.Problem(objective, gradient), np.zeros(size * size))


def obstacle(size: int = 30) -> Model:
    """A membrane of least area over two hills."""
    slopes = (size + 1) * differences(size, closed=True)
    hills = 0.5 * np.maximum(bump(size, 0.35, 0.4, 0.2), 0.8 * bump(size, 0.7, 0.7, 0.12)).ravel() - 0.1
    problem = sarc_mf.Problem(
        lambda u: np.sum(np.hypot(slopes @ u, 1)) / u.size,
        lambda u: slopes.T @ ((slopes @ u) / np.hypot(slopes @ u, 1)) / u.size,
        bounds=(hills, None),
    )
    return Model(problem, np.maximum(hills, 0) + 0.05)


def graded_control(size: int = 48) -> Model:
    """Poisson control with bounds, on a mesh whose cells vary by eight orders of magnitude."""
    control = PoissonControl(size, graded=True)
    problem = sarc_mf.Problem(control.objective, control.gradient, bounds=BOUNDS, metric=control.cells)
    return Model(problem, np.zeros(size * size), scale=control.cells**-0.5)


def in_single_precision(model: Model) -> Model:
    """Its values and gradients are rounded."""
    exact = model.problem
    rounded = {
        "objective": lambda x: np.float32(exact.objective(x)),
        "gradient": lambda x: np.float32(exact.gradient(x)),
    }
    return dataclasses.replace(model, problem=dataclasses.replace(exact, **rounded))
